"""Lattices, and the connected shapes on which their terms act."""

import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime.checks import positive_integer
from .._runtime.memory import format_count
from .patch import Patch
from .point_group import PointGroupElement, class_of, find_point_group
from .points import Point, Shape, moved, shape_of

_MOST_SHAPES = 2000
"""In an operator. A step embeds each shape in every larger one, so more would never finish."""
_MOST_LISTED = 10**6


@dataclasses.dataclass(frozen=True, init=False)
class Lattice:
    """A lattice in two or three dimensions.

    A position is (x, y) or (x, y, z), and then the site if a cell has several.

    Attributes:
        vectors: the vectors from cell to cell.
        bonds: pairs of positions, one for each bond of a cell. Clusters are connected by them.
        basis: where each site lies within its cell, in Cartesian coordinates.
    """

    vectors: tuple[tuple[float, ...], ...]
    bonds: tuple[tuple[tuple[int, ...], ...], ...]
    basis: tuple[tuple[float, ...], ...]
    _unmerged: "Lattice | None" = dataclasses.field(default=None, repr=False)
    """The user's, if each of its cells has become one site of this one."""

    def __init__(self, vectors: Any, bonds: Any, basis: Any = None) -> None:
        vectors = _coordinates(vectors, "vectors", (2, 3))
        n = len(vectors[0])
        basis = _coordinates([n * [0]] if basis is None else basis, "basis", (n,))
        if len(vectors) != n or abs(np.linalg.det(vectors)) <= 1e-9 * np.abs(vectors).max() ** n:
            raise ValueError(
                "vectors must be two directions of the plane that are not parallel, or three of "
                "space that lie in no plane."
            )
        object.__setattr__(self, "vectors", vectors)
        object.__setattr__(self, "basis", basis)
        links = [[self.point(position) for position in bond] for bond in bonds]
        if not links or any(len(set(link)) != 2 or len(link) != 2 for link in links):
            raise ValueError(
                "bonds must list pairs of different positions, as in ((0, 0), (1, 0))."
            )
        self._set_bonds(links)

    @property
    def sites(self) -> tuple[tuple[int, ...], ...]:
        """The positions in cell (0, 0)."""
        return tuple(
            self.position(point) for point in cell_points(self, [(0,) * len(self.vectors)])
        )

    def clusters(
        self, size: int, diameter: float | None = None, *, distinct: bool = False
    ) -> tuple[tuple[tuple[int, ...], ...], ...]:
        """The connected sets of up to ``size`` positions, up to translation, smallest first.

        Args:
            diameter: the largest distance within one, in units of the shortest bond.
            distinct: give one for each class under rotations and reflections.
        """
        geometry, size = Geometry(self, checked_diameter(diameter)), positive_integer(size, "size")
        require_shapes(geometry, size, f"size={size}", "Lower it.", _MOST_LISTED)
        shapes = geometry.shapes(size)
        if distinct:
            point_group = point_group_of(self)
            shapes = tuple(shape for shape in shapes if shape == class_of(shape, point_group))
        return tuple(tuple(map(self.position, shape)) for shape in shapes)

    def point(self, position: Any) -> Point:
        length = len(self.vectors) + (len(self.basis) > 1)
        whole = isinstance(position, Sequence | np.ndarray) and len(position) == length
        if whole and all(isinstance(i, numbers.Integral) for i in position):
            point = (*map(int, position), 0)[: len(self.vectors) + 1]
            if 0 <= point[-1] < len(self.basis):
                return point
        axes, sites = ", ".join("xyz"[: len(self.vectors)]), len(self.basis)
        form = f"({axes}, site) with a site below {sites}" if sites > 1 else f"({axes})"
        raise ValueError(f"A position on this lattice is {form}, in integers; not {position!r}.")

    def position(self, point: Point) -> tuple[int, ...]:
        return point if len(self.basis) > 1 else point[:-1]

    def _set_bonds(self, links: Iterable[Iterable[Point]]) -> None:
        shapes = sorted({shape_of(link) for link in links})
        object.__setattr__(self, "bonds", tuple(tuple(map(self.position, s)) for s in shapes))


def unchecked_lattice(vectors: Any, links: Iterable[Iterable[Point]], basis: Any = None) -> Lattice:
    """In any number of dimensions; by default with one site a cell."""
    lattice = object.__new__(Lattice)
    basis = np.zeros((1, len(vectors))) if basis is None else basis
    for name, rows in (("vectors", vectors), ("basis", basis)):
        object.__setattr__(lattice, name, tuple(map(tuple, (np.round(rows, 12) + 0.0).tolist())))
    lattice._set_bonds(links)
    return lattice


