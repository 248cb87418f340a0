"""The low levels of one patch in two models, sector by sector: an original and its step's."""

import collections
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._exact.host_lanczos import Unconverged
from .._exact.patches import PatchLevel, PatchLevels
from .._exact.product_states import ProductStates
from .._lattices.patch import Patch
from .._operators.charges import changes_by, conserved, occupations
from .._operators.terms import digits, without_trace
from .._runtime.memory import count_states
from .._runtime.precision import tolerances

Totals = tuple[int, ...]

_LARGEST, _IN_ALL = 10**6, 2**24
"""The most states of a sector, and of all. Three Hubbard plaquettes just fit, and take 15 s."""
_SMALL, _LEVELS = 2**18, 3
"""Up to that size, each sector gives so many levels. Beyond, it gives one, or two with the ground
state."""


class SharedCharges(NamedTuple):
    """Those that the original conserves, and of which each kept state has one value."""

    orders: np.ndarray
    """n for Z_n, and 0 for U(1)."""
    old: np.ndarray
    new: np.ndarray
    """(states, charges) both: of a site."""

    def reduced(self, totals: np.ndarray) -> np.ndarray:
        return np.where(self.orders, totals % np.maximum(self.orders, 1), totals)


class Sector(NamedTuple):
    states: int
    example: tuple[int, ...]
    """One of its product states."""


def shared_charges(
    terms: Sequence[tuple[int, np.ndarray]], kept: np.ndarray, sites: int
) -> SharedCharges:
    """Each term comes after its sites. ``kept`` is (blocks, states, keep), on that many sites."""
    d, tolerance = len(terms[0][1]), tolerances(kept.dtype)
    counts = occupations(d, sites)
    is_held = (np.abs(kept) > tolerance.resolution).any(axis=0).T
    changes = changes_by(d, ((n, np.abs(term) > tolerance.symmetry) for n, term in terms))
    firsts = counts[is_held.argmax(axis=1)]
    changes += [counts[held] - first for held, first in zip(is_held, firsts, strict=True)]
    orders, weights = conserved(np.unique(np.vstack(changes), axis=0))
    weights *= np.array([np.sign(x[x != 0][0]) for x in weights], int).reshape(-1, 1)
    return SharedCharges(
        np.array(orders, int), np.pad(weights.T, ((1, 0), (0, 0))), firsts @ weights.T
    )


