"""What one graph contributes, order by order in the couplings V between its blocks.

The wave operator Ω takes the vacuum, or the single excitations, to the exact states that they turn
into. Bloch's equation gives its orders, with one sparse product each:

    (Eⱼ - H₀) Ωₖ = V Ωₖ₋₁ - Σₗ Ωₖ₋ₗ Hₗ,    Hₖ = P V Ωₖ₋₁.

The band is then made orthonormal as in a box, so that each result adds over uncoupled pieces.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.power_series import adjoint, overlaps, power, product, toeplitz
from .._kernel.sparse import SparseRows, multiply, pick
from .._runtime.devices import is_on_cpu
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .tables import Band, Graphs, Table, Tables

_AMPLITUDES_AT_ONCE = 2**24
"""On an accelerator, over a batch of graphs."""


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


class Contribution(NamedTuple):
    """Each has a first axis over the orders, and the last three then two over blocks."""

    totals: Array
    """(1 + observables,): the energy above the blocks' own, and each observable."""
    decays: Array
    """Whether an excitation has reached a state of its own energy that is none of the bands."""
    hopping: Array
    """(slots, slots)"""
    creation: Array
    """(operators, slots, sites): of an excitation of the first block, from the second."""
    correlations: Array
    """(operators, sites, sites), connected."""


