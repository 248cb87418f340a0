"""The limit of a sequence of results as the range grows."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._runtime.precision import full_precision, real_dtype
from .._runtime.status import Reported, Status, first_problem, flag, is_traced, warn_unless_ok
from .masks import unmasked

_HIGHEST_ORDER = 10
_WINDOWS = 3
"""An estimate is judged against those that stop one and two values earlier."""
_MOST_CANCELLED = 1e-13
_MARGIN = 5
"""On the free field, a correlation length beyond the largest range hides up to this factor."""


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
    if values.ndim != 1 or len(values) < _WINDOWS:
        raise ValueError(f"values must be a 1D array of 3 or more, but has shape {values.shape}.")
    if is_traced(ranges) or not (power is None or (isinstance(power, numbers.Real) and power > 0)):
        raise ValueError("ranges and power must be plain positive numbers. They cannot be traced.")
    ranges, no_range = unmasked(1 + np.arange(len(values)) if ranges is None else ranges, "ranges")
    ranges = np.asarray(ranges, float)
    present = ~(no_value | no_range) if ranges.shape == values.shape else None
    if present is None or not (np.diff(ranges[present], prepend=0) > 0).all():
        raise ValueError(f"ranges must be {len(values)} positive, rising numbers: one a value.")
    values, ranges = values[present], ranges[present]
    if len(values) < _WINDOWS:
        raise ValueError(f"Only {len(values)} values are not masked. A limit needs 3 or more.")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError("values holds NaN or infinity. Leave those ranges out.")
    if power is None and (len(values) < 4 or not np.allclose(np.diff(ranges, 2), 0)):
        raise ValueError("power=None needs four or more values, at evenly spaced ranges.")
    result = (
        _geometric(values)
        if power is None
        else _extrapolate(values, *_candidates(ranges, float(power)))
    )
    warn_unless_ok(result)
    return result


def _candidates(ranges: np.ndarray, power: float) -> tuple[np.ndarray, ...]:
    """For each order and spacing of the points: its weights, its leverage and the order.

    The weights are (candidates, windows, n). The leverage turns the change from an earlier window
    into an error, on the assumption that what is left falls with at least half the leading power.
    """
    n = len(ranges)
    weights, leverage, orders = [], [], []
    for order in range(_HIGHEST_ORDER + 1):
        for stride in range(1, max(2, n // 8 + 1)) if order else [1]:
            ends = n - 1 - np.arange(_WINDOWS)
            if ends[-1] < order * stride:
                continue
            rows = np.zeros((_WINDOWS, n))
            for row, end in zip(rows, ends, strict=True):
                points = end - stride * np.arange(order + 1)
                x = ranges[end] / ranges[points]
                # A divided difference removes a polynomial of lower degree from values / x^power.
                row[points] = x**-power / (x[:, None] - x + np.eye(len(x))).prod(axis=1)
            # Points so close together would leave nothing but round-off.
            if (np.abs(rows.sum(axis=1)) < _MOST_CANCELLED * np.abs(rows).sum(axis=1)).any():
                continue
            weights.append(rows / rows.sum(axis=1, keepdims=True))
            leverage.append(2 / ((ranges[-1] / ranges[ends[1:]]) ** (power / 2) - 1))
            orders.append(order)
    return np.array(weights), np.array(leverage), np.array(orders, np.int32)


@jax.jit
@full_precision
def _extrapolate(values: Array, weights: Array, leverage: Array, orders: Array) -> Extrapolation:
    estimates = weights @ (values - values[-1])
    drift = (jnp.abs(estimates[:, 1:] - estimates[:, :1]) * leverage).max(axis=1)
    noise = 4 * len(values) * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    # One order may stand still by chance, so the nearest estimate of the order below counts too.
    apart = jnp.abs(estimates[:, :1] - estimates[:, 0])
    change = jnp.where(orders[:, None] == orders + 1, apart, jnp.inf).min(axis=1)
    drift = jnp.maximum(drift, jnp.where(orders > 0, change, 0))
    errors = lax.stop_gradient(drift + noise * jnp.abs(weights[:, 0]).sum(axis=1))
    best = jnp.argmin(errors)
    status = flag(~jnp.isfinite(values).all(), Status.NOT_FINITE)
    error = distrust(_MARGIN * errors[best], values, True)
    return Extrapolation(values[-1] + estimates[best, 0], error, orders[best], status)


@jax.jit
def _geometric(values: Array) -> Extrapolation:
    """Aitken's sum of a geometric tail, from the last three values and from the three before."""
    changes = jnp.diff(values[-4:])
    noise = 4 * len(values) * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    moving = jnp.abs(changes[1:]) > noise
    ratios = jnp.where(moving, changes[1:], 0) / jnp.where(moving, changes[:-1], 1)
    earlier, limit = values[-2:] + changes[1:] * ratios / (1 - ratios)
    # A ratio near one leaves much of its own drift still to come.
    error = (
        _MARGIN * jnp.abs(limit - earlier) * jnp.abs(ratios).max() / (1 - jnp.abs(ratios).max())
        + noise
    )
    status = first_problem(
        flag(~jnp.isfinite(values).all(), Status.NOT_FINITE),
        flag(~(jnp.abs(ratios) < 1).all(), Status.NOT_CONVERGED),
    )
    error = distrust(lax.stop_gradient(jnp.where(status == 0, error, jnp.nan)), values, True)
    return Extrapolation(limit, error, moving[-1].astype(jnp.int32), status)
