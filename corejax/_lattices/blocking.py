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
from .lattice import Lattice, cell_points, neighbours, places, point_group_of, unchecked_lattice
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
            "Groups are for a Series and for connected clusters, or for a Scheme. Give the cells "
            "of a block instead."
        )
    if isinstance(block, tuple | list) and len(block) in (2, 3):
        return tuple(positive_integer(side, "block") for side in block)
    return block if isinstance(block, Tile) else positive_integer(block, "block")


def block_or_groups(block: Any) -> Block | Groups:
    return block if isinstance(block, Groups) else checked_block(block)


def sites_in_block(lattice: Lattice, block: Block | Groups) -> int:
    """Raises unless the kind of block suits the lattice."""
    if isinstance(block, Groups):
        return len(points_of(lattice, block)) // len(block.blocks)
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
    """The ``tile`` repeats with the ``vectors``, and lists ``count`` blocks one after another.

    A block is named as a site of the `coarse` lattice: by its tile, and its number there.
    """

    lattice: Lattice
    tile: tuple[Point, ...]
    vectors: tuple[tuple[int, ...], ...]
    count: int = 1

    @property
    def cells(self) -> int:
        """In a tile."""
        return len(self.tile) // len(self.lattice.basis)

    @property
    def each(self) -> int:
        """Sites in a block."""
        return len(self.tile) // self.count

    @property
    def blocks(self) -> list[Point]:
        """Those of tile zero."""
        return [(*len(self.vectors) * (0,), number) for number in range(self.count)]

    @functools.cached_property
    def coarse(self) -> Lattice:
        """Turned and scaled so that its first vector is (1, 0), to compare with other lattices."""
        vectors = np.array(self.vectors) @ self.lattice.vectors
        turned = np.linalg.cholesky(vectors @ vectors.T)
        turned /= turned[0, 0]
        centres = places(self.lattice, self.tile).reshape(self.count, self.each, -1).mean(axis=1)
        links = {
            (own, self.owner(far))
            for own in self.blocks
            for near in self.points([own])
            for far in neighbours(self.lattice, near)
        }
        basis = (centres - centres[0]) @ np.linalg.inv(vectors) @ turned
        return unchecked_lattice(turned, [(a, b) for a, b in links if a != b], basis)

    def locate(self, point: Point) -> tuple[Point, int]:
        """The block that holds a site, and its place there."""
        ((*cell, index),) = self._owners(point)
        return (*cell, index // self.each), index % self.each

    def owner(self, point: Point) -> Point:
        return self.locate(point)[0]

    def points(self, blocks: Sequence[Point]) -> list[Point]:
        """The sites of those blocks, block after block."""
        return [
            moved(point, np.array(block[:-1]) @ self.vectors)
            for block in blocks
            for point in self.tile[block[-1] * self.each :][: self.each]
        ]

    def touched(self, shape: Shape) -> list[Shape]:
        """The blocks that a term of this shape touches, for each copy that starts in a tile."""
        starts = (point[:-1] for point in self.tile if point[-1] == shape[0][-1])
        return [shape_of({self.owner(moved(p, start)) for p in shape}) for start in starts]

    @functools.cached_property
    def point_group(self) -> dict[PointGroupElement, PointGroupElement]:
        """Those that map blocks on blocks, with their action on the coarse lattice."""
        found = {}
        for element in point_group_of(self.lattice):
            image = [element(point) for point in self.tile]
            element = element.then_moved(np.subtract(min(self.tile)[:-1], min(image)[:-1]))
            coarse = np.array(self.vectors) @ element.matrix @ np.linalg.inv(self.vectors)
            owners = [self.owner(element(point)) for point in self.tile]
            origins = tuple(owners[:: self.each])
            are_whole = owners == [own for own in origins for _ in range(self.each)]
            if are_whole and np.allclose(coarse, coarse.round()):
                matrix = tuple(map(tuple, coarse.round().astype(int).tolist()))
                found[element] = PointGroupElement(matrix, origins)
        return found

    @functools.cache  # noqa: B019, as `blocking_of` keeps every instance anyway
    def _owners(self, point: Point) -> list[Point]:
        """Each tile that holds a site, and its place there."""
        tile = np.array(self.tile)
        steps = (point[:-1] - tile[:, :-1]) @ np.linalg.inv(self.vectors)
        hits = (np.abs(steps - steps.round()).max(axis=1) < 1e-9) & (tile[:, -1] == point[-1])
        return [(*steps[i].round().astype(int).tolist(), int(i)) for i in np.flatnonzero(hits)]


@functools.cache
def blocking_of(lattice: Lattice, block: Block | Groups) -> Blocking:
    """The tile of `Groups` is a cell that cuts none of them."""
    if isinstance(block, Groups):
        axes = tuple(map(tuple, np.eye(len(lattice.vectors), dtype=int).tolist()))
        return Blocking(lattice, points_of(lattice, block), axes, len(block.blocks))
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
