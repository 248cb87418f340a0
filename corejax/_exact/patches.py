"""The low levels of any finite patch: an open chain or cluster, a ring, a cylinder or a torus."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .._lattices.patch import Patch
from .._operators.charges import uniform_charges
from .._operators.flux import Flux
from .._runtime.checks import require_two_states
from .basis import Basis, basis_of
from .charges import Space, classes_of, odd_states, state_with
from .hops import hops_of
from .matrices import Matrices
from .operations import digits_of, factors_of, identity, signs_of
from .product_states import (
    ProductStates,
    SomeStates,
    StatesOfCharge,
    chain_states,
    require_listable,
)
from .search import Block, LevelSearch
from .sectors import Image, Sector, Translations, sectors_of, with_momentum
from .symmetries import Symmetries, locals_of, symmetries_of

_BYTES_A_STATE, _BYTES_A_LEVEL = 48, 16
"""Its code and its orbit, and the arrays from which those are made."""
_SMALLEST = 1000
"""Python takes longer to halve a sector of this size than SciPy does to solve it."""


def require_patch(d: int, sites: int, levels: int, remedy: str) -> None:
    """The size of a sector is known only later, and is checked again."""
    require_two_states(d)
    each = _BYTES_A_STATE + _BYTES_A_LEVEL * levels
    require_listable(d, (), sites, False, each, "That patch", remedy)


@dataclasses.dataclass(frozen=True, eq=False)
class PatchLevel:
    """The ``vector`` lies in the ``sector``, and the state is its ``image``."""

    energy: float
    vector: np.ndarray
    sector: Sector
    image: Image
    owner: "PatchLevels"

    @property
    def momentum(self) -> np.ndarray:
        """The phase of a step along each of the lattice's vectors; NaN where it is open."""
        return np.where(self.owner.periods > 1, self.owner.momenta[self.image.momentum], np.nan)

    def state(self) -> tuple[ProductStates, np.ndarray]:
        """Some product states, and its amplitudes on those."""
        basis, _, characters = self.owner.block(self.sector)
        states, state = basis.orbits.states, basis.embedded(characters, self.vector)
        if self.image != self.sector.images[0]:
            codes, operation = states.codes(), self.image.operation
            order = np.argsort(images := operation.images(codes))
            state = (signs_of([operation], states.odd, codes)[0] * state)[order]
            states = SomeStates(states.sites, states.odd, images[order])
        return states, state.conj() if self.image.time_reversed else state

    def density(self, places: Sequence[Sequence[int]]) -> Any:
        """The sum of the reduced density matrices of those places, of equally many sites."""
        states, state = self.state()
        return sum(states.density(state, state, place) for place in places)

    def occupations(self) -> np.ndarray:
        """(d,): how many sites are in each state."""
        orbits, d = self.owner.block(self.sector).basis.orbits, len(self.owner.odd)
        each = digits_of(orbits.representatives, d, orbits.states.sites)
        counts = np.sum([np.bincount(x, np.abs(self.vector) ** 2, d) for x in each], axis=0)
        counts = np.mean([counts[np.argsort(x.states)] for x in self.sector.group], axis=0)
        return np.asarray(counts[np.argsort(self.image.operation.states)])

    def slopes(self) -> list[np.ndarray]:
        """For each term, the matrix whose trace with a change of it is the change of the energy."""
        pairs = zip(self.owner.terms, self.owner.patch.placements, strict=False)
        return [self.density(where) + np.zeros(term.shape) for term, where in pairs]


