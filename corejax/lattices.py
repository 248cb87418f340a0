"""Lattices in two and three dimensions, and blocks that tile them."""

from ._lattices.blocking import Tile
from ._lattices.lattice import Lattice

__all__ = ["Lattice", "Tile", "cubic", "honeycomb", "kagome", "square", "triangular"]

_HEXAGONAL = ((1, 0), (0.5, 0.75**0.5))


def square() -> Lattice:
    """With the vectors (1, 0) and (0, 1)."""
    return Lattice(((1, 0), (0, 1)), [((0, 0), (1, 0)), ((0, 0), (0, 1))])


def cubic() -> Lattice:
    """With the vectors (1, 0, 0), (0, 1, 0) and (0, 0, 1)."""
    axes = (1, 0, 0), (0, 1, 0), (0, 0, 1)
    return Lattice(axes, [((0, 0, 0), axis) for axis in axes])


def triangular() -> Lattice:
    """With the vectors (1, 0) and (1/2, √3/2)."""
    return Lattice(_HEXAGONAL, [((0, 0), (1, 0)), ((0, 0), (0, 1)), ((1, 0), (0, 1))])


def honeycomb() -> Lattice:
    """With the triangular lattice's vectors, and site 1 a third of their sum from site 0."""
    bonds = [((0, 0, 1), (x, y, 0)) for x, y in ((0, 0), (1, 0), (0, 1))]
    return Lattice(_HEXAGONAL, bonds, [(0, 0), (0.5, 0.75**0.5 / 3)])


def kagome() -> Lattice:
    """With the triangular lattice's vectors, and sites 1 and 2 half-way along them."""
    up, down = ((0, 0, 0), (0, 0, 1), (0, 0, 2)), ((1, 0, 0), (0, 0, 1), (1, -1, 2))
    bonds = [(corners[i - 1], corners[i]) for corners in (up, down) for i in range(3)]
    return Lattice(_HEXAGONAL, bonds, [(0, 0), (0.5, 0), (0.25, 0.75**0.5 / 2)])
