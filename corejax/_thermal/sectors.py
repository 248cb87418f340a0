"""The sectors that all clusters of one size share, and the tables of operators within them."""

import functools
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._connected.tables import table_between
from .._runtime.devices import is_on_cpu
from .._runtime.programs import is_staged
from .._runtime.recent import recent
from .._tensors.spin import highest_weights, twice_sz
from .plan import Space

_making = threading.Lock()
_DENSE = 200
"""Up to so many states, a dense product takes no longer than SciPy does to set up a sparse one."""


class Sector(NamedTuple):
    """The states of one charge. With SU(2), only the highest member of each multiplet."""

    codes: np.ndarray
    """Of the product states with that charge."""
    size: int
    members: np.ndarray
    """(members of a multiplet, densities): the total of each of the `Space.densities`."""


class Links(NamedTuple):
    """The pairs of a sector's product states between which some terms may have an entry."""

    rows: Any
    columns: Any
    numbers: Any
    """(states, states): that of each pair. The last link stands for all others, and is zero.
    It is None if the sector `is_sparse`."""
    entries: list[Any]
    """(places, links) for each size of term, as in a `Table`."""


@functools.lru_cache(maxsize=64)
def sectors_of(space: Space, blocks: int) -> tuple[Sector, ...]:
    def totals(values: Any) -> np.ndarray:
        return functools.reduce(np.add.outer, blocks * [np.asarray(values)]).ravel()

    labels = np.zeros(len(space.odd) ** blocks, np.int64)
    for order, charge in zip(space.orders, space.charges, strict=True):
        own = totals(charge) % order if order else totals(charge) - blocks * min(charge)
        labels = np.unique(labels * (own.max() + 1) + own, return_inverse=True)[1]
    every = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    charges = np.transpose([totals(x)[[codes[0] for codes in every]] for x in space.densities])
    if (raising := space.spin) is None:
        return tuple(Sector(x, len(x), own[None]) for x, own in zip(every, charges, strict=True))

    higher, lower = np.unravel_index(np.abs(raising).argmax(), raising.shape)
    step, found = space.densities[:, higher] - space.densities[:, lower], []
    spins, strides = totals(twice_sz(raising)), len(space.odd) ** np.arange(blocks)
    for codes, own in zip(every, charges, strict=True):
        # S⁺ maps a sector onto the next, and the highest members are those that it destroys.
        raised, digits = 0, codes[:, None] // strides % len(space.odd)
        for state, site in np.argwhere(raising[:, digits].any(axis=0))[:1]:
            change = np.abs(raising[:, digits[state, site]]).argmax() - digits[state, site]
            raised = len(every[labels[codes[state] + change * strides[site]]])
        if (twice := spins[codes[0]]) >= 0 and len(codes) > raised:
            members = own - np.arange(twice + 1)[:, None] * step
            found.append(Sector(codes, len(codes) - raised, members))
    return tuple(found)


def bases_of(space: Space, blocks: int) -> list[np.ndarray | None]:
    """(product states, size) for each sector; None where those are its basis."""
    sectors = sectors_of(space, blocks)
    if (raising := space.spin) is None:
        return [None for _ in sectors]

    def make() -> list[np.ndarray | None]:
        every = highest_weights(raising, blocks)
        rows = (every[len(own.members)][own.codes].toarray() for own in sectors)
        return [x.compress(np.linalg.norm(x, axis=0) > 0.5, axis=1) for x in rows]

    # The threads that share the graphs must not each make their own.
    with _making:
        return recent((space, blocks), make)


def is_sparse(space: Space, states: int) -> bool:
    """Whether a sector's operators are projected on its multiplets without being made dense."""
    return space.raising is not None and states > _DENSE and is_on_cpu() and not is_staged()


def links_of(
    space: Space, blocks: int, codes: np.ndarray, patterns: Sequence[np.ndarray], places: Any
) -> Links:
    """For terms with these ``patterns``, each on any of its ``places``."""
    count, pairs = len(codes), zip(patterns, places, strict=True)
    tables = [table_between(space.odd, blocks, codes, codes, *pair) for pair in pairs]
    keys = [(count * np.arange(count) + x.columns)[x.entries > 0] for x in tables]
    links, entries, numbers = np.unique(np.concatenate(keys)), [], None
    for table, own in zip(tables, keys, strict=True):
        entries.append(np.zeros((len(table.entries), len(links) + 1), np.int32))
        where = np.nonzero(table.entries)
        entries[-1][where[0], links.searchsorted(own)] = table.entries[where]
    if not is_sparse(space, count):
        numbers = np.full((count, count), len(links), np.int32)
        numbers.flat[links] = np.arange(len(links))
    rows, columns = np.divmod(np.append(links, 0), count)
    return Links(rows.astype(np.int32), columns.astype(np.int32), numbers, entries)
