"""The energy of an excitation on one ring, at the bottom of its band."""

import functools
from collections.abc import Sequence

import numpy as np

from .._sequences.numbers import Estimate, Number, combined, mean_of, measured, through
from .ring import Level, Ring

_FEWEST_MOMENTA = 5
_NEWTON = 6
_OF_FIVE = 0.4
"""Five momenta leave at most about this share of the error of three."""
_WINDINGS = 2
"""Several kinds of particle may wind round the ring."""


def energy_of(level: Level) -> Number:
    return measured(level.energy, level)


def vacuum_of(grounds: Sequence[Level]) -> Number:
    """Tunnelling splits the ground states of an ordered ring, but hardly moves their mean."""
    return mean_of(list(map(energy_of, grounds)))


def above(ring: Ring, below: int, grounds: int) -> Estimate:
    """The excitation that has so many levels ``below`` it, of which the first are ground states."""
    *lower, level = ring.lowest(below + 1)
    return band_bottom(level, vacuum_of(lower[:grounds]), lower)


def neighbour_of(level: Level, lower: Sequence[Level] = ()) -> float:
    """How far its band rises to the next momentum, on the steeper side."""
    found = (_in_band(level, step, lower) for step in (-1, 1))
    return max((other.energy - level.energy for other in found if other), default=0)


def expected_error(gap: float, rise: float) -> float:
    """Of a ring's energies: they are off by about exp(-length / ξ), and ξ = velocity / gap.

    The velocity follows from the ``rise`` of the band to the next momentum.
    """
    kinetic = np.sqrt(max(rise * (rise + 2 * abs(gap)), 1e-30))
    return float(_WINDINGS * (abs(gap) + rise) * np.exp(-2 * np.pi * abs(gap) / kinetic))


def _in_band(level: Level, step: int, lower: Sequence[Level]) -> Level | None:
    sector = level.sector._replace(k=(level.sector.k + step) % level.ring.length)
    return level.ring.level(sector, sum(x.sector == sector for x in lower))


def band_bottom(level: Level, vacuum: Number, lower: Sequence[Level] = ()) -> Estimate:
    """A band's minimum may lie between the momenta of the ring, so it is interpolated.

    The error is what the outer two of five momenta change. Near a transition ω² is smoother than
    ω, unless a field has shifted the band, so the one with the smaller error is used.
    """
    ring, k, family = level.ring, level.sector.k, level.ring.family(level.sector)
    own = combined([1, -1], [energy_of(level), vacuum])
    symmetric = family.is_real and family.opposite(k) == k
    if ring.length < _FEWEST_MOMENTA or symmetric or own.value <= 0:
        return Estimate(own, 0)
    others = [_in_band(level, step, lower) for step in (-1, 1, -2, 2)]
    points = [own, *(combined([1, -1], [energy_of(x), vacuum]) for x in others if x)]
    if not all(others):
        return Estimate(own, 0)

    def estimate(power: int) -> Estimate:
        bottom = functools.partial(_bottom, 2 * np.pi / ring.length, power)
        three, five = (through(bottom, some, own.value) for some in (points[:3], points))
        return Estimate(five, _OF_FIVE * abs(five.value - three.value))

    return min(estimate(2), estimate(1), key=lambda found: found.error + max(0, -found.value))


def _bottom(spacing: float, power: int, energies: np.ndarray) -> float:
    """The least ω near the first point, if that power of it is a Fourier series through all."""
    waves = np.arange(len(energies)) - len(energies) // 2
    momenta = spacing * np.array([0, -1, 1, -2, 2])[: len(energies)]
    series = np.linalg.solve(np.exp(1j * np.outer(momenta, waves)), energies**power)

    def curve(k: np.ndarray, derivative: int = 0) -> np.ndarray:
        return (np.exp(1j * np.outer(k, waves)) @ (series * (1j * waves) ** derivative)).real

    grid = np.linspace(-spacing, spacing, 17)
    k = grid[[curve(grid).argmin()]]
    for _ in range(_NEWTON):
        if (curvature := curve(k, 2)) > 0:
            k = np.clip(k - curve(k, 1) / curvature, -spacing, spacing)
    least = min(curve(k)[0], curve(grid).min())
    return float(np.sign(least) * abs(least) ** (1 / power))
