"""The lattices of the survey, and their links."""

from itertools import combinations

import numpy as np
from spins import Link, Point

import corejax as cj

Lattice = cj.lattices.Lattice
SQUARE, TRIANGULAR, CUBIC = cj.lattices.square(), cj.lattices.triangular(), cj.lattices.cubic()
HONEYCOMB, KAGOME = cj.lattices.honeycomb(), cj.lattices.kagome()

_FACES = np.array([(0, 1, 1), (1, 0, 1), (1, 1, 0)]) / 2
_TETRAHEDRON = (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)
FCC = Lattice(_FACES, list(combinations(_TETRAHEDRON, 2)))
PYROCHLORE = Lattice(
    _FACES,
    [
        *combinations([(0, 0, 0, site) for site in range(4)], 2),
        *combinations([(*(-x for x in cell), site) for site, cell in enumerate(_TETRAHEDRON)], 2),
    ],
    np.array(_TETRAHEDRON) @ _FACES / 2,
)

RUNG = [((0, 0, 0), (0, 0, 1))]
CROSSED = [((0, 0, a), (*cell, b)) for cell in ((1, 0), (0, 1)) for a in (0, 1) for b in (0, 1)]
CROSSED_BILAYER = Lattice(np.eye(2), RUNG + CROSSED, [(0, 0), (0, 0)])


def _in_plaquettes(x: int, y: int) -> Point:
    return x // 2, y // 2, x % 2 + 2 * (y % 2)


_CORNERS = (0, 0), (1, 0), (0, 1), (1, 1)
ORTHOGONAL_DIMERS = [
    (_in_plaquettes(0, 0), _in_plaquettes(1, 1)),
    (_in_plaquettes(1, 2), _in_plaquettes(2, 1)),
]
BETWEEN_DIMERS = [
    (_in_plaquettes(x, y), _in_plaquettes(x + step, y + 1 - step))
    for x, y in _CORNERS
    for step in (0, 1)
]
SHASTRY_SUTHERLAND = Lattice(2 * np.eye(2), ORTHOGONAL_DIMERS + BETWEEN_DIMERS, _CORNERS)


def along(*cells: Point) -> list[Link]:
    """Links from the origin to these cells, for one site a cell."""
    return [((0,) * (len(cell) + 1), (*cell, 0)) for cell in cells]


SECOND = {
    SQUARE: along((1, 1), (1, -1)),
    TRIANGULAR: along((1, 1), (2, -1), (1, -2)),
    FCC: along((1, 1, -1), (1, -1, 1), (-1, 1, 1)),
}
"""The links between second neighbours."""


def points(lattice: Lattice) -> list[Point]:
    """Those of one cell."""
    return [(*(0,) * len(lattice.vectors), site) for site in range(len(lattice.basis))]


def links(lattice: Lattice) -> list[Link]:
    """The bonds of one cell."""
    site = () if len(lattice.basis) > 1 else (0,)
    return [((*a, *site), (*b, *site)) for a, b in lattice.bonds]


def coordination(lattice: Lattice) -> float:
    return 2 * len(lattice.bonds) / len(lattice.basis)
