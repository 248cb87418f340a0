"""What the ground energies of rings say about the period of an order.

A ring whose length does not fit the period holds a kink or another phase, and lies higher.
"""

from collections.abc import Sequence

import numpy as np

from .._exact.search import TIE
from .._sequences.numbers import Estimate, combined
from .excitations import energy_of, neighbour_of
from .ring import LONGEST_PERIOD, Ring, Series

_ALWAYS_TRIED = 4
"""Longer periods have few rings, which must also agree on their energy per cell."""
_APART = 0.02
"""The ground states of a crystal are split by less than this share of the next level."""
_FINITE_SIZE = 3
"""A ring may lie below the infinite chain by so many times what its neighbours are off."""


def has_period(series: Series, lengths: list[int]) -> bool:
    """Whether the last two of these rings lie lower than all between them."""
    first, last = lengths[-2:]
    energies = _energies(series, range(first, last + 1))
    excess = (energies - np.linspace(energies[0], energies[-1], len(energies)))[1:-1]
    mismatch = abs(energies[-1] - energies[0] * last / first) * (last - first > _ALWAYS_TRIED)
    return bool(excess.size and excess.min() > TIE + mismatch)


def is_crystal(series: Series, lengths: list[int], count: int) -> bool:
    """Whether the last two rings have so many ground states, far below all else, that are shifts
    of one pattern. The next level may still be ragged, if it takes many kinks and much room.
    """
    period = lengths[-1] - lengths[-2]

    def shows(ring: Ring) -> bool:
        *grounds, above = (level.energy - ring.ground.energy for level in ring.lowest(count + 1))
        momenta = {level.sector.k for level in ring.lowest(count)}
        return len(momenta) == period and grounds[-1] + TIE < _APART * above

    return period > 2 and count % period == 0 and all(shows(series[n]) for n in lengths[-2:])


def hold_kinks(series: Series, lengths: list[int], slack: float = 0) -> bool:
    """Whether some of the last of these rings do not fit an order.

    The energies per cell of gapless rings differ too, but by less than one unit of momentum costs.
    A kink costs its whole gap, and moves for little.
    """
    last = [n for n in lengths[-4:] if 2 * n >= lengths[-1]]
    ragged = last[0] * np.ptp(_energies(series, last) / last)

    def is_slow(ring: Ring) -> bool:
        known = ring.lowest(3)[-1].energy - ring.ground.energy
        return bool(ragged > ring.zero_point or known < ragged > neighbour_of(ring.ground))

    return ragged > TIE + slack and any(is_slow(series[n]) for n in last[-3:])


def undercut(series: Series, longest: int, lengths: list[int], energy: Estimate) -> float:
    """By how much one of the last rings lies too low for the ``energy`` that these lengths gave."""
    stride = lengths[-1] - lengths[-2]
    offs = {n: series[n].ground.energy - n * energy.value for n in series.lengths(longest, 1)}

    def allowed(n: int) -> float:
        near = max(abs(offs[m]) for m in lengths if m != n and m >= n - stride)
        return _FINITE_SIZE * near + n * energy.error + TIE

    last = series.lengths(longest, 1)[-LONGEST_PERIOD:]
    return max([0, *(-offs[n] - allowed(n) for n in last if n > lengths[0])])


def lowest_density(series: Series, longest: int) -> tuple[Estimate, float]:
    """The energy per cell of the lowest of the last rings, and the most that a kink can cost.

    The bar is the spread of all of them, since a period that none fits may lie lower still. If
    they are few, it reaches down to the lowest level of the terms, below which no state lies.
    """
    lengths = series.lengths(longest, 1)[-max(LONGEST_PERIOD, longest // 2 + 1) :]
    densities = _energies(series, lengths) / lengths
    ring = series[lengths[densities.argmin()]]
    error = np.ptp(densities)
    if len(lengths) < LONGEST_PERIOD:
        error = max(error, densities.min() - np.linalg.eigvalsh(series.chain.window)[0])
    energy = Estimate(combined([1 / ring.length], [energy_of(ring.ground)]), error)
    return energy, float(np.max((densities - energy.value + energy.error) * lengths))


def _energies(series: Series, lengths: Sequence[int]) -> np.ndarray:
    return np.array([series[n].ground.energy for n in lengths])
