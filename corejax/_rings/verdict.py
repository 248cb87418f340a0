"""The phase of a chain, from the levels that come down to the ground state as its rings grow."""

import enum
from typing import NamedTuple

import numpy as np

from .._exact.host_lanczos import RESIDUAL
from .._exact.search import TIE
from .._runtime.phase import Phase
from .._sequences.lengths import FEWEST, USED, gap_limit, is_extensive
from .._sequences.numbers import Estimate, Number, combined
from .energy import gapless_energy, gapped_energy, looks_gapless
from .excitations import above, expected_error, neighbour_of
from .kinks import kinks_of
from .order import differ_on_a_site
from .periods import has_period, hold_kinks, is_crystal, lowest_density, undercut
from .pinning import Pinning, confinement, pinning_of
from .ring import LONGEST_PERIOD, Level, Series

_GROUNDS_A_SHIFT = 4
"""Ground states are counted up to so many times the period, which is taken as 2 at the least."""
_CLEAR = 1.5
"""A gap counts as open only if it is so many times its bar."""
_SHARP = 0.125
"""Or, where its kinks are out of reach, if the bar of a local excitation is below this share."""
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
_WRAPPED, _WIDER = 1e-3, 3
"""A ring that lies too low by less than this share of the gap may owe that to processes that wind
round it. So many times that amount is added to the bar; any more contradicts the phase."""
_SMOOTH = 0.1
"""Rings whose energies are ragged by less than this share of their gap hold no kinks."""


class Kind(enum.IntEnum):
    """How the gap was found."""

    LOCAL = 1
    KINK = 2
    UNKNOWN_KINK = 3
    BOUND = 4
    FLAT = 5
    SUMMED = 6
    NO_SUCH_STATE = 7
    PINNED = 8
    UNDECIDED = 9
    MISFIT = 10


_UNSEEN_GAP = "a gap within the bar, or order with such a gap, would not be seen"
KINDS: dict[int, tuple[str, ...]] = {
    Kind.LOCAL: (),
    Kind.KINK: ("the gap is that of one kink",),
    Kind.UNKNOWN_KINK: (
        "no ring holds one kink, so the gap's bar reaches down to half a pair, or to less among "
        "more than two ground states",
    ),
    Kind.BOUND: (_UNSEEN_GAP,),
    Kind.SUMMED: (_UNSEEN_GAP, "the energy is from the sums of open chains"),
    Kind.FLAT: ("the ground states are too many to count, so the observables are NaN",),
    Kind.NO_SUCH_STATE: (),
    Kind.PINNED: ("a weak term selects among ordered states, and binds their kinks",),
    Kind.UNDECIDED: (
        "no symmetry relates the ordered states, and the rings do not show which is lowest, so "
        "the observables are NaN",
    ),
    Kind.MISFIT: (
        "the rings' energies point to an order whose period too few of them fit, so the "
        "observables are NaN",
    ),
}


class Verdict(NamedTuple):
    phase: Phase
    kind: Kind
    energy: Estimate
    gap: Estimate
    lengths: list[int]
    """Of the rings that fit the ground state's period."""
    grounds: int
    """How many ground states those have; 0 if that is not known."""
    free: bool = False
    """Whether the filling is interpolated between whole numbers."""
    unsettled: float = 0
    """What is unknown of the filling, for a cell."""
    momentum: float = np.nan
    pinning: Pinning | None = None
    """Which of the ``grounds`` are true ones, below a gap."""
    binding: float = 0
    """What a false vacuum adds to the bar of a gap."""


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
    rise: float = 0
    """Of the lowest excitation, to the next momentum."""
    false_vacuum: float = 0
    """The highest level of the longest ring that rises with the length."""
    is_flat: bool = False
    """Whether the ground states are too many to count."""
    falls: bool = False
    """Whether the highest level that was seen does not rise with the length."""


def verdict_of(series: Series, longest: int) -> Verdict:
    """Even rings have both the momenta 0 and π. Other periods are tried if those show no gap."""
    periods = (*range(2, LONGEST_PERIOD + 1), 1)
    every = {period: series.lengths(longest, period)[-USED:] for period in periods}
    usable = [period for period, lengths in every.items() if len(lengths) >= FEWEST]
    bound, rivals, misfit = None, [], False
    for period in (own for own in usable if own == usable[0] or has_period(series, every[own])):
        lengths = every[period]
        spectrum = _spectrum(series, lengths)
        if spectrum.is_open:
            verdict = _gapped(series, longest, lengths, spectrum)
            smooth = _SMOOTH * spectrum.gap.value
            lower = undercut(series, longest, lengths, verdict.energy)
            if lower > _WRAPPED * spectrum.gap.value:
                misfit = True
            elif _is_clear(verdict, spectrum) and not hold_kinks(series, lengths, smooth):
                error = verdict.energy.error + _WIDER * lower / longest
                return verdict._replace(energy=verdict.energy._replace(error=error))
            gap = verdict.gap._replace(error=verdict.gap.error - verdict.binding)
            spectrum = spectrum._replace(gap=gap)
            rivals.append(verdict.energy)
        bound = bound or spectrum
    assert bound is not None
    verdict = _without_gap(series, longest, bound, rivals)
    misfit = misfit or hold_kinks(series, every[usable[0]])
    if misfit or undercut(series, longest, verdict.lengths, verdict.energy) > bound.unseen:
        energy, kink = lowest_density(series, longest)
        gap = verdict.gap._replace(error=max(verdict.gap.error, kink))
        return Verdict(Phase.UNKNOWN, Kind.MISFIT, energy, gap, verdict.lengths, 0)
    return verdict


