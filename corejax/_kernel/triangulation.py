"""Which eigenstates the kept states contract onto: the SVD rules of the paper's Section II."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._runtime.precision import tolerances

_FEW_STATES = 16
"""For more kept states, it pays to spare levels of one state their SVD."""


class Triangulation(NamedTuple):
    """The m remnant states, in the order in which they were accepted."""

    mixing: Array
    """(N, m): the remnant states in the eigenbasis."""
    triangulated: Array
    """(m, m): column i is the kept state that contracts onto remnant state i."""
    overlaps: Array
    """(m,): the overlap of each such pair, real and positive."""
    levels: Array
    """(m,): the level of each remnant state."""
    refused: Array
    """(N,): by level, the overlap with which the walk passed it over."""


class _Walk(NamedTuple):
    result: Triangulation
    residual: Array
    """(N, m): the overlap matrix Q, transposed, less its part along the triangulated states."""
    found: Array
    lowest: Array
    """The lowest level that this pass has not finished with."""
    threshold: Array


def triangulate(
    level: Array, amplitudes: Array, min_overlap: Any, wanted: Array | None = None
) -> Triangulation:
    """Walk up the spectrum, and accept each singular value of ``min_overlap`` or more.

    If kept states are left at the top, the walk starts again with half the threshold.
    Some level always has an overlap of 1/sqrt(N) with what is left, so this ends.
    If ``min_overlap`` is None, each turn takes the level with the most weight instead.

    Args:
        level: (N,), the level of each eigenstate.
        amplitudes: (N, m), the kept states in the eigenbasis.
        wanted: their rank, if it is below m. The remaining columns of the result are zero.
    """
    n, m = amplitudes.shape
    real = amplitudes.real.dtype
    noise = tolerances(real).degeneracy
    numbers = jnp.arange(n, dtype=level.dtype)

    def advance(s: _Walk) -> _Walk:
        # A level's total weight bounds its singular values, so most levels need no SVD.
        bound = jnp.sqrt(jax.ops.segment_sum(_squared(s.residual).sum(axis=1), level, n))
        current = jnp.where((bound >= s.threshold) & (numbers >= s.lowest), numbers, n).min()
        current = jnp.argmax(bound).astype(level.dtype) if min_overlap is None else current
        exhausted = current == n

        member = level == current
        rows = jnp.where(member[:, None], s.residual, 0)
        if m > _FEW_STATES:
            left = lax.cond(member.sum() > 1, _leading, lambda rows: rows.sum(axis=0), rows)
        else:
            left = _leading(rows)
        old = s.result
        left = left - old.triangulated @ (old.triangulated.conj().T @ left)
        left = left / jnp.maximum(jnp.linalg.norm(left), noise)
        right = rows.conj() @ left
        sigma = jnp.linalg.norm(right)

        accept = ~exhausted & (sigma >= s.threshold)
        again = ~accept if min_overlap is None else exhausted
        new = accept & (jnp.arange(m) == s.found)
        passed = jnp.where((numbers >= s.lowest) & (numbers < current), bound, old.refused)
        return _Walk(
            Triangulation(
                mixing=jnp.where(new, right[:, None] / sigma, old.mixing),
                triangulated=jnp.where(new, left[:, None], old.triangulated),
                overlaps=jnp.where(new, sigma, old.overlaps),
                levels=jnp.where(new, current, old.levels),
                refused=jnp.where(numbers == current, jnp.where(accept, 0, sigma), passed),
            ),
            residual=s.residual - jnp.where(accept, jnp.outer(s.residual @ left.conj(), left), 0),
            found=s.found + accept,
            lowest=jnp.where(again, 0, current + ~accept),
            threshold=jnp.where(again, s.threshold / 2, s.threshold),
        )

    empty = Triangulation(
        mixing=jnp.zeros_like(amplitudes),
        triangulated=jnp.zeros((m, m), amplitudes.dtype),
        overlaps=jnp.zeros(m, real),
        levels=jnp.zeros(m, level.dtype),
        refused=jnp.zeros(n, real),
    )
    threshold = jnp.maximum(0 if min_overlap is None else min_overlap, noise).astype(real)
    start = _Walk(empty, amplitudes.conj(), jnp.int32(0), jnp.int32(0), threshold)
    goal = m if wanted is None else wanted
    # The floor on the threshold ends the walk over a matrix of NaN.
    end = lax.while_loop(lambda s: (s.found < goal) & (s.threshold > noise / 2), advance, start)
    return end.result


def _leading(rows: Array) -> Array:
    """One singular vector a turn: the largest is accurate even from the Gram matrix."""
    return jnp.linalg.eigh(rows.T @ rows.conj(), symmetrize_input=False)[1][:, -1]


def _squared(x: Array) -> Array:
    return (x * x.conj()).real
