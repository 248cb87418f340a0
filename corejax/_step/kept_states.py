"""The states that a block keeps, in a gauge that does not depend on the eigensolver."""

import collections
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import eigenbasis, follow, lowest_levels
from .._kernel.eigensolver import Spectrum, level_numbers, solve_dense
from .._kernel.sparse import SparseRows, densify, norm_bound
from .._lattices.patch import Patch
from .._operators.hamiltonian import Hamiltonian, geometry_of, parity_of
from .._operators.symmetry import projector
from .._operators.terms import applying, between, digits, moved_states, sparse_rows
from .._runtime.batching import only_if
from .._runtime.precision import tolerances
from .._runtime.status import Status, first_problem, flag
from .cluster_solver import Problem, diagonalize
from .kept_options import DensityMatrix, Given, InSectors
from .traced_scheme import TracedScheme

_SPARE_TARGETS = 8
"""Room for a density matrix's targets to complete their multiplet."""


class Kept(NamedTuple):
    states: Array
    """(N, keep)"""
    status: Array
    whole: Array
    """(2,): the nearest values of keep, below and above, that cut no level; 0 if unknown."""
    spacing: Array
    """As `Diagnostics.cut_spacing`."""


def kept_states(
    h: Hamiltonian, block: Patch, problem: Problem, scheme: TracedScheme, active: Array
) -> Kept:
    """The states that the scheme chooses; unless they are given, by rising energy."""
    choice, dtype = scheme.states, h.terms[0].dtype
    if isinstance(choice, Given):
        unknown = jnp.full((), jnp.nan, h.terms[0].real.dtype)
        return Kept(
            jnp.asarray(choice.vectors, dtype), jnp.int32(0), jnp.zeros(2, jnp.int32), unknown
        )
    if isinstance(choice, InSectors):
        kept, groups = _in_sectors(h, block, problem.rows, choice, active)
    elif isinstance(choice, DensityMatrix):
        kept, groups = _heaviest(h, block, problem, choice, scheme, active)
    else:
        spectrum = diagonalize(block, problem, active)
        groups = level_numbers(spectrum.energies, tolerances(dtype).resolution)
        inside = groups.at[scheme.keep :].set(-1)
        states = _followed(h, block, problem.rows, spectrum, inside, scheme.keep)
        kept, groups = _cut_at(scheme.keep, spectrum.energies, states), groups[: scheme.keep]
    return kept._replace(states=_in_gauge(len(h.terms[0]), block, kept.states, groups))


def _followed(
    h: Hamiltonian, patch: Patch, rows: SparseRows, spectrum: Spectrum, groups: Array, count: int
) -> Array:
    return follow(applying(patch, h.terms), rows.values, lowest_levels(spectrum, groups, count))


def _cut_at(keep: int, values: Array, states: Array) -> Kept:
    """Judge a cut after the ``keep`` first of the rising ``values``."""
    level = level_numbers(values, tolerances(values.dtype).degeneracy)
    above = jnp.sum(level <= level[keep - 1], dtype=jnp.int32)
    cut = above > keep
    below = jnp.where(cut, jnp.sum(level < level[keep - 1], dtype=jnp.int32), keep)
    spacing = jnp.ones((), values.dtype)
    if keep < len(values):
        spacing = jnp.where(cut, 0, (values[keep] - values[keep - 1]) / (values[keep] - values[0]))
    return Kept(states, flag(cut, Status.CUT_MULTIPLET), jnp.stack([below, above]), spacing)


