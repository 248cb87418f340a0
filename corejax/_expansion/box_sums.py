"""What one box contributes: its energy, observables, correlations, hopping and spectral weights.

Each is additive over pieces that are not coupled, so the subtraction leaves connected parts alone.
For the band that takes the contraction of Hörmann and Schmidt, SciPost Phys. 15, 097 (2023).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import square_root
from .._kernel.sparse import pick
from .._operators.terms import Terms, densities, halves, strides
from .._runtime.devices import resident
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import is_traced
from .box_states import Contracted
from .box_tables import Box, Model


class Measured(NamedTuple):
    """The operators to measure, as one box sees them."""

    observables: tuple[Terms, ...]
    """As the terms of a `Model`."""
    probes: Array
    """(operators, sites, D, D): single-site operators, on each site of a block."""


class BoxSums(NamedTuple):
    """The last four have first axes over two blocks, which begin with those of any padding."""

    totals: Array
    """The energy and each observable, less their values in the reference."""
    density: Array
    """(sublattices, D, D): the sum of the density matrices on each, likewise. It is a constant."""
    hopping: Array
    """(blocks, blocks, slots, slots)"""
    squares: Array
    """The square of that matrix."""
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


class BoxResult(NamedTuple):
    sums: BoxSums
    quality: Quality
    occupations: Array
    """(D, blocks): the weight of each state of each block in the vacuum."""


def box_sums(
    box: Box,
    model: Model,
    measured: Measured,
    vacuum: Any,
    found: Contracted,
    within: Any,
    overlaps: Any,
    projected: Callable[[Array], Any],
) -> BoxResult:
    """From the vacuum over all product states, and from what is known of the other states.

    Args:
        within: the Hamiltonian between the states.
        overlaps: <kept|state>.
        projected: gives <state|row> for rows over all product states.
    """

    def probed(operators: Array) -> tuple[Any, Array]:
        images = _on_each_block(box.present, operators, model.parity, vacuum)
        # For their overlaps, XLA would make a copy of them on a CPU.
        images = images if is_traced(images) else resident(images)
        return projected(images), images.conj() @ images.T

    if is_traced(vacuum):
        probes = lax.map(probed, measured.probes)
    else:
        count, kind = (
            len(box.present) * measured.probes.shape[1],
            np.result_type(vacuum, measured.probes),
        )
        probes = [np.zeros((len(measured.probes), count, n), kind) for n in (len(within), count)]
        for i, operators in enumerate(measured.probes):
            probes[0][i], probes[1][i] = probed(operators)
    expected = _in_vacuum(box, model._replace(terms=()), measured.observables, vacuum)
    return _of_band(model.excitations.shape[1], found, within, overlaps, probes, *expected)


@program()
def _in_vacuum(
    box: Box, model: Model, observables: tuple[Terms, ...], vacuum: Array
) -> tuple[list[Any], Array, Array]:
    """The observables, and the ``density`` and the ``occupations``."""
    values = [
        sum(
            jnp.vdot(densities(vacuum, orders, terms.shape[1], model.parity), terms)
            for orders, terms in box.matrices(number, own, model.sublattices)
        )
        for number, own in enumerate(observables, 1)
    ]
    # The first copies are those of the term on one block.
    vacuum, model = lax.stop_gradient((vacuum, model))
    orders, terms = box.copies[0][0]
    sublattices = jnp.asarray(model.sublattices)[orders[:, 0]]
    each = densities(vacuum, orders, model.reference.shape[1], None) * (terms >= 0)[:, None, None]
    states = model.reference[sublattices]
    excess = each - states[:, :, None] * states[:, None].conj()
    shares = (np.arange(len(model.reference))[:, None] == sublattices) & (terms >= 0)
    return (
        values,
        jnp.tensordot(shares.astype(each.dtype), excess, 1),
        each.diagonal(0, 1, 2).real.T,
    )


@program(static=1)
def _of_band(
    slots: int,
    found: Contracted,
    within: Array,
    overlaps: Array,
    probed: Any,
    values: list[Array],
    density: Array,
    occupations: Array,
) -> BoxResult:
    """``probed`` has the overlaps of the probes' images: with the states, and with each other."""
    parts, pairs = probed
    found, blocks, dtype = lax.stop_gradient(found), occupations.shape[1], overlaps.dtype
    # Without the part that runs through the vacuum, uncoupled pieces would get a hop.
    pivot = jnp.where(overlaps[0, 0] == 0, 1, overlaps[0, 0])
    overlaps = overlaps[1:, 1:] - jnp.outer(overlaps[1:, 0], overlaps[0, 1:]) / pivot
    floor = jnp.where(found.used[1:], tolerances(dtype).degeneracy ** 2, 1)
    gram = overlaps.conj().T @ overlaps + jnp.diag(floor).astype(dtype)
    smallest = jnp.sqrt(jnp.abs(jnp.linalg.eigvalsh(lax.stop_gradient(gram))[0]))
    # A band that is lost must leave finite numbers, and derivatives, for the other orders.
    usable = found.band_converged & (smallest > tolerances(dtype).resolution ** 0.5)
    gram = jnp.where(usable, gram, np.eye(len(gram), dtype=dtype))
    unitary = overlaps @ jnp.linalg.inv(square_root(gram))
    above = within[1:, 1:] - within[0, 0] * np.eye(len(gram), dtype=dtype)
    hopping = unitary @ above @ unitary.conj().T
    hopping, squares = (
        x.reshape(blocks, slots, blocks, slots).swapaxes(1, 2) for x in (hopping, hopping @ hopping)
    )

    # The vacuum gets the phase that makes its overlap with the reference positive.
    creation = parts[..., 1:] @ unitary.T * (jnp.sqrt((pivot * pivot.conj()).real) / pivot)
    pairs -= parts[:, :, :1].conj() * parts[:, None, :, 0]
    probes = len(parts), blocks, parts.shape[1] // blocks
    sums = BoxSums(
        totals=jnp.stack([within[0, 0], *values]),
        density=density,
        hopping=hopping,
        squares=squares,
        creation=creation.reshape(*probes, blocks, slots).transpose(3, 1, 0, 4, 2),
        correlations=pairs.reshape(*probes, *probes[1:]).transpose(1, 3, 0, 2, 4),
    )
    quality = Quality(
        jnp.abs(pivot) * found.vacuum_converged,
        usable * smallest,
        found.vacuum_converged,
        jnp.where(usable, _other_level(found), jnp.inf),
    )
    return BoxResult(sums, *lax.stop_gradient((quality, occupations)))


