"""The terms of a cluster as hops between product states, whatever the values of their entries.

The k-th *hop* of a copy of a term leads from each state of its sites to the k-th other state that
the term links it to. Entries that are equal share a number, so a table can hold a byte for each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lattices.patch import Placements
from .._operators.terms import digits, strides
from .operations import State, site_strides


class Hops(NamedTuple):
    """The first axes run over the hops, and the last over the states of a copy's sites."""

    weights: Any
    """(hops, sites): the digits of a code, times these, sum to the state of the copy."""
    values: Any
    """The number of the entry among ``entries``, from 1; or 0 where there is no such hop."""
    steps: Any
    """What the hop adds to the code."""
    strings: Any
    """Jordan and Wigner's: bit i + 1 is set if a fermion on site i gives a minus sign, and bit 0
    if there is one in any case."""
    targets: Any
    """(hops,), rising: equal for hops that lead to the same state."""
    entries: Any
    """(values,): the place of each distinct value in the `flattened` terms."""
    diagonal_weights: Any
    diagonal_entries: Any
    """For each copy with a diagonal: its ``weights``, and the places of its entries."""


def flattened(terms: Sequence[Any]) -> Any:
    """A zero, and then all entries. It takes NumPy's arrays or JAX's."""
    xp = terms[0].__array_namespace__()
    return xp.concatenate([np.zeros(1, terms[0].dtype), *(term.ravel() for term in terms)])


def hops_of(
    sites: int, odd: State, patterns: Sequence[np.ndarray], placements: Sequence[Placements]
) -> Hops:
    """The ``patterns`` are zero where the terms are, and equal only where those are."""
    flat, length = flattened(patterns), max(map(len, patterns))
    starts = 1 + np.cumsum([0, *(pattern.size for pattern in patterns)])
    off_diagonal = [
        start + np.flatnonzero((pattern != 0) & ~np.eye(len(pattern), dtype=bool))
        for pattern, start in zip(patterns, starts, strict=False)
    ]
    used = np.concatenate(off_diagonal)
    _, firsts, alike = np.unique(flat[used], return_index=True, return_inverse=True)
    # In the order in which they first come, the numbers do not change with the couplings.
    numbers = np.zeros(len(flat), np.int32)
    numbers[used] = 1 + np.argsort(np.argsort(firsts))[alike]

    # One hop and one diagonal of zeros keep the tables from being empty.
    blank = np.zeros((1, sites), np.int32), np.zeros((1, length), np.int32)
    hops: list[Any] = []
    diagonals: list[Any] = []
    for pattern, copies, start in zip(patterns, placements, starts, strict=False):
        if not copies or not pattern.any():
            continue
        size, weights = len(pattern), np.zeros((len(copies), sites), np.int32)
        np.put_along_axis(weights, np.array(copies), strides(len(odd), len(copies[0])), axis=1)
        if pattern.diagonal().any():
            entries = np.pad(start + (size + 1) * np.arange(size), (0, length - size))
            diagonals.append((weights, np.tile(entries, (len(copies), 1))))
        values = numbers[start : start + size**2].reshape(size, size)
        if values.any():
            *tables, shifts = _hops_of_term(sites, odd, values, np.array(copies))
            tables = [np.pad(x.reshape(-1, size), ((0, 0), (0, length - size))) for x in tables]
            hops.append((np.repeat(weights, shifts.shape[1], axis=0), *tables, shifts.ravel()))
    hops = hops or [(blank[0], *3 * [blank[1]], np.zeros(1, int))]
    *tables, shifts = map(np.concatenate, zip(*hops, strict=True))
    shifts = np.where(shifts > 0, shifts, -1 - np.arange(len(shifts)))
    targets = np.unique(shifts, return_inverse=True)[1].astype(np.int32)
    order = np.argsort(targets, kind="stable")
    weights, values, steps, strings, targets = (table[order] for table in (*tables, targets))
    entries = (np.sort(used[firsts]) if len(used) else np.zeros(1)).astype(np.int32)
    diagonal = (np.concatenate(x).astype(np.int32) for x in zip(*diagonals or [blank], strict=True))
    return Hops(weights, values, steps, strings, targets, entries, *diagonal)


def _hops_of_term(sites: int, odd: State, values: np.ndarray, copies: np.ndarray) -> list[Any]:
    """Values, steps and strings, (copies, hops, states); and the shifts, (copies, hops).

    A hop that adds the same digits to each state, modulo d, has those as its shift, and else 0.
    """
    d, size = len(odd), len(values)
    states, code_strides = digits(d, copies.shape[1]), site_strides(d, sites)[copies]
    rows, columns = np.nonzero(values)
    # A site of several spins changes one at a time, which XOR keeps to one shift.
    old, new = states[rows], states[columns]
    shifts = (new ^ old if d.bit_count() == 1 else (new - old) % d) @ strides(d, copies.shape[1])
    order = np.lexsort((shifts, rows))
    rows, columns, shifts = rows[order], columns[order], shifts[order]
    hop = np.arange(len(rows)) - np.searchsorted(rows, rows)
    reached = np.tile(np.arange(size), (hop.max() + 1, 1))
    reached[hop, rows] = columns
    common = np.zeros(len(reached), int)
    common[hop] = shifts
    common[hop[shifts != common[hop]]] = 0

    codes = code_strides @ states.T
    strings = np.zeros_like(codes)
    if any(odd):
        # The fermions of a copy pass those before them, and come in the order of the term.
        filled, bits = np.array(odd)[states], 2 << copies.astype(np.int64)
        earlier = (bits - 2) & ~bits.sum(axis=1, keepdims=True)
        strings = np.bitwise_xor.reduce(earlier[:, None] * filled, axis=2)
        passing = np.triu(copies[:, :, None] > copies[:, None]).astype(int)
        strings += np.sum(filled @ passing * filled, axis=2) % 2
    return [
        np.tile(values[np.arange(size), reached], (len(copies), 1, 1)),
        codes[:, reached] - codes[:, None],
        strings[:, reached] ^ strings[:, None],
        code_strides @ states[common].T,
    ]
