"""Numbers that know how they depend on the levels, so that an extrapolation has a derivative."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

_STEP = 1e-5
"""Of a central difference, where its two errors are about equal."""


class Number(NamedTuple):
    value: float
    slopes: Callable[[], dict[Hashable, float]] = dict
    """By each thing that was measured on a ring."""


class Estimate(NamedTuple):
    number: Number
    error: float

    @property
    def value(self) -> float:
        return self.number.value


def measured(value: float, source: Hashable) -> Number:
    return Number(value, lambda: {source: 1.0})


def combined(weights: Sequence[float] | np.ndarray, numbers: Sequence[Number]) -> Number:
    value = float(np.dot(weights, values_of(numbers)))
    return Number(value, lambda: _chain_rule(weights, numbers))


def mean_of(numbers: Sequence[Number]) -> Number:
    return combined(np.full(len(numbers), 1 / len(numbers)), numbers)


def through(
    function: Callable[[np.ndarray], float], numbers: Sequence[Number], scale: float
) -> Number:
    """``function`` of the values, which is smooth over changes below that ``scale``."""
    point = values_of(numbers)

    def slopes() -> dict[Hashable, float]:
        step = max(_STEP * scale, 1e3 * float(np.spacing(np.abs(point).max())))
        moves = step * np.eye(len(point))
        changes = np.array([function(point + move) - function(point - move) for move in moves])
        return _chain_rule(changes / (2 * step), numbers)

    return Number(float(function(point)), slopes)


def values_of(numbers: Sequence[Number]) -> np.ndarray:
    return np.array([number.value for number in numbers])


def _chain_rule(
    weights: Sequence[float] | np.ndarray, numbers: Sequence[Number]
) -> dict[Hashable, float]:
    total = collections.defaultdict[Hashable, float](float)
    for weight, number in zip(weights, numbers, strict=True):
        for source, slope in number.slopes().items() if weight else ():
            total[source] += weight * slope
    return total
