"""Supercells: the magnetic cells of periodic states, and tori of any tilt."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .patch import Patch
from .points import Shape


class Supercell(NamedTuple):
    """Its translations in cells, as the rows of a triangular matrix: the Hermite normal form.

    It maps the cells of a lattice to *sublattices*, which are numbered as its own ``cells`` are.
    All but ``cells``, ``copies`` and ``torus`` also take vectors that are traced.
    """

    vectors: Any

    @property
    def cells(self) -> np.ndarray:
        """(count, dimensions), in the order of their numbers."""
        return np.array(list(np.ndindex(*np.diag(self.vectors))))

    @property
    def size(self) -> Any:
        """Its cells."""
        return self._matrix.diagonal().prod(dtype=np.int32)

    def number(self, cells: Any) -> Any:
        """Which of its own cells each of those, (..., dimensions), is a copy of."""
        cells, number = cells if hasattr(cells, "dtype") else np.array(cells), np.int32(0)
        for axis, vector in enumerate(self._matrix):
            cells = cells - cells[..., axis, None] // vector[axis] * vector
            number = number * vector[axis] + cells[..., axis]
        return number.astype(np.int32)

    def first(self, rows: int) -> Any:
        """(rows, dimensions): its ``cells``, over and over."""
        sides = self._matrix.diagonal()
        strides = self.size // sides.cumprod(dtype=np.int32)
        return np.arange(rows, dtype=np.int32)[:, None] // strides % sides

    def reached(self, rows: int, steps: Any) -> Any:
        """(..., rows): the number that each of the steps leads to, from each of the `first`."""
        return self.number(np.asarray(steps, np.int32)[..., None, :] + self.first(rows))

    def shares(self, rows: int, real: Any) -> Any:
        """(rows,): the weights of a mean over sublattices."""
        return (np.arange(rows) < self.size).astype(real) / self.size.astype(real)

    def angles(self, rows: int, real: Any) -> Any:
        """(rows, dimensions): the phases from cell to cell of the waves that have its period."""
        matrix, found = self._matrix.astype(real), list(self.first(rows).astype(real).T)
        for axis in reversed(range(len(found))):
            later = sum(matrix[axis, i] * found[i] for i in range(axis + 1, len(found)))
            found[axis] = (found[axis] - later) / matrix[axis, axis]
        return 2 * np.pi * matrix.__array_namespace__().stack(found, axis=-1)

    def holds(self, other: "Supercell") -> bool:
        """Whether a state fits that has the period of the other."""
        return not other.number(self._matrix).any()

    @property
    def _matrix(self) -> Any:
        return self.vectors if hasattr(self.vectors, "dtype") else np.array(self.vectors, np.int32)

    def copies(self, shape: Shape, basis: int) -> np.ndarray:
        """(cells, points): the sites of the copy of a shape that starts in each cell."""
        points = np.array(shape)
        return self.number(self.cells[:, None] + points[:, :-1]) * basis + points[:, -1]

    def torus(self, shapes: Sequence[Shape], basis: int) -> Patch:
        """With periodic boundaries. A cell has ``basis`` sites."""
        cells = tuple(map(tuple, np.repeat(self.cells, basis, axis=0).tolist()))
        placements = tuple(tuple(map(tuple, self.copies(x, basis).tolist())) for x in shapes)
        return Patch(len(cells), placements, tuple(range(len(cells))), cells)


@functools.cache
def supercells(dimensions: int, cells: int) -> tuple[Supercell, ...]:
    """All that have that many cells."""
    found = []
    above = np.triu_indices(dimensions, 1)
    for sides in itertools.product(range(1, cells + 1), repeat=dimensions):
        if math.prod(sides) == cells:
            for tilts in np.ndindex(*(sides[column] for column in above[1])):
                vectors = np.diag(sides)
                vectors[above] = tilts
                found.append(Supercell(tuple(map(tuple, vectors.tolist()))))
    return tuple(found)


def spanned_by(vectors: Any) -> Supercell:
    """From any translations that span it."""
    size = round(abs(np.linalg.det(vectors)))
    return next(own for own in supercells(len(vectors), size) if not own.number(vectors).any())


def within(whole: Supercell) -> list[Supercell]:
    """Those whose states fit on it, by rising size."""
    sizes = (size for size in range(1, whole.size + 1) if whole.size % size == 0)
    return [x for size in sizes for x in supercells(len(whole.vectors), size) if whole.holds(x)]


def alternating(axes: Any) -> np.ndarray:
    """The vectors of the cell that alternates along the axes marked 1, (..., dimensions)."""
    axes, dimensions = np.asarray(axes), np.shape(axes)[-1]
    is_last = axes * (axes[..., ::-1].cumsum(axis=-1)[..., ::-1] == 1)
    return (np.eye(dimensions) + axes[..., None] * is_last[..., None, :]).astype(np.int32)
