"""What one box contributes: its energy, observables, correlations, hopping and spectral weights.

Each is additive over pieces that are not coupled, so the subtraction leaves connected parts alone.
For the band that takes the contraction of Hörmann and Schmidt, SciPost Phys. 15, 097 (2023).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import Levels, follow, square_root
from .._kernel.krylov import KrylovResolvent
from .._kernel.sectors import one_sector
from .._kernel.sparse import densify, pick
from .._lattices.patch import Patch
from .._lattices.points import Shape
from .._operators.terms import Terms, applying, densities, halves, strides
from .._runtime.precision import full_precision, tolerances
from .._runtime.programs import program
from .._runtime.rules import with_rule
from .box_states import (
    DENSE,
    Eigenstates,
    Model,
    flattened,
    kept_halves,
    rows_on,
    sublattices_of,
)
from .boxes import Sides, patch_of

_WHOLE_SPECTRUM = 256
"""A box of up to so many states is searched for excitations that the bands lack."""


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
    density: Array
    """(2, D, D): the sum of the density matrices on each sublattice, likewise. It is a constant."""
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
    other_level: Array
    """The energy of an excitation below the box's band, such as a bound pair; else infinity."""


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

    first, second = (half.conj() for half in kept_halves(patch, model))
    overlaps = states.reshape(-1, second.shape[1]) @ second.T
    overlaps = jnp.sum(overlaps.reshape(len(states), -1, len(first)) * first.T, axis=1).T
    # Without the part that runs through the vacuum, uncoupled pieces would get a hop.
    pivot = jnp.where(overlaps[0, 0] == 0, 1, overlaps[0, 0])
    overlaps = overlaps[1:, 1:] - jnp.outer(overlaps[1:, 0], overlaps[0, 1:]) / pivot
    vacuum = states[0] * jnp.sqrt((pivot * pivot.conj()).real) / pivot
    floor = jnp.where(found.vectors[1:].any(axis=1), tolerances(dtype).degeneracy ** 2, 1)
    gram = overlaps.conj().T @ overlaps + jnp.diag(floor).astype(dtype)
    smallest = jnp.sqrt(jnp.abs(jnp.linalg.eigvalsh(lax.stop_gradient(gram))[0]))
    # A band that is lost must leave finite numbers, and derivatives, for the other orders.
    usable = found.band_converged & (smallest > tolerances(dtype).resolution ** 0.5)
    gram = jnp.where(usable, gram, np.eye(len(gram), dtype=dtype))
    unitary = overlaps @ jnp.linalg.inv(square_root(gram))
    above = energies[1:, 1:] - energies[0, 0] * np.eye(len(gram), dtype=dtype)
    hopping = (unitary @ above @ unitary.conj().T).reshape(blocks, slots, blocks, slots)

    def probed(operators: Array) -> tuple[Array, Array]:
        images = _on_each_block(operators, blocks, vacuum, model.parity).reshape(-1, len(vacuum))
        parts = images @ states.conj().T
        pairs = images.conj() @ images.T - jnp.outer(parts[:, 0].conj(), parts[:, 0])
        creation, own = parts[:, 1:] @ unitary.T, (blocks, len(operators))
        return creation.reshape(*own, blocks, slots), pairs.reshape(*own, *own)

    creation, pairs = lax.map(probed, measured.probes)
    values = [
        _expected(patch_of(sides, own), terms, model, vacuum)
        for own, terms in zip(observable_shapes, measured.observables, strict=True)
    ]
    sums = BoxSums(
        totals=jnp.stack([energies[0, 0], *values]),
        density=_density(patch, *lax.stop_gradient((model, vacuum))),
        hopping=hopping.swapaxes(1, 2),
        creation=creation.transpose(3, 1, 0, 4, 2),
        correlations=pairs.transpose(1, 3, 0, 2, 4),
    )
    other = _other_level(patch, lax.stop_gradient(model), found)
    quality = Quality(
        jnp.abs(pivot) * found.vacuum_converged,
        usable * smallest,
        found.vacuum_converged,
        jnp.where(usable, other, jnp.inf),
    )
    return sums, lax.stop_gradient(quality)


