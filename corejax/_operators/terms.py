"""Sums of local terms on a finite set of sites, whatever lattice those come from."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.sparse import SparseRows, densify, multiply, pick
from .._lattices.patch import Patch, Placements

Terms = tuple[Array, ...]
"""The local matrices of a translation-invariant operator, one for each shape of term."""


@functools.lru_cache(maxsize=32)
def digits(dimension: int, sites: int) -> np.ndarray:
    """(N, sites): the state of each site in each basis state."""
    states = np.arange(dimension**sites, dtype=np.int32)
    return states[:, None] // _strides(dimension, sites) % dimension


def moved_states(dimension: int, order: Sequence[int]) -> np.ndarray:
    """(N,): the image of each basis state when site i lands on ``order[i]``."""
    return digits(dimension, len(order)) @ _strides(dimension, len(order))[list(order)]


def exchange_signs(parity: Array, orders: Sequence[Any]) -> Array:
    """(orders, N): the sign that each basis state takes from the fermions that pass each other."""
    landed = np.array(orders)
    passing = np.triu(landed[:, :, None] > landed[:, None]).astype(parity.dtype)
    odd = pick((1 - parity) / 2, digits(len(parity), landed.shape[1]))
    return 1 - 2 * (jnp.sum((odd @ passing) * odd, axis=-1) % 2)


def sparse_rows(
    patch: Patch, terms: Terms, parity: Array | None = None, phases: Sequence[Array] | None = None
) -> SparseRows:
    """The operator on the patch. ``phases`` has a factor for each copy of each term."""
    placements = patch.placements[: len(terms)]
    columns, tables = _tables(len(terms[0]), patch.sites, placements)
    values = []
    for number, (term, where, table) in enumerate(zip(terms, placements, tables, strict=False)):
        if table is None:
            continue
        entries = pick(pick(term.ravel(), table.entries), table.own).swapaxes(1, 2)
        if phases is not None:
            entries *= phases[number][:, None, None]
        # A term is even, so it passes other fermions freely unless some lie between its sites.
        if parity is not None and any(set(np.diff(copy)) - {1} for copy in where):
            rest = ([site for site in range(patch.sites) if site not in copy] for copy in where)
            orders = [np.argsort([*copy, *r]) for copy, r in zip(where, rest, strict=True)]
            signs = exchange_signs(parity, orders)
            targets = pick(columns, table.merge.argmax(axis=0).reshape(len(where), -1))
            entries *= signs[:, None] * jax.vmap(pick)(signs, targets)
        merge = table.merge.astype(entries.dtype)
        values.append(merge @ entries.reshape(merge.shape[1], -1))
    return SparseRows(columns, functools.reduce(jnp.add, values))


def matrix(
    patch: Patch, terms: Terms, parity: Array | None = None, phases: Sequence[Array] | None = None
) -> Array:
    return densify(sparse_rows(patch, terms, parity, phases))


def between(rows: SparseRows, states: Array) -> Array:
    """(m, m): the operator between the columns of ``states``."""
    return states.conj().T @ multiply(*rows, states)


def without_constant(terms: Terms) -> tuple[Array, Terms]:
    """The multiple of the identity that the terms add to each cell, and the traceless rest."""
    constants = [jnp.trace(term) / len(term) for term in terms]
    rest = [t - c * np.eye(len(t), dtype=t.dtype) for t, c in zip(terms, constants, strict=True)]
    return functools.reduce(jnp.add, constants), tuple(rest)


def with_constant(constant: Array, terms: Terms) -> Terms:
    return terms[0] + constant * np.eye(len(terms[0]), dtype=terms[0].dtype), *terms[1:]


def largest_entry(terms: Terms) -> Array:
    return jnp.abs(jnp.concatenate([term.ravel() for term in terms])).max()


def spread(terms: Terms) -> Array:
    """The size of an operator without its constant. It has no derivative."""
    return largest_entry(without_constant(lax.stop_gradient(terms))[1])


class _Table(NamedTuple):
    """For one term. A *shift* adds a digit to the state of each site, modulo their number."""

    entries: np.ndarray
    """(d^k, d^k): the flat entry of the term, by its row and its shift."""
    own: np.ndarray
    """(copies, N): the state of each copy's sites in each basis state."""
    merge: np.ndarray
    """(W, copies * d^k): which shift of the whole patch each one is."""


def _strides(dimension: int, sites: int) -> np.ndarray:
    return dimension ** np.arange(sites, dtype=np.int32)[::-1]


@functools.lru_cache(maxsize=64)
def _tables(
    d: int, sites: int, placements: tuple[Placements, ...]
) -> tuple[np.ndarray, list[_Table | None]]:
    """The columns, (W, N), and a table for each term that fits. Equal shifts share an entry."""
    states, strides = digits(d, sites), _strides(d, sites)
    shifts = [
        np.array([digits(d, len(copy)) @ strides[list(copy)] for copy in where], int).ravel()
        for where in placements
    ]
    distinct = np.unique(np.concatenate(shifts))
    columns = np.tile(np.arange(len(states), dtype=np.int32), (len(distinct), 1))
    for row, shift in zip(columns, states[distinct], strict=True):
        for site in np.flatnonzero(shift):
            row += ((states[:, site] + shift[site]) % d - states[:, site]) * strides[site]

    def table(where: Placements, shifts: np.ndarray) -> _Table:
        local, weights = digits(d, len(where[0])), _strides(d, len(where[0]))
        entries = (
            np.arange(len(local))[:, None] * len(local) + (local[:, None] + local) % d @ weights
        )
        own = np.stack([states[:, list(copy)] @ weights for copy in where])
        return _Table(entries.astype(np.int32), own, distinct[:, None] == shifts)

    pairs = zip(placements, shifts, strict=True)
    return columns, [table(where, shift) if where else None for where, shift in pairs]
