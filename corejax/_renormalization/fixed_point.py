"""The kinds of fixed point at which a flow can stop, and what is read off them."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.derivatives import eigenbasis
from .._kernel.precision import tolerances


class FixedPoint(enum.IntEnum):
    """The values of a flow's ``fixed_point``."""

    NONE = 0
    """The flow reached none."""
    DISORDERED = 1
    """Gapped, with one ground state: a product of renormalized sites."""
    ORDERED = 2
    """Gapped, with several ground states: a symmetry is broken."""
    GAPLESS = 3
    """The couplings fell below the flow's resolution, or excitations cost nothing."""
    SINGLE_STATE = 4
    """One state a site is left, so there is no gap to read."""
    ENTANGLED = 5
    """Steps no longer change H, but its sites stay entangled. The gap is not read."""


class Reading(NamedTuple):
    """Per site of the Hamiltonian that was read, and in its units."""

    kind: Array
    energy: Array
    gap: Array
    observables: dict[str, Array]
    splitting: Array
    """The energy of one ground state less that of another. It is zero, but if its
    derivative is not, the energy has a kink."""


def product_basis(terms: list[Array], d: int) -> Array:
    """The basis that diagonalizes the first site's factors of the terms, if they commute.

    A generic combination of the factors has it. Each is weighted with its own size squared,
    so that a small stray coupling turns the basis only in second order.
    """
    upper = (1 + 0.8j) * np.triu(0.7 + 0.2 * np.sin(np.arange(d * d).reshape(d, d)), 1)
    probe = (upper + upper.conj().T + np.diag(2 * np.sqrt(np.arange(d)))).astype(terms[0].dtype)
    combination = jnp.zeros_like(probe)
    for term in terms:
        factors = term.reshape(2 * (d, len(term) // d))
        weights = jnp.einsum("ji,irjs->sr", probe, factors)
        combination += jnp.einsum("irjs,rs->ij", factors, weights)
    return eigenbasis(combination, tolerances(probe.dtype).degeneracy)
