"""The scalar field with a quartic interaction, on a chain."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Boson
from ._common import coupling


def phi4(mass_squared: ArrayLike, quartic: ArrayLike, states: int = 12) -> Hamiltonian:
    """H = Σ [Π²/2 + (∇φ)²/2 + mass_squared φ²/2 + quartic φ⁴], with that many ``states`` a site.

    They are those of the oscillator whose vacuum gives a site the lowest energy. The observable
    "field" is φ.
    """
    square, quartic = coupling(mass_squared, "mass_squared") + 2, coupling(quartic, "quartic")
    b = Boson(states, _variational_frequency(square, quartic))
    h = b.pi2(0) / 2 + square / 2 * b.phi2(0) - b.phi(0) * b.phi(1) + quartic * b.phi4(0)
    return Hamiltonian.chain(h, observables={"field": b.phi(0)})


def _variational_frequency(square: Array, quartic: Array) -> Array:
    """The root of ω³ = square ω + 6 quartic; NaN if the field's potential has no floor."""

    def newton(_: int, omega: Array) -> Array:
        return (2 * omega**3 + 6 * quartic) / (3 * omega**2 - square)

    above = lax.stop_gradient(jnp.sqrt(jnp.abs(square)) + jnp.cbrt(6 * quartic))
    bounded = (quartic > 0) | ((quartic == 0) & (square >= 2))
    return jnp.where(bounded, lax.fori_loop(0, 30, newton, above), jnp.nan)
