"""Boxes of blocks, and how their sums combine into those of the infinite lattice.

The *order* of a box is the sum of its sides, counted so that one block has order 1.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._lattices.patch import Patch
from .._lattices.point_group import PointGroupElement
from .._lattices.points import Point, Shape, moved
from .._step.subtraction import connected_terms

Sides = tuple[int, ...]


def order_of(sides: Sequence[int]) -> int:
    return sum(sides) - len(sides) + 1


def sides_of(shape: Shape) -> Sides:
    """Of the smallest box that holds it."""
    return tuple((np.ptp(shape, axis=0)[:-1] + 1).tolist())


def largest_box(dimensions: int, order: int) -> Sides:
    """The one of that order with the most blocks."""
    side, longer = divmod(order - 1, dimensions)
    return longer * (side + 2,) + (dimensions - longer) * (side + 1,)


def orders_within(dimensions: int, blocks: int) -> int:
    """How many orders have no box of more blocks."""
    order = max(0, dimensions * (int(min(blocks, 10**6) ** (1 / dimensions)) - 2))
    while order < 10**6 and math.prod(largest_box(dimensions, order + 1)) <= blocks:
        order += 1
    return order


@functools.cache
def boxes_up_to(dimensions: int, orders: int) -> tuple[Sides, ...]:
    every = itertools.product(range(1, orders + 1), repeat=dimensions)
    return tuple(sorted((sides for sides in every if order_of(sides) <= orders), key=order_of))


@functools.cache
def subtraction(dimensions: int, orders: int) -> np.ndarray:
    """(orders, boxes): the connected terms of each order, which are linear in the boxes' sums."""
    boxes = boxes_up_to(dimensions, orders)

    def embed(box: Sides, terms: Any) -> Any:
        copies = np.maximum(np.subtract(box, boxes[: len(terms)]) + 1, 0).prod(axis=1)
        return copies @ np.array(terms)

    connected = np.array(connected_terms(boxes, list(np.eye(len(boxes))), embed))
    return np.equal.outer(np.arange(orders) + 1, list(map(order_of, boxes))) @ connected


@functools.cache
def displacements(dimensions: int, orders: int) -> np.ndarray:
    """(count, dimensions): from any block of a box to any other."""
    every = np.array(list(itertools.product(range(1 - orders, orders), repeat=dimensions)))
    return every[np.abs(every).sum(axis=1) < orders]


@functools.cache
def displacements_of(dimensions: int, count: int) -> np.ndarray:
    """Those `displacements` of which there are so many."""
    every = (displacements(dimensions, orders) for orders in itertools.count(1))
    return next(own for own in every if len(own) >= count)


@functools.cache
def axis_permutations(dimensions: int) -> tuple[PointGroupElement, ...]:
    """The permutations of the axes, the identity first."""
    axes = np.eye(dimensions, dtype=int).tolist()
    origin = ((0,) * (dimensions + 1),)
    return tuple(
        PointGroupElement(rows, origin) for rows in itertools.permutations(map(tuple, axes))
    )


def permuted_boxes(sides: Sides) -> dict[Sides, int]:
    """Each orientation of the box, with the first of the `axis_permutations` that gives it."""
    found: dict[Sides, int] = {}
    for number, permutation in enumerate(axis_permutations(len(sides))):
        found.setdefault(permutation((*sides, 0))[:-1], number)
    return found


@functools.lru_cache(maxsize=1024)
def patch_of(sides: Sides, shapes: tuple[Shape, ...]) -> Patch:
    """The box with each copy of the ``shapes`` that fits, and all its rotations and reflections."""
    cells = np.array(list(np.ndindex(sides)))
    number: dict[Point, int] = {(*cell, 0): i for i, cell in enumerate(cells.tolist())}
    placements = []
    for shape in shapes:
        copies: Any = (tuple(number.get(moved(p, cell)) for p in shape) for cell in cells)
        placements.append(tuple(copy for copy in copies if None not in copy))
    point_group = [
        tuple(
            np.ravel_multi_index(
                np.where(flips, np.subtract(sides, 1) - own, own).T, sides
            ).tolist()
        )
        for own in (cells @ permutation.matrix for permutation in axis_permutations(len(sides)))
        if (own < sides).all()
        for flips in itertools.product((True, False), repeat=len(sides))
    ]
    places = tuple(map(tuple, cells.tolist()))
    distinct = tuple(dict.fromkeys(point_group))
    return Patch(len(cells), tuple(placements), point_group[0], places, distinct)
