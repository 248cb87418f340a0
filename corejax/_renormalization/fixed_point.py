"""Recognise a Hamiltonian that the flow can stop at, and read the answer off it."""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._description.hamiltonian import Hamiltonian, most_terms
from .._description.lattice import CHAIN
from .._description.operators import Terms, digits, largest_entry
from .._description.regrouping import padded, regroup
from .._description.waves import Wave, Waves
from .._kernel.derivatives import eigenbasis
from .._kernel.precision import tolerances
from .classical import largest_modulus, least_mean, solve_classical
from .plane import is_solvable, periodic_means, solve_plane

_MOST_NODES = 64
"""The classical solver costs nodes^4. Only long terms before the first step have more."""


class FixedPoint(enum.IntEnum):
    """The values of a flow's ``fixed_point``."""

    NONE = 0
    """The flow reached none."""
    DISORDERED = 1
    """Gapped, with one ground state: a product of renormalized sites."""
    ORDERED = 2
    """Gapped, with several ground states: a symmetry is broken."""
    GAPLESS = 3
    """The couplings fell below the flow's resolution, or excitations cost nothing."""
    SINGLE_STATE = 4
    """One state a site is left, so there is no gap to read."""
    ENTANGLED = 5
    """Steps no longer change H, but its sites stay entangled. The gap is not read."""


class Reading(NamedTuple):
    """Per site of the Hamiltonian that was read, and in its units."""

    kind: Array
    energy: Array
    gap: Array
    observables: dict[str, Array]
    splitting: Array
    """The energy of one ground state less that of another. It is zero, but if its
    derivative is not, the energy has a kink."""


def read_classical(h: Hamiltonian, waves: Waves) -> tuple[Reading, Array]:
    """Solve the part of ``h``, of order one, that is diagonal in its best product basis.

    The second result is the size of the rest, relative to the gap: the reading's error.
    """
    d, real = len(h.terms[0]), h.terms[0].real.dtype
    length = max(most_terms(h), 2)
    chain = h._geometry.is_chain
    if d == 1 or not (
        d ** (length - 1) <= _MOST_NODES if chain else is_solvable(h._geometry, d, most_terms(h))
    ):
        zero = jnp.zeros((), real)
        observables = dict.fromkeys(h.observables, zero)
        return Reading(jnp.int32(FixedPoint.NONE), zero, zero, observables, zero), zero + jnp.inf
    return _read_chain(h, waves, length) if chain else _read_plane(h, waves)


def _read_plane(h: Hamiltonian, waves: Waves) -> tuple[Reading, Array]:
    """Without corrections. An ordered phase has lost its excitations, so its gap is NaN."""
    d, geometry, tolerance = len(h.terms[0]), h._geometry, tolerances(h.terms[0].dtype)
    terms, site = regroup(geometry, h.terms, h._parity), jnp.eye(d, dtype=h.terms[0].dtype)
    # Another basis for fermions would mix their parities.
    if h._parity is None:
        site = _site_basis([term + 0j for term in terms], d)

    def turned(terms: Terms) -> Terms:
        shapes = geometry.first(len(terms))
        frames = (functools.reduce(jnp.kron, len(shape) * [site]) for shape in shapes)
        return tuple(frame.conj().T @ t @ frame for frame, t in zip(frames, terms, strict=True))

    terms = turned(terms)
    quantum = largest_entry(lax.stop_gradient(tuple(t - jnp.diag(jnp.diagonal(t)) for t in terms)))
    found = solve_plane(geometry, tuple(jnp.diagonal(t).real for t in terms), tolerance.resolution)
    frustrated = found.gap <= tolerance.resolution
    gapped = jnp.where(found.unique, FixedPoint.DISORDERED, FixedPoint.ORDERED)
    kind = jnp.where(frustrated, FixedPoint.GAPLESS, gapped).astype(jnp.int32)
    exact = jnp.where(quantum <= tolerance.degeneracy, 0, jnp.inf)
    error = jnp.where(frustrated, exact, quantum / lax.stop_gradient(found.gap))

    observables = {}
    for name, own in h.observables.items():
        values = periodic_means(geometry, tuple(map(jnp.diagonal, turned(own))), waves.get(name))
        observables[name] = jnp.where(found.ground, values, -jnp.inf).max()
    first, last = jnp.argmax(found.ground), -1 - jnp.argmax(found.ground[::-1])
    splitting = found.energies[first] - found.energies[last]
    gap = jnp.where(found.unique, found.gap, jnp.nan)
    reading = Reading(
        kind, found.energies.min(), gap, observables, splitting - lax.stop_gradient(splitting)
    )
    return reading, jnp.where(found.proven, error, jnp.inf)