class PatchLevels(LevelSearch[Sector, PatchLevel]):
    """``periods`` has the cells along each closed direction, and 1 for an open one."""

    def __init__(
        self,
        patch: Patch,
        periods: Sequence[int],
        terms: Sequence[np.ndarray],
        parity: np.ndarray | None,
        noise: float,
        flux: Flux = (),
    ) -> None:
        super().__init__(f"patch of {patch.sites} sites")
        self.is_real = all(np.abs(term.imag).max() <= noise for term in terms)
        self._locals = locals_of(patch, [x.real if self.is_real else x for x in terms], noise)
        self.patch, self.periods, self.flux = patch, np.array(periods), flux
        self.terms, self.odd = [x.matrix for x in self._locals], odd_states(len(terms[0]), parity)
        steps = np.array(list(np.ndindex(*periods)))
        self.momenta = 2 * np.pi * steps / self.periods
        one, cells = identity(patch.sites, len(self.odd)), int(self.periods.prod())
        turns = steps * (cells // self.periods) @ steps.T % cells
        self._translations = Translations(
            tuple(one._replace(sites=_landing(patch, step, self.periods)) for step in steps),
            tuple(tuple(Fraction(x, cells) for x in row) for row in turns.tolist()),
        )
        self._hops = hops_of(patch.sites, self.odd, self.terms, patch.placements)
        self._states: Callable[[int], ProductStates]
        self._blocks: dict[Any, tuple[Basis, Matrices]] = {}

    def lowest(
        self,
        count: int,
        has_charges: Callable[[np.ndarray], Any] = lambda states: np.True_,
        has_momentum: Callable[[np.ndarray], bool] = lambda momentum: True,
    ) -> list[PatchLevel]:
        """With each member of a multiplet; there may be fewer.

        ``has_charges`` says of product states, (sites, ...), whether their charges are wanted.
        """
        wanted = [k for k, momentum in enumerate(self.momenta) if has_momentum(momentum)]
        if self.flux:
            return self.lowest_in(count, self._gauge_sectors(has_charges, wanted))
        symmetries = self._symmetries
        space, charges = symmetries.space, range(len(classes_of(symmetries.space).counts))
        own = [q for q in charges if has_charges(np.array(state_with(space, q)))]
        # Every multiplet has a member with Sz = 0 or 1/2, and one level needs no more.
        if count > 1 or len(own) < len(charges):
            symmetries = symmetries._replace(raising=None)
        labels = tuple((q, k) for q in own for k in wanted)
        self._states = functools.partial(StatesOfCharge, space)
        found = sectors_of(symmetries, _SMALLEST, self._translations, labels, self.is_real)
        # The first sectors set a ceiling, above which the search of the others ends early.
        self.lowest_in(count, found[:2])
        return self.lowest_in(count, found)

    def _gauge_sectors(self, has_charges: Callable[..., Any], wanted: list[int]) -> list[Sector]:
        """Gauss's law leaves few of very many states, so those are listed and sifted."""
        (shifts, momenta), sites = self._translations, self.patch.sites
        every = chain_states(sites, self.odd, self.flux, closed=len(shifts) > 1)
        sifted = [
            codes[np.broadcast_to(has_charges(digits_of(codes, every.d, sites)), len(codes))]
            for codes in every.pieces()
        ]
        states = SomeStates(sites, self.odd, np.concatenate([every.codes(0, 0), *sifted]))
        self._states = lambda _: states
        return [
            Sector(0, with_momentum(shifts, momenta[k]), (Image(shifts[0], k),), states.size)
            for k in (wanted if states.size else ())
        ]

    @functools.cached_property
    def _symmetries(self) -> Symmetries:
        """Translations must keep the charges, so those of a torus are alike on all sites."""
        patch, d, shifts = self.patch, len(self.odd), len(self.momenta)
        terms = ((len(term.copies[0]), term.matrix) for term in self._locals if term.copies)
        orders, charges = uniform_charges(d, terms)
        uniform = Space(
            patch.sites, self.odd, (*orders,), (*(patch.sites * (*x,) for x in charges),)
        )
        if classes_of(uniform).counts.max() <= _SMALLEST * shifts:
            return Symmetries(uniform)
        found = symmetries_of(patch, [self._locals], self.odd, (d,))
        more = len(classes_of(found.space).counts) > len(classes_of(uniform).counts)
        return found if found.space.complete and not (more and shifts > 1) else Symmetries(uniform)

    def block(self, sector: Sector) -> Block:
        """Sectors whose groups permute alike share their basis, and differ in characters."""
        key = sector.charge, tuple(element.permutation for element in sector.group)
        if key not in self._blocks:
            basis = basis_of(self._states(sector.charge), sector.group)
            self._blocks[key] = basis, Matrices(basis, self._hops, self.terms)
        basis, matrices = self._blocks[key]
        codes = basis.orbits.representatives[:1]
        signs = signs_of(sector.group, self.odd, codes)[:, 0] * basis.phases[:, 0]
        return Block(basis, matrices, signs * factors_of([-x.phase for x in sector.group]))

    def forget(self) -> None:
        """Free its tables. A level's density would make them again."""
        self._blocks.clear()

    def _levels(self, energy: float, vector: np.ndarray, sector: Sector) -> Any:
        return {sector: [PatchLevel(energy, vector, sector, x, self) for x in sector.images]}

    def _is_likely(self, sector: Sector) -> bool:
        return not any(2 * element.phase % 1 for element in sector.group)


def _landing(patch: Patch, step: np.ndarray, periods: np.ndarray) -> tuple[int, ...]:
    """Where each site goes. Those of one cell keep their order."""
    cells = np.array(patch.cells)
    moved = np.where(periods > 1, (cells + step) % periods, cells)
    return tuple(
        np.argsort(np.lexsort(moved.T[::-1])).tolist() if step.any() else range(len(cells))
    )
