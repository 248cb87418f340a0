"""The infinite plane of which a finite sum of local terms is a torus, a cylinder or a patch."""

import collections
import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._lattices.lattice import Geometry, Lattice
from .._lattices.points import Point, Shape, moved, shape_of
from .._operators.assembly import hulls_of, require_terms
from .._operators.hamiltonian import Hamiltonian, from_matrices
from .._operators.pieces import Piece, dense_on
from .source import Source, acting_pieces, allowed_difference, require_same_elements
from .tables import traceless, usual_copy, window_of

_Table = dict[Shape, dict[int, np.ndarray]]
"""For each kind of term, its matrix by its first site."""


def infinite_plane(source: Source, lattice: Lattice, positions: Any) -> Hamiltonian:
    """Raises unless the terms are the same in every cell. ``positions`` has each site's."""
    (pieces, tolerance), parity = acting_pieces(source), source.kind.parity
    patch = _Patch(lattice, positions, pieces)
    allowed, constant = allowed_difference([x.matrix for x in pieces], tolerance), source.constant
    usual, odd_one = patch.usual(pieces, parity, allowed)
    if odd_one:
        # A package may cut the same operator into terms in another way at each site.
        usual, still_odd = patch.usual(traceless(pieces, parity), parity, allowed)
        constant += sum(np.trace(piece.matrix) / len(piece.matrix) for piece in pieces)
        if still_odd:
            raise ValueError(
                f"The terms differ from cell to cell: the one on {odd_one} is unlike the others. "
                "Check the positions, or give a lattice with a larger cell. A twisted or shifted "
                "boundary cannot be read."
            )
    rebuilt = [Piece(x, matrix) for shape, matrix in usual.items() for x in patch.copies(shape)]
    require_same_elements(
        source, [*rebuilt, Piece((0,), constant * np.eye(len(parity)))], 10 * tolerance
    )
    if abs(constant) > allowed and not patch.closed.all():
        warnings.warn(
            f"corejax: the constant {constant.real:.6g} was shared among the cells, which sets the "
            "energy per site. If it belongs to the bonds, that is off. A torus leaves no doubt.",
            RuntimeWarning,
            stacklevel=3,
        )
    terms = _terms(Geometry(lattice), usual, parity)
    terms[0] = terms[0] + constant / np.prod(patch.extent) * np.eye(len(parity))
    return from_matrices(terms, Geometry(lattice), (source.kind,))


class _Patch:
    """The sites of the source. A direction is closed if a term wraps round it."""

    def __init__(self, lattice: Lattice, positions: Any, pieces: list[Piece]) -> None:
        points = np.array([lattice.point(position) for position in positions])
        points[:, :-1] -= points[:, :-1].min(axis=0)
        self.lattice, self.points = lattice, list(map(tuple, points.tolist()))
        self.numbers, self.extent = (
            {x: i for i, x in enumerate(self.points)},
            1 + points.max(0)[:-1],
        )
        if not len(self.numbers) == len(points) == np.prod(self.extent) * len(lattice.basis):
            raise ValueError("The positions must fill a parallelogram of cells, each site once.")
        cells = [np.array(self._unwrapped(piece.sites))[:, :-1] for piece in pieces]
        self.closed = np.any([own.max(axis=0) >= self.extent for own in cells], axis=0)
        spans = 1 + np.max([np.ptp(own, axis=0) for own in cells], axis=0)
        self.closed |= spans == 1
        if (self.extent < (needed := 2 * spans - self.closed)).any():
            raise ValueError(
                f"{_times(self.extent)} cells are too few to tell the plane, as terms span "
                f"{_times(spans)}. Give {_times(np.maximum(needed, self.extent))} or more."
            )

    def copies(self, shape: Shape) -> list[tuple[int, ...]]:
        """The sites of each one that fits."""

        def number(point: Point) -> Any:
            cell = np.where(self.closed, point[:-1] % self.extent, point[:-1])
            return self.numbers.get((*cell.tolist(), point[-1]))

        found = (tuple(number(moved(x, cell)) for x in shape) for cell in np.ndindex(*self.extent))
        return [copy for copy in found if None not in copy]

    def usual(
        self, pieces: Iterable[Piece], parity: np.ndarray, allowed: float
    ) -> tuple[dict[Shape, np.ndarray], list[Any]]:
        """The matrix that most copies of each term have; and the positions of one that differs."""
        table: _Table = collections.defaultdict(dict)
        for piece in pieces:
            points, sites = zip(
                *sorted(zip(self._unwrapped(piece.sites), piece.sites, strict=True)), strict=True
            )
            own = table[shape_of(points)]
            own[sites[0]] = own.get(sites[0], 0) + dense_on(piece, sites, parity)
        found, odd_one = {}, list[Any]()
        for shape, own in table.items():
            copies = {copy[0]: copy for copy in self.copies(shape)}
            found[shape], others = usual_copy(own, list(copies), allowed)
            for site in copies[others[0]] if others and not odd_one else ():
                odd_one.append(self.lattice.position(self.points[site]))
        return found, odd_one

    def _unwrapped(self, sites: Sequence[int]) -> list[Point]:
        """Moved by whole periods, so that they lie as close together as they can."""
        points = np.array([self.points[site] for site in sites])
        for cells, length in zip(points.T, self.extent.tolist(), strict=False):
            cells[cells < window_of(sorted(set(cells.tolist())), length)[0]] += length
        return list(map(tuple, points.tolist()))


def _terms(geometry: Geometry, usual: dict[Shape, np.ndarray], parity: np.ndarray) -> list[Any]:
    """Each goes to the smallest connected shapes that hold it, as in an expression."""
    hulls = {points: hulls_of(geometry, points) for points in usual}
    size, d = max(len(shape) for shape, _ in itertools.chain(*hulls.values())), len(parity)
    require_terms(geometry, d, size, "The sum of these terms", "Use shorter ones.")
    terms: dict[Shape, Any] = {x: np.zeros(2 * [d ** len(x)]) for x in geometry.shapes(size)}
    for points, own in hulls.items():
        for shape, numbers in own:
            piece = Piece(tuple(numbers[point] for point in points), usual[points] / len(own))
            terms[shape] = terms[shape] + dense_on(piece, range(len(shape)), parity)
    return list(terms.values())


def _times(sides: np.ndarray) -> str:
    return " x ".join(map(str, sides.tolist()))
