"""Sums of local terms on a finite set of sites, whatever lattice those come from."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.sparse import SparseRows, densify, multiply, pick
from .._lattices.patch import Patch, Placements

Terms = tuple[Array, ...]
"""The local matrices of a translation-invariant operator, one for each shape of term."""
_LISTED = 4096
"""Up to this many basis states, a table over them is a constant of the program."""


@functools.lru_cache(maxsize=32)
def digits(dimension: int, sites: int) -> np.ndarray:
    """(N, sites): the state of each site in each basis state."""
    states = np.arange(dimension**sites, dtype=np.int32)
    return states[:, None] // strides(dimension, sites) % dimension


def moved_states(dimension: int, order: Sequence[int]) -> np.ndarray:
    """(N,): the image of each basis state when site i lands on ``order[i]``."""
    return digits(dimension, len(order)) @ strides(dimension, len(order))[list(order)]


def strides(dimension: int, sites: int) -> np.ndarray:
    return dimension ** np.arange(sites, dtype=np.int32)[::-1]


def halves(table: np.ndarray) -> list[np.ndarray]:
    """From a value for each site and state, (..., sites, d), the sums over each half of the sites.

    They run over the half's states. The first half has the odd site.
    """
    *_, sites, d = table.shape
    parts = np.split(table, [sites - sites // 2], axis=-2)
    return [
        part[..., np.arange(n), digits(d, n)].sum(axis=-1, dtype=table.dtype)
        for part, n in ((part, part.shape[-2]) for part in parts)
    ]


def over_states(table: np.ndarray) -> Any:
    """(..., N): its sum over all sites. A long one is left to the program, which stays small."""
    first, second = halves(table.astype(np.int32))
    xp: Any = np if first.shape[-1] * second.shape[-1] <= _LISTED else jnp
    return (xp.asarray(first[..., None]) + second[..., None, :]).reshape(*table.shape[:-2], -1)


def product_over_sites(values: Array, sites: int) -> Array:
    """(N,), from a value for each state of a site."""
    if len(values) ** sites <= _LISTED or sites == 1:
        return pick(values, digits(len(values), sites)).prod(axis=1)
    return jnp.kron(*(product_over_sites(values, n) for n in (sites - sites // 2, sites // 2)))


def exchange_signs(parity: Array, orders: Any) -> Array:
    """(orders, N): the sign that each basis state takes from the fermions that pass each other."""
    landed, d = orders if isinstance(orders, Array) else np.array(orders), len(parity)
    sites = landed.shape[1]
    passing = ((landed[:, :, None] > landed[:, None]) & ~np.tri(sites, dtype=bool)).astype(
        parity.dtype
    )

    def within(part: slice) -> tuple[Array, Array]:
        odd = pick((1 - parity) / 2, digits(d, part.stop - part.start))
        return odd, jnp.sum((odd @ passing[:, part, part]) * odd, axis=-1)

    if d**sites <= _LISTED:
        return 1 - 2 * (within(slice(0, sites))[1] % 2)
    cut = sites // 2
    (first, early), (second, late) = within(slice(0, cut)), within(slice(cut, sites))
    counts = first @ passing[:, :cut, cut:] @ second.T + early[:, :, None] + late[:, None]
    return 1 - 2 * (counts.reshape(len(landed), -1) % 2)


def sparse_rows(
    patch: Patch, terms: Terms, parity: Array | None = None, phases: Sequence[Array] | None = None
) -> SparseRows:
    """The operator on the patch. ``phases`` has a factor for each copy of each term."""
    placements = patch.placements[: len(terms)]
    shifted, tables = _tables(len(terms[0]), patch.sites, placements)
    columns = over_states(shifted)
    values = []
    for number, (term, where, table) in enumerate(zip(terms, placements, tables, strict=False)):
        if table is None:
            continue
        entries = pick(pick(term.ravel(), table.entries), over_states(table.own)).swapaxes(1, 2)
        if phases is not None:
            entries *= phases[number][:, None, None]
        # A term is even, so it passes other fermions freely unless some lie between its sites.
        if parity is not None and any(set(np.diff(copy)) - {1} for copy in where):
            orders = np.argsort(front_orders(patch.sites, where), axis=1)
            signs = exchange_signs(parity, orders)
            targets = pick(columns, table.merge.argmax(axis=0).reshape(len(where), -1))
            entries *= signs[:, None] * jax.vmap(pick)(signs, targets)
        merge = table.merge.astype(entries.dtype)
        values.append(merge @ entries.reshape(merge.shape[1], -1))
    return SparseRows(columns, functools.reduce(jnp.add, values))


def applying(patch: Patch, terms: Terms) -> Callable[[Array, Array], Array]:
    """From the values of `sparse_rows` and from states, their product. It holds no traced array."""
    shifted = _tables(len(terms[0]), patch.sites, patch.placements[: len(terms)])[0]
    return lambda values, states: multiply(over_states(shifted), values, states)


def matrix(
    patch: Patch, terms: Terms, parity: Array | None = None, phases: Sequence[Array] | None = None
) -> Array:
    return densify(sparse_rows(patch, terms, parity, phases))


def between(rows: SparseRows, states: Array) -> Array:
    """(m, m): the operator between the columns of ``states``."""
    return states.conj().T @ multiply(*rows, states)


def front_orders(sites: int, places: Sequence[Any]) -> np.ndarray:
    """(places, sites): the sites of each place, and then the others."""
    return np.array([[*x, *(i for i in range(sites) if i not in x)] for x in places], np.int32)


def fronted(d: int, parity: Array | None, order: Array) -> tuple[Array, Array | None]:
    """(N,): the code of each state whose digits are those of the sites in that order; its sign."""
    steps = pick(strides(d, len(order)), order)
    first, second = (
        jnp.sum(digits(d, len(part)) * part, axis=1, dtype=jnp.int32)
        for part in jnp.split(steps, [len(steps) // 2])
    )
    signs = None if parity is None else exchange_signs(parity, order[None])[0]
    return (first[:, None] + second).ravel(), signs


def densities(state: Array, orders: Any, size: int, parity: Array | None) -> Array:
    """The reduced density matrix of that ``size``, on the first sites of each of the ``orders``."""
    d = round(len(state) ** (1 / orders.shape[1]))

    @jax.checkpoint
    def one(order: Array) -> Array:
        codes, signs = fronted(d, parity, order)
        rows = (pick(state, codes) * (1 if signs is None else signs)).reshape(size, -1)
        return rows @ rows.conj().T

    return lax.map(one, orders)


def without_trace(term: np.ndarray) -> np.ndarray:
    return np.asarray(term - np.trace(term) / len(term) * np.eye(len(term)))


def without_constant(terms: Terms) -> tuple[Array, Terms]:
    """The multiple of the identity that the terms add to each cell, and the traceless rest."""
    constants = [jnp.trace(term) / len(term) for term in terms]
    rest = [t - c * np.eye(len(t), dtype=t.dtype) for t, c in zip(terms, constants, strict=True)]
    return functools.reduce(jnp.add, constants), tuple(rest)


def on_single_sites(matrix: Any, terms: Terms, sites: int) -> Terms:
    """With that matrix added to each of a cell's ``sites``."""
    return *(term + matrix for term in terms[:sites]), *terms[sites:]


