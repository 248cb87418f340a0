"""Matrices with a few entries in each row."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class SparseRows(NamedTuple):
    """A matrix as W entries a row; entries in the same column add up."""

    columns: Array | np.ndarray
    """(W, N)"""
    values: Array
    """(W, N)"""


def multiply(columns: Array | np.ndarray, values: Array, states: Array) -> Array:
    """The matrix on the columns of ``states``, (N, m)."""
    return jnp.sum(values[..., None] * pick(states, columns), axis=0)


def pick(array: Array | np.ndarray, indices: Array | np.ndarray) -> Array:
    """``array[indices]`` for indices known to be in range, which compiles to less code."""
    return (
        jnp.asarray(array)
        .at[jnp.asarray(indices)]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def densify(rows: SparseRows) -> Array:
    n = rows.values.shape[1]
    entries = jnp.zeros((n, n), rows.values.dtype).at[jnp.arange(n, dtype=jnp.int32), rows.columns]
    return entries.add(rows.values, mode="promise_in_bounds", wrap_negative_indices=False)


def norm_bound(rows: SparseRows) -> Array:
    """No eigenvalue is larger in size."""
    return jnp.abs(rows.values).sum(axis=0).max()
