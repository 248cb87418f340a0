"""All connected sets of blocks, in classes of isomorphic graphs, with their weights in a sum.

Let P(s) be any quantity that adds over uncoupled pieces, on a connected set s of blocks, and let
t(s) other blocks touch s. The sum of all connected parts of up to N blocks is

    Σ_s (-1)^(N - |s|) C(t(s) - 1, N - |s|) P(s),

over one s for each translation. So nothing is subtracted cluster by cluster. The same holds for
sets of units that share corners. A single block is then a set of no units, touched by its own.
It holds for boxes of cells too, if |s| is the order of a box, and t(s) the number of its faces.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._runtime.memory import format_count
from .graphs import AT_ONCE, Sets, Terms, hashes_of, sorted_graphs
from .points import Shape
from .units import Unit, units_of

MOST_SETS = 3 * 10**6
"""Of one size, before those that are listed twice are dropped. It bounds the memory of sums
over the pairs of blocks in each set."""


class Link(NamedTuple):
    """A term on some blocks. A block is its cell, and then its number within the cell."""

    blocks: Shape
    colours: tuple[int, ...]
    """For each of the blocks' permutations, in the order of `itertools`: which matrix it is."""


Network = tuple[Link, ...]
"""By rising size, from one on each block of a cell."""


class Clusters(NamedTuple):
    """The connected sets of one number of blocks."""

    graphs: list[Terms]
    """For each size of link."""
    numbers: np.ndarray
    """(sets,): which graph each is."""
    blocks: np.ndarray
    """(sets, size, dimensions + 1), in the order of the graph's vertices."""
    members: np.ndarray
    touching: np.ndarray
    """(sets,) both: how many blocks or units each has, and how many others touch it."""

    @property
    def size(self) -> int:
        return self.blocks.shape[1]

    @property
    def kinds(self) -> int:
        """How many graphs there are."""
        return len(self.graphs[0].colours)

    def weights(self, largest: int) -> np.ndarray:
        """(sets,): in the sum over up to that many blocks or units."""

        def weight(members: int, touching: int) -> int:
            if (more := largest - members) < 0:
                return 0
            return (-1) ** more * math.comb(touching - 1, more) if touching else 1

        table = np.ndindex(shape := (self.members.max() + 1, self.touching.max() + 1))
        return np.reshape([float(weight(*x)) for x in table], shape)[self.members, self.touching]


def gained_by_unit(network: Network) -> int:
    """The most blocks that one more unit adds to a cluster."""
    units = units_of(tuple(link.blocks for link in network))
    return max((len(unit.blocks) - 1 for unit in units), default=1)


@functools.lru_cache(maxsize=4)
def clusters_of(
    network: Network, largest: int, kind: str = "connected", most: int = MOST_SETS
) -> tuple[Clusters, ...]:
    """Of up to so many blocks, "units" or orders of "boxes". Too many raise a MemoryError."""
    cell, dimensions = sum(len(x.blocks) == 1 for x in network), len(network[0].blocks[0]) - 1
    units = units_of(tuple(link.blocks for link in network)) if kind == "units" else []
    reach = max(np.abs(np.array(blocks)[:, :-1]).max() for blocks, _ in (*network, *units))
    # The code of a block or a unit is linear in its position, so a translation adds a number.
    side, period = 4 * max(1, int(reach)) * (largest + 1) + 1, max(cell, len(units))
    strides = np.append(period * side ** np.arange(dimensions)[::-1], 1)
    links = [(np.array(link.blocks) @ strides, link.colours) for link in network]

    def decoded(codes: np.ndarray) -> np.ndarray:
        centre = side // 2 * strides[:-1].sum()
        cells = (codes[..., None] + centre) // strides[:-1] % side - side // 2
        return np.concatenate([cells, codes[..., None] % period], axis=-1).astype(np.int16)

    if kind == "units":
        listed = _sets_of_units(units, strides, cell, period, largest)
    elif kind == "boxes":
        listed = _boxes(strides, cell, largest)
    else:
        steps = [
            {int(b - a) for codes, _ in links for a in codes if a % cell == own for b in codes}
            for own in range(cell)
        ]
        listed = (
            Sets(sets, np.full(len(sets), sets.shape[1]), touching, lambda *_: slice(None))
            for sets, touching in _connected_sets(steps, period, largest, most)
        )
    found = []
    for sets in listed:
        graphs, numbers, order = sorted_graphs(sets, links, period)
        codes = np.take_along_axis(sets.blocks, order, axis=1)
        blocks = np.vstack([decoded(codes[i : i + AT_ONCE]) for i in range(0, len(codes), AT_ONCE)])
        found.append(Clusters(graphs, numbers, blocks, sets.members, sets.touching))
    return tuple(found)


