"""Which of several ordered states a weak term selects, such as a pinning field.

On a short ring, tunnelling mixes the ordered states and hides the term. But tunnelling dies away
with the length, while the term's energy grows with it. So within the space of the lowest levels,
the Hamiltonian is projected on the operators that a few neighbouring sites tell apart. This *bias*
has no tunnelling, and it vanishes to round-off if a symmetry relates the states.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._exact.host_lanczos import RESIDUAL
from .._sequences.lengths import is_extensive
from .chain import on_every_site
from .ring import Level, Ring

_DISTINCT = 0.25
"""Order shows on a few sites with at least this share of the largest difference between levels.
What tunnelling changes there is smaller."""
_SAME = 0.05
"""States whose biases differ by less than this share of the whole range are selected together."""
_AIRY = 2.338
"""The lowest level of p² + |x|, for two fermions at the distance x."""


class Pinning(NamedTuple):
    """Among so many ``vacua``, the lowest levels of each ring, there are ``grounds`` true ones."""

    vacua: int
    grounds: int
    tension: float = 0
    """The energy per cell of the highest false vacuum."""
    is_settled: bool = True
    """If not, no symmetry relates the vacua, but the rings do not show which is lowest."""
    parts: int = 1
    """The sites into which a cell was split to find the bias."""

    def ground_states(self, ring: Ring) -> list[Level]:
        """Where some vacua are false, these are superpositions of the ring's levels."""
        levels = ring.lowest(self.vacua)
        if self.grounds == self.vacua:
            return levels
        found = [x for own in _by_momentum(levels) for x in _unmixed(tuple(own), self.parts)]
        return [level for _, level in sorted(found, key=lambda pair: pair[0])[: self.grounds]]


def pinning_of(rings: Sequence[Ring], vacua: int) -> Pinning:
    """``rings`` fit the period, and have so many levels that come down to the ground state."""
    rings, symmetric = rings[-2:], Pinning(vacua, vacua)
    alike = [_by_momentum(ring.lowest(vacua))[0] for ring in rings]
    last, length = alike[-1], rings[-1].length
    # Levels that differ in a discrete charge alone are sums of states that its symmetry relates.
    fillings = {tuple(level.ring.filling(level)) for level in last}
    if len(fillings) == 1 and len({level.sector for level in last}) == len(last):
        return symmetric
    noise = length * rings[-1].chain.noise + 10 * RESIDUAL * (last[-1].energy - last[0].energy)

    def biases(levels: list[Level], parts: int) -> np.ndarray:
        return np.sort([bias for bias, _ in _unmixed(tuple(levels), parts)])

    splits = _splits(rings[-1].chain.d)
    if any(np.ptp(biases(last, parts)) <= noise for parts in splits):
        return symmetric
    ranges = {parts: np.array([np.ptp(biases(x, parts)) for x in alike]) for parts in splits}
    lengths = [ring.length for ring in rings]
    parts = min(splits, key=lambda own: np.ptp(ranges[own] / lengths))
    tension, own = float(ranges[parts][-1] / length), biases(last, parts)
    if not is_extensive(lengths, ranges[parts]):
        return Pinning(vacua, vacua, tension, is_settled=False)
    lowest = int(np.sum(own - own[0] < _SAME * np.ptp(own)))
    return Pinning(vacua, max(vacua * lowest // len(last), 1), tension, parts=parts)


def confinement(tension: float, rise: float, length: int) -> float:
    """What the false vacuum between two kinks adds to their energy. No short ring shows it.

    Their mass follows from the ``rise`` of their level to the next momentum. That overrates the
    mass of light kinks, for which the factor 2 leaves room.
    """
    curvature = max(rise, 0) * (length / (2 * np.pi)) ** 2
    return float(2 * _AIRY * (curvature * tension**2) ** (1 / 3))


def _by_momentum(levels: list[Level]) -> list[list[Level]]:
    """The lowest level's comes first."""
    groups: dict[int, list[Level]] = {}
    for level in levels:
        half_steps = round(level.momentum * level.ring.length / np.pi) % (2 * level.ring.length)
        groups.setdefault(half_steps, []).append(level)
    return list(groups.values())


def _splits(d: int) -> list[int]:
    """The numbers of equal sites that a cell of d states may consist of."""
    return [n for n in range(1, int(math.log2(d)) + 1) if round(d ** (1 / n)) ** n == d]


def _unmixed(levels: tuple[Level, ...], parts: int) -> list[tuple[float, Level]]:
    """The eigenvalues and eigenstates of the bias, among levels of one momentum."""
    ring = levels[0].ring
    if (levels, parts) not in ring.unmixed:
        hamiltonian, bias = _hamiltonian_and_bias(levels, parts)
        found = ring.unmixed[levels, parts] = []
        for sector in dict.fromkeys(level.sector for level in levels):
            own = [i for i, level in enumerate(levels) if level.sector == sector]
            block, vectors = np.ix_(own, own), np.array([levels[i].vector for i in own])
            values, mixtures = np.linalg.eigh(bias[block])
            for value, x in zip(values, mixtures.T, strict=True):
                energy = float(np.vdot(x, hamiltonian[block] @ x).real)
                found.append((value, Level(energy, x @ vectors, sector, ring)))
    return ring.unmixed[levels, parts]


def _hamiltonian_and_bias(levels: tuple[Level, ...], parts: int) -> tuple[np.ndarray, np.ndarray]:
    ring, count = levels[0].ring, len(levels)
    chain, states = ring.chain, [level.state() for level in levels]
    reach = len(chain.terms)
    densities = np.array([[ring.densities(b, a, reach)[-1] for b in states] for a in states])
    # The solver leaves levels mixed that are closer than its residual, so H is not quite diagonal.
    window = on_every_site(chain.frame, chain.window)
    hamiltonian = ring.length * np.einsum("abij,ji->ab", densities, window)

    # A shift by one site of the cell may be the symmetry, so each such shift counts alike.
    site = round(chain.d ** (1 / parts))
    seen = np.hstack([_traced(densities, site, parts - 1, n) for n in range(parts)])
    identity = np.eye(count).ravel() / count**0.5
    seen -= np.outer(identity, identity @ seen)
    directions, sizes, _ = np.linalg.svd(seen, full_matrices=False)
    order = directions[:, : count - 1][:, sizes[: count - 1] > _DISTINCT * sizes[0]]
    traceless = hamiltonian - np.trace(hamiltonian) / count * np.eye(count)
    return hamiltonian, (order @ (order.conj().T @ traceless.ravel())).reshape(count, count)


def _traced(densities: np.ndarray, site: int, dropped: int, first: int) -> np.ndarray:
    """(levels², entries): without so many sites, of which the ``first`` are at the left end."""
    count, kept = len(densities), densities.shape[-1] // site**dropped
    split = densities.reshape(count**2, *2 * (site**first, kept, site ** (dropped - first)))
    return np.einsum("alirljr->aij", split).reshape(count**2, -1)
