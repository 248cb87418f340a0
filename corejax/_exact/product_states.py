"""The product states that a basis is made of: all, those of one charge, or those of Gauss's law.

A state's *code* has the states of its sites as digits, as in ``kron``. Its *number* is its place
among the rising codes of the list.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._operators.flux import Flux, count_physical
from .._runtime.memory import count_states, format_count, require_bytes
from .charges import MOST_STATES, Space, lin_tables
from .operations import State, digits_of, site_strides

_MOST_CODES = 2**62
_AT_ONCE = 2**17
"""So many codes stay in the processor's cache."""


class ProductStates:
    """All of them, so that a number is a code. ``odd`` marks the fermionic states of a site."""

    def __init__(self, sites: int, odd: State) -> None:
        self.sites, self.odd, self.d = sites, odd, len(odd)
        self.size: int = self.d**sites

    def codes(self, start: int = 0, stop: int = MOST_STATES) -> np.ndarray:
        return np.arange(start, min(stop, self.size), dtype=np.int32)

    def numbers(self, codes: np.ndarray) -> np.ndarray:
        return codes

    def pieces(self) -> Iterator[np.ndarray]:
        return (self.codes(start, start + _AT_ONCE) for start in range(0, self.size, _AT_ONCE))

    def density(self, ket: np.ndarray, bra: np.ndarray, place: Sequence[int]) -> np.ndarray:
        """|ket><bra| on those sites, with the others traced out."""
        rows = self._cut(ket, place)
        product = rows @ (rows if bra is ket else self._cut(bra, place)).conj().T
        return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())

    def applied(self, matrix: np.ndarray, place: Sequence[int], state: np.ndarray) -> np.ndarray:
        """A matrix on those sites."""
        if list(place) != list(range(len(place))):
            return SomeStates(self.sites, self.odd, self.codes()).applied(matrix, place, state)
        return np.ravel(matrix @ self._cut(state, place))

    def _cut(self, state: np.ndarray, place: Sequence[int]) -> Any:
        """As a matrix, with a row for each state of those sites and a column for the others."""
        rows = self.d ** len(place)
        if list(place) != list(range(place[0], place[0] + len(place))):
            return SomeStates(self.sites, self.odd, self.codes())._cut(state, place)
        return state.reshape(self.d ** place[0], rows, -1).swapaxes(0, 1).reshape(rows, -1)


class SomeStates(ProductStates):
    """Those with these rising codes."""

    def __init__(self, sites: int, odd: State, codes: np.ndarray) -> None:
        super().__init__(sites, odd)
        self.size, self._codes = len(codes), codes
        self._last: tuple[Any, Any] = None, None

    def codes(self, start: int = 0, stop: int = MOST_STATES) -> np.ndarray:
        return self._codes[start:stop]

    def numbers(self, codes: np.ndarray) -> np.ndarray:
        return self._codes.searchsorted(codes)

    def applied(self, matrix: np.ndarray, place: Sequence[int], state: np.ndarray) -> np.ndarray:
        """What it leads out of these states is dropped."""
        import scipy.sparse

        image = scipy.sparse.csr_array(matrix) @ self._cut(state, place)
        image.sum_duplicates()
        entries, signs = self._split(tuple(place))
        return np.asarray(signs * image[entries])

    def _cut(self, state: np.ndarray, place: Sequence[int]) -> Any:
        import scipy.sparse

        (rows, columns), signs = self._split(tuple(place))
        shape = self.d ** len(place), columns.max() + 1
        return scipy.sparse.csr_array((signs * state, (rows, columns)), shape)

    def _split(self, place: tuple[int, ...]) -> tuple[tuple[np.ndarray, np.ndarray], Any]:
        """The state of those sites, that of the others, and the sign of moving those ahead."""
        if self._last[0] == place:
            return self._last[1]
        strides, odd = site_strides(self.d, self.sites), np.array(self.odd, bool)
        rows, others, minus = 0 * self._codes, self._codes, np.zeros(self.size, bool)
        fermions = odd[digits_of(others, self.d, self.sites)] if odd.any() else None
        for i, site in enumerate(place):
            state = self._codes // strides[site] % self.d
            rows, others = self.d * rows + state, others - state * strides[site]
            if fermions is not None:
                passed = [j for j in range(site) if j not in place[:i]]
                minus ^= fermions[site] & np.logical_xor.reduce(fermions[passed])
        if self.d**self.sites > 16 * self.size:
            others = np.unique(others, return_inverse=True)[1]
        self._last = place, ((rows, others), 1 - 2 * minus.astype(np.int8))
        return self._last[1]


class StatesOfCharge(SomeStates):
    """Numbered by Lin's tables, without a search."""

    def __init__(self, space: Space, charge: int) -> None:
        self._lin = lin = lin_tables(space, charge)
        counts = np.diff(lin.first_offsets, append=lin.states)
        places = np.repeat(lin.partner_starts - lin.first_offsets, counts)
        codes = lin.second_by_charge.take(places + np.arange(lin.states, dtype=np.int32))
        codes += np.repeat(np.arange(len(counts), dtype=np.int32) * lin.second_states, counts)
        super().__init__(space.sites, space.odd, codes)

    def numbers(self, codes: np.ndarray) -> np.ndarray:
        lin = self._lin
        first = codes // lin.second_states
        second = codes - first * lin.second_states
        return lin.first_offsets.take(first) + lin.second_ranks.take(second)


def chain_states(sites: int, odd: State, flux: Flux, closed: bool) -> ProductStates:
    """Those of a ring; or of an open chain, which with a gauge field has no flux at its ends."""
    if not flux:
        return ProductStates(sites, odd)
    return SomeStates(sites, odd, _obeying_gauss(flux, sites, closed))


def require_listable(
    d: int, flux: Flux, sites: int, closed: bool, each: int, what: str, remedy: str
) -> None:
    """Raise unless the states can be numbered, and the host has that many bytes for ``each``."""
    states = count_physical(d, flux, sites, closed)
    require_bytes(each * states, states, what, remedy, on_host=True)
    if states > MOST_STATES:
        raise MemoryError(f"{what} has {states} states, but the limit is {MOST_STATES}. {remedy}")
    if (codes := count_states(d, sites)) > _MOST_CODES:
        raise MemoryError(
            f"{what} has {format_count(codes)} product states, but the limit is 2^62. {remedy}"
        )


def _obeying_gauss(flux: Flux, length: int, closed: bool) -> np.ndarray:
    """Site by site, with the states from which the rest of the chain can reach its end's flux."""
    d, (left, right), kinds = len(flux), np.transpose(flux), np.max(flux) + 1
    reaches = [np.eye(kinds, dtype=bool)]
    for _ in range(length - 1):
        reaches.append((np.arange(kinds)[:, None] == left) @ reaches[-1][right])
    ends = np.arange(kinds if closed else 1)
    codes, links = np.zeros(len(ends), np.int64), ends
    for reach in reversed(reaches):
        fitting = (np.arange(kinds)[:, None, None] == left) & reach[right].T
        keys, states = np.nonzero(fitting.reshape(kinds**2, d))
        firsts = np.searchsorted(keys, np.arange(kinds**2 + 1))
        begins, counts = (own[kinds * links + ends] for own in (firsts, np.diff(firsts)))
        new = states[np.repeat(begins + counts - counts.cumsum(), counts) + np.arange(counts.sum())]
        codes, links, ends = d * np.repeat(codes, counts) + new, right[new], np.repeat(ends, counts)
    return np.sort(codes).astype(site_strides(d, length).dtype)
