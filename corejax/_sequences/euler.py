"""The limit of partial sums that may alternate and grow, as those at a temperature do.

Euler's transform takes the mean of neighbouring sums, again and again. Aitken's continues the last
two changes geometrically. Each depth of the first, and the second on the two shallowest, gives an
estimate. docs/performance.md says on which models the constants were set.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import freeze
from .orders import Limit

_DEEPEST = 6
"""Deeper transforms would bring back the early sums. None has been tried."""
_AT_A_POLE = 1e-3
"""A ratio of changes so close to 1 has no sum, and Aitken's tail is cut off."""
_ROUND_OFF = 50
"""Of the largest sum, in units of its last digit."""
_EARLIER = 0.1
"""The weight of the squared move from two orders before, beside that from one."""
_RUNNER_UP = 0.15
"""Each estimate is also doubted by this share of the second smallest move: one may rest by luck."""
_SCATTER = 15
"""The bar holds the weighted doubts, and so many times the weighted scatter. The factor is large,
since the weights favour the estimates that agree."""
_STEEPEST = 3
"""A change that exceeds the two before by this factor continues no pattern. It is a *jump*, as when
the first loop closes, or when a cluster first holds two distant sites."""
_A_MISSED_JUMP = 10
"""An estimate is doubted by so many times the part of a jump that it has not taken in."""
_ALL_ROUND_OFF = 1e4
"""Changes within so many times the round-off give weights and ratios that have no derivative."""
_WITHOUT_A_GUIDE = 50
"""Sums that are all round-off, as a symmetry makes them, cannot choose an estimate for their
derivatives. All but the deepest transform are doubted by so many times more of it."""


def limit_of_alternating(sums: Array, noise: Any = 0) -> Limit:
    """Along the last axis, of three or more real ``sums`` with that round-off beside their own."""
    largest = jnp.maximum(jnp.abs(lax.stop_gradient(sums)).max(axis=-1), noise)
    size = jnp.where(largest > jnp.finfo(sums.dtype).tiny ** 0.5, largest, 1)
    noise = (noise / size + _ROUND_OFF * jnp.finfo(sums.dtype).eps)[..., None]
    means = [sums / size[..., None]]
    for _ in range(min(_DEEPEST, sums.shape[-1] - 3)):
        means.append((means[-1][..., 1:] + means[-1][..., :-1]) / 2)
    every = [*means, *(_aitken(x, noise) for x in means[:2] if x is means[0] or x.shape[-1] > 3)]
    earliest, before, last = (jnp.stack([x[..., i] for x in every], axis=-1) for i in (-3, -2, -1))

    depths = np.r_[: len(means), : len(every) - len(means)]
    missed = _jumps(means[0]) @ _missed(sums.shape[-1], depths).astype(sums.dtype)
    moves = (last - before) ** 2 + _EARLIER * (last - earliest) ** 2
    doubts = jnp.sqrt(moves + noise**2) + _A_MISSED_JUMP * missed
    others = jnp.where(doubts.argmin(-1, keepdims=True) == np.arange(len(every)), np.inf, doubts)
    doubts += _RUNNER_UP * others.min(axis=-1, keepdims=True)
    doubts += _WITHOUT_A_GUIDE * noise * (np.arange(len(every)) != len(means) - 1)
    least = lax.stop_gradient(doubts.min(axis=-1, keepdims=True))
    weights = (least / freeze(doubts, least < _ALL_ROUND_OFF * noise)) ** 2
    weights /= weights.sum(axis=-1, keepdims=True)
    value = jnp.sum(weights * last, axis=-1)
    parts = doubts + _SCATTER * jnp.abs(last - value[..., None])
    # Sums too small to divide by are known only to their own size.
    bar = jnp.where(size == largest, size * jnp.sum(weights * parts, axis=-1), largest)
    return Limit(size * value, lax.stop_gradient(bar))


def _aitken(sums: Array, noise: Array) -> Array:
    """From the third sum on. The first is arbitrary, so it counts as no change."""
    changes = jnp.diff(sums)
    later, before = changes[..., 1:], changes[..., :-1]
    ratio = freeze(later * before / (before**2 + noise**2), abs(before) < _ALL_ROUND_OFF * noise)
    tails = later * ratio * (1 - ratio) / ((1 - ratio) ** 2 + _AT_A_POLE**2)
    # Changes that grow with one sign have no sum, and a jump must not be taken back.
    tails *= jnp.clip(jnp.minimum(2 + ratio / _STEEPEST, 3 - 2 * ratio), 0, 1)
    return jnp.concatenate([sums[..., :2], sums[..., 2:] + tails], axis=-1)


def _jumps(sums: Array) -> Array:
    """To each sum from the third on."""
    changes = jnp.abs(jnp.diff(sums))
    earlier = jnp.concatenate([changes[..., :1], changes[..., :-2]], axis=-1)
    return jnp.maximum(changes[..., 1:] - _STEEPEST * jnp.maximum(changes[..., :-1], earlier), 0)


def _missed(count: int, depths: np.ndarray) -> np.ndarray:
    """(jumps, depths): the weight that Euler's transform of so many sums gives to earlier ones."""
    later = np.arange(count - 2, 0, -1)
    return np.array(
        [[sum(math.comb(k, i) for i in range(n, k + 1)) / 2**k for k in depths] for n in later]
    )
