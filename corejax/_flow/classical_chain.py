"""Ground states and gap of a classical chain, as shortest paths.

A configuration is a walk on a graph. Its edges are the d^L states of L neighbouring sites,
each with an energy, and its nodes are the states of L - 1 sites. A ground state is a cycle
of least mean energy; an excitation is a detour from one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._operators.waves import Wave


class Classical(NamedTuple):
    energy: Array
    """Per site."""
    gap: Array
    """The cheapest local excitation, or single kink between ground states."""
    ground: Array
    """(d^L,): the edges that ground states use."""


def solve_classical(energies: Array, d: int, tolerance: float) -> Classical:
    """Solve the chain whose edges have ``energies``; closer than ``tolerance`` is equal."""
    tail, head = _ends(len(energies), d)
    energy = least_mean(energies, d)
    excess = energies - energy
    nodes = len(energies) // d
    distance = jnp.where(jnp.eye(nodes, dtype=bool), 0, _graph(excess, d))
    for _ in range((nodes - 1).bit_length()):
        distance = _join(distance, distance)

    ground = excess + distance[head, tail] <= tolerance
    at_rest = ground.reshape(nodes, d).any(axis=1)
    detours = distance[:, tail] + excess + distance[head].T
    local = jnp.where(at_rest[:, None] & ~ground, detours, jnp.inf).min()
    # The energy of one kink depends on how the terms are cut; that of a cycle of them does not.
    distinct = at_rest[:, None] & at_rest & (distance + distance.T > tolerance)
    kink = _least_mean_cycle(jnp.where(distinct, distance, jnp.inf))
    return Classical(energy, jnp.minimum(local, kink), ground)


def least_mean(values: Array, d: int) -> Array:
    """The least mean of ``values`` over any cycle. An infinite value forbids its edge."""
    return _least_mean_cycle(_graph(values, d))


def largest_modulus(values: Array, ground: Array, d: int, wave: Wave) -> Array:
    """The largest |mean| of ``values`` times a wave, over ground cycles that do not branch."""
    start = jnp.arange(len(values) // d)
    edge = start * d + jnp.argmax(ground.reshape(-1, d), axis=1)

    def walk(carry: tuple[Array, Array], sites: Array) -> tuple[tuple[Array, Array], Array]:
        node, total = carry
        total += wave.phase(sites[None] - 1, values) * values[edge[node]]
        node = edge[node] % len(start)
        # Unless the wave fits the cycle, it averages to zero.
        closed = ground[edge] & (node == start) & (wave.along(sites[None]) == 0)
        return (node, total), jnp.where(closed, jnp.abs(total) / sites, 0).max()

    lengths = jnp.arange(1, len(start) + 1, dtype=jnp.int32)
    return lax.scan(walk, (start, jnp.zeros(len(start), values.dtype)), lengths)[1].max()


def _ends(edges: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(edges) // d, np.arange(edges) % (edges // d)


def _graph(values: Array, d: int) -> Array:
    nodes = len(values) // d
    return jnp.full((nodes, nodes), jnp.inf, values.dtype).at[_ends(len(values), d)].set(values)


def _join(first: Array, second: Array) -> Array:
    return (first[:, :, None] + second).min(axis=1)


def _least_mean_cycle(graph: Array) -> Array:
    def lengthen(paths: Array, _: None) -> tuple[Array, Array]:
        return _join(paths, graph), jnp.diagonal(paths).min()

    _, cycles = lax.scan(lengthen, graph, length=len(graph))
    return (cycles * (1 / np.arange(1, len(graph) + 1)).astype(graph.dtype)).min()
