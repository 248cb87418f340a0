"""Read a nearly classical chain, with its quantum terms as a perturbation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.lattice import CHAIN
from .._operators.hamiltonian import Hamiltonian
from .._operators.regrouping import padded, regroup
from .._operators.terms import Terms, digits
from .._operators.waves import Wave
from .._runtime.precision import tolerances
from .classical_chain import largest_modulus, least_mean, solve_classical
from .fixed_point import Deviation, FixedPoint, Reading, deviation, product_basis


class ChainGround(NamedTuple):
    """The classical ground states, with their first-order correction."""

    basis: Array
    """(d^L, d^L): the product basis on L sites."""
    edges: Array
    """(d^L,): the states of L sites that a ground state holds."""
    flips: "_Flips"
    admixture: Array
    """(nodes, d^L): the amplitude of each flip."""

    def value(self, terms: Terms, wave: Wave | None) -> Array:
        """An observable's largest value in any ground state; its modulus if it has a wave."""
        d, length = len(terms[0]), self.flips.after.shape[-1] // 2 + 1
        operator = self.basis.conj().T @ _window(terms, length) @ self.basis
        if wave is None:
            return -self.least(-self.corrected(operator, d, 2), d)
        phases = wave.phase(np.arange(2 * length - 1)[:, None], operator)
        shift = self.admixture.conj() * _amplitudes(operator, self.flips, phases)
        shift += self.admixture * _amplitudes(operator.T, self.flips, phases)
        values = jnp.diagonal(operator) + jnp.repeat(shift.sum(axis=1), d)
        return largest_modulus(values, self.edges, d, wave)

    def corrected(self, operator: Array, d: int, order: int) -> Array:
        """Its value on each edge. The correction counts once in H, and else twice."""
        shift = order * (self.admixture.conj() * _amplitudes(operator, self.flips)).real.sum(axis=1)
        return jnp.diagonal(operator).real + jnp.repeat(shift, d)

    def least(self, values: Array, d: int) -> Array:
        """The least mean in any ground state."""
        return least_mean(jnp.where(self.edges, values, jnp.inf), d)


def read_chain(h: Hamiltonian, length: int) -> tuple[Reading, Deviation, ChainGround]:
    d, real = len(h.terms[0]), h.terms[0].real.dtype
    tolerance = tolerances(real)
    # Even a real H can order along σy, whose eigenstates are complex.
    window = _window(regroup(CHAIN, h.terms), length) + 0j
    basis = functools.reduce(jnp.kron, [product_basis([window], d)] * length)
    window = basis.conj().T @ window @ basis
    energies = jnp.diagonal(window).real
    _, gap, edges = solve_classical(energies, d, tolerance.resolution)

    choices = edges.reshape(-1, d).sum(axis=1)
    frustrated = choices.max() > 1
    gapped = jnp.where(choices.sum() > 1, FixedPoint.ORDERED, FixedPoint.DISORDERED)
    kind = jnp.where(frustrated, FixedPoint.GAPLESS, gapped).astype(jnp.int32)

    flips = _flips(edges, d, length)
    cost = (energies[flips.after] - energies[flips.before]).sum(axis=-1)
    allowed = flips.changes & (cost > tolerance.resolution)
    admixture = jnp.where(allowed, -_amplitudes(window, flips) / jnp.where(allowed, cost, 1), 0)
    ground = ChainGround(basis, edges, flips, admixture)

    bias = np.sqrt(np.arange(len(edges))).astype(real)
    options = jnp.stack([ground.corrected(window, d, 1), energies + bias, energies - bias])
    energy, first, last = jax.vmap(ground.least, (0, None))(options, d)
    splitting = (first - last) - lax.stop_gradient(first - last)
    reading = Reading(kind, energy, gap, splitting)
    return reading, deviation([window], gap, frustrated), ground


def _window(terms: Terms, length: int) -> Array:
    """All the terms as one, on ``length`` sites."""
    d = len(terms[0])
    terms = padded(CHAIN, terms, length)
    window = terms[0]
    for term in terms[1:]:
        window = jnp.kron(window, jnp.eye(d, dtype=term.dtype)) + term
    return window


class _Flips(NamedTuple):
    """Every change of up to L sites in the ground state that starts at each node.

    The last axis runs over the 2L - 1 windows that touch the changed sites.
    """

    before: Array
    """(nodes, 1, 2L - 1): the edges of the ground state."""
    after: Array
    """(nodes, d^L, 2L - 1): the edges after the change."""
    covers: Array
    """(nodes, d^L, 2L - 1): whether the window holds every changed site."""
    changes: Array
    """(nodes, d^L): whether the first of the L sites changes, so that each flip counts once."""


def _flips(ground: Array, d: int, length: int) -> _Flips:
    nodes = len(ground) // d
    following = jnp.argmax(ground.reshape(nodes, d), axis=1)
    node = jnp.arange(nodes)
    sites = list(jnp.asarray(digits(d, length - 1)).T)
    for _ in range(2 * length - 1):
        sites.append(following[node])
        node = (node * d + sites[-1]) % nodes
    old = jnp.stack(sites, axis=1)[:, None]
    new = jnp.repeat(old, len(ground), axis=1)
    new = new.at[..., length - 1 : 2 * length - 1].set(digits(d, length))
    windows = np.arange(2 * length - 1)[:, None] + np.arange(length)
    strides = d ** np.arange(length)[::-1]
    changed = new != old
    return _Flips(
        before=(old[..., windows] * strides).sum(axis=-1),
        after=(new[..., windows] * strides).sum(axis=-1),
        covers=changed[..., windows].sum(axis=-1) == changed.sum(axis=-1, keepdims=True),
        changes=changed[..., length - 1],
    )


def _amplitudes(window: Array, flips: _Flips, phases: Array | int = 1) -> Array:
    """(nodes, d^L): <changed state|operator|ground state>."""
    return jnp.where(flips.covers, phases * window[flips.after, flips.before], 0).sum(axis=-1)
