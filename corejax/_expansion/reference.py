"""The product state about which boxes are summed, and its energy in mean-field theory.

It has a state for each sublattice of a magnetic cell. A spiral has one, which turns from block to
block about an axis of symmetry of the Hamiltonian; in the frame that turns with it, it is uniform.

An *angle* is the phase of a wave from one block to the next, along each axis.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.points import Shape
from .._lattices.supercells import Supercell, supercells
from .._operators.terms import Terms, digits
from .._runtime.precision import tolerances
from .blocks import by_size

MOST_SUBLATTICES = 6
"""In a cell that is found."""
BRANCHES = np.array([0, 1, -1], np.int32)
"""By how much a spin operator can change the charge about a spiral's axis."""
_NEWTON = 8
"""Steps."""
_ORDERS = 2
"""Of the derivatives. Each is worth one step of Newton's method."""
_SAME_ANGLE = 1e-4
"""Closer ones count as equal. A `Modulated` observable rounds its own by a tenth of this."""


class Spiral(NamedTuple):
    """The block at x is turned by exp(-i ``pitch``·x G)."""

    axes: Any
    """(D, D): the eigenvectors of G."""
    charges: Any
    """(D,): its eigenvalues, which differ by whole numbers."""
    pitch: Any
    """(dimensions,): angles."""
    cell: Any
    """Over which it repeats; one block if that would be too many."""

    def part(self, matrices: Array, change: Any) -> Array:
        """Of matrices on a block, (..., D, D): what adds that to the charge."""
        inside = jnp.abs(self.charges[:, None] - self.charges - change) < 0.5
        return (
            self.axes @ (inside * (self.axes.conj().T @ matrices @ self.axes)) @ self.axes.conj().T
        )


class Reference(NamedTuple):
    states: Any
    """(rows, D), complex. Past the last sublattice they repeat, and there are two at least."""
    cell: Any
    """The vectors of a `Supercell` of blocks."""
    ordered: Any
    """Whether it lacks a symmetry of the Hamiltonian."""
    spiral: Spiral | None = None

    @property
    def sublattices(self) -> Supercell:
        return Supercell(self.cell)

    @property
    def densities(self) -> Array:
        return self.states[:, :, None] * self.states[:, None].conj()

    @property
    def pitch(self) -> Array:
        if self.spiral is None:
            return jnp.zeros(len(self.cell), self.states.real.dtype)
        return self.spiral.pitch

    def at(self, blocks: Any) -> Array:
        """(..., D): the states of the blocks at those places, in the laboratory's frame."""
        states = self.states[self.sublattices.number(blocks)]
        if self.spiral is None:
            return states
        axes, charges, pitch, _ = self.spiral
        phases = states.__array_namespace__().exp(
            -1j * (blocks.astype(pitch.dtype) @ pitch)[..., None] * charges
        )
        return (states @ axes.conj() * phases) @ axes.T

    def with_rows(self, rows: int) -> "Reference":
        return self._replace(
            states=self.states[np.arange(rows, dtype=np.int32) % self.sublattices.size]
        )


def uniform(state: Array, dimensions: int) -> Reference:
    return Reference(jnp.stack([state, state]), jnp.eye(dimensions, dtype=jnp.int32), np.False_)


def has_period(cell: Any, angles: Array) -> Array:
    """Whether the waves of these angles, (..., dimensions), repeat over that cell."""
    turns = jnp.asarray(angles) @ cell.T.astype(angles.dtype)
    return (
        jnp.abs(jnp.sin(turns / 2)) < _SAME_ANGLE / 2 * cell.sum(axis=1).astype(angles.dtype)
    ).all(axis=-1)