def of_whole_cells(lattice: Lattice) -> Lattice:
    """With each cell as one site. The terms need that if the sites are of different kinds."""
    links = {shape_of({(*point[:-1], 0) for point in link}) for link in links_of(lattice)}
    axes = np.eye(len(lattice.vectors) + 1, dtype=int)
    along_one_axis = [(tuple(0 * axes[0]), tuple(axes[0]))]
    merged = unchecked_lattice(lattice.vectors, [x for x in links if len(x) > 1] or along_one_axis)
    object.__setattr__(merged, "_unmerged", lattice)
    return merged


def as_written(lattice: Lattice) -> Lattice:
    """The inverse of `of_whole_cells`."""
    return lattice._unmerged or lattice


def cell_points(lattice: Lattice, cells: Iterable[Sequence[int]]) -> list[Point]:
    return [(*cell, site) for cell in cells for site in range(len(lattice.basis))]


def places(lattice: Lattice, points: Sequence[Point]) -> np.ndarray:
    """(n, dimensions): where the points lie."""
    array = np.array(points)
    return array[:, :-1] @ np.array(lattice.vectors) + np.array(lattice.basis)[array[:, -1]]


@functools.cache
def links_of(lattice: Lattice) -> tuple[Shape, ...]:
    return tuple(tuple(map(lattice.point, bond)) for bond in lattice.bonds)


@functools.cache
def point_group_of(lattice: Lattice) -> tuple[PointGroupElement, ...]:
    return find_point_group(lattice.vectors, lattice.basis, set(links_of(lattice)))


def neighbours(lattice: Lattice, point: Point) -> list[Point]:
    return [
        moved(moved(far, near[:-1], -1), point[:-1])
        for link in links_of(lattice)
        for near, far in (link, link[::-1])
        if near[-1] == point[-1]
    ]


def checked_diameter(diameter: Any) -> float | None:
    if diameter is not None and not (isinstance(diameter, numbers.Real) and float(diameter) >= 1):
        raise ValueError(
            f"diameter must be a plain number of 1 or more, or None; not {diameter!r}."
        )
    return None if diameter is None else float(diameter)


