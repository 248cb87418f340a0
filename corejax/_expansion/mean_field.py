"""Operators about a reference, cut so that a box needs nothing special at its surface.

Where a term reaches out of a box, the blocks outside are replaced by their means in the reference.
So those means are moved into smaller terms once and for all. What is left of a term vanishes when
any face of it is averaged, and a box is just the sum of the copies that fit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import eigenbasis
from .._lattices.points import Shape, shape_of
from .._operators.regrouping import identity_on
from .._operators.terms import Terms, digits
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .blocks import by_size, faces_of, product_of
from .reference import Reference

_CREATED = 0.1
"""An excitation gets a band if the couplings create it with this share of the largest weight."""


class Excitations(NamedTuple):
    states: Array
    """(rows, slots, D): of a block in its mean field, on each sublattice. Unused slots are zero."""
    used: Array
    whole: Array
    """Whether they cut no level."""


def about(
    shapes: tuple[Shape, ...], terms: Terms, reference: Reference, parity: Array | None
) -> tuple[Array, Terms]:
    """The mean for a block, and the rest. A term's first axis is its first block's sublattice."""
    (rows, size), densities = reference.states.shape, reference.densities
    left = dict(zip(shapes, terms, strict=True))

    reached = functools.cache(functools.partial(reference.sublattices.reached, rows))

    def seen_from(point: Any, each: Array, sign: int = 1) -> Array:
        return (
            each[reached(tuple(sign * x for x in point[:-1]))] if any(point) and rows > 1 else each
        )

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
            left[shape_of(rest)] += seen_from(rest[0], part, -1)
    means, whole = averaged(left[shapes[0]], shapes[0], shapes[0][0])
    left[shapes[0]] -= whole
    return means.ravel() @ reference.sublattices.shares(rows, means.real.dtype), tuple(
        left.values()
    )


def pinned(shapes: tuple[Shape, ...], terms: Terms, reference: Reference, strength: Any) -> Terms:
    """The terms of `about`, cut anew so that the surface of a box fluctuates as its bulk does.

    At second order a term lowers the energy, but only while its blocks are in the reference. So
    the blocks that have lost a term are held there by that much. Without this, the spins at the
    surface of a frustrated magnet pair up, and the sums swing from order to order.
    """
    (rows, size), fields = reference.states.shape, terms[0]
    away = np.eye(size, dtype=fields.dtype) - reference.densities

    def mean(matrices: Array, i: int, images: Array) -> Array:
        parts = images.reshape(-1, rows, size**i, size, images.shape[-1] // size ** (i + 1))
        return jnp.einsum("tsaib,tsij,tsajb->ts", parts.conj(), matrices, parts).real

    onsite, rest = fields, list[Array]()
    for places, stack in by_size(shapes[1:], terms[1:]):
        there, back = reference.sublattices.reached(rows, np.stack([places, -places]))
        images = jnp.sum(stack * product_of(reference.states[there])[:, :, None], axis=-1)
        weight = jnp.sum((images * images.conj()).real, axis=-1) + tolerances(stack.dtype).symmetry
        cost = sum(mean(fields[own], i, images) for i, own in enumerate(there)) / weight
        # As for two levels, which stays finite where the cost vanishes.
        denominator = jnp.abs(cost) / 2 + jnp.sqrt(cost**2 / 4 + weight)
        for i, own in enumerate(away[there]):
            shifts = (strength * mean(own, i, images) / denominator)[..., None, None] * own
            before, after = (np.eye(size**n, dtype=own.dtype) for n in (i, len(there) - i - 1))
            stack -= jnp.kron(jnp.kron(before, shifts), after)
            onsite += shifts[np.arange(len(stack))[:, None], back[i]].sum(axis=0)
        rest += list(stack)
    return onsite, *rest


def excitations(
    shapes: tuple[Shape, ...], terms: Terms, reference: Reference, slots: int, wanted: Array
) -> Excitations:
    """From the terms of `about`: the ``wanted`` number of them, or the usual one if that is -1."""
    states = reference.states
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
    weights = _created(shapes, *lax.stop_gradient((terms, reference, vectors)))
    counts, ends = np.arange(1, slots + 1, dtype=np.int32), apart.all(axis=0)
    needed = jnp.max(counts * (weights > _CREATED * weights.max() + resolution**2))
    usual = jnp.where(ends & (counts >= needed), counts, slots + 1).min()
    usual = jnp.where(usual > slots, jnp.max(counts * ends), usual)
    count = jnp.where(wanted < 0, usual, wanted)
    whole = jnp.where(count > 0, ends[count - 1], wanted == 0)
    return Excitations(vectors * (counts <= count)[:, None], count, whole)


def _created(
    shapes: tuple[Shape, ...], terms: Terms, reference: Reference, vectors: Array
) -> Array:
    """(slots,): the weight with which the terms between blocks create each excitation."""
    states = reference.states
    (rows, size), total = states.shape, jnp.zeros(vectors.shape[1], states.real.dtype)
    for places, stack in by_size(shapes[1:], terms[1:]):
        for i, own in enumerate(reference.sublattices.reached(rows, places)):
            columns = stack.reshape(own.size, -1, size, size ** (len(places) - i - 1))
            images = jnp.einsum("cadb,cd->cab", columns, states[own.ravel()])
            images = images.reshape(own.size, size**i, size, -1)
            amplitudes = jnp.einsum("cadb,csd->scab", images, vectors[own.ravel()].conj())
            total += jnp.sum(jnp.abs(amplitudes) ** 2, axis=(1, 2, 3)) / size ** len(places)
    return total


def can_split(
    shapes: tuple[Shape, ...], terms: Terms, reference: Reference, found: Excitations
) -> Array:
    """Whether the terms of `about` turn one of the excitations into two, on different blocks."""
    kept = jnp.concatenate([reference.states[:, None], found.states], axis=1)
    largest = jnp.zeros((), kept.real.dtype)
    for places, stack in by_size(shapes[1:], terms[1:]):
        there, levels = (
            reference.sublattices.reached(len(kept), places),
            digits(kept.shape[1], len(places)),
        )
        one, two = (
            product_of(
                kept[there[..., None], levels[(levels > 0).sum(axis=1) == n].T[:, None, None]]
            )
            for n in (1, 2)
        )
        largest = jnp.maximum(largest, jnp.abs(two.conj() @ stack @ one.mT).max())
    return largest > tolerances(largest.dtype).resolution ** 0.5
