"""The remnant states of one sector, by the quickest solver that converges there.

A small sector is diagonalized whole. A larger one gets the plain block Lanczos recursion, which is
several times as fast as a solver that keeps its basis orthogonal. That takes over where it fails.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._kernel.krylov import Found, polished, read_remnants, remnants_in_sector
from .._kernel.lanczos import Ritz, is_stored, largest_space, stored_bytes, stored_vectors
from .._kernel.recursion import (
    LOOKS,
    STEPS,
    WIDEST,
    PackedRows,
    Stretch,
    Walk,
    advanced,
    combined,
    packed,
    ritz_pairs,
    step,
)
from .._kernel.sparse import SparseRows, densify
from .._runtime.devices import is_on_cpu
from .._runtime.memory import dense_bytes
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.threads import SHORT_PRODUCT
from .cluster import Cluster
from .sectors import Sector

_ON_HOST = 2**11
"""On a CPU, SciPy solves a sector of up to this size about as fast as a compiled program would."""

Solved = tuple[np.ndarray, Found, bool]
"""As from `remnants_in_sector`, perhaps with padding."""


class SectorProblem(NamedTuple):
    cluster: Cluster
    sector: Sector
    kept: np.ndarray
    """(orbits, rank), orthonormal."""
    min_overlap: Any
    is_dense: bool
    """Whether to diagonalize it whole."""


def quick_remnants(problem: SectorProblem) -> Solved | None:
    cluster, sector, kept, min_overlap, is_dense = problem
    if is_dense and (is_on_cpu() or len(kept) <= SHORT_PRODUCT):
        energies, vectors = np.linalg.eigh(densify(cluster.rows(sector)))
        leak = np.zeros_like(kept.T)
        mixing, found, ok = _read(
            min_overlap, cluster.bound, energies, vectors.T.conj() @ kept, leak
        )
        return vectors @ mixing, found, ok
    if is_dense or kept.shape[1] > WIDEST:
        return None
    on_host = len(kept) <= (_ON_HOST if is_on_cpu() else SHORT_PRODUCT)
    settings = min_overlap, cluster.bound, largest_space(*kept.shape), on_host
    return by_recursion(functools.partial(cluster.rows, sector, not on_host), kept, *settings)


def robust_remnants(width: int, problem: SectorProblem) -> Solved:
    cluster, sector, kept, min_overlap, is_dense = problem
    rows, start = _padded(cluster.rows(sector, True), kept, width)
    limit = 0 if is_dense else largest_space(*start.shape)
    return jax.device_get(_in_sector(limit, rows, start, min_overlap, cluster.bound))


def longest_product(problems: Sequence[SectorProblem]) -> int:
    """The longest side of a matrix that the robust solver multiplies."""
    return max(len(x.kept) if x.is_dense else largest_space(*x.kept.shape) for x in problems)


def job_bytes(problems: Sequence[SectorProblem]) -> int:
    """The most that one of them may need."""
    cluster, _, kept, _, is_dense = max(problems, key=lambda problem: problem.kept.size)
    (size, rank), limit = kept.shape, largest_space(*kept.shape)
    vectors = stored_vectors(size, rank, limit, kept.dtype) + 4 * len(cluster.hops.steps)
    krylov = (size * vectors + 4 * limit**2) * kept.itemsize
    krylov = max(krylov, stored_bytes(size * limit * kept.itemsize))
    return dense_bytes(size, kept.dtype) if is_dense else krylov


def by_recursion(
    make_rows: Callable[[], SparseRows],
    kept: np.ndarray,
    min_overlap: Any,
    bound: Any,
    limit: int,
    on_host: bool,
) -> Solved | None:
    """None unless it converges with up to ``limit`` vectors. Once packed, the rows are freed."""
    rank, floor = kept.shape[1], bound * tolerances(kept.dtype).symmetry
    advance: Callable[[Walk], tuple[Walk, Stretch]]
    if on_host:
        advance = functools.partial(_advanced_on_host, _csr(make_rows()), floor)
    else:
        # For XLA, four columns cost no more than two.
        rows, kept = _padded(make_rows(), kept, 1 if rank == 1 else max(4, rank + rank % 2))
        advance = functools.partial(_advanced, jax.device_put(packed(rows)), floor)
        del rows
    m = kept.shape[1]

    def stretches() -> Iterator[Stretch]:
        walk: Any = kept, np.zeros_like(kept), np.zeros_like(kept[:m])
        while True:
            walk, stretch = advance(Walk(*walk))
            yield stretch

    done: list[Any] = []
    first_pass = stretches()
    for count in (count for count in LOOKS if count * STEPS * rank <= limit):
        stored = is_stored(max(count, LOOKS[1]) * STEPS * kept.nbytes)
        while len(done) < count:
            blocks, *matrices = next(first_pass)
            done.append((blocks if stored else None, *matrices))
        diagonal, below = np.concatenate([stretch[1:] for stretch in done], axis=1)
        energies, vectors = ritz_pairs(diagonal, below, np.arange(m) < rank, 2 * bound + 1)
        leak = below[-1] @ vectors[-m:]
        mixing, found, ok = _read(min_overlap, bound, energies, vectors[:rank].conj().T, leak)
        if ok:
            break
    else:
        return None
    weights = np.pad(vectors @ mixing, ((0, 0), (0, m - rank))).reshape(-1, STEPS, m, m)
    states: Any = np.zeros_like(kept)
    for weight, (blocks, *_) in zip(weights, done if stored else stretches(), strict=False):
        # A second pass must not run ahead, and fill the memory.
        states = jax.block_until_ready((combined if on_host else _combined)(states, blocks, weight))
    states, sound = polished(np.asarray(states)[:, :rank], found)
    return (states, found, True) if sound else None


def _read(
    min_overlap: Any, bound: Any, energies: np.ndarray, amplitudes: np.ndarray, leak: np.ndarray
) -> tuple[np.ndarray, Found, bool]:
    """`read_remnants` of these parts of a `Ritz`, padded so that few shapes are compiled."""
    count, rank = amplitudes.shape
    m = max(8, 2 ** (rank - 1).bit_length())
    length = 512 if count <= 512 else max(2048, 2 ** (count - 1).bit_length())
    parts: Any = (
        np.full(length, max(2 * bound + 1, 2 * energies[-1]), energies.dtype),
        np.zeros((length, m), amplitudes.dtype),
        np.zeros((m, length), amplitudes.dtype),
        np.int32(rank),
        np.int32(0),
    )
    parts[0][:count], parts[1][:count, :rank] = energies, amplitudes
    parts[2][: len(leak), :count] = leak
    found = _read_remnants(min_overlap, 2 * bound, Ritz(*parts))
    mixing, rest, ok = jax.tree.map(np.asarray, found)
    return mixing[:count, :rank], Found(*(x[..., :rank] for x in rest)), bool(ok)


def _padded(rows: SparseRows, kept: np.ndarray, width: int) -> tuple[SparseRows, Any]:
    """By at most an eighth, so that sectors share programs."""
    size, rank = kept.shape
    extra = -size % max(32, 2 ** (size.bit_length() - 4))
    rows = SparseRows(*(x.__array_namespace__().pad(x, ((0, 0), (0, extra))) for x in rows))
    return rows, np.pad(kept, ((0, extra), (0, width - rank)))


def _csr(rows: SparseRows) -> Any:
    import scipy.sparse

    (count, size), (columns, values) = rows.values.shape, (x.T.ravel() for x in rows)
    starts = count * np.arange(size + 1, dtype=np.int32)
    matrix = scipy.sparse.csr_array((values, columns, starts), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _advanced_on_host(matrix: Any, floor: Any, walk: Walk) -> tuple[Walk, Any]:
    def add_product(total: Any, block: Any) -> Any:
        return np.add(total, matrix @ block, out=total)

    steps = []
    for _ in range(STEPS):
        walk, found = step(add_product, floor, walk)
        steps.append(found)
    return walk, tuple(zip(*steps, strict=True))


@program(derivative=False, optimize=1)
def _advanced(rows: PackedRows, floor: Array, walk: Walk) -> tuple[Walk, Stretch]:
    return advanced(rows, floor, walk)


@program(derivative=False, optimize=1)
def _combined(total: Any, blocks: Any, weights: Any) -> Any:
    return combined(total, blocks, weights)


@program(derivative=False, optimize=1)
def _read_remnants(min_overlap: Any, width: Array, ritz: Ritz) -> tuple[Array, Found, Array]:
    return read_remnants(min_overlap, width, ritz)


@program(static=1, derivative=False, optimize=1)
def _in_sector(
    limit: int, rows: SparseRows, kept: Array, min_overlap: Any, bound: Any
) -> tuple[Array, Found, Array]:
    return remnants_in_sector(rows, kept, min_overlap, bound, limit)