def times(factor: Any, terms: Terms) -> Terms:
    return tuple(factor * term for term in terms)


def added(first: Terms, second: Terms) -> Terms:
    """Operators of one geometry, and of any ranges."""
    dtype = jnp.result_type(first[0], second[0])
    pairs = itertools.zip_longest(first, second, fillvalue=0)
    return tuple(jnp.asarray(a + b, dtype) for a, b in pairs)


def largest_entry(terms: Terms) -> Array:
    return jnp.abs(jnp.concatenate([term.ravel() for term in terms])).max()


def root_mean_square(term: Any) -> Any:
    """Of its eigenvalues, in NumPy or in JAX."""
    return ((abs(term) ** 2).sum() / len(term)) ** 0.5


def spread(terms: Terms) -> Array:
    """The size of an operator without its constant. It has no derivative."""
    return largest_entry(without_constant(lax.stop_gradient(terms))[1])


class _Table(NamedTuple):
    """For one term. A *shift* adds a digit to the state of each site, modulo their number."""

    entries: np.ndarray
    """(d^k, d^k): the flat entry of the term, by its row and its shift."""
    own: np.ndarray
    """(copies, sites, d): what each site adds to the state of each copy."""
    merge: np.ndarray
    """(W, copies * d^k): which shift of the whole patch each one is."""


@functools.lru_cache(maxsize=64)
def _tables(
    d: int, sites: int, placements: tuple[Placements, ...]
) -> tuple[np.ndarray, list[_Table | None]]:
    """What each site adds to each column, (W, sites, d), and a table for each term that fits.

    Equal shifts share an entry.
    """
    steps, states = strides(d, sites), np.arange(d)
    shifts = [
        np.array([digits(d, len(copy)) @ steps[list(copy)] for copy in where], int).ravel()
        for where in placements
    ]
    distinct = np.unique(np.concatenate(shifts))
    shifted = ((distinct[:, None] // steps)[..., None] + states) % d * steps[:, None]

    def table(where: Placements, shifts: np.ndarray) -> _Table:
        local, weights = digits(d, len(where[0])), strides(d, len(where[0]))
        entries = (
            np.arange(len(local))[:, None] * len(local) + (local[:, None] + local) % d @ weights
        )
        own = np.zeros((len(where), sites, d), int)
        own[np.arange(len(where))[:, None], where] = np.outer(weights, states)
        return _Table(entries.astype(np.int32), own, distinct[:, None] == shifts)

    pairs = zip(placements, shifts, strict=True)
    return shifted, [table(where, shift) if where else None for where, shift in pairs]
