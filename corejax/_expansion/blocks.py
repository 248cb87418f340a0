"""Operators on the lattice of blocks, which has one site a cell and terms of any shape."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.blocking import Blocking, blocking_of
from .._lattices.lattice import Geometry, Lattice, places
from .._lattices.patch import Patch
from .._lattices.points import Point, Shape, moved, shape_of
from .._operators.terms import Terms, matrix, product_over_sites
from .._operators.waves import Wave
from .boxes import axis_permutations, order_of, sides_of


class Layout(NamedTuple):
    """A lattice and its blocks."""

    geometry: Geometry
    block: Any
    """A `Block`; for a series also `Groups`."""

    @property
    def blocking(self) -> Blocking:
        return blocking_of(self.geometry.lattice, self.block)

    @property
    def dimensions(self) -> int:
        return len(self.geometry.lattice.vectors)

    @property
    def vectors(self) -> np.ndarray:
        """From block to block, Cartesian."""
        return np.array(self.blocking.vectors) @ self.geometry.lattice.vectors

    @property
    def places(self) -> np.ndarray:
        """(sites, dimensions): where the user's sites of a block lie. A chain's cell has one."""
        lattice = self.geometry.lattice
        within = np.array(lattice._unmerged.basis if lattice._unmerged else [self.dimensions * [0]])
        return (places(lattice, self.blocking.tile)[:, None] + within).reshape(-1, self.dimensions)

    def locate(self, point: Point) -> tuple[tuple[int, ...], int]:
        """The block that holds a site of the user's lattice, and its number among the `places`."""
        merged = len(self.places) // len(self.blocking.tile)
        own, part = (*point[:-1], point[-1] // merged), point[-1] % merged
        (*tile, number), place = self.blocking.locate(own)
        return tuple(tile), merged * (number * self.blocking.each + place) + part

    @property
    def single(self) -> Shape:
        return ((0,) * (self.dimensions + 1),)


def layout_of(geometry: Geometry, block: Any) -> Layout:
    one = 1 if geometry.is_chain else len(geometry.lattice.vectors) * (1,)
    return Layout(geometry, one if block is None else block)


@functools.lru_cache(maxsize=256)
def shapes_on_blocks(layout: Layout, count: int) -> tuple[Shape, ...]:
    """For an operator of ``count`` terms, smallest first; also permuted, and without any face."""
    found, new = set(), {layout.single, *_copies(layout, count)}
    while new:
        found |= new
        permuted = {
            shape_of(map(permutation, s))
            for s in new
            for permutation in axis_permutations(layout.dimensions)
        }
        cut = {shape_of(p for p in s if p not in face) for s in new for face in faces_of(s)}
        new = (permuted | cut) - found
    return tuple(sorted(found, key=lambda shape: (len(shape), shape)))


def orders_for(layout: Layout, count: int) -> int:
    """The order of the boxes from which every term fits in one."""
    return max(order_of(sides_of(shape)) for shape in _copies(layout, count))


def faces_of(shape: Shape) -> Iterator[Shape]:
    """Its sites at each end of each axis along which it extends."""
    for values in list(zip(*shape, strict=True))[:-1]:
        for end in (min(values), max(values)) if len(set(values)) > 1 else ():
            yield tuple(itertools.compress(shape, (x == end for x in values)))


def by_size(
    shapes: tuple[Shape, ...], terms: Sequence[Array]
) -> Iterator[tuple[np.ndarray, Array]]:
    """The places of the blocks, (blocks, shapes, dimensions), and the terms as one array.

    A program that takes all shapes of a size at once compiles several times as fast.
    """
    for _, same in itertools.groupby(zip(shapes, terms, strict=True), lambda pair: len(pair[0])):
        points, own = zip(*same, strict=True)
        yield np.array(points, np.int32)[..., :-1].swapaxes(0, 1), jnp.stack(own)


def product_of(factors: Array) -> Array:
    """``kron`` of the vectors along the first axis, (blocks, ..., D)."""
    return functools.reduce(
        lambda a, b: (a[..., None] * b[..., None, :]).reshape(*a.shape[:-1], -1), factors
    )


def on_blocks(
    layout: Layout, terms: Terms, parity: Array | None, wave: Wave | None = None
) -> Terms:
    """A matrix for each of the `shapes_on_blocks`."""
    copies, size = _copies(layout, len(terms)), len(terms[0]) ** len(layout.blocking.tile)

    def term(shape: Shape) -> Array:
        if shape not in copies:
            return jnp.zeros(2 * [size ** len(shape)], terms[0].dtype)
        patch = copies[shape]
        starts = ([patch.cells[copy[0]] for copy in where] for where in patch.placements)
        phases: Any = wave and [np.array(list(map(wave.at, own))) for own in starts]
        return matrix(patch, terms, parity, phases and [x.astype(terms[0].dtype) for x in phases])

    return tuple(map(term, shapes_on_blocks(layout, len(terms))))


def parity_of_blocks(layout: Layout, parity: Array | None) -> Array | None:
    return None if parity is None else product_over_sites(parity, len(layout.blocking.tile))


def matrices_on(
    lattice: Lattice, points: Sequence[Point], matrices: Sequence[Any]
) -> Iterator[tuple[int, Any]]:
    """The number of each point, with its matrix; or with all of them, if it is a whole cell."""
    for i, point in enumerate(points):
        yield from ((i, own) for own in matrices[point[-1] :: len(lattice.basis)])


def on_each_site(layout: Layout, matrices: Terms, parity: Array | None) -> Array:
    """(sites, D, D): on each site of a block, the matrix for that site of the cell.

    The part that is odd in fermions passes the earlier sites.
    """
    tile, d, found = layout.blocking.tile, len(matrices[0]), []
    for i, own in matrices_on(layout.geometry.lattice, tile, matrices):
        before, after = d**i, d ** (len(tile) - i - 1)
        whole = jnp.kron(
            jnp.kron(np.eye(before, dtype=own.dtype), own), np.eye(after, dtype=own.dtype)
        )
        if parity is not None and i:
            signs = jnp.repeat(product_over_sites(parity, i), d * after)[:, None]
            odd = jnp.tile(jnp.repeat(parity, after), before)
            whole = jnp.where(odd[:, None] == odd, whole, signs * whole)
        found.append(whole)
    return jnp.stack(found)


@functools.lru_cache(maxsize=256)
def _copies(layout: Layout, count: int) -> dict[Shape, Patch]:
    """For each shape of blocks, its sites with the copies of the terms that touch just those."""
    blocking = layout.blocking
    found: dict[Shape, list[list[tuple[int, ...]]]] = {}
    for number, shape in enumerate(layout.geometry.first(count)):
        for start in (point[:-1] for point in blocking.tile if point[-1] == shape[0][-1]):
            points = [moved(point, start) for point in shape]
            owners = sorted(set(map(blocking.owner, points)))
            copy = tuple(map(blocking.points(owners).index, points))
            found.setdefault(shape_of(owners), [[] for _ in range(count)])[number].append(copy)

    def patch(shape: Shape, placements: Any) -> Patch:
        cells = tuple(point[:-1] for point in blocking.points(shape))
        return Patch(len(cells), tuple(map(tuple, placements)), tuple(range(len(cells))), cells)

    return {shape: patch(shape, placements) for shape, placements in found.items()}
