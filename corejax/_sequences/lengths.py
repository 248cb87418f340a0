"""The limit of a quantity over growing rings, with an error bar.

Each way to extrapolate is also run without the last ring, and without the last two. How far its
result drifts gives its bar, and the way with the smallest bar is taken. The factors were set on one
half of the survey in benchmarks/.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._exact.host_lanczos import RESIDUAL
from .numbers import Estimate, Number, combined, through, values_of

FEWEST = 3
"""Rings, for a bar."""
USED = 6
"""Of the longest rings, for a gap."""
_TERMS = np.arange(1, 4001)
"""Of a tail. After so many, even the slowest has under a hundredth of its sum to come."""
_LEAST_POWER = 1.7
"""The power of the length at which the changes are taken to fall, at the least."""


class _Margins(NamedTuple):
    drift: float
    """Times the drift of a summed tail."""
    tail: float
    """A share of the tail itself."""
    scatter: float
    """Times the scatter of the last values, where they keep to no pattern."""


_OF_GAPS, _OF_DENSITIES = _Margins(1.5, 0.1, 1.5), _Margins(2, 0.1, 2)
_CASIMIR_MARGIN = 1.2
"""Times the drift and the number of rings: a gap too small to see adds a term in 1 / length."""
_FIT_MARGIN, _FEWEST_FOR_FIT = 3, 5
"""Times the residuals of a line in 1 / length², through at least so many values."""
_SHARE_OF_TWO_TAILS = 0.04
"""Two tails, one after the other, leave at least this share of their sum in doubt."""
_CONFORMAL = 0.02
"""Levels that follow 1 / length so closely show no gap, however ragged the shortest rings are."""
_HIDDEN_BY_SCATTER = 10
"""Values that keep to no pattern may scatter so many times less than they are off."""
_LINEAR = 0.3
"""How far the power of the length may be from 1, for an energy that rises linearly."""
_TWO_RINGS_MARGIN = 3
"""Times the difference of only two rings."""
_ROUND_OFF = 1e-12
"""In the couplings' units. A smaller change has no ratio."""
_RATIO_STEPS = -0.03, 0.25
"""The ratios of a regular tail rise slowly towards their limit: each by an amount between these."""
_FEWEST_FOR_TWO_TAILS = 8
"""Five first estimates, from four values each."""
_LEAST_DECAY = 1e-3
"""Of the changes, from one ring to the next but one. It keeps their geometric sum finite."""


def gap_limit(lengths: Sequence[int], gaps: Sequence[Estimate], expected: float = 0) -> Estimate:
    """``expected`` is the error of the longest ring, as its correlation length suggests."""
    if len(gaps) < FEWEST:
        error = _TWO_RINGS_MARGIN * abs(gaps[-1].value - gaps[0].value) + expected
        limit = Estimate(gaps[-1].number, error)
    else:
        limit = _best(np.array(lengths, float), [gap.number for gap in gaps], _OF_GAPS, expected)
    scaled = np.multiply(lengths, [gap.value for gap in gaps])[-FEWEST:]
    if limit.value > limit.error and np.ptp(scaled) < _CONFORMAL * scaled.min():
        limit = Estimate(Number(0.0), gaps[-1].value)
    return limit._replace(error=limit.error + max(gap.error for gap in gaps[-2:]) + RESIDUAL)


def density_limit(
    lengths: Sequence[float], numbers: Sequence[Number], expected: float | None
) -> Estimate:
    """Of an energy or an observable per cell. ``expected`` is None if the chain may be gapless."""
    sizes = np.array(lengths, float)
    found = [_best(sizes, numbers, _OF_DENSITIES, np.inf if expected is None else expected)]
    if expected is None:
        found += [_casimir(sizes, numbers, terms) for terms in (2, 3) if len(sizes) > terms + 1]
        found += [_fitted(sizes, numbers)] if len(sizes) >= _FEWEST_FOR_FIT else []
    return min(found, key=lambda estimate: estimate.error)


def _best(
    lengths: np.ndarray, numbers: Sequence[Number], margins: _Margins, expected: float
) -> Estimate:
    """The last value itself, that with its tail, or that with two tails: whichever is surest."""
    values = values_of(numbers)
    scatter = margins.scatter * _scatter(lengths, values)
    found = [Estimate(numbers[-1], max(scatter, min(expected, _HIDDEN_BY_SCATTER * scatter)))]
    if is_regular(values):
        found.append(_summed(lengths, numbers, margins))
    # Where the first tail alternates, what it leaves may have a tail of its own.
    if len(values) >= _FEWEST_FOR_TWO_TAILS and is_regular(values, _FEWEST_FOR_TWO_TAILS):
        ends = range(len(values) - 4, len(values) + 1)
        firsts = [_summed(lengths[:end], numbers[:end], margins).number for end in ends]
        if is_regular(values_of(firsts)):
            twice = _summed(lengths[-5:], firsts, margins)
            found.append(
                twice._replace(
                    error=twice.error + _SHARE_OF_TWO_TAILS * abs(twice.value - values[-1])
                )
            )
    return min(found, key=lambda estimate: estimate.error)


