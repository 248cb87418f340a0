"""Bands, weights, correlations and moments in the laboratory's frame, from the partial sums."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._sequences.orders import Limit, estimate_of, weighted_mean
from .bands import Bloch, best_settled, energies, grid_of, weights
from .blocks import Layout
from .limits import Part, PartialSums, root_of
from .reference import BRANCHES

_WINDOW = 1.5
"""An angle. What the sums lack at a Goldstone mode is the hopping beyond their boxes, whose Fourier
sum is about so wide."""


def _where_present(present: Any, values: Array) -> Array:
    present = present.reshape(present.shape + (values.ndim - present.ndim) * (1,))
    return jnp.where(present, values, False if values.dtype == bool else jnp.nan)


def _angles(layout: Layout, k: Array) -> Array:
    return layout.vectors.astype(k.dtype) @ k


def momentum_of(layout: Layout, angles: Array) -> Array:
    """Cartesian, and a number on a chain."""
    momentum = np.linalg.inv(layout.vectors).astype(angles.dtype) @ angles
    return momentum[0] if layout.dimensions == 1 else momentum


def _offsets(layout: Layout, k: Array) -> Array:
    return jnp.exp(1j * (layout.places.astype(k.dtype) @ k))


def _in_frame(sums: PartialSums, angles: Any) -> Limit:
    """The bands at those angles, (points, dimensions), in the frame of the reference."""
    bands, noise = sums.bands, sums.noise[0]

    if (magnons := bands.magnons) is None:
        return sums.limit(energies(bands, angles), noise, bands.orders, True)
    plain = estimate_of(energies(bands, angles), noise, bands.orders, ragged=True)

    def with_squares(plain: Limit) -> Limit:
        """ω² has no cusp at a Goldstone mode, so its sums settle far sooner than those of ω."""
        squared = bands._replace(hopping=magnons.squares)
        misses = energies(squared, magnons.zeros)
        misses *= (np.arange(misses.shape[1]) < magnons.counts[:, None])[..., None]
        squares = energies(squared, angles) - jnp.tensordot(_nearness(sums, angles), misses, 1)
        size = jnp.abs(lax.stop_gradient(bands.hopping[0])).max()
        value, error = estimate_of(squares, noise * size / 1e3, bands.orders, ragged=True)
        low, root, high = (root_of(value + x) for x in (-error, 0, error))
        return weighted_mean([plain, Limit(root, jnp.maximum(root - low, high - root))])

    value, error = lax.cond(magnons.counts.any(), with_squares, lambda own: own, plain)
    return Limit(value, lax.stop_gradient(error))


def _nearness(sums: PartialSums, angles: Array) -> Array:
    """(points, zeros): 1 at a Goldstone mode, from where it falls to 0 within `_WINDOW`."""
    bands, vectors = sums.bands, sums.layout.vectors
    assert bands.magnons is not None
    images = bands.magnons.zeros[:, None] + bands.sublattices.angles(bands.rows, angles.dtype)
    apart = (angles[:, None, None] - images + np.pi) % (2 * np.pi) - np.pi
    to_lengths = np.linalg.inv(vectors).T * np.linalg.norm(vectors, axis=1)[:, None] / _WINDOW
    squares = jnp.sum((apart @ to_lengths.astype(angles.dtype)) ** 2, axis=-1).min(axis=-1)
    shares = (bands.magnons.counts > 0) / (squares**2 + jnp.finfo(angles.dtype).eps ** 2)
    return (
        jnp.maximum(1 - squares, 0) ** 2
        * shares
        / (shares.sum(axis=1, keepdims=True) + jnp.finfo(angles.dtype).tiny ** 0.25)
    )


def _in_laboratory(
    sums: PartialSums, points: Array, of_branch: Callable[[Any, Array], Array]
) -> Array:
    """(points, rows × slots, ...) for the rising bands, with NaN or False for the absent ones.

    An operator that changes the charge about a spiral's axis sees its band shifted by the pitch.
    ``of_branch`` takes the number of one of the `BRANCHES`, and the angles in the spiral's frame.
    """
    bands, angles = sums.bands, points @ sums.layout.vectors.T.astype(points.dtype)
    if bands.rows < len(BRANCHES):
        return _where_present(bands.present[None], of_branch(0, angles))

    def branch(number: Array) -> tuple[Array, Array]:
        own = angles + jnp.asarray(BRANCHES, angles.dtype)[number] * bands.pitch
        ranks = jnp.nan_to_num(_in_frame(sums, own).value) * bands.pitch.any()
        present = bands.present & (bands.pitch.any() | (number == 0))
        return of_branch(number, own), jnp.where(present, lax.stop_gradient(ranks), jnp.inf)

    values, ranks = (
        jnp.concatenate(list(x), axis=1) for x in lax.map(branch, np.arange(len(BRANCHES)))
    )
    order = jnp.argsort(ranks, axis=1, stable=True)[:, : len(bands.present)]
    values, ranks = (x[np.arange(len(points))[:, None], order] for x in (values, ranks))
    return _where_present(ranks < jnp.inf, values)


@program(static=1)
def every_band(part: Part, sums: PartialSums, points: Array) -> Array:
    """(points, rows × slots), with NaN for the bands that are absent."""

    def of_branch(_: Any, angles: Array) -> Array:
        if part != Part.SUMS:
            return _in_frame(sums, angles)[part]
        found = energies(sums.bands, angles)
        return sums.part(part, found, sums.noise[0], sums.bands.orders)

    return _in_laboratory(sums, points, of_branch)


@program(static=1)
def weights_at(part: Part, sums: PartialSums, points: Array, offsets: Any = None) -> Array:
    """Other ``offsets`` than a plane wave's are as for `weights`, at each of the points."""
    bands, creation = sums.bands, sums.creation[""]
    if offsets is None:
        offsets = jax.vmap(functools.partial(_offsets, sums.layout))(points)[:, None]

    def of_branch(number: Any, angles: Array) -> Array:
        own = jnp.where(bands.pitch.any(), creation[:, number, None], creation)
        found = weights(bands, own, offsets, angles)
        return sums.part(part, found / sums.sites, _round_off(sums), bands.orders, True)

    return _in_laboratory(sums, points, of_branch)


