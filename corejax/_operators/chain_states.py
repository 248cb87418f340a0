"""The product states of a finite chain, on the host: all, or those that obey Gauss's law.

A state's *code* has the states of its sites as digits, and its *number* is its place among the
rising codes. Without a gauge field the two are the same, and nothing is listed.
"""

import functools
from typing import Any

import numpy as np

from .._runtime.memory import count_states, format_count, require_bytes
from .flux import Flux, count_physical

_MOST_STATES = 2**30
"""Numbers have 32 bits."""
_MOST_CODES = 2**62


class ChainStates:
    def __init__(self, d: int, flux: Flux, length: int, closed: bool) -> None:
        self.d, self.length = d, length
        self._listed = _physical(flux, length, closed) if flux else None
        self.size: int = d**length if self._listed is None else len(self._listed)
        self._places: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def codes(self, start: int = 0, stop: int = _MOST_STATES) -> np.ndarray:
        if self._listed is None:
            return np.arange(start, min(stop, self.size), dtype=np.int32)
        return self._listed[start:stop]

    def numbers(self, codes: np.ndarray) -> np.ndarray:
        return codes if self._listed is None else self._listed.searchsorted(codes).astype(np.int32)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each state, the sum over its sites of a value for each state of a site."""
        if self._listed is None:
            return functools.reduce(np.add.outer, self.length * [values]).ravel()
        return np.sum([values[self._listed // self.d**j % self.d] for j in range(self.length)], 0)

    def density(self, ket: np.ndarray, bra: np.ndarray, sites: int, start: int = 0) -> np.ndarray:
        """|ket><bra| on so many sites, from that one on."""
        product = self._cut(ket, sites, start) @ self._cut(bra, sites, start).conj().T
        return np.asarray(product if self._listed is None else product.toarray())

    def applied(self, matrix: np.ndarray, sites: int, state: np.ndarray) -> np.ndarray:
        """A matrix on the first sites. What it leads out of these states is dropped."""
        import scipy.sparse

        if self._listed is None:
            return np.ravel(matrix @ self._cut(state, sites, 0))
        image = scipy.sparse.csr_array(matrix) @ self._cut(state, sites, 0)
        image.sum_duplicates()
        return np.asarray(image[self._places[sites, 0]])

    def _cut(self, state: np.ndarray, sites: int, start: int) -> Any:
        """As a matrix, with a row for each state of those sites and a column for the others."""
        import scipy.sparse

        rows = self.d**sites
        if self._listed is None:
            return state.reshape(self.d**start, rows, -1).swapaxes(0, 1).reshape(rows, -1)
        if (sites, start) not in self._places:
            after = self.d ** (self.length - start - sites)
            own = self._listed // after % rows
            others = np.unique(self._listed - own * after, return_inverse=True)[1]
            self._places[sites, start] = own.astype(np.int32), others.astype(np.int32)
        places = self._places[sites, start]
        return scipy.sparse.csr_array((state, places), (rows, places[1].max() + 1))


def require_listable(
    d: int, flux: Flux, length: int, closed: bool, each: int, what: str, remedy: str
) -> None:
    """Raise unless the states can be numbered, and there are that many bytes for ``each``."""
    states = count_physical(d, flux, length, closed)
    require_bytes(each * states, states, what, remedy)
    if states > _MOST_STATES:
        raise MemoryError(f"{what} has {states} states, but the limit is {_MOST_STATES}. {remedy}")
    if (codes := count_states(d, length)) > _MOST_CODES:
        raise MemoryError(
            f"{what} has {format_count(codes)} product states, but the limit is 2^62. {remedy}"
        )


def _physical(flux: Flux, length: int, closed: bool) -> np.ndarray:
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
    return np.sort(codes)
