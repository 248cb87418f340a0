"""Sums of local terms on a finite set of sites, whatever lattice those come from."""

import dataclasses
import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.eigensolver import SparseRows, densify

Terms = tuple[Array, ...]
"""The local matrices of a translation-invariant operator, one for each shape of term."""

Placements = tuple[tuple[int, ...], ...]
"""The sites of each copy of one term."""


@dataclasses.dataclass(frozen=True)
class Patch:
    """Finitely many sites, and where each term fits on them.

    Site 0 is the most significant digit of a basis state's index, as in ``kron``.
    """

    sites: int
    placements: tuple[Placements, ...]
    mirror: tuple[int, ...]
    """The image of each site under the patch's reflection."""


@functools.cache
def digits(dimension: int, sites: int) -> np.ndarray:
    """(N, sites): the state of each site in each basis state."""
    return np.arange(dimension**sites)[:, None] // _strides(dimension, sites) % dimension


def mirrored_states(dimension: int, mirror: tuple[int, ...]) -> np.ndarray:
    """(N,): the image of each basis state under a permutation of the sites."""
    return digits(dimension, len(mirror))[:, mirror] @ _strides(dimension, len(mirror))


def apply(patch: Patch, terms: Terms, states: Array) -> Array:
    """The operator on the columns of ``states``, (N, m), without its matrix."""
    total = jnp.zeros_like(states, jnp.result_type(states, *terms))
    for term, index, position in _placed(patch, terms):
        local = jnp.einsum("ab,bprm->aprm", term, states[index])
        total += local.reshape(-1, states.shape[1])[position].sum(axis=0)
    return total


def sparse_rows(patch: Patch, terms: Terms) -> SparseRows:
    columns, values = [], []
    for term, index, position in _placed(patch, terms):
        own, other = np.divmod(position.T, index[0].size)
        columns.append(index.reshape(len(term), -1).T[other].reshape(len(own), -1))
        values.append(term[own].reshape(len(own), -1))
    return SparseRows(np.hstack(columns), jnp.hstack(values))


def matrix(patch: Patch, terms: Terms) -> Array:
    return densify(sparse_rows(patch, terms))


def without_constant(terms: Terms) -> tuple[Array, Terms]:
    """The multiple of the identity that the terms add to each site, and the traceless rest."""
    constants = [jnp.trace(term).real / len(term) for term in terms]
    rest = [t - c * jnp.eye(len(t), dtype=t.dtype) for t, c in zip(terms, constants, strict=True)]
    return jnp.stack(constants).sum(), tuple(rest)


def with_constant(constant: Array, terms: Terms) -> Terms:
    return terms[0] + constant * jnp.eye(len(terms[0]), dtype=terms[0].dtype), *terms[1:]


def largest_entry(terms: Terms) -> Array:
    return jnp.stack([jnp.abs(term).max() for term in terms]).max()


def _strides(dimension: int, sites: int) -> np.ndarray:
    return dimension ** np.arange(sites)[::-1]


def _placed(patch: Patch, terms: Terms) -> Iterator[tuple[Array, np.ndarray, np.ndarray]]:
    for term, placements in zip(terms, patch.placements, strict=False):
        if placements:
            yield term, *_index_tables(len(terms[0]), patch.sites, placements)


@functools.lru_cache(maxsize=256)
def _index_tables(dimension: int, sites: int, where: Placements) -> tuple[np.ndarray, np.ndarray]:
    """The basis state for (state of the term's sites, copy, state of the others), and back.

    The second table, (copies, N), holds flat positions in the first.
    """
    states = digits(dimension, sites)
    local = _strides(dimension, len(where[0]))
    orders = [np.argsort(states[:, copy] @ local, kind="stable") for copy in where]
    index = np.stack([order.reshape(dimension ** len(local), -1) for order in orders], axis=1)
    position = np.empty((len(where), len(states)), np.int32)
    position[np.arange(len(where))[:, None], index] = np.arange(index.size).reshape(index.shape)
    return index.astype(np.int32), position
