"""All connected sets of blocks, in classes of isomorphic graphs, with their weights in a sum.

Let P(s) be any quantity that adds over uncoupled pieces, on a connected set s of blocks, and let
t(s) other blocks touch s. The sum of all connected parts of up to N blocks is

    Σ_s (-1)^(N - |s|) C(t(s) - 1, N - |s|) P(s),

over one s for each translation. So nothing is subtracted cluster by cluster.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._runtime.memory import format_count
from .points import Shape

_MOST_SETS = 3 * 10**6
"""Of one size, before those that are listed twice are dropped. It bounds the memory."""


class Link(NamedTuple):
    """A term on some blocks. A block is its cell, and then its number within the cell."""

    blocks: Shape
    colours: tuple[int, ...]
    """For each of the blocks' permutations, in the order of `itertools`: which matrix it is."""


Network = tuple[Link, ...]
"""By rising size, from one on each block of a cell."""


class Terms(NamedTuple):
    """Of one size, on each of several graphs. Those that a graph lacks have the colour -1."""

    places: np.ndarray
    """(graphs, terms, size), rising."""
    colours: np.ndarray
    """(graphs, terms)"""


class Clusters(NamedTuple):
    """The connected sets of one size."""

    graphs: list[Terms]
    """For each size of link."""
    numbers: np.ndarray
    """(sets,): which graph each is."""
    blocks: np.ndarray
    """(sets, size, dimensions + 1), in the order of the graph's vertices."""
    touching: np.ndarray
    """(sets,)"""

    @property
    def size(self) -> int:
        return self.blocks.shape[1]

    @property
    def kinds(self) -> int:
        """How many graphs there are."""
        return len(self.graphs[0].colours)

    def weights(self, largest: int) -> np.ndarray:
        """(sets,): in the sum over up to that many blocks."""
        if (more := largest - self.size) < 0:
            return np.zeros(len(self.touching))
        others = range(self.touching.max())
        return np.array([1.0, *((-1) ** more * math.comb(t, more) for t in others)])[self.touching]


@functools.lru_cache(maxsize=4)
def clusters_of(network: Network, largest: int) -> tuple[Clusters, ...]:
    """By size, as far as there are any. It raises a MemoryError if there are too many."""
    cell, dimensions = sum(len(x.blocks) == 1 for x in network), len(network[0].blocks[0]) - 1
    reach = max(np.abs(np.array(link.blocks)[:, :-1]).max() for link in network)
    # A block's code is linear in its position, so a translation adds a number.
    side = 4 * int(reach) * largest + 1
    strides = np.append(cell * side ** np.arange(dimensions)[::-1], 1)
    links = [(np.array(link.blocks) @ strides, link.colours) for link in network]
    steps = [
        sorted({int(b - a) for codes, _ in links for a in codes if a % cell == own for b in codes})
        for own in range(cell)
    ]
    width = max(map(len, steps))
    neighbours = np.array([own + (width - len(own)) * [0] for own in steps])

    levels, sets = [], np.arange(cell)[:, None]
    while len(sets):
        around = np.sort((sets[..., None] + neighbours[sets % cell]).reshape(len(sets), -1))
        is_new = np.diff(around, prepend=around[:, :1] - 1) > 0
        for member in sets.T:
            is_new &= around != member[:, None]
        levels.append((sets, is_new.sum(axis=1)))
        if len(levels) == largest:
            break
        if (count := int(is_new.sum())) > _MOST_SETS:
            raise MemoryError(
                f"Clusters of {largest} blocks are too many: those of {len(levels) + 1} would be "
                f"sifted from {format_count(count)}. Lower the order."
            )
        grown = np.sort(np.c_[sets[np.nonzero(is_new)[0]], around[is_new]])
        grown -= grown[:, :1] // cell * cell
        sets = grown[_classes(grown)[0]]

    def decoded(codes: np.ndarray) -> np.ndarray:
        centre = side // 2 * strides[:-1].sum()
        cells = (codes[..., None] + centre) // strides[:-1] % side - side // 2
        return np.concatenate([cells, codes[..., None] % cell], axis=-1).astype(np.int16)

    found = []
    for sets, touching in levels:
        graphs, numbers, order = _graphs(sets, links, cell)
        blocks = decoded(np.take_along_axis(sets, order, axis=1))
        found.append(Clusters(graphs, numbers, blocks, touching))
    return tuple(found)


