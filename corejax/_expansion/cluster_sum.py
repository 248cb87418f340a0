"""The single-state truncation: an energy density from the ground states of open clusters."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._exact.charges import require_countable
from .._exact.ground import Site, ground_states, traced_ground_state
from .._exact.operations import State
from .._free_fields import fermion_modes, normal_modes
from .._free_fields.boson_chain import BosonChain
from .._free_fields.fermion_chain import FermionChain
from .._kernel.derivatives import distrust, follow
from .._kernel.lowest import Lowest
from .._kernel.remnants import Remnants
from .._lattices.blocking import Tile, checked_block, sites_in_block
from .._lattices.lattice import Geometry
from .._lattices.patch import Patch
from .._operators.ends import with_ends
from .._operators.flux import physical_part
from .._operators.hamiltonian import (
    Hamiltonian,
    cell_in,
    ends_of,
    flux_of,
    generic_terms,
    geometry_of,
    input_status,
    known_odd_states,
    prepared,
    sites_in_cell,
    states_at_cutoff,
    with_only,
)
from .._operators.terms import Terms, applying, between, matrix, sparse_rows
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.precision import cast, real_dtype
from .._runtime.programs import driver, is_staged, program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, is_traced, warn_unless_ok
from .._runtime.values import on_values
from .._step.cutoff import cutoff_status
from .._step.feasibility import check_reach
from .._step.inputs import Scaled, scaled
from .blocks import Layout, orders_for
from .boxes import Sides, boxes_up_to, largest_box, subtraction
from .gauge_chains import gauge_ground_state, require_gauge_room
from .ground_energy import DENSE, dense_ground, ground_energy, parity_from


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ClusterSum(Reported):
    """The result of `cluster_sum`. Entry r - 1 of each array belongs to the boxes of order r.

    Attributes:
        partial_sums: the energy per site from the boxes up to that order.
        connected: the sum of their connected terms.
        cluster_energies: the ground-state energy of the one with the most blocks, with open ends.
        status: a `Status` value.
    """

    partial_sums: Array
    connected: Array
    cluster_energies: Array
    status: Array

    @property
    def energy(self) -> Array:
        """The last partial sum."""
        return self.partial_sums[..., -1]


def cluster_sum(
    hamiltonian: Hamiltonian | BosonChain | FermionChain, block: int | tuple[int, ...], range: int
) -> ClusterSum:
    """Sum the connected ground-state energies of the open boxes of orders 1 to ``range``.

    On a chain those have 1 to ``range`` blocks. Elsewhere ``block`` has the cells along each axis,
    and a box of a × b blocks has the order a + b - 1. These are the sums of `solve`, without its
    reference: a box has bare ends, and its true ground state is taken, degenerate or not.
    """
    range = positive_integer(range, "range")
    if isinstance(hamiltonian, BosonChain | FermionChain):
        block = positive_integer(block, "block")
        _modes_of(hamiltonian).require_cluster(hamiltonian, block, range)
        result = doing("cluster_sum")(_of_modes)(block, range, hamiltonian)
    else:
        h = with_only(prepared(hamiltonian, None, real_dtype()))
        sides, sites = _checked_sides(h, block, range)
        terms = with_ends(hamiltonian.terms, *ends_of(hamiltonian))
        terms = physical_part(flux_of(h), tuple(cast(term, real_dtype()) for term in terms))
        h = dataclasses.replace(h, terms=terms)
        with doing("cluster_sum"):
            # As one program, large clusters would no longer see their couplings.
            if len(h.terms[0]) ** sites <= DENSE:
                result = _of_few_sites(sides, range, _odd_states(h), h)
            else:
                result = _of_sites(sides, range, _odd_states(h), h, hamiltonian)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


def _checked_sides(h: Hamiltonian, block: Any, reach: int) -> tuple[Sides, int]:
    """Of a block; and the sites of the largest box."""
    geometry, block = geometry_of(h), checked_block(block)
    if isinstance(block, Tile):
        raise ValueError("cluster_sum takes blocks of (cells, cells). For a Tile, use solve.")
    sites = sites_in_block(geometry.lattice, block)
    sites *= math.prod(largest_box(len(geometry.lattice.vectors), reach))
    if geometry.is_chain:
        check_reach(len(h.terms), block, reach)
    if flux_of(h):
        require_gauge_room(flux_of(h), sites, len(h.terms))
    else:
        require_countable(len(h.terms[0]), sites, "Lower block or range.")
    needed = 1 if geometry.is_chain else orders_for(Layout(geometry, block), len(h.terms))
    if 1 < reach < needed:
        raise ValueError(f"range={reach} would drop a term. Use range={needed}, or a larger block.")
    return tuple(np.atleast_1d(block).tolist()), sites


def _odd_states(h: Hamiltonian) -> State:
    """On a chain no term passes a site, so fermions need no signs."""
    return len(h.terms[0]) * (0,) if geometry_of(h).is_chain else known_odd_states(h)


def _of_sites(
    block: Sides, reach: int, odd: State, given: Hamiltonian, written: Any = None
) -> ClusterSum:
    """Large clusters need the Hamiltonian as it was ``written``, which knows its structure."""
    status, start = _started(given)
    terms, boxes = start.h.terms, _patches(geometry_of(given), len(given.terms), block, reach)
    largest = max(boxes, key=lambda box: box.sites)
    found: dict[Patch, Any]
    if flux := flux_of(given):
        found = {box: gauge_ground_state(flux, box.sites, terms) for box in boxes}
        weights: Array | None = found[largest].occupations
    else:
        small = [box for box in boxes if len(terms[0]) ** box.sites <= DENSE]
        found = {x: _dense_energy(x, odd, terms, _dense_state(x, odd, terms)) for x in small}
        if large := [box for box in boxes if box not in found]:
            found |= dict(zip(large, _in_sectors(large, odd, written, terms), strict=True))
        wanted = states_at_cutoff(given).any()
        weights = jnp.abs(found[largest].state[:, None]) ** 2 if wanted else None
    return _finished(block, reach, given, start, status, [found[x][:2] for x in boxes], weights)


_of_few_sites = driver(static=3)(_of_sites)


@functools.lru_cache(maxsize=32)
def _patches(geometry: Geometry, count: int, block: Sides, reach: int) -> list[Patch]:
    sizes = (np.multiply(block, sides).tolist() for sides in boxes_up_to(len(block), reach))
    return [geometry.symmetric_box(size, count) for size in sizes]


def _in_sectors(boxes: list[Patch], odd: State, given: Hamiltonian, terms: Terms) -> list[Lowest]:
    """``terms`` are those of ``given``, traceless and of order one."""
    site = Site(tuple(kind.size for kind in cell_in(given)), odd)
    if is_staged():
        generic = generic_terms(given) or _without_structure(terms)
        generic = [term.astype(terms[0].dtype) for term in generic]
        found = [traced_ground_state(box, site, generic, lax.stop_gradient(terms)) for box in boxes]
    else:
        wanted = is_traced(terms) or bool(states_at_cutoff(given).any())
        found = on_values(functools.partial(ground_states, boxes, site, wanted), terms)
    if not is_traced(terms):
        return found
    return [
        own._replace(energy=ground_energy(box, odd, terms, own.energy, own.state))
        for box, own in zip(boxes, found, strict=True)
    ]


def _without_structure(terms: Terms) -> list[np.ndarray]:
    rng, is_complex = np.random.default_rng(0), jnp.iscomplexobj(terms[0])
    parts = (rng.random(t.shape) + (1j * rng.random(t.shape) if is_complex else 0) for t in terms)
    return [part + part.conj().T for part in parts]


@program()
def _started(given: Hamiltonian) -> tuple[Array, Scaled]:
    status = input_status(given)
    return status, scaled(Hamiltonian(tuple(jnp.where(status == 0, t, 0) for t in given.terms), {}))


@program(static=2, derivative=False)
def _dense_state(box: Patch, odd: State, terms: Terms) -> Remnants:
    return dense_ground(matrix(box, terms, parity_from(odd, terms)))


@program(static=2)
def _dense_energy(box: Patch, odd: State, terms: Terms, found: Remnants) -> Lowest:
    rows, levels = sparse_rows(box, terms, parity_from(odd, terms)), lax.stop_gradient(found.levels)
    state = follow(applying(box, terms), rows.values, levels)
    return Lowest(between(rows, state)[0, 0].real, found.converged, levels.states[:, 0])


@program(static=2)
def _finished(
    block: Sides,
    reach: int,
    given: Hamiltonian,
    start: Scaled,
    status: Array,
    found: list[tuple[Array, Array]],
    weights: Array | None,
) -> ClusterSum:
    """From each cluster's energy and convergence, and the last one's ``weights`` for a cutoff."""
    constants = [jnp.trace(term).real / len(term) for term in given.terms]
    energies, boxes = [], _patches(geometry_of(given), len(given.terms), block, reach)
    for box, (energy, converged) in zip(boxes, found, strict=True):
        constant = sum(len(own) * x for own, x in zip(box.placements, constants, strict=True))
        energies.append(lax.stop_gradient(start.scale) * energy + constant)
        status = first_problem(status, flag(~converged, Status.SOLVER_FAILED))
    unusable = status != 0
    values = distrust(jnp.where(unusable, jnp.nan, jnp.stack(energies)), given, unusable)
    if weights is not None:
        status = first_problem(status, cutoff_status(given, [weights]))
    layout = Layout(geometry_of(given), block[0] if len(block) == 1 else block)
    dropped = reach == 1 and orders_for(layout, len(given.terms)) > 1
    return _summed(
        values, len(block), reach, math.prod(block) * sites_in_cell(given), status, dropped
    )


def _modes_of(field: BosonChain | FermionChain) -> Any:
    return normal_modes if isinstance(field, BosonChain) else fermion_modes


@program(static=2)
def _of_modes(block: int, reach: int, field: BosonChain | FermionChain) -> ClusterSum:
    energies, status = _modes_of(field).cluster_energies(field, block, reach)
    return _summed(energies, 1, reach, block, status, reach == 1 < len(jax.tree.leaves(field)[0]))


def _summed(
    energies: Array, dimensions: int, reach: int, sites: int, status: Array, dropped: bool
) -> ClusterSum:
    terms = subtraction(dimensions, reach).astype(energies.dtype)
    largest = [
        boxes_up_to(dimensions, reach).index(largest_box(dimensions, r + 1)) for r in range(reach)
    ]
    status = first_problem(status, flag(dropped, Status.TERMS_DROPPED))
    return ClusterSum(
        terms.cumsum(axis=0) @ energies / sites,
        terms @ energies,
        energies[np.array(largest)],
        status,
    )