@program(static=2, optimize=1)
def contributions(
    orders: int, slots: int, tables: Tables, graphs: Graphs, matrices: Matrices
) -> Contribution:
    """With a first axis over the graphs."""
    one = jax.checkpoint(functools.partial(_of_graph, orders, slots, tables, matrices))
    each = orders * tables.bands.singles.shape[1] * tables.bands.states.shape[-1]
    batch = None if is_on_cpu() else max(1, _AMPLITUDES_AT_ONCE // each)
    return lax.map(one, graphs, batch_size=batch)


def _of_graph(
    orders: int, slots: int, tables: Tables, matrices: Matrices, graph: Graphs
) -> Contribution:
    blocks, (probes, _, sites, *_) = len(graph.kinds), matrices.probes.shape
    vacuum, energy, _ = _wave_operator(orders, tables.vacuum, matrices, graph)
    norm = power(overlaps(vacuum, vacuum), -0.5)
    state = vacuum[..., 0] @ toeplitz(norm[:, 0, 0]).T

    def expected(own: list[Array]) -> Array:
        rows = _rows(tables.observables, own, graph.places, graph.colours)
        return overlaps(state[..., None], multiply(*rows, state)[..., None])[:, 0, 0]

    def images(table: Table, probe: Array) -> Array:
        """(states, orders, blocks × sites)"""
        values = jax.vmap(lambda own, entries: pick(_listed(own).T, entries))(
            probe[graph.kinds], table.entries
        )
        found = jnp.sum(values[..., None, :] * pick(state, table.columns)[..., None], axis=1)
        return found.transpose(1, 2, 0, 3).reshape(found.shape[1], orders, -1)

    def of_band(band: Band) -> tuple[Array, Array, Array]:
        omega, h, decays = _wave_operator(orders, band, matrices, graph)
        one = np.eye(orders, 1, dtype=h.dtype)[..., None] * np.eye(h.shape[1], dtype=h.dtype)
        # Without the part that runs through the vacuum, uncoupled pieces would get a hop.
        through = (band.has_vacuum & (band.singles >= 0))[:, None] * vacuum[band.singles, :, 0]
        change = power(one - product(through.T[..., None], omega[0][:, None]), -1)
        gram = overlaps(omega, omega).at[0].set(one[0])
        change = product(change, power(product(adjoint(change), product(gram, change)), -0.5))
        above = product(gram, product(h - energy * one[0], change))
        created = lax.map(
            lambda probe: product(adjoint(change), overlaps(omega, images(band.probes, probe))),
            matrices.probes,
        )
        spread = (band.slots[:, None] == np.arange(slots)).astype(h.dtype)
        hopping = product(adjoint(change), above).reshape(orders, *2 * (blocks, len(spread)))
        created = created.reshape(probes, orders, blocks, len(spread), blocks, sites)
        return (
            jnp.einsum("oiajb,as,bt->oijst", hopping, spread, spread),
            jnp.einsum("poiajt,as->oijpst", created, spread),
            decays,
        )

    def correlated(probe: Array) -> Array:
        pairs = lax.map(lambda table: overlaps(*2 * [images(table, probe)]), tables.probes)
        means = overlaps(state[..., None], images(tables.vacuum.probes, probe))
        return pairs.sum(axis=0) - product(adjoint(means), means)

    hopping, creation, decays = (x.sum(axis=0) for x in lax.map(of_band, tables.bands))
    pairs = lax.map(correlated, matrices.probes).reshape(probes, orders, *2 * (blocks, sites))
    totals = jnp.vstack([energy[None, :, 0, 0], lax.map(expected, matrices.observables)]).T
    return Contribution(totals, decays > 0, hopping, creation, pairs.transpose(1, 2, 4, 0, 3, 5))


def _wave_operator(
    orders: int, band: Band, matrices: Matrices, graph: Graphs
) -> tuple[Array, Array, Array]:
    """Ω, (states, orders, singles); the series of H between the singles; and the `decays`."""
    energies = jnp.sum(jax.vmap(pick)(matrices.energies[graph.kinds], band.states), axis=0)
    rows = _rows(band.couplings, matrices.couplings, graph.places[1:], graph.colours[1:])
    start = np.arange(len(energies), dtype=np.int32)[:, None] == band.singles
    present, own = band.singles >= 0, energies[band.singles]
    distance, tolerance = own - energies[:, None], tolerances(energies.dtype).resolution
    outside = ~start.any(axis=1, keepdims=True) & present
    resonant = outside & (jnp.abs(distance) <= tolerance)
    resolvent = (outside & ~resonant) / jnp.where(outside & ~resonant, distance, 1)
    dtype = jnp.result_type(energies, *matrices.couplings)

    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        omega, h = carry
        image = multiply(*rows, omega[:, k - 1]) if matrices.couplings else 0 * omega[:, 0]
        h = h.at[k].set(image[band.singles] * present[:, None])
        # The orders that are still to come are zeros, and so drop out.
        image -= jnp.tensordot(omega, h[(k - np.arange(orders, dtype=np.int32)) % orders], 2)
        sizes = jnp.abs(lax.stop_gradient(image))
        decays = jnp.max(sizes * resonant) > tolerance * jnp.maximum(sizes.max(), tolerance)
        return (omega.at[:, k].set(resolvent * image), h), decays

    omega = jnp.zeros((len(start), orders, len(own)), dtype).at[:, 0].set(start)
    h = jnp.zeros((orders, len(own), len(own)), dtype)
    (omega, h), decays = lax.scan(advance, (omega, h), np.arange(1, orders, dtype=np.int32))
    return omega, h.at[0].set(jnp.diag(own * present)), jnp.append(False, decays)


def _rows(tables: list[Table], matrices: list[Array], places: list[Any], colours: list[Any]) -> Any:
    """Of a graph's operator, from those of each size of term."""
    parts = []
    for table, own, where, colour in zip(tables, matrices, places, colours, strict=False):
        values = jax.vmap(pick)(_listed(own)[colour] * (colour >= 0)[:, None], table.entries[where])
        parts.append([x.reshape(-1, x.shape[-1]) for x in (table.columns[where], values)])
    return SparseRows(*map(jnp.concatenate, zip(*parts, strict=True))) if parts else None


def _listed(matrices: Array) -> Array:
    """(count, entries), as a `Table` refers to them."""
    flat = matrices.reshape(len(matrices), -1)
    return jnp.concatenate([jnp.zeros_like(flat[:, :1]), flat, -flat], axis=1)
