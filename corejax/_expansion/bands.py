"""From sums over displacements to momentum space: bands, their weights and their minimum.

An *angle* is the phase from one block to the next, along each axis.
All is in the frame of the reference.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import eigenbasis
from .._kernel.eigensolver import level_numbers
from .._lattices.supercells import Supercell
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .boxes import displacements_of
from .reference import BRANCHES

_GRID = {1: 96, 2: 24, 3: 12}
"""Momenta along each axis, by the dimension. The symmetric points of any zone are among them."""
_NEWTON = 4


class Magnons(NamedTuple):
    """What boxes know of their bands beside the hopping."""

    squares: Array
    """As the hopping, for the square of each box's matrix."""
    zeros: Array
    counts: Array
    """Both as from `zero_modes`."""
    splits: Array
    """Whether one excitation can turn into two."""
    likeness: Array
    """Between the rows' slots: the overlaps of the operators that create them."""


class Bands(NamedTuple):
    hopping: Array
    """(orders, rows, displacements, slots, slots), as in `Sums`."""
    cell: Array
    """As in a `Reference`."""
    used: Array
    """How many of the slots."""
    orders: Array
    """Up to which they can be trusted."""
    pitch: Array
    """Of a spiral; else zeros."""
    magnons: Magnons | None = None

    @property
    def dimensions(self) -> int:
        return self.cell.shape[-1]

    @property
    def rows(self) -> int:
        return self.hopping.shape[-4]

    @property
    def sublattices(self) -> Supercell:
        return Supercell(self.cell)

    @property
    def steps(self) -> np.ndarray:
        return displacements_of(self.dimensions, self.hopping.shape[-3]).astype(np.int32)

    @property
    def present(self) -> Array:
        """(rows × slots,): of the `levels`."""
        return np.arange(self.rows * self.hopping.shape[-1]) < self.sublattices.size * self.used

    @property
    def waves(self) -> Array:
        """(rows, dimensions): the angles of those that make up the order."""
        changes = np.append(BRANCHES, np.zeros(self.rows))[: self.rows, None].astype(
            self.pitch.dtype
        )
        return self.sublattices.angles(self.rows, self.pitch.dtype) + changes * self.pitch

    def phases(self, angles: Array) -> Array:
        return jnp.exp(1j * (self.steps.astype(angles.dtype) @ angles))


def levels(bands: Bands, order: Array, angles: Array) -> tuple[Array, Array]:
    """The energies at one order, rising, and their states as columns. Absent ones lie far above."""
    matrix = _matrix(bands, order, angles)
    vectors = eigenbasis(matrix, tolerances(matrix.dtype).resolution)
    return jnp.sum(vectors.conj() * (matrix @ vectors), axis=0).real[:-1], vectors[:-1, :-1]


def energies(bands: Bands, angles: Array) -> Array:
    """(rows × slots, orders)"""
    return lax.map(lambda order: levels(bands, order, angles)[0], np.arange(len(bands.hopping))).T


def weights(bands: Bands, creation: Array, offsets: Array, angles: Array) -> Array:
    """(rows × slots, orders), for a block. ``offsets`` has the phase at each of its sites.

    The bands of one level share its weight equally, since a basis within it means nothing.
    """
    amplitudes = jnp.einsum("ocrat,r,t->oca", creation, bands.phases(angles), offsets)

    def at(order: Array) -> Array:
        own, vectors = levels(bands, order, angles)
        parts = vectors.conj().T @ amplitudes[order].ravel()
        width = _ceiling(bands.hopping[order])
        level = level_numbers(lax.stop_gradient(own), tolerances(own.dtype).resolution, width)
        together = level[:, None] == level
        return together @ (parts * parts.conj()).real / together.sum(axis=1).astype(own.dtype)

    return lax.map(at, np.arange(len(creation))).T / bands.sublattices.size.astype(angles.dtype)


def best_settled(bands: Bands) -> Array:
    """The order whose hopping has changed least."""
    changes = jnp.abs(jnp.diff(lax.stop_gradient(bands.hopping), axis=0)).sum(axis=(1, 2, 3, 4))
    drift = changes[1:] + changes[:-1] / 2
    drift = jnp.where(np.arange(3, len(drift) + 3) <= bands.orders, drift, jnp.inf)
    return len(drift) + 1 - jnp.argmin(drift[::-1])


