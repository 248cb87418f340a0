"""The unit in which rings and tori are solved, for couplings of very different sizes.

The solvers' tolerances are fixed shares of that unit. It is the largest coupling, unless some are
far weaker: those may be all that splits the lowest levels, as under a hard-core repulsion.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._operators.terms import Terms, largest_entry
from .._runtime.precision import tolerances

_WEAK = 1e-3
"""The weakest coupling is kept above this share of the unit."""
_SMALLEST_UNIT = 1e-4
"""As a share of the largest coupling. The solvers' tolerances have then reached round-off."""
_RESOLVED = 1000
"""A coupling must be so many times the round-off of the largest, to fix the digits of a level. It
is of no account in an energy that is so many times larger still."""
_ROUND_OFF = 16
"""Entries that differ by fewer units of their last digit are taken to be equal."""


def weakest_coupling(terms: Terms) -> Array:
    """The least entry off the diagonal, or difference on it, as a share of the largest."""
    terms = lax.stop_gradient(terms)
    parts = [jnp.abs(term - jnp.diag(term.diagonal())).ravel() for term in terms]
    parts += [jnp.abs(term.diagonal()[:, None] - term.diagonal()).ravel() for term in terms]
    sizes = jnp.concatenate(parts)
    noise = _ROUND_OFF * jnp.finfo(sizes.dtype).eps * largest_entry(terms)
    return jnp.min(jnp.where(sizes > noise, sizes / sizes.max(), 1))


def unit_for(weakest: Array) -> Array:
    """As a share of the largest coupling."""
    return jnp.clip(weakest / _WEAK, _SMALLEST_UNIT, 1)


def is_unresolved(weakest: Array, size: Array) -> Array:
    """Whether an energy of that ``size`` may rest on couplings that round-off has blurred.

    Both are shares of the largest coupling.
    """
    least = _RESOLVED * tolerances(weakest.dtype).symmetry
    return (weakest < least) & (size < _RESOLVED * jnp.maximum(weakest, least / _RESOLVED))
