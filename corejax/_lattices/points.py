"""Sites by their integer coordinates, and shapes made of them."""

from collections.abc import Iterable

Point = tuple[int, ...]
"""A site: the coordinates of its cell, then its number within the cell."""
Shape = tuple[Point, ...]
"""Sites in rising order, moved so that the first is in cell zero."""


def shape_of(points: Iterable[Point]) -> Shape:
    ordered = sorted(points)
    return tuple(moved(point, ordered[0][:-1], -1) for point in ordered)


def moved(point: Point, cells: Iterable[int], sign: int = 1) -> Point:
    return (*(x + sign * int(dx) for x, dx in zip(point, cells, strict=False)), point[-1])
