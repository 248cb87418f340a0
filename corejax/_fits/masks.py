"""Data with gaps. JAX drops the mask of a NumPy array without a word, so it is read first."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def unmasked(data: Any, name: str) -> tuple[Any, np.ndarray]:
    """The data with 1 for each masked entry, and where those are. Lists may hold masked arrays."""

    def mask(x: Any) -> np.ndarray:
        return np.ma.getmaskarray(x) if np.ma.isMaskedArray(x) else np.zeros(np.shape(x), bool)

    try:
        missing = np.array(jax.tree.map(mask, data), bool)
    except ValueError:
        raise ValueError(f"{name} must be an array, but its rows differ in length.") from None
    return jax.tree.map(lambda x: x.filled(1) if np.ma.isMaskedArray(x) else x, data), missing


def with_gaps(values: Array, present: np.ndarray) -> Array:
    """The values in their places, in the shape of ``present``, with NaN between them."""
    if present.all():
        return values.reshape(present.shape)
    whole = jnp.full(present.size, jnp.nan, values.dtype)
    return whole.at[np.flatnonzero(present)].set(values).reshape(present.shape)
