"""The clusters of a step, in classes of those whose sites and terms map on each other."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .blocking import Block, Blocking, blocking_of
from .graphs import Sets, sorted_graphs
from .groups import Groups
from .lattice import Geometry, places, require_shapes
from .patch import Patch
from .point_group import Action, PointGroupElement, is_closed, landing
from .points import Point, Shape, moved, shape_of


class Image(NamedTuple):
    """A cluster, with its sites in the order of those of the first one of its class."""

    number: int
    """Its place among the shapes of the coarse lattice."""
    points: tuple[Point, ...]
    element: int
    twin: int
    """That element of the point group makes it of the image with this number in its class."""


class Cluster(NamedTuple):
    """Connected blocks, which stand for all those with the same graph of sites and terms."""

    patch: Patch
    """The sites, numbered block after block, with the terms of the old lattice."""
    size: int
    """Its blocks."""
    reflection: int | None
    """The element that is the patch's mirror."""
    images: tuple[Image, ...]
    """The first is the cluster itself."""
    actions: tuple[Action, ...] = ()
    """For each image: which term each of the patch's is there, and in which order of its sites."""


class Clusters(NamedTuple):
    clusters: tuple[Cluster, ...]
    """From the single blocks upwards."""
    blocks: tuple[Cluster, ...]
    """Each block of a tile on its own, with a term for each shape."""
    geometry: Geometry
    """Of the new lattice."""
    coarse: tuple[Patch, ...]
    """Each of its shapes, with the embeddings of the earlier ones."""
    point_group: dict[PointGroupElement, PointGroupElement]
    """Those that are used, the identity first, with what they do to the new lattice."""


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
    numbers = {shape: i for i, shape in enumerate(shapes)}

    def with_images(shape: Shape) -> Cluster:
        points, images, mirrors = blocking.points(shape), dict[Shape, Image](), []
        for i, (element, coarse) in enumerate(point_group.items()):
            landed = _landed(blocking, shape, element)
            if (image := landing(shape, coarse)[0]) not in images:
                images[image] = Image(numbers[image], landed, i, 0)
            elif image == shape:
                mirrors.append((tuple(map(points.index, landed)), i))
        mirror, reflection = _best_mirror(mirrors, len(points))
        own = tuple(order for order, _ in mirrors)
        patch = dataclasses.replace(fine.patch(points, count), mirror=mirror, point_group=own)
        return Cluster(patch, len(shape), reflection, tuple(images.values()))

    orbits, seen = list[Cluster](), set[int]()
    for number, shape in enumerate(shapes):
        if number not in seen:
            orbits.append(with_images(shape))
            seen |= {image.number for image in orbits[-1].images}
    terms, classes = fine.first(count), list[Cluster]()
    for _, same in itertools.groupby(orbits, lambda own: own.size):
        classes += (_with_actions(own, terms) for own in _merged(list(same), terms, blocking))
    blocks = tuple(map(with_images, shapes[: blocking.count]))
    coarse_patches = tuple(geometry.patch(shape, i) for i, shape in enumerate(shapes))
    return Clusters(tuple(classes), blocks, geometry, coarse_patches, point_group)


def _landed(blocking: Blocking, shape: Shape, element: PointGroupElement) -> tuple[Point, ...]:
    """Where each site of those blocks goes, if their image is moved back to tile zero."""
    shift = np.array(min(map(blocking.point_group[element], shape))[:-1]) @ blocking.vectors
    return tuple(moved(element(point), shift, -1) for point in blocking.points(shape))


def symmetries_of_blocks(
    blocking: Blocking, shape: Shape
) -> dict[PointGroupElement, tuple[int, ...]]:
    """The elements that map those blocks on themselves, and where each of their sites lands."""
    points = blocking.points(shape)
    images = {element: _landed(blocking, shape, element) for element in blocking.point_group}
    return {g: tuple(map(points.index, x)) for g, x in images.items() if set(x) == set(points)}


def _merged(orbits: list[Cluster], terms: Sequence[Shape], blocking: Blocking) -> list[Cluster]:
    """Of those that the point group leaves apart, the isomorphic ones become one class."""
    if len(orbits) == 1:
        return orbits
    graphs, orders = _graphs([own.images[0].points for own in orbits], terms, blocking)
    found: dict[int, tuple[Cluster, np.ndarray]] = {}
    for own, graph, order in zip(orbits, graphs.tolist(), orders, strict=True):
        first, its_order = found.get(graph, (own._replace(images=()), order))
        sites = order[np.argsort(its_order)]
        images = (
            x._replace(points=tuple(x.points[i] for i in sites), twin=len(first.images))
            for x in own.images
        )
        found[graph] = first._replace(images=(*first.images, *images)), its_order
    return [own for own, _ in found.values()]


