"""Recognise a Hamiltonian that the flow can stop at, and read the answer off it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._lattices.lattice import Geometry
from .._operators.hamiltonian import Hamiltonian, geometry_of, parity_of
from .._operators.regrouping import regroup
from .._operators.terms import Terms
from .._operators.waves import Wave
from .._runtime.precision import tolerances
from .classical_plane import is_solvable, periodic_means, solve_plane
from .fixed_point import Deviation, FixedPoint, Reading, deviation, sharp_product_basis
from .perturbed_chain import ChainGround, read_chain

_MOST_NODES = 64
"""The classical solver costs nodes^4. Only long terms before the first step have more."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PlaneGround:
    site: Array
    """(d, d): the basis of a site in which they are products."""
    ground: Array
    """Which periodic configurations are ground states."""
    geometry: Geometry = dataclasses.field(metadata={"static": True})

    def value(self, terms: Terms, wave: Wave | None) -> Array:
        """An observable's largest value in any ground state; its modulus if it has a wave."""
        diagonals = tuple(map(jnp.diagonal, _turned(self.geometry, terms, self.site)))
        values = periodic_means(self.geometry, diagonals, wave)
        return jnp.where(self.ground, values, -jnp.inf).max()


Ground = ChainGround | PlaneGround | None


def read_classical(h: Hamiltonian, count: int) -> tuple[Reading, Deviation, Ground]:
    """Solve the part of ``h``, of order one, that is diagonal in its best product basis.

    The ground states serve observables of up to ``count`` terms.
    """
    d, length = len(h.terms[0]), max(count, 2)
    if d > 1 and geometry_of(h).is_chain and d ** (length - 1) <= _MOST_NODES:
        return read_chain(h, length)
    if d > 1 and not geometry_of(h).is_chain and is_solvable(geometry_of(h), d, count):
        return _read_plane(h)
    zero = jnp.zeros((), h.terms[0].real.dtype)
    return (
        Reading(jnp.int32(FixedPoint.NONE), zero, zero, zero),
        Deviation(zero + jnp.inf, zero),
        None,
    )


def _read_plane(h: Hamiltonian) -> tuple[Reading, Deviation, PlaneGround]:
    """Without corrections. An ordered phase has lost its excitations, so its gap is NaN."""
    d, geometry, tolerance = len(h.terms[0]), geometry_of(h), tolerances(h.terms[0].dtype)
    terms, site = regroup(geometry, h.terms, parity_of(h)), jnp.eye(d, dtype=h.terms[0].dtype)
    # Another basis for fermions would mix their parities.
    if parity_of(h) is None:
        site = sharp_product_basis([term + 0j for term in terms], d)
    terms = _turned(geometry, terms, site)
    found = solve_plane(geometry, tuple(jnp.diagonal(t).real for t in terms), tolerance.resolution)
    frustrated = found.gap <= tolerance.resolution
    gapped = jnp.where(found.unique, FixedPoint.DISORDERED, FixedPoint.ORDERED)
    kind = jnp.where(frustrated, FixedPoint.GAPLESS, gapped).astype(jnp.int32)

    first, last = jnp.argmax(found.ground), -1 - jnp.argmax(found.ground[::-1])
    splitting = found.energies[first] - found.energies[last]
    gap = jnp.where(found.unique, found.gap, jnp.nan)
    reading = Reading(kind, found.energies.min(), gap, splitting - lax.stop_gradient(splitting))
    error, norm = deviation(terms, found.gap, frustrated)
    error = jnp.where(found.proven, error, jnp.inf)
    return reading, Deviation(error, norm), PlaneGround(site, found.ground, geometry)


def _turned(geometry: Geometry, terms: Terms, site: Array) -> Terms:
    frames = (functools.reduce(jnp.kron, len(s) * [site]) for s in geometry.first(len(terms)))
    return tuple(frame.conj().T @ t @ frame for frame, t in zip(frames, terms, strict=True))
