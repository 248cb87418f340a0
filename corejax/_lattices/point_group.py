"""The rotations and reflections of a lattice, and what they do to terms."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .points import Point, Shape, moved, shape_of

_ALIKE = 1e-6
"""Coordinates that a user has typed to seven digits agree within this."""


@dataclasses.dataclass(frozen=True, order=True)
class PointGroupElement:
    """A map of the lattice on itself that keeps its bonds."""

    matrix: tuple[tuple[int, ...], ...]
    """The image of each of the lattice's vectors."""
    origins: tuple[Point, ...]
    """The image of each site of cell zero."""

    def __call__(self, point: Point) -> Point:
        return moved(self.origins[point[-1]], np.array(point[:-1]) @ self.matrix)

    def then_moved(self, cells: Iterable[int]) -> "PointGroupElement":
        return PointGroupElement(
            self.matrix, tuple(moved(origin, cells) for origin in self.origins)
        )


Action = tuple[tuple[int, tuple[int, ...]], ...]
"""For each shape: the number of its image, and where each of its sites lands in that."""


def find_point_group(vectors: Any, basis: Any, links: set[Shape]) -> tuple[PointGroupElement, ...]:
    """One for each class under translations; the identity first."""
    n = len(vectors)
    fractions = np.array(basis) @ np.linalg.inv(vectors)
    # Sites at one place, as in a bilayer, keep their order.
    layers = np.tril((fractions[:, None] == fractions).all(axis=-1)).sum(axis=1)
    matrices = np.reshape(list(itertools.product((1, 0, -1), repeat=n * n)), (-1, n, n))
    matrices = matrices[np.abs(np.linalg.det(matrices)).round() == 1]
    found = []
    for matrix in matrices[_are_rigid_across_bonds(matrices, vectors, basis, links)]:
        for target in fractions[layers == 1]:
            apart = ((fractions - fractions[0]) @ matrix + target)[:, None] - fractions
            whole = np.abs(apart - apart.round()).max(axis=-1) < _ALIKE
            hits = np.argwhere(whole & (layers[:, None] == layers))
            origins = tuple((*apart[a, b].round().astype(int).tolist(), int(b)) for a, b in hits)
            element = PointGroupElement(tuple(map(tuple, matrix.tolist())), origins)
            if len(hits) == len(fractions) and {shape_of(map(element, s)) for s in links} == links:
                found.append(element)
    return tuple(sorted(found, key=lambda element: not np.array_equal(element.matrix, np.eye(n))))


def _are_rigid_across_bonds(
    matrices: np.ndarray, vectors: Any, basis: Any, links: set[Shape]
) -> np.ndarray:
    """Whether each only rotates or reflects the directions that are normal to all bonds.

    The bonds alone would allow shears there, as between uncoupled layers, and those form no finite
    group.
    """
    vectors, basis = np.array(vectors), np.array(basis)
    bonds = [np.subtract(b, a)[:-1] @ vectors + basis[b[-1]] - basis[a[-1]] for a, b in links]
    spanned = np.reshape(bonds, (-1, len(vectors)))
    normal = np.eye(len(vectors)) - np.linalg.pinv(spanned, _ALIKE) @ spanned
    cartesian = np.linalg.inv(vectors) @ matrices @ vectors
    return np.abs(cartesian.mT @ normal @ cartesian - normal).max(axis=(1, 2)) < _ALIKE


def class_of(shape: Shape, point_group: Sequence[PointGroupElement]) -> Shape:
    return min(shape_of(map(element, shape)) for element in point_group)


def landing(points: Sequence[Point], element: PointGroupElement) -> tuple[Shape, tuple[int, ...]]:
    """The image's shape, and where each point lands in it."""
    images = [element(point) for point in points]
    return shape_of(images), tuple(map(sorted(images).index, images))


@functools.cache
def action_of(shapes: tuple[Shape, ...], element: PointGroupElement) -> Action:
    landings = (landing(shape, element) for shape in shapes)
    return tuple((shapes.index(image), order) for image, order in landings)


def is_closed(shapes: tuple[Shape, ...], element: PointGroupElement) -> bool:
    """Whether the shapes are mapped on each other, which a stretched lattice's need not be."""
    return {shape_of(map(element, shape)) for shape in shapes} == set(shapes)