@program(static=1, derivative=False)
def decays_at(_: Part, sums: PartialSums, points: Array) -> Array:
    """Where a band lies above the least energy of two excitations, at all nearest grid points."""
    bands, dimensions = sums.bands, sums.bands.dimensions
    grid = grid_of(dimensions).astype(points.dtype)
    lowest, count = (
        _in_frame(sums, grid.reshape(-1, dimensions)).value[:, 0].reshape(grid.shape[:-1]),
        len(grid),
    )
    every, corners = (np.indices(dimensions * (n,)).reshape(dimensions, -1) for n in (count, 2))

    def threshold(angles: Array) -> Array:
        totals = jnp.floor(angles * count / (2 * np.pi)).astype(jnp.int32)[:, None] + corners
        return (
            (lowest.ravel() + lowest[*(totals[..., None] - every[:, None]) % count])
            .min(axis=1)
            .max()
        )

    def of_branch(_: Any, angles: Array) -> Array:
        above = _in_frame(sums, angles).value > lax.map(threshold, angles)[:, None] + sums.noise[0]
        return above & (bands.magnons is None or bands.magnons.splits)

    return _in_laboratory(sums, points, of_branch)


@program(static=1, derivative=False)
def unfolded_at(_: Part, sums: PartialSums, points: Array) -> Array:
    bands, bloch = sums.bands, Bloch.of(sums.bands, best_settled(sums.bands))

    def at(angles: Array) -> Array:
        vectors = bloch.levels(angles)[1]
        if bands.magnons is None:
            return jnp.ones(len(vectors), angles.dtype)
        shares = jnp.sum(vectors.conj() * (bands.magnons.likeness @ vectors), axis=0).real
        return shares / bands.sublattices.size.astype(shares.dtype)

    return _in_laboratory(sums, points, lambda number, angles: lax.map(at, angles) * (number == 0))


@program(static=1)
def structure_factor_at(part: Part, sums: PartialSums, points: Array) -> Array:
    def at(k: Array) -> Array:
        phases, offsets = sums.bands.phases(_angles(sums.layout, k)), _offsets(sums.layout, k)
        return jnp.einsum("orst,r,s,t->o", _mean(sums), phases, offsets.conj(), offsets).real

    return sums.part(part, lax.map(at, points) / sums.sites, _round_off(sums))


@program(static=1)
def correlation_at(part: Part, sums: PartialSums, entries: Array) -> Array:
    return sums.part(part, _mean(sums)[:, *entries.T].mean(axis=1), _round_off(sums))


@program(static=1)
def moment_at(part: Part, sums: PartialSums, block: Array, site: Array) -> Array:
    assert sums.moments is not None
    phases = jnp.exp(1j * sums.bands.waves @ block.astype(sums.energy.dtype))
    found, noise = (phases @ sums.moments[:, :, site]).real.T, tolerances(phases.dtype).input
    if part == Part.SUMS:
        return found
    assert sums.powers is not None
    return sums.with_tails(found, jnp.full(3, noise, found.dtype), sums.powers.moments[site])[part]


@program(static=1)
def hopping_at(part: Part, sums: PartialSums, number: Array) -> Array:
    bands = sums.bands
    found = sums.part(
        part, jnp.moveaxis(bands.hopping[:, 0, number], 0, -1), sums.noise[0], bands.orders
    )
    present = np.arange(len(found)) < bands.used
    return _where_present(present[:, None] & present, found)


def _mean(sums: PartialSums) -> Array:
    """The correlations: their mean over the sublattices, or their sum over a spiral's branches."""
    bands, real = sums.bands, sums.energy.dtype
    turns = jax.vmap(bands.phases)(bands.waves) * (np.arange(bands.rows) < len(BRANCHES))[:, None]
    shares = jnp.where(
        bands.pitch.any(), turns, bands.sublattices.shares(bands.rows, real)[:, None]
    )
    return jnp.einsum("wr,owrst->orst", shares, sums.correlations[""])


def _round_off(sums: PartialSums) -> Array:
    size = jnp.abs(lax.stop_gradient(sums.correlations[""])).max()
    return tolerances(size.dtype).input * jnp.where(size > 0, size, 1)
