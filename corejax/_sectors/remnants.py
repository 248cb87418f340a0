"""The remnant states of a large cluster, from the sectors that its kept states reach.

Programs solve the sectors. NumPy takes states there and back, and makes their images.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._kernel.derivatives import Levels
from .._kernel.krylov import Found, in_order_of_acceptance, remnants_in_sector
from .._kernel.lanczos import largest_space, stored_vectors
from .._kernel.remnants import Remnants
from .._lattices.patch import Patch
from .._operators.terms import Terms
from .._runtime.jobs import spread
from .._runtime.memory import dense_bytes
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.progress import doing
from .basis import capacity_for, half_for
from .charges import Space, classes_of
from .hops import Hops, Table, hops_of, rows_of, table_for
from .spin import rest_of_multiplets
from .splitting import Sector, sectors_of
from .symmetries import Local, Symmetries, locals_of, symmetries_of

_DENSE, _DENSE_FOR_MANY, _MANY = 384, 4096, 64
"""A sector is diagonalized whole up to the first size; with so many kept states, to the second."""
_SHARING = 3
"""A Krylov solver is slow to compile, so it also serves sectors that many times smaller."""


class _Part(NamedTuple):
    """The kept states in one sector."""

    sector: Sector
    embedding: Any
    """(N, size), sparse: its basis."""
    kept: np.ndarray
    """(size, rank), orthonormal."""


class _States(NamedTuple):
    """Remnant states along the last axis."""

    vectors: np.ndarray
    energies: np.ndarray
    overlaps: np.ndarray


def remnants_of(
    patch: Patch,
    terms: Sequence[np.ndarray],
    block: np.ndarray,
    parity: np.ndarray | None,
    symmetric: bool,
    min_overlap: Any,
    only_krylov: bool,
) -> Remnants:
    """As `search_remnants`, for the products of the states that a ``block`` keeps."""
    d, tolerance = len(terms[0]), tolerances(block.dtype)
    blocks = np.arange(patch.sites).reshape(-1, round(math.log(len(block), d))).tolist()
    if not all(np.isfinite(x).all() for x in (*terms, block)):
        return no_remnants(block, len(blocks))
    kept, real = functools.reduce(np.kron, len(blocks) * [block]), block.real.dtype

    # The sectors must split the kept states too.
    projector = block @ block.conj().T
    projector[np.abs(projector) <= tolerance.input] = 0
    own = locals_of(patch, terms, tolerance.symmetry)
    sums = [own, [Local(projector, tuple(map(tuple, blocks)), tolerance.input)]]
    odd = d * (0,) if parity is None else tuple((parity < 0).astype(int).tolist())
    symmetries = Symmetries(Space(patch.sites, odd))
    symmetries = symmetries_of(patch, sums, odd, (d,)) if symmetric else symmetries
    space, bound = symmetries.space, sum(_bound(term) for term in own)
    hops = _hops(space, patch, tuple((len(term.matrix), term.matrix.any()) for term in own))

    weights = np.bincount(classes_of(space).of_all(), np.linalg.norm(kept, axis=1) ** 2)
    sectors = [sector for sector in sectors_of(symmetries) if weights[sector.charge] > 0.5]
    largest = max(sector.size for sector in sectors)
    most = 0 if only_krylov else _DENSE_FOR_MANY if kept.shape[1] >= _MANY else _DENSE
    needed = _sector_bytes(largest, most, kept, hops)

    def table(sector: Sector) -> Table:
        return table_for(space, sector, hops, capacity_for(sizes[sector]), real)

    def solve(part: _Part) -> tuple[list[_States], Any, bool]:
        size, (used, rank) = sizes[part.sector], part.kept.shape
        start = np.pad(part.kept, ((0, size - used), (0, columns[size] - rank)))
        shape = size, int(hops.changes.max()) + 1, part.sector.size <= most
        numbers: Any = tuple(terms), start, real.type(min_overlap), real.type(bound)
        with doing(f"sector {sectors.index(part.sector) + 1}/{len(sectors)}", anywhere=True):
            vectors, found, ok = jax.device_get(_solved(*shape, table(part.sector), hops, *numbers))
        images = _images(space, part.sector, part.embedding @ vectors[:used, :rank])
        rest = found.energies[:rank], found.overlaps[:rank]
        return [_States(x, *rest) for x in images], found.refused.max(), ok

    sizes = _sizes(sectors, most)
    parts = spread(lambda sector: _part(space, sector, table(sector), kept), sectors, needed)
    parts = sorted((part for part in parts if part.kept.size), key=lambda part: -part.kept.size)
    columns: dict[int, int] = {}
    for part in parts:
        size = sizes[part.sector]
        columns[size] = max(columns.get(size, 0), part.kept.shape[1])
    found, refused, ok = zip(*spread(solve, parts, needed), strict=True)

    states = _joined([image for images in found for image in images])
    if not (states.overlaps > 0).all():
        return no_remnants(block, len(blocks))
    if symmetries.raising is not None:
        states = _joined([states, *_multiplets(symmetries.raising, states, min_overlap, bound)])
    if len(states.energies) != kept.shape[1]:
        return no_remnants(block, len(blocks))
    converged: Any = np.all(ok)
    return Remnants(
        *_triangulated(kept, states, min_overlap, bound), max(refused), *2 * [converged]
    )


def no_remnants(block: np.ndarray, blocks: int) -> Remnants:
    """Zeros, which have not converged."""
    (n, m), real = (size**blocks for size in block.shape), block.real.dtype
    levels: Any = np.zeros((n, m), block.dtype), np.zeros(m, np.int32), np.zeros(m, real)
    rest: Any = np.zeros((m, m), block.dtype), np.zeros(m, real), real.type(0), np.False_, np.False_
    return Remnants(Levels(*levels), *rest)


def _bound(term: Local) -> float:
    return len(term.copies) * np.abs(term.matrix).sum(axis=1).max()


@functools.lru_cache(maxsize=32)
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


def _sector_bytes(size: int, dense: int, kept: np.ndarray, hops: Hops) -> int:
    m = kept.shape[1]
    vectors = stored_vectors(size, m, kept.dtype) + 4 * len(hops.own)
    krylov = (size * vectors + 4 * largest_space(size, m) ** 2) * kept.itemsize
    return kept.nbytes + (dense_bytes(size, kept.dtype) if size <= dense else krylov)


def _part(space: Space, sector: Sector, table: Table, kept: np.ndarray) -> _Part:
    from scipy.sparse import coo_array

    states, roots = jax.device_get(table.basis)
    states, roots = states[roots > 0], roots[roots > 0]
    tables = (operation.on_all(space.odd) for operation in sector.group)
    rows, signs = np.swapaxes([(images[states], signs[states]) for images, signs in tables], 0, 1)
    amplitudes = (signs * roots / len(rows)).astype(roots.dtype)
    places = rows.ravel(), np.tile(np.arange(len(states)), len(rows))
    embedding = coo_array((amplitudes.ravel(), places), (len(kept), len(states))).tocsc()
    part = embedding.T @ kept
    weights, axes = np.linalg.eigh(part.conj().T @ part)
    return _Part(sector, embedding, part @ axes[:, weights > 0.5])


@program(static=3, derivative=False, optimize=1)
def _solved(
    size: int,
    changes: int,
    dense: bool,
    table: Table,
    hops: Hops,
    terms: Terms,
    kept: Array,
    min_overlap: Array,
    bound: Array,
) -> tuple[Array, Found, Array]:
    rows = rows_of(size, changes, table, hops, terms)
    return remnants_in_sector(rows, kept, min_overlap, bound, dense)


def _images(space: Space, sector: Sector, vectors: np.ndarray) -> Iterator[np.ndarray]:
    for operation in sector.images:
        images, signs = operation.on_all(space.odd)
        moved = np.empty_like(vectors)
        moved[images] = signs[:, None] * vectors
        yield moved


def _joined(parts: Sequence[_States]) -> _States:
    return _States(*(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)))


def _runs(states: _States, min_overlap: Any, bound: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The states that one pass accepts from one level, in their order; and the level of each."""
    order, levels, passes = in_order_of_acceptance(*states[1:], min_overlap, 2 * bound)
    return np.split(order, 1 + np.flatnonzero(np.diff([levels, passes]).any(axis=0))), levels


