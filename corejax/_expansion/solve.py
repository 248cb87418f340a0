"""A `Solution` from sums over boxes."""

import dataclasses
from typing import Any

import numpy as np
from jax import lax

from .._evidence.bounds import evidence_from, evidence_of
from .._operators.hamiltonian import (
    Hamiltonian,
    Observables,
    prepared,
    with_only,
)
from .._operators.terms import Terms
from .._runtime.batching import possibly
from .._runtime.compiling import rehearse
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag, is_traced
from .._step.cutoff import cutoff_status
from .goldstone import breaks_continuous_symmetry
from .partial_sums import Plan, partial_sums
from .phases import (
    Expanded,
    Order,
    bands_of,
    candidates_of,
    expanded,
    gaps_of,
    in_its_phase,
    symmetric_of,
)
from .problem import Problem, given_reference, plan_of, problem_of
from .quantities import PartialSums, ground_limits, in_users_units, momentum_of
from .scheme import Expansion
from .solution import Solution, spoiled
from .verdict import Checks, verdict_of


def expandable(
    h: Any, scheme: Expansion, observables: Observables | None, real: Any
) -> Hamiltonian:
    """``h`` as `on_boxes` takes it; an error unless ``scheme`` suits it."""
    h = prepared(h, observables, real)
    plan = plan_of(h, scheme)
    if scheme.reference is not None and given_reference(plan, scheme, h).states.imag.any():
        h = dataclasses.replace(h, terms=tuple(term + 0j for term in h.terms))
    return h


def on_boxes(h: Hamiltonian, scheme: Expansion, probes: dict[str, Terms]) -> Solution:
    """It neither raises for bad numbers nor warns."""
    plan, bands = plan_of(h, scheme), np.int32(-1 if scheme.bands is None else scheme.bands)
    problem = problem_of(plan.layout, h, probes)
    operators = problem.operators
    names, known = tuple(sorted(probes)), not is_traced(problem)
    symmetric = symmetric_of(plan.of_any_size, operators)
    if possibly(symmetric.has_rivals):
        evidence = evidence_of(plan.shapes, operators.terms, operators.parity)
    else:
        evidence = evidence_from(plan.shapes, operators.terms, symmetric.energy, np.True_)
    if scheme.reference is None:
        candidates = candidates_of(plan, operators, symmetric)
        if known and candidates.has_symmetric:
            own = h, problem, candidates.symmetric, bands, evidence
            rehearse(_about_symmetric, (plan, names), *own)
        found, order = in_its_phase(plan, operators, candidates, bands, problem.sound)
    else:
        reference = given_reference(plan, scheme, h)
        found = expanded(plan, operators, reference, bands, problem.sound)
        order = Order(np.False_, np.False_, reference.states)
    goldstone: Any = np.False_
    if plan.layout.dimensions > 1 and possibly(~order.is_symmetric):
        goldstone = breaks_continuous_symmetry(plan.layout, with_only(h), found.reference.states)
    checks = Checks(order, goldstone, evidence)
    result = _finished(plan, names, h, problem, found, bands, checks)
    return dataclasses.replace(result, scheme=scheme)


def _about_symmetric(
    plan: Plan,
    names: tuple[str, ...],
    h: Hamiltonian,
    problem: Problem,
    reference: Any,
    bands: Any,
    evidence: Any,
) -> None:
    """The programs of `on_boxes`, as it needs them where there is a symmetric reference."""
    no: Any = np.False_
    operators, order = problem.operators, Order(no, no, reference.states)
    sums, occupations = partial_sums(plan, operators, reference, bands, 1, no)
    checks = Checks(order, no, evidence)
    _finished(
        plan, names, h, problem, Expanded(sums, reference, occupations, no, no), bands, checks
    )


@program(static=2)
def _finished(
    plan: Plan,
    probes: tuple[str, ...],
    h: Hamiltonian,
    problem: Problem,
    found: Expanded,
    wanted: Any,
    checks: Checks,
) -> Solution:
    sums, sites, scale = found.sums, len(plan.cell), lax.stop_gradient(problem.scale)
    bands = bands_of(found)
    bands = bands._replace(hopping=scale * bands.hopping)
    gaps, angles = gaps_of(bands)

    every = in_users_units(
        PartialSums,
        h,
        (scale, problem.constant),
        sums.totals,
        bands=bands,
        creation={name: sums.creation[:, :, :, i] for i, name in enumerate(probes)},
        correlations={name: sums.correlations[:, :, :, i] for i, name in enumerate(probes)},
        is_real=found.is_real,
        block=plan.layout.block,
        sites=sites,
    )
    (energy, gap, values), errors = ground_limits(dataclasses.replace(every, gap=gaps))

    own = (energy * sites - problem.constant, errors[0] * sites, gap, errors[1], gaps)
    verdict = verdict_of(plan, found, checks, wanted, *(x / scale for x in own))
    status = first_problem(
        problem.status,
        flag(~sums.quality.converged.all(), Status.SOLVER_FAILED),
        flag((wanted > 0) & ~sums.whole, Status.CUT_MULTIPLET),
        verdict.status,
        cutoff_status(h, [found.occupations]),
    )
    momentum = momentum_of(plan.layout, angles)
    gap, gap_error = spoiled((scale * verdict.gap, scale * verdict.error), h, verdict.no_gap != 0)
    momentum, gaps = spoiled((momentum, gaps), h, ~verdict.has_band)
    every = dataclasses.replace(every, gap=gaps)
    states = lax.stop_gradient(found.reference.states)
    result = Solution(
        energy,
        errors[0],
        gap,
        gap_error,
        momentum,
        values,
        errors[2],
        states,
        status,
        verdict.no_gap * problem.sound,
        every,
        Expansion(),
        phase=verdict.phase * (status == 0),
    )
    return spoiled(result, h, ~problem.sound)
