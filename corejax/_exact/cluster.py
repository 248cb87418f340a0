"""A cluster whose couplings are known, in its real sectors. Their plans are kept for the next."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._kernel.sparse import SparseRows, pick
from .._lattices.patch import Placements
from .._runtime.devices import resident
from .._runtime.recent import recent
from .basis import Basis, Orbits
from .charges import classes_of
from .hops import Hops, hops_of
from .matrices import Table, rows_of, table_of
from .operations import State, factors_of, signs_of
from .product_states import StatesOfCharge
from .sectors import Sector, sectors_of
from .symmetries import Local, Symmetries

_SMALLEST = 96
"""To diagonalize a sector of this size takes about as long as Python does to set one up."""

Rows = Any
"""Vectors over all product states: (count, N); or products of two such, over the two halves."""


class Embedding(NamedTuple):
    """A basis state of a sector, or of an image of it, sums its members with their signs."""

    members: np.ndarray
    signs: np.ndarray
    """(images, group, orbits) both. Where an element fixes a member, that comes again."""
    norms: np.ndarray
    """(orbits,): the square root of each one's size, or 0 if it has no state in the sector."""

    def projected(self, rows: Rows) -> np.ndarray:
        """(orbits, count)"""
        # Whole rows of the transposes are gathered several times as fast as single entries.
        parts = [np.ascontiguousarray(x.T) for x in (rows if isinstance(rows, tuple) else [rows])]
        found = np.zeros((len(self.norms), parts[0].shape[1]), parts[0].dtype)
        for codes, signs in zip(self.members[0], self.signs[0], strict=True):
            codes = np.divmod(codes, len(parts[1])) if parts[1:] else [codes]
            values = functools.reduce(np.multiply, map(pick, parts, codes))
            found += signs[:, None] * values
        return found * (self.norms / self.signs.shape[1])[:, None]

    def write(self, vector: np.ndarray, image: int, state: np.ndarray) -> None:
        """Into a ``state`` of zeros over all product states."""
        amplitudes = vector / np.where(self.norms > 0, self.norms, np.inf)
        state[self.members[image]] = self.signs[image] * amplitudes


class Cluster:
    def __init__(self, terms: Sequence[Local], symmetries: Symmetries) -> None:
        self.symmetries, self.space = symmetries, symmetries.space
        self.matrices = tuple(term.matrix for term in terms)
        self.bound = self.matrices[0].real.dtype.type(
            sum(len(term.copies) * np.abs(term.matrix).sum(axis=1).max() for term in terms)
        )
        """No eigenvalue is larger in size."""
        self._pattern = tuple(((term.matrix != 0).tobytes(), term.copies) for term in terms)
        self.hops = _hops(self.space.sites, self.space.odd, self._pattern)

    def sectors(self) -> tuple[Sector, ...]:
        return sectors_of(self.symmetries, _SMALLEST)

    def embedding(self, sector: Sector) -> Embedding:
        def make() -> Embedding:
            odd, orbits = self.space.odd, self._orbits(sector)
            signs = signs_of(sector.group, odd, orbits.representatives)
            signs *= factors_of([x.phase for x in sector.group]).round().astype(np.int8)[:, None]
            basis, codes = Basis(orbits, signs), orbits.members.ravel()
            basis.norms[basis.absent(np.ones(len(signs)))] = 0
            images = [image.operation for image in sector.images]
            members = np.reshape([x.images(codes) for x in images], (-1, *signs.shape))
            moved = signs_of(images, odd, codes).reshape(members.shape)
            return Embedding(members, moved * signs, basis.norms.astype(self.bound.dtype))

        return recent((self.space, sector, self.bound.dtype), make)

    def rows(self, sector: Sector, on_device: bool = False) -> SparseRows:
        def make() -> Table:
            table = table_of(self._orbits(sector), self.hops)
            return resident(table) if on_device else table

        table = recent((*self._key(sector), self._pattern, on_device), make)
        _, signs, norms = self.embedding(sector)
        numbers = self.matrices, signs[0], norms
        return rows_of(table, self.hops, *(resident(numbers) if on_device else numbers))

    def states_with_charge_of(self, code: int) -> np.ndarray:
        charges = classes_of(self.space).of_all()
        return np.flatnonzero(charges == charges[code])

    def _key(self, sector: Sector) -> tuple[Any, ...]:
        return self.space, sector.charge, tuple(x.permutation for x in sector.group)

    def _orbits(self, sector: Sector) -> Orbits:
        def make() -> Orbits:
            return Orbits(StatesOfCharge(self.space, sector.charge), sector.group)

        return recent(self._key(sector), make)


@functools.lru_cache(maxsize=64)
def _hops(sites: int, odd: State, terms: tuple[tuple[bytes, Placements], ...]) -> Hops:
    """Each entry that is not zero gets a number of its own."""
    marks = [np.frombuffer(x, bool).reshape(math.isqrt(len(x)), -1) for x, _ in terms]
    patterns = [
        mark * (1 + i + len(marks) * np.arange(mark.size).reshape(mark.shape))
        for i, mark in enumerate(marks)
    ]
    return hops_of(sites, odd, patterns, [copies for _, copies in terms])
