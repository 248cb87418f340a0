"""Sum the last steps of a flow, where they change the gap by a geometric series."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LARGEST_ERROR = 1e-3
"""Of the reading. Observables are off by its square."""
_ACCURACY = 1e-5
"""Of the sum, relative to the gap."""
_LARGEST_RATIO = 0.45
"""A flow can linger at a ratio of 1/2 for a few steps, and then fall faster."""


class Trend(NamedTuple):
    """The last reading, in the original units; zeros if it was far from classical."""

    gap: Array
    quantum: Array
    """The norm of the terms that it left out."""
    ratio: Array
    """Of that norm to the one before."""


def extrapolated(
    last: Trend, gap: Array, quantum: Array, error: Array
) -> tuple[Trend, Array, Array]:
    """The new trend, what the rest of the flow would add to the gap, and whether that holds.

    The gap of a reading is off in proportion to ``quantum``, which often falls by a steady ratio.
    """
    near = (error > 0) & (error < 1) & (gap > 0)
    gap, quantum = jnp.where(near, gap, 0), jnp.where(near, quantum, 0)
    falling = near & (quantum < _LARGEST_RATIO * last.quantum)
    ratio = jnp.where(falling, quantum, 0) / jnp.where(falling, last.quantum, 1)
    rest = (gap - last.gap) * ratio / (1 - ratio)
    wobble = jnp.abs(ratio - last.ratio)
    steady = falling & (error < _LARGEST_ERROR) & (wobble < 0.1 * ratio)
    steady &= jnp.abs(rest) * wobble < _ACCURACY * gap * ratio
    return Trend(gap, quantum, ratio), rest, steady
