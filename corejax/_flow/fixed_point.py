"""The kinds of fixed point at which a flow can stop, and what is read off them."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import eigenbasis
from .._runtime.precision import tolerances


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
    splitting: Array
    """The energy of one ground state less that of another. It is zero, but if its
    derivative is not, the energy has a kink."""


def product_basis(terms: list[Array], d: int) -> Array:
    """The basis that diagonalizes the first site's factors of the terms, if they commute.

    A generic combination of the factors has it. Each is weighted with its own size squared,
    so that a small stray coupling turns the basis only in second order.
    """
    upper = (1 + 0.8j) * np.triu(0.7 + 0.2 * np.sin(np.arange(d * d).reshape(d, d)), 1)
    probe = upper + upper.conj().T + np.diag(2 * np.sqrt(np.arange(d)))
    return _probed_basis(terms, jnp.asarray(probe, terms[0].dtype))


def sharp_product_basis(terms: list[Array], d: int) -> Array:
    """The same in fourth order: a probe that is diagonal in the rough basis misses the strays."""
    rough = product_basis(lax.stop_gradient(terms), d)
    return _probed_basis(terms, rough * np.sqrt(np.arange(d)).astype(rough.dtype) @ rough.conj().T)


def _probed_basis(terms: list[Array], probe: Array) -> Array:
    d, combination = len(probe), jnp.zeros_like(probe)
    for term in terms:
        factors = term.reshape(2 * (d, len(term) // d))
        weights = jnp.einsum("ji,irjs->sr", probe, factors)
        combination += jnp.einsum("irjs,rs->ij", factors, weights)
    return eigenbasis(combination, tolerances(probe.dtype).degeneracy)


class Deviation(NamedTuple):
    """How far a Hamiltonian is from its classical part."""

    error: Array
    """The largest entry of the rest, relative to the gap. It has no derivative."""
    norm: Array
    """Of the rest."""


def deviation(terms: Sequence[Array], gap: Array, frustrated: Array) -> Deviation:
    """Of terms in their product basis. Where excitations are free, only no rest at all will do."""
    rest = jnp.concatenate([(term - jnp.diag(jnp.diagonal(term))).ravel() for term in terms])
    largest, squares = jnp.abs(lax.stop_gradient(rest)).max(), jnp.sum(rest * rest.conj()).real
    exact = jnp.where(largest <= tolerances(rest.dtype).degeneracy, 0, jnp.inf)
    error = jnp.where(frustrated, exact, largest / lax.stop_gradient(gap))
    return Deviation(error, jnp.sqrt(jnp.where(squares > 0, squares, 1)) * (squares > 0))
