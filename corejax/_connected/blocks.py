"""Operators on the lattice of blocks, as a network whose links have a colour for each matrix."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expansion.blocks import matrices_on
from .._lattices.blocking import Blocking
from .._lattices.connected import Link, Network
from .._lattices.lattice import Geometry, neighbours
from .._lattices.points import Point, Shape, moved, shape_of
from .._operators.pieces import Piece, dense_on, split_off
from .._operators.waves import Wave
from .._runtime.memory import require_room


class Sites(NamedTuple):
    """A lattice and its blocks."""

    geometry: Geometry
    blocking: Blocking
    parity: np.ndarray
    noise: float
    """Smaller entries of an operator of order one are round-off."""

    @property
    def blocks(self) -> int:
        return self.blocking.count

    @property
    def each(self) -> int:
        """Sites in a block."""
        return self.blocking.each

    @property
    def size(self) -> int:
        """Of a block."""
        return len(self.parity) ** self.each

    @property
    def block_parity(self) -> np.ndarray:
        return np.prod(np.meshgrid(*self.each * [self.parity], indexing="ij"), axis=0).ravel()


OnBlocks = dict[Shape, np.ndarray]
"""For each set of blocks: (parts, states, states), the matrix of each part of an operator."""


def pieces_of(sites: Sites, terms: Sequence[np.ndarray]) -> Iterator[tuple[Shape, np.ndarray]]:
    """Without the sites that only hold a term together, as the corner does for a diagonal bond."""
    lattice = sites.geometry.lattice

    def is_connected(points: set[Point]) -> bool:
        reached = [points.pop()]
        for point in reached:
            reached += (new := points.intersection(neighbours(lattice, point)))
            points -= new
        return not points

    for shape, term in zip(sites.geometry.first(len(terms)), terms, strict=True):
        pieces = [Piece(tuple(range(len(shape))), term)] if term.any() else []
        for i, point in enumerate(shape):
            if pieces and len(shape) > 2 and not is_connected(set(shape) - {point}):
                pieces = [x for piece in pieces for x in split_off(piece, i, sites.parity)]
                pieces = [x for x in pieces if np.abs(x.matrix).max() > sites.noise]
        yield from ((tuple(shape[i] for i in own), matrix) for own, matrix in pieces)


def on_blocks(
    sites: Sites, parts: Sequence[Sequence[np.ndarray]], wave: Wave | None = None
) -> OnBlocks:
    """A ``wave`` that does not repeat with the blocks averages to zero."""
    found: OnBlocks = {}
    if wave is not None and wave.on_blocks(sites.blocking.vectors).turns.any():
        return found
    for number, terms in enumerate(parts):
        for points, matrix in pieces_of(sites, terms):
            for start in (p[:-1] for p in sites.blocking.tile if p[-1] == points[0][-1]):
                located = [sites.blocking.locate(moved(point, start)) for point in points]
                blocks = sorted({block for block, _ in located})
                what = f"A term on {len(blocks)} block(s)"
                require_room(sites.size ** len(blocks), matrix.dtype, what, "Use smaller blocks.")
                places = tuple(sites.each * blocks.index(block) + i for block, i in located)
                own = dense_on(Piece(places, matrix), range(sites.each * len(blocks)), sites.parity)
                own = own * (1 if wave is None else wave.at(start))
                total = found.get(shape := shape_of(blocks), np.zeros((len(parts), *own.shape)))
                found[shape] = total = total.astype(np.result_type(total, own), copy=False)
                total[number] += own
    return {shape: x for shape, x in found.items() if np.abs(x).max() > sites.noise}


def on_each_site(sites: Sites, parts: Sequence[Sequence[np.ndarray]]) -> OnBlocks:
    """(parts, sites, D, D) for each block, from a matrix for each site of the cell."""
    lattice, each = sites.geometry.lattice, range(sites.each)

    def on_block(points: Sequence[Point], matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
        placed = matrices_on(lattice, points, matrices)
        return [dense_on(Piece((i,), own), each, sites.parity) for i, own in placed]

    return {
        (block,): np.array([on_block(sites.blocking.points([block]), own) for own in parts])
        for block in sites.blocking.blocks
    }


def single(sites: Sites, block: int) -> Shape:
    return (sites.blocking.blocks[block],)


class Colour(NamedTuple):
    kinds: tuple[int, ...]
    """The colour of each of its blocks."""
    matrices: list[np.ndarray]
    """Of each operator, as in `OnBlocks`."""


def coloured(
    sites: Sites, operators: Sequence[OnBlocks], probes: Sequence[OnBlocks], counts: Sequence[int]
) -> tuple[Network, dict[int, list[Colour]]]:
    """And by the number of their blocks, the colours. On one block the ``probes`` follow.

    The operators have those ``counts`` of parts.
    """
    singles = [single(sites, block) for block in range(sites.blocks)]
    shapes = sorted({*singles, *itertools.chain(*operators)}, key=lambda x: (len(x), x))
    colours: dict[int, list[Colour]] = collections.defaultdict(list)
    links: list[Link] = []

    def colour_of(shape: Shape, order: tuple[int, ...]) -> int:
        size, known = sites.size ** len(shape), colours[len(shape)]
        matrices: Any = [
            [
                dense_on(Piece(tuple(range(len(order))), x), order, sites.block_parity)
                for x in own[shape]
            ]
            if shape in own
            else np.zeros((count, size, size))
            for own, count in zip(operators, counts, strict=True)
        ]
        matrices = [*map(np.array, matrices), *(own[shape] for own in probes if shape in own)]
        kinds = tuple(links[shape[i][-1]].colours[0] for i in order) if order[1:] else ()
        for number, other in enumerate(known):
            pairs = zip(matrices, other.matrices, strict=True)
            alike = all(np.abs(a - b).max() <= sites.noise for a, b in pairs)
            if alike and kinds in ((), other.kinds):
                return number
        known.append(Colour(kinds or (len(known),), matrices))
        return len(known) - 1

    for shape in shapes:
        orders = itertools.permutations(range(len(shape)))
        links.append(Link(shape, tuple(colour_of(shape, order) for order in orders)))
    return tuple(links), dict(colours)
