"""Graphs as data. All of one size share the tables of their sectors, and so one program.

A smaller graph is padded with blocks that nothing couples to.
"""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lattices.connected import Clusters
from .._operators.terms import digits, strides
from .._runtime.memory import require_bytes

_BYTES_AN_ENTRY = 40
"""Of a table, while it is made and with its copy on the device."""


class Space(NamedTuple):
    """The states of a block, and where operators have entries between them, as a plain value."""

    odd: tuple[int, ...]
    """Counted from the vacuum, which is the first state."""
    orders: tuple[int, ...]
    charges: tuple[tuple[int, ...], ...]
    """As from `uniform_charges`."""
    bands: tuple[int, ...]
    couplings: tuple[bytes, ...]
    """The pattern of the Hamiltonian, for each size of link beyond the first."""
    observables: tuple[bytes, ...]
    """Likewise, from the first."""
    probes: bytes
    creators: bytes
    most_excited: int = 2**30
    """States with more excited blocks are left out."""


class Table(NamedTuple):
    """(..., places, W, states) both: the rows of a term, on each set of places that one has."""

    columns: Any
    entries: Any
    """In a list of a zero, the term's entries, and their negatives."""


class Band(NamedTuple):
    """The single excitations of one charge. Each array has a first axis over such sectors."""

    states: Any
    """(blocks, states): of each block."""
    couplings: list[Table]
    probes: Table
    """From the vacuum's sector, on each block."""
    singles: Any
    """(blocks × count,): the rows that have one block excited, or -1."""
    slots: Any
    """(count, bands): whether each of a block's excitations is that band."""
    has_vacuum: Any
    """Beside the ``singles``."""


class Tables(NamedTuple):
    vacuum: Band
    """As a sector that has just the one row 0 among its ``singles``."""
    bands: Band
    observables: list[Table]
    probes: Table
    """To every sector that they reach from the vacuum's."""


class Graphs(NamedTuple):
    """For each size of link, (graphs, terms)."""

    places: list[Any]
    """As in a `Table`."""
    colours: list[Any]
    """-1 for the padding."""
    kinds: Any
    """(graphs, blocks)"""


Places = tuple[tuple[tuple[int, ...], ...], ...]
"""For each size of link, the sets of places that any graph has one on."""


def graphs_of(clusters: Sequence[Clusters]) -> tuple[Graphs, Places]:
    """In one list, padded to the size of the last."""
    size, every = clusters[-1].size, []
    for terms in zip(*(own.graphs for own in clusters), strict=True):
        width = max(own.colours.shape[1] for own in terms)
        places, colours = (
            np.concatenate([_padded(x, 1, width, -1) for x in arrays])
            for arrays in zip(*terms, strict=True)
        )
        used = np.unique(places[colours >= 0], axis=0)
        used = used if len(used) else np.minimum(np.arange(places.shape[2]), size - 1)[None]
        numbers = np.zeros(places.shape[2] * [size], np.int32)
        numbers[*used.T] = np.arange(len(used))
        every.append((numbers[*np.moveaxis(places, 2, 0)], colours.astype(np.int32), used))
    (where, own, _), kinds = every[0], np.zeros((len(every[0][0]), size), np.int32)
    kinds[np.nonzero(own >= 0)[0], where[own >= 0]] = own[own >= 0]
    numbered, coloured, listed = map(list, zip(*every, strict=True))
    return Graphs(numbered, coloured, kinds), tuple(tuple(map(tuple, x.tolist())) for x in listed)


def largest_sector(space: Space, blocks: int) -> int:
    """The states of the largest that is solved, without listing them."""
    charges = collections.Counter((_charge(space, x), x > 0) for x in range(len(space.odd)))
    counts = collections.Counter({(_charge(space, 0), 0): 1})
    for _ in range(blocks):
        before, counts = counts, collections.Counter()
        for ((total, excited), count), ((charge, more), ways) in itertools.product(
            before.items(), charges.items()
        ):
            if excited + more <= space.most_excited:
                counts[_sum(space, total, charge), excited + more] += count * ways
    solved = {_charge(space, state) for state in (0, *space.bands)}
    return max(sum(n for (total, _), n in counts.items() if total == own) for own in solved)


def excited_by(pattern: bytes, d: int) -> tuple[np.ndarray, np.ndarray, int]:
    """For each entry of a term, the excited blocks before and after; and all its blocks."""
    rows, columns = np.nonzero(own := _pattern(pattern))
    blocks = round(np.log(len(own)) / np.log(d))
    excited = (digits(d, blocks) > 0).sum(axis=1)
    return excited[columns], excited[rows], blocks


