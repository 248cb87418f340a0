"""The product state about which boxes are summed, by mean-field theory.

It has a state for each of two *sublattices*. Along each axis, the blocks alternate between them or
do not. If they do so along none, the two states are the same.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._evidence.product_states import Descent, descended
from .._evidence.term_bounds import most_gained
from .._lattices.points import Shape
from .._operators.terms import Terms
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances

_DESCENT, _NEWTON, _MIXING = 200, 8, 12
"""Steps of each kind."""
_RANDOM = 4
"""So many starts are random and real, and half as many complex."""
_ORDERS = 2
"""Of the derivatives. Each is worth one step of Newton's method."""
_SAME = 0.999
"""Two results of the descent are one state if they overlap by more. Order just below saturation
tilts a spin by little."""
_CLEARLY = 1.01
"""Closer to the mean-field transition, other states are all but as low."""
_ALIKE = 0.02
"""Two ground states give an observable the same value, to this share of its spectrum's width."""


class Reference(NamedTuple):
    states: Array
    """(2, D), complex."""
    alternates: Array
    """(dimensions,): 1 or 0."""


class Symmetric(NamedTuple):
    """The self-consistent state with every symmetry of the Hamiltonian."""

    reference: Reference
    energy: Array
    exists: Array
    """Whether it is the one ground state in its own mean field."""
    has_rivals: Array
    """False if it is proved to lie below every other product state, so that none need be sought."""


class Candidates(NamedTuple):
    lowest: Reference
    symmetric: Reference
    """Mean-field theory often breaks a symmetry too soon."""
    has_symmetric: Array
    differ: Array
    degenerate: Array
    """Whether another state is as low as the lowest."""
    partner: Array
    """(2, D): the one of those that is least like it."""
    domains: list[tuple[Reference, Array]]
    """For each observable: the one that makes it largest, and whether that beats the lowest."""


class Hint(NamedTuple):
    """An observable's part on one block."""

    matrix: Array
    alternates: tuple[int, ...] | None
    """Where its sign does; None if no reference has its period."""


Energy = Callable[[Array, Array], Array]
"""Of a block, from a density matrix for each sublattice and from ``alternates``."""