def _read_chain(h: Hamiltonian, waves: Waves, length: int) -> tuple[Reading, Array]:
    d, real = len(h.terms[0]), h.terms[0].real.dtype
    tolerance = tolerances(real)
    # Even a real H can order along σy, whose eigenstates are complex.
    window = _window(regroup(CHAIN, h.terms), length) + 0j
    basis = functools.reduce(jnp.kron, [_site_basis([window], d)] * length)
    window = basis.conj().T @ window @ basis
    energies = jnp.diagonal(window).real
    quantum = jnp.abs(lax.stop_gradient(window - jnp.diag(energies))).max()
    _, gap, ground = solve_classical(energies, d, tolerance.resolution)

    choices = ground.reshape(-1, d).sum(axis=1)
    frustrated = choices.max() > 1
    gapped = jnp.where(choices.sum() > 1, FixedPoint.ORDERED, FixedPoint.DISORDERED)
    kind = jnp.where(frustrated, FixedPoint.GAPLESS, gapped).astype(jnp.int32)
    exact = jnp.where(quantum <= tolerance.degeneracy, 0, jnp.inf)
    error = jnp.where(frustrated, exact, quantum / lax.stop_gradient(gap))

    flips = _flips(ground, d, length)
    cost = (energies[flips.after] - energies[flips.before]).sum(axis=-1)
    allowed = flips.changes & (cost > tolerance.resolution)
    admixture = jnp.where(allowed, -_amplitudes(window, flips) / jnp.where(allowed, cost, 1), 0)

    def lowest(operator: Array, order: int) -> Array:
        """Its least value in any ground state, with the state's first-order correction."""
        shift = order * (admixture.conj() * _amplitudes(operator, flips)).real.sum(axis=1)
        values = jnp.diagonal(operator).real + jnp.repeat(shift, d)
        return least_mean(jnp.where(ground, values, jnp.inf), d)

    def modulated(operator: Array, wave: Wave) -> Array:
        """Its largest modulus in any ground state, likewise."""
        phases = wave.phase(np.arange(2 * length - 1)[:, None], operator)
        shift = admixture.conj() * _amplitudes(operator, flips, phases)
        shift += admixture * _amplitudes(operator.T, flips, phases)
        values = jnp.diagonal(operator) + jnp.repeat(shift.sum(axis=1), d)
        return largest_modulus(values, ground, d, wave)

    observables = {}
    for name, terms in h.observables.items():
        operator = basis.conj().T @ _window(terms, length) @ basis
        observables[name] = (
            modulated(operator, waves[name]) if name in waves else -lowest(-operator, 2)
        )
    bias = jnp.where(ground, np.sqrt(np.arange(len(ground))).astype(real), jnp.inf)
    first, last = (least_mean(energies + b, d) for b in (bias, jnp.where(ground, -bias, jnp.inf)))
    splitting = (first - last) - lax.stop_gradient(first - last)
    return Reading(kind, lowest(window, 1), gap, observables, splitting), error


def _window(terms: Terms, length: int) -> Array:
    """All the terms as one, on ``length`` sites."""
    d = len(terms[0])
    terms = padded(CHAIN, terms, length)
    window = terms[0]
    for term in terms[1:]:
        window = jnp.kron(window, jnp.eye(d, dtype=term.dtype)) + term
    return window


def _site_basis(terms: list[Array], d: int) -> Array:
    """The basis that diagonalizes the first site's factors of the terms, if they commute.

    A generic combination of the factors has it. Each is weighted with its own size squared,
    so that a small stray coupling turns the basis only in second order.
    """
    upper = (1 + 0.8j) * np.triu(0.7 + 0.2 * np.sin(np.arange(d * d).reshape(d, d)), 1)
    probe = (upper + upper.conj().T + np.diag(2 * np.sqrt(np.arange(d)))).astype(terms[0].dtype)
    combination = jnp.zeros_like(probe)
    for term in terms:
        factors = term.reshape(2 * (d, len(term) // d))
        weights = jnp.einsum("ji,irjs->sr", probe, factors)
        combination += jnp.einsum("irjs,rs->ij", factors, weights)
    return eigenbasis(combination, tolerances(probe.dtype).degeneracy)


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
