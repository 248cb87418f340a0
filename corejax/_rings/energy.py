"""The energy per cell of the infinite chain, from the ground states of its rings."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._exact.search import TIE
from .._sequences.lengths import FEWEST, density_limit, gap_limit, is_regular
from .._sequences.numbers import Estimate, Number, combined, measured, through, values_of
from .excitations import energy_of, neighbour_of, vacuum_of
from .open_chains import opened
from .pinning import Pinning
from .ring import Level, Ring, Series

_SHELL = 0.25
"""A ring whose momenta miss the Fermi points is off by up to this share of the energy of one
more unit of momentum."""
_HIDDEN = 0.025
"""A gap too small to be seen may change the correction of the longest ring by this share."""
_OF_FIVE = 0.3
"""Five fillings leave at most about this share of the error of three."""
_ROUGH = 1e-4
"""Open chains are solved too if the rings leave a larger bar, in the couplings' units."""


class Gapless(NamedTuple):
    energy: Estimate
    lengths: list[int]
    free: bool
    """Whether the filling is interpolated between whole numbers."""
    unsettled: float
    """What is unknown of the filling, for a cell."""
    summed: bool = False
    """Whether the energy is that of open chains."""


def gapped_energy(
    series: Series, longest: int, period: int, pinning: Pinning, expected: float
) -> Estimate:
    """The leading error changes its sign between the two boundary conditions of fermions, and often
    between even and odd rings. With one ground state, all of those count.
    """

    def density(ring: Ring) -> Number:
        levels = pinning.ground_states(ring)
        if pinning.vacua == 1 and series.chain.parity is not None:
            levels = [level for side in (False, True) if (level := ring.with_charge(0, side))]
        return combined([1 / ring.length], [vacuum_of(levels)])

    def limit(lengths: list[int]) -> Estimate:
        return density_limit(lengths, [density(series[n]) for n in lengths], expected / longest)

    strides = {period, period if pinning.vacua > 1 else 1}
    return min((limit(series.lengths(longest, own)) for own in strides), key=lambda x: x.error)


def gapless_energy(series: Series, longest: int) -> Gapless:
    """From the rings of the period at which the sequence is smoothest."""
    every = [series.lengths(longest, period) for period in (2, 1, 3, 4)]
    found = [_gapless(series, own) for own in every if len(own) >= FEWEST]
    best = min(found, key=lambda own: own.energy.error)
    rings = [series[n] for n in best.lengths]
    if best.energy.error < _ROUGH or best.free or not _are_commensurate(rings):
        return best
    sums = _single_state_sums(rings)
    # The ends of an open chain may hold states that spoil its sums.
    agree = abs(sums.value - best.energy.value) <= sums.error + best.energy.error
    return (
        best._replace(energy=sums, summed=True)
        if agree and sums.error < best.energy.error
        else best
    )


def looks_gapless(series: Series, longest: int) -> bool:
    """Whether the filling moves with the length, or the level spacing falls smoothly."""
    even, *others = ([series[n] for n in series.lengths(longest, own)[-4:]] for own in (2, 3, 4))
    if len(even) < 4:
        return False
    return np.isinf(_gain_from_filling(even)) or _falls(even) or any(map(_are_commensurate, others))


def _gapless(series: Series, lengths: list[int]) -> Gapless:
    rings = [series[n] for n in lengths]
    gain = _gain_from_filling(rings)
    # Longer periods leave few rings, which must earn their trust by being commensurate.
    short = lengths[1] - lengths[0] <= 2
    free = short and gain > 0 and np.sum(series.chain.orders == 0) == 1

    def density(ring: Ring, reach: int = 2 * free) -> Number:
        return combined([1 / ring.length], [at_best_filling(ring, reach, energy_of)])

    limit = density_limit(lengths, list(map(density, rings)), None)
    unsettled = 0.0 if free else np.sqrt(gain) / 2
    if free:
        doubt = _OF_FIVE * max(abs(density(x).value - density(x, 1).value) for x in rings[-2:])
    elif np.isfinite(gain) and _are_commensurate(rings):
        doubt = 2 * gain
    elif not short:
        doubt = np.inf
    else:
        doubt = _SHELL * max(neighbour_of(ring.ground) for ring in rings[-2:]) / lengths[-1]
        unsettled = 1 / (2 * lengths[-1])
    doubt += _HIDDEN * abs(limit.value - density(rings[-1]).value)
    return Gapless(limit._replace(error=limit.error + doubt), lengths, bool(free), unsettled)


