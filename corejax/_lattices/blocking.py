"""A lattice cut into blocks, and the coarser lattice that those form."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.checks import positive_integer
from .groups import Groups, points_of
from .lattice import Lattice, cell_points, neighbours, point_group_of, unchecked_lattice
from .point_group import PointGroupElement
from .points import Point, Shape, moved, shape_of


@dataclasses.dataclass(frozen=True, init=False)
class Tile:
    """A block of any shape, for ``Scheme(block=...)``.

    Attributes:
        sites: its positions.
        vectors: the two translations from block to block, in cells.
    """

    sites: tuple[tuple[int, ...], ...]
    vectors: tuple[tuple[int, ...], ...]

    def __init__(self, sites: Any, vectors: Any) -> None:
        for name, value in (("sites", sites), ("vectors", vectors)):
            try:
                array = np.array(value)
            except ValueError:
                array = np.zeros(0)
            if array.ndim != 2 or array.dtype.kind not in "iu" or not array.size:
                raise ValueError(f"A tile's {name} must be a list of tuples of integers.")
            object.__setattr__(self, name, tuple(map(tuple, array.tolist())))
        if np.shape(self.vectors) != (2, 2) or not round(np.linalg.det(self.vectors)):
            raise ValueError("A tile's vectors must be two translations that are not parallel.")


Block = int | tuple[int, ...] | Tile


def checked_block(block: Any) -> Block:
    if isinstance(block, Groups):
        raise ValueError(
            "Groups are for a Series and for connected clusters. Give the cells of a block instead."
        )
    if isinstance(block, tuple | list) and len(block) in (2, 3):
        return tuple(positive_integer(side, "block") for side in block)
    return block if isinstance(block, Tile) else positive_integer(block, "block")


def sites_in_block(lattice: Lattice, block: Block) -> int:
    """Raises unless the kind of block suits the lattice."""
    dimensions = 2 if isinstance(block, Tile) else np.size(block)
    if dimensions != len(lattice.vectors):
        remedies = "a number of sites", "(cells, cells) or a Tile", "(cells, cells, cells)"
        remedy = remedies[len(lattice.vectors) - 1]
        raise ValueError(f"On this lattice, block must be {remedy}; not {block!r}.")
    if isinstance(block, Tile):
        return len(block.sites)
    return math.prod(block) * len(lattice.basis) if isinstance(block, tuple) else block


@dataclasses.dataclass(frozen=True)
class Blocking:
    lattice: Lattice
    tile: tuple[Point, ...]
    vectors: tuple[tuple[int, ...], ...]

    @property
    def cells(self) -> int:
        """In a block."""
        return len(self.tile) // len(self.lattice.basis)

    @functools.cached_property
    def coarse(self) -> Lattice:
        """Turned and scaled so that its first vector is (1, 0), to compare with other lattices."""
        vectors = np.array(self.vectors) @ self.lattice.vectors
        turned = np.linalg.cholesky(vectors @ vectors.T)
        own = (0,) * (len(vectors) + 1)
        others = {self.owner(far) for near in self.tile for far in neighbours(self.lattice, near)}
        return unchecked_lattice(turned / turned[0, 0], [(own, other) for other in others - {own}])

    def owner(self, point: Point) -> Point:
        """The block that holds a site, as a site of the coarse lattice."""
        ((*cell, _),) = self._owners(point)
        return (*cell, 0)

    def points(self, blocks: Sequence[Point]) -> list[Point]:
        """The sites of those blocks, block after block."""
        return [
            moved(p, np.array(block[:-1]) @ self.vectors) for block in blocks for p in self.tile
        ]

    def touched(self, shape: Shape) -> list[Shape]:
        """The blocks that a term of this shape touches, for each copy that starts in a block."""
        starts = (point[:-1] for point in self.tile if point[-1] == shape[0][-1])
        return [shape_of({self.owner(moved(p, start)) for p in shape}) for start in starts]

    @functools.cached_property
    def point_group(self) -> dict[PointGroupElement, PointGroupElement]:
        """Those that keep block zero and map blocks on blocks, with their action on those."""
        found = {}
        for element in point_group_of(self.lattice):
            image = [element(point) for point in self.tile]
            element = element.then_moved(np.subtract(min(self.tile)[:-1], min(image)[:-1]))
            coarse = np.array(self.vectors) @ element.matrix @ np.linalg.inv(self.vectors)
            if set(map(element, self.tile)) == set(self.tile) and np.allclose(
                coarse, coarse.round()
            ):
                matrix = tuple(map(tuple, coarse.round().astype(int).tolist()))
                found[element] = PointGroupElement(matrix, ((0,) * (len(matrix) + 1),))
        return found

    def _owners(self, point: Point) -> list[Point]:
        tile = np.array(self.tile)
        steps = (point[:-1] - tile[:, :-1]) @ np.linalg.inv(self.vectors)
        hits = (np.abs(steps - steps.round()).max(axis=1) < 1e-9) & (tile[:, -1] == point[-1])
        return [(*cell, 0) for cell in steps[hits].round().astype(int).tolist()]


@functools.cache
def blocking_of(lattice: Lattice, block: Block | Groups) -> Blocking:
    """The blocks of `Groups` count as one, which is a cell that cuts none of them."""
    if isinstance(block, Groups):
        axes = np.eye(len(lattice.vectors), dtype=int).tolist()
        return Blocking(lattice, points_of(lattice, block), tuple(map(tuple, axes)))
    sites_in_block(lattice, block)
    if not isinstance(block, Tile):
        size = block if isinstance(block, tuple) else (block,)
        tile = cell_points(lattice, itertools.product(*map(range, size)))
        return Blocking(lattice, tuple(tile), tuple(map(tuple, np.diag(size).tolist())))
    result = Blocking(lattice, tuple(map(lattice.point, block.sites)), block.vectors)
    needed = round(abs(np.linalg.det(block.vectors))) * len(lattice.basis)
    for point in result.tile:
        if len(result._owners(point)) > 1:
            raise ValueError(
                f"The blocks do not tile the lattice: several of them hold "
                f"{lattice.position(point)}. Change the tile's sites or its vectors."
            )
    if len(result.tile) != needed:
        raise ValueError(
            f"The blocks do not tile the lattice: their vectors leave room for {needed} sites, and "
            f"the tile has {len(result.tile)}. Change the tile's sites or its vectors."
        )
    return result
