"""Recognise a Hamiltonian that the flow can stop at, and read the answer off it."""

import functools

import jax.numpy as jnp
from jax import lax

from .._operators.hamiltonian import Hamiltonian, most_terms
from .._operators.regrouping import regroup
from .._operators.terms import Terms
from .._operators.waves import Waves
from .._runtime.precision import tolerances
from .classical_plane import is_solvable, periodic_means, solve_plane
from .fixed_point import Deviation, FixedPoint, Reading, deviation, sharp_product_basis
from .perturbed_chain import read_chain

_MOST_NODES = 64
"""The classical solver costs nodes^4. Only long terms before the first step have more."""


def read_classical(h: Hamiltonian, waves: Waves) -> tuple[Reading, Deviation]:
    """Solve the part of ``h``, of order one, that is diagonal in its best product basis."""
    d, real = len(h.terms[0]), h.terms[0].real.dtype
    length = max(most_terms(h), 2)
    chain = h._geometry.is_chain
    if d == 1 or not (
        d ** (length - 1) <= _MOST_NODES if chain else is_solvable(h._geometry, d, most_terms(h))
    ):
        zero = jnp.zeros((), real)
        observables = dict.fromkeys(h.observables, zero)
        return Reading(jnp.int32(FixedPoint.NONE), zero, zero, observables, zero), Deviation(
            zero + jnp.inf, zero
        )
    return read_chain(h, waves, length) if chain else _read_plane(h, waves)


def _read_plane(h: Hamiltonian, waves: Waves) -> tuple[Reading, Deviation]:
    """Without corrections. An ordered phase has lost its excitations, so its gap is NaN."""
    d, geometry, tolerance = len(h.terms[0]), h._geometry, tolerances(h.terms[0].dtype)
    terms, site = regroup(geometry, h.terms, h._parity), jnp.eye(d, dtype=h.terms[0].dtype)
    # Another basis for fermions would mix their parities.
    if h._parity is None:
        site = sharp_product_basis([term + 0j for term in terms], d)

    def turned(terms: Terms) -> Terms:
        shapes = geometry.first(len(terms))
        frames = (functools.reduce(jnp.kron, len(shape) * [site]) for shape in shapes)
        return tuple(frame.conj().T @ t @ frame for frame, t in zip(frames, terms, strict=True))

    terms = turned(terms)
    found = solve_plane(geometry, tuple(jnp.diagonal(t).real for t in terms), tolerance.resolution)
    frustrated = found.gap <= tolerance.resolution
    gapped = jnp.where(found.unique, FixedPoint.DISORDERED, FixedPoint.ORDERED)
    kind = jnp.where(frustrated, FixedPoint.GAPLESS, gapped).astype(jnp.int32)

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
    error, norm = deviation(terms, found.gap, frustrated)
    return reading, Deviation(jnp.where(found.proven, error, jnp.inf), norm)
