"""The sum of a short power series, with an error bar.

A Padé approximant continues the last terms by a linear recurrence. The constants of the sum were
set on some 230 series with known sums: closed forms, random matrices and chains, two ladders, and
the square Ising, bilayer, DTN and Shastry-Sutherland models.
"""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .orders import Limit

_DEGREES = 1, 2, 3, 4
"""Of the denominators."""
_DAMPING = 1e-9
"""Terms that leave a recurrence open, as zeros do, get the shortest one."""
_AT_A_POLE = 1e-3
"""A denominator below this is a pole at the very coupling, and the approximant adds nothing."""
_DOUBT_OF_TAIL = 0.1
"""An approximant is doubted by this share of what it adds, so that it cannot be sure by luck."""
_SHARE_OF_TAIL, _SHARE_OF_TERMS = 0.6, 0.25
"""Beside the scatter and the drift, the bar holds these of what was added and of the last terms."""
_SHORT = 4
"""The second share grows by this over the cube of the order, as few terms show no pattern."""


def resummed(sums: Array, noise: Any, usable: Any = True) -> Limit:
    """Along the last axis, of real partial ``sums`` from order 0; NaN unless ``usable``.

    It is a mean of Padé approximants, in which those count most that have moved least over the
    last two orders, and lie closest to the others.
    """
    sums, order = jnp.where(usable, sums, 0), sums.shape[-1] - 1
    terms = jnp.diff(sums, prepend=0)
    # A sum that has ended must not be continued from its round-off.
    terms *= terms**2 / (terms**2 + noise**2)
    tails = _pade_tails(terms)
    estimates = jnp.stack([sums[..., order - i] for i in range(3)], -1)[..., None, :] + tails
    last = estimates[..., 0]
    moves = (last[..., None] - estimates[..., 1:]) ** 2
    drift = jnp.sqrt(moves[..., 0] + moves[..., 1] / 4 + noise**2)
    apart = jnp.sqrt(
        (last[..., None] - last[..., None, :]) ** 2 + jnp.asarray(noise)[..., None] ** 2
    )
    sizes = jnp.abs(terms[..., -3:]) @ np.array([0.25, 0.5, 1], terms.dtype)
    doubt = drift + apart.mean(axis=-1) + _DOUBT_OF_TAIL * jnp.abs(tails[..., 0])
    weights = (lax.stop_gradient(doubt.min(axis=-1, keepdims=True)) / doubt) ** 2
    weights /= weights.sum(axis=-1, keepdims=True)
    value = jnp.sum(weights * last, axis=-1)
    parts = jnp.abs(last - value[..., None]) + drift + noise
    bar = jnp.sum(weights * parts, axis=-1) + _SHARE_OF_TAIL * jnp.abs(value - sums[..., -1])
    bar += (_SHARE_OF_TERMS + _SHORT / order**3) * sizes
    value, bar = (jnp.where(usable, x, jnp.nan) for x in (value, bar))
    return Limit(distrust(value, sums, ~jnp.asarray(usable)), lax.stop_gradient(bar))


def resummed_band(sums: Array, noise: Any, usable: Any) -> Limit:
    """As `resummed`, with a second opinion from the series of the square.

    That ends at first order for harmonic modes, and is far smoother where a gap is about to close.
    """
    sums = jnp.where(usable, sums, 0)
    terms, size = jnp.diff(sums, prepend=0), jnp.abs(lax.stop_gradient(sums[..., :1])) + noise
    orders = np.arange(sums.shape[-1])
    within = (np.add.outer(orders, orders) <= orders[:, None, None]).astype(sums.dtype)
    squares = jnp.einsum("kab,...a,...b->...k", within, terms / size, terms)
    (own, square), (own_bar, square_bar) = resummed(jnp.stack([sums, squares]), noise, usable)
    # The root cannot tell a closed gap from an open one, so the plain series must.
    sound = (square > square_bar) & (own > 0) & (sums[..., 0] > noise)
    root = jnp.sqrt(size[..., 0] * jnp.where(sound, square, 1))
    lowest = jnp.sqrt(size[..., 0] * jnp.where(sound, square - square_bar, 0))
    root_bar = lax.stop_gradient(root - lowest) + noise
    share = jnp.where(sound, 1 / (1 + (root_bar / own_bar) ** 2), 0)
    apart = jnp.abs(root - own) * 2 * share * (1 - share)
    bar = own_bar + share * (root_bar - own_bar) + apart
    return Limit(own + share * (root - own), lax.stop_gradient(bar))


def _pade_tails(terms: Array) -> Array:
    """(..., degrees, 3): what the approximants add at the last order, and at the two before."""
    order = terms.shape[-1] - 1
    # The constant is arbitrary, so no recurrence may use it.
    wanted = [
        (order - back, min(degree, max(order - back, 0) // 2))
        for degree, back in itertools.product(_DEGREES[: max(1, order // 2)], range(3))
    ]
    recent, denominators = recurrences(terms, wanted, _DAMPING)
    # The tail t obeys Q(1) t = -Σ q_j (the sum of the last j terms).
    at_one, pushed = 1 + denominators.sum(axis=-1), jnp.sum(denominators * recent.cumsum(-1), -1)
    tails = -pushed * at_one / (at_one**2 + _AT_A_POLE**2)
    return tails.reshape(*terms.shape[:-1], -1, 3)


def recurrences(terms: Array, wanted: list[tuple[int, int]], damping: float) -> tuple[Array, Array]:
    """For each last order and degree: the last terms, falling; and the denominator after its 1."""
    most = max(1, *(degree for _, degree in wanted))
    lasts, degrees = (np.array(x)[:, None, None] for x in zip(*wanted, strict=True))
    rows, columns = np.indices((most, most + 1))
    places = lasts - rows - columns
    inside = (rows < degrees) & (columns <= degrees) & (places >= 0)
    hankel = terms[..., np.where(inside, places, 0)] * inside
    # Rescaling the variable changes no approximant, and makes the terms about equal.
    fixed, orders = jnp.abs(lax.stop_gradient(terms[..., 1:])), np.arange(1, terms.shape[-1])
    early, late = (fixed[..., part].max(axis=-1) for part in (slice(2), slice(-2, None)))
    ratio = jnp.where((early > 0) & (late > 0), (late / early) ** (1 / max(1, orders[-1] - 2)), 1)
    ratio = jnp.clip(ratio, 1e-2, 1e2)[..., None, None, None]
    scaled = hankel * ratio ** (rows + columns).astype(terms.dtype)
    size = jnp.abs(lax.stop_gradient(scaled)).max(axis=(-2, -1), keepdims=True)
    scaled /= jnp.where(size > 0, size, 1)
    left, right = scaled[..., 1:], scaled[..., :1]
    ridge = max(damping, 100 * float(jnp.finfo(terms.dtype).eps)) * np.eye(most, dtype=terms.dtype)
    found = -jnp.linalg.solve(left.mT @ left + ridge, left.mT @ right)[..., 0]
    return hankel[..., 0, :-1], found * ratio[..., 0] ** np.arange(1, most + 1).astype(terms.dtype)
