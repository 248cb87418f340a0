"""Operators about a reference, cut so that a box needs nothing special at its surface.

Where a term reaches out of a box, the blocks outside are replaced by their means in the reference.
So those means are moved into smaller terms once and for all. What is left of a term vanishes when
any face of it is averaged, and a box is just the sum of the copies that fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import eigenbasis
from .._lattices.points import Shape, shape_of
from .._operators.regrouping import identity_on
from .._operators.terms import Terms
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .blocks import faces_of
from .reference import Reference

_CREATED = 0.1
"""An excitation gets a band if the couplings create it with this share of the largest weight."""


class Excitations(NamedTuple):
    states: Array
    """(2, slots, D): of a block in its mean field, on each sublattice. Unused slots are zero."""
    used: Array
    whole: Array
    """Whether they cut no level."""


def about(
    shapes: tuple[Shape, ...], terms: Terms, reference: Reference, parity: Array | None
) -> tuple[Array, Terms]:
    """The mean for a block, and the rest. A term's first axis is its first block's sublattice."""
    states, alternates = reference
    densities, size = states[:, :, None] * states[:, None].conj(), states.shape[1]
    left = dict(zip(shapes, terms, strict=True))

    def seen_from(point: Any, pair: Array) -> Array:
        return jnp.where(np.array(point[:-1], np.int32) @ alternates % 2, pair[::-1], pair)

    def averaged(term: Array, shape: Shape, point: Any) -> tuple[Array, Array]:
        def one(matrix: Array, density: Array) -> tuple[Array, Array]:
            return identity_on(matrix, size, len(shape), shape.index(point), parity, density)

        return jax.vmap(one)(term, seen_from(point, densities))

    for shape in reversed(shapes):
        for face in faces_of(shape):
            part = whole = left[shape]
            rest = shape
            for point in face:
                part, whole = averaged(part, rest, point)[0], averaged(whole, shape, point)[1]
                rest = tuple(other for other in rest if other != point)
            left[shape] -= whole
            left[shape_of(rest)] += seen_from(rest[0], part)
    means, whole = averaged(left[shapes[0]], shapes[0], shapes[0][0])
    left[shapes[0]] -= whole
    return means.mean(), tuple(left.values())


def excitations(
    shapes: tuple[Shape, ...], terms: Terms, reference: Reference, slots: int, wanted: Array
) -> Excitations:
    """From the terms of `about`: the ``wanted`` number of them, or the usual one if that is -1."""
    states, alternates = reference
    size, resolution = states.shape[1], tolerances(states.dtype).resolution

    def levels(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        field, state = pair
        inside = state[:, None] * state.conj()
        outside = np.eye(size, dtype=field.dtype) - inside
        top = 1 + 2 * lax.stop_gradient(jnp.abs(field).sum(axis=1).max())
        field = hermitian_part(outside @ field @ outside + top * inside)
        vectors = eigenbasis(field, tolerances(field.dtype).input).T
        fixed = lax.stop_gradient(vectors)
        pivots = jnp.take_along_axis(fixed, jnp.abs(fixed).argmax(axis=1, keepdims=True), axis=1)
        energies = jnp.sum(fixed.conj() * (fixed @ lax.stop_gradient(field).T), axis=1).real
        return (vectors * jnp.abs(pivots) / pivots)[:slots], jnp.diff(energies)[:slots] > resolution

    vectors, apart = lax.map(levels, (terms[0], states))
    weights = _created(shapes, *lax.stop_gradient((terms, states, vectors)), alternates)
    counts, ends = np.arange(1, slots + 1, dtype=np.int32), apart.all(axis=0)
    needed = jnp.max(counts * (weights > _CREATED * weights.max() + resolution**2))
    usual = jnp.where(ends & (counts >= needed), counts, slots + 1).min()
    usual = jnp.where(usual > slots, jnp.max(counts * ends), usual)
    count = jnp.where(wanted < 0, usual, wanted)
    whole = jnp.where(count > 0, ends[count - 1], wanted == 0)
    return Excitations(vectors * (counts <= count)[:, None], count, whole)


def _created(
    shapes: tuple[Shape, ...], terms: Terms, states: Array, vectors: Array, alternates: Array
) -> Array:
    """(slots,): the weight with which the terms between blocks create each excitation."""
    size, total = states.shape[1], jnp.zeros(vectors.shape[1], states.real.dtype)
    for shape, term in zip(shapes[1:], terms[1:], strict=True):
        for i, point in enumerate(shape):
            own = (np.arange(2) + np.array(point[:-1], np.int32) @ alternates) % 2
            columns = term.reshape(2, -1, size, size ** (len(shape) - i - 1))
            images = jnp.einsum("cadb,cd->cab", columns, states[own]).reshape(2, size**i, size, -1)
            amplitudes = jnp.einsum("cadb,csd->scab", images, vectors[own].conj())
            total += jnp.sum(jnp.abs(amplitudes) ** 2, axis=(1, 2, 3)) / size ** len(shape)
    return total