def _graphs(
    clusters: list[tuple[Point, ...]], terms: Sequence[Shape], blocking: Blocking
) -> tuple[np.ndarray, np.ndarray]:
    """As `sorted_graphs` gives them. One colour marks the terms, and one the sites of a block."""
    copies = [
        [moved(point, start[:-1]) for point in shape]
        for shape in terms
        for start in blocking.tile
        if start[-1] == shape[0][-1]
    ]
    mates = [
        x for own in blocking.blocks for x in itertools.combinations(blocking.points([own]), 2)
    ]
    # A site's code is linear in the position of its tile, and ends in its place there. The span
    # exceeds any distance within a cluster plus the reach of a term, so no two codes collide.
    period, span = len(blocking.tile), 4 * (len(clusters[0]) + len(terms[-1]))
    strides = np.append(period * span ** np.arange(len(blocking.vectors))[::-1], blocking.each)

    def codes(points: Sequence[Point]) -> np.ndarray:
        return np.array([block @ strides + place for block, place in map(blocking.locate, points)])

    coloured = [*((x, 0) for x in copies), *((x, 1) for x in mates)]
    links = [(codes(x), math.factorial(len(x)) * (colour,)) for x, colour in coloured]
    unused = np.zeros(len(clusters), int)
    sets = Sets(np.array(list(map(codes, clusters))), unused, unused, lambda *_: slice(None))
    return sorted_graphs(sets, sorted(links, key=lambda link: len(link[0])), period)[1:]


def _with_actions(cluster: Cluster, terms: Sequence[Shape]) -> Cluster:
    """Copies of a term stay together if they are copies of one term in every image."""
    numbers = {shape: i for i, shape in enumerate(terms)}

    def seen_in(image: Image, copy: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
        points = [image.points[i] for i in copy]
        return numbers[shape_of(points)], tuple(map(sorted(points).index, points))

    groups: dict[Action, list[tuple[int, ...]]] = {}
    for copy in itertools.chain(*cluster.patch.placements):
        groups.setdefault(tuple(seen_in(x, copy) for x in cluster.images), []).append(copy)
    patch = dataclasses.replace(cluster.patch, placements=tuple(map(tuple, groups.values())))
    return cluster._replace(patch=patch, actions=tuple(zip(*groups, strict=True)))


def blocks_in(blocking: Blocking, points: Sequence[Point]) -> tuple[list[Point], np.ndarray]:
    """Of sites that are listed block after block: the blocks, and (blocks, sites) their places."""
    blocks, within = zip(*map(blocking.locate, points), strict=True)
    return list(blocks[:: blocking.each]), np.reshape(within, (-1, blocking.each))


def roundest(
    fine: Geometry, count: int, block: Block | Groups, size: int, kind: int = 0
) -> list[tuple[Patch, list[int]]]:
    """The clusters of that many blocks with the least moment of inertia, and their middle blocks.

    They come in every orientation, so that a sum over them has the symmetries of the lattice. Of
    several blocks in a tile, only that of this ``kind`` counts as a middle.
    """
    blocking = blocking_of(fine.lattice, block)
    if fine.is_chain:
        return [
            (fine.box([size * len(blocking.tile)], count), sorted({(size - 1) // 2, size // 2}))
        ]
    coarse, found = Geometry(blocking.coarse), []
    require_shapes(coarse, size, f"blocks={size}", "Use fewer.")
    for shape in coarse.shapes(size)[len(coarse.shapes(size - 1)) :]:
        squares = from_centre(coarse, shape)
        if (own := np.array(shape)[:, -1] == kind).any():
            middles = np.flatnonzero(own & np.isclose(squares, squares[own].min()))
            found.append((squares.sum(), squares[own].min(), shape, middles))
    # First by inertia; with several blocks a tile, then by how central the middle is.
    for measure in range(2):
        least = min(x[measure] for x in found)
        found = [x for x in found if np.isclose(x[measure], least) or measure >= blocking.count]
    return [(fine.patch(blocking.points(x), count), middles.tolist()) for *_, x, middles in found]


def from_centre(geometry: Geometry, shape: Shape) -> np.ndarray:
    """The squared distance of each site. Their sum is the shape's moment of inertia."""
    where = places(geometry.lattice, shape)
    return np.asarray(np.sum((where - where.mean(axis=0)) ** 2, axis=1))


def _best_mirror(
    candidates: list[tuple[tuple[int, ...], int]], sites: int
) -> tuple[tuple[int, ...], int | None]:
    """The involution that moves the most sites, since it halves the sectors most evenly."""
    involutions = [(m, g) for m, g in candidates if all(m[j] == i for i, j in enumerate(m))]
    return max(
        involutions,
        key=lambda pair: sum(i != j for i, j in enumerate(pair[0])),
        default=(tuple(range(sites)), None),
    )
