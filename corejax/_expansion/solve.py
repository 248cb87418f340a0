"""A `Solution` from sums over boxes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._evidence.bounds import evidence_from, product_states_of
from .._kernel.derivatives import distrust
from .._lattices.supercells import Supercell
from .._operators.hamiltonian import (
    Hamiltonian,
    Observables,
    cell_in,
    prepared,
    with_only,
)
from .._operators.terms import Terms
from .._runtime.batching import possibly
from .._runtime.compiling import rehearse
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.status import Status, first_problem, flag, is_traced
from .._step.cutoff import cutoff_status
from .bands import Magnons
from .choice_of_order import among_all_orders
from .goldstone import generators_of, powers_of, zero_modes
from .limits import PartialSums, Powers, ground_limits, in_users_units
from .moments import moments_of, site_waves, wavevector_of
from .partial_sums import Plan, partial_sums
from .phases import (
    Expanded,
    Order,
    bands_of,
    candidates_of,
    expanded,
    gaps_of,
    if_ordered,
    in_its_phase,
    symmetric_of,
)
from .problem import Problem, given_reference, plan_of, problem_of
from .reference import BRANCHES, Reference, in_frame
from .scheme import Expansion
from .solution import Solution, spoiled
from .spectra import momentum_of
from .verdict import Checks, verdict_of

_NOT_THIS_ORDER = np.array(
    [Status.WRONG_GROUND_STATE, Status.NOT_DETERMINED, Status.POOR_REFERENCE], np.int32
)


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
    operators, terms = problem.operators, problem.operators.terms
    names, known = tuple(sorted(probes)), not is_traced(problem)
    symmetric = symmetric_of(plan.of_any_size, operators)
    generators: Any = None
    if (has_rivals := possibly(symmetric.has_rivals)) or scheme.reference is not None:
        generators = generators_of(plan.layout, with_only(h))
    energies: Any = symmetric.energy
    is_simple: Any = np.True_
    if has_rivals:
        energies, _, is_simple = products = product_states_of(plan.shapes, terms, operators.parity)
    evidence = evidence_from(plan.shapes, terms, energies, is_simple)

    if scheme.reference is None:
        candidates = candidates_of(plan, operators, symmetric)
        if known and candidates.has_symmetric:
            own = h, problem, candidates.symmetric, bands, evidence
            rehearse(_about_symmetric, (plan, names), *own)
        if has_rivals and not is_staged() and possibly(problem.sound):
            every = evidence, products
            candidates = among_all_orders(plan, operators, candidates, every, generators)
        found, order = in_its_phase(plan, operators, candidates, bands, problem.sound)
    else:
        order = Order.of_given(given := if_ordered(given_reference(plan, scheme, h), symmetric))
        found = expanded(plan, operators, given, bands, problem.sound)

    checks = _without_goldstone_modes(plan, h, order, evidence)
    if plan.layout.dimensions > 1 and possibly(found.reference.ordered):
        modes = zero_modes(plan.layout, generators, found.reference)
        pairs = zip(sorted(h.observables), operators.observables, strict=True)
        single = {name: parts if name in probes else None for name, parts in pairs}
        powers = powers_of(plan.layout, cell_in(h), generators, modes[1], single)
        checks = Checks(order, modes, evidence, powers)
    result = _finished(plan, names, h, problem, found, bands, checks)
    return dataclasses.replace(result, scheme=scheme)


def _without_goldstone_modes(plan: Plan, h: Hamiltonian, order: Order, evidence: Any) -> Checks:
    dimensions, zero, real = plan.layout.dimensions, np.int32(0), np.finfo(h.terms[0].dtype).dtype
    count, spins = 2**dimensions + len(BRANCHES) - 1, np.zeros((len(plan.cell), 3), np.int32)
    modes = np.zeros((count, dimensions), real), np.zeros(count, np.int32)
    powers = Powers(zero, dict.fromkeys(h.observables, zero), spins)
    return Checks(order, modes, evidence, powers)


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
    sums, reference, occupations = partial_sums(plan, problem.operators, reference, bands, 1, no)
    checks = _without_goldstone_modes(plan, h, Order.of_given(reference), evidence)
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
    bands, reference = bands_of(found), found.reference
    magnons = Magnons(scale**2 * sums.squares, *checks.zero_modes, sums.splits, sums.likeness)
    bands = bands._replace(hopping=scale * bands.hopping, magnons=magnons)
    gaps, angles = gaps_of(bands)
    densities = lax.stop_gradient(reference.densities + sums.density)
    waves = site_waves(plan.cell, *lax.stop_gradient((bands, reference)), densities)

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
        moments=distrust(moments_of(cell_in(h), waves), h.terms, True),
        powers=checks.powers,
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
    period = Supercell(reference.cell if reference.spiral is None else reference.spiral.cell)
    states = lax.stop_gradient(reference.at(period.first(len(reference.states))))
    plain = site_waves(plan.cell, bands, reference, reference.densities)
    doubt = checks.order.doubt * ~checks.order.is_symmetric
    wavevector = lax.stop_gradient(wavevector_of(plan.layout, bands, plain))
    wavevector = distrust(wavevector, h.terms, reference.pitch.any())
    spread = doubt[1] * float(np.linalg.norm(np.linalg.inv(plan.layout.vectors), 2))
    wavevector, spread = spoiled((wavevector, spread), h, jnp.isin(status, _NOT_THIS_ORDER))
    result = Solution(
        energy,
        errors[0] + scale * doubt[0] / sites,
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
        wavevector=wavevector,
        wavevector_error=spread,
    )
    if reference.spiral is not None:
        result = _without_lost_derivatives(plan, h, problem, reference, result)
    return spoiled(result, h, ~problem.sound)


def _without_lost_derivatives(
    plan: Plan, h: Hamiltonian, problem: Problem, reference: Reference, result: Solution
) -> Solution:
    """A coupling that breaks the symmetry about a spiral's axis averages out in its frame.

    That is right at first order, except in an observable that breaks the symmetry too.
    """
    turns, observables = reference.pitch.any(), dict(result.observables)
    every = sorted(observables), plan.observable_shapes, problem.operators.observables
    for name, shapes, terms in zip(*every, strict=True):
        seen = [x[0] for x in in_frame(shapes, terms, reference)]
        kept, whole = (sum(jnp.vdot(x, x).real for x in own) for own in (seen, terms))
        breaks = kept < (1 - tolerances(terms[0].dtype).input) * whole
        observables[name] = distrust(observables[name], h.terms, turns & breaks)
    energy, gap, observables = distrust((result.energy, result.gap, observables), h.terms, turns, 2)
    return dataclasses.replace(result, energy=energy, gap=gap, observables=observables)
