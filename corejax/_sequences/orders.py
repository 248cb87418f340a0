"""The limit of a short sequence of partial sums, with an error bar.

Let the last change be d, and q times the one before. If 1 / (1 - q) grows by α from order to order,
the changes still to come sum to d [1 / ((1 - q) (1 - α)) - 1]. A geometric tail has α = 0, and one
that falls as the power -p of the order has α = 1 / (p + 1). This is Lubkin's transformation.

The shares and margins were set on the boxes of docs/performance.md, and tested on the survey.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust

_LARGEST_RATIO = 0.95
"""Of q. A slower tail is summed as if it had this one."""
_LARGEST_ALPHA = 0.6
"""That of a tail which falls as the power -2/3."""
_DEFAULT_ALPHA = 0.25
"""With too few sums to measure it: the power -3."""
_CRITICAL_ALPHA = 0.5
"""At a transition, the changes of a gap's sums fall about as the power -1 of the order."""
_FULL_ALPHA_FROM = 0.25
"""Below this q the tail is all but geometric, and α counts in proportion to q."""
_LEAST_SHARE_OF_ALPHA = 0.6
"""Under a geometric factor α fades from order to order. At least this share of it is applied."""
_RATIO_SLACK = 2
"""q may exceed the geometric mean of the last two ratios by this factor."""

_DRIFT_MARGIN = 2.0
"""The bar holds this times the move of the estimate from the order before,"""
_SHARE_OF_TAIL = 0.15
"""this share of the tail that was added,"""
_SHARE_OF_CHANGE = 0.2
"""and this share of d."""
_SHARE_OF_POWER_TAIL = 0.4
"""Of a tail whose power is known. It was set on the square and triangular Heisenberg models."""
_SLOWEST_RATIO, _UNSETTLED_MARGIN = 0.75, 3
"""The changes of an order parameter in a plane fall faster than by the first. The second was set on
the triangular Heisenberg model, a per cent below saturation."""
_EARLY_STOP_MARGIN = 3
"""To stop before the last order widens the bar by this factor."""
_WEIGHT_POWER = 4
"""Estimates are averaged with weights that fall as this power of their bars."""

FOR_POWER_TAIL = 4
"""Orders."""
_FEWEST = np.array([[3], [6]], np.int32)
"""Orders for an estimate from every order, and from every other one."""
_FEWEST_FOR_EARLY_STOP = np.array([[4], [6]], np.int32)


class Limit(NamedTuple):
    value: Array
    error: Array


class _Tail(NamedTuple):
    """d, q and α, for each order at which the sums could stop."""

    change: Array
    ratio: Array
    alpha: Array

    def total(self, alpha: Any, ratio: Any = None) -> Array:
        ratio = self.ratio if ratio is None else ratio
        alpha = jnp.where(ratio > 0, alpha * jnp.minimum(ratio / _FULL_ALPHA_FROM, 1), 0)
        return self.change * (1 / ((1 - jnp.clip(ratio, -1, _LARGEST_RATIO)) * (1 - alpha)) - 1)


def limit_of(sums: Array, noise: Any, usable: Any = None, *, ragged: bool = False) -> Limit:
    """The `estimate_of` the limit, whose bar has no derivative."""
    value, error = estimate_of(sums, noise, usable, ragged=ragged)
    return Limit(value, lax.stop_gradient(error))


def estimate_of(sums: Array, noise: Any, usable: Any = None, *, ragged: bool = False) -> Limit:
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
    known = (orders >= _FEWEST) & (orders == usable)
    if ragged:
        early = (orders >= _FEWEST_FOR_EARLY_STOP) & (orders < usable)
        miss_of_next_sum = jnp.abs(jnp.roll(sums, -1, -1)[..., None, :] - value)
        error = jnp.where(early, _EARLY_STOP_MARGIN * error + miss_of_next_sum, error)
        known |= early
    best = lax.stop_gradient(jnp.where(known, error, jnp.inf).min(axis=(-2, -1), keepdims=True))
    weights = jnp.where(known, (jnp.where(jnp.isfinite(best), best, 0) / error) ** _WEIGHT_POWER, 0)
    weights /= jnp.where(known.any(), weights.sum(axis=(-2, -1), keepdims=True), 1)
    mean = jnp.sum(weights * value, axis=(-2, -1))
    bar = jnp.sum(weights * (error + jnp.abs(value - mean[..., None, None])), axis=(-2, -1))
    found = jnp.where(known.any(), jnp.stack([mean, bar]), jnp.nan)
    return Limit(distrust(found[0], sums, ~known.any()), found[1])


def power_tail(sums: Array, noise: Any, power: Any, dimensions: int) -> Limit:
    """For sums over boxes that approach their limit as that ``power`` of the side.

    This is Richardson's extrapolation, from every other order: once to the last, and once to the
    one before. Boxes of even and of odd orders differ in shape, and the two tend to bracket it.
    """
    sides = np.arange(sums.shape[-1] - 4, sums.shape[-1], dtype=sums.dtype) + dimensions
    tails = (sums[..., -2:] - sums[..., -4:-2]) / ((sides[2:] / sides[:2]) ** power[..., None] - 1)
    before, last = jnp.moveaxis(sums[..., -2:] + tails, -1, 0)
    error = jnp.abs(last - before) + _SHARE_OF_POWER_TAIL * jnp.abs(tails).mean(axis=-1) + noise
    return Limit((before + last) / 2, error)


