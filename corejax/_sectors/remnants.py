"""The eigenstates of a large cluster that its kept states reach, sector by sector.

Programs solve the sectors. NumPy takes states there and back, and makes their images.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._kernel.krylov import Found, in_order_of_acceptance, remnants_in_sector
from .._kernel.lanczos import largest_space, stored_vectors
from .._kernel.sparse import SparseRows
from .._lattices.patch import Patch
from .._runtime.jobs import spread
from .._runtime.memory import dense_bytes
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.threads import SHORT_PRODUCT
from .basis import capacity_for, half_for
from .charges import Space, classes_of
from .hops import Hops, Table, hops_of, rows_of, table_for
from .spin import rest_of_multiplets
from .splitting import Sector, sectors_of
from .symmetries import Local, Symmetries

_DENSE, _DENSE_FOR_MANY, _MANY = 384, 4096, 64
"""A sector is diagonalized whole up to the first size; with so many kept states, to the second."""
_SHARING = 3
"""A Krylov solver is slow to compile, so it also serves sectors that many times smaller."""
_USUAL_DEGREE = 60
"""A short space is quicker, and is tried first if it has this many vectors for each kept state."""


class Reached(NamedTuple):
    """Remnant states, along the last axis."""

    vectors: np.ndarray
    energies: np.ndarray
    overlaps: np.ndarray
    refused: np.ndarray
    """The largest overlap that was passed over in the sector of each."""
    converged: np.ndarray
    complete: np.ndarray
    """Whether all of its sector has converged, so that the choice of states is certain."""


class _Part(NamedTuple):
    """The kept states in one sector."""

    sector: Sector
    embedding: Any
    """(N, size), sparse: its basis."""
    kept: np.ndarray
    """(size, rank), orthonormal."""


def reached_states(
    patch: Patch,
    terms: Sequence[Local],
    symmetries: Symmetries,
    kept: np.ndarray,
    min_overlap: Any,
    only_krylov: bool = False,
) -> Reached | None:
    """One for each column of ``kept``, whose span has the ``symmetries``; None if that fails."""
    space, real, bound = symmetries.space, kept.real.dtype, bound_of(terms)
    hops = _hops(space, patch, tuple((len(term.matrix), term.matrix.any()) for term in terms))
    weights = np.bincount(classes_of(space).of_all(), np.linalg.norm(kept, axis=1) ** 2)
    sectors = [sector for sector in sectors_of(symmetries) if weights[sector.charge] > 0.5]
    dense = 0 if only_krylov else _DENSE_FOR_MANY if kept.shape[1] >= _MANY else _DENSE
    sizes = _sizes(sectors, dense)
    needed = _sector_bytes(max(sizes.values()), dense, kept, hops)

    def table(sector: Sector) -> Table:
        return table_for(space, sector, hops, capacity_for(sizes[sector]), real)

    parts = spread(lambda sector: _part(space, sector, table(sector), kept), sectors, needed)
    parts = sorted((part for part in parts if part.kept.size), key=lambda part: -part.kept.size)
    shapes = {
        part.sector: (size, max(p.kept.shape[1] for p in parts if sizes[p.sector] == size))
        for part in parts
        for size in [sizes[part.sector]]
    }

    def solve(job: tuple[_Part, int]) -> Reached:
        part, limit = job
        (size, columns), (used, rank) = shapes[part.sector], part.kept.shape
        start = np.pad(part.kept, ((0, size - used), (0, columns - rank)))
        numbers: Any = (
            start,
            None if min_overlap is None else real.type(min_overlap),
            real.type(bound),
        )
        with doing(f"sector {sectors.index(part.sector) + 1}/{len(sectors)}", anywhere=True):
            matrices: Any = tuple(term.matrix for term in terms)
            rows = rows_of(size, int(hops.changes.max()) + 1, table(part.sector), hops, matrices)
            vectors, found, ok = jax.device_get(_solved(limit, rows, *numbers))
        rest = found.energies, found.overlaps, found.refused, found.converged > 0, np.full(rank, ok)
        return Reached(part.embedding @ vectors[:used, :rank], *(x[:rank] for x in rest))

    found: dict[Sector, Reached] = {}
    for longest in SHORT_PRODUCT, SHORT_PRODUCT + len(kept):
        left = (p for p in parts if p.sector not in found or not found[p.sector].complete.all())
        jobs = [
            (part, limit)
            for part in left
            for limit in _limits(part.sector.size <= dense, *shapes[part.sector], longest)
        ]
        results = spread(solve, jobs, needed, longest)
        found |= {part.sector: own for (part, _), own in zip(jobs, results, strict=True)}

    states = _joined([x for sector, own in found.items() for x in _images(space, sector, own)])
    if not (states.overlaps > 0).all():
        return None
    if symmetries.raising is not None:
        states = _joined([states, *_multiplets(symmetries.raising, states, min_overlap, bound)])
    return states if len(states.energies) == kept.shape[1] else None


def bound_of(terms: Sequence[Local]) -> float:
    """No eigenvalue of their sum is larger in size."""
    return sum(len(term.copies) * np.abs(term.matrix).sum(axis=1).max() for term in terms)


def runs_of(states: Reached, min_overlap: Any, bound: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The states that one pass accepts from one level, in their order; and the level of each."""
    found = in_order_of_acceptance(states.energies, states.overlaps, min_overlap, 2 * bound)
    return np.split(found[0], 1 + np.flatnonzero(np.diff(found[1:]).any(axis=0))), found[1]


