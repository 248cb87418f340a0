"""The lowest excitation with given charges: its gap, and its band."""

from typing import NamedTuple

import numpy as np

from .._runtime.phase import Phase
from .._sequences.lengths import FEWEST, USED, gap_limit
from .._sequences.numbers import Estimate, Number, combined
from .excitations import band_bottom, energy_of, expected_error, neighbour_of, vacuum_of
from .ring import Level, Ring, Series
from .sectors import Sector
from .verdict import UNSEEN, Kind, Verdict, is_open, momentum_of

_OF_BAND = 1.5
"""Times what the last rings change. Those of a gapped chain converge geometrically."""


class _Excited(NamedTuple):
    """The lowest level with the charges on one ring."""

    level: Level
    grounds: list[Level]
    sectors: list[Sector]

    @property
    def gap(self) -> Estimate:
        return band_bottom(self.level, vacuum_of(self.grounds), self.grounds)


def harmonics(longest: int) -> int:
    """In the Fourier series of a band."""
    return longest // 2 + 1


def charged(series: Series, verdict: Verdict, longest: int) -> tuple[Verdict, list[Estimate]]:
    """The verdict with the gap of the chain's ``wanted`` charges; and the band.

    That is ω², as the coefficients of cos(nk) and then of sin(nk); and last, what the limit adds to
    the gap of the longest ring.
    """
    every, unique = [verdict.lengths], verdict.phase == Phase.DISORDERED and verdict.grounds == 1
    every += [series.lengths(longest, 1)] if unique else []
    found = [[x for n in own[-USED:] if (x := _excited(series[n], verdict))] for own in every]
    unknown = Estimate(Number(np.nan), np.nan)
    band = (2 * harmonics(longest) + 1) * [unknown]
    if not (found := [own for own in found if len(own) >= FEWEST]):
        return verdict._replace(gap=unknown, kind=Kind.NO_SUCH_STATE, momentum=np.nan), band

    gap, last = min(((_limit(own), own[-1]) for own in found), key=lambda pair: pair[0].error)
    gap = gap._replace(error=gap.error + verdict.binding)
    if verdict.grounds == 1:
        shift = abs(gap.value - found[-1][-1].gap.value) + gap.error
        band = [*_band(found[-1][-FEWEST:], harmonics(longest)), Estimate(Number(0.0), shift)]
    kind = Kind.LOCAL if verdict.grounds else verdict.kind
    momentum = momentum_of(last.level, last.grounds[0]) if verdict.grounds == 1 else np.nan
    if not is_open(gap, last.gap.value):
        bound = max(max(gap.value, 0) + gap.error, UNSEEN * last.gap.value)
        gap, kind, momentum = Estimate(Number(0.0), bound), max(kind, Kind.BOUND), np.nan
    return verdict._replace(gap=gap, kind=kind, momentum=momentum), band


def _excited(ring: Ring, verdict: Verdict) -> _Excited | None:
    grounds, wanted = ring.lowest(max(verdict.grounds, 1)), ring.chain.wanted
    assert wanted is not None
    own = ring.orbits.total_of(wanted, ring.ground.sector.charge)
    goal = wanted._replace(totals=wanted.totals + own)
    sectors = ring.sectors_with(goal, ring.is_periodic(ring.ground.sector))
    levels = ring.lowest_in(1 + sum(x.sector in sectors for x in grounds), sectors)
    return next((_Excited(x, grounds, sectors) for x in levels if x not in grounds), None)


def _limit(found: list[_Excited]) -> Estimate:
    last, lengths = found[-1], [own.level.ring.length for own in found]
    expected = expected_error(last.gap.value, neighbour_of(last.level, last.grounds))
    return gap_limit(lengths, [own.gap for own in found], expected)


def _band(found: list[_Excited], count: int) -> list[Estimate]:
    *earlier, last = (_fourier_series(own, count) for own in found)
    return [
        Estimate(number, _OF_BAND * np.max([abs(number.value - x.value) for x in others]))
        for number, *others in zip(last, *earlier, strict=True)
    ]


def _fourier_series(excited: _Excited, count: int) -> list[Number]:
    """Through ω² of the lowest level at each momentum. Near a transition, that is smooth."""
    (ground,), ring = excited.grounds, excited.level.ring
    lowest: dict[int, Level] = {}
    for sector in excited.sectors:
        # Sectors with an odd number of fermions have momenta between those of the others.
        step = round(2 * ring.length * (ring.family(sector).momentum(sector.k)) / (2 * np.pi))
        level = ring.level(sector, int(sector == ground.sector))
        rival = lowest.get(step // 2 % ring.length)
        if level is not None and (rival is None or level.energy < rival.energy):
            lowest[step // 2 % ring.length] = level
    if len(lowest) < ring.length:
        return 2 * count * [Number(np.nan)]
    squares = []
    for level in lowest.values():
        omega = combined([1, -1], [energy_of(level), energy_of(ground)])
        squares.append(combined([2 * omega.value], [omega])._replace(value=omega.value**2))
    n = np.arange(count)[:, None]
    angles = n * np.array([ground.momentum - level.momentum for level in lowest.values()])
    shares = (np.sign(ring.length - 2 * n) + (n > 0)) / ring.length
    return [combined(row, squares) for own in (np.cos, np.sin) for row in shares * own(angles)]
