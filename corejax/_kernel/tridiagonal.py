"""The lowest eigenpairs of a dense matrix, from its tridiagonal form.

Reaching that form takes a fifth of the time of a whole diagonalization at a hundred states. Sturm
sequences then locate the lowest levels, and inverse iteration gives their vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .eigensolver import solve_dense

_CUTS, _ROUNDS = 3, 16
"""Each round cuts every level's interval in four, which leaves 2e-10 of the first."""
_ITERATIONS = 3


class Tridiagonal(NamedTuple):
    diagonal: Array
    """(n,)"""
    off_diagonal: Array
    """(n,): the entry between each row and the one before."""

    def count_below(self, shifts: Array) -> Array:
        """How many eigenvalues lie below each shift: as many as there are negative pivots."""
        squares = self.off_diagonal**2 + jnp.finfo(shifts.dtype).tiny

        def row(carry: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[tuple, None]:
            pivot = own[0] - shifts - own[1] / carry[0]
            return (pivot, carry[1] + (pivot < 0)), None

        start = jnp.ones_like(shifts), jnp.zeros_like(shifts)
        return lax.scan(row, start, (self.diagonal, squares), unroll=4)[0][1]

    def times(self, rows: Array) -> Array:
        below = self.off_diagonal * jnp.roll(rows, 1, axis=1)
        return self.diagonal * rows + below + jnp.roll(self.off_diagonal * rows, -1, axis=1)


class Lowest(NamedTuple):
    energies: Array
    """(count,), rising."""
    vectors: Array
    """(count, n), an eigenvector a row."""
    limit: Array
    """Below this energy, every eigenpair is among them and has converged."""
    highest: Array
    form: Tridiagonal


def lowest_pairs(matrix: Array, size: Array, count: int, bound: Array, tolerance: float) -> Lowest:
    """Of a matrix whose first ``size`` eigenvalues lie within ``bound``, and the rest above."""
    reflectors, diagonal, off_diagonal, taus = lax.linalg.tridiagonal(matrix)
    form = Tridiagonal(diagonal.real, jnp.pad(off_diagonal.real, (1, 0)))
    levels, width = _located(form, jnp.append(jnp.arange(count), size - 1), bound)
    energies, vectors = _eigenvectors(form, levels[:-1])
    residuals = jnp.linalg.norm(form.times(vectors) - energies[:, None] * vectors, axis=1)
    sound = (residuals <= tolerance * bound) & (jnp.abs(energies - levels[:-1]) <= width)
    limit = jnp.where(sound.at[-1].set(False), jnp.inf, levels[:-1] - width).min()

    vectors = vectors.T.astype(matrix.dtype)
    vectors = vectors.at[1:].set(lax.linalg.ormqr(reflectors[1:, :-1], taus, vectors[1:]))
    return Lowest(energies, vectors.T, limit, levels[-1], form)


def _located(form: Tridiagonal, numbers: Array, bound: Array) -> tuple[Array, Array]:
    """The eigenvalues with these numbers, and twice their largest error."""
    cuts = np.arange(1, _CUTS + 1, dtype=bound.dtype)[:, None]

    def narrow(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = carry[0], carry[1] / (_CUTS + 1)
        below = form.count_below((low + width * cuts).ravel()).reshape(_CUTS, -1)
        return low + width * jnp.sum(below <= numbers, axis=0, dtype=low.dtype), width

    low, width = lax.fori_loop(0, _ROUNDS, narrow, (jnp.full(len(numbers), -bound), 2 * bound))
    return low + width / 2, width


def _eigenvectors(form: Tridiagonal, levels: Array) -> tuple[Array, Array]:
    """Inverse iteration for all levels as one long system; then close levels are sorted out."""
    shape = len(levels), len(form.diagonal)
    off_diagonal, diagonal = (
        jnp.tile(form.off_diagonal, shape[0]),
        (form.diagonal - levels[:, None]).ravel(),
    )

    def iterate(_: Array, rows: Array) -> Array:
        rows = lax.linalg.tridiagonal_solve(
            off_diagonal, diagonal, jnp.roll(off_diagonal, -1), rows.reshape(-1, 1)
        ).reshape(shape)
        return rows / jnp.abs(rows).max(axis=1, keepdims=True)

    start = np.random.default_rng(0).normal(size=shape).astype(levels.dtype)
    rows = jnp.linalg.qr(lax.fori_loop(0, _ITERATIONS, iterate, start).T)[0].T
    energies, mixing, _ = solve_dense(form.times(rows) @ rows.T)
    return energies, mixing @ rows
