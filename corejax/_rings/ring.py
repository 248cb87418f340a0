"""The low levels of one ring, each found when it is first asked for."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._exact.search import TIE, Block, LevelSearch
from .._operators.flux import count_physical
from .chain import Chain, Charges, on_every_site
from .sectors import Charge, Family, RingOrbits, Sector

_ALL_CHARGES = 5000
"""Up to so many states, a ring is solved at every charge. A longer one is searched near the charges
of the shorter rings' low levels, and wherever a product state lies lower than what that finds."""
LONGEST_PERIOD = 6
"""Of the orders that are sought. Among so many rings in a row, one fits each of them."""
_MOST_IMAGES = 4
"""If more charges share their lowest diagonal entry, no symmetry is taken to be the cause."""
_LOW = 3
"""So many levels are low."""


@dataclasses.dataclass(frozen=True, eq=False)
class Level:
    energy: float
    vector: np.ndarray
    sector: Sector
    ring: "Ring"

    @property
    def momentum(self) -> float:
        return self.ring.family(self.sector).momentum(self.sector.k)

    def state(self) -> np.ndarray:
        """In the product basis."""
        family = self.ring.family(self.sector)
        return family.basis.embedded(family.characters(self.sector.k), self.vector)

    def density(self, sites: int) -> np.ndarray:
        """On so many neighbours, summed over their places, in the user's basis."""
        state = self.state()
        return self.ring.length * self.ring.densities(state, state, sites)[-1]

    def slopes(self) -> list[np.ndarray]:
        """For each term, the matrix whose trace with a change of it is the change of the energy."""
        ring, state = self.ring, self.state()
        return [ring.length * own for own in ring.densities(state, state, len(ring.chain.terms))]


