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
from .._kernel.remnants import Remnants
from .._kernel.sparse import multiply
from .._lattices.lattice import CHAIN
from .._operators.ends import with_ends
from .._operators.hamiltonian import (
    Hamiltonian,
    ends_of,
    input_status,
    prepared,
    sites_in_cell,
    with_only,
)
from .._operators.terms import Terms, between, sparse_rows
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.memory import require_room
from .._runtime.precision import cast, real_dtype
from .._runtime.programs import driver, program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, warn_unless_ok
from .._step.cluster_solver import ground_state
from .._step.cutoff import cutoff_status
from .._step.feasibility import check_reach, check_scheme
from .._step.inputs import Scaled, scaled
from .._step.scheme import Scheme
from .._step.subtraction import connected_terms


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
        check_scheme(h, Scheme(block, 1, range), iterated=False)
        terms = with_ends(hamiltonian.terms, *ends_of(hamiltonian))
        h = dataclasses.replace(h, terms=tuple(cast(term, real_dtype()) for term in terms))
        result = doing("cluster_sum")(_of_sites)(block, range, h)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


@driver(static=2)
def _of_sites(block: int, reach: int, given: Hamiltonian) -> ClusterSum:
    status, start = _started(given)
    found = []
    for sites in range(block, block * reach + 1, block):
        with doing(f"cluster {sites // block}/{reach} of {sites} sites"):
            found.append(_ground_energy(sites, start.h.terms, _ground_state(sites, start.h.terms)))
    return _finished(block, given, start, status, found)


@program()
def _started(given: Hamiltonian) -> tuple[Array, Scaled]:
    status = input_status(given)
    return status, scaled(Hamiltonian(tuple(jnp.where(status == 0, t, 0) for t in given.terms), {}))


@program(static=1, derivative=False)
def _ground_state(sites: int, terms: Terms) -> Remnants:
    return ground_state(sparse_rows(CHAIN.box([sites], len(terms)), terms))


@program(static=1)
def _ground_energy(sites: int, terms: Terms, found: Remnants) -> tuple[Array, Array, Array]:
    """With whether it has converged, and (N, 1): the weight of each basis state."""
    rows, found = sparse_rows(CHAIN.box([sites], len(terms)), terms), lax.stop_gradient(found)
    state = follow(functools.partial(multiply, rows.columns), rows.values, found.levels)
    return between(rows, state)[0, 0].real, found.converged, jnp.abs(found.levels.states) ** 2


@program(static=1)
def _finished(
    block: int, given: Hamiltonian, start: Scaled, status: Array, found: list[Any]
) -> ClusterSum:
    energies = []
    for sites, (energy, converged, _) in zip(itertools.count(block, block), found):
        # A constant that was written into a longer term has fewer copies than there are sites.
        absent = sum(
            min(k, sites) * jnp.trace(term).real / len(term) for k, term in enumerate(given.terms)
        )
        energies.append(lax.stop_gradient(start.scale) * energy + sites * start.constant - absent)
        status = first_problem(status, flag(~converged, Status.SOLVER_FAILED))
    unusable = status != 0
    values = distrust(jnp.where(unusable, jnp.nan, jnp.stack(energies)), given, unusable)
    status = first_problem(status, cutoff_status(given, [found[-1][2]]))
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
