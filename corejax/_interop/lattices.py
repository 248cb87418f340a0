"""Another package's lattice, with bonds that connect all its sites."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._lattices.lattice import Lattice, cell_points, neighbours, places
from .._lattices.points import Point

Bond = Sequence[Sequence[int]]
"""Two points (x, y, site)."""
_REACH = 2
"""In cells. Pairs that the package does not list are sought this far, and paths twice as far."""
_SAME_LENGTH = 1e-5
"""Relative to a cell's side. Positions are often given to six digits."""


def lattice_of(
    vectors: Any, basis: Any, bonds: Iterable[Bond], others: Iterable[Bond] = ()
) -> Lattice:
    """If the ``bonds`` leave sites apart, the shortest ``others`` join them, and then any pairs."""
    if np.shape(vectors) != (2, 2):
        raise ValueError(
            "That lattice is no plane. For a chain or a ladder, leave the argument out."
        )

    def with_bonds(own: Iterable[Bond]) -> Lattice:
        return Lattice(vectors, [[position_of(x, len(basis)) for x in bond] for bond in own], basis)

    bare, chosen = with_bonds([((0, 0, 0), (1, 0, 0))]), list(bonds)
    cells = itertools.product(range(-_REACH, _REACH + 1), repeat=2)
    pairs = itertools.product(cell_points(bare, [(0, 0)]), cell_points(bare, cells))
    apart = (pair for pair in pairs if pair[0] != pair[1])
    for shell in itertools.chain(_shells(bare, others), _shells(bare, apart)):
        if chosen and _is_connected(with_bonds(chosen)):
            break
        chosen += shell
    return with_bonds(chosen)


def position_of(point: Sequence[int], sites: int) -> tuple[int, ...]:
    return tuple(map(int, point if sites > 1 else point[:-1]))


def _shells(lattice: Lattice, pairs: Iterable[Any]) -> Iterator[list[Bond]]:
    """Those of each length together, the shortest first."""
    left = [(np.linalg.norm(np.subtract(*places(lattice, pair))), pair) for pair in pairs]
    while left:
        longest = min(length for length, _ in left) + _SAME_LENGTH * np.abs(lattice.vectors).max()
        yield [pair for length, pair in left if length <= longest]
        left = [(length, pair) for length, pair in left if length > longest]


def _is_connected(lattice: Lattice) -> bool:
    """Whether bonds lead from one site to all those of its cell and of the next along each axis."""
    reached: set[Point] = {(0, 0, 0)}
    front = reached
    while front:
        steps = {far for near in front for far in neighbours(lattice, near)} - reached
        front = {point for point in steps if max(map(abs, point[:-1])) <= 2 * _REACH}
        reached = reached | front
    return reached.issuperset(cell_points(lattice, [(0, 0), (1, 0), (0, 1)]))
