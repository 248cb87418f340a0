"""The remnant states of one sector by the plain Lanczos recursion, driven from Python.

Its programs are small, and it is several times as fast as a solver that keeps its basis orthogonal.
That solver takes over wherever this one does not converge.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from .._kernel.krylov import Found, polished, read_remnants
from .._kernel.lanczos import Ritz, is_stored
from .._kernel.recursion import STEPS, PackedRows, Stretch, Walk, advanced, combined, packed
from .._kernel.sparse import SparseRows
from .._runtime.precision import tolerances
from .._runtime.programs import program

WIDEST = 32
"""For more kept states it is not tried."""
_LOOKS = 3, 4, 6, 9, 13
"""After so many stretches it looks at the Ritz pairs. A gapped band needs some 40 steps."""


def remnants_by_recursion(
    rows: SparseRows, kept: np.ndarray, min_overlap: Any, bound: Any, limit: int
) -> tuple[np.ndarray, Found, bool] | None:
    """As `remnants_in_sector`; None unless it converges."""
    matrix, rank, m = _packed(rows), int(kept.any(axis=0).sum()), kept.shape[1]
    looks = [count for count in _LOOKS if count * STEPS * rank <= limit]

    def stretches() -> Iterator[Stretch]:
        walk: Any = kept, np.zeros_like(kept), np.zeros_like(kept[:m])
        while True:
            walk, stretch = _advanced(matrix, Walk(*walk), bound * tolerances(kept.dtype).symmetry)
            yield stretch

    done: list[Any] = []
    first_pass = stretches()
    for count in looks:
        while len(done) < count:
            stored = is_stored((len(done) + 1) * STEPS * kept.nbytes)
            blocks, *matrices = next(first_pass)
            done.append((blocks if stored else None, *matrices))
        within, links = np.concatenate([own[1:] for own in done], axis=1)
        ritz, vectors = _ritz_pairs(within, links, rank, 2 * bound + 1)
        mixing, found, ok = jax.device_get(_read(min_overlap, 2 * bound, ritz))
        if ok:
            break
    else:
        return None

    weights = (vectors @ mixing[: vectors.shape[1]]).reshape(-1, STEPS, m, m)
    states: Any = np.zeros_like(kept)
    for own, stretch in zip(weights, done if stored else stretches(), strict=False):
        # A second pass must not run ahead, and fill the memory.
        states = _combined(states if stored else np.asarray(states), stretch[0], own)
    states, sound = polished(np.asarray(states), found)
    return (states, found, True) if sound else None


def _ritz_pairs(
    within: np.ndarray, links: np.ndarray, rank: int, ceiling: Any
) -> tuple[Ritz, np.ndarray]:
    """And their vectors, as columns. The pairs are padded, so that few shapes are compiled."""
    steps, m, _ = within.shape
    lower, k = np.zeros((steps, m, steps, m), within.dtype), np.arange(steps)
    lower[k, :, k], lower[k[1:], :, k[:-1]] = within, links[:-1]
    used = np.append(np.arange(m) < rank, links[:-1].any(axis=2))
    energies, own = np.linalg.eigh(lower.reshape(steps * m, -1)[np.ix_(used, used)])
    vectors = np.zeros((steps * m, len(own)), own.dtype)
    vectors[used] = own

    extra = max(_LOOKS) * STEPS * m - len(own)
    parts: Any = (
        np.pad(energies, (0, extra), constant_values=max(ceiling, 2 * energies[-1])),
        np.pad(vectors[:m].conj().T, ((0, extra), (0, 0))),
        np.pad(links[-1] @ vectors[-m:], ((0, 0), (0, extra))),
        np.int32(rank),
        np.int32(0),
    )
    return Ritz(*parts), vectors


@program(derivative=False, optimize=1)
def _packed(rows: SparseRows) -> PackedRows:
    return packed(rows)


@program(derivative=False, optimize=1)
def _advanced(rows: PackedRows, walk: Walk, floor: Array) -> tuple[Walk, Stretch]:
    return advanced(rows, walk, floor)


@program(derivative=False, optimize=1)
def _combined(total: Any, blocks: Array, weights: Array) -> Array:
    return combined(total, blocks, weights)


@program(derivative=False, optimize=1)
def _read(min_overlap: Any, width: Array, ritz: Ritz) -> tuple[Array, Found, Array]:
    return read_remnants(min_overlap, width, ritz)
