"""Clusters of blocks, and the subtraction that leaves their connected terms."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .blocking import Block, Blocking, blocking_of
from .lattice import Geometry, places, require_shapes
from .patch import Patch
from .point_group import PointGroupElement, is_closed, landing
from .points import Point, moved


class Image(NamedTuple):
    """A cluster, as what a point-group element makes of the first one of its class."""

    number: int
    """Its place among the shapes of the coarse lattice."""
    element: PointGroupElement
    blocks: tuple[int, ...]
    """Where each block lands in it."""
    cells: tuple[tuple[int, ...], ...]
    """The cell in which each site lands."""


class Cluster(NamedTuple):
    """Connected blocks, which stand for all those that the point group makes of them."""

    patch: Patch
    """The sites, numbered block after block, with the terms of the old lattice."""
    reflection: PointGroupElement | None
    """The element that is the patch's mirror."""
    images: tuple[Image, ...]
    """The first is the cluster itself."""


class Clusters(NamedTuple):
    clusters: tuple[Cluster, ...]
    """From the single block upwards."""
    geometry: Geometry
    """Of the new lattice."""
    coarse: tuple[Patch, ...]
    """Each of its shapes, with the embeddings of the earlier ones."""
    point_group: dict[PointGroupElement, PointGroupElement]
    """Those that are used, with what they do to the new lattice."""


@functools.lru_cache(maxsize=64)
def expansion_of(
    fine: Geometry, count: int, blocking: Blocking, reach: int, diameter: float | None
) -> Clusters:
    """The clusters of up to ``reach`` blocks, for operators of up to ``count`` terms."""
    geometry = Geometry(blocking.coarse, diameter)
    shapes = geometry.shapes(reach)
    point_group = {
        element: coarse
        for element, coarse in blocking.point_group.items()
        if is_closed(fine.first(count), element) and is_closed(geometry.first(len(shapes)), coarse)
    }
    clusters, seen = [], set()
    for shape in shapes:
        if shape in seen:
            continue
        points, images, mirrors = blocking.points(shape), [], []
        for element, coarse in point_group.items():
            image, blocks = landing(shape, coarse)
            start = blocking.points([min(map(coarse, shape))])[0]
            shift = [a - b for a, b in zip(blocking.tile[0][:-1], start, strict=False)]
            landed = [moved(element(point), shift) for point in points]
            if image not in seen:
                seen.add(image)
                images.append(
                    Image(shapes.index(image), element, blocks, tuple(p[:-1] for p in landed))
                )
            elif image == shape:
                mirrors.append((tuple(map(points.index, landed)), element))
        mirror, reflection = _best_mirror(mirrors, len(points))
        own = tuple(order for order, _ in mirrors)
        patch = dataclasses.replace(fine.patch(points, count), mirror=mirror, point_group=own)
        clusters.append(Cluster(patch, reflection, tuple(images)))
    coarse_patches = tuple(geometry.patch(shape, i) for i, shape in enumerate(shapes))
    return Clusters(tuple(clusters), geometry, coarse_patches, point_group)


def roundest(fine: Geometry, count: int, block: Block, size: int) -> list[tuple[Patch, list[int]]]:
    """The clusters of that many blocks with the least moment of inertia, and their middle blocks.

    They come in every orientation, so that a sum over them has the symmetries of the lattice.
    """
    blocking = blocking_of(fine.lattice, block)
    if fine.is_chain:
        return [
            (fine.box([size * len(blocking.tile)], count), sorted({(size - 1) // 2, size // 2}))
        ]
    coarse, found = Geometry(blocking.coarse), []
    require_shapes(coarse, size, f"blocks={size}", "Use fewer.")
    for shape in coarse.shapes(size)[len(coarse.shapes(size - 1)) :]:
        where = places(blocking.coarse, shape)
        squares = np.sum((where - where.mean(axis=0)) ** 2, axis=1)
        found.append((squares.sum(), shape, np.flatnonzero(np.isclose(squares, squares.min()))))
    least = min(inertia for inertia, _, _ in found)
    return [
        (fine.patch(blocking.points(shape), count), middles.tolist())
        for inertia, shape, middles in found
        if np.isclose(inertia, least)
    ]


def tile_order(tile: Sequence[Point], element: PointGroupElement) -> tuple[int, ...]:
    """Where each site of the block lands."""
    return tuple(tile.index(element(point)) for point in tile)


def _best_mirror(
    candidates: list[tuple[tuple[int, ...], PointGroupElement]], sites: int
) -> tuple[tuple[int, ...], PointGroupElement | None]:
    """The involution that moves the most sites, since it halves the sectors most evenly."""
    involutions = [(m, g) for m, g in candidates if all(m[j] == i for i, j in enumerate(m))]
    return max(
        involutions,
        key=lambda pair: sum(i != j for i, j in enumerate(pair[0])),
        default=(tuple(range(sites)), None),
    )