@functools.lru_cache(maxsize=64)
def _hops(space: Space, patch: Patch, terms: tuple[tuple[int, bool], ...]) -> Hops:
    """From each term's size and whether it is there, so that the steps of a flow share them."""
    ends = np.cumsum([n * n for n, _ in terms])
    patterns = [
        there * np.arange(end, end - n * n, -1).reshape(n, n)
        for (n, there), end in zip(terms, ends, strict=True)
    ]
    return hops_of(space, patch, patterns, half_for(space))


def _sizes(sectors: Sequence[Sector], dense: int) -> dict[Sector, int]:
    """Each rounded up by at most a quarter, or to that of a larger sector."""
    sizes, size = {}, 0
    for sector in sorted(sectors, key=lambda sector: -sector.size):
        if sector.size <= dense or not 0 < size <= _SHARING * sector.size:
            step = max(64, 2 ** (sector.size.bit_length() - 3))
            size = -(-sector.size // step) * step
        sizes[sector] = size
    return sizes


def _limits(dense: bool, size: int, columns: int, longest: int) -> list[int]:
    """The Krylov space to try, if any, when no product may have a longer side. 0 is none at all."""
    full = size if dense else largest_space(size, columns)
    if full <= SHORT_PRODUCT:
        return [0 if dense else full] if longest == SHORT_PRODUCT else []
    if longest > SHORT_PRODUCT:
        return [0 if dense else full]
    return [SHORT_PRODUCT] if not dense and _USUAL_DEGREE * columns <= SHORT_PRODUCT else []


def _sector_bytes(size: int, dense: int, kept: np.ndarray, hops: Hops) -> int:
    limit = largest_space(size, kept.shape[1])
    vectors = stored_vectors(size, kept.shape[1], limit, kept.dtype) + 4 * len(hops.own)
    krylov = (size * vectors + 4 * limit**2) * kept.itemsize
    return kept.nbytes + (dense_bytes(size, kept.dtype) if size <= dense else krylov)


def _part(space: Space, sector: Sector, table: Table, kept: np.ndarray) -> _Part:
    from scipy.sparse import coo_array

    states, roots = jax.device_get(table.basis)
    states, roots = states[roots > 0], roots[roots > 0]
    rows, signs = np.swapaxes([own.on_all(space.odd, states) for own in sector.group], 0, 1)
    amplitudes = (signs * roots / len(rows)).astype(roots.dtype)
    places = rows.ravel(), np.tile(np.arange(len(states)), len(rows))
    embedding = coo_array((amplitudes.ravel(), places), (len(kept), len(states)))
    part = embedding.T @ kept
    weights, axes = np.linalg.eigh(part.conj().T @ part)
    return _Part(sector, embedding, part @ axes[:, weights > 0.5])


@program(static=1, derivative=False, optimize=1)
def _solved(
    limit: int, rows: SparseRows, kept: Array, min_overlap: Any, bound: Array
) -> tuple[Array, Found, Array]:
    return remnants_in_sector(rows, kept, min_overlap, bound, limit)


def _images(space: Space, sector: Sector, states: Reached) -> Iterator[Reached]:
    yield states
    for operation in sector.images[1:]:
        images, signs = operation.on_all(space.odd)
        moved = np.empty_like(states.vectors)
        moved[images] = signs[:, None] * states.vectors
        yield states._replace(vectors=moved)


def _joined(parts: Sequence[Reached]) -> Reached:
    return Reached(*(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)))


def _multiplets(
    raising: np.ndarray, states: Reached, min_overlap: Any, bound: float
) -> Iterator[Reached]:
    for run in runs_of(states, min_overlap, bound)[0]:
        for vectors in rest_of_multiplets(raising, states.vectors[:, run]):
            yield Reached(vectors, *(x[run[: vectors.shape[1]]] for x in states[1:]))