def _other_level(found: Contracted) -> Array:
    first, second, highest = found.spectrum - found.energies[0]
    lowest = jnp.where(jnp.abs(first) <= jnp.abs(second), second, first)
    band = jnp.where(found.used[1:], found.energies[1:], jnp.inf).min() - found.energies[0]
    margin = tolerances(band.dtype).resolution * (highest - first)
    return jnp.where(lowest < band - margin, lowest, jnp.inf)


@program()
def _on_each_block(present: Array, operators: Array, parity: Array | None, state: Array) -> Array:
    """(blocks × count, N): each of the ``operators``, (count, D, D), on each block of the state.

    The parts that are odd in fermions pass the earlier blocks.
    """
    (count, size, _), blocks = operators.shape, len(present)
    tables = halves(np.eye(blocks, dtype=np.int32)[..., None] * np.arange(size, dtype=np.int32))
    corners = size**2 * np.arange(count, dtype=np.int32)[:, None]

    def on_block(string: Any, block: Any) -> tuple[Any, Array]:
        (first, second), step, is_present = block
        digits = (first[:, None] + second).ravel()
        found: Any = 0
        signs: Any = None if parity is None else pick(parity, digits)
        for old in range(size):
            amplitudes = pick(state, lax.iota(np.int32, len(state)) + (old - digits) * step)
            if parity is not None:
                amplitudes *= jnp.where(signs == parity[old], 1, string)
            found += pick(operators.ravel(), corners + size * digits + old) * amplitudes
        return None if parity is None else string * jnp.where(is_present, signs, 1), found

    string = None if parity is None else jnp.ones(len(state), parity.dtype)
    images = lax.scan(on_block, string, (tables, strides(size, blocks), present))[1]
    return images.reshape(-1, len(state))
