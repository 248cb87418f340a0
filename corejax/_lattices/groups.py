"""Several blocks in a cell."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from .lattice import Lattice
from .points import Point, Shape, moved


@dataclasses.dataclass(frozen=True, init=False)
class Groups:
    """The blocks of a cell, for a `Scheme`, a `Series` or connected clusters. All cells have them.

    ``Groups([[(0, 0, 0), (0, 0, 1)], [(1, 0, 2), (0, 1, 3)]])`` makes two dimers of four sites.

    Attributes:
        blocks: the positions of each, which may lie in any cells. All have equally many, and each
            site of the cell comes once.
    """

    blocks: tuple[tuple[tuple[int, ...], ...], ...]

    def __init__(self, blocks: Any) -> None:
        try:
            array = np.array(blocks)
        except ValueError:
            array = np.zeros(0)
        if array.ndim != 3 or array.dtype.kind not in "iu" or not array.size:
            raise ValueError(
                "Groups takes a list of blocks, each a list of equally many positions, as in "
                "[[(0, 0, 0), (0, 0, 1)], [(1, 0, 2), (0, 1, 3)]]."
            )
        object.__setattr__(self, "blocks", tuple(tuple(map(tuple, x)) for x in array.tolist()))


def points_of(lattice: Lattice, groups: Groups) -> tuple[Point, ...]:
    """Block after block. It raises unless they cover the lattice once."""
    if lattice._unmerged is not None and len(groups.blocks[0][0]) > len(lattice.vectors):
        raise ValueError(
            "Where the sites are of different kinds, a block is made of whole cells. Give their "
            "number along each axis, and choose the cell so that it holds the strong bonds."
        )
    points = tuple(lattice.point(position) for block in groups.blocks for position in block)
    if (sites := sorted(point[-1] for point in points)) != list(range(len(lattice.basis))):
        raise ValueError(
            f"The groups must hold each of a cell's {len(lattice.basis)} site(s) once, but hold "
            f"the sites {sites}. For a block of several cells, give their number along each axis."
        )
    return points


def joined_by(lattice: Lattice, bonds: Iterable[Shape]) -> Groups | None:
    """The pieces that those bonds hold together, if they are finite and of one size."""
    origin = (0,) * len(lattice.vectors)
    pieces = [{(*origin, site)} for site in range(len(lattice.basis))]

    def piece_around(point: Point) -> set[Point]:
        own, twin = next((x, p) for x in pieces for p in x if p[-1] == point[-1])
        pieces.remove(own)
        return {moved(p, np.subtract(point, twin)[:-1]) for p in own}

    for near, far in bonds:
        piece = piece_around(near)
        if far not in piece and any(p[-1] == far[-1] for p in piece):
            return None
        pieces.append(piece if far in piece else piece | piece_around(far))
    if len(set(map(len, pieces))) > 1:
        return None
    blocks = sorted((sorted(x, key=lambda p: p[-1]) for x in pieces), key=lambda x: x[0][-1])
    return Groups([[lattice.position(moved(p, x[0][:-1], -1)) for p in x] for x in blocks])