class OnPatch:
    """One of the two models, whose couplings are of order one and have that ``noise``."""

    def __init__(
        self,
        patch: Patch,
        terms: Sequence[np.ndarray],
        parity: np.ndarray,
        charges: SharedCharges,
        of_site: np.ndarray,
        noise: float,
    ) -> None:
        self._patch, self._terms, self._parity, self._noise = patch, terms, parity, noise
        self.charges, self._of_site = charges, of_site
        self.states = count_states(len(parity), patch.sites)

    @functools.cached_property
    def sectors(self) -> dict[Totals, Sector]:
        found = {len(self.charges.orders) * (0,): Sector(1, ())}
        for _ in range(self._patch.sites):
            longer = collections.defaultdict[Totals, Sector](lambda: Sector(0, ()))
            for totals, (states, example) in found.items():
                for state, new in enumerate(self._moved(totals, self._of_site)):
                    longer[new] = Sector(longer[new].states + states, (*example, state))
            found = dict(longer)
        return found

    def beside(self, totals: Totals) -> set[Totals]:
        """The sectors that a change on one site leads to."""
        changes = np.vstack([self._of_site - own for own in self._of_site])
        return set(self._moved(totals, changes)) & self.sectors.keys()

    def lowest(self, totals: Totals, count: int) -> np.ndarray:
        if len(self._parity) == 1:
            return np.array([self.constant])
        found = self._levels(totals, count)
        self._search.forget()
        return self.constant + np.array([level.energy for level in found])

    def states_of(self, sectors: Sequence[Totals]) -> list[tuple[ProductStates, np.ndarray]]:
        """Each time that a sector is named, its next level."""
        if len(self._parity) == 1:
            return [(ProductStates(self._patch.sites, (0,)), np.ones(1))]
        counts = collections.Counter(sectors)
        levels = {totals: iter(self._levels(totals, n)) for totals, n in counts.items()}
        return [next(levels[totals]).state() for totals in sectors]

    @functools.cached_property
    def constant(self) -> float:
        """The mean of all levels."""
        pairs = zip(self._terms, self._patch.placements, strict=True)
        return float(sum(np.trace(term).real / len(term) * len(where) for term, where in pairs))

    @functools.cached_property
    def _search(self) -> PatchLevels:
        patch = self._patch
        terms = list(map(self._conserving, map(without_trace, self._terms), patch.placements))
        return PatchLevels(patch, len(patch.cells[0]) * [1], terms, self._parity, self._noise)

    def _levels(self, totals: Totals, count: int) -> list[PatchLevel]:
        return self._search.lowest(count, lambda x: (self._totals(x) == totals).all(axis=-1))

    def _moved(self, totals: Totals, changes: np.ndarray) -> Iterator[Totals]:
        return map(tuple, self.charges.reduced(changes + totals).tolist())

    def _totals(self, states: np.ndarray) -> np.ndarray:
        """Of product states, (sites, ...)."""
        return self.charges.reduced(self._of_site[states].sum(axis=0))

    def _conserving(self, term: np.ndarray, where: Sequence[Sequence[int]]) -> np.ndarray:
        """Round-off must not join two sectors."""
        if not where:
            return 0 * term
        totals = self._totals(digits(len(self._of_site), len(where[0])).T)
        return np.where((totals[:, None] == totals).all(axis=-1), term, 0)


class Comparison(NamedTuple):
    """The arrays have an entry for each level, by rising exact energy."""

    exact: np.ndarray
    effective: np.ndarray
    sectors: tuple[Totals, ...]
    examples: np.ndarray
    """(levels, blocks): a product of kept states with its charges."""
    is_lowest: np.ndarray
    """Whether it is that of its filling."""
    lacking: float
    """The lowest exact energy that was found to have no partner, or infinity."""


def compared(exact: OnPatch, effective: OnPatch, with_others: bool) -> Comparison | None:
    """In each sector of the ``effective`` model; None if that is too much work, or fails.

    ``with_others``, levels without a partner are sought beside the ground state's sector too.
    """
    if exact.states > _IN_ALL:
        return None
    sectors = effective.sectors
    if (largest := max(exact.sectors[totals].states for totals in sectors)) > _LARGEST:
        return None
    rows, known, lacking = list[Any](), dict[Any, list[float]](), [math.inf]
    try:
        found = {totals: effective.lowest(totals, _LEVELS).tolist() for totals in sectors}
        ground = min(found, key=lambda totals: found[totals][0])
        for totals, own in found.items():
            count = len(own) if largest <= _SMALL else 1
            count = max(count, 2) if totals == ground else count
            # Sectors that agree in all this are images, such as those of opposite Sz.
            key = sectors[totals].states, count, *np.round(own, 9).tolist()
            if key not in known or len(own) == 1:
                known[key] = exact.lowest(totals, count).tolist()
            rows += zip(known[key], own, count * [totals], strict=False)
            lacking += known[key][len(own) :]
        for totals in exact.beside(ground) - sectors.keys() if with_others else ():
            if exact.sectors[totals].states <= _SMALL:
                lacking += exact.lowest(totals, 1).tolist()
    except (Unconverged, MemoryError):
        return None
    true, rough, every = zip(*sorted(rows), strict=True)
    fillings = [tuple(np.compress(exact.charges.orders == 0, totals)) for totals in every]
    is_lowest = np.array([fillings.index(own) == i for i, own in enumerate(fillings)])
    examples = np.array([sectors[totals].example for totals in every])
    return Comparison(np.array(true), np.array(rough), every, examples, is_lowest, min(lacking))