def _single_state_sums(rings: list[Ring]) -> Estimate:
    levels = [measured(level.energy, level) for ring in rings if (level := opened(ring))]
    if len(levels) < len(rings):
        return Estimate(Number(np.nan), np.nan)
    stride = rings[1].length - rings[0].length
    sums = [combined([-1 / stride, 1 / stride], pair) for pair in itertools.pairwise(levels)]
    limit = density_limit([ring.length - stride / 2 for ring in rings[1:]], sums, np.inf)
    return limit._replace(error=limit.error + 2 * _gain_from_filling(rings))


def _spacings(rings: list[Ring]) -> np.ndarray:
    return np.array([ring.lowest(2)[1].energy - ring.ground.energy for ring in rings])


def _are_commensurate(rings: list[Ring]) -> bool:
    """Whether their level spacing falls smoothly to zero, as when they have the soft momenta."""
    if len(rings) <= FEWEST or not _falls(rings := rings[-4:]):
        return False
    spacings = [Estimate(Number(own), 0) for own in _spacings(rings)]
    limit = gap_limit([ring.length for ring in rings], spacings)
    return limit.value > -limit.error


def _falls(rings: list[Ring]) -> bool:
    spacings = _spacings(rings)
    return bool(spacings.max() < TIE or (is_regular(spacings) and spacings[-1] < spacings[0]))


def _gain_from_filling(rings: list[Ring]) -> float:
    """What the chain would gain from a density that its rings are too short to show.

    That is infinite if they do not agree on one. Otherwise, a particle or a hole whose energy tends
    to -μ gains χ μ² / 2, where the compressibility χ follows from its energy on the longest ring.
    """
    rings, gain = rings[-4:], 0.0
    if _spacings(rings).max() < TIE and np.ptp([x.ground.energy / x.length for x in rings]) < TIE:
        return gain
    fillings = np.array([ring.filling(ring.ground) / ring.length for ring in rings])
    if not np.allclose(fillings, fillings[-1]):
        return np.inf
    units, lengths = np.eye(fillings.shape[1], dtype=int), [ring.length for ring in rings]
    for change in (*units, *-units):
        levels = [level for ring in rings if (level := ring.with_charge(change))]
        costs = [Estimate(Number(x.energy - x.ring.ground.energy), 0) for x in levels]
        if len(levels) == len(rings) and (mu := -gap_limit(lengths, costs).value) > 0:
            gain += mu**2 / (4 * lengths[-1] * (costs[-1].value + mu))
    return gain


def at_best_filling(ring: Ring, reach: int, measure: Callable[[Level], Number]) -> Number:
    """Interpolated between the lowest levels with up to ``reach`` particles more or fewer.

    A ring's best whole number of particles jumps about with its length. The minimum of the
    polynomial through their energies is smooth in it.
    """
    found = {n: level for n in range(-reach, reach + 1) if (level := ring.with_charge(n))}
    lagrange = np.linalg.inv(np.vander(list(found)))
    low, high = max(min(found), -1), min(max(found), 1)

    def lowest(energies: np.ndarray) -> float:
        curve = lagrange @ (energies - energies.min())
        roots = np.roots(np.polyder(curve)) if len(found) > 2 else ()
        inside = (x.real for x in roots if not x.imag and low < x.real < high)
        return min([0.0, *inside], key=lambda x: float(np.polyval(curve, x)))

    energies, numbers = (list(map(own, found.values())) for own in (energy_of, measure))
    best = through(lowest, energies, float(np.ptp(values_of(energies))))
    slope = float(np.polyval(np.polyder(lagrange @ values_of(numbers)), best.value))
    weights = np.vander([best.value], len(found))[0] @ lagrange
    # The last term is zero, and carries the motion of the minimum into the derivative.
    return combined([*weights, slope], [*numbers, best._replace(value=0.0)])
