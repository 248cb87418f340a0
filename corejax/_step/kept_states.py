"""The states that a block keeps."""

import collections
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import follow, lowest_levels
from .._kernel.eigensolver import Spectrum, level_numbers, solve_dense
from .._kernel.sparse import SparseRows, densify, norm_bound
from .._lattices.cluster_shapes import roundest
from .._lattices.patch import Patch
from .._operators.hamiltonian import Hamiltonian, declared_spin, geometry_of, parity_of
from .._operators.mirror import plain_mirror
from .._operators.symmetry import projector
from .._operators.terms import applying, between, sparse_rows
from .._runtime.batching import only_if
from .._runtime.precision import tolerances
from .._runtime.status import Status, first_problem, flag
from .cluster_solver import Problem, diagonalize
from .gauge import in_gauge
from .kept_options import DensityMatrix, Given, InSectors
from .traced_scheme import TracedScheme

_SPARE_TARGETS = 8
"""Room for a density matrix's targets to complete their multiplet."""


class Kept(NamedTuple):
    states: Array
    """(N, keep); of all the blocks of a tile, with a first axis over those."""
    status: Array
    whole: Array
    """(2,): the nearest values of keep, below and above, that cut no level; 0 if unknown."""
    spacing: Array
    """As `Diagnostics.cut_spacing`."""


def kept_states(
    h: Hamiltonian, block: Patch, kind: int, problem: Problem, scheme: TracedScheme, active: Array
) -> Kept:
    """The states that the scheme chooses for that block of a tile; unless given, by energy."""
    choice, dtype = scheme.states, h.terms[0].dtype
    if isinstance(choice, Given):
        unknown = jnp.full((), jnp.nan, h.terms[0].real.dtype)
        return Kept(
            jnp.asarray(choice.vectors, dtype), jnp.int32(0), jnp.zeros(2, jnp.int32), unknown
        )
    if isinstance(choice, InSectors):
        kept, groups = _in_sectors(h, block, problem.rows, choice, active)
    elif isinstance(choice, DensityMatrix):
        kept, groups = _heaviest(h, kind, problem, choice, scheme, active)
    else:
        spectrum = diagonalize(block, problem, active)
        groups = level_numbers(spectrum.energies, tolerances(dtype).resolution)
        inside = groups.at[scheme.keep :].set(-1)
        states = _followed(h, block, problem.rows, spectrum, inside, scheme.keep)
        kept, groups = _cut_at(scheme.keep, spectrum.energies, states), groups[: scheme.keep]
    states = in_gauge(len(h.terms[0]), block, kept.states, groups, declared_spin(h))
    return kept._replace(states=states)


def of_all_blocks(found: list[Kept]) -> Kept:
    states, statuses, wholes, spacings = map(jnp.stack, zip(*found, strict=True))
    return Kept(states, first_problem(*statuses), wholes[jnp.argmax(statuses != 0)], spacings.min())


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


def _density(
    h: Hamiltonian, patch: Patch, middles: list[int], problem: Problem, wanted: int, active: Array
) -> tuple[Array, Array]:
    """Summed over those blocks, in the ``wanted`` lowest states; and whether a level was cut."""
    rows, size = sparse_rows(patch, h.terms, parity_of(h)), problem.rows.values.shape[1]
    mirror = problem.mirror if geometry_of(h).is_chain else plain_mirror(h.terms[0], parity_of(h))
    spectrum = diagonalize(patch, Problem(rows, mirror, problem.symmetric), active)
    level = level_numbers(spectrum.energies, tolerances(rows.values.dtype).degeneracy)
    target = level <= level[min(wanted, len(level)) - 1]
    count = min(wanted + _SPARE_TARGETS, len(level))
    targets = _followed(h, patch, rows, spectrum, jnp.where(target, -1, level), count)
    targets = jnp.where(target[:count], targets, 0)
    parts = [targets.reshape(size**i, size, -1).swapaxes(0, 1).reshape(size, -1) for i in middles]
    return sum(own @ own.conj().T for own in parts) / target.sum(), target.sum() > count


def _heaviest(
    h: Hamiltonian,
    kind: int,
    problem: Problem,
    choice: DensityMatrix,
    scheme: TracedScheme,
    active: Array,
) -> tuple[Kept, Array]:
    clusters = roundest(geometry_of(h), len(h.terms), scheme.block, choice.blocks, kind)
    found = [_density(h, *own, problem, choice.targets, active) for own in clusters]
    densities, cuts = map(jnp.stack, zip(*found, strict=True))
    density = -densities.sum(axis=0)
    size, tolerance = len(density), tolerances(density.dtype)
    weights = only_if(active, solve_dense, density)
    inside = (jnp.arange(size) < scheme.keep).astype(jnp.int32)
    states = follow(jnp.matmul, density, lowest_levels(weights, inside, scheme.keep))

    projected = between(problem.rows, states)
    inner = solve_dense(lax.stop_gradient(projected))
    width = lax.stop_gradient(norm_bound(problem.rows))
    groups = level_numbers(inner.energies, tolerance.resolution, width)
    states = states @ follow(jnp.matmul, projected, lowest_levels(inner, groups, scheme.keep))
    kept = _cut_at(scheme.keep, weights.energies, states)
    status = first_problem(kept.status, flag(cuts.any(), Status.CUT_MULTIPLET))
    return kept._replace(status=status), groups
