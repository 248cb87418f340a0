"""Solve a cluster with the cheapest solver that its size and symmetry allow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.eigensolver import Spectrum, solve_dense, solve_in_sectors
from .._kernel.krylov import KrylovResolvent, search_remnants
from .._kernel.lanczos import largest_space, stored_vectors
from .._kernel.low_remnants import SMALLEST, find_low_remnants
from .._kernel.remnants import Remnants, find_remnants
from .._kernel.sectors import Sectors, components, sectors_of, shared_sectors
from .._kernel.sparse import SparseRows, densify
from .._lattices.patch import Patch
from .._operators.mirror import Mirror, sector_capacities
from .._runtime.batching import only_if
from .._runtime.memory import dense_bytes, require_bytes, require_room

_SMALL = 64
"""Up to this many states, sectors save less time than they take to compile."""
_LARGE = 2048
"""Above this many states, the Krylov solver takes over."""
_HUGE = 2**15
_STATES_A_KEPT_STATE = 16
"""With fewer, a Krylov space would fill the cluster."""
_STATES_A_LOW_REMNANT = 64
"""With fewer, the remnant states reach too far up the spectrum for its lowest part to do."""
VALUES_ALONE = "auto, without derivatives"
"""A solver for long scans on a CPU. It takes longer to compile, and less time to run."""

Solution = tuple[Remnants, Array | None]
"""The remnants and the `coupled_states`. A large cluster has None, and no resolvent yet."""


class Problem(NamedTuple):
    """A cluster's Hamiltonian, of order one, with what is known of its symmetry."""

    rows: SparseRows
    mirror: Mirror
    symmetric: Array
    """Whether to use sectors at all."""


def uses_krylov(solver: str, states: int, kept: int) -> bool:
    if solver in ("auto", VALUES_ALONE):
        return states > _LARGE and states >= _STATES_A_KEPT_STATE * kept
    return solver == "krylov" and states > 1


def solver_bytes(solver: str, states: int, kept: int, entries: int, dtype: Any) -> int:
    """About what a cluster needs, if it has ``entries`` in a row."""
    if not uses_krylov(solver, states, kept):
        return dense_bytes(states, dtype)
    limit = largest_space(states, kept)
    vectors = stored_vectors(states, kept, limit, dtype) + 8 * entries + 12 * kept
    numbers = states * vectors + 4 * limit**2
    return numbers * np.dtype(dtype).itemsize


def require_solvable(
    solver: str, states: int, kept: int, entries: int, dtype: Any, what: str, remedy: str
) -> None:
    if uses_krylov(solver, states, kept):
        require_bytes(solver_bytes(solver, states, kept, entries, dtype), states, what, remedy)
    else:
        require_room(states, dtype, what, remedy)


def diagonalize(patch: Patch, problem: Problem, active: Array) -> Spectrum:
    """The whole spectrum, without derivatives. Each eigenvector lies in one sector."""

    def solve(problem: Problem) -> Spectrum:
        return _in_sectors(patch, problem, _labels(patch, problem))

    return only_if(active, solve, problem)


def solve_cluster(
    patch: Patch, solver: str, problem: Problem, kept: Array, min_overlap: Array, active: Array
) -> Solution:
    """The remnants of the ``kept`` states, for `completed`.

    ``problem.mirror`` must map the span of the kept states on itself.
    """
    return only_if(
        active, functools.partial(_remnants, patch, solver), (problem, kept, min_overlap)
    )


def completed(
    patch: Patch, problem: Problem, kept: Array, solution: Solution
) -> tuple[Remnants, Array]:
    """A large cluster gets its resolvent here, which a program without derivatives then drops."""
    found, coupled = solution
    if coupled is not None:
        return found, coupled
    problem, (states, groups, _) = lax.stop_gradient(problem), found.levels
    sectors = _sectors(patch, problem, _labels(patch, problem))
    resolvent = KrylovResolvent(
        sectors, states, found.energies, groups, _few_capacities(patch, problem)
    )
    found = found._replace(levels=found.levels._replace(resolvent=resolvent))
    return found, coupled_states(patch, problem, kept)


def coupled_states(patch: Patch, problem: Problem, kept: Array) -> Array:
    """(m, m): which of the ``kept`` states the symmetries let couple."""
    problem, kept = lax.stop_gradient((problem, kept))
    return shared_sectors(_labels(patch, problem), kept)[0]


def _remnants(patch: Patch, solver: str, operand: tuple[Problem, Array, Array]) -> Solution:
    problem, kept, min_overlap = operand
    labels = _labels(patch, problem)
    coupled, pure = shared_sectors(labels, kept)
    if uses_krylov(solver, *kept.shape):
        sectors = _sectors(patch, problem, jnp.where(pure, labels, 0))
        return search_remnants(sectors, kept, min_overlap, _few_capacities(patch, problem)), None
    if len(kept) <= _SMALL and solver == VALUES_ALONE and len(kept) > _SMALL // 2:
        capacities = sector_capacities(len(problem.mirror.signs), patch)
        spectrum = solve_in_sectors(_sectors(patch, problem, labels), capacities[:3])
    elif len(kept) <= _SMALL:
        spectrum = solve_dense(densify(problem.rows))
    elif solver == VALUES_ALONE and _may_lie_low(kept):
        return _low_first(
            patch, _sectors(patch, problem, labels), problem, kept, min_overlap
        ), coupled
    else:
        spectrum = _in_sectors(patch, problem, labels)
    return find_remnants(spectrum, kept, min_overlap), coupled


def _few_capacities(patch: Patch, problem: Problem) -> tuple[int, ...]:
    """Each compiles a Krylov solver, for which a sector costs only in proportion to its own."""
    capacities = sector_capacities(len(problem.mirror.signs), patch)
    return tuple(dict.fromkeys(capacities[:3:2] + (capacities[-1:] * (capacities[0] > _HUGE))))


def _may_lie_low(kept: Array) -> bool:
    """Single precision cannot tell the close levels apart that inverse iteration meets."""
    states, count = kept.shape
    return states >= max(2 * SMALLEST, _STATES_A_LOW_REMNANT * count) and kept.real.itemsize == 8


def _low_first(
    patch: Patch, sectors: Sectors, problem: Problem, kept: Array, min_overlap: Array
) -> Remnants:
    """From the lowest levels of each sector if those prove enough, and else from all."""
    capacities = sector_capacities(len(problem.mirror.signs), patch)
    large = [capacity for capacity in capacities if capacity >= SMALLEST]

    def whole() -> Remnants:
        found = find_remnants(solve_in_sectors(sectors, capacities), kept, min_overlap)
        return found._replace(levels=found.levels._replace(resolvent=None))

    def low(_: Any) -> tuple[Remnants, Array]:
        return find_low_remnants(sectors, kept, min_overlap, large)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(whole)), jnp.asarray(False)
    found, proven = lax.cond(sectors.sizes[0] >= SMALLEST, low, lambda _: blank, None)
    return lax.cond(proven, lambda: found, whole)


def _labels(patch: Patch, problem: Problem) -> Array:
    labels = components(problem.rows, problem.mirror.on(patch.mirror).images)
    return jnp.where(problem.symmetric, labels, 0)


def _sectors(patch: Patch, problem: Problem, labels: Array) -> Sectors:
    return sectors_of(problem.rows, labels, problem.mirror.on(patch.mirror))


def _in_sectors(patch: Patch, problem: Problem, labels: Array) -> Spectrum:
    capacities = sector_capacities(len(problem.mirror.signs), patch)
    return solve_in_sectors(
        _sectors(patch, problem, labels), capacities if len(labels) > _SMALL else capacities[:1]
    )
