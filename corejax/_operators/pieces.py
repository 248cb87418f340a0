"""Matrices on a few numbered sites, in NumPy and SciPy, for work outside any trace."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lattices.patch import Patch
from .._runtime.memory import require_bytes
from .terms import digits

_BYTES_AN_ENTRY = 48
"""Its value, row and column, twice over while a sum is formed."""


class Piece(NamedTuple):
    """A matrix on these sites, in the order of ``kron``. Fermions are in that order too."""

    sites: tuple[int, ...]
    matrix: np.ndarray


def pieces_of(patch: Patch, terms: Sequence[Any]) -> list[Piece]:
    """Every copy of every term that is not zero."""
    pairs = zip(map(np.asarray, terms), patch.placements, strict=True)
    return [Piece(copy, term) for term, where in pairs if term.any() for copy in where]


def sparse_on(piece: Piece, sites: Sequence[int], parity: np.ndarray) -> Any:
    """The piece on more sites, or in another order, as a ``csr_array``.

    ``parity`` has -1 for each state of a site with an odd number of fermions, and else 1.
    """
    import scipy.sparse

    d, own = len(parity), [list(sites).index(site) for site in piece.sites]
    rest = sorted(set(range(len(sites))) - set(own))

    def sums(values: Iterable[np.ndarray]) -> np.ndarray:
        return functools.reduce(lambda a, b: np.add.outer(a, b).ravel(), values, np.zeros(1, int))

    inner, outer = (sums(np.arange(d) * d ** (len(sites) - 1 - i) for i in x) for x in (own, rest))
    rows, columns = np.nonzero(piece.matrix)
    values = np.repeat(piece.matrix[rows, columns, None], len(outer), axis=1)
    if parity.min() < 0:
        # Each fermion of the piece passes those that lie before its site.
        odd = (parity < 0).astype(int)
        filled = odd[digits(d, len(own))]
        passed = np.array([sums(odd * (j < i) for j in rest) for i in own])
        within = np.sum(filled @ np.triu(np.greater.outer(own, own)) * filled, axis=1)
        swaps = (within[rows] + within[columns])[:, None] + (
            filled[rows] + filled[columns]
        ) @ passed
        values[swaps % 2 == 1] *= -1
    where = tuple(np.add.outer(inner[index], outer).ravel() for index in (rows, columns))
    return scipy.sparse.csr_array((values.ravel(), where), 2 * (d ** len(sites),))


def dense_on(piece: Piece, sites: Sequence[int], parity: np.ndarray) -> np.ndarray:
    """`sparse_on` as an array."""
    if piece.sites == tuple(sites):
        return piece.matrix
    return sparse_on(piece, sites, parity).toarray()


def sparse_sum(patch: Patch, terms: Sequence[Any], parity: np.ndarray) -> Any:
    """The operator on the patch, as a ``csr_array``."""
    import scipy.sparse

    n, pieces = len(parity) ** patch.sites, pieces_of(patch, terms)
    entries = n + sum(int(np.count_nonzero(m)) * n // len(m) for _, m in pieces)
    require_bytes(_BYTES_AN_ENTRY * entries, n, "That patch", "Use fewer sites.", on_host=True)
    zero = scipy.sparse.csr_array((n, n), dtype=terms[0].dtype)
    return sum((sparse_on(piece, range(patch.sites), parity) for piece in pieces), zero)


def split_off(piece: Piece, site: int, parity: np.ndarray) -> tuple[Piece, Piece]:
    """The part that is the identity on one site, without that site; and the rest."""
    d, others = len(parity), tuple(other for other in piece.sites if other != site)
    n = d ** len(others)
    last = dense_on(piece, (*others, site), parity).reshape(n, d, n, d)
    part = Piece(others, np.trace(last, axis1=1, axis2=3) / d)
    whole = dense_on(part, piece.sites, parity) if others else part.matrix * np.eye(d)
    return part, Piece(piece.sites, piece.matrix - whole)
