"""Rigorous bounds on the ground state's energy, which are cheap and can be traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.points import Shape
from .._operators.terms import Terms, largest_entry, without_constant
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .product_states import ProductStates, best_product_states, magnetic_cells
from .term_bounds import LARGEST_TERM, energy_bounds

_WIDEST_BAR = 0.25
"""As a share of the energy below the mean over all states. Mean-field theory alone does as well."""
_SHOWN = 24
"""A message lists the amplitudes of a state that has no more."""


class Evidence(NamedTuple):
    """Energies are those of a cell, in the units of the terms."""

    lower: Array
    mean: Array
    """Over all states."""
    products: ProductStates
    noise: Array
    """The round-off of these energies."""
    tie: Array
    """Product states whose energies are closer cannot be ranked."""

    @property
    def upper(self) -> Array:
        return self.products.energies.min()

    def in_units(self, constant: Any, scale: Any) -> "Evidence":
        """For the Hamiltonian ``constant + scale * terms``."""
        products = self.products._replace(energies=constant + scale * self.products.energies)
        round_off = 8 * np.finfo(scale.dtype).eps * abs(constant)
        bounds = constant + scale * self.lower, constant + scale * self.mean
        return Evidence(*bounds, products, *(scale * x + round_off for x in self[-2:]))

    def rules_out(self, energy: Array, error: Array) -> Array:
        slack = error + self.noise
        return (energy > self.upper + slack) | (energy < self.lower - slack)

    def is_vague(self, energy: Array, error: Array) -> Array:
        """Whether the bar is too wide to support anything."""
        return error > _WIDEST_BAR * jnp.abs(energy - self.mean) + self.tie

    def larger_cell(self) -> tuple[Array, Array]:
        """Whether a state of over two sublattices beats all others; and whether it is as low."""
        energies, _, simple = self.products
        lead = (
            jnp.where(simple, energies, jnp.inf).min() - jnp.where(simple, jnp.inf, energies).min()
        )
        return lead > self.tie, lead > -self.tie

    def best(self) -> int:
        """The number of the smallest magnetic cell that has the lowest state, outside any trace."""
        return int(np.argmax(self.products.energies <= self.upper + self.tie))

    def best_in_words(self, dimensions: int, unit: str, sites: int) -> str:
        """A cell is called a ``unit``, and has that many ``sites``."""
        energies, states, _ = map(np.asarray, self.products)
        every, number = magnetic_cells(dimensions)[: len(energies)], self.best()
        count = len(every[number].cells)
        text = (
            f"the best periodic product state has the energy {energies[number] / sites:.7g}, and "
        )
        text += f"repeats over {count} {unit}s" if count > 1 else "is uniform"
        if count > 1 and dimensions > 1:
            text += f" along {' and '.join(map(str, every[number].vectors))}"
        own = states[number].reshape(len(every[-1].cells), -1, states.shape[-1])[:count]
        own = own.reshape(-1, states.shape[-1])
        if own.size > _SHOWN:
            return text
        pivots = np.take_along_axis(own, np.abs(own).round(2).argmax(axis=1)[:, None], axis=1)
        own = (own * np.abs(pivots) / pivots).round(2) + 0
        listed = (
            "(" + ", ".join(f"{x if x.imag else x.real:g}" for x in state) + ")" for state in own
        )
        return f"{text}, in the states {', '.join(listed)}"


@program(static=1, derivative=False, optimize=1)
def evidence_of(shapes: tuple[Shape, ...], terms: Terms, parity: Array | None) -> Evidence:
    """``shapes`` rise in size, from those of each site of a cell."""
    terms = tuple(hermitian_part(jnp.where(jnp.isfinite(term), term, 0)) for term in terms)
    constant, terms = without_constant(terms)
    constant, scale = constant.real, largest_entry(terms)
    terms = tuple(term / jnp.where(scale > 0, scale, 1) for term in terms)
    products = best_product_states(shapes, terms, None if parity is None else jnp.sign(parity))
    if len(terms[-1]) <= LARGEST_TERM:
        lower = energy_bounds(shapes, terms).lower
    else:
        # Gershgorin's circles, which need no eigensolver.
        lower = -jnp.stack([jnp.abs(term).sum(axis=1).max() for term in terms]).sum()
    tolerance = tolerances(scale.dtype)
    found = Evidence(lower, 0 * lower, products, tolerance.input, tolerance.resolution)  # type: ignore[arg-type]
    return found.in_units(constant, scale)
