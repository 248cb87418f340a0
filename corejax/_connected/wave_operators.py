"""The wave operator Ω of a graph: as a power series, or exactly.

It takes the vacuum, or the single excitations, to the exact states that they turn into, with
P Ω = P for the projector P on them.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.bloch import bloch_series, resolvent_between
from .._kernel.derivatives import Levels, follow
from .._kernel.eigensolver import solve_dense
from .._kernel.krylov import KrylovResolvent, in_whole_spectrum, read_remnants
from .._kernel.sparse import SparseRows, densify, multiply
from .._runtime.precision import tolerances


class Sector(NamedTuple):
    energies: Array
    """(states,): of H₀, the blocks' own Hamiltonians."""
    couplings: SparseRows
    """V, between the blocks."""
    singles: Array
    """The rows of P, or -1."""
    has_vacuum: Any
    """Whether its first state is the vacuum, and lies outside P."""

    @property
    def start(self) -> Array:
        return np.arange(len(self.energies), dtype=np.int32)[:, None] == self.singles


class WaveOperator(NamedTuple):
    states: Array
    """(states, orders, singles)"""
    hamiltonian: Array
    """(orders, singles, singles): P H Ω."""
    lost: Array
    """(orders,): whether there is no such operator."""


def by_recursion(orders: int, sector: Sector) -> WaveOperator:
    """It is lost where an excitation reaches a state of its own energy outside P, and can decay."""
    (energies, rows, singles, _), start = sector, sector.start
    present, own = singles >= 0, energies[singles]
    outside = ~start.any(axis=1, keepdims=True) & present
    resolvent = resolvent_between(energies, own, outside)
    omega, h, lost = bloch_series(
        orders,
        start.astype(rows.values.dtype),
        functools.partial(multiply, *rows),
        lambda states: states[singles] * present[:, None],
        resolvent,
    )
    return WaveOperator(omega, h.at[0].set(jnp.diag(own * present)), lost)


def exactly(sector: Sector) -> WaveOperator:
    """As its one order. The eigenstates are chosen as in a box, by their weight in P."""
    matrix = densify(sector.couplings) + jnp.diag(sector.energies)
    start, present = sector.start.astype(matrix.dtype), sector.singles >= 0
    kept = jnp.c_[start, sector.has_vacuum & (np.arange(len(start)) == 0)]
    spectrum = solve_dense(lax.stop_gradient(matrix))
    read = functools.partial(read_remnants, None, 2 * jnp.abs(spectrum.energies).max())
    vectors, found, _ = in_whole_spectrum(spectrum, kept, read)
    is_vacuum = sector.has_vacuum & (np.arange(kept.shape[1]) == jnp.abs(vectors[0]).argmax())
    groups = jnp.where(found.overlaps > 0, is_vacuum, 2).astype(jnp.int32)
    resolvent = KrylovResolvent(spectrum, vectors, found.energies, groups, ())
    states = follow(jnp.matmul, matrix, Levels(vectors, groups, resolvent)) * (groups == 0)

    parts = start.T @ states
    weights = parts @ parts.conj().T + jnp.diag(~present)
    lost = ~(
        jnp.linalg.eigvalsh(lax.stop_gradient(weights))[0] > tolerances(parts.dtype).resolution
    )
    # A band that is lost must leave finite numbers for the smaller clusters' sums.
    weights = jnp.where(lost, np.eye(len(parts), dtype=parts.dtype), weights)
    omega = jnp.where(lost, start, states @ jnp.linalg.solve(weights, parts).conj().T)
    return WaveOperator(omega[:, None], (start.T @ matrix @ omega)[None], lost[None])