def is_open(gap: Estimate, last: float) -> bool:
    """``last`` is the gap of the longest ring."""
    return gap.value > max(_CLEAR * gap.error, _SURVIVES * last)


def momentum_of(level: Level, ground: Level) -> float:
    """From -π to π; and from 0, where time reversal gives each level a twin."""
    k = float(np.angle(np.exp(1j * (ground.momentum - level.momentum))))
    return abs(k) if np.isrealobj(level.ring.chain.window) or np.isclose(k, -np.pi) else k


def _is_clear(verdict: Verdict, spectrum: _Spectrum) -> bool:
    """A kink that is only bounded leaves a wide bar, so the local gap must be sharp instead."""
    if verdict.kind == Kind.UNKNOWN_KINK:
        return spectrum.gap.error < _SHARP * spectrum.gap.value + spectrum.false_vacuum
    return verdict.gap.value > _CLEAR * (verdict.gap.error - verdict.binding)


def _without_gap(series: Series, longest: int, seen: _Spectrum, rivals: list[Estimate]) -> Verdict:
    """``rivals`` are the energies of ordered phases whose kinks are too light to be sure of."""
    energy, lengths, free, unsettled, summed = gapless_energy(series, longest)
    doubts = (abs(own.value - energy.value) + own.error for own in rivals)
    energy = energy._replace(error=max([energy.error, *doubts]))
    gap = Estimate(Number(0.0), max(max(seen.gap.value, 0) + seen.gap.error, seen.unseen))
    flat = seen.is_flat
    # The low levels of a gapless ring are waves, which cost less than its zero-point motion gains.
    soft = seen.unseen / UNSEEN < max(series[n].zero_point for n in lengths[-2:]) + _TINY
    several = len(series.lengths(longest, 2)) >= FEWEST
    gapless = seen.falls and several if flat else soft and looks_gapless(series, longest)
    phase = Phase.GAPLESS if gapless else Phase.UNKNOWN
    kind = Kind.FLAT if flat else Kind.SUMMED if summed else Kind.BOUND
    return Verdict(phase, kind, energy, gap, lengths, int(not flat), free, unsettled)


def _spectrum(series: Series, lengths: list[int]) -> _Spectrum:
    period, false_vacuum, count = lengths[-1] - lengths[-2], 0.0, 1
    countable = _GROUNDS_A_SHIFT * max(period, 2)
    for below in range(1, countable + 1):
        if len(own := [n for n in lengths if series[n].size > below]) < FEWEST:
            break
        levels = [series[n].lowest(below + 1) for n in own]
        spacings = np.array([x[-1].energy - x[0].energy for x in levels])
        count = count if false_vacuum else below
        gaps = [above(series[n], below, count) for n in own]
        rise = neighbour_of(levels[-1][-1], levels[-1][:-1])
        expected = expected_error(gaps[-1].value, rise)
        gap = gap_limit(own, gaps, expected)
        gap = gap._replace(error=gap.error + false_vacuum)
        if spacings[-2:].min() >= _TINY and is_extensive(own, spacings):
            false_vacuum = spacings[-1]
            continue
        fillings = _fillings(series, lengths, count)
        # Below a gap the density is pinned. With one ground state, it is a whole number a cell.
        steady = np.allclose(fillings, fillings[-1])
        pinned = steady and (count > 1 or np.allclose(fillings, fillings.round()))
        alone = spacings[-1] < _ALONE * rise
        stays = not alone and is_open(gap, gaps[-1].value)
        if pinned and (stays or is_crystal(series, own, count)):
            unseen = UNSEEN * spacings[-1]
            return _Spectrum(count, below, gap, True, unseen, expected, rise, false_vacuum)
        # A part of a multiplet has no steady filling. Longer periods may have several, such as
        # the pairs of ↑↑↓ and ↓↓↑.
        cut = levels[-1][-1].energy - levels[-1][-2 if period > 2 else 0].energy < TIE
        if not (alone or _is_splitting(own, spacings)) or not (steady or cut):
            break
    most = _MOST * spacings[-FEWEST:].max() + false_vacuum + RESIDUAL
    gap = gap._replace(error=max(min(gap.error, most - gap.value), 0))
    unseen = UNSEEN * spacings[-2:].max()
    flat, falls = below == countable, bool(spacings[-1] < spacings[-2] + _TINY)
    return _Spectrum(count, below, gap, False, unseen, expected, is_flat=flat, falls=falls)


