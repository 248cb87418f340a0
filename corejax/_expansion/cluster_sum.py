"""The single-state truncation: an energy density from the ground states of open clusters."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._free_fields.boson_chain import BosonChain, chain_status, checked, potential_matrix
from .._free_fields.normal_modes import zero_point_energy
from .._kernel.derivatives import distrust, follow
from .._kernel.eigensolver import solve_dense
from .._kernel.lowest import Lowest
from .._kernel.remnants import Remnants, find_remnants
from .._lattices.lattice import CHAIN
from .._lattices.patch import Patch
from .._operators.ends import with_ends
from .._operators.hamiltonian import (
    Hamiltonian,
    cell_in,
    ends_of,
    input_status,
    prepared,
    sites_in_cell,
    states_at_cutoff,
    with_only,
)
from .._operators.terms import Terms, applying, between, matrix, sparse_rows
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.generic import generic_values
from .._runtime.memory import require_room
from .._runtime.precision import cast, real_dtype, tolerances
from .._runtime.programs import driver, is_staged, program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, is_traced, warn_unless_ok
from .._runtime.values import on_values
from .._sectors.charges import require_countable
from .._sectors.ground import ground_states, traced_ground_state
from .._step.cutoff import cutoff_status
from .._step.feasibility import check_reach
from .._step.inputs import Scaled, scaled
from .._step.subtraction import connected_terms
from .ground_energy import ground_energy

_DENSE = 512
"""Up to this many states, a cluster is diagonalized whole."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ClusterSum(Reported):
    """The result of `cluster_sum`. Entry r - 1 of each array belongs to r blocks.

    Attributes:
        partial_sums: the energy per site from the clusters of up to r blocks.
        connected: the connected term of r blocks.
        cluster_energies: the ground-state energy of r blocks with open ends.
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


def cluster_sum(hamiltonian: Hamiltonian | BosonChain, block: int, range: int) -> ClusterSum:
    """Sum the connected ground-state energies of clusters of 1 to ``range`` blocks.

    Unlike a flow with ``keep=1``, it gives every partial sum, and takes each cluster's ground
    state whether or not that of a block is degenerate.
    """
    block, range = positive_integer(block, "block"), positive_integer(range, "range")
    if isinstance(hamiltonian, BosonChain):
        field = checked(hamiltonian)
        check_reach(len(field.couplings), block, range)
        require_room(block * range, field.couplings.dtype, "The cluster", "Lower block or range.")
        result = doing("cluster_sum")(_of_bosons)(block, range, field)
    else:
        h = with_only(prepared(hamiltonian, None, real_dtype()))
        if h.lattice is not None:
            raise ValueError("cluster_sum is for chains. In a plane, use flow with keep=1.")
        check_reach(len(h.terms), block, range)
        require_countable(len(h.terms[0]), block * range, "Lower block or range.")
        terms = with_ends(hamiltonian.terms, *ends_of(hamiltonian))
        h = dataclasses.replace(h, terms=tuple(cast(term, real_dtype()) for term in terms))
        # As one program, large clusters would no longer see their couplings.
        small = len(h.terms[0]) ** (block * range) <= _DENSE
        result = doing("cluster_sum")(_of_few_sites if small else _of_sites)(block, range, h)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


def _of_sites(block: int, reach: int, given: Hamiltonian) -> ClusterSum:
    status, start = _started(given)
    terms = start.h.terms
    boxes = [CHAIN.box([block * blocks], len(terms)) for blocks in range(1, reach + 1)]
    small = [box for box in boxes if len(terms[0]) ** box.sites <= _DENSE]
    found = [_dense_energy(box, terms, _dense_state(box, terms)) for box in small]
    if large := boxes[len(small) :]:
        found += _in_sectors(large, given, terms)
    last = found[-1].state if states_at_cutoff(given).any() else None
    return _finished(block, given, start, status, [own[:2] for own in found], last)


_of_few_sites = driver(static=2)(_of_sites)


def _in_sectors(boxes: list[Patch], given: Hamiltonian, terms: Terms) -> list[Lowest]:
    """``terms`` are those of ``given``, traceless and of order one."""
    cell = tuple(kind.size for kind in cell_in(given))
    if is_staged():
        generic = generic_values(given.terms)
        generic = [t + t.conj().T - 2 * np.trace(t).real / len(t) * np.eye(len(t)) for t in generic]
        generic = [t.astype(terms[0].dtype) for t in generic]
        found = [traced_ground_state(box, cell, generic, lax.stop_gradient(terms)) for box in boxes]
    else:
        wanted = is_traced(terms) or bool(states_at_cutoff(given).any())
        found = on_values(functools.partial(ground_states, boxes, cell, wanted), terms)
    if not is_traced(terms):
        return found
    return [
        own._replace(energy=ground_energy(box, terms, own.energy, own.state))
        for box, own in zip(boxes, found, strict=True)
    ]


@program()
def _started(given: Hamiltonian) -> tuple[Array, Scaled]:
    status = input_status(given)
    return status, scaled(Hamiltonian(tuple(jnp.where(status == 0, t, 0) for t in given.terms), {}))


@program(static=1, derivative=False)
def _dense_state(box: Patch, terms: Terms) -> Remnants:
    # Every level overlaps with a vector that has no structure.
    generic = np.random.default_rng(0).normal(size=(len(terms[0]) ** box.sites, 1))
    start = jnp.asarray(generic / np.linalg.norm(generic), terms[0].dtype)
    faint = tolerances(start.dtype).resolution / 10
    return find_remnants(solve_dense(matrix(box, terms)), start, faint)


@program(static=1)
def _dense_energy(box: Patch, terms: Terms, found: Remnants) -> Lowest:
    rows, levels = sparse_rows(box, terms), lax.stop_gradient(found.levels)
    state = follow(applying(box, terms), rows.values, levels)
    return Lowest(between(rows, state)[0, 0].real, found.converged, levels.states[:, 0])


@program(static=1)
def _finished(
    block: int,
    given: Hamiltonian,
    start: Scaled,
    status: Array,
    found: list[tuple[Array, Array]],
    last: Array | None,
) -> ClusterSum:
    """From each cluster's energy and convergence, and the ``last`` state if sites have a cutoff."""
    energies = []
    for sites, (energy, converged) in zip(itertools.count(block, block), found):
        # A constant that was written into a longer term has fewer copies than there are sites.
        absent = sum(
            min(k, sites) * jnp.trace(term).real / len(term) for k, term in enumerate(given.terms)
        )
        energies.append(lax.stop_gradient(start.scale) * energy + sites * start.constant - absent)
        status = first_problem(status, flag(~converged, Status.SOLVER_FAILED))
    unusable = status != 0
    values = distrust(jnp.where(unusable, jnp.nan, jnp.stack(energies)), given, unusable)
    if last is not None:
        status = first_problem(status, cutoff_status(given, [jnp.abs(last[:, None]) ** 2]))
    return _summed(values, block * sites_in_cell(given), status, len(given.terms))


