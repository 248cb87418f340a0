"""Rigorous bounds on the ground state's energy, which are cheap and can be traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.points import Shape
from .._operators.terms import Terms, largest_entry, without_constant
from .._runtime.batching import possibly
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .product_states import ProductStates, best_product_states
from .term_bounds import LARGEST_TERM, energy_bounds

_WIDEST_BAR = 0.25
"""As a share of the energy below the mean over all states. Mean-field theory alone does as well."""


class Evidence(NamedTuple):
    """Energies are those of a cell, in the units of the terms."""

    lower: Array
    mean: Array
    """Over all states."""
    upper: Array
    """The energy of the best product state."""
    lead: Array
    """How far the best one of over two sublattices lies below all others."""
    noise: Array
    """The round-off of these energies."""
    tie: Array
    """Product states whose energies are closer cannot be ranked."""

    def rules_out(self, energy: Array, error: Array) -> Array:
        slack = error + self.noise
        return (energy > self.upper + slack) | (energy < self.lower - slack)

    def is_vague(self, energy: Array, error: Array) -> Array:
        """Whether the bar is too wide to support anything."""
        return error > _WIDEST_BAR * jnp.abs(energy - self.mean) + self.tie

    def larger_cell(self) -> tuple[Array, Array]:
        """Whether a state of over two sublattices beats all others; and whether it is as low."""
        return self.lead > self.tie, self.lead > -self.tie


def evidence_of(shapes: tuple[Shape, ...], terms: Terms, parity: Array | None) -> Evidence:
    """``shapes`` rise in size, from those of each site of a cell."""
    energies, _, is_simple = product_states_of(shapes, terms, parity)
    return evidence_from(shapes, terms, energies, is_simple)


def evidence_against(
    shapes: tuple[Shape, ...], terms: Terms, parity: Array | None, energy: Array, sites: int
) -> Evidence:
    """For the ``energy`` of each of a cell's ``sites``. It seeks product states only if need be."""
    found = evidence_from(shapes, terms, None, None)
    return (
        evidence_of(shapes, terms, parity)
        if possibly(_exceeds(energy, np.int32(sites), found.upper))
        else found
    )


@program(derivative=False)
def _exceeds(energy: Array, sites: Any, bound: Array) -> Array:
    return energy * sites > bound


@program(static=1, derivative=False, optimize=1)
def product_states_of(
    shapes: tuple[Shape, ...], terms: Terms, parity: Array | None
) -> ProductStates:
    constant, scale, terms = _of_order_one(terms)
    found = best_product_states(shapes, terms, None if parity is None else jnp.sign(parity))
    return found._replace(energies=constant + scale * found.energies)


@program(static=1, derivative=False)
def evidence_from(
    shapes: tuple[Shape, ...], terms: Terms, energies: Any, is_simple: Any
) -> Evidence:
    """With those fields of the `ProductStates`, among which is the best.

    For None, ``upper`` is a bound below all product states.
    """
    constant, scale, terms = _of_order_one(terms)
    if len(terms[-1]) <= LARGEST_TERM:
        lower, _, _, classical = energy_bounds(shapes, terms)
    else:
        # Gershgorin's circles, which need no eigensolver.
        lower = classical = -jnp.stack([jnp.abs(term).sum(axis=1).max() for term in terms]).sum()
    if energies is None:
        energies, is_simple = constant + scale * classical, np.True_
    simple, larger = (jnp.where(own, energies, jnp.inf).min() for own in (is_simple, ~is_simple))
    tolerance, round_off = tolerances(scale.dtype), 8 * np.finfo(scale.dtype).eps * abs(constant)
    noise, tie = (scale * x + round_off for x in (tolerance.input, tolerance.resolution))
    return Evidence(constant + scale * lower, constant, energies.min(), simple - larger, noise, tie)


def _of_order_one(terms: Terms) -> tuple[Array, Array, Terms]:
    """The constant, the scale, and the traceless rest."""
    terms = tuple(hermitian_part(jnp.where(jnp.isfinite(term), term, 0)) for term in terms)
    constant, terms = without_constant(terms)
    scale = largest_entry(terms)
    return constant.real, scale, tuple(term / jnp.where(scale > 0, scale, 1) for term in terms)