class Ring(LevelSearch[Sector, Level]):
    """Fermions get the boundary condition, periodic or not, that gives the lower ground state."""

    def __init__(self, chain: Chain, length: int, guides: Sequence["Ring"] = ()) -> None:
        super().__init__(f"ring of {length}")
        self.chain, self.length, self._guides = chain, length, guides
        self.size = count_physical(chain.d, chain.flux, length, closed=True)
        self.work = self.size // 2
        """Listing the states costs as much as solving so many entries."""
        self.opened: list[Any] | None = None
        """The ground state without the seam, if there is one, once it has been sought."""
        self.unmixed: dict[Any, list[tuple[float, Level]]] = {}
        """The ordered states that its lowest levels are sums of, once they have been sought."""
        self._families: dict[tuple[Charge, bool], Family] = {}

    @functools.cached_property
    def orbits(self) -> RingOrbits:
        return RingOrbits(self.chain, self.length)

    def family(self, sector: Sector) -> Family:
        if sector[:2] not in self._families:
            self._families[sector[:2]] = Family(self.orbits, *sector[:2])
        return self._families[sector[:2]]

    def block(self, sector: Sector) -> Block:
        return self.family(sector).block(sector.k)

    @property
    def ground(self) -> Level:
        return self._searched[0]

    @property
    def zero_point(self) -> float:
        """What its ground state gains over the best product state of the same charge."""
        return self.orbits.lowest_diagonals[self.ground.sector.charge] - self.ground.energy

    def lowest(self, count: int) -> list[Level]:
        """With each member of a multiplet. A tiny ring may have fewer."""
        return self.lowest_in(count, self._searched[1])

    def with_charge(self, change: np.ndarray | int, side: bool | None = None) -> Level | None:
        """The lowest level whose U(1) charges are those of the ground state, plus ``change``.

        Fermions take either boundary condition, or that ``side`` of the two.
        """
        sectors = self.sectors_with(self.filled(self.filling(self.ground) + change), side)
        return (*self.lowest_in(1, sectors), None)[0]

    def filled(self, filling: np.ndarray) -> Charges:
        """The U(1) charges, with these values."""
        continuous = self.chain.orders == 0
        return Charges(self.chain.charges[continuous], self.chain.orders[continuous], filling)

    def filling(self, level: Level) -> np.ndarray:
        """Its U(1) charges."""
        return self.counts(level.sector.charge)

    def sectors(self, charges: Iterable[Charge]) -> list[Sector]:
        seams = (False,) if self.chain.parity is None else (False, True)
        return [Sector(q, s, k) for q in charges for s in seams for k in range(self.length)]

    def sectors_with(self, charges: Charges, side: bool | None) -> list[Sector]:
        """On that ``side`` of `is_periodic`, or on both."""
        orbits = self.orbits
        sectors = self.sectors(
            q for q in orbits.by_charge if charges.hold(orbits.total_of(charges, q))
        )
        return [own for own in sectors if side in (None, self.is_periodic(own))]

    def is_periodic(self, sector: Sector) -> bool:
        """Whether fermions are periodic. As spins, an even number of them would not be."""
        return sector.flipped ^ self.orbits.is_odd(sector.charge)

    def densities(self, ket: np.ndarray, bra: np.ndarray, sites: int) -> list[np.ndarray]:
        """|ket><bra| on the first site, the first two and so on, in the user's basis."""
        d, whole = self.chain.d, self.orbits.states.density(ket, bra, range(sites))
        parts = (whole.reshape(2 * (d**n, d ** (sites - n))) for n in range(1, sites + 1))
        return [on_every_site(self.chain.frame, np.trace(x, axis1=1, axis2=3)) for x in parts]

    def counts(self, charge: Charge) -> np.ndarray:
        return np.array(charge, int)[self.chain.orders == 0]

    def _levels(self, energy: float, vector: np.ndarray, sector: Sector) -> Any:
        """Time reversal conjugates the amplitudes."""
        pairs = zip(self._partners(sector), (vector, vector.conj()), strict=False)
        return {image: [Level(energy, own, image, self)] for image, own in pairs}

    def _partners(self, sector: Sector) -> list[Sector]:
        return sorted({sector, sector._replace(k=self.family(sector).opposite(sector.k))})

    def _is_likely(self, sector: Sector) -> bool:
        return sector.k in (0, self.length // 2)

    @functools.cached_property
    def _searched(self) -> tuple[Level, list[Sector]]:
        """The ground state, and the sectors in which to look for its excitations."""
        members = self.orbits.by_charge
        counts = np.array(list(map(self.counts, members)))

        def near(goal: np.ndarray, distance: float) -> np.ndarray:
            distances = np.abs(counts - goal).max(axis=1, initial=0)
            return distances <= max(distance, distances.min())

        # The outermost charges cost nothing, and a polarized state may be the lowest after all.
        chosen = np.array([len(own.representatives) == 1 for own in members.values()])
        # Gauss's law adds charges that are always 0, and hides which others are near.
        chosen |= self.size <= _ALL_CHARGES or not self._guides or bool(self.chain.flux)
        for filling in self._likely_fillings() if not chosen.all() else ():
            chosen |= near(filling, 0.5)
        products = np.array(list(self.orbits.lowest_diagonals.values()))
        while True:
            sectors = self.sectors(q for q, own in zip(members, chosen, strict=True) if own)
            low = self.lowest_in(_LOW, sectors)
            due = near(self.filling(low[0]), 1) | (products < low[-1].energy - TIE)
            # A symmetry that changes the charge keeps the energy of the best product state.
            images = np.abs(products - self.orbits.lowest_diagonals[low[0].sector.charge]) < TIE
            due |= images & (images.sum() <= _MOST_IMAGES)
            if chosen[due].all():
                break
            chosen |= due
        side = self.is_periodic(low[0].sector)
        return low[0], [own for own in sectors if self.is_periodic(own) == side]

    def _likely_fillings(self) -> Iterator[np.ndarray]:
        """The densities of the guides' ground states, and the charges of their excitations."""
        lowest = min(self._guides, key=lambda guide: guide.ground.energy / guide.length)
        for guide in self._guides:
            ratio, ground = self.length / guide.length, guide.ground
            for level in guide.lowest(_LOW):
                if level.energy < ground.energy + TIE:
                    yield ratio * guide.filling(level)
                if guide is lowest or guide in self._guides[-2:]:
                    yield guide.filling(level) + (ratio - 1) * guide.filling(ground)


class Series(dict[int, Ring]):
    """The rings of a chain, by their lengths. Each is guided by those just before it."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.shortest = chain, max(2, len(chain.terms))
        self.twisted: list[Series] | None = None
        """Those whose rings hold a kink, once they have been found."""

    def lengths(self, longest: int, period: int) -> list[int]:
        return [n for n in range(self.shortest, longest + 1) if n % period == 0]

    def work(self, length: int) -> int:
        """So far, on its rings of that length."""
        return sum(own[length].work for own in (self, *(self.twisted or ())) if length in own)

    def __missing__(self, length: int) -> Ring:
        guides = [self[n] for n in range(max(self.shortest, length - LONGEST_PERIOD), length)]
        return self.setdefault(length, Ring(self.chain, length, guides))