def _connected_sets(
    steps: list[set[int]], period: int, largest: int, most: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each size: the sets' codes, and how many touch each. ``steps`` lead to the neighbours."""
    width = max(map(len, steps))
    neighbours = np.array([[*own, *(width - len(own)) * [0]] for own in steps])

    def touching(sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blocks around each set, and whether each is listed first and lies outside."""
        around = np.sort((sets[..., None] + neighbours[sets % period]).reshape(len(sets), -1))
        is_new = np.diff(around, prepend=around[:, :1] - 1) > 0
        for member in sets.T:
            is_new &= around != member[:, None]
        return around, is_new

    def grown(sets: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        found = np.sort(np.c_[sets, blocks])
        return found - found[:, :1] // period * period

    levels, sets = list[tuple[np.ndarray, np.ndarray]](), np.arange(len(steps))[:, None]
    while len(sets):
        counts, parts = [], []
        for start in range(0, len(sets), AT_ONCE):
            around, is_new = touching(sets[start : start + AT_ONCE])
            counts.append(is_new.sum(axis=1))
            # The larger sets are first known by their hashes alone, since most come many times.
            if len(levels) + 1 < largest and sum(map(np.sum, counts)) <= most:
                rows, blocks = start + np.nonzero(is_new)[0], around[is_new]
                parts.append((hashes_of(grown(sets[rows], blocks)), rows, blocks))
        levels.append((sets, np.concatenate(counts)))
        if len(levels) == largest:
            break
        if (count := int(levels[-1][1].sum())) > most:
            raise MemoryError(
                f"Clusters of {largest} blocks or units are too many: those of {len(levels) + 1} "
                f"would be sifted from {format_count(count)}. Lower the order."
            )
        hashes, rows, blocks = map(np.concatenate, zip(*parts, strict=True))
        firsts = np.unique(hashes, return_index=True)[1]
        sets = grown(sets[rows[firsts]], blocks[firsts])
    return levels


def _boxes(strides: np.ndarray, cell: int, largest: int) -> Iterator[Sets]:
    dimensions = len(strides) - 1
    every = itertools.product(range(1, largest + 1), repeat=dimensions)
    fitting = sorted((sides for sides in every if sum(sides) - dimensions < largest), key=math.prod)
    for _, same in itertools.groupby(fitting, math.prod):
        boxes = list(same)
        blocks = np.array([list(np.ndindex(*sides, cell)) for sides in boxes]) @ strides
        orders, faces = np.sum(boxes, axis=1) - dimensions + 1, np.full(len(boxes), 2 * dimensions)
        yield Sets(blocks, orders, faces, lambda *_: slice(None))


def _sets_of_units(
    units: list[Unit], strides: np.ndarray, cell: int, period: int, largest: int
) -> Iterator[Sets]:
    width = max((len(unit.blocks) for unit in units), default=1)
    # From a unit's code to those of its blocks, and from a link's first block to its unit.
    corners = [np.array(unit.blocks) @ strides - i for i, unit in enumerate(units)]
    owners = {n: i - x @ strides for i, unit in enumerate(units) for n, x in unit.links.items()}
    around = [
        [-step for i, own in enumerate(corners) for step in own if (i + step) % period == block]
        for block in range(cell)
    ]
    singles = np.arange(cell)[:, None]
    yield Sets(
        singles, np.zeros(cell, int), np.array(list(map(len, around))), lambda *_: slice(None)
    )
    if not units:
        return

    steps = [
        {a + b for a in own for b in around[(i + a) % period]} for i, own in enumerate(corners)
    ]
    levels = _connected_sets(steps, period, largest, MOST_SETS)
    # A set repeats its units and their blocks, so that all are equally long.
    sets = np.vstack([x[:, np.arange(len(levels)) % x.shape[1]] for x, _ in levels])
    members = np.concatenate([np.full(len(x), x.shape[1]) for x, _ in levels])
    touching = np.concatenate([x for _, x in levels])
    table = np.array([np.resize(own, width) for own in corners])
    blocks = np.sort((sets[..., None] + table[sets % period]).reshape(len(sets), -1))
    is_new = np.diff(blocks, prepend=blocks[:, :1] - 1) > 0
    for size in np.unique(sizes := is_new.sum(axis=1)):
        same = sizes == size

        def owns(link: int, rows: Any, firsts: np.ndarray, own: Any = sets[same]) -> Any:
            if link < cell:
                return slice(None)
            return (own[rows] == (firsts + owners[link])[:, None]).any(axis=1)

        listed = blocks[same][is_new[same]].reshape(-1, size)
        yield Sets(listed, members[same], touching[same], owns)
