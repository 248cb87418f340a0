"""The basis of a sector: one state for each orbit of its group, named by a representative.

The representative r has the smallest code in its orbit. Where the group acts by the characters χ,
the basis state is the sum of conj(χ(g)) g|r> over the elements g, normalized.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from .operations import Operation, signs_of
from .product_states import ProductStates


class Orbits:
    """Product states, gathered by a group that permutes them. Its first element is the identity."""

    def __init__(self, states: ProductStates, group: Sequence[Operation]) -> None:
        self.states, self.order = states, len(group)
        found = np.concatenate([_representatives(codes, group) for codes in states.pieces()])
        self.members = np.stack([element.images(found) for element in group])
        """(group, orbits): the codes that the elements make of each representative."""
        self._places = np.empty(states.size, np.int32)
        self._enter(self.members)

    @property
    def representatives(self) -> np.ndarray:
        return self.members[0]

    @property
    def nbytes(self) -> int:
        return self.members.nbytes + 2 * self._places.nbytes

    def places(self, codes: np.ndarray) -> np.ndarray:
        """Of each state: its orbit times the group's order, plus an element that leads to it."""
        return self._places.take(self.states.numbers(codes))

    def split(self, parts: Sequence[np.ndarray]) -> list["Orbits"]:
        """Each part lists some orbits, such as those of one charge, and numbers them anew.

        The parts take over the table of places, so the whole is of no further use.
        """
        found = [copy.copy(self) for _ in parts]
        for orbits, part in zip(found, parts, strict=True):
            orbits.members = self.members[:, part]
            self._enter(orbits.members)
        return found

    def _enter(self, members: np.ndarray) -> None:
        places = np.arange(members.size, dtype=np.int32).reshape(-1, self.order).T
        self._places[self.states.numbers(members)] = places


class Basis:
    """For the sectors that have the same orbits, and differ in their characters.

    ``phases``, (group, orbits), are those that each element gives each representative.
    """

    def __init__(self, orbits: Orbits, phases: np.ndarray) -> None:
        self.orbits, self.phases, self.size = orbits, phases, len(orbits.representatives)
        fixed = orbits.members == orbits.representatives
        self.norms = np.sqrt(orbits.order / fixed.sum(axis=0))
        """The square root of each orbit's size."""
        self._short = np.flatnonzero(fixed[1:].any(axis=0))
        self._stabilizers = fixed[:, self._short] * phases[:, self._short]

    def absent(self, characters: np.ndarray) -> np.ndarray:
        """The orbits that have no state in the sector, since their amplitudes cancel."""
        return self._short[np.abs(characters.conj() @ self._stabilizers) < 0.5]

    def embedded(self, characters: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The amplitude of each of the product states."""
        amplitudes = characters.conj()[:, None] * self.phases * (vector / self.norms)
        whole = np.zeros(self.orbits.states.size, amplitudes.dtype)
        whole[self._numbers()] = amplitudes
        return whole

    def projected(self, characters: np.ndarray, whole: np.ndarray) -> Any:
        """The adjoint of `embedded`."""
        parts = characters @ (self.phases.conj() * whole[self._numbers()])
        return parts * self.norms / self.orbits.order

    def _numbers(self) -> np.ndarray:
        return self.orbits.states.numbers(self.orbits.members)


def basis_of(states: ProductStates, group: Sequence[Operation]) -> Basis:
    """With the signs of the elements, but without their ``phase``."""
    orbits = Orbits(states, group)
    return Basis(orbits, signs_of(group, states.odd, orbits.representatives))


def _representatives(codes: np.ndarray, group: Sequence[Operation]) -> np.ndarray:
    """A sieve: after k elements, about one state in k is left."""
    for element in group[1:]:
        codes = codes[element.images(codes) >= codes]
    return codes
