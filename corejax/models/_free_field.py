"""The free scalar field on a chain."""

from jax.typing import ArrayLike

from .._free_fields.boson_chain import BosonChain, chain
from ._common import coupling


def free_field(mass: ArrayLike = 0) -> BosonChain:
    """H = Σ [Π² + mass² φ² + (∇φ)²] / 2. Without a mass, its exact energy is 2/π."""
    return chain([1 + coupling(mass, "mass") ** 2 / 2, -1])
