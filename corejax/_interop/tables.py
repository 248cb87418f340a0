"""The pieces of a finite chain, sorted so that the copies of each term can be compared."""

import collections
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .._operators.pieces import Piece, dense_on, split_off

Offsets = tuple[int, ...]
"""The sites of a term, counted from its first."""
Table = dict[Offsets, dict[int, np.ndarray]]
"""For each kind of term, its matrix by its first site."""


def window_of(where: Sequence[int], sites: int) -> tuple[int, Offsets]:
    """The first site and the offsets of the shortest run of a ring that holds these sites."""
    rising = sorted(where)
    gaps = [(b - a - 1) % sites for a, b in zip(rising[-1:] + rising[:-1], rising, strict=True)]
    first = rising[gaps.index(max(gaps))]
    return first, tuple(sorted((site - first) % sites for site in where))


def tabled(pieces: Iterable[Piece], sites: int, parity: np.ndarray) -> Table:
    table: Table = collections.defaultdict(dict)
    for piece in pieces:
        first, offsets = window_of(piece.sites, sites)
        matrix = dense_on(piece, [(first + offset) % sites for offset in offsets], parity)
        table[offsets][first] = table[offsets].get(first, 0) + matrix
    return dict(table)


def traceless(pieces: Iterable[Piece], parity: np.ndarray) -> Iterator[Piece]:
    """The same operator without its constant, cut so that no part is the identity on any site.

    There is one such cut, however the operator was written.
    """

    def parts(piece: Piece, todo: tuple[int, ...]) -> Iterator[Piece]:
        if piece.sites and piece.matrix.any():
            if todo:
                for part in split_off(piece, todo[0], parity):
                    yield from parts(part, todo[1:])
            else:
                yield piece

    return (part for piece in pieces for part in parts(piece, piece.sites))


def traceless_parts(table: Table, sites: int, parity: np.ndarray) -> Table:
    pieces = (
        Piece(tuple((first + offset) % sites for offset in offsets), matrix)
        for offsets, copies in table.items()
        for first, matrix in copies.items()
    )
    return tabled(traceless(pieces, parity), sites, parity)


def usual_copy(
    copies: dict[int, np.ndarray], starts: Sequence[int], allowed: float
) -> tuple[np.ndarray, list[int]]:
    """The matrix that most of these starts have, and the starts that have another."""
    zero = np.zeros_like(next(iter(copies.values())))
    weights = np.sin(1.0 + np.arange(zero.size)).reshape(zero.shape) * (1 + 0.7j)
    ranked = sorted(starts, key=lambda start: np.sum(weights * copies.get(start, zero)).real)
    usual = copies.get(ranked[len(ranked) // 2], zero)
    return usual, [s for s in starts if np.abs(copies.get(s, zero) - usual).max() > allowed]
