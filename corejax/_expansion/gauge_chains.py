"""The ground state of an open chain with a gauge field, among the states that obey Gauss's law."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._exact.basis import Orbits
from .._exact.hops import hops_of
from .._exact.matrices import rows_of, table_of
from .._exact.operations import digits_of, identity
from .._exact.product_states import chain_states, require_listable
from .._kernel.derivatives import Levels, follow
from .._kernel.krylov import KrylovResolvent
from .._kernel.lowest import lowest_level
from .._kernel.sectors import one_sector
from .._kernel.sparse import SparseRows, densify, multiply, norm_bound
from .._lattices.lattice import CHAIN
from .._operators.flux import Flux, outer_fluxes
from .._operators.terms import Terms, between
from .._runtime.programs import program
from .ground_energy import DENSE, dense_ground, generic_state

_BYTES_AN_ENTRY = 48
"""Its column, place and value, with the copies made in compiling."""


class GaugeGround(NamedTuple):
    energy: Array
    converged: Array
    occupations: Array
    """(d, sites): the weight of each state of each site."""


def require_gauge_room(flux: Flux, sites: int, reach: int) -> None:
    ends = (outer_fluxes(flux, k + 1) for k in range(min(reach, sites)))
    entries = sites * sum(int(np.bincount(own[own >= 0]).max()) for own in ends)
    what, remedy = f"A chain of {sites} sites", "Lower block or range."
    require_listable(len(flux), flux, sites, False, _BYTES_AN_ENTRY * entries, what, remedy)


@program(static=2)
def gauge_ground_state(flux: Flux, sites: int, terms: Terms) -> GaugeGround:
    odd, placements = len(flux) * (0,), CHAIN.box([sites], len(terms)).placements
    orbits = Orbits(chain_states(sites, odd, flux, closed=False), [identity(sites, len(flux))])
    hops = hops_of(sites, odd, _patterns(flux, len(terms)), placements)
    table, ones = table_of(orbits, hops), jnp.ones(orbits.states.size, terms[0].real.dtype)
    columns = np.vstack([np.arange(len(ones), dtype=np.int32), table.places])
    values = rows_of(table, hops, terms, ones[None], ones).values
    fixed = SparseRows(columns, lax.stop_gradient(values))
    levels, converged = _lowest(fixed)
    state = follow(functools.partial(multiply, columns), values, levels)
    energy = between(SparseRows(columns, values), state)[0, 0].real
    own = digits_of(orbits.representatives, len(flux), sites).T
    weights = jnp.zeros((len(flux), sites), energy.dtype).at[own, np.arange(sites)]
    return GaugeGround(energy, converged, weights.add(jnp.abs(levels.states) ** 2))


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


def _patterns(flux: Flux, reach: int) -> list[np.ndarray]:
    """A number of its own for each entry that Gauss's law allows."""
    found = []
    for sites in range(1, reach + 1):
        ends = outer_fluxes(flux, sites)
        numbers = sites + reach * np.arange(len(ends) ** 2).reshape(len(ends), -1)
        found.append(np.where((ends[:, None] == ends) & (ends >= 0), numbers, 0))
    return found