def _multiplets(
    raising: np.ndarray, states: _States, min_overlap: Any, bound: float
) -> Iterator[_States]:
    for run in _runs(states, min_overlap, bound)[0]:
        for vectors in rest_of_multiplets(raising, states.vectors[:, run]):
            yield _States(vectors, *(x[run[: vectors.shape[1]]] for x in states[1:]))


def _triangulated(
    kept: np.ndarray, states: _States, min_overlap: Any, bound: float
) -> tuple[Levels, Any, Any]:
    """Gram and Schmidt in the order of acceptance, and an SVD within each run."""
    runs, levels = _runs(states, min_overlap, bound)
    order = np.concatenate(runs)
    triangulated, triangle = np.linalg.qr((kept.conj().T @ states.vectors)[:, order])
    mixing, overlaps = np.zeros_like(triangle), np.zeros_like(states.overlaps)
    for run, end in zip(runs, np.cumsum(list(map(len, runs))), strict=True):
        own = slice(end - len(run), end)
        left, overlaps[own], right = np.linalg.svd(triangle[own, own])
        triangulated[:, own], mixing[run, own] = triangulated[:, own] @ left, right.conj().T
    found: Any = states.vectors @ mixing, levels, states.energies[order]
    return Levels(*found), triangulated, overlaps
