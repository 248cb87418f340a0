"""The limit of a short sequence of partial sums, with an error bar.

Let the last change be d, and q times the one before. If 1 / (1 - q) grows by α from order to order,
the changes still to come sum to d [1 / ((1 - q) (1 - α)) - 1]. A geometric tail has α = 0, and one
that falls as the power -p of the order has α = 1 / (p + 1). This is Lubkin's transformation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust

_SLOWEST = 0.95
"""The largest ratio q that is summed."""
_STEEPEST = 0.6
"""The largest α: a tail that falls as the power -2/3."""
_UNKNOWN = 0.25
"""For α, with too few sums to tell."""
_MARGIN, _OF_TAIL, _OF_CHANGE = 2.0, 0.15, 0.2
"""The bar has the first times the move from the order before, and shares of the tail and of d."""
_EARLY = 3
"""To stop before the last order widens the bar by this factor."""
_FIRST_STOP = 4


class Limit(NamedTuple):
    value: Array
    error: Array


class _Tail(NamedTuple):
    """For each order at which the sums could stop."""

    change: Array
    ratio: Array
    growth: Array
    """α"""

    def total(self, growth: Any, ratio: Any = None) -> Array:
        ratio = self.ratio if ratio is None else ratio
        growth = jnp.where(ratio > 0, growth * jnp.minimum(4 * ratio, 1), 0)
        return self.change * (1 / ((1 - jnp.clip(ratio, -1, _SLOWEST)) * (1 - growth)) - 1)


def limit_of(sums: Array, noise: Any, usable: Any = None, *, ragged: bool = False) -> Limit:
    """Along the last axis, of real ``sums`` with that round-off; NaN with fewer than three.

    Only the first ``usable`` orders count. Those of a band may be ``ragged``, and stop earlier.
    Every order and every other order each give an estimate, and the surer has the more weight.
    """
    orders = np.arange(1, sums.shape[-1] + 1)
    usable = orders[-1] if usable is None else usable
    sums = jnp.where(orders <= usable, sums, 0)
    values, errors = zip(
        *(_estimates(sums, noise, stride, ragged) for stride in (1, 2)), strict=True
    )
    value, error = jnp.stack(values, -2), jnp.stack(errors, -2)
    known = (orders >= [[3], [6]]) & (orders == usable)
    if ragged:
        early = (orders >= [[_FIRST_STOP], [6]]) & (orders < usable)
        following = jnp.abs(jnp.roll(sums, -1, -1)[..., None, :] - value)
        error, known = jnp.where(early, _EARLY * error + following, error), known | early
    best = lax.stop_gradient(jnp.where(known, error, jnp.inf).min(axis=(-2, -1), keepdims=True))
    weights = jnp.where(known, (jnp.where(jnp.isfinite(best), best, 0) / error) ** 4, 0)
    weights /= jnp.where(known.any(), weights.sum(axis=(-2, -1), keepdims=True), 1)
    mean = jnp.sum(weights * value, axis=(-2, -1))
    bar = jnp.sum(weights * (error + jnp.abs(value - mean[..., None, None])), axis=(-2, -1))
    found = jnp.where(known.any(), jnp.stack([mean, lax.stop_gradient(bar)]), jnp.nan)
    return Limit(distrust(found[0], sums, ~known.any()), lax.stop_gradient(found[1]))


def critical_gap(gaps: Array, noise: Any, dimensions: int) -> Array:
    """(4,): a limit of the gaps that is right where it vanishes; then three rivals of it.

    At a transition the sums fall as a power of the order. That is about -1 in planes and in space,
    whose sums are too few to measure it. The first rival stops one order earlier.
    """
    tail = _tail(gaps, noise, 1)
    measured, fixed = gaps + tail.total(tail.growth), gaps + tail.total(0.5)
    own, other = (measured, fixed) if dimensions == 1 else (fixed, measured)
    return jnp.stack([own[-1], own[-2], other[-1], gaps[-1] + tail.total(0)[-1]])


def _tail(sums: Array, noise: Any, stride: int, from_zero: bool = False) -> _Tail:
    """If the sums start ``from_zero``, the first is a change too."""

    def earlier(x: Array) -> Array:
        return jnp.roll(x, stride, -1)

    before = np.arange(sums.shape[-1]) // stride
    change = jnp.where(before >= 1, sums - earlier(sums), from_zero * sums)
    ratio = jnp.where(before >= 2, change * earlier(change) / (earlier(change) ** 2 + noise**2), 0)
    # Along a band each change passes through zero somewhere, which says nothing of the next.
    most = 2 * ((change**2 + noise**2) / (earlier(earlier(change)) ** 2 + noise**2)) ** 0.25
    ratio = jnp.where(before >= 3 - from_zero, jnp.clip(ratio, -most, most), ratio)
    length = 1 / (1 - jnp.clip(ratio, 0, _SLOWEST))
    growth = jnp.where(before >= 3, jnp.clip(length - earlier(length), 0, _STEEPEST), _UNKNOWN)
    return _Tail(change, ratio, growth)


def _estimates(sums: Array, noise: Any, stride: int, from_zero: bool) -> tuple[Array, Array]:
    tail = _tail(sums, noise, stride, from_zero)
    # Changes that grow give no hint of the limit, though they do of its doubt.
    tamed = jnp.where(
        tail.ratio > _SLOWEST, _SLOWEST**2 / jnp.maximum(tail.ratio, _SLOWEST), tail.ratio
    )
    # A power times a geometric factor has an α that fades, and a limit between the two tails.
    steady = tail.growth * (1 - jnp.clip(tamed, 0, 1)) * (np.arange(sums.shape[-1]) // stride + 1)
    value = sums + tail.total(tail.growth * jnp.clip(steady, 0.6, 1), tamed)
    steep, plain = tail.total(tail.growth), tail.total(0)
    moves, changes = (jnp.abs(x - jnp.roll(x, 1, -1)) for x in (value, sums))
    # After a change that grew, the estimate of the order before is no guide, but the sums are.
    swing = changes + jnp.roll(changes, 1, -1)
    grew = (tail.ratio > 0) & (jnp.abs(tail.change) > jnp.abs(jnp.roll(tail.change, stride, -1)))
    moves = jnp.where(jnp.roll(grew, 1, -1), jnp.minimum(moves, swing), moves)
    error = _MARGIN * moves + jnp.abs(steep - plain) / 2 + _OF_TAIL * jnp.abs(steep) + noise
    # Where the changes keep to no pattern, a small one may be luck.
    before = jnp.roll(tail.ratio, stride, -1) * (np.arange(sums.shape[-1]) // stride >= 3)
    unrest = jnp.minimum(jnp.abs(tail.ratio - before), 1) * jnp.roll(changes, 1, -1)
    return value, error + _OF_CHANGE * jnp.abs(tail.change) + unrest