def tables_of(space: Space, places: Places) -> Tables:
    d, blocks = len(space.odd), len(places[0])
    what, remedy = f"A cluster of {blocks} blocks", "Lower the order."
    require_bytes(16 * d**blocks * (1 + len(space.orders)), d**blocks, what, remedy, on_host=True)
    widths = (
        _pattern(x).sum(axis=1).max() * len(y)
        for x, y in zip(space.couplings, places[1:], strict=True)
    )
    needed = _BYTES_AN_ENTRY * (1 + len(space.bands)) * (sum(widths) + d * blocks)
    require_bytes(
        int(needed) * largest_sector(space, blocks), d**blocks, what, remedy, on_host=True
    )
    excited, *totals = (
        functools.reduce(np.add.outer, blocks * [np.array(x, np.int16)]).ravel()
        for x in (np.arange(d) > 0, *space.charges)
    )

    def codes_with(charge: tuple[int, ...]) -> np.ndarray:
        own = excited <= min(blocks, space.most_excited)
        for total, order, value in zip(totals, space.orders, charge, strict=True):
            own &= (total % order if order else total) == value
        return np.flatnonzero(own)

    def tables(rows: np.ndarray, columns: np.ndarray, patterns: Any, places: Places) -> list[Table]:
        pairs = zip(map(_pattern, patterns), places, strict=False)
        return [table_between(space.odd, blocks, rows, columns, *pair) for pair in pairs]

    def band(states: Sequence[int]) -> Band:
        codes = codes_with(_charge(space, states[0]))
        singles = np.searchsorted(codes, np.outer(strides(d, blocks), states))
        return Band(
            (codes // strides(d, blocks)[:, None] % d).astype(np.int32),
            tables(codes, codes, space.couplings, places[1:]),
            tables(codes, neutral, [space.creators if states[0] else space.probes], places)[0],
            (singles if states[0] else singles[:1]).astype(np.int32),
            np.equal.outer(states, space.bands),
            np.bool_(codes[0] == 0 < states[0]),
        )

    neutral = codes_with(_charge(space, 0))
    by_charge: dict[tuple[int, ...], list[int]] = {}
    for state in space.bands:
        by_charge.setdefault(_charge(space, state), []).append(state)
    pairs = np.argwhere(_pattern(space.probes))
    reached = {
        _sum(space, _charge(space, a), tuple(-x for x in _charge(space, b))) for a, b in pairs
    }
    probed = [tables(codes_with(x), neutral, [space.probes], places)[0] for x in sorted(reached)]
    bands = [band(own) for own in by_charge.values()]
    vacuum = band([0])
    return Tables(
        vacuum._replace(singles=vacuum.singles.ravel()),
        _stacked(bands),
        tables(neutral, neutral, space.observables, places),
        _stacked(probed or [vacuum.probes]),
    )


def _charge(space: Space, state: int) -> tuple[int, ...]:
    return _sum(space, tuple(own[state] for own in space.charges))


def _sum(space: Space, *charges: tuple[int, ...]) -> tuple[int, ...]:
    totals = zip(map(sum, zip(*charges, strict=True)), space.orders, strict=True)
    return tuple(int(total % order if order else total) for total, order in totals)


def _pattern(data: bytes) -> np.ndarray:
    return np.frombuffer(data, bool).reshape(round(len(data) ** 0.5), -1)


def table_between(
    odd: tuple[int, ...],
    blocks: int,
    rows: np.ndarray,
    columns: np.ndarray,
    pattern: np.ndarray,
    places: Sequence[Sequence[int]],
) -> Table:
    """Between the states with these rising codes."""
    d, size, width = len(odd), len(pattern), max(1, pattern.sum(axis=1).max())
    targets = np.argsort(~pattern, axis=1, kind="stable")[:, :width].T
    entries = np.where(pattern[np.arange(size), targets], size * np.arange(size) + targets, -1)
    numbers = np.full(d**blocks, -1, np.int32)
    numbers[columns] = np.arange(len(columns))
    states, local = rows // strides(d, blocks)[:, None] % d, digits(d, len(places[0]))
    fermions, flips = np.take(odd, states), np.take(odd, local[targets]) ^ np.take(odd, local)
    found = np.empty((2, len(places), width, len(rows)), np.int32)
    for (reached, values), place in zip(found.swapaxes(0, 1), map(list, places), strict=True):
        own = strides(d, len(place)) @ states[place]
        steps = (local[targets] - local) @ strides(d, blocks)[place] * (entries >= 0)
        reached[:], values[:] = numbers.take(rows + steps[:, own], mode="clip"), entries[:, own]
        values[reached < 0] = -1
        if any(odd):
            # A fermion that is made or removed passes those of the other blocks before it.
            passed = np.cumsum(fermions * ~np.isin(np.arange(blocks), place)[:, None], axis=0)
            values += (
                size**2 * (np.sum(flips[:, own] * passed[place].T, axis=-1) % 2) * (values >= 0)
            )
    return Table(np.maximum(found[0], 0), found[1] + 1)


def _stacked(items: Sequence[Any]) -> Any:
    """Padded with states that nothing reaches, and with excitations that are none."""
    if isinstance(items[0], Band):
        count = max(len(own.slots) for own in items)
        items = [
            own._replace(
                singles=_padded(own.singles, 1, count, -1).ravel(),
                slots=_padded(own.slots, 0, count, 0),
            )
            for own in items
        ]
    if isinstance(items[0], list | tuple):
        parts = map(_stacked, zip(*items, strict=True))
        return list(parts) if isinstance(items[0], list) else type(items[0])(*parts)
    length = max(np.shape(x)[-1:] for x in items)
    return np.stack([_padded(x, -1, length[0], 0) if length else x for x in items])


def _padded(array: np.ndarray, axis: int, length: int, fill: int) -> np.ndarray:
    widths = array.ndim * [(0, 0)]
    widths[axis] = 0, length - array.shape[axis]
    return np.pad(array, widths, constant_values=fill)
