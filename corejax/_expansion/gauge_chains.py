"""The ground state of an open chain with a gauge field, among the states that obey Gauss's law."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import Levels, follow
from .._kernel.krylov import KrylovResolvent
from .._kernel.lowest import Lowest, lowest_level
from .._kernel.sectors import one_sector
from .._kernel.sparse import SparseRows, multiply, norm_bound
from .._operators.chain_states import ChainStates, require_listable
from .._operators.flux import Flux, outer_fluxes
from .._operators.terms import Terms, between
from .._runtime.programs import program

_BYTES_AN_ENTRY = 48
"""Its column, place and value, with the copies made in compiling."""
_DENSE = 512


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
    # Every level overlaps with a vector that has no structure.
    start = jnp.asarray(np.random.default_rng(0).normal(size=len(codes)), values.dtype)
    never, apply = jnp.full((), jnp.inf, start.real.dtype), functools.partial(multiply, columns)
    found = lowest_level(
        lambda x: apply(fixed.values, x[:, None])[:, 0],
        start,
        norm_bound(fixed) + 1,
        never,
        lambda _: never,
        jnp.bool(True),
    )
    states, group = found.state[:, None], jnp.zeros(1, jnp.int32)
    capacities = (len(codes),) if len(codes) > _DENSE else ()
    resolvent = KrylovResolvent(one_sector(fixed), states, found.energy[None], group, capacities)
    state = follow(apply, values, Levels(states, group, resolvent))
    own = codes[:, None] // len(flux) ** np.arange(sites) % len(flux)
    weights = jnp.zeros((len(flux), sites), never.dtype).at[own, np.arange(sites)]
    energy: Array = between(SparseRows(columns, values), state)[0, 0].real
    return Lowest(energy, found.converged, weights.add(jnp.abs(states) ** 2))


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