_Coded = Sequence[tuple[np.ndarray, tuple[int, ...]]]
"""Links, with the code of each block."""


def _graphs(
    sets: np.ndarray, links: _Coded, cell: int
) -> tuple[list[Terms], np.ndarray, np.ndarray]:
    """The graphs; which each set is; and the order of its blocks in that."""
    size = sets.shape[1]
    copies = [_copies(sets, codes, cell) for codes, _ in links]
    adjacency = np.zeros((len(sets), size, size), np.uint64)
    for (rows, places), (_, colours) in zip(copies, links, strict=True):
        count = places.shape[1]
        marks = _mixed(np.add(colours, len(links) * count))
        for permuted, mark in zip(itertools.permutations(range(count)), marks, strict=True):
            adjacency[rows, places[:, permuted[0]], places[:, permuted[1 % count]]] += mark
    firsts, alike = _classes(adjacency.reshape(len(sets), -1))
    order = _canonical_order(adjacency[firsts])[alike]
    landing = np.argsort(order, axis=1)

    # Sets are one graph only if all their terms then agree, whatever the labelling has achieved.
    lists = []
    for _, same in itertools.groupby(range(len(links)), lambda i: len(links[i][0])):
        parts = [_listed(landing, *copies[i], links[i][1]) for i in same]
        listed = np.sort(np.hstack(parts))[:, ::-1]
        lists.append(listed[:, : max(1, (listed >= 0).sum(axis=1).max())])
    firsts, numbers = _classes(np.hstack(lists))
    graphs = []
    for listed, count in zip(lists, sorted({len(codes) for codes, _ in links}), strict=True):
        colours, places = np.divmod(listed[firsts], size**count)
        places = np.stack(np.unravel_index(places, count * [size]), axis=-1)
        graphs.append(Terms(places, colours))
    return graphs, numbers, order


def _copies(sets: np.ndarray, codes: np.ndarray, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """Of one link: the set that each lies in, and its places there."""
    rows, first = np.nonzero(sets % cell == codes[0] % cell)
    places = [first]
    for step in codes[1:] - codes[0]:
        inside, place = np.nonzero(sets[rows] == (sets[rows, places[0]] + step)[:, None])
        rows, places = rows[inside], [*(x[inside] for x in places), place]
    return rows, np.stack(places, axis=1)


def _listed(
    landing: np.ndarray, rows: np.ndarray, places: np.ndarray, colours: tuple[int, ...]
) -> np.ndarray:
    """(sets, size): for the copy that starts on each block, its colour and places as one number."""
    size, count = landing.shape[1], places.shape[1]
    landed = landing[rows[:, None], places]
    by_permutation = np.zeros(count * [count], int)
    by_permutation[*np.transpose(list(itertools.permutations(range(count))))] = colours
    codes = np.ravel_multi_index(np.sort(landed).T, count * [size])
    found = np.full(landing.shape, -(size**count))
    found[rows, places[:, 0]] = by_permutation[*np.argsort(landed).T] * size**count + codes
    return found


def _canonical_order(adjacency: np.ndarray) -> np.ndarray:
    """Of each graph's vertices, by Weisfeiler and Leman's refinement of their colours.

    Where vertices tie, the first is singled out. Any of them would do if they are equivalent, and
    in the rare other case a graph is merely solved twice.
    """
    count, size, _ = adjacency.shape
    marks, rows = np.ones((count, size), np.uint64), np.arange(count)
    while len(rows):
        own, links = marks[rows], adjacency[rows]
        for _ in range(size // 2 + 1):
            own = _mixed(own + np.einsum("gij,gj->gi", links, own))
        tied = (own[:, :, None] == own[:, None]).sum(axis=2) > 1
        own[np.arange(len(rows)), (own * tied).argmax(axis=1)] += tied.any(axis=1)
        marks[rows], rows = own, rows[tied.any(axis=1)]
    return np.argsort(marks, axis=1)


def _mixed(numbers: np.ndarray) -> np.ndarray:
    """A hash of each integer, which is not linear in it."""
    bits = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(29)
    return bits


def _classes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind of row, and the kind of each.

    Rows are compared by a hash of 64 bits. If that is as good as random, two of `_MOST_SETS`
    collide with a chance of 2e-7.
    """
    keys = _mixed(rows) @ (_mixed(np.arange(rows.shape[1])) | np.uint64(1))
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
