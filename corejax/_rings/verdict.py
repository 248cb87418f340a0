"""The phase of a chain, from the levels that come down to the ground state as its rings grow."""

import enum
from typing import NamedTuple

import numpy as np

from .._runtime.phase import Phase
from .energy import gapless_energy, gapped_energy, looks_gapless
from .excitations import above, expected_error, neighbour_of
from .kinks import kinks_of
from .lanczos import RESIDUAL
from .limits import FEWEST, USED, gap_limit
from .numbers import Estimate, Number, combined
from .order import differ_on_a_site
from .ring import Level, Series
from .search import TIE

_MOST_GROUNDS = 8
_CLEAR = 1.5
"""A gap counts as open only if it is so many times its bar."""
_SURVIVES = 0.3
"""And only if this share of the longest ring's is left in the limit. A splitting
of ground states dies away so fast that its limit may seem to differ from zero."""
_ALONE = 0.125
"""A level that far below the rest of its band is a splitting. An Ising critical point has this."""
UNSEEN = 0.15
"""A gap of this share of a ring's spacing hardly changes that, least of all past a BKT point."""
_MOST = 1.5
"""However ragged the levels of the last rings are, no gap exceeds them by this factor."""
_FASTER = 0.97
"""A splitting falls faster than 1 / length, which is how the levels of a gapless chain fall."""
_TINY = 1e-6
"""A splitting that the solver may not resolve."""
_LINEAR = 0.3
"""How far the power of the length may be from 1, for a level that rises linearly."""


class Kind(enum.IntEnum):
    """How the gap was found."""

    LOCAL = 1
    KINK = 2
    UNKNOWN_KINK = 3
    BOUND = 4
    FLAT = 5
    SUMMED = 6
    NO_SUCH_STATE = 7


_UNSEEN_GAP = "a gap within the bar, or order with such a gap, would not be seen"
KINDS: dict[int, tuple[str, ...]] = {
    Kind.LOCAL: (),
    Kind.KINK: ("the gap is that of one kink",),
    Kind.UNKNOWN_KINK: ("no ring holds one kink, so the gap's bar reaches down to half a pair",),
    Kind.BOUND: (_UNSEEN_GAP,),
    Kind.SUMMED: (_UNSEEN_GAP, "the energy is from the sums of open chains"),
    Kind.FLAT: ("the ground states are too many to count, so the observables are NaN",),
    Kind.NO_SUCH_STATE: (),
}


class Verdict(NamedTuple):
    phase: Phase
    kind: Kind
    energy: Estimate
    gap: Estimate
    lengths: list[int]
    """Of the rings that fit the ground state's period."""
    grounds: int
    """How many ground states those have; 0 if they are too many to count."""
    free: bool = False
    """Whether the filling is interpolated between whole numbers."""
    unsettled: float = 0
    """What is unknown of the filling, for a cell."""
    momentum: float = np.nan


class _Spectrum(NamedTuple):
    grounds: int
    number: int
    """Of the lowest excitation among the levels."""
    gap: Estimate
    is_open: bool
    unseen: float
    """A gap that these rings are too short to show."""
    expected: float
    """As from `expected_error`."""


def verdict_of(series: Series, longest: int) -> Verdict:
    """Even rings have both the momenta 0 and π. Other periods are tried if those show no gap."""
    every = {period: series.lengths(longest, period)[-USED:] for period in (2, 3, 4, 1)}
    usable = [period for period, lengths in every.items() if len(lengths) >= FEWEST]
    bound, rivals = None, []
    for period in (own for own in usable if own == usable[0] or _has_period(series, every[own])):
        lengths = every[period]
        spectrum = _spectrum(series, lengths)
        if spectrum.is_open:
            verdict = _gapped(series, longest, lengths, spectrum)
            if verdict.gap.value > _CLEAR * verdict.gap.error:
                return verdict
            spectrum = spectrum._replace(gap=verdict.gap)
            rivals.append(verdict.energy)
        bound = bound or spectrum
    assert bound is not None
    return _without_gap(series, longest, bound, rivals)


def is_open(gap: Estimate, last: float) -> bool:
    """``last`` is the gap of the longest ring."""
    return gap.value > max(_CLEAR * gap.error, _SURVIVES * last)


def momentum_of(level: Level, ground: Level) -> float:
    """From -π to π; and from 0, where time reversal gives each level a twin."""
    k = float(np.angle(np.exp(1j * (ground.momentum - level.momentum))))
    return abs(k) if np.isrealobj(level.ring.chain.window) or np.isclose(k, -np.pi) else k


def _without_gap(series: Series, longest: int, seen: _Spectrum, rivals: list[Estimate]) -> Verdict:
    """``rivals`` are the energies of ordered phases whose kinks are too light to be sure of."""
    energy, lengths, free, unsettled, summed = gapless_energy(series, longest)
    doubts = (abs(own.value - energy.value) + own.error for own in rivals)
    energy = energy._replace(error=max([energy.error, *doubts]))
    gap = Estimate(Number(0.0), max(max(seen.gap.value, 0) + seen.gap.error, seen.unseen))
    flat = seen.number == _MOST_GROUNDS
    phase = Phase.GAPLESS if flat or looks_gapless(series, longest) else Phase.UNKNOWN
    kind = Kind.FLAT if flat else Kind.SUMMED if summed else Kind.BOUND
    return Verdict(phase, kind, energy, gap, lengths, int(not flat), free, unsettled)


