"""Critical exponents, from the steps of a flow that stay near the critical surface."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._lattices.lattice import Geometry
from .._operators.regrouping import regroup
from .._operators.terms import Terms, largest_entry, matrix

_LARGEST_DRIFT = 0.1
"""A flow whose normalized spectrum has changed by more has left the critical surface."""
_NEGLIGIBLE_DRIFT = 0.003
_LEAST_FACTOR = 1.2
"""In a critical step the energy scale falls, and a perturbation grows, by at least this."""


class Scaling(NamedTuple):
    """All NaN, with an infinite distance, if no step was near the critical surface."""

    nu: Array
    nu_drift: Array
    z: Array
    z_drift: Array
    distance: Array
    """The change of the coupling that would explain the drift of the last well-behaved step.

    It bounds the distance to the critical point, but never falls below what the
    scheme's own drift allows one to resolve.
    """


def scaling(history: Terms, tangent: Terms, geometry: Geometry, block: float) -> Scaling:
    """From the traceless terms at each step, (steps, ...), and their slopes by the coupling.

    ``block`` is the factor by which lengths shrink in a step.
    """
    # A common unit keeps the squares in range, and drops out.
    unit = largest_entry(tuple(term[1] for term in history))
    h, dh = (
        jax.vmap(functools.partial(_window, geometry))(tuple(t / unit for t in terms))
        for terms in (history, tangent)
    )
    scale = jnp.linalg.norm(h, axis=(1, 2), keepdims=True)
    h, dh = h / scale, dh / scale
    dh -= h * jnp.sum(h.conj() * dh, axis=(1, 2), keepdims=True).real
    response = jnp.linalg.norm(dh, axis=(1, 2))
    growth = response[1:] / response[:-1]
    # Spectra, since the sites' basis may turn from one step to the next.
    spectra = jax.lax.map(jnp.linalg.eigvalsh, jnp.nan_to_num(h))
    drift = jnp.linalg.norm(jnp.diff(spectra, axis=0), axis=1)

    shrinking = scale.ravel()[:-1] / scale.ravel()[1:]
    calm = _well_behaved(drift, growth, shrinking)

    def mean_and_drift(values: Array) -> tuple[Array, Array]:
        values = jnp.where(calm & (calm.sum() > 1), values, jnp.nan)
        return jnp.nanmean(values), jnp.nanmax(values) - jnp.nanmin(values)

    log_block = jnp.log(jnp.asarray(block, growth.dtype))
    return Scaling(
        *mean_and_drift(log_block / jnp.log(growth)),
        *mean_and_drift(jnp.log(shrinking) / log_block),
        distance=jnp.where(calm, drift / jnp.diff(response), jnp.inf).min(),
    )


def _well_behaved(drift: Array, growth: Array, shrinking: Array) -> Array:
    """The unbroken run of critical steps around the first minimum of the drift.

    A later minimum does not count: a flow that has run wild can come to rest anywhere.
    """
    near = (drift <= _LARGEST_DRIFT) & (growth >= _LEAST_FACTOR) & (shrinking >= _LEAST_FACTOR)
    falling = jnp.append(near[1:] & (drift[1:] < drift[:-1]), False)
    stillest = jnp.argmax(near & ~falling)
    later = jnp.arange(len(drift)) >= stillest
    calm = near & (drift <= jnp.maximum(2 * drift[stillest], _NEGLIGIBLE_DRIFT))
    calm &= jnp.abs(jnp.log(growth / growth[stillest])) <= jnp.log(_LEAST_FACTOR)
    calm &= jnp.cumsum(jnp.where(later, drift, 0)) <= _LARGEST_DRIFT
    run = jnp.cumsum(~calm)
    return calm & (run == run[stillest])


def _window(geometry: Geometry, terms: Terms) -> Array:
    """The operator on as many sites as its longest term has, or on a plaquette."""
    patch = geometry.box([len(terms)] if geometry.is_chain else (2, 2), len(terms))
    return matrix(patch, regroup(geometry, terms))
