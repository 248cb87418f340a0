"""The lowest level of a sparse matrix above those that are known: `_kernel.lowest` on the host.

Rings need hundreds of sectors, each of another size, and JAX would compile a program for each.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

RESIDUAL = 3e-8
"""In the couplings' units. An energy is then right to round-off, and the basis still orthogonal."""
DENSE = 64
"""A matrix of up to so many states is diagonalized whole."""
_MOST_STEPS = 800
_CHANCE = 1e-3
"""A random start has less than this share of its usual part of a level once in a thousand times.
Even then the level is missed only if it lies just below the ceiling."""


class Unconverged(ArithmeticError):
    pass


def without(absent: np.ndarray, known: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """A function that clears a vector of those entries and of those states, in place."""

    def clear(vector: np.ndarray) -> np.ndarray:
        vector[absent] = 0
        for state in known:
            vector -= np.vdot(state, vector) * state
        return vector

    return clear


def next_level(
    matrix: Any, absent: np.ndarray, known: Sequence[np.ndarray], ceiling: float
) -> tuple[tuple[float, np.ndarray] | None, int]:
    """Its energy and state, or None if it lies above the ``ceiling``; and the steps it took."""
    from scipy.linalg import eigh_tridiagonal, get_blas_funcs

    size, clear = matrix.shape[0], without(absent, known)
    start = np.random.default_rng(len(known)).random((size, matrix.dtype.itemsize // 8)) - 0.5
    vector, beta = clear(start.view(matrix.dtype).ravel()), 0.0
    add = get_blas_funcs("axpy", [vector])
    basis, alphas, betas = [vector / np.linalg.norm(vector)], list[float](), list[float]()
    # The Lanczos polynomials at the ceiling: a level below it would have grown by as much.
    before, growth = 0.0, 1.0 if np.isfinite(ceiling) else np.nan
    for step in range(1, _MOST_STEPS):
        vector = matrix @ basis[-1]
        vector = add(basis[-2], vector, a=-beta) if step > 1 else vector
        alpha = np.vdot(basis[-1], vector).real
        vector = clear(add(basis[-1], vector, a=-alpha))
        grown, beta = (
            (alpha - ceiling) * growth - beta * before,
            np.vdot(vector, vector).real ** 0.5,
        )
        alphas.append(alpha)
        if grown > beta * size**0.5 / _CHANCE:
            return None, step
        if beta <= RESIDUAL or step % 4 == 0:
            (energy,), weights = eigh_tridiagonal(
                alphas, betas, select="i", select_range=(0, 0), check_finite=False
            )
            if beta * abs(weights[-1, 0]) <= RESIDUAL:
                state = np.zeros_like(vector)
                for weight, own in zip(weights[:, 0], basis, strict=True):
                    state = add(own, state, a=weight)
                return (float(energy), state / np.linalg.norm(state)), step
        before, growth = growth, grown / beta if grown > 0 else np.nan
        betas.append(beta)
        vector *= 1 / beta
        basis.append(vector)
    raise Unconverged
