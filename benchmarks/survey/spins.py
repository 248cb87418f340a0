"""Spins 1/2 on a chain or any other lattice, as sums of products of Pauli matrices."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

import corejax as cj

X, Y, Z = range(3)
Point = tuple[int, ...]
"""The coordinates of a cell, and then the site in it."""
Link = tuple[Point, Point]
Term = tuple[float, tuple[tuple[int, Point], ...]]
"""A coupling, and the axis and point of each Pauli matrix that it multiplies."""


def position(point: Point, sites: int) -> Point:
    """As the library takes it, for so many sites a cell."""
    return point if sites > 1 else point[:-1]


class SpinModel(NamedTuple):
    """One copy of each term, on a chain if there is no lattice.

    The answers are found for the terms as they stand. `build` turns the spins to the ``axes``.
    """

    terms: list[Term]
    lattice: cj.lattices.Lattice | None = None
    axes: np.ndarray = np.eye(3)

    @property
    def sites(self) -> int:
        """In a cell."""
        return 1 + max(point[-1] for _, factors in self.terms for _, point in factors)

    def plus(self, terms: list[Term]) -> "SpinModel":
        return self._replace(terms=self.terms + terms)

    def build(self) -> cj.Hamiltonian:
        p, sites = cj.sites.Pauli(), self.sites

        def factor(axis: int, point: Point) -> Any:
            parts = zip(self.axes[axis].tolist(), (p.X, p.Y, p.Z), strict=True)
            return sum(share * pauli(*position(point, sites)) for share, pauli in parts if share)

        total = sum(c * reduce(mul, (factor(*f) for f in factors)) for c, factors in self.terms)
        if self.lattice is None:
            return cj.Hamiltonian.chain(total)
        return cj.Hamiltonian.on(self.lattice, total)


def field(axis: int, strength: float, points: Iterable[Point]) -> list[Term]:
    return [(float(strength), ((axis, point),)) for point in points if strength]


def exchange(couplings: Sequence[float], links: Iterable[Link]) -> list[Term]:
    """XX, YY and ZZ on each link."""
    return [
        (float(coupling), ((axis, a), (axis, b)))
        for a, b in links
        for axis, coupling in enumerate(couplings)
        if coupling
    ]


def ising(coupling: float, links: Iterable[Link]) -> list[Term]:
    return exchange((0, 0, coupling), links)
