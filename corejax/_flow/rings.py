"""The check of a flow's result against exact bounds on the energy, and against small rings.

They expose what a flow cannot see itself, such as kept states that belong to another phase. The
reasons to flag are in `term_bounds` and `ring_rules`; here is what is solved for them, and when.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._evidence.term_bounds import (
    LARGEST_TERM,
    energy_bounds,
    is_above_product_state,
    is_below_anderson_bound,
)
from .._lattices.lattice import Geometry
from .._operators.hamiltonian import Hamiltonian, geometry_of, has_cell, parity_of, sites_in_cell
from .._operators.regrouping import regroup
from .._operators.terms import Terms
from .._runtime.batching import only_if, possibly
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag
from .._step.inputs import scaled
from .._step.kept_options import Given, InSectors
from .._step.traced_scheme import TracedScheme
from . import ring_rules as rules
from .result import Flow
from .ring_levels import (
    Ring,
    biases,
    charge_densities,
    conserved_charges,
    is_own_mirror_image,
    ring_sizes,
    saturated_density,
    solve_ring,
)
from .ring_rules import Claim, RingPair, Symmetries


class _Plan(NamedTuple):
    """What can be asked of a scheme on a lattice."""

    geometry: Geometry
    sites: int
    """In a cell. The energy of a flow is that of one."""
    rings: tuple[int, int] | None
    lowest: bool
    """Whether it aims at the ground state. Chosen states may aim at another sector."""
    contracted: bool
    """Whether the time is infinite. Otherwise the energy is meant to be rough."""
    accurate: bool
    """Whether it should do as well as the rings."""


class _Survey(NamedTuple):
    """The rings of a chain, in units of its couplings."""

    claim: Claim
    terms: Terms
    charges: Array
    small: Ring
    large: Ring
    undecided: Array
    """Whether a verdict depends on the symmetries of their states."""


def cross_checked(result: Flow, h: Hamiltonian, first: TracedScheme) -> Flow:
    """``result``, flagged where exact results contradict it. No number changes."""
    if len(h.terms[-1]) > LARGEST_TERM:
        return result
    plan = _plan(h, first)
    found = result.fixed_point, result.energy, result.gap
    status, survey = _by_energies(plan, h.terms, parity_of(h), found, result.status)
    if survey is not None and possibly(survey.undecided):
        status = _by_symmetries(plan, survey, status)
    return dataclasses.replace(result, status=status)


def _plan(h: Hamiltonian, first: TracedScheme) -> _Plan:
    d, contracted = len(h.terms[0]), first.contractor == "limit"
    cluster = first.block * first.range if isinstance(first.block, int) else 0
    spin_half = d == 2 and parity_of(h) is None and not has_cell(h) and len(h.terms) <= 3
    accurate = spin_half and contracted and first.range >= 3 and cluster > 8 and first.keep > 1
    lowest = not isinstance(first.states, Given | InSectors)
    rings = ring_sizes(d, len(h.terms), cluster) if lowest or accurate else None
    return _Plan(geometry_of(h), sites_in_cell(h), rings, lowest, contracted, accurate)


@program(static=1, derivative=False)
def _by_energies(
    plan: _Plan, terms: Terms, parity: Array | None, found: tuple[Array, ...], status: Array
) -> tuple[Array, _Survey | None]:
    """``found`` is the flow's kind of fixed point, energy and gap."""
    operand = terms, parity, *found
    verdict, survey = only_if(status == 0, lambda own: _energy_verdict(plan, *own), operand)
    return first_problem(status, verdict), survey


@program(static=1, derivative=False)
def _by_symmetries(plan: _Plan, survey: _Survey, status: Array) -> Array:
    """A wrong phase also makes the numbers rough, so its status goes first."""
    verdict = only_if(survey.undecided, functools.partial(_symmetry_verdict, plan), survey)
    return first_problem(jnp.where(status == Status.WRONG_GROUND_STATE, status, verdict), status)