@program(static=2)
def _of_bosons(block: int, reach: int, field: BosonChain) -> ClusterSum:
    whole = potential_matrix(field.couplings, block * reach)

    def energy(sites: Array) -> Array:
        # All clusters get one shape: the sites beyond the end become lone oscillators.
        inside = jnp.arange(len(whole)) < sites
        matrix = jnp.where((inside[:, None] & inside) | np.eye(len(whole), dtype=bool), whole, 0)
        spare = (len(whole) - sites) * jnp.sqrt(whole[0, 0]) / 2
        return zero_point_energy(matrix) - spare + sites * field.constant

    energies = lax.map(energy, block * jnp.arange(1, reach + 1, dtype=jnp.int32))
    return _summed(energies, block, chain_status(field), len(field.couplings))


def _summed(energies: Array, sites: int, status: Array, longest: int) -> ClusterSum:
    terms = _subtraction(len(energies)).astype(energies.dtype)
    dropped = flag(len(energies) == 1 and longest > 1, Status.TERMS_DROPPED)
    sums = terms.cumsum(axis=0) @ energies / sites
    return ClusterSum(sums, terms @ energies, energies, first_problem(status, dropped))


@functools.cache
def _subtraction(reach: int) -> np.ndarray:
    """The connected terms as a matrix on the clusters' energies, since they are linear in those."""

    def embed(blocks: int, terms: Any) -> Any:
        return sum((blocks - k) * term for k, term in enumerate(terms))

    return np.array(connected_terms(range(1, reach + 1), list(np.eye(reach)), embed))
