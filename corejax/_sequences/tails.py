"""What the changes of a sequence still add after its last one; and so the last steps of a flow."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_LARGEST_ERROR = 1e-3
"""Of the reading. Observables are off by its square."""
_ACCURACY = 1e-5
"""Of the sum, relative to the gap."""
_LARGEST_RATIO = 0.45
"""A flow can linger at a ratio of 1/2 for a few steps, and then fall faster."""
_STEADY = 0.1
"""A ratio that moves by less than this share of itself will stay."""


def geometric_tail(change: Any, ratio: Any) -> Any:
    """Aitken's sum, if each change is ``ratio`` times the one before."""
    return change * ratio / (1 - ratio)


def power_tail(growth: float, power: float) -> float:
    """In units of the last change, in which the size grew by that factor.

    The values must differ from their limit by that inverse ``power`` of the size.
    """
    return float(geometric_tail(1, growth**-power))


class Trend(NamedTuple):
    """A flow's last reading of the gap, in the original units; zeros if far from classical."""

    gap: Array
    quantum: Array
    """The norm of the terms that it left out."""
    ratio: Array
    """Of that norm to the one before."""


def rest_of_flow(
    last: Trend, gap: Array, quantum: Array, error: Array
) -> tuple[Trend, Array, Array]:
    """The new trend, what the rest of the flow would add to the gap, and whether that holds.

    The gap of a reading is off in proportion to ``quantum``, which often falls by a steady ratio.
    """
    near = (error > 0) & (error < 1) & (gap > 0)
    gap, quantum = jnp.where(near, gap, 0), jnp.where(near, quantum, 0)
    falling = near & (quantum < _LARGEST_RATIO * last.quantum)
    ratio = jnp.where(falling, quantum, 0) / jnp.where(falling, last.quantum, 1)
    rest = geometric_tail(gap - last.gap, ratio)
    drift = jnp.abs(ratio - last.ratio)
    steady = falling & (error < _LARGEST_ERROR) & (drift < _STEADY * ratio)
    steady &= jnp.abs(rest) * drift < _ACCURACY * gap * ratio
    return Trend(gap, quantum, ratio), rest, steady
