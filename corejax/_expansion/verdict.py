"""What the sums over boxes support: a phase, a gap, or nothing.

Energies are those of a block, in units of the largest coupling.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._evidence.bounds import Evidence
from .._runtime.phase import Phase
from .._runtime.precision import tolerances
from .._runtime.status import Status, first_problem, flag
from .._sequences.orders import FOR_POWER_TAIL, limit_of, power_tail
from .boxes import order_of, sides_of
from .goldstone import unseen_breaking
from .limits import Powers
from .partial_sums import Plan
from .phases import Expanded, Order, bands_of, has_closed
from .problem import FEWEST_ORDERS
from .solution import NoGap

LEAST_WEIGHT = 0.5
"""Of the reference in a ground state, for each block."""
_GOLDSTONE = 0.05
"""The partial sums of a Goldstone mode may dip below zero by this share of the first."""
_SURVIVES = 2
"""Bars, for an order parameter. Uncoupled Heisenberg chains, which have no order, reach 1.4."""
_STIFFNESS = 10
"""An anisotropy δ gives an antiferromagnet a gap of up to about this times √δ."""


class Checks(NamedTuple):
    """What is known apart from the sums."""

    order: Order
    zero_modes: tuple[Any, Any]
    """As from `zero_modes`."""
    evidence: Evidence
    powers: Powers


class Verdict(NamedTuple):
    status: Array
    phase: Array
    gap: Array
    error: Array
    no_gap: Array
    """A `NoGap`, or 0."""
    has_band: Array


def verdict_of(
    plan: Plan,
    found: Expanded,
    checks: Checks,
    wanted: Any,
    energy: Array,
    energy_error: Array,
    gap: Array,
    error: Array,
    gaps: Array,
) -> Verdict:
    """``gap`` and ``error`` are the limit of the ``gaps``, the sums at the bands' bottom."""
    (order, zero_modes, evidence, _), bands, quality = checks, bands_of(found), found.sums.quality
    resolution, goldstone = tolerances(gap.dtype).resolution, zero_modes[1].any()
    is_broken = order.is_broken | (goldstone & plan.self_consistent)
    negative = gap < -error
    complete = max(order_of(sides_of(shape)) for shape in plan.shapes)
    negative |= has_closed(gaps, bands, jnp.where(is_broken, _GOLDSTONE, resolution), complete)
    negative |= quality.other_level[-1] < -resolution
    far = found.needs_complex | (quality.vacuum_overlap[-1] < LEAST_WEIGHT)

    # Mean-field theory orders too soon, so a symmetric state stands for as long as it has a gap.
    by_mean_field = plan.self_consistent & (~order.is_symmetric | (gap <= error))
    beaten, tied = evidence.larger_cell()
    beaten &= by_mean_field & (evidence.upper < order.energy - evidence.tie)
    # Among states that all break a continuous symmetry, fluctuations favour collinear ones.
    tied = by_mean_field & jnp.where(order.compared, order.undecided, tied & ~goldstone)
    status = first_problem(
        flag(beaten, Status.WRONG_GROUND_STATE),
        flag(tied & ~goldstone, Status.NOT_DETERMINED),
        flag(negative | far, Status.POOR_REFERENCE),
        flag(evidence.rules_out(energy, energy_error), Status.WRONG_GROUND_STATE),
        flag(tied, Status.NOT_DETERMINED),
        flag(evidence.is_vague(energy, energy_error), Status.NOT_CONVERGED),
    )

    reasons = (
        wanted == 0,
        bands.used == 0,
        bands.orders < FEWEST_ORDERS,
        is_broken & (plan.layout.dimensions == 1),
        quality.other_level[-1] < gap - error,
    )
    no_gap = first_problem(*map(flag, reasons, NoGap))  # type: ignore[arg-type]
    has_band = (no_gap == 0) | (no_gap == NoGap.OTHER_LEVEL)
    ordered = is_broken & _order_survives(found, order.partner, goldstone)
    disordered = plan.self_consistent & ~is_broken & (no_gap == 0) & (gap > error)
    phase = jnp.select([ordered, disordered], [Phase.ORDERED, Phase.DISORDERED], Phase.UNKNOWN)

    # Should the order not survive, a gap could be as large as the bands leave room for.
    room = jnp.where(has_band, jnp.abs(gap) + error, jnp.abs(gaps[0]))
    error = jnp.where(
        goldstone, jnp.where(ordered, _STIFFNESS * unseen_breaking(gap.dtype) ** 0.5, room), error
    )
    # Within its bar of zero, a gap is not negative.
    gap = jnp.where(negative, gap, jnp.where(goldstone, 0, jnp.maximum(gap, 0)))
    no_gap = jnp.where(goldstone & (bands.used > 0), 0, no_gap)
    return Verdict(status, phase.astype(jnp.int32), gap, lax.stop_gradient(error), no_gap, has_band)


def _order_survives(found: Expanded, partner: Array, goldstone: Any) -> Array:
    """Whether the order parameter is clear of zero.

    That is the projector on the reference less that on its partner, which vanishes in any state
    with the symmetry that relates them.
    """
    reference, cell = found.reference, found.reference.sublattices
    own, rows = reference.densities, len(reference.states)
    # A translation gives a partner, if it changes the state.
    other = jnp.where(
        cell.size > 1,
        own[cell.number(cell.first(rows) + cell.first(2)[1])],
        jnp.outer(partner, partner.conj()),
    )
    if (spiral := reference.spiral) is not None:
        other = jnp.where(spiral.pitch.any(), 2 * spiral.part(own, 0) - own, other)
    sums = jnp.sum((own - other).conj() * (own + found.sums.density), axis=(2, 3)).real
    sums @= 2 * cell.shares(rows, sums.dtype)
    sums, noise, dimensions = (
        lax.stop_gradient(sums),
        tolerances(sums.dtype).input,
        len(cell.vectors),
    )
    value, error = limit_of(sums, noise)
    if len(sums) >= FOR_POWER_TAIL and dimensions > 1:
        slow = power_tail(sums, noise, np.array(dimensions - 1, sums.dtype), dimensions)
        value, error = jnp.where(goldstone, jnp.stack(slow), jnp.stack([value, error]))
    return value > _SURVIVES * error
