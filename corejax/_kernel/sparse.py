"""Matrices with a few entries in each row."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SMALL = 64


class SparseRows(NamedTuple):
    """A matrix as W entries a row; entries in the same column add up. NumPy's arrays or JAX's."""

    columns: Any
    """(W, N)"""
    values: Any
    """(W, N)"""


def multiply(columns: Array | np.ndarray, values: Array, states: Array) -> Array:
    """The matrix on the columns of ``states``, (N, m)."""
    if len(values) <= 2 or len(states) <= _SMALL:
        return jnp.sum(values[..., None] * pick(states, columns), axis=0)

    # As a loop, XLA runs it two to ten times as fast, and stores nothing W times.
    def add(total: Array, entry: Any) -> tuple[Array, None]:
        return total + entry[1][:, None] * pick(states, entry[0]), None

    zero = jnp.zeros_like(states, jnp.result_type(states, values))
    return lax.scan(add, zero, (columns, values), unroll=4 if states.shape[1] > 1 else 1)[0]


def pick(array: Array | np.ndarray, indices: Array | np.ndarray) -> Any:
    """``array[indices]`` for indices known to be in range, which compiles to less code."""
    if isinstance(array, np.ndarray) and isinstance(indices, np.ndarray):
        return array.take(indices, axis=0)
    rank, rest = np.ndim(indices), array.shape[1:]
    axes = lax.GatherDimensionNumbers(tuple(range(rank, rank + len(rest))), (0,), (0,))
    column = (
        indices[..., None] if isinstance(indices, np.ndarray) else lax.expand_dims(indices, [rank])
    )
    return lax.gather(array, column, axes, (1, *rest), mode="promise_in_bounds")


def densify(rows: SparseRows) -> Any:
    n = rows.values.shape[1]
    where = np.arange(n, dtype=np.int32), rows.columns
    if isinstance(rows.values, np.ndarray):
        np.add.at(matrix := np.zeros((n, n), rows.values.dtype), where, rows.values)
        return matrix
    entries = jnp.zeros((n, n), rows.values.dtype).at[where]
    return entries.add(rows.values, mode="promise_in_bounds", wrap_negative_indices=False)


def norm_bound(rows: SparseRows) -> Array:
    """No eigenvalue is larger in size."""
    return jnp.abs(rows.values).sum(axis=0).max()
