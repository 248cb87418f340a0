"""Which eigenstates the kept states contract onto: the SVD rules of the paper's Section II."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .eigensolver import Spectrum, level_numbers
from .precision import tolerances


class Triangulation(NamedTuple):
    """The m remnant states, in the order in which they were accepted."""

    remnant: Array
    """(N, m), a remnant state a column."""
    triangulated: Array
    """(m, m): column i is the kept state that contracts onto remnant state i."""
    overlaps: Array
    """(m,): the overlap of each such pair, real and positive."""
    levels: Array
    """(m,): the level of each remnant state."""
    all_levels: Array
    """(N,): the level of every eigenstate."""


class _Search(NamedTuple):
    residual: Array
    """(N, m): the overlap matrix Q, transposed, less its part along the triangulated states."""
    mixing: Array
    """(m, N): the remnant states in the eigenbasis."""
    triangulated: Array
    overlaps: Array
    levels: Array
    found: Array
    lowest: Array
    """The lowest level that this pass has not finished with."""
    threshold: Array


def triangulate(spectrum: Spectrum, kept: Array, min_overlap: float) -> Triangulation:
    """Walk up the spectrum, and accept each singular value of ``min_overlap`` or more.

    If kept states are left at the top, the walk starts again with half the threshold.
    Some level always has an overlap of 1/sqrt(N) with what is left, so this ends.
    """
    n, m = kept.shape
    real = spectrum.energies.dtype
    noise = tolerances(real).degeneracy
    level = level_numbers(spectrum.energies, noise)

    def advance(s: _Search) -> _Search:
        # A level's total weight bounds its singular values, so most levels need no SVD.
        weight = jax.ops.segment_sum(_squared(s.residual).sum(axis=1), level, n)
        candidates = (weight >= s.threshold**2) & (jnp.arange(n) >= s.lowest)
        exhausted = ~candidates.any()
        current = jnp.argmax(candidates).astype(level.dtype)

        # One singular pair a turn: the largest is accurate even from the Gram matrix.
        rows = jnp.where(level[:, None] == current, s.residual, 0)
        left = jnp.linalg.eigh(rows.T @ rows.conj())[1][:, -1]
        left = left - s.triangulated @ (s.triangulated.conj().T @ left)
        left = left / jnp.maximum(jnp.linalg.norm(left), noise)
        right = rows.conj() @ left
        sigma = jnp.linalg.norm(right)

        accept = ~exhausted & (sigma >= s.threshold)
        new = accept & (jnp.arange(m) == s.found)
        return _Search(
            residual=s.residual - jnp.where(accept, jnp.outer(s.residual @ left.conj(), left), 0),
            mixing=jnp.where(new[:, None], right / sigma, s.mixing),
            triangulated=jnp.where(new, left[:, None], s.triangulated),
            overlaps=jnp.where(new, sigma, s.overlaps),
            levels=jnp.where(new, current, s.levels),
            found=s.found + accept,
            lowest=jnp.where(exhausted, 0, current + ~accept),
            threshold=jnp.where(exhausted, s.threshold / 2, s.threshold),
        )

    q = spectrum.vectors @ kept.conj()
    start = _Search(
        residual=q,
        mixing=jnp.zeros((m, n), q.dtype),
        triangulated=jnp.zeros((m, m), q.dtype),
        overlaps=jnp.zeros(m, real),
        levels=jnp.zeros(m, level.dtype),
        found=jnp.int32(0),
        lowest=jnp.int32(0),
        threshold=jnp.asarray(max(min_overlap, noise), real),
    )
    # The floor on the threshold ends the walk over a matrix of NaN.
    end = lax.while_loop(lambda s: (s.found < m) & (s.threshold > noise / 2), advance, start)
    # The barrier keeps the transpose out of the product, which XLA would run far slower.
    remnant = lax.optimization_barrier(end.mixing @ spectrum.vectors).T
    return Triangulation(remnant, end.triangulated, end.overlaps, end.levels, level)


def _squared(x: Array) -> Array:
    return (x * x.conj()).real
