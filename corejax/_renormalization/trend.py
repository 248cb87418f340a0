"""Sum the last steps of a flow, where they change the gap by a geometric series."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LARGEST_ERROR = 1e-3
"""Of the reading. Observables are off by its square."""
_ACCURACY = 1e-5
"""Of the sum, relative to the gap."""


class Trend(NamedTuple):
    """The last reading, in the original units."""

    gap: Array
    error: Array
    ratio: Array
    """Of that error to the one before."""


def extrapolated(last: Trend, gap: Array, error: Array) -> tuple[Trend, Array, Array]:
    """The new trend, what the rest of the flow would add to the gap, and whether that holds.

    The gap of a reading is off in proportion to its error, which often falls by a steady ratio.
    """
    small = (error > 0) & (error < 1) & (gap > 0)
    now = jnp.where(small, gap, 1), jnp.where(small, error, 1)
    both = small & (last.error > 0)
    ratio = now[0] * now[1] / jnp.where(both, last.error, 1)
    falling = both & (ratio < 0.5)
    rest = (now[0] - last.gap) * ratio / (1 - jnp.where(falling, ratio, 0))
    wobble = jnp.abs(ratio - last.ratio) / ratio
    steady = falling & (error < _LARGEST_ERROR) & (wobble < 0.1)
    steady &= jnp.abs(rest) * wobble < _ACCURACY * gap
    trend = Trend(now[0], jnp.where(small, now[0] * now[1], 0), jnp.where(falling, ratio, 0))
    return trend, rest, steady
