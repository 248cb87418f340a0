"""The ground state of an open chain with a gauge field, among the states that obey Gauss's law."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import Levels, follow
from .._kernel.krylov import KrylovResolvent
from .._kernel.lowest import Lowest, lowest_level
from .._kernel.sectors import one_sector
from .._kernel.sparse import SparseRows, densify, multiply, norm_bound
from .._operators.chain_states import ChainStates, require_listable
from .._operators.flux import Flux, outer_fluxes
from .._operators.terms import Terms, between
from .._runtime.programs import program
from .ground_energy import DENSE, dense_ground, generic_state

_BYTES_AN_ENTRY = 48
"""Its column, place and value, with the copies made in compiling."""


def require_gauge_room(flux: Flux, sites: int, reach: int) -> None:
    entries = sites * sum(_alike(flux, k + 1).shape[1] for k in range(min(reach, sites)))
    what, remedy = f"A chain of {sites} sites", "Lower block or range."
    require_listable(len(flux), flux, sites, False, _BYTES_AN_ENTRY * entries, what, remedy)


@program(static=2)
def gauge_ground_state(flux: Flux, sites: int, terms: Terms) -> Lowest:
    """In place of the state it gives the weights of each site's states, (d, sites)."""
    codes, columns, places = _pattern(flux, sites, len(terms))
    values = jnp.concatenate([*map(jnp.ravel, terms), jnp.zeros(1, terms[0].dtype)])[places]
    fixed = SparseRows(columns, lax.stop_gradient(values))
    levels, converged = _lowest(fixed)
    state = follow(functools.partial(multiply, columns), values, levels)
    energy = between(SparseRows(columns, values), state)[0, 0].real
    own = codes[:, None] // len(flux) ** np.arange(sites) % len(flux)
    weights = jnp.zeros((len(flux), sites), energy.dtype).at[own, np.arange(sites)]
    return Lowest(energy, converged, weights.add(jnp.abs(levels.states) ** 2))


def _lowest(rows: SparseRows) -> tuple[Levels, Array]:
    if (size := rows.values.shape[1]) <= DENSE:
        whole = dense_ground(densify(rows))
        return whole.levels, whole.converged
    start, bound = generic_state(size, rows.values.dtype), norm_bound(rows)
    never = jnp.full_like(bound, jnp.inf)
    energy, converged, state = lowest_level(
        lambda x: multiply(*rows, x[:, None])[:, 0],
        start,
        bound,
        never,
        lambda _: never,
        jnp.bool(1),
    )
    states, group = state[:, None], jnp.zeros(1, jnp.int32)
    resolvent = KrylovResolvent(one_sector(rows), states, energy[None], group, (size,))
    return Levels(states, group, resolvent), converged


def _pattern(flux: Flux, sites: int, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The codes of the states; and of each entry, its column and its place among the terms'."""
    d, basis = len(flux), ChainStates(len(flux), flux, sites, closed=False)
    codes, columns, places, first = basis.codes(), [], [], 0
    for k in range(1, min(reach, sites) + 1):
        for rest in (d**j for j in range(sites - k + 1)):
            seen = codes // rest % d**k
            reached = _alike(flux, k)[seen].T
            used = reached[(reached >= 0).any(axis=1)]
            columns.append(basis.numbers(codes + np.where(used >= 0, used - seen, 0) * rest))
            places.append(np.where(used >= 0, first + d**k * seen + used, -1).astype(np.int32))
        first += d ** (2 * k)
    return codes, np.vstack(columns), np.vstack(places)


@functools.lru_cache(maxsize=8)
def _alike(flux: Flux, sites: int) -> np.ndarray:
    """For each state of so many sites, those with the same outer fluxes, and then -1."""
    ends = outer_fluxes(flux, sites)
    groups = [np.flatnonzero(ends == end) for end in np.unique(ends[ends >= 0])]
    table = np.full((len(ends), max(map(len, groups))), -1)
    for group in groups:
        table[group, : len(group)] = group
    return table
