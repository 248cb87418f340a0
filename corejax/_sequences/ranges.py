"""The limit of a long sequence, such as the sums over growing ranges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._runtime.precision import full_precision
from .._runtime.status import Status, first_problem, flag
from .tails import geometric_tail

_HIGHEST_ORDER = 10
WINDOWS = 3
"""An estimate is judged against those that stop one and two values earlier."""
_MOST_CANCELLED = 1e-13
"""Weights whose sum cancels to this share would leave nothing but round-off."""
_MARGIN = 5
"""On the free field, a correlation length beyond the largest range hides up to this factor."""


class Extrapolated(NamedTuple):
    value: Array
    error: Array
    order: Array
    status: Array


def richardson(values: Array, ranges: np.ndarray, power: float) -> Extrapolated:
    """Remove r^-power, r^-(power + 1), ... up to the order whose result has settled best."""
    return _best_candidate(values, *_candidates(ranges, power))


def _candidates(ranges: np.ndarray, power: float) -> tuple[np.ndarray, ...]:
    """For each order and spacing of the points: its weights, its leverage and the order.

    The weights are (candidates, windows, n). The leverage turns the change from an earlier window
    into an error, on the assumption that what is left falls with at least half the leading power.
    """
    n = len(ranges)
    weights, leverage, orders = [], [], []
    for order in range(_HIGHEST_ORDER + 1):
        for stride in range(1, max(2, n // 8 + 1)) if order else [1]:
            ends = n - 1 - np.arange(WINDOWS)
            if ends[-1] < order * stride:
                continue
            rows = np.zeros((WINDOWS, n))
            for row, end in zip(rows, ends, strict=True):
                points = end - stride * np.arange(order + 1)
                x = ranges[end] / ranges[points]
                # A divided difference removes a polynomial of lower degree from values / x^power.
                row[points] = x**-power / (x[:, None] - x + np.eye(len(x))).prod(axis=1)
            if (np.abs(rows.sum(axis=1)) < _MOST_CANCELLED * np.abs(rows).sum(axis=1)).any():
                continue
            weights.append(rows / rows.sum(axis=1, keepdims=True))
            leverage.append(2 / ((ranges[-1] / ranges[ends[1:]]) ** (power / 2) - 1))
            orders.append(order)
    return np.array(weights), np.array(leverage), np.array(orders, np.int32)


@jax.jit
@full_precision
def _best_candidate(values: Array, weights: Array, leverage: Array, orders: Array) -> Extrapolated:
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
    return Extrapolated(values[-1] + estimates[best, 0], error, orders[best], status)


@jax.jit
def aitken(values: Array) -> Extrapolated:
    """Aitken's sum of a geometric tail, from the last three values and from the three before."""
    changes = jnp.diff(values[-4:])
    noise = 4 * len(values) * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    moving = jnp.abs(changes[1:]) > noise
    ratios = jnp.where(moving, changes[1:], 0) / jnp.where(moving, changes[:-1], 1)
    earlier, limit = values[-2:] + geometric_tail(changes[1:], ratios)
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
    return Extrapolated(limit, error, moving[-1].astype(jnp.int32), status)
