"""Bounds on the energy from each term alone: Anderson's, and a product state that needs no search.

They are cheap enough for every flow.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.points import Shape
from .._operators.terms import Terms
from .._runtime.precision import tolerances

LARGEST_TERM = 2048
"""With more rows, a term would take longer to diagonalize than the flow's clusters."""
_ROUGHNESS, _LEAST_ROUGHNESS = 0.25, 0.05
"""CORE is not variational, so a rough energy may pass a bound by these parts of the couplings.

The first is of their size in the product state. That can vanish, as in a saturated magnet, so the
second is of their size in all states.
"""


class Bounds(NamedTuple):
    """On the energy of a cell."""

    lower: Array
    upper: Array
    slack: Array
    classical: Array
    """No product state lies below it."""


def energy_bounds(shapes: tuple[Shape, ...], terms: Terms) -> Bounds:
    """Of traceless terms of order one, from those on single sites. Regrouping tightens them."""
    sites = sum(len(shape) == 1 for shape in shapes)
    fields = jnp.stack(terms[:sites])
    levels, densities = lax.map(_lowest_level, fields)
    groups = [
        (
            jnp.stack([terms[i] for i in group]),
            np.array([[p[-1] for p in shapes[i]] for i in group]),
        )
        for _, same in itertools.groupby(range(sites, len(terms)), lambda i: len(shapes[i]))
        for group in [list(same)]
    ]
    # Each term takes a share of its sites' fields, in proportion to its own strength.
    strengths = [jnp.linalg.norm(group, axis=(1, 2)) / group.shape[1] ** 0.5 for group, _ in groups]
    totals = jnp.zeros_like(levels)
    for strength, (_, kinds) in zip(strengths, groups, strict=True):
        totals = totals.at[kinds].add(strength[:, None])
    shares = fields / jnp.where(totals > 0, totals, 1)[:, None, None]

    found = jnp.stack([(alone := jnp.where(totals > 0, 0, levels).sum()), alone, levels.sum(), 0])
    for strength, (group, kinds) in zip(strengths, groups, strict=True):
        own = group, strength[:, None, None, None] * shares[kinds], densities[kinds]
        found += lax.map(lambda one: _of_one_term(*one), own).sum(axis=0)
    lower, classical, product, couplings = found
    classical = jnp.maximum(classical, _about_fields(shapes, terms, densities))
    # The even mixture of all states has no energy.
    upper = jnp.minimum(product, 0)
    slack = jnp.maximum(_ROUGHNESS * couplings, _LEAST_ROUGHNESS * sum(s.sum() for s in strengths))
    return Bounds(lower, upper, slack + tolerances(upper.dtype).resolution, classical)


def _about_fields(shapes: tuple[Shape, ...], terms: Terms, densities: Array) -> Array:
    """`Bounds.classical`, from the mean field in the product of these ``densities``.

    It is their own energy if they are pure, self-consistent, and held by strong enough fields.
    """
    sites = [np.array([point[-1] for point in shape]) for shape in shapes]

    def energy(own: Array) -> Array:
        parts = zip(terms, (functools.reduce(jnp.kron, own[i]) for i in sites), strict=True)
        return jnp.stack([jnp.sum(term * density.T).real for term, density in parts]).sum()

    mean, fields = jax.value_and_grad(energy)(densities)
    gains = jnp.zeros(len(densities), mean.dtype)
    for term, own in zip(terms[len(gains) :], sites[len(gains) :], strict=True):
        gains = gains.at[own].add(most_gained(term, densities.shape[1]) / len(own))
    lowest = jnp.linalg.eigvalsh(fields.mT + gains[:, None, None] * densities)[:, 0]
    bound = mean + jnp.sum(lowest - gains) - jnp.sum(fields * densities).real
    # It holds for pure states. An even mixture lacks at least 1/2 of their Tr ρ² = 1.
    return jnp.where(jnp.vdot(densities, densities).real > len(gains) - 0.25, bound, -jnp.inf)


def most_gained(term: Array, size: int) -> Array:
    """Blocks that leave their state with the probability p pay the mean field's gap times p.

    Beyond that field, this term lowers their energy by at most p times the result: the change of a
    density matrix has the norm √(2p), and the trace norm 2√p.
    """
    if len(term) > size**2:
        return 3 ** round(math.log(len(term), size)) * jnp.abs(term).sum(axis=1).max()
    entries = jnp.abs(term).reshape(4 * [size])
    return 2 * jnp.sqrt(entries.sum(axis=(0, 2)).max() * entries.sum(axis=(1, 3)).max())


def is_below_anderson_bound(energy: Array, bounds: Bounds) -> Array:
    """No state does better than to put every term, with its share of the fields, at its lowest."""
    return energy < bounds.lower - bounds.slack


def is_above_product_state(energy: Array, bounds: Bounds) -> Array:
    """No ground state does worse than to leave each site in the lowest level of its own field."""
    return energy > bounds.upper + bounds.slack


def _lowest_level(field: Array) -> tuple[Array, Array]:
    """Its energy, and the even mixture of its states, which no choice of basis affects."""
    energies, states = jnp.linalg.eigh(field)
    inside = energies <= energies[0] + tolerances(field.dtype).resolution
    weights = inside.astype(energies.dtype) / inside.sum(dtype=energies.dtype)
    return energies[0], states * weights @ states.conj().T


def _of_one_term(term: Array, fields: Array, densities: Array) -> Array:
    """Its lowest level in its sites' fields; `Bounds.classical`; its mean and size in densities.

    That size does not grow with the cutoff of a site, as the norm would. Transposing one site keeps
    the energies of all product states, as Peres saw, and for S·S its lowest level is theirs.
    """
    d, whole = fields.shape[1], term
    for i, field in enumerate(fields):
        before, after = (np.eye(d**n, dtype=term.dtype) for n in (i, len(fields) - 1 - i))
        whole += jnp.kron(jnp.kron(before, field), after)
    weighted = term @ functools.reduce(jnp.kron, densities)
    square = jnp.abs(jnp.vdot(term, weighted))
    transposed = whole.reshape(2 * (d, len(whole) // d)).swapaxes(0, 2).reshape(whole.shape)
    lowest, other = (jnp.linalg.eigvalsh(x)[0] for x in (whole, transposed))
    return jnp.stack(
        [lowest, jnp.maximum(lowest, other), jnp.trace(weighted).real, jnp.sqrt(square)]
    )
