import jax.numpy as jnp

from .orders import Limit


def limit_of_alternating(sums):
    return Limit(sums[..., -1], jnp.abs(sums[..., -1] - sums[..., -2]) + 1e-14)