def period_of(pitch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `Spiral.cell` of a pitch in NumPy, and the pitch that fits it exactly."""
    for size in range(1, MOST_SUBLATTICES + 1):
        cells = np.array([own.vectors for own in supercells(len(pitch), size)], np.int32)
        turns = cells @ pitch / (2 * np.pi)
        misses = 2 * np.pi * np.abs(turns - turns.round()).max(axis=1)
        if misses[best := misses.argmin()] < _SAME_ANGLE:
            exact = 2 * np.pi * np.linalg.solve(cells[best], turns[best].round())
            return cells[best], exact.astype(pitch.dtype)
    return np.eye(len(pitch), dtype=np.int32), pitch


def period_in(cell: np.ndarray, pitch: np.ndarray) -> Supercell:
    """In the laboratory's frame, as `Spiral.cell`."""
    return Supercell(period_of(pitch)[0] if pitch.any() else cell)


def in_frame(
    shapes: tuple[Shape, ...], terms: Terms, reference: Reference, angles: Any = None
) -> Terms:
    """With a first axis over the sublattices of the first block, for a wave of those ``angles``.

    The parts that average out over the lattice are dropped.
    """
    (rows, size), spiral = reference.states.shape, reference.spiral
    real, dimensions = reference.states.real.dtype, len(reference.cell)
    if spiral is None and (angles is None or not any(angles)):
        return tuple(jnp.broadcast_to(term, (rows, *term.shape)) for term in terms)
    wave, first = np.array(angles or dimensions * [0], real), reference.sublattices.first(rows)

    def of_sublattices(own: Any) -> Array:
        phases = jnp.exp(1j * (own @ first.T.astype(real)))
        return jnp.moveaxis(phases * has_period(reference.cell, own)[..., None], -1, 0)

    def seen(shape: Shape, term: Array) -> Array:
        if spiral is None:
            phases = of_sublattices(wave)[:, None, None]
            return term * (phases if jnp.iscomplexobj(term) else phases.real)
        charges = spiral.charges[digits(size, len(shape))]
        turns = jnp.exp(-1j * charges @ (np.array(shape, real)[:, :-1] @ spiral.pitch))
        changes = jnp.round(charges.sum(axis=1)[:, None] - charges.sum(axis=1))
        axes = functools.reduce(jnp.kron, len(shape) * [spiral.axes])
        inner = (axes * turns).conj().T @ term @ (axes * turns)
        return (
            axes
            @ (of_sublattices(wave + changes[..., None] * spiral.pitch) * inner)
            @ axes.conj().T
        )

    return tuple(map(seen, shapes, terms))


Energy = Callable[[Array, Reference], Array]
"""Of a block, from a density matrix for each sublattice of that reference, in its frame."""


def energy_function(shapes: tuple[Shape, ...], terms: Terms) -> Energy:
    def energy(densities: Array, reference: Reference) -> Array:
        (rows, size, _), total = densities.shape, jnp.zeros(len(densities), densities.real.dtype)
        seen = (
            terms
            if reference.spiral is None
            else [x[0] for x in in_frame(shapes, terms, reference)]
        )
        for places, stack in by_size(shapes, seen):
            # One block at a time, so that no matrix of a term's size is made for each start.
            halves = stack.reshape(len(stack), *2 * (size, stack.shape[-1] // size))
            part = jnp.einsum("taibj,sba->tsij", halves, densities)
            for density in densities[reference.sublattices.reached(rows, places[1:])]:
                part = part.reshape(len(stack), rows, *2 * (size, part.shape[-1] // size))
                part = jnp.sum(part * density.mT[..., None, :, None], axis=(2, 4))
            total += part.sum(axis=0).ravel().real
        return total @ reference.sublattices.shares(rows, total.dtype)

    return energy


def following(energy: Energy, reference: Reference, parity: Array | None) -> Reference:
    """A self-consistent reference, with the derivatives that keep it so."""
    reference = lax.stop_gradient(reference)
    moved = _newton(energy, reference, parity, _ORDERS, True)
    states, pitch = (x - lax.stop_gradient(x) for x in (moved.states, moved.pitch))
    spiral = reference.spiral and reference.spiral._replace(pitch=reference.pitch + pitch)
    return reference._replace(states=reference.states + states, spiral=spiral)


def stationary(
    energy: Energy, reference: Reference, parity: Array | None, any_pitch: bool = True
) -> Reference:
    def advance(_: Any, own: Reference) -> Reference:
        return _newton(energy, own, parity, 1, any_pitch)

    return lax.fori_loop(0, _NEWTON, advance, reference)


def tidy(states: Array, parity: Array | None) -> Array:
    """Normalized, with the phase and the fermion parity of the largest entry."""
    largest = jnp.argmax(jnp.abs(lax.stop_gradient(states)), axis=-1, keepdims=True)
    if parity is not None:
        states = jnp.where(parity == parity[largest], states, 0)
    states = states / jnp.take_along_axis(states, largest, axis=-1)
    return states / jnp.sqrt(jnp.sum((states * states.conj()).real, axis=-1, keepdims=True))


def _newton(
    energy: Energy, reference: Reference, parity: Array | None, steps: int, any_pitch: Any
) -> Reference:
    """Towards the nearest stationary state, and not along a direction in which it is flat."""
    origin, spiral = tidy(reference.states, parity), reference.spiral

    def moved(x: Array) -> Reference:
        step = lax.complex(*x[: 2 * origin.size].reshape(2, *origin.shape))
        step -= origin * jnp.sum(origin.conj() * step, axis=1, keepdims=True)
        if parity is not None:
            step *= parity == parity[jnp.abs(origin).argmax(1), None]
        states = origin + step
        states /= jnp.sqrt(jnp.sum((states * states.conj()).real, axis=1, keepdims=True))
        turned = spiral and spiral._replace(pitch=spiral.pitch + any_pitch * x[2 * origin.size :])
        return reference._replace(states=states, spiral=turned).with_rows(len(origin))

    slope = jax.grad(lambda x: energy((own := moved(x)).densities, own))
    x = jnp.zeros(2 * origin.size + (len(spiral.pitch) if spiral else 0), origin.real.dtype)
    curvatures, axes = jnp.linalg.eigh(lax.stop_gradient(jax.jacfwd(slope)(x)))
    steep = jnp.abs(curvatures) > tolerances(x.dtype).resolution
    inverse = (axes * jnp.where(steep, 1 / curvatures, 0)) @ axes.T
    return moved(lax.fori_loop(0, steps, lambda _, x: x - inverse @ slope(x), x))
