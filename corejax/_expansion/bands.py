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


class Bloch(NamedTuple):
    """The bands of one order, with all that their momenta share."""

    bands: Bands
    hopping: Array
    """(rows, displacements, slots, slots)"""
    targets: Array
    """(rows, rows, displacements): whether that leads from the one sublattice to the other."""
    ceiling: Array
    """Far above all levels."""

    @classmethod
    def of(cls, bands: Bands, order: Any) -> "Bloch":
        hopping, reached = bands.hopping[order], bands.sublattices.reached(bands.rows, bands.steps)
        bound = 2 * jnp.abs(lax.stop_gradient(hopping)).sum(axis=(1, 3)).max()
        targets = reached.T[:, None] == np.arange(bands.rows)[:, None]
        return cls(bands, hopping, targets, jnp.where(bound > 0, bound, 1))

    def matrix(self, angles: Array) -> Array:
        """Over all sublattices, with one more level that fixes its width."""
        bands, slots = self.bands, np.arange(self.hopping.shape[-1])
        present = (np.arange(bands.rows) < bands.sublattices.size)[:, None] & (slots < bands.used)
        present = jnp.append(present.ravel(), False)
        matrix = jnp.einsum("cdr,crab->cadb", self.targets * bands.phases(angles), self.hopping)
        matrix = jnp.pad(hermitian_part(matrix.reshape(2 * [len(present) - 1])), (0, 1))
        return jnp.where(present[:, None] & present, matrix, 0) + jnp.diag(~present * self.ceiling)

    def levels(self, angles: Array) -> tuple[Array, Array]:
        """The energies, rising, and their states as columns. Absent ones lie far above."""
        matrix = self.matrix(angles)
        vectors = eigenbasis(matrix, tolerances(matrix.dtype).resolution)
        return jnp.sum(vectors.conj() * (matrix @ vectors), axis=0).real[:-1], vectors[:-1, :-1]


def energies(bands: Bands, angles: Array) -> Array:
    """(points, rows × slots, orders)"""

    def of_order(order: Array) -> Array:
        bloch = Bloch.of(bands, order)
        return lax.map(lambda own: bloch.levels(own)[0], angles)

    return jnp.moveaxis(lax.map(of_order, np.arange(len(bands.hopping))), 0, -1)


def weights(bands: Bands, creation: Array, offsets: Array, angles: Array) -> Array:
    """(points, rows × slots, orders), for a block.

    ``offsets`` is (points, operators, sites): the phase of each there. The operators' weights add.
    The bands of one level share its weight equally, since a basis within it means nothing.
    """

    def of_order(order: Array) -> Array:
        bloch, amplitudes = Bloch.of(bands, order), creation[order]

        def at(point: tuple[Array, Array]) -> Array:
            own, vectors = bloch.levels(point[1])
            created = jnp.tensordot(bands.phases(point[1]), amplitudes, (0, 1))
            parts = vectors.conj().T @ created.reshape(len(own), -1) @ point[0].T
            tolerance = tolerances(own.dtype).resolution
            level = level_numbers(lax.stop_gradient(own), tolerance, bloch.ceiling)
            together, squares = level[:, None] == level, jnp.sum((parts * parts.conj()).real, 1)
            return together @ squares / together.sum(axis=1).astype(own.dtype)

        return lax.map(at, (offsets, angles))

    found = jnp.moveaxis(lax.map(of_order, np.arange(len(creation))), 0, -1)
    return found / bands.sublattices.size.astype(angles.dtype)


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
    bloch = Bloch.of(bands, order)
    fixed = lax.stop_gradient(bloch)

    def value(angles: Array) -> Array:
        return jnp.linalg.eigvalsh(fixed.matrix(angles))[0]

    # XLA would take seconds to fold the phases of a constant grid.
    grid = lax.optimization_barrier(grid_of(dimensions).reshape(-1, dimensions).astype(real))
    matrices = jax.vmap(fixed.matrix)(grid)
    # One band, or the members of a multiplet, need no eigensolver.
    values = lax.cond(
        ~jnp.tril(matrices, -1).any(),
        lambda: matrices.diagonal(0, 1, 2).real.min(axis=1),
        lambda: lax.map(lambda matrix: jnp.linalg.eigvalsh(matrix)[0], matrices),
    )
    noise = tolerances(real).input * fixed.ceiling
    start = grid[jnp.argmax(values <= values.min() + noise)]

    spacing = float(jnp.finfo(real).eps) ** 0.25
    stencil = np.array(list(itertools.product((-1, 0, 1), repeat=dimensions)), real)
    pairs = stencil[:, :, None] * stencil[:, None]
    basis = np.hstack([np.ones((len(stencil), 1)), stencil, pairs.reshape(len(stencil), -1) / 2])
    fit = np.linalg.pinv(basis).astype(real)[1:]

    def newton(near: Array) -> Array:
        """The step to the bottom of the parabola through the values on the stencil."""
        slope, curvature = jnp.split(fit @ (near - near[0]), [dimensions])
        curvatures, axes = jnp.linalg.eigh(lax.stop_gradient(curvature.reshape(dimensions, -1)))
        curved = curvatures > 1e-4 * spacing**2 * fixed.ceiling
        return -spacing * (axes * jnp.where(curved, 1 / curvatures, 0)) @ (slope @ axes)

    def advance(_: Array, angles: Array) -> Array:
        near = lax.map(value, angles + spacing * stencil)
        moved = angles + newton(near)
        return jnp.where(value(moved) < near[len(near) // 2] - noise / 1e3, moved, angles)

    best = lax.fori_loop(0, _NEWTON, advance, start)
    step = newton(lax.map(lambda a: bloch.levels(a)[0][0], best + spacing * stencil))
    return best + (step - lax.stop_gradient(step))