def grid_of(dimensions: int) -> np.ndarray:
    """(..., dimensions): angles over the whole zone, from zero on along each axis."""
    count = _GRID[dimensions]
    line = np.roll(np.linspace(-np.pi, np.pi, count + 1)[1:], 1 + count // 2)
    return np.stack(np.meshgrid(*dimensions * [line], indexing="ij"), axis=-1)


def lowest_angles(bands: Bands, order: Any) -> Array:
    """Where the lowest band has its minimum, at that order."""
    real, dimensions = bands.hopping.real.dtype, bands.dimensions
    fixed = lax.stop_gradient(bands)

    def value(angles: Array) -> Array:
        return jnp.linalg.eigvalsh(_matrix(fixed, order, angles))[0]

    grid = grid_of(dimensions).reshape(-1, dimensions).astype(real)
    matrices = jax.vmap(lambda angles: _matrix(fixed, order, angles))(grid)
    # One band, or the members of a multiplet, need no eigensolver.
    values = lax.cond(
        ~jnp.tril(matrices, -1).any(),
        lambda: matrices.diagonal(0, 1, 2).real.min(axis=1),
        lambda: lax.map(lambda matrix: jnp.linalg.eigvalsh(matrix)[0], matrices),
    )
    noise = tolerances(real).input * _ceiling(fixed.hopping[order])
    start = jnp.asarray(grid)[jnp.argmax(values <= values.min() + noise)]

    spacing = float(jnp.finfo(real).eps) ** 0.25
    stencil = np.array(list(itertools.product((-1, 0, 1), repeat=dimensions)), real)
    pairs = stencil[:, :, None] * stencil[:, None]
    basis = np.hstack([np.ones((len(stencil), 1)), stencil, pairs.reshape(len(stencil), -1) / 2])
    fit = np.linalg.pinv(basis).astype(real)[1:]

    def newton(near: Array) -> Array:
        """The step to the bottom of the parabola through the values on the stencil."""
        slope, curvature = jnp.split(fit @ (near - near[0]), [dimensions])
        curvatures, axes = jnp.linalg.eigh(lax.stop_gradient(curvature.reshape(dimensions, -1)))
        curved = curvatures > 1e-4 * spacing**2 * _ceiling(fixed.hopping[order])
        return -spacing * (axes * jnp.where(curved, 1 / curvatures, 0)) @ (slope @ axes)

    def advance(_: Array, angles: Array) -> Array:
        near = lax.map(value, angles + spacing * stencil)
        moved = angles + newton(near)
        return jnp.where(value(moved) < near[len(near) // 2] - noise / 1e3, moved, angles)

    best = lax.fori_loop(0, _NEWTON, advance, start)
    step = newton(lax.map(lambda a: levels(bands, order, a)[0][0], best + spacing * stencil))
    return best + (step - lax.stop_gradient(step))


def _matrix(bands: Bands, order: Array, angles: Array) -> Array:
    """The Bloch matrix over all sublattices, with one more level that fixes its width."""
    hopping, sublattices = bands.hopping[order], np.arange(bands.rows)
    present = (sublattices < bands.sublattices.size)[:, None] & (
        np.arange(hopping.shape[-1]) < bands.used
    )
    present = jnp.append(present.ravel(), False)
    reached = bands.sublattices.reached(bands.rows, bands.steps).T
    between = hopping[:, :, :, None] * (reached[..., None] == sublattices)[:, :, None, :, None]
    matrix = jnp.tensordot(bands.phases(angles), between, (0, 1)).reshape(2 * [len(present) - 1])
    matrix = jnp.where(present[:, None] & present, jnp.pad(hermitian_part(matrix), (0, 1)), 0)
    return matrix + jnp.diag(~present * _ceiling(hopping))


def _ceiling(hopping: Array) -> Array:
    bound = 2 * jnp.abs(lax.stop_gradient(hopping)).sum(axis=(1, 3)).max()
    return jnp.where(bound > 0, bound, 1)