class Geometry(NamedTuple):
    """Where terms can be. An operator has a term for each shape up to some size, in this order."""

    lattice: Lattice
    diameter: float | None = None

    @property
    def is_chain(self) -> bool:
        return len(self.lattice.vectors) == 1

    @property
    def has_whole_cells(self) -> bool:
        """Whether a site of the terms is a cell, which may hold several of the user's."""
        return self.is_chain or self.lattice._unmerged is not None

    def split(self, position: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The position of a site of the terms; and of the user's site within that, if any."""
        if self.lattice._unmerged is not None and len(position) != len(self.lattice.vectors):
            self.lattice._unmerged.point(position)
        cut = len(self.lattice.vectors) if self.has_whole_cells else len(position)
        return tuple(position[:cut]), tuple(position[cut:])

    def shapes(self, size: int) -> tuple[Shape, ...]:
        # Within a diameter, the shapes end at some size.
        levels = itertools.takewhile(len, (_shapes(self, k) for k in range(1, size + 1)))
        return tuple(shape for level in levels for shape in level)

    def first(self, count: int) -> tuple[Shape, ...]:
        """The shapes of an operator that has ``count`` terms."""
        shapes: tuple[Shape, ...] = ()
        for size in range(1, count + 1):
            if len(shapes) < count:
                shapes += _shapes(self, size)
        return shapes[:count]

    def patch(self, points: Sequence[Point], count: int, periods: Sequence[int] = ()) -> Patch:
        """The points, with each copy of the first ``count`` shapes that fits or wraps round.

        ``periods`` has one for each direction, or 0 where it is open.
        """
        number = {point: i for i, point in enumerate(points)}

        def find(point: Point) -> int | None:
            pairs = itertools.zip_longest(point, periods)
            return number.get(tuple(x % period if period else x for x, period in pairs))

        placements = []
        for shape in self.first(count):
            starts = (point[:-1] for point in points if point[-1] == shape[0][-1])
            copies: Any = (tuple(find(moved(point, start)) for point in shape) for start in starts)
            placements.append(tuple(copy for copy in copies if None not in copy))
        cells = tuple(point[:-1] for point in points)
        return Patch(len(points), tuple(placements), tuple(range(len(points))), cells)

    def box(
        self, size: Sequence[int], count: int, periodic: bool | Sequence[bool] = False
    ) -> Patch:
        """A parallelogram of cells, with the last coordinate running fastest."""
        points = cell_points(self.lattice, itertools.product(*map(range, size)))
        patch = self.patch(points, count, np.where(periodic, size, 0).tolist())
        mirror = tuple(reversed(range(len(points))))
        return dataclasses.replace(patch, mirror=mirror) if self.is_chain else patch

    def symmetric_box(self, size: Sequence[int], count: int) -> Patch:
        """An open `box`, with its point group."""
        return dataclasses.replace(
            self.box(size, count), point_group=self.box_symmetries(size, False)
        )

    def box_symmetries(self, size: Sequence[int], periodic: Any) -> tuple[tuple[int, ...], ...]:
        """Where each site of a `box` lands, under each rotation or reflection that keeps it."""
        points = cell_points(self.lattice, itertools.product(*map(range, size)))
        number, found = {point: i for i, point in enumerate(points)}, []
        for element in point_group_of(self.lattice):
            images = np.array(list(map(element, points)))
            cells, loops = images[:, :-1], np.diag(np.where(periodic, size, 0)) @ element.matrix
            cells[:] = np.where(periodic, cells % size, cells - cells.min(axis=0))
            order = tuple(number.get(tuple(image), -1) for image in images.tolist())
            keeps_loops = not np.where(periodic, loops % size, loops).any()
            if keeps_loops and sorted(order) == list(range(len(points))):
                found.append(order)
        return tuple(found)


@functools.cache
def _shapes(geometry: Geometry, size: int) -> tuple[Shape, ...]:
    lattice = geometry.lattice
    if size == 1:
        return tuple((point,) for point in cell_points(lattice, [(0,) * len(lattice.vectors)]))
    grown = {
        shape_of((*shape, new))
        for shape in _shapes(geometry, size - 1)
        for point in shape
        for new in neighbours(lattice, point)
        if new not in shape
    }
    if geometry.diameter is not None:
        # The slack lets 1.41 stand for the square root of 2.
        limit = 1.01 * geometry.diameter * min(width_of(lattice, x) for x in links_of(lattice))
        grown = {shape for shape in grown if width_of(lattice, shape) <= limit}
    return tuple(sorted(grown))


def require_shapes(
    geometry: Geometry, size: int, what: str, remedy: str, most: int = _MOST_SHAPES
) -> None:
    """Raise if there are too many shapes of up to ``size`` sites, without listing them all."""
    counts: list[int] = []
    while len(counts) < size and sum(counts) <= _MOST_SHAPES and all(counts):
        counts.append(len(_shapes(geometry, len(counts) + 1)))
    total = sum(counts)
    number = f"{total} clusters"
    if len(counts) < size and all(counts):
        # Their number grows geometrically, at least until the diameter excludes some.
        bonds = [width_of(geometry.lattice, link) for link in links_of(geometry.lattice)]
        free = 1 + (geometry.diameter or math.inf) * min(bonds) / max(bonds)
        more, ratio = int(min(size, free, 100)) - len(counts), counts[-1] / [1, *counts][-2]
        total += int(sum(counts[-1] * ratio**k for k in range(1, more + 1)))
        number = f"about {format_count(int(float(f'{total:.2g}')))} clusters or more"
    if total > most:
        raise MemoryError(f"{what} needs {number}, but the limit is {most}. {remedy}")


@functools.cache
def shortest_bond(lattice: Lattice) -> float:
    """Sites at one place, as in a bilayer, do not count."""
    return min(filter(None, (width_of(lattice, link) for link in links_of(lattice))), default=1)


def width_of(lattice: Lattice, shape: Shape) -> float:
    where = places(lattice, shape)
    return float(np.linalg.norm(where[:, None] - where, axis=-1).max())


def _coordinates(values: Any, name: str, lengths: tuple[int, ...]) -> tuple[tuple[float, ...], ...]:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if (
        array.ndim != 2
        or array.shape[1] not in lengths
        or not array.size
        or not np.isfinite(array).all()
    ):
        raise ValueError(
            f"{name} must be a list of points: each two numbers in a plane, or three in space."
        )
    return tuple(map(tuple, (array.round(12) + 0.0).tolist()))


CHAIN = Geometry(unchecked_lattice([[1]], [[(0, 0), (1, 0)]]))
