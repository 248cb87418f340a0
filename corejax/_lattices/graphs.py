"""Sets of blocks, sorted into classes of isomorphic coloured graphs."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

AT_ONCE = 2**13
"""So many sets are worked on together, within the processor's cache."""


class Terms(NamedTuple):
    """Of one size, on each of several graphs. Those that a graph lacks have the colour -1."""

    places: np.ndarray
    """(graphs, terms, size), rising."""
    colours: np.ndarray
    """(graphs, terms)"""


class Sets(NamedTuple):
    """Of one size. The fields are as in `Clusters`."""

    blocks: np.ndarray
    """(sets, size): their codes."""
    members: np.ndarray
    touching: np.ndarray
    owns: Callable[[int, np.ndarray, np.ndarray], np.ndarray | slice]
    """From a link's number, and each copy's set and first block: which belong to their sets."""


_Coded = Sequence[tuple[np.ndarray, tuple[int, ...]]]
"""Links, with the code of each block."""


def sorted_graphs(
    sets: Sets, links: _Coded, period: int
) -> tuple[list[Terms], np.ndarray, np.ndarray]:
    """The graphs; which each set is; and the order of its blocks in that."""
    (total, size), pieces = sets.blocks.shape, []
    for start in range(0, total, AT_ONCE):
        lists, order = _labelled(sets, slice(start, start + AT_ONCE), links, period)
        firsts, numbers = distinct_rows(np.hstack(lists))
        pieces.append(([x[firsts] for x in lists], numbers, order.astype(np.int8)))
    kinds, numbered, orders = zip(*pieces, strict=True)
    starts = np.cumsum([0, *(len(own[0]) for own in kinds)])
    lists = [np.vstack(same) for same in zip(*kinds, strict=True)]
    lists = [x[:, : max(1, (x >= 0).sum(axis=1).max())] for x in lists]
    firsts, numbers = distinct_rows(np.hstack(lists))
    numbers = numbers[np.concatenate([x + n for x, n in zip(numbered, starts, strict=False)])]
    graphs = []
    for listed, count in zip(lists, sorted({len(codes) for codes, _ in links}), strict=True):
        colours, places = np.divmod(listed[firsts], size**count)
        places = np.stack(np.unravel_index(places, count * [size]), axis=-1)
        graphs.append(Terms(places, colours))
    return graphs, numbers, np.vstack(orders)


def _labelled(
    sets: Sets, rows: slice, links: _Coded, period: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """For those sets: their terms of each size, as from `_listed` and falling; and the order."""
    total, size = sets.blocks[rows].shape
    copies = [_copies(sets, rows, number, codes, period) for number, (codes, _) in enumerate(links)]
    adjacency = np.zeros((total, size, size), np.uint64)
    for (own, places), (_, colours) in zip(copies, links, strict=True):
        count = places.shape[1]
        marks = _mixed(np.add(colours, len(links) * count))
        for permuted, mark in zip(itertools.permutations(range(count)), marks, strict=True):
            adjacency[own, places[:, permuted[0]], places[:, permuted[1 % count]]] += mark
    firsts, alike = distinct_rows(adjacency.reshape(total, -1))
    order = _canonical_order(adjacency[firsts])[alike]
    landing = np.argsort(order, axis=1)

    # Sets are one graph only if all their terms then agree, whatever the labelling has achieved.
    lists = []
    for _, same in itertools.groupby(range(len(links)), lambda i: len(links[i][0])):
        parts = [_listed(landing, *copies[i], links[i][1]) for i in same]
        lists.append(np.sort(np.hstack(parts))[:, ::-1])
    return lists, order


def _copies(
    sets: Sets, piece: slice, link: int, codes: np.ndarray, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of one link: the set that each lies in, and its places there."""
    blocks = sets.blocks[piece]
    rows, first = np.nonzero(blocks % period == codes[0] % period)
    places = [first]
    for step in codes[1:] - codes[0]:
        inside, place = np.nonzero(blocks[rows] == (blocks[rows, places[0]] + step)[:, None])
        rows, places = rows[inside], [*(x[inside] for x in places), place]
    owned = sets.owns(link, piece.start + rows, blocks[rows, places[0]])
    return rows[owned], np.stack(places, axis=1)[owned]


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


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind of row, and the kind of each."""
    return np.unique(hashes_of(rows), return_index=True, return_inverse=True)[1:]


def hashes_of(rows: np.ndarray) -> np.ndarray:
    """Of 64 bits. If they are as good as random, two of three million collide once in 4e6 times."""
    return _mixed(rows) @ (_mixed(np.arange(rows.shape[1])) | np.uint64(1))
