"""The limit of a sequence of results as the range grows."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.precision import real_dtype
from .._runtime.status import Reported, Status, is_traced, warn_unless_ok
from .._sequences.ranges import WINDOWS, aitken, richardson
from .masks import unmasked


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Extrapolation(Reported):
    """The result of `extrapolate`.

    Attributes:
        value: the limit.
        error: an estimate of how far it may be off. It has no derivative.
        order: how many terms of the tail were removed; 0 if the last value was the best.
        status: a `Status` value.
    """

    value: Array
    error: Array
    order: Array
    status: Array

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        if pick(self.status) == Status.NOT_CONVERGED:
            return "the changes of the values do not shrink; add longer ranges"
        return "a value is NaN or infinite" if pick(self.status) else "ok"


def extrapolate(values: Any, ranges: Any = None, *, power: float | None = 2) -> Extrapolation:
    """Extrapolate to infinite range, by removing r^-power, r^-(power + 1), ... from the values.

    Of all orders, it takes the one whose result has settled best. For a sequence that converges
    faster than any power, that is usually the last value itself.

    Args:
        values: (n,), three or more, such as ``ClusterSum.partial_sums``. Masked ones are left out.
        ranges: (n,), plain rising numbers; by default 1, 2, ..., n.
        power: the leading power. It is 2 for the energy of a gapless chain. None is for a gapped
            one, whose values converge geometrically; it needs four, at evenly spaced ranges.
    """
    values, no_value = unmasked(values, "values")
    values = jnp.asarray(values, real_dtype())
    if values.ndim != 1 or len(values) < WINDOWS:
        raise ValueError(f"values must be a 1D array of 3 or more, but has shape {values.shape}.")
    if is_traced(ranges) or not (power is None or (isinstance(power, numbers.Real) and power > 0)):
        raise ValueError("ranges and power must be plain positive numbers. They cannot be traced.")
    ranges, no_range = unmasked(1 + np.arange(len(values)) if ranges is None else ranges, "ranges")
    ranges = np.asarray(ranges, float)
    present = ~(no_value | no_range) if ranges.shape == values.shape else None
    if present is None or not (np.diff(ranges[present], prepend=0) > 0).all():
        raise ValueError(f"ranges must be {len(values)} positive, rising numbers: one a value.")
    values, ranges = values[present], ranges[present]
    if len(values) < WINDOWS:
        raise ValueError(f"Only {len(values)} values are not masked. A limit needs 3 or more.")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError("values holds NaN or infinity. Leave those ranges out.")
    if power is None and (len(values) < 4 or not np.allclose(np.diff(ranges, 2), 0)):
        raise ValueError("power=None needs four or more values, at evenly spaced ranges.")
    found = aitken(values) if power is None else richardson(values, ranges, float(power))
    warn_unless_ok(result := Extrapolation(*found))
    return result
