"""What one box contributes: its energy, observables, correlations, hopping and spectral weights.

Each is additive over pieces that are not coupled, so the subtraction leaves connected parts alone.
For the band that takes the contraction of Hörmann and Schmidt, SciPost Phys. 15, 097 (2023).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import Levels, follow, square_root
from .._kernel.krylov import KrylovResolvent
from .._kernel.sectors import one_sector
from .._lattices.patch import Patch
from .._lattices.points import Shape
from .._operators.terms import Terms, applying, between
from .._runtime.precision import full_precision, tolerances
from .._runtime.programs import program
from .box_states import (
    DENSE,
    Eigenstates,
    Model,
    flattened,
    kept_states,
    on_each_block,
    rows_on,
)
from .boxes import Sides, patch_of


class Measured(NamedTuple):
    """The operators to measure, as one box sees them."""

    observables: tuple[Terms, ...]
    """As the terms of a `Model`."""
    probes: Array
    """(operators, sites, D, D): single-site operators, on each site of a block."""


class BoxSums(NamedTuple):
    """The last three have first axes over two blocks."""

    totals: Array
    """The energy and each observable, less their values in the reference."""
    hopping: Array
    """(blocks, blocks, slots, slots)"""
    creation: Array
    """(blocks, blocks, operators, slots, sites): of an excitation of the first, from the second."""
    correlations: Array
    """(blocks, blocks, operators, sites, sites), connected."""


class Quality(NamedTuple):
    vacuum_overlap: Array
    band_overlap: Array
    """The smallest singular value of the band's; 0 if that has not converged."""
    converged: Array


@program(static=3)
def box_sums(
    sides: Sides,
    shapes: tuple[Shape, ...],
    observable_shapes: tuple[tuple[Shape, ...], ...],
    model: Model,
    measured: Measured,
    found: Eigenstates,
) -> tuple[BoxSums, Quality]:
    patch, found = patch_of(sides, shapes), lax.stop_gradient(found)
    blocks, slots, dtype = patch.sites, model.excitations.shape[1], found.vectors.dtype
    states, energies = _followed(patch, model, found)

    overlaps = kept_states(patch, model).conj() @ states
    # Without the part that runs through the vacuum, uncoupled pieces would get a hop.
    pivot = jnp.where(overlaps[0, 0] == 0, 1, overlaps[0, 0])
    overlaps = overlaps[1:, 1:] - jnp.outer(overlaps[1:, 0], overlaps[0, 1:]) / pivot
    vacuum = states[:, 0] * jnp.sqrt((pivot * pivot.conj()).real) / pivot
    floor = jnp.where(found.vectors[:, 1:].any(axis=0), tolerances(dtype).degeneracy ** 2, 1)
    gram = overlaps.conj().T @ overlaps + jnp.diag(floor).astype(dtype)
    smallest = jnp.sqrt(jnp.abs(jnp.linalg.eigvalsh(lax.stop_gradient(gram))[0]))
    # A band that is lost must leave finite numbers, and derivatives, for the other orders.
    usable = found.band_converged & (smallest > tolerances(dtype).resolution ** 0.5)
    gram = jnp.where(usable, gram, np.eye(len(gram), dtype=dtype))
    unitary = overlaps @ jnp.linalg.inv(square_root(gram))
    above = energies[1:, 1:] - energies[0, 0] * np.eye(len(gram), dtype=dtype)
    hopping = (unitary @ above @ unitary.conj().T).reshape(blocks, slots, blocks, slots)

    operators, sites, size, _ = measured.probes.shape
    probes = jnp.broadcast_to(
        measured.probes.reshape(-1, size, size), (blocks, operators * sites, size, size)
    )
    images = on_each_block(probes, vacuum, model.parity).reshape(
        blocks, operators, sites, len(vacuum)
    )
    images = images.swapaxes(0, 1).reshape(operators, blocks * sites, len(vacuum))
    parts = images @ states.conj()
    creation = (parts[..., 1:] @ unitary.T).reshape(operators, blocks, sites, blocks, slots)
    pairs = images.conj() @ images.swapaxes(1, 2) - parts[..., :1].conj() * parts[:, None, :, 0]
    pairs = pairs.reshape(operators, blocks, sites, blocks, sites)

    values = [
        between(rows_on(patch_of(sides, own), terms, model), vacuum[:, None])[0, 0]
        for own, terms in zip(observable_shapes, measured.observables, strict=True)
    ]
    sums = BoxSums(
        totals=jnp.stack([energies[0, 0], *values]),
        hopping=hopping.swapaxes(1, 2),
        creation=creation.transpose(3, 1, 0, 4, 2),
        correlations=pairs.transpose(1, 3, 0, 2, 4),
    )
    quality = Quality(
        jnp.abs(pivot) * found.vacuum_converged, usable * smallest, found.vacuum_converged
    )
    return sums, lax.stop_gradient(quality)


def _followed(patch: Patch, model: Model, found: Eigenstates) -> tuple[Array, Array]:
    """The states, with the band as one subspace; and the Hamiltonian within each of the two."""
    rows, used = rows_on(patch, model.terms, model), found.vectors.any(axis=0)
    groups = jnp.where(used, np.arange(len(used)) > 0, 2).astype(jnp.int32)
    whole, n = one_sector(lax.stop_gradient(rows)), len(found.vectors)
    resolvent = KrylovResolvent(whole, found.vectors, found.energies, groups, (n,) * (n > DENSE))
    apply = applying(*flattened(patch, model.terms))
    states = follow(apply, rows.values, Levels(found.vectors, groups, resolvent))
    return states, _within(apply, rows.values, states, found.energies)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _within(apply: Callable[..., Array], values: Array, states: Array, energies: Array) -> Array:
    return jnp.diag(energies).astype(states.dtype)


@_within.defjvp
@full_precision
def _within_jvp(apply: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Hellmann and Feynman, so the first derivative of an energy needs none of the states."""
    return _within(apply, *primals), primals[1].conj().T @ apply(tangents[0], primals[1])