def _has_period(series: Series, lengths: list[int]) -> bool:
    """Whether these rings lie lower than those between them, which would then hold a kink."""
    between = np.arange(lengths[-2], lengths[-1] + 1)
    energies = np.array([series[n].ground.energy for n in between.tolist()])
    excess = (energies - np.interp(between, between[[0, -1]], energies[[0, -1]]))[1:-1]
    return bool(excess.size and excess.min() > TIE)


def _spectrum(series: Series, lengths: list[int]) -> _Spectrum:
    false_vacuum = 0.0
    for below in range(1, _MOST_GROUNDS + 1):
        if len(own := [n for n in lengths if series[n].size > below]) < FEWEST:
            break
        levels = [series[n].lowest(below + 1) for n in own]
        spacings = np.array([x[-1].energy - x[0].energy for x in levels])
        count = 1 if false_vacuum else below
        gaps = [above(series[n], below, count) for n in own]
        rise = neighbour_of(levels[-1][-1], levels[-1][:-1])
        expected = expected_error(gaps[-1].value, rise)
        gap = gap_limit(own, gaps, expected)
        gap = gap._replace(error=gap.error + false_vacuum)
        if _is_extensive(own, spacings):
            false_vacuum = spacings[-1]
            continue
        fillings = _fillings(series, lengths, count)
        # Below a gap the density is pinned. With one ground state, it is a whole number a cell.
        steady = np.allclose(fillings, fillings[-1])
        pinned = steady and (count > 1 or np.allclose(fillings, fillings.round()))
        alone = spacings[-1] < _ALONE * rise
        if pinned and not alone and is_open(gap, gaps[-1].value):
            return _Spectrum(count, below, gap, True, UNSEEN * spacings[-1], expected)
        if not (alone or _is_splitting(own, spacings)) or not (steady or spacings[-1] < TIE):
            break
    most = _MOST * spacings[-FEWEST:].max() + false_vacuum + RESIDUAL
    gap = gap._replace(error=max(min(gap.error, most - gap.value), 0))
    return _Spectrum(count, below, gap, False, UNSEEN * spacings[-2:].max(), expected)


def _is_splitting(lengths: list[int], spacings: np.ndarray) -> bool:
    scaled = spacings * lengths
    return bool(spacings[-1] < _TINY or scaled[-1] < _FASTER * scaled[-3:-1].max())


def _is_extensive(lengths: list[int], spacings: np.ndarray) -> bool:
    """Whether the level rises with the length: a second vacuum, a little above the true one."""
    if spacings[-2:].min() < _TINY:
        return False
    power = np.log(spacings[-1] / spacings[-2]) / np.log(lengths[-1] / lengths[-2])
    return bool(abs(power - 1) < _LINEAR)


def _fillings(series: Series, lengths: list[int], grounds: int) -> np.ndarray:
    """(rings, U(1) charges): for a cell, in the mean over the ground states."""
    rings = [series[n] for n in lengths[-FEWEST:]]
    charges = [[ring.filling(x) / ring.length for x in ring.lowest(grounds)] for ring in rings]
    return np.mean(charges, axis=1)


def _gapped(series: Series, longest: int, lengths: list[int], spectrum: _Spectrum) -> Verdict:
    count, local = spectrum.grounds, spectrum.gap
    energy = gapped_energy(series, longest, lengths[-1] - lengths[-2], count, spectrum.expected)
    grounds = series[lengths[-1]].lowest(count)
    if count == 1:
        ground, level = series[lengths[-1]].lowest(spectrum.number + 1)[:: spectrum.number]
        k = momentum_of(level, ground)
        return Verdict(Phase.DISORDERED, Kind.LOCAL, energy, local, lengths, 1, momentum=k)
    kinks = kinks_of(series, longest, lengths, grounds, energy)
    ordered, kind, gap = differ_on_a_site(grounds), Kind.LOCAL, local
    if kinks is None and ordered:
        # Two kinks cost no less than the lowest local excitation.
        kind = Kind.UNKNOWN_KINK
        gap = Estimate(combined([3 / 4], [local.number]), local.value / 4 + 2 * local.error)
    elif kinks is not None and ordered:
        gap = _lowest([local, *kinks[0], *kinks[1]])
        kind = Kind.LOCAL if gap.number is local.number else Kind.KINK
    elif kinks is not None:
        # A pair converges slowly on even rings, as its two solitons must share the room.
        pairs = zip(kinks[0], kinks[0][::-1], strict=True)
        sums = [
            Estimate(combined([1, 1], [a.number, b.number]), a.error + b.error) for a, b in pairs
        ]
        gap = _lowest([local, *sums])
    return Verdict(Phase.ORDERED if ordered else Phase.DIMERIZED, kind, energy, gap, lengths, count)


def _lowest(estimates: list[Estimate]) -> Estimate:
    """With a bar that reaches as low as any of theirs."""
    lowest = min(estimates, key=lambda own: own.value)
    return lowest._replace(error=max(lowest.value - x.value + x.error for x in estimates))
