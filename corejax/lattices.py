"""Lattices in two and three dimensions, and blocks that tile them."""

import itertools

from ._lattices.blocking import Tile
from ._lattices.groups import Groups
from ._lattices.lattice import Lattice

__all__ = [
    "Groups",
    "Lattice",
    "Tile",
    "bcc",
    "cubic",
    "fcc",
    "honeycomb",
    "kagome",
    "pyrochlore",
    "shastry_sutherland",
    "square",
    "triangular",
]

_HEXAGONAL = ((1, 0), (0.5, 0.75**0.5))
_FACE_CENTRED = ((0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0))
_CORNERS = (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)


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


def shastry_sutherland() -> Lattice:
    """The square lattice with a diagonal in every other plaquette, so that each site has one.

    The vectors are (2, 0) and (0, 2), and sites 0 to 3 lie at (0, 0), (1, 1), (0, 1) and (1, 0).
    The diagonals join (0, 0, 0) to (0, 0, 1), and (1, 0, 2) to (0, 1, 3).
    """
    dimers = [((0, 0, 0), (0, 0, 1)), ((1, 0, 2), (0, 1, 3))]
    along_x = [((0, 0, a), (x, 0, b)) for a, b in ((3, 0), (1, 2)) for x in (0, 1)]
    along_y = [((0, 0, a), (0, y, b)) for a, b in ((2, 0), (1, 3)) for y in (0, 1)]
    basis = (0, 0), (1, 1), (0, 1), (1, 0)
    return Lattice(((2, 0), (0, 2)), dimers + along_x + along_y, basis)


def fcc() -> Lattice:
    """With the vectors (0, 1/2, 1/2), (1/2, 0, 1/2) and (1/2, 1/2, 0), for a cube of side 1."""
    return Lattice(_FACE_CENTRED, itertools.combinations(_CORNERS, 2))


def bcc() -> Lattice:
    """With the vectors (-1/2, 1/2, 1/2), (1/2, -1/2, 1/2) and (1/2, 1/2, -1/2)."""
    vectors = (-0.5, 0.5, 0.5), (0.5, -0.5, 0.5), (0.5, 0.5, -0.5)
    return Lattice(vectors, [(_CORNERS[0], far) for far in (*_CORNERS[1:], (1, 1, 1))])


def pyrochlore() -> Lattice:
    """With the vectors of `fcc`, and sites 1 to 3 half-way along them."""
    up = [(0, 0, 0, site) for site in range(4)]
    down = [(*(-x for x in corner), site) for site, corner in enumerate(_CORNERS)]
    bonds = [bond for corners in (up, down) for bond in itertools.combinations(corners, 2)]
    return Lattice(_FACE_CENTRED, bonds, [(0, 0, 0), *([x / 2 for x in v] for v in _FACE_CENTRED)])