def unsettled(sums: Array, noise: Any) -> Array:
    """A least bar for sums whose changes over two orders hardly fall, or grow; else 0.

    Near saturation a few magnons spread over more than any box, and the sums show no limit yet.
    """
    if (orders := sums.shape[-1]) < 5:
        return jnp.zeros_like(sums[..., 0])
    change, before = sums[..., -1] - sums[..., -3], sums[..., -3] - sums[..., -5]
    ratio = change * before / (before**2 + noise**2)
    return _UNSETTLED_MARGIN * orders * jnp.abs(change) * jnp.clip(ratio - _SLOWEST_RATIO, 0, 1)


def weighted_mean(limits: Sequence[Limit]) -> Limit:
    """Of estimates of one number, as in `estimate_of`. Their bars' derivatives enter its own."""
    value, error = (jnp.stack(parts) for parts in zip(*limits, strict=True))
    weights = (lax.stop_gradient(error.min(axis=0)) / error) ** _WEIGHT_POWER
    mean = jnp.sum(weights * value, axis=0) / weights.sum(axis=0)
    bar = jnp.sum(weights * (error + jnp.abs(value - mean)), axis=0) / weights.sum(axis=0)
    return Limit(mean, lax.stop_gradient(bar))


def critical_gap(gaps: Array, noise: Any, dimensions: int) -> Array:
    """(4,): a limit of the gaps that is right where it vanishes; then three rivals of it.

    At a transition the sums fall as a power of the order. In planes and in space they are too few
    to measure it. The rivals stop one order earlier, take the other α, and take a geometric tail.
    """
    tail = _tail(gaps, noise, 1)
    measured, fixed = gaps + tail.total(tail.alpha), gaps + tail.total(_CRITICAL_ALPHA)
    best, other = (measured, fixed) if dimensions == 1 else (fixed, measured)
    return jnp.stack([best[-1], best[-2], other[-1], gaps[-1] + tail.total(0)[-1]])


def _earlier(x: Array, orders: int = 1) -> Array:
    return jnp.roll(x, orders, -1)


def _tail(sums: Array, noise: Any, stride: int, from_zero: bool = False) -> _Tail:
    """If the sums start ``from_zero``, the first is a change too."""
    predecessors = np.arange(sums.shape[-1]) // stride
    change = jnp.where(predecessors >= 1, sums - _earlier(sums, stride), from_zero * sums)
    before, two_before = _earlier(change, stride), _earlier(change, 2 * stride)
    ratio = jnp.where(predecessors >= 2, change * before / (before**2 + noise**2), 0)
    # Along a band each change passes through zero somewhere, which says nothing of the next.
    most = _RATIO_SLACK * ((change**2 + noise**2) / (two_before**2 + noise**2)) ** 0.25
    ratio = jnp.where(predecessors >= 3 - from_zero, jnp.clip(ratio, -most, most), ratio)
    length = 1 / (1 - jnp.clip(ratio, 0, _LARGEST_RATIO))
    alpha = jnp.clip(length - _earlier(length, stride), 0, _LARGEST_ALPHA)
    return _Tail(change, ratio, jnp.where(predecessors >= 3, alpha, _DEFAULT_ALPHA))


def _estimates(sums: Array, noise: Any, stride: int, from_zero: bool) -> tuple[Array, Array]:
    """The limit and its bar, if the sums stopped at each order."""
    tail, predecessors = _tail(sums, noise, stride, from_zero), np.arange(sums.shape[-1]) // stride
    value = sums + _likely_tail(tail, predecessors)
    changes = jnp.abs(sums - _earlier(sums))

    # After a change that grew, the estimate of the order before is no guide, but the sums are.
    grew = (tail.ratio > 0) & (jnp.abs(tail.change) > jnp.abs(_earlier(tail.change, stride)))
    drift = jnp.abs(value - _earlier(value))
    drift = jnp.where(_earlier(grew), jnp.minimum(drift, changes + _earlier(changes)), drift)
    # The tail may be anything from geometric to a pure power.
    power_law, geometric = tail.total(tail.alpha), tail.total(0)
    kind_of_tail = jnp.abs(power_law - geometric) / 2 + _SHARE_OF_TAIL * jnp.abs(power_law)
    # Where the ratios jump, a small last change may be an accident, and the one before counts.
    jump = jnp.abs(tail.ratio - _earlier(tail.ratio, stride) * (predecessors >= 3))
    last_changes = _SHARE_OF_CHANGE * jnp.abs(tail.change) + jnp.minimum(jump, 1) * _earlier(
        changes
    )
    return value, _DRIFT_MARGIN * drift + kind_of_tail + last_changes + noise


def _likely_tail(tail: _Tail, predecessors: np.ndarray) -> Array:
    # Changes that grow give no hint of the limit, so the faster they do, the less is added.
    mirrored = _LARGEST_RATIO**2 / jnp.maximum(tail.ratio, _LARGEST_RATIO)
    ratio = jnp.where(tail.ratio > _LARGEST_RATIO, mirrored, tail.ratio)
    # This is 1 for a pure power, and less under a geometric factor.
    share = tail.alpha * (1 - jnp.clip(ratio, 0, 1)) * (predecessors + 1)
    return tail.total(tail.alpha * jnp.clip(share, _LEAST_SHARE_OF_ALPHA, 1), ratio)
