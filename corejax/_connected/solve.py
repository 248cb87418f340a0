"""A `Solution` from connected clusters."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.bands import best_settled, energies, lowest_angles
from .._expansion.limits import SeriesSums, ground_limits
from .._expansion.phases import has_closed
from .._expansion.problem import FEWEST_ORDERS
from .._expansion.scheme import Expansion, Series, is_connected
from .._expansion.solution import HIDDEN, NoGap, Solution, spoiled, without_hidden
from .._expansion.spectra import momentum_of
from .._expansion.verdict import LEAST_WEIGHT
from .._lattices.groups import Groups
from .._operators.hamiltonian import (
    Hamiltonian,
    Observables,
    flux_of,
    geometry_of,
    prepared,
    sites_in_cell,
    states_at_cutoff,
)
from .._operators.terms import Terms
from .._runtime.compiling import rehearse
from .._runtime.phase import Phase
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag, is_traced
from .._sequences.poles import bar_of, zero_of
from .._step.cutoff import LARGEST_WEIGHT
from .plan import on_blocks_of
from .spans import plain, spanned, with_observable
from .sums import Found, model_of, sums_of

_NEAR = 0.2
"""A zero of the gap at couplings that are larger by more than about this share is no concern."""
_LARGEST_CELL = 2**16
"""One of more states gets no ``reference``."""


def with_structure(written: Any, observables: Observables | None, real: Any) -> Hamiltonian:
    """The Hamiltonian as `on_clusters` takes it."""
    with jax.ensure_compile_time_eval():
        h = prepared(written, observables, real)
    if flux_of(h):
        raise ValueError(
            "Connected clusters cannot keep to Gauss's law. Use Rings, or solve(h) alone."
        )
    return spanned(h, written)


def on_clusters(
    h: Hamiltonian, scheme: Series | Expansion, probes: dict[str, Terms], distributed: bool = False
) -> Solution:
    """It neither raises for bad numbers nor warns."""
    h = with_cutoff(h)
    if not (distributed or is_traced((h, probes))):
        rehearse(_solved, (scheme, False), h, probes)
    result = _solved(scheme, distributed, h, probes)
    block = on_blocks_of(model_of(h, scheme, probes)).block
    return dataclasses.replace(result, scheme=scheme_with_blocks(scheme, block))


def with_cutoff(h: Hamiltonian) -> Hamiltonian:
    """How often a site is at its cutoff is summed like any observable."""
    if not (edge := states_at_cutoff(h)).any():
        return h
    on_each_site = len(geometry_of(h).lattice.basis) * (np.diag(edge).astype(h.terms[0].dtype),)
    return with_observable(h, HIDDEN, on_each_site)


def scheme_with_blocks(scheme: Any, block: Any) -> Any:
    """With those that were found, where there was a choice."""
    is_several = isinstance(block, Groups) and np.prod(np.shape(block.blocks)[:2]) > 1
    return (
        dataclasses.replace(scheme, block=block) if is_several and is_connected(scheme) else scheme
    )


def _solved(
    scheme: Series | Expansion, distributed: bool, h: Hamiltonian, probes: dict[str, Terms]
) -> Solution:
    return _finished(scheme.bands is not None, plain(h), sums_of(h, scheme, probes, distributed))


def lowest_band(found: Found) -> tuple[Array, Array]:
    """(orders,): the partial sums at the band's minimum; and the angles of that.

    In a series, the hopping may rest for several orders, so only the last can tell.
    """
    bands, is_series = found.sums.bands, isinstance(found.sums, SeriesSums)
    angles = lowest_angles(bands, len(bands.hopping) - 1 if is_series else best_settled(bands))
    return energies(bands, angles[None])[0, 0], angles


@program(static=1)
def _finished(asked: bool, h: Hamiltonian, found: Found) -> Solution:
    """The number of bands was ``asked`` for, or not."""
    (gaps, angles), unperturbed = lowest_band(found), found.unperturbed
    lost = found.sums.bands.orders < FEWEST_ORDERS
    reason = NoGap.DECAYS if isinstance(found.sums, SeriesSums) else NoGap.LOST
    sums = dataclasses.replace(found.sums, gap=spoiled(gaps, h, lost))
    (energy, gap, values), errors = ground_limits(sums)
    at_cutoff = values.get(HIDDEN, 0) * sites_in_cell(h)
    sums, values, errors = without_hidden((sums, values, errors))
    (other, is_lowest), error = found.other_level, errors[1]
    resolution = tolerances(gap.dtype).resolution
    negative = (gap < -error) | has_closed(gaps, sums.bands, resolution) | (other < -resolution)
    if isinstance(sums, SeriesSums):
        # Close to its zero, no sum of a series shows whether the gap is still open.
        distances = zero_of(lax.stop_gradient(gaps)).distances
        doubt = bar_of(distances)
        negative |= distances[0] < -doubt
        error = jnp.where(distances[0] < jnp.fmin(doubt, _NEAR), jnp.maximum(error, gap), error)
    no_gap = first_problem(
        flag(lost, reason),  # type: ignore[arg-type]
        flag(is_lowest | (unperturbed.scale * other < gap - error), NoGap.OTHER_LEVEL),  # type: ignore[arg-type]
    )
    gap, error = spoiled((gap, lax.stop_gradient(error)), h, no_gap != 0)
    status = first_problem(
        unperturbed.status,
        flag(asked & ~unperturbed.whole, Status.CUT_MULTIPLET),
        flag(negative | (found.weight < LEAST_WEIGHT), Status.POOR_REFERENCE),
        flag(at_cutoff > LARGEST_WEIGHT, Status.CUTOFF_TOO_LOW),
    )
    result = Solution(
        energy,
        errors[0],
        jnp.where(negative | (no_gap != 0), gap, jnp.maximum(gap, 0)),
        error,
        momentum := spoiled(momentum_of(sums.layout, angles), h, lost),
        values,
        errors[2],
        _reference(unperturbed.vacua),
        status,
        no_gap * (unperturbed.status == 0),
        sums,
        Series(),
        phase=((status == 0) & (gap > error)) * np.int32(Phase.DISORDERED),
        wavevector=jnp.zeros_like(momentum),
        wavevector_error=jnp.zeros_like(gap),
    )
    return spoiled(result, h, unperturbed.status != 0)


def _reference(vacua: Array) -> Array | None:
    if vacua.shape[1] ** len(vacua) > _LARGEST_CELL:
        return None
    return jnp.stack(2 * [functools.reduce(jnp.kron, vacua)])
