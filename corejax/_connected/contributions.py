"""What one graph contributes, as a series of any number of orders. Exact results have one.

The band is made orthonormal as in a box, so that each result adds over uncoupled pieces.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.power_series import adjoint, gram, overlaps, power, product, toeplitz
from .._kernel.sparse import SparseRows, multiply, pick
from .._runtime.devices import is_on_cpu
from .._runtime.programs import program
from .tables import Band, Graphs, Table, Tables
from .wave_operators import Sector, WaveOperator, by_recursion, exactly

_AT_ONCE = 2**24
"""Amplitudes on an accelerator, over a batch of graphs."""


class Matrices(NamedTuple):
    """By colour, between the eigenstates of the blocks."""

    energies: Array
    """(kinds, D), above the vacuum's."""
    couplings: list[Array]
    """(colours, D^k, D^k), for each size of link beyond the first."""
    observables: list[Array]
    """(observables, colours, D^k, D^k), from the first size."""
    probes: Array
    """(operators, kinds, sites, D, D)"""
    creators: Array
    """Likewise, those whose amplitudes to create an excitation are wanted."""


class Contribution(NamedTuple):
    """Each has a first axis over the orders, and the last three then two over blocks."""

    totals: Array
    """(1 + observables,): the energy above the blocks' own, and each observable."""
    lost: Array
    """Whether a band is."""
    weight: Array
    """Of a block's vacuum in the exact one. A series has it at order 0, where it is 1."""
    hopping: Array
    """(slots, slots)"""
    creation: Array
    """(operators, slots, sites): of an excitation of the first block, from the second."""
    correlations: Array
    """(operators, sites, sites), connected."""


@program(static=1, optimize=1)
def contributions(orders: int, tables: Tables, graphs: Graphs, matrices: Matrices) -> Contribution:
    """With a first axis over the graphs."""
    one = jax.checkpoint(functools.partial(_of_graph, orders, tables, matrices))
    states = tables.bands.states.shape[-1]
    each = states * (orders * tables.bands.singles.shape[1] if orders > 1 else states)
    return lax.map(one, graphs, batch_size=None if is_on_cpu() else _AT_ONCE // each + 1)


def _of_graph(orders: int, tables: Tables, matrices: Matrices, graph: Graphs) -> Contribution:
    blocks, sites = len(graph.kinds), matrices.probes.shape[2]
    vacuum, energy, no_vacuum = _wave_operator(orders, tables.vacuum, matrices, graph)
    norm = power(gram(vacuum), -0.5)
    state = vacuum[..., 0] @ toeplitz(norm[:, 0, 0]).T

    def expected(own: list[Array]) -> Array:
        rows = _rows(tables.observables, own, graph.places, graph.colours)
        return overlaps(state[..., None], multiply(*rows, state)[..., None])[:, 0, 0]

    def images(table: Table, probe: Array) -> Array:
        """(states, orders, blocks × sites)"""
        values = jax.vmap(lambda own, entries: pick(_listed(own).T, entries))(
            probe[graph.kinds], table.entries
        )
        # Written out, the sum is one sweep. As a reduction, XLA would store its terms.
        found: Any = sum(
            own[:, None] * pick(state, columns).swapaxes(1, 2)[..., None]
            for own, columns in zip(
                values.transpose(1, 2, 0, 3), table.columns.transpose(1, 2, 0), strict=True
            )
        )
        return found.reshape(len(found), orders, -1)

    def of_band(band: Band) -> tuple[Array, Array, Array]:
        omega, h, lost = _wave_operator(orders, band, matrices, graph)
        one = np.eye(orders, 1, dtype=h.dtype)[..., None] * np.eye(h.shape[1], dtype=h.dtype)
        # Without the part that runs through the vacuum, uncoupled pieces would get a hop.
        through = (band.has_vacuum & (band.singles >= 0))[:, None] * vacuum[band.singles, :, 0]
        change = power(one - product(through.T[..., None], omega[0][:, None]), -1)
        metric = gram(omega) + one * (band.singles < 0)
        change = product(change, power(product(adjoint(change), product(metric, change)), -0.5))
        above = product(metric, product(h - energy * one[0], change))
        created = lax.map(
            lambda probe: product(adjoint(change), overlaps(omega, images(band.probes, probe))),
            matrices.creators,
        )
        spread = band.slots.astype(h.dtype)
        hopping = product(adjoint(change), above).reshape(orders, *2 * (blocks, len(spread)))
        created = created.reshape(len(created), orders, blocks, len(spread), blocks, sites)
        return (
            jnp.einsum("oiajb,as,bt->oijst", hopping, spread, spread),
            jnp.einsum("poiajt,as->oijpst", created, spread),
            lost,
        )

    def correlated(probe: Array) -> Array:
        pairs = lax.map(lambda table: gram(images(table, probe)), tables.probes)
        means = overlaps(state[..., None], images(tables.vacuum.probes, probe))
        return pairs.sum(axis=0) - product(adjoint(means), means)

    hopping, creation, lost = (x.sum(axis=0) for x in lax.map(of_band, tables.bands))
    pairs = lax.map(correlated, matrices.probes)
    pairs = pairs.reshape(len(pairs), orders, *2 * (blocks, sites)).transpose(1, 2, 4, 0, 3, 5)
    totals = jnp.vstack([energy[None, :, 0, 0], lax.map(expected, matrices.observables)]).T
    share = 2 / jnp.sum(graph.colours[0] >= 0).astype(norm.real.dtype)
    weight = ~no_vacuum * lax.stop_gradient(jnp.abs(norm[0, 0, 0])) ** share
    return Contribution(totals, lost > 0, weight, hopping, creation, pairs)


def _wave_operator(orders: int, band: Band, matrices: Matrices, graph: Graphs) -> WaveOperator:
    energies = jnp.sum(jax.vmap(pick)(matrices.energies[graph.kinds], band.states), axis=0)
    if matrices.couplings:
        rows = _rows(band.couplings, matrices.couplings, graph.places[1:], graph.colours[1:])
    else:
        rows = SparseRows(0 * band.states[:1], 0 * energies[None])
    sector = Sector(energies, rows, band.singles, band.has_vacuum)
    return exactly(sector) if orders == 1 else by_recursion(orders, sector)


def _rows(
    tables: list[Table], matrices: list[Array], places: list[Any], colours: list[Any]
) -> SparseRows:
    """Of a graph's operator, from those of each size of term."""
    parts = []
    for table, own, where, colour in zip(tables, matrices, places, colours, strict=False):
        values = jax.vmap(pick)(_listed(own)[colour] * (colour >= 0)[:, None], table.entries[where])
        parts.append([x.reshape(-1, x.shape[-1]) for x in (table.columns[where], values)])
    return SparseRows(*map(jnp.concatenate, zip(*parts, strict=True)))


def _listed(matrices: Array) -> Array:
    """(count, entries), as a `Table` refers to them."""
    flat = matrices.reshape(len(matrices), -1)
    return jnp.concatenate([jnp.zeros_like(flat[:, :1]), flat, -flat], axis=1)