def _density(patch: Patch, model: Model, vacuum: Array) -> Array:
    sublattices, size = sublattices_of(patch, model.alternates), model.reference.shape[1]
    parts = [vacuum.reshape(size**i, size, -1) for i in range(patch.sites)]
    each = jnp.stack([jnp.tensordot(x, x.conj(), 2 * [(0, 2)]) for x in parts])
    states = model.reference[sublattices]
    each -= states[:, :, None] * states[:, None].conj()
    return jnp.tensordot((np.arange(2)[:, None] == sublattices).astype(each.dtype), each, 1)


def _other_level(patch: Patch, model: Model, found: Eigenstates) -> Array:
    none = jnp.full((), jnp.inf, found.energies.dtype)
    if patch.sites == 1 or found.vectors.shape[1] > _WHOLE_SPECTRUM:
        return none
    levels = jnp.linalg.eigvalsh(densify(rows_on(patch, model.terms, model))) - found.energies[0]
    lowest = jnp.where(jnp.abs(levels).argmin() == 0, levels[1], levels[0])
    band = jnp.where(found.vectors[1:].any(axis=1), found.energies[1:], none).min()
    margin = tolerances(levels.dtype).resolution * jnp.ptp(levels)
    return jnp.where(lowest < band - found.energies[0] - margin, lowest, none)


def _on_each_block(operators: Array, blocks: int, state: Array, parity: Array | None) -> Array:
    """(blocks, count, N): each of the ``operators``, (count, D, D), on the state.

    Their parts that are odd in fermions pass the earlier blocks.
    """
    count, size, _ = operators.shape
    tables = halves(np.eye(blocks, dtype=np.int32)[..., None] * np.arange(size, dtype=np.int32))
    corners = size**2 * np.arange(count, dtype=np.int32)[:, None]

    def on_block(string: Any, own: Any) -> tuple[Any, Array]:
        (first, second), step = own
        digits = (first[:, None] + second).ravel()
        found: Any = 0
        signs: Any = None if parity is None else pick(parity, digits)
        for old in range(size):
            amplitudes = pick(state, lax.iota(np.int32, len(state)) + (old - digits) * step)
            if parity is not None:
                amplitudes *= jnp.where(signs == parity[old], 1, string)
            found += pick(operators.ravel(), corners + size * digits + old) * amplitudes
        return None if parity is None else string * signs, found

    string = None if parity is None else jnp.ones(len(state), parity.dtype)
    return lax.scan(on_block, string, (tables, strides(size, blocks)))[1]


def _expected(patch: Patch, terms: Terms, model: Model, state: Array) -> Array:
    sublattices, total = sublattices_of(patch, model.alternates), jnp.zeros((), state.dtype)
    for term, copies in zip(terms, patch.placements, strict=True):
        if copies:
            own = term[sublattices[np.array(copies)[:, 0]]]
            total += jnp.vdot(densities(state, patch.sites, copies, model.parity), own)
    return total


def _followed(patch: Patch, model: Model, found: Eigenstates) -> tuple[Array, Array]:
    """The states, with the band as one subspace; and the Hamiltonian within each of the two."""
    rows, used = rows_on(patch, model.terms, model), found.vectors.any(axis=1)
    groups = jnp.where(used, np.arange(len(used)) > 0, 2).astype(jnp.int32)
    whole, columns = one_sector(lax.stop_gradient(rows)), found.vectors.T
    n = len(columns)
    resolvent = KrylovResolvent(whole, columns, found.energies, groups, (n,) * (n > DENSE))
    apply = applying(*flattened(patch, model.terms))
    states = follow(apply, rows.values, Levels(columns, groups, resolvent))
    return states.T, _within(apply, rows.values, states, found.energies)


@with_rule(static=1)
def _within(apply: Callable[..., Array], values: Array, states: Array, energies: Array) -> Array:
    return jnp.diag(energies).astype(states.dtype)


@_within.defjvp
@full_precision
def _within_jvp(apply: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Hellmann and Feynman, so the first derivative of an energy needs none of the states."""
    return _within(apply, *primals), primals[1].conj().T @ apply(tangents[0], primals[1])
