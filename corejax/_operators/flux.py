"""Gauss's law on a chain: each site knows the flux on its two links, and neighbours must agree.

The terms hold a penalty for the other states, so that any calculation avoids them. Rings and open
chains list the physical states alone, and drop it again.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import CHAIN
from .._runtime.memory import count_states
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import is_traced
from .regrouping import padded
from .terms import Terms, digits, spread

Flux = tuple[tuple[int, int], ...]
"""For each state of a site, its flux on the left and on the right, numbered from 0 for none. It is
empty if there is no gauge field."""
_PENALTY = 20
"""Times the largest coupling: far more than a state can gain by breaking the law."""
_BETWEEN_FLUXES = 4
"""Two different fluxes on a link cost so many times as much as one beside none. Regrouping then
leaves a cost on the flux that leaves a block, whose lowest states are thus its singlets."""
_COUNTED_SITES = 1000


def outer_fluxes(flux: Flux, sites: int) -> np.ndarray:
    """(d^sites,): a number for the fluxes at the two ends; -1 if neighbours disagree."""
    left, right = np.moveaxis(np.array(flux, np.int32)[digits(len(flux), sites)], -1, 0)
    agree = (right[:, :-1] == left[:, 1:]).all(axis=1)
    return np.where(agree, left[:, 0] * (np.max(flux) + 1) + right[:, -1], -1)


def physical_part(flux: Flux, terms: Terms) -> Terms:
    """Their entries between states that obey the law."""
    if not flux:
        return terms
    ends = (jnp.asarray(outer_fluxes(flux, k + 1)) for k in range(len(terms)))
    pairs = zip(ends, terms, strict=True)
    return tuple(jnp.where((own[:, None] == own) & (own >= 0), t, 0) for own, t in pairs)


def with_penalty(flux: Flux, terms: Terms) -> Terms:
    """Outside a trace, it raises if a term leads out of the physical states."""
    new, broken = _with_penalty(flux, padded(CHAIN, terms, 2))
    if not is_traced(broken) and broken:
        raise ValueError(
            "A term breaks Gauss's law. Where it changes the flux on a link, it must do so in both "
            "sites that share that link, and to the same value."
        )
    return new


@program(static=1)
def _with_penalty(flux: Flux, terms: Terms) -> tuple[Terms, Array]:
    onsite, bond, *longer = kept = physical_part(flux, terms)
    size, (left, right) = spread(kept), np.transpose(flux)
    costs = (right[:, None] != left) * np.where(np.outer(right, left), _BETWEEN_FLUXES, 1)
    penalty = _PENALTY * jnp.where(size > 0, size, 1) * costs.ravel().astype(size.dtype)
    leaks = [
        jnp.where(outer_fluxes(flux, k + 1) >= 0, jnp.abs(term - part).max(axis=0), 0).max()
        for k, (term, part) in enumerate(zip(terms, kept, strict=True))
    ]
    broken = jnp.stack(leaks).max() > tolerances(size.dtype).input * size
    return (onsite, bond + jnp.diag(penalty), *longer), broken


def count_physical(d: int, flux: Flux, sites: int, closed: bool) -> int:
    """The states of a ring, or those of an open chain with no flux at its ends."""
    if not flux:
        return count_states(d, sites)
    transfer = np.zeros(2 * [np.max(flux) + 1], object)
    np.add.at(transfer, tuple(np.transpose(flux)), 1)
    paths = np.linalg.matrix_power(transfer, min(sites, _COUNTED_SITES))
    return int(paths.trace() if closed else paths[0, 0])
