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
    """Its translations in cells, as the rows of a triangular matrix: the Hermite normal form."""

    vectors: tuple[tuple[int, ...], ...]

    @property
    def cells(self) -> np.ndarray:
        """(count, dimensions), in the order of their numbers."""
        return np.array(list(np.ndindex(*np.diag(self.vectors))))

    def number(self, cells: Any) -> np.ndarray:
        """Which of its own cells each of those, (..., dimensions), is a copy of."""
        cells, vectors = np.array(cells), np.array(self.vectors)
        for axis, vector in enumerate(vectors):
            cells -= cells[..., axis, None] // vector[axis] * vector
        return np.asarray(
            np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), vectors.diagonal())
        )

    def holds(self, alternates: Any) -> bool:
        """Whether a state fits that alternates along the axes marked 1."""
        return not (np.array(self.vectors) @ alternates % 2).any()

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