def _energy_verdict(
    plan: _Plan, terms: Terms, parity: Array | None, kind: Array, energy: Array, gap: Array
) -> tuple[Array, _Survey | None]:
    constant, scale, h = scaled(Hamiltonian(regroup(plan.geometry, terms, parity), {}))
    round_off = 8 * jnp.finfo(scale.dtype).eps * jnp.abs(constant) / scale
    claim = Claim(kind, (plan.sites * energy - constant) / scale, gap / scale, round_off)

    bounds = energy_bounds(plan.geometry.first(len(h.terms)), h.terms)
    bounds = bounds._replace(slack=bounds.slack + round_off)
    wrong = is_below_anderson_bound(claim.energy, bounds)
    wrong |= plan.lowest & is_above_product_state(claim.energy, bounds)
    rough, survey = jnp.asarray(False), None
    if plan.rings is not None:
        survey = _survey(plan, claim, h.terms)
        claim, rings = survey.claim, _rings(plan, survey.small, survey.large)
        if plan.lowest and plan.contracted:
            wrong |= rules.energy_is_absurd(claim, rings)
        if plan.accurate:
            rough = rules.gapped_energy_is_rough(claim, rings) | rules.gap_is_rough(claim, rings)
    return _status(wrong, rough), survey


def _symmetry_verdict(plan: _Plan, survey: _Survey) -> Array:
    claim, rings = survey.claim, _rings(plan, survey.small, survey.large)
    symmetries = _symmetries(plan, survey)
    wrong = (
        rules.gap_closes(claim, rings, symmetries)
        | rules.ground_states_merge(claim, rings, symmetries)
        | rules.gap_stays_open(claim, rings, symmetries)
        | rules.filling_forbids_gap(claim, rings, symmetries)
        | rules.order_lacks_partner(claim, rings, symmetries)
    )
    if len(survey.terms[0]) == 2:
        wrong |= rules.umklapp_opens_gap(claim, rings, symmetries)
    return _status(wrong, plan.accurate & rules.gapless_energy_is_rough(claim, rings, symmetries))


def _survey(plan: _Plan, claim: Claim, terms: Terms) -> _Survey:
    """The larger ring is solved only if the smaller leaves a doubt, or the scheme is accurate."""
    assert plan.rings is not None
    size, charges = _norm(terms), conserved_charges(terms)
    size = jnp.where(size > 0, size, 1)
    terms = tuple(term / size for term in terms)
    claim = Claim(claim.kind, *(number / size for number in claim[1:]))

    small, solve_large = (
        solve_ring(plan.rings[0], terms),
        functools.partial(solve_ring, plan.rings[1]),
    )
    doubt = (claim.ordered | claim.disordered) & _is_charged(charges)
    doubt |= rules.gap_is_far_above(claim, small.spacing) | rules.gap_is_clear(claim, small.spacing)
    doubt |= rules.has_low_multiplet(claim, small.levels)
    if len(terms[0]) == 2:
        densities = charge_densities(plan.rings[0], small, charges)
        doubt |= rules.neutral_level_is_lowest(claim, small.levels, densities)
    if plan.accurate:
        large = solve_large(terms)
        doubt |= rules.gapless_energy_is_off(claim, _rings(plan, small, large))
    else:
        large = only_if(doubt | rules.energy_is_far_from(claim, small.energy), solve_large, terms)
    return _Survey(claim, terms, charges, small, large, plan.lowest & doubt)


def _symmetries(plan: _Plan, survey: _Survey) -> Symmetries:
    assert plan.rings is not None
    short, long = plan.rings
    odd = solve_ring(short + 1, survey.terms)
    rings = (short, survey.small), (long, survey.large), (short + 1, odd)
    densities = tuple(charge_densities(*ring, survey.charges) for ring in rings)
    fields = biases(long, survey.large, len(survey.terms[0]))
    saturation, reflects = saturated_density(survey.charges), is_own_mirror_image(survey.terms)
    return Symmetries(
        densities, fields[: len(survey.small.levels)], odd.spacing, saturation, reflects
    )


def _rings(plan: _Plan, small: Ring, large: Ring) -> RingPair:
    levels = jnp.stack([small.levels, large.levels[: len(small.levels)]])
    return RingPair(np.array(plan.rings), jnp.stack([small.energy, large.energy]), levels)


def _is_charged(charges: Array) -> Array:
    """Each conserved charge adds 1 to the sum."""
    return jnp.sum(jnp.abs(charges) ** 2) > 0.5


def _norm(terms: Terms) -> Array:
    return jnp.stack([jnp.abs(jnp.linalg.eigvalsh(term)).max() for term in terms]).sum()


def _status(wrong: Array, rough: Array) -> Array:
    return first_problem(flag(wrong, Status.WRONG_GROUND_STATE), flag(rough, Status.RINGS_DISAGREE))
