"""Units that share corners, as the kagome lattice's triangles and the pyrochlore's tetrahedra do.

Each link between blocks belongs to one unit.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .points import Point, Shape, moved

_LONGEST_LOOP = 8
"""In units; hexagons have six. A longer one is taken as this, on the safe side."""


class Unit(NamedTuple):
    blocks: Shape
    links: dict[int, Point]
    """By the number of each of its links, the first block of that."""


@functools.lru_cache(maxsize=16)
def units_of(shapes: tuple[Shape, ...]) -> list[Unit]:
    """Those of a cell, from the shapes of its links.

    Each grows from the largest link that is left, for as long as all its blocks are joined in pairs
    by links of their own. So a triangular lattice gets the triangles that point one way, and a
    square lattice its bonds.
    """
    left, found = {i: shape for i, shape in enumerate(shapes) if len(shape) > 1}, []

    def links_in(blocks: Shape) -> dict[int, Point]:
        every = ((i, copy) for i, x in left.items() for p in blocks for copy in _copies(x, p))
        return {i: copy[0] for i, copy in every if set(copy) <= set(blocks)}

    while left:
        blocks = max(left.values(), key=len)
        near = {p for x in left.values() for copy in _copies(x, blocks[0]) for p in copy}
        for new in sorted(near - set(blocks)) if len(blocks) == 2 else ():
            if len(links_in((*blocks, new))) == math.comb(len(blocks) + 1, 2):
                blocks += (new,)
        found.append(Unit(blocks, links_in(blocks)))
        left = {i: shape for i, shape in left.items() if i not in found[-1].links}
    return found


def shares_corners(shapes: tuple[Shape, ...]) -> int:
    """The corners of the units, if those are alike, no mere bonds, and meet in twos; else 0."""
    units, cell = units_of(shapes), sum(len(shape) == 1 for shape in shapes)
    sizes = {len(unit.blocks) for unit in units}
    meeting = np.bincount([block[-1] for unit in units for block in unit.blocks], minlength=cell)
    return max(sizes) if len(sizes) == 1 and max(sizes) > 2 and (meeting == 2).all() else 0


@functools.lru_cache(maxsize=16)
def shortest_loop(shapes: tuple[Shape, ...]) -> int:
    """The units in it. Two paths from one block then meet, after as many blocks and units."""
    units = [tuple(sorted(unit.blocks)) for unit in units_of(shapes)]

    def around(node: Any, is_block: bool) -> Any:
        return [copy for unit in units for copy in _copies(unit, node)] if is_block else node

    paths: list[Any] = [(block, None, block) for (block, *rest) in shapes if not rest]
    for length in range(1, _LONGEST_LOOP):
        paths = [
            (start, end, new)
            for start, before, end in paths
            for new in around(end, length % 2 == 1)
            if new != before
        ]
        if len({(start, end) for start, _, end in paths}) < len(paths):
            return length
    return _LONGEST_LOOP


def _copies(shape: Shape, point: Point) -> list[Shape]:
    """Those through that point."""
    steps = (np.subtract(point, own)[:-1] for own in shape if own[-1] == point[-1])
    return [tuple(moved(own, step) for own in shape) for step in steps]