def _is_splitting(lengths: list[int], spacings: np.ndarray) -> bool:
    scaled = spacings * lengths
    return bool(spacings[-1] < _TINY or scaled[-1] < _FASTER * scaled[-3:-1].max())


def _fillings(series: Series, lengths: list[int], grounds: int) -> np.ndarray:
    """(rings, U(1) charges): for a cell, in the mean over the ground states."""
    rings = [series[n] for n in lengths[-FEWEST:]]
    charges = [[ring.filling(x) / ring.length for x in ring.lowest(grounds)] for ring in rings]
    return np.mean(charges, axis=1)


def _gapped(series: Series, longest: int, lengths: list[int], spectrum: _Spectrum) -> Verdict:
    count, ring = spectrum.grounds, series[lengths[-1]]
    pinning = pinning_of([series[n] for n in lengths], count)
    energy = gapped_energy(series, longest, lengths[-1] - lengths[-2], pinning, spectrum.expected)
    grounds, momentum = pinning.ground_states(ring), np.nan
    if len(grounds) == 1:
        phase, kind, gap = Phase.DISORDERED, Kind.LOCAL, spectrum.gap
        momentum = momentum_of(ring.lowest(spectrum.number + 1)[-1], grounds[0])
    else:
        kinks = kinks_of(series, longest, lengths, grounds, energy)
        phase, kind, gap = _broken(grounds, spectrum.gap, kinks)
    # The bar holds the level of a false vacuum already.
    tension = max(pinning.tension, spectrum.false_vacuum / ring.length)
    added = max(confinement(tension, spectrum.rise, ring.length), tension * ring.length)
    binding = max(added - spectrum.false_vacuum, 0)
    if not pinning.is_settled:
        phase, kind, count = Phase.UNKNOWN, Kind.UNDECIDED, 0
        energy = energy._replace(error=energy.error + tension)
        # The gap is that of a kink if the states are degenerate, and else that of a pair.
        binding += spectrum.gap.value - gap.value + spectrum.gap.error
    elif binding > TIE and kind == Kind.LOCAL:
        kind = Kind.PINNED
    gap = gap._replace(error=gap.error + binding)
    return Verdict(
        phase,
        kind,
        energy,
        gap,
        lengths,
        count,
        momentum=momentum,
        pinning=pinning,
        binding=binding,
    )


def _broken(
    grounds: list[Level], local: Estimate, kinks: tuple[list[Estimate], list[Estimate]] | None
) -> tuple[Phase, Kind, Estimate]:
    """The phase and the gap above several ground states."""
    ordered, kind, gap = differ_on_a_site(grounds), Kind.LOCAL, local
    if kinks is None and ordered:
        # As many kinks as there are ground states cost no less than the lowest local excitation.
        doubt = 2 * local.error / local.value
        least, most = max(1 / len(grounds) - doubt, 1 / (2 * len(grounds))), 1 + doubt
        middle = combined([(most + least) / 2], [local.number])
        kind, gap = Kind.UNKNOWN_KINK, Estimate(middle, (most - least) / 2 * local.value)
    elif kinks is not None and ordered:
        gap = _lowest(every := [local, *kinks[0], *kinks[1]])
        if len(kinks[0]) > 1:
            # With a long period, most levels consist of several light kinks. Those settle late,
            # once a ring has room for them all, but stay above one of them.
            own = min(every, key=lambda x: x.value).error
            gap = gap._replace(error=min(gap.error, max(own, gap.value / 2)))
        kind = Kind.LOCAL if gap.number is local.number else Kind.KINK
    elif kinks is not None:
        # A pair converges slowly on even rings, as its two solitons must share the room.
        pairs = zip(kinks[0], kinks[0][::-1], strict=True)
        sums = [
            Estimate(combined([1, 1], [a.number, b.number]), a.error + b.error) for a, b in pairs
        ]
        gap = _lowest([local, *sums])
    return Phase.ORDERED if ordered else Phase.DIMERIZED, kind, gap


def _lowest(estimates: list[Estimate]) -> Estimate:
    """With a bar that reaches as low as any of theirs."""
    lowest = min(estimates, key=lambda own: own.value)
    return lowest._replace(error=max(lowest.value - x.value + x.error for x in estimates))
