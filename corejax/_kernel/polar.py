"""The polar factor of a matrix whose columns differ in size by any number of orders.

The matrix is B diag(exp(scales)), and is never formed: only ratios of at most one are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.precision import full_precision
from .._runtime.rules import with_rule

_MOST_SWEEPS = 40


class _Jacobi(NamedTuple):
    """B diag(exp(original scales)) = left diag(exp(scales)) right†, with columns of norm one."""

    left: Array
    scales: Array
    right: Array
    worst: Array
    """The largest cosine between two columns that this sweep has met."""


@with_rule()
def graded_polar(columns: Array, scales: Array) -> Array:
    """(N, m): the isometry closest to ``columns * exp(scales)``. ``scales`` has no derivative."""
    m = columns.shape[1]
    frame, triangle = jnp.linalg.qr(columns)
    norms = jnp.linalg.norm(triangle, axis=0)
    start = _Jacobi(
        triangle / norms, scales + jnp.log(norms), jnp.eye(m, dtype=columns.dtype), norms[0]
    )

    def sweep(carry: tuple[_Jacobi, Array]) -> tuple[_Jacobi, Array]:
        fresh = carry[0]._replace(worst=jnp.zeros_like(norms[0]))
        return lax.scan(_rotate, fresh, jnp.asarray(_pairings(m)))[0], carry[1] + 1

    def unfinished(carry: tuple[_Jacobi, Array]) -> Array:
        rough = carry[0].worst > 4 * m * jnp.finfo(norms.dtype).eps
        return (carry[1] == 0) | (rough & (carry[1] < _MOST_SWEEPS))

    end, _ = lax.while_loop(unfinished, sweep, (start, jnp.int32(0)))
    return frame @ (end.left @ end.right.conj().T)


@graded_polar.defjvp
@full_precision
def _graded_polar_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The factor W spans the columns, and W† B diag(exp(scales)) stays Hermitian."""
    columns, scales = primals
    polar = graded_polar(columns, scales)
    m = len(scales)
    share = jax.nn.sigmoid(scales - scales[:, None])
    square, change = polar.conj().T @ columns, polar.conj().T @ tangents[0]

    def mismatch(turn: Array) -> Array:
        turn = turn.reshape(m, m)
        return (share * (turn @ square) + share.T * (square.conj().T @ turn)).ravel()

    system = jax.vmap(mismatch, out_axes=1)(jnp.eye(m * m, dtype=columns.dtype))
    turn = jnp.linalg.solve(system, (share * change - share.T * change.conj().T).ravel())
    outside = (tangents[0] - polar @ change) @ jnp.linalg.inv(square)
    return polar, polar @ turn.reshape(m, m) + outside


def _rotate(s: _Jacobi, partner: Array) -> tuple[_Jacobi, None]:
    """Make each column orthogonal to its partner."""
    own = jnp.arange(len(partner))
    other = s.left[:, partner]
    cosine = jnp.where(partner == own, 0, jnp.sum(other.conj() * s.left, axis=0))
    excess = s.scales - s.scales[partner]
    larger = (excess > 0) | ((excess == 0) & (own < partner))
    ratio = jnp.exp(-jnp.abs(excess))
    rest = 1 - ratio**2
    # The tangent of the angle is slope * ratio, with the phase of the cosine.
    denominator = rest + jnp.hypot(rest, 2 * jnp.abs(cosine) * ratio)
    slope = 2 * cosine / jnp.where(denominator > 0, denominator, 1)
    secant = jnp.hypot(1, jnp.abs(slope) * ratio)
    left = (s.left + jnp.where(larger, slope * ratio**2, -slope) * other) / secant
    right = (s.right + jnp.where(larger, slope, -slope) * ratio * s.right[:, partner]) / secant
    norms = jnp.linalg.norm(left, axis=0)
    worst = jnp.maximum(s.worst, jnp.abs(cosine).max())
    return _Jacobi(left / norms, s.scales + jnp.log(norms), right, worst), None


def _pairings(m: int) -> np.ndarray:
    """(m, m): rounds in which every two columns meet once. An idle column is its own partner."""
    return (np.arange(m)[:, None] - np.arange(m)) % m