def _in_sectors(
    h: Hamiltonian, block: Patch, rows: SparseRows, choice: InSectors, active: Array
) -> tuple[Kept, Array]:
    names, charges = zip(*choice.charges, strict=True)
    symmetries = [h.symmetries[name] for name in names]
    reduced = [
        [q % s.order if s.order else q for q in qs]
        for s, qs in zip(symmetries, charges, strict=True)
    ]
    wanted = collections.Counter(zip(*reduced, strict=True))
    keep, counts = wanted.total(), np.array(list(wanted.values()))[:, None]
    projectors = jnp.stack(
        [
            functools.reduce(
                jnp.matmul, map(projector, symmetries, len(names) * [block.sites], sector)
            )
            for sector in wanted
        ]
    )

    # Moving each sector far from the others makes every eigenvector lie in one.
    fixed = rows._replace(values=lax.stop_gradient(rows.values))
    matrix, width = densify(fixed), 2 * norm_bound(fixed) + 1
    shifts = np.arange(1, len(wanted) + 1).astype(width.dtype)
    vectors = only_if(
        active, solve_dense, matrix + width * jnp.tensordot(shifts, projectors, 1)
    ).vectors
    energies, weights = (
        jnp.sum(vectors.conj() * (vectors @ m.swapaxes(-1, -2)), axis=-1).real
        for m in (matrix, projectors)
    )
    tolerance = tolerances(width.dtype)
    member = weights > 1 - tolerance.resolution
    rank = jnp.where(member, jnp.cumsum(member, axis=1), 0)
    chosen = jnp.any(member & (rank <= counts), axis=0)
    last, following = (jnp.where(rank == counts + k, energies, jnp.inf).min(axis=1) for k in (0, 1))
    cut = jnp.any(following - last <= tolerance.degeneracy * width)
    spacing = jnp.nan_to_num((following - last) / (following - energies.min()), nan=1).min()

    order = jnp.lexsort((energies, ~chosen))
    energies = energies[order]
    groups = level_numbers(energies[:keep], tolerance.resolution, width)
    # A state of another sector at a kept state's energy does not mix with it.
    twins = jnp.abs(energies[keep:, None] - energies[:keep]) <= tolerance.degeneracy * width
    others = jnp.where(twins, groups, -1).max(axis=1)
    spectrum = Spectrum(energies, vectors[order])
    states = _followed(h, block, rows, spectrum, jnp.append(groups, others), keep)
    status = first_problem(
        flag(chosen.sum() != keep, Status.EMPTY_SECTOR), flag(cut, Status.CUT_MULTIPLET)
    )
    return Kept(states, status, jnp.zeros(2, jnp.int32), jnp.where(cut, 0, spacing)), groups


def _heaviest(
    h: Hamiltonian,
    block: Patch,
    problem: Problem,
    choice: DensityMatrix,
    scheme: TracedScheme,
    active: Array,
) -> tuple[Kept, Array]:
    patch = geometry_of(h).box([choice.blocks * block.sites], len(h.terms))
    rows = sparse_rows(patch, h.terms, parity_of(h))
    spectrum = diagonalize(patch, problem._replace(rows=rows), active)
    tolerance = tolerances(rows.values.dtype)
    level = level_numbers(spectrum.energies, tolerance.degeneracy)
    target = level <= level[min(choice.targets, len(level)) - 1]
    count = min(choice.targets + _SPARE_TARGETS, len(level))
    targets = _followed(h, patch, rows, spectrum, jnp.where(target, -1, level), count)
    targets = jnp.where(target[:count], targets, 0)

    size = problem.rows.values.shape[1]
    density = jnp.zeros((size, size), targets.dtype)
    for middle in {(choice.blocks - 1) // 2, choice.blocks // 2}:
        amplitudes = targets.reshape(size**middle, size, -1).swapaxes(0, 1).reshape(size, -1)
        density -= amplitudes @ amplitudes.conj().T
    weights = only_if(active, solve_dense, density)
    inside = (jnp.arange(size) < scheme.keep).astype(jnp.int32)
    states = follow(jnp.matmul, density, lowest_levels(weights, inside, scheme.keep))

    projected = between(problem.rows, states)
    inner = solve_dense(lax.stop_gradient(projected))
    width = lax.stop_gradient(norm_bound(problem.rows))
    groups = level_numbers(inner.energies, tolerance.resolution, width)
    states = states @ follow(jnp.matmul, projected, lowest_levels(inner, groups, scheme.keep))
    kept = _cut_at(scheme.keep, weights.energies, states)
    status = first_problem(kept.status, flag(target.sum() > count, Status.CUT_MULTIPLET))
    return kept._replace(status=status), groups


def _in_gauge(d: int, block: Patch, states: Array, groups: Array) -> Array:
    """Within a group, eigenstates of a fixed operator that has the lattice's symmetries.

    Each state gets a positive overlap with a fixed vector of positive entries.
    """
    real = states.real.dtype
    sorter = _sorting_diagonal(d, block).astype(real)[:, None] * states
    sorter += 0.01 * states[moved_states(d, block.mirror)]
    sorter = jnp.where(groups[:, None] == groups, states.conj().T @ sorter, 0)
    states = states @ eigenbasis(
        sorter + jnp.diag(2 * groups).astype(real), tolerances(real).degeneracy
    )

    overlap = (1 / np.sqrt(np.arange(len(states)) + np.e)).astype(real) @ states
    overlap = jnp.where(overlap == 0, 1, overlap)
    return states * overlap.conj() / jnp.abs(overlap)


def _sorting_diagonal(d: int, block: Patch) -> np.ndarray:
    """Values in [0, 1] that rise with the sites' states, and tie only for mirror images.

    The function is concave, which puts an even cat state before its odd partner.
    """
    depth = np.minimum(np.arange(block.sites), block.mirror)
    value = digits(d, block.sites) ** 1.1 @ (1 + np.log1p(depth) / 10)
    return np.sqrt(value / max(value.max(), 1))