def _summed(lengths: np.ndarray, numbers: Sequence[Number], margins: _Margins) -> Estimate:
    # Only the differences matter, and near zero they have more digits.
    offsets = [combined([1, -1], [number, numbers[-1]]) for number in numbers[-4:]]
    values = values_of(numbers)
    tail = through(functools.partial(_with_tail, lengths[-4:]), offsets, abs(offsets[-2].value))
    if len(values) == FEWEST:
        error = abs(tail.value) + abs(values[-1] - values[-2]) / 2
    else:
        error = margins.drift * _drift(_with_tail, min(4, len(values) - 1), lengths, values)
        error += margins.tail * abs(tail.value)
    return Estimate(combined([1, 1], [numbers[-1], tail]), error)


def _scatter(lengths: np.ndarray, values: np.ndarray) -> float:
    """How far the last value may be from the limit, by those before it.

    Earlier changes count less if the sequence is settling. A trend may go on as 1 / length does.
    """
    changes = np.abs(np.diff(values))
    early, late = changes[-4:-2].max(initial=0), changes[-2:].max()
    settling = min(1, late / early) if early else 1
    moves = np.abs(values[-2::-1][:3] - values[-1]) * settling ** (np.arange(len(changes[:3])) / 2)
    trend = abs(values[-1] - values[-3]) * lengths[-3] / (lengths[-1] - lengths[-3])
    return float(max(moves.max(), min(trend, late * settling / max(1 - settling, _LEAST_DECAY))))


def is_regular(values: np.ndarray, count: int = 5) -> bool:
    """Whether the last changes shrink, by ratios of one sign that do not jump."""
    changes = np.diff(values[-count:])
    if np.abs(changes).min() < _ROUND_OFF:
        return False
    ratios = changes[1:] / changes[:-1]
    if not (np.abs(ratios) < 1).all() or ratios.min() < 0 < ratios.max():
        return False
    steps = np.diff(np.abs(ratios))
    return bool((steps > _RATIO_STEPS[0]).all() and (steps < _RATIO_STEPS[1]).all())


def is_extensive(lengths: Sequence[int], energies: Sequence[float] | np.ndarray) -> bool:
    """Whether the last two rise as the length does, like a second vacuum above the true one."""
    if min(energies[-2:]) <= 0:
        return False
    power = np.log(energies[-1] / energies[-2]) / np.log(lengths[-1] / lengths[-2])
    return bool(abs(power - 1) < _LINEAR)


def _with_tail(lengths: np.ndarray, values: np.ndarray) -> float:
    """The limit, if the changes go on as q^n / length^s with the q and s of the last three.

    A gap gives q < 1. Levels of a gapless chain, and pairs of particles, have q = 1.
    """
    changes, stride = np.diff(values[-4:]), lengths[-1] - lengths[-2]
    ends = lengths[-1] + stride * np.arange(-len(changes), len(_TERMS) + 1)
    middles = np.log(np.maximum(ends[1:] * ends[:-1], 1)) / 2
    falls = -np.log(np.abs(changes[1:] / changes[:-1]))
    spans = np.diff(middles[: len(changes)])
    power = np.diff(falls)[0] / np.diff(spans)[0] if len(changes) > 2 else _LEAST_POWER
    power = np.clip(power, 0, max(falls[-1] / spans[-1], 0))
    decay = falls[-1] - power * spans[-1]
    later = middles[len(changes) :] - middles[len(changes) - 1]
    exponents = np.maximum(decay * _TERMS + power * later, _LEAST_POWER * later)
    signs = np.sign(changes[-1] * changes[-2]) ** _TERMS
    return float(values[-1] + changes[-1] * np.sum(signs * np.exp(-exponents)))


def _drift(
    way: Callable[[np.ndarray, np.ndarray], float],
    points: int,
    lengths: np.ndarray,
    values: np.ndarray,
) -> float:
    """The last move of a way that needs so many points; or the one before, scaled down."""
    ends = range(max(points, len(values) - 2), len(values) + 1)
    moves = np.abs(np.diff([way(lengths[:end], values[:end]) for end in ends]))
    before, last = np.abs(np.diff(values[-3:]))
    return float(max(moves[-1], moves[0] * ((last / before) ** 2 if last < before else 1)))


def _casimir(lengths: np.ndarray, numbers: Sequence[Number], terms: int) -> Estimate:
    """A gapless ring's energy density is a series in 1 / length²."""

    def weights(lengths: np.ndarray, terms: int = terms) -> np.ndarray:
        return np.linalg.inv(np.vander((lengths[-1] / lengths[-terms:]) ** 2))[-1]

    values = values_of(numbers)
    drift = _drift(lambda sizes, x: weights(sizes) @ x[-terms:], terms, lengths, values)
    rival = abs(weights(lengths, 3) @ values[-3:] - weights(lengths, 2) @ values[-2:])
    error = _CASIMIR_MARGIN * drift * lengths[-1] / (lengths[-1] - lengths[-2]) + rival
    return Estimate(combined(weights(lengths), numbers[-terms:]), float(error))


def _fitted(lengths: np.ndarray, numbers: Sequence[Number]) -> Estimate:
    """Where the values scatter about a line in 1 / length², the more so the shorter the ring."""
    used = max(_FEWEST_FOR_FIT, np.sum(lengths >= lengths[-1] / 2))
    weights, values = (lengths[-used:] / lengths[-1]) ** 2, values_of(numbers[-used:])
    design = np.stack([weights, np.ones(used)], axis=1)
    solve = np.linalg.pinv(design) * weights
    residuals = design @ solve @ values - weights * values
    error = _FIT_MARGIN * np.abs(residuals).max() + _OF_GAPS.tail * abs(solve[1] @ values)
    return Estimate(combined(solve[0], numbers[-used:]), float(error))
