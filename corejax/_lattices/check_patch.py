"""The patch on which a step is checked. It is open, and none of the step's clusters."""

import dataclasses
import functools
from collections.abc import Collection
from typing import NamedTuple

from .blocking import Blocking
from .cluster_shapes import from_centre, symmetries_of_blocks
from .lattice import Geometry, neighbours
from .patch import Patch
from .points import Point, Shape, shape_of

_MOST = 32
"""Blocks, which are too many to solve. The missing clusters may lie in another, uncoupled piece."""


class CheckPatch(NamedTuple):
    blocks: Shape
    weight: float
    """Of the smallest clusters that the step lacks: how many a block has on the infinite lattice,
    over how many the patch holds. It turns an error on the patch into one per block."""


@functools.lru_cache(maxsize=64)
def check_patch(blocking: Blocking, new: Geometry, terms: int, wanted: int) -> CheckPatch:
    """For a model of so many terms. It has the ``wanted`` blocks, or the fewest that will do.

    It grows so as to hold every kind of the clusters that are lacking, and else to stay compact.
    """
    every, kinds = Geometry(new.lattice), _lacking(blocking, new, terms)
    size = max(map(len, kinds), default=0)
    beside = functools.cache(functools.partial(neighbours, new.lattice))

    def around(points: Collection[Point]) -> set[Point]:
        return {far for near in points for far in beside(near)}.difference(points)

    def added_by(far: Point) -> list[Shape]:
        sets = {frozenset([far])}
        for _ in range(size - 1):
            sets = {own | {x} for own in sets for x in around(own).intersection(blocks)}
        return [kinds[x] for x in map(shape_of, sets) if x in kinds]

    def merit(far: Point) -> tuple[int, float]:
        inertia = from_centre(every, (*blocks, far)).sum().round(9)
        return len({*held, *added_by(far)}), -inertia

    blocks, held = list(every.shapes(1)[0]), list[Shape]()
    while (len(blocks) < wanted or not held) and len(blocks) < _MOST and around(blocks):
        held += added_by(best := max(sorted(around(blocks)), key=merit))
        blocks.append(best)
    return CheckPatch(shape_of(blocks), len(kinds) / blocking.count / max(len(held), 1))


def _lacking(blocking: Blocking, new: Geometry, terms: int) -> dict[Shape, Shape]:
    """The smallest clusters that have no term, each with the first that has its symmetry."""
    every, used, kinds = Geometry(new.lattice), set(new.first(terms)), dict[Shape, Shape]()
    for size in range(2, len(new.first(terms)[-1]) + 2):
        for shape in (x for x in every.shapes(size) if x not in used and x not in kinds):
            images = (shape_of(map(element, shape)) for element in blocking.point_group.values())
            kinds |= {image: shape for image in images if image not in used}
        if kinds:
            break
    return kinds


def patch_of_sites(fine: Geometry, terms: int, blocking: Blocking, blocks: Shape) -> Patch:
    """With its point group."""
    group = tuple(symmetries_of_blocks(blocking, blocks).values())
    return dataclasses.replace(fine.patch(blocking.points(blocks), terms), point_group=group)
