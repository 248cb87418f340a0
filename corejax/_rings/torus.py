"""The low levels of any patch: a torus by momentum, a cylinder, or an open cluster.

As on a ring, a basis state is the sum over the translations of a product state.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._lattices.patch import Patch
from .._operators.charges import uniform_charges
from .._operators.terms import strides
from .._runtime.memory import require_bytes
from .._sectors.charges import MOST_STATES, Space, classes_of, odd_states, state_with
from .._sectors.operations import Operation, identity
from .chain import Charges
from .search import Search
from .sectors import Sector

_BYTES_AN_ENTRY = 72
"""Its value, place and translation, and a complex matrix on each of two cores."""
_BYTES_A_STATE, _BYTES_A_LEVEL = 48, 16
"""Its charge and its orbit, and the arrays from which those are made."""


def require_patch(states: int, levels: int, remedy: str) -> None:
    """The size of a sector is known only later, and is checked again."""
    if states == 1:
        raise ValueError("A site has one state, so there is nothing to solve. Read h.couplings().")
    require_bytes(states * (_BYTES_A_STATE + _BYTES_A_LEVEL * levels), states, "That patch", remedy)
    if states > MOST_STATES:
        raise MemoryError(
            f"That patch has {states} states, but the limit is {MOST_STATES}. {remedy}"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class TorusLevel:
    energy: float
    vector: np.ndarray
    sector: Sector
    torus: "Torus"

    @property
    def momentum(self) -> np.ndarray:
        """The phase of a step along each of the lattice's vectors; NaN where it is open."""
        return np.where(self.torus.periods > 1, self.torus.momenta[self.sector.wave], np.nan)

    def density(self, places: Sequence[tuple[int, ...]]) -> np.ndarray:
        """The sum of the reduced density matrices of those places, of equally many sites."""
        import scipy.sparse

        torus, family, total = self.torus, self.torus.family(self.sector), 0
        state, d = family.embedded(self.sector.wave, self.vector), torus.space.d
        for place in places:
            codes, signs = torus.to_front(place).on_all(torus.space.odd, family.states)
            shape = d ** len(place), d ** (torus.space.sites - len(place))
            rows = scipy.sparse.csr_array((signs * state, np.divmod(codes, shape[1])), shape)
            total = total + (rows @ rows.conj().T).toarray()
        return np.asarray(total)

    def occupations(self) -> np.ndarray:
        """(d,): how many sites are in each state."""
        family, (sites, odd, *_) = self.torus.family(self.sector), self.torus.space
        each = (family.members // step % len(odd) for step in strides(len(odd), sites))
        return np.sum([np.bincount(x, np.abs(self.vector) ** 2, len(odd)) for x in each], axis=0)

    def slopes(self) -> list[np.ndarray]:
        """As for the `Level` of a ring."""
        pairs = zip(self.torus.terms, self.torus.patch.placements, strict=True)
        return [self.density(where) + np.zeros(term.shape) for term, where in pairs]


class Torus(Search[TorusLevel]):
    """``periods`` has the cells along each closed direction, and 1 for an open one."""

    def __init__(
        self,
        patch: Patch,
        periods: Sequence[int],
        terms: Sequence[np.ndarray],
        parity: np.ndarray | None,
        noise: float,
    ) -> None:
        super().__init__(f"patch of {patch.sites} sites")
        real = all(np.abs(term.imag).max() <= noise for term in terms)
        self.terms = [np.where(np.abs(x) > noise, x.real if real else x, 0) for x in terms]
        self.patch, self.periods, self.is_real = patch, np.array(periods), real
        self.space = _space_of(patch, self.terms, odd_states(len(terms[0]), parity))
        self.steps = np.array(list(np.ndindex(*periods)))
        """(translations, directions), in cells."""
        self.momenta = 2 * np.pi * self.steps / self.periods
        self.translations = [self._moving(_landing(patch, x, self.periods)) for x in self.steps]
        self.charges = classes_of(self.space).of_all().astype(np.int32)
        self._families: dict[int, _Family] = {}

    def family(self, sector: Sector) -> "_Family":
        (charge,) = sector.charge
        if charge not in self._families:
            self._families[charge] = _Family(self, np.flatnonzero(self.charges == charge))
        return self._families[charge]

    def sectors_with(self, wanted: Charges | None = None) -> list[Sector]:
        """The terms' own charges generate all others, so they fix those."""
        charges = [
            charge
            for charge in range(len(classes_of(self.space).counts))
            if wanted is None
            or wanted.hold(wanted.of_site[:, list(state_with(self.space, charge))].sum(axis=1))
        ]
        return [Sector((q,), False, k) for q in charges for k in range(len(self.steps))]

    def to_front(self, place: Sequence[int]) -> Operation:
        others = (site for site in range(self.patch.sites) if site not in place)
        return self._moving(np.argsort([*place, *others]).tolist())

    def _moving(self, sites: Sequence[int]) -> Operation:
        return identity(self.patch.sites, self.space.d)._replace(sites=tuple(sites))

    def _level(self, energy: float, vector: np.ndarray, sector: Sector) -> TorusLevel:
        return TorusLevel(energy, vector, sector, self)

    def _is_likely(self, sector: Sector) -> bool:
        return not (2 * self.steps[sector.wave] % self.periods).any()


class _Family:
    """The sectors of one charge, which differ in their momenta."""

    def __init__(self, torus: Torus, states: np.ndarray) -> None:
        self.torus, self.states, odd = torus, states, torus.space.odd
        first = states.copy()
        self.shifts, self.signs = np.zeros(len(states), np.int16), np.ones(len(states), np.int8)
        """That translation takes each state to the first of its orbit, with that sign."""
        for number, translation in enumerate(torus.translations[1:], 1):
            images, signs = translation.on_all(odd, states)
            earlier = images < first
            first[earlier], self.signs[earlier] = images[earlier], signs[earlier]
            self.shifts[earlier] = number
        self.members = states[first == states]
        self.orbits = np.searchsorted(self.members, first).astype(np.int32)
        self.roots = np.sqrt(np.bincount(self.orbits))
        short = np.flatnonzero(self.roots**2 < len(torus.translations) - 0.5)
        moved = (own.on_all(odd, self.members[short]) for own in torus.translations)
        self._short = short, np.array([(x == self.members[short]) * sign for x, sign in moved])

    def opposite(self, wave: int) -> int:
        """The wave of its mirror image under time reversal; itself if that is no symmetry."""
        torus = self.torus
        image = np.ravel_multi_index(-torus.steps[wave] % torus.periods, torus.periods)
        return int(image) if torus.is_real else wave

    def absent(self, wave: int) -> np.ndarray:
        """The orbits that are too short to have this momentum: their amplitudes cancel."""
        short, fixed = self._short
        return short[np.abs(self._phases(wave) @ fixed) < 0.5]

    def matrix(self, wave: int) -> Any:
        """A ``csr_array``, in which the rows and columns that are `absent` mean nothing."""
        import scipy.sparse

        values, shifts, columns, starts = self.entries
        values = values * self._phases(wave)[shifts]
        return scipy.sparse.csr_array((values, columns, starts), 2 * (len(self.members),))

    def embedded(self, wave: int, vector: np.ndarray) -> np.ndarray:
        """The amplitudes of its ``states``."""
        return (vector / self.roots)[self.orbits] * self.signs * self._phases(wave)[self.shifts]

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        """Their values at momentum 0, their shifts and their columns; and where each row starts."""
        torus, count = self.torus, len(self.members)
        pairs = zip(torus.terms, torus.patch.placements, strict=True)
        in_a_row = sum(len(where) * np.count_nonzero(term) / len(term) for term, where in pairs)
        needed, what = int(_BYTES_AN_ENTRY * in_a_row * count), "A sector of that patch"
        require_bytes(needed, count, what, "Lower size.")
        nothing = np.zeros(0, np.int32), np.zeros(0), np.zeros(0, np.int16), np.zeros(0, np.int32)
        rows, *parts = map(np.concatenate, zip(nothing, *self._hops(), strict=True))
        order, starts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=count).cumsum()
        return *(part[order] for part in parts), np.append(0, starts)

    def _hops(self) -> Iterator[tuple[np.ndarray, ...]]:
        """For each copy of each term: rows, values, shifts and columns."""
        import scipy.sparse

        torus, space = self.torus, self.torus.space
        for term, where in zip(torus.terms, torus.patch.placements, strict=True):
            sparse, rest = scipy.sparse.csr_array(term), space.d**space.sites // len(term)
            for move in map(torus.to_front, where if sparse.nnz else ()):
                codes, signs = move.on_all(space.odd, self.members)
                own = sparse[codes // rest].tocoo()
                reached = own.col.astype(int) * rest + codes[own.row] % rest
                reached, back = move.inverse().on_all(space.odd, reached)
                reached = np.searchsorted(self.states, reached)
                columns, signs = self.orbits[reached], signs[own.row] * back * self.signs[reached]
                values = own.data * signs * self.roots[own.row] / self.roots[columns]
                yield own.row.astype(np.int32), values, self.shifts[reached], columns

    def _phases(self, wave: int) -> np.ndarray:
        """The eigenvalue of each translation."""
        phases = np.exp(1j * self.torus.steps @ self.torus.momenta[wave])
        return phases.real if self.torus.is_real and self.opposite(wave) == wave else phases


def _space_of(patch: Patch, terms: Sequence[np.ndarray], odd: tuple[int, ...]) -> Space:
    """With the charges that are alike on all sites."""
    pairs = zip(patch.placements, terms, strict=True)
    orders, charges = uniform_charges(len(odd), ((len(at[0]), term) for at, term in pairs if at))
    return Space(patch.sites, odd, (*orders,), tuple(patch.sites * (*x,) for x in charges.tolist()))


def _landing(patch: Patch, step: np.ndarray, periods: np.ndarray) -> list[int]:
    """Where each site goes. Those of one cell keep their order."""
    cells = np.array(patch.cells)
    moved = np.where(periods > 1, (cells + step) % periods, cells)
    return np.argsort(np.lexsort(moved.T[::-1])).tolist() if step.any() else [*range(len(cells))]
