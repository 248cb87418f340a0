"""The order of a reference: its wavevector, its moments, and its name.

An order is a sum of waves, one for each row of `Bands.waves`.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.supercells import spanned_by
from .._operators.cells import Cell, Kind
from .._operators.sites import spin_matrices
from .._runtime.precision import tolerances
from .._tensors.spin import raising_of
from .bands import Bands
from .blocks import Layout
from .reference import BRANCHES, Reference

_FLAT = 1e-3
"""Moments lie in a line or a plane if they leave it by less than this share of their length."""


def site_waves(
    sizes: tuple[int, ...], bands: Bands, reference: Reference, densities: Array
) -> list[Array]:
    """For each site of a block, (..., waves, d, d); from the sublattices', (..., rows, D, D)."""
    rows, cell, real = len(reference.states), reference.sublattices, densities.real.dtype
    phases = jnp.exp(-1j * bands.waves @ cell.first(rows).T.astype(real))
    counted = np.arange(rows) < cell.size
    waves = jnp.einsum(
        "ws,...sab->...wab", counted[:, None] * phases * cell.shares(rows, real), densities
    )
    if (spiral := reference.spiral) is not None:
        parts = [spiral.part(densities[..., 0, :, :], -change) for change in BRANCHES]
        parts += (rows - len(parts)) * [0 * parts[0]]
        waves = jnp.where(spiral.pitch.any(), jnp.stack(parts, axis=-3), waves)

    def on_site(i: int) -> Array:
        sides = math.prod(sizes[:i]), sizes[i], math.prod(sizes[i + 1 :])
        return jnp.einsum("...aibajb->...ij", waves.reshape(*waves.shape[:-2], *sides, *sides))

    return list(map(on_site, range(len(sizes))))


def moments_of(cell: Cell, waves: list[Array]) -> Array:
    """(..., waves, sites, 3), from the `site_waves`."""
    spins = (spin_of(kind).astype(waves[0].dtype) for kind in itertools.cycle(cell))
    return jnp.stack(
        [jnp.einsum("...ab,xba->...x", *pair) for pair in zip(waves, spins, strict=False)], -2
    )


def spin_of(kind: Kind) -> np.ndarray:
    """(3, d, d): on all states of a site, from the top down; with fermions, on the odd ones."""
    states = np.array(kind.odd or range(kind.size))
    spin = np.zeros((3, kind.size, kind.size), complex)
    matrices = spin_matrices(raising_of(len(states)))
    spin[:, states[:, None], states] = [matrices[name] for name in ("Sx", "Sy", "Sz")]
    return spin


def wavevector_of(layout: Layout, bands: Bands, waves: list[Array]) -> Array:
    """That of the strongest of the reference's `site_waves` that lacks the lattice's period.

    It is Cartesian, and the shortest of its equivalents. Of two, it is the one further along x.
    """
    blocking, real = layout.blocking, bands.waves.dtype
    tile, block = np.array(blocking.tile), spanned_by(blocking.vectors)
    # Each wave over the blocks holds as many over the cells as a block has of those.
    angles = bands.waves @ np.linalg.inv(blocking.vectors).T.astype(real)
    angles = angles[:, None] + block.angles(blocking.cells, real)
    phases = jnp.exp(-1j * angles @ tile[:, :-1].T.astype(real))
    merged, strengths = len(waves) // len(tile), jnp.zeros(angles.shape[:2], real)
    for site, part in itertools.product(set(tile[:, -1]), range(merged)):
        (own,) = np.nonzero(tile[:, -1] == site)
        amplitudes = jnp.einsum(
            "wgt,twab->wgab", phases[..., own], jnp.stack([waves[i * merged + part] for i in own])
        )
        strengths += jnp.sum(jnp.abs(amplitudes) ** 2, axis=(2, 3))

    resolution = tolerances(real).resolution
    strengths *= jnp.abs(jnp.sin(angles / 2)).max(axis=-1) > resolution
    strongest = strengths > jnp.maximum((1 - resolution**0.5) * strengths.max(), resolution)
    images = (
        2 * np.pi * np.array(list(itertools.product(range(-2, 2), repeat=layout.dimensions)), real)
    )
    vectors = np.array(blocking.lattice.vectors)
    every = (angles[:, :, None] % (2 * np.pi) + images) @ np.linalg.inv(vectors).T.astype(real)
    # A slight tilt, well above round-off, decides between vectors of one length.
    forward = 100 * resolution * 0.1 ** np.arange(layout.dimensions, dtype=real)
    lengths = jnp.where(
        strongest[..., None], jnp.linalg.norm(every, axis=-1) - every @ forward, jnp.inf
    )
    found = jnp.where(strongest.any(), every.reshape(-1, layout.dimensions)[lengths.argmin()], 0)
    return found[0] if layout.dimensions == 1 else found


def name_of(moments: np.ndarray, states: np.ndarray, sublattices: int) -> str:
    """From the waves of a reference's ``moments``, and its ``states`` on so many sublattices.

    With one, it is a spiral that does not repeat; or the order lies within a block.
    """
    vectors = np.vstack([moments.real, moments.imag]).reshape(-1, 3)
    lengths = (
        np.linalg.svd(vectors, compute_uv=False) if np.isfinite(vectors).all() else np.zeros(3)
    )
    rank = int(np.sum(lengths > _FLAT * max(lengths[0], 0.5)))
    shape = ("", "collinear ", "coplanar ", "non-coplanar ")[rank]
    waves = np.abs(moments).max(axis=(1, 2)) > _FLAT
    if sublattices == 1:
        return shape + ("spiral" if waves[1:].any() else "order")
    is_round = rank == 2 and lengths[1] > (1 - _FLAT) * lengths[0] and moments.shape[1] == 1
    if is_round and waves.sum() == 2 and not waves[0] and sublattices == 3:
        shape = "120° "
    own = states[:sublattices]
    kinds = len(set((np.abs(own.conj() @ own.T) > 1 - _FLAT**2).argmax(axis=0)))
    alike = f" of {kinds} kinds" if kinds < sublattices else ""
    return f"{shape}order on {sublattices} sublattices{alike}"
