"""The charges of a cluster, and the product states that share them.

A product state is a pair: a state of the first half of the sites, and one of the second. Lin's
tables over the halves then number the states of a charge, and nothing spans all of them.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lattices.patch import Placements
from .._operators.charges import conserved
from .._operators.terms import digits, halves, strides
from .._runtime.memory import count_states, require_bytes
from .operations import State

_MEAN_SIZE, _FEW, _MANY = 64, 32, 1024
"""Charges count while their sectors have that mean size. A few always may, and never very many."""
MOST_STATES = 2**30
"""A state's number and a sign share a 32-bit integer."""
_BYTES_A_STATE = 24
"""Of the full basis, for a spin chain with many symmetries."""


class Space(NamedTuple):
    """The states of a cluster, with charges that are sums over its sites."""

    sites: int
    odd: State
    """For each state of a site, 1 if it has an odd number of fermions."""
    orders: tuple[int, ...] = ()
    """Of each charge: n for Z_n, and 0 for U(1)."""
    charges: tuple[tuple[int, ...], ...] = ()
    """Each has a value for each site and state, in that order."""
    complete: bool = False
    """Whether they are all that there are."""

    @property
    def d(self) -> int:
        return len(self.odd)

    @property
    def values(self) -> np.ndarray:
        """(charges, sites, d)"""
        return np.array(self.charges, int).reshape(len(self.orders), self.sites, self.d)

    def reduced(self, charges: np.ndarray) -> np.ndarray:
        """(..., charges), each modulo its order."""
        orders = np.array(self.orders, int)
        return np.where(orders, charges % np.maximum(orders, 1), charges)


class Classes(NamedTuple):
    """The states of each half, in classes of equal charges."""

    first: np.ndarray
    second: np.ndarray
    total: np.ndarray
    """For a class of each half, the number of their total charge."""
    counts: np.ndarray
    """For each total charge, how many states have it."""

    def of_all(self) -> np.ndarray:
        """(N,): the total charge of each product state."""
        return self.total[np.ix_(self.first, self.second)].ravel()


class LinTables(NamedTuple):
    """A state's number among those of one charge is ``first_offsets[a] + second_ranks[b]``."""

    states: Any
    """How many have the charge."""
    second_states: Any
    """How many states b of the second half there are, of any charge."""
    first_offsets: Any
    """For each state a of the first half: how many of them have an earlier one."""
    second_ranks: Any
    """For each b: how many earlier ones have its charge."""
    second_by_charge: Any
    """All b, sorted by their charge."""
    partner_starts: Any
    """For each a: where in that list those begin that complete its charge."""


def lin_tables(space: Space, charge: int) -> LinTables:
    first, second, total, counts = classes_of(space)
    sizes, fits = np.bincount(second), total == charge
    starts, by_charge = sizes.cumsum() - sizes, np.argsort(second, kind="stable")
    partners = (fits @ sizes)[first]
    tables = partners.cumsum() - partners, np.argsort(by_charge) - starts[second], by_charge
    every = counts[charge], len(second), *tables, (fits @ starts)[first]
    return LinTables(*map(np.int32, every))


Links = tuple[Placements, tuple[int, ...]]
"""The copies of a term; and for each of its states, the first that a chain of entries leads to."""


def odd_states(d: int, parity: np.ndarray | None) -> State:
    """As `Space.odd`."""
    return d * (0,) if parity is None else tuple((parity < 0).astype(int).tolist())


def require_countable(d: int, sites: int, remedy: str) -> None:
    """The memory that a cluster needs is known only with its sectors. This check comes before."""
    states, what = count_states(d, sites), f"A cluster of {sites} sites"
    if states > MOST_STATES:
        require_bytes(_BYTES_A_STATE * states, states, what, remedy)
        raise MemoryError(f"{what} has {states} states, but the limit is {MOST_STATES}. {remedy}")


@functools.lru_cache(maxsize=256)
def space_of(sites: int, odd: State, terms: Sequence[Links]) -> Space:
    d = len(odd)
    changes = [np.zeros((1, sites, d), np.int8)]
    for copies, roots in terms:
        occupied = np.eye(d, dtype=np.int8)[digits(d, len(copies[0]))]
        own = np.unique(occupied - occupied[list(roots)], axis=0)
        for copy in copies:
            changes.append(np.zeros((len(own), sites, d), np.int8))
            changes[-1][:, copy] = own
    rows = np.concatenate(changes)[:, :, 1:]
    orders, weights = conserved(np.unique(rows.reshape(len(rows), -1), axis=0))
    values = np.pad(weights.reshape(len(orders), sites, d - 1), ((0, 0), (0, 0), (1, 0)))

    space, most = Space(sites, odd), np.clip(d**sites // _MEAN_SIZE, _FEW, _MANY)
    for order, charge in zip(orders, values, strict=True):
        more = Space(sites, odd, (*space.orders, order), (*space.charges, (*charge.flat,)))
        if len(classes_of(more).counts) > most:
            return space
        space = more
    return space._replace(complete=True)


@functools.lru_cache(maxsize=64)
def classes_of(space: Space) -> Classes:
    def distinct(charges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The column of zeros stands in where there is no charge.
        rows = np.pad(space.reduced(charges), ((0, 0), (0, 1)))
        found, numbers = np.unique(rows, axis=0, return_inverse=True)
        return found[:, :-1], numbers.ravel()

    (left, first), (right, second) = (distinct(half.T) for half in halves(space.values))
    sums = left[:, None] + right
    total = distinct(sums.reshape(len(left) * len(right), -1))[1]
    counts = np.bincount(total, np.outer(np.bincount(first), np.bincount(second)).ravel())
    return Classes(first, second, total.reshape(sums.shape[:2]), counts.astype(int))


def charge_of(space: Space, state: State) -> int:
    classes = classes_of(space)
    first, second = divmod(int(state @ strides(space.d, space.sites)), len(classes.second))
    return int(classes.total[classes.first[first], classes.second[second]])


@functools.lru_cache(maxsize=4096)
def state_with(space: Space, charge: int) -> State:
    classes = classes_of(space)
    left, right = np.argwhere(classes.total == charge)[0]
    number = np.argmax(classes.first == left) * len(classes.second)
    number += np.argmax(classes.second == right)
    return tuple((number // strides(space.d, space.sites) % space.d).tolist())