def energy_function(shapes: tuple[Shape, ...], terms: Terms) -> Energy:
    def energy(densities: Array, alternates: Array) -> Array:
        total: Any = 0
        for shape, term in zip(shapes, terms, strict=True):
            others = np.array(shape, np.int32)[:, :-1] @ alternates % 2
            first, *rest = (jnp.where(other, densities[::-1], densities) for other in others)
            # One block at a time, so that no matrix of the term's size is made for each start.
            size = densities.shape[-1]
            part = jnp.einsum("aibj,sba->sij", term.reshape(2 * (size, len(term) // size)), first)
            for density in rest:
                part = part.reshape(2, *2 * (size, part.shape[-1] // size))
                part = jnp.sum(part * density.mT[:, :, None, :, None], axis=(1, 3))
            total += part.sum().real / 2
        return jnp.asarray(total)

    return energy


def symmetric_state(shapes: tuple[Shape, ...], terms: Terms, parity: Array | None) -> Symmetric:
    energy, size, real = energy_function(shapes, terms), len(terms[0]), terms[0].real.dtype
    uniform, resolution = jnp.zeros(len(shapes[0][0]) - 1, jnp.int32), tolerances(real).resolution
    density, state = _from_disorder(energy, size, jnp.result_type(real, 1j), uniform)
    reference = _stationary(energy, Reference(jnp.stack([state, state]), uniform), parity)
    densities = _densities(reference.states)
    levels, vectors = jnp.linalg.eigh(_field(energy, densities, uniform))
    gap = jnp.append(levels, jnp.inf)[1] - levels[0]
    exists = jnp.abs(jnp.vdot(vectors[:, 0], reference.states[0])) > 1 - resolution
    # If the density has stayed mixed, a state picked from it breaks a symmetry.
    exists &= (gap > resolution) & (jnp.vdot(density, density).real > 0.75)
    is_lowest = exists & (gap > _CLEARLY * sum(most_gained(term, size) for term in terms[1:]))
    return Symmetric(reference, energy(densities, uniform), exists, ~is_lowest)


def candidates(
    shapes: tuple[Shape, ...],
    terms: Terms,
    parity: Array | None,
    hints: list[Hint],
    symmetric: Symmetric,
) -> Candidates:
    """Of states with one energy, the lowest is that which the first of the ``hints`` prefers."""
    energy, onsite, dimensions = energy_function(shapes, terms), terms[0], len(shapes[0][0]) - 1
    real = onsite.real.dtype
    kind, resolution = jnp.result_type(real, 1j), tolerances(real).resolution
    patterns = np.array(list(itertools.product((0, 1), repeat=dimensions)), np.int32)
    pairs = _starts(len(onsite), [hint.matrix for hint in hints]).astype(kind)
    alternates = np.repeat(patterns, len(pairs), axis=0)
    starts = _tidy(jnp.tile(pairs, (len(patterns), 1, 1)), parity)
    descend = functools.partial(_descended, energy, jnp.linalg.eigh(onsite))
    ends = jax.vmap(descend)(starts, alternates)
    found = Reference(ends.states, jnp.asarray(alternates))
    # Only round-off makes a tie, so that the weakest field selects its state.
    tied = ends.energy - ends.doubt <= ends.energy.min() + tolerances(real).input

    def picked(number: Array) -> Reference:
        return jax.tree.map(lambda x: x[number], found)

    largest = [_largest(hint, found, tied) for hint in hints]
    preferred = tied
    for own in largest:
        preferred = jnp.where((preferred & own).any(), preferred & own, preferred)
    first = jnp.argmax(preferred)
    lowest = picked(first)
    domains = [(picked(jnp.argmax(own)), ~own[first]) for own in largest]
    fidelities = jnp.abs(jnp.sum(found.states.conj() * lowest.states, axis=-1)).min(axis=1)
    partner = found.states[jnp.where(tied, fidelities, 2).argmin()]
    partner = jnp.where(lowest.alternates.any(), lowest.states[::-1], partner)

    lowest = _stationary(energy, lowest, parity)
    low = energy(_densities(lowest.states), lowest.alternates)
    degenerate = jnp.any(tied & (fidelities < _SAME)) | lowest.alternates.any()
    differ = ~symmetric.exists | (low < symmetric.energy - resolution)
    return Candidates(
        lowest, symmetric.reference, symmetric.exists, differ, degenerate, partner, domains
    )


def following(energy: Energy, reference: Reference, parity: Array | None) -> Reference:
    """A self-consistent reference, with the derivatives that keep it so."""
    reference = lax.stop_gradient(reference)
    moved = _newton(energy, reference, parity, _ORDERS).states
    return reference._replace(states=reference.states + (moved - lax.stop_gradient(moved)))


def _largest(hint: Hint, found: Reference, tied: Array) -> Array:
    """Which of the ``tied`` states make the observable largest."""
    if hint.alternates is None:
        return tied
    matrix = hermitian_part(hint.matrix)
    first, second = jnp.sum(found.states.conj() * (found.states @ matrix.T), axis=-1).real.T
    values = first + second
    if any(hint.alternates):
        values = jnp.abs(first - second) * (found.alternates == np.array(hint.alternates)).all(1)
    margin = 2 * _ALIKE * jnp.ptp(jnp.linalg.eigvalsh(matrix))
    margin += 8 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return tied & (values >= jnp.where(tied, values, -jnp.inf).max() - margin)


def _starts(size: int, hints: list[Array]) -> Array:
    """(starts, 2, D). Of equal results the earliest is taken, so the simplest come first."""
    pairs: list[Any] = []
    for hint in hints:
        low, high = jnp.linalg.eigh(hermitian_part(hint))[1].T[np.array([0, -1])]
        pairs += [jnp.stack([high, low]), jnp.stack([low, high])]
    ends, waves = np.eye(size)[[0, -1]], np.power.outer([1.0, -1.0], np.arange(size))
    random = np.random.default_rng(0).normal(size=(2 * _RANDOM, 2, size))
    pairs += [ends, ends[::-1], waves, waves[::-1], *random[:_RANDOM]]
    return jnp.stack([*pairs, *(random[_RANDOM::2] + 1j * random[_RANDOM + 1 :: 2])])


def _tidy(states: Array, parity: Array | None) -> Array:
    """Normalized, with the phase and the fermion parity of the largest entry."""
    largest = jnp.argmax(jnp.abs(lax.stop_gradient(states)), axis=-1, keepdims=True)
    if parity is not None:
        states = jnp.where(parity == parity[largest], states, 0)
    states = states / jnp.take_along_axis(states, largest, axis=-1)
    return states / jnp.sqrt(jnp.sum((states * states.conj()).real, axis=-1, keepdims=True))


def _densities(states: Array) -> Array:
    return states[:, :, None] * states[:, None].conj()


def _tied(states: Array, alternates: Array) -> Array:
    return jnp.where(alternates.any(), states, states[0])


def _field(energy: Energy, densities: Array, alternates: Array) -> Array:
    """The mean-field Hamiltonian of the first sublattice."""
    return 2 * jax.grad(energy)(densities, alternates)[0].T


def _descended(energy: Energy, onsite: Any, states: Array, alternates: Any) -> Descent:
    def of_states(states: Array) -> Array:
        return energy(_densities(_tied(states, alternates)), alternates)

    end = descended(of_states, onsite, states, _DESCENT)
    return end._replace(states=_tied(end.states, alternates))


def _from_disorder(energy: Energy, size: int, kind: Any, alternates: Array) -> tuple[Array, Array]:
    """Self-consistency from infinite temperature, which can break no symmetry.

    It gives a density matrix, and the ground state in its field.
    """

    def advance(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        levels, vectors = jnp.linalg.eigh(_field(energy, jnp.stack(2 * [carry[0]]), alternates))
        ground = levels <= levels[0] + tolerances(kind).resolution
        density = (vectors * ground) @ vectors.conj().T / ground.sum().astype(kind)
        return (carry[0] + density) / 2, vectors[:, 0]

    start = jnp.eye(size, dtype=kind) / size, jnp.zeros(size, kind)
    return lax.fori_loop(0, _MIXING, advance, start)


def _stationary(energy: Energy, reference: Reference, parity: Array | None) -> Reference:
    return lax.fori_loop(0, _NEWTON, lambda _, own: _newton(energy, own, parity, 1), reference)


def _newton(energy: Energy, reference: Reference, parity: Array | None, steps: int) -> Reference:
    """Towards the nearest stationary state, and not along a direction in which it is flat."""
    origin, alternates = _tidy(reference.states, parity), reference.alternates

    def states(x: Array) -> Array:
        step = lax.complex(*x.reshape(2, *origin.shape))
        step -= origin * jnp.sum(origin.conj() * step, axis=1, keepdims=True)
        if parity is not None:
            step *= parity == parity[jnp.abs(origin).argmax(1), None]
        moved = _tied(origin + step, alternates)
        return moved / jnp.sqrt(jnp.sum((moved * moved.conj()).real, axis=1, keepdims=True))

    slope = jax.grad(lambda x: energy(_densities(states(x)), alternates))
    x = jnp.zeros(2 * origin.size, origin.real.dtype)
    curvatures, axes = jnp.linalg.eigh(lax.stop_gradient(jax.jacfwd(slope)(x)))
    steep = jnp.abs(curvatures) > tolerances(x.dtype).resolution
    inverse = (axes * jnp.where(steep, 1 / curvatures, 0)) @ axes.T
    x = lax.fori_loop(0, steps, lambda _, x: x - inverse @ slope(x), x)
    return Reference(states(x), alternates)
