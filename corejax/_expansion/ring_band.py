"""The band that rings give for an excitation with given charges."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.precision import full_precision
from .quantities import momenta


class RingBand(NamedTuple):
    squared: Array
    """(2, harmonics): ω², as the coefficients of cos(nk) and of sin(nk)."""
    spread: Array
    """How far ω² may be off, by what the last rings have changed."""
    shift: Array
    """How far ω may be off besides, by the limit of the gap."""

    @full_precision
    def dispersion(self, k: Any) -> Array:
        """After the axes of any batch and of ``k``, it has one for the one band."""
        k, shape = momenta(k, 1, self.squared.dtype)
        angles = np.arange(self.squared.shape[-1], dtype=k.dtype)[:, None] * k.T
        squares = jnp.tensordot(self.squared, jnp.stack([jnp.cos(angles), jnp.sin(angles)]))
        return jnp.sqrt(jnp.maximum(squares, 0)).reshape(*self.spread.shape, *shape, 1)


class BandErrors(NamedTuple):
    band: RingBand

    def dispersion(self, k: Any) -> Array:
        band = lax.stop_gradient(self.band)
        omega = band.dispersion(k)
        spread, shift = (x.reshape(x.shape + (omega.ndim - x.ndim) * (1,)) for x in band[1:])
        low, high = (jnp.sqrt(jnp.maximum(omega**2 + x, 0)) for x in (-spread, spread))
        return jnp.maximum(omega - low, high - omega) + shift
