"""A `Solution` from sums over boxes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._operators.hamiltonian import Hamiltonian, Observables, prepared, states_at_cutoff, waves_of
from .._operators.terms import Terms, largest_entry
from .._runtime.phase import Phase
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag
from .._step.cutoff import cutoff_status
from .partial_sums import Plan
from .phases import Expanded, bands_of, expanded, gaps_of, has_closed, in_its_phase
from .problem import FEWEST_ORDERS, Problem, given_reference, plan_of, problem_of
from .quantities import Part, PartialSums, ground_numbers
from .scheme import Expansion
from .solution import NoGap, Solution, spoiled

_LEAST_WEIGHT = 0.5
"""Of the reference in the vacuum of a box, for each block."""
_GOLDSTONE = 0.05
"""The partial sums of a Goldstone mode may dip below zero by this share of the first."""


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
    ordered: Any = np.False_
    if scheme.reference is None:
        found, ordered = in_its_phase(plan, problem.operators, bands, problem.sound)
    else:
        reference = given_reference(plan, scheme, h)
        found = expanded(plan, problem.operators, reference, bands, problem.sound)
    found = found if states_at_cutoff(h).any() else found._replace(last=None)  # type: ignore[arg-type]
    result = _finished(plan, tuple(sorted(probes)), h, problem, found, bands, ordered)
    return dataclasses.replace(result, scheme=scheme)


@program(static=2, optimize=1)
def _finished(
    plan: Plan,
    probes: tuple[str, ...],
    h: Hamiltonian,
    problem: Problem,
    found: Expanded,
    wanted: Any,
    ordered: Any,
) -> Solution:
    sums, sites, scale = found.sums, len(plan.cell), lax.stop_gradient(problem.scale)
    bands, tolerance = bands_of(found), tolerances(scale.dtype)
    bands = bands._replace(hopping=scale * bands.hopping)
    gaps, angles = gaps_of(bands)
    reasons = (
        wanted == 0,
        bands.used == 0,
        bands.orders < FEWEST_ORDERS,
        ordered & (plan.layout.dimensions == 1),
    )
    no_gap = first_problem(*map(flag, reasons, NoGap))  # type: ignore[arg-type]

    values = dict(zip(sorted(h.observables), sums.totals[:, 1:].T / sites, strict=True))
    noise = {name: largest_entry(lax.stop_gradient(h.observables[name])) for name in values}
    every = PartialSums(
        energy=(scale * sums.totals[:, 0].real + problem.constant) / sites,
        gap=gaps,
        observables={n: _modulus(x) if n in waves_of(h) else x.real for n, x in values.items()},
        bands=bands,
        creation={name: sums.creation[:, :, :, i] for i, name in enumerate(probes)},
        correlations={name: sums.correlations[:, :, :, i] for i, name in enumerate(probes)},
        noise=(
            tolerance.input * scale,
            {n: tolerance.input * jnp.where(x > 0, x, 1) for n, x in noise.items()},
        ),
        is_real=found.is_real,
        geometry=plan.layout.geometry,
        block=plan.layout.block,
        sites=sites,
    )
    (energy, gap, values), errors = (
        ground_numbers(part, every) for part in (Part.VALUE, Part.ERROR)
    )

    depth = jnp.where(ordered, _GOLDSTONE, tolerance.resolution)
    negative = (gap < -errors[1]) | has_closed(gaps, bands, depth)
    poor = negative | found.needs_complex | (sums.quality.vacuum_overlap[-1] < _LEAST_WEIGHT)
    status = first_problem(
        problem.status,
        flag(~sums.quality.converged.all(), Status.SOLVER_FAILED),
        flag((wanted > 0) & ~sums.whole, Status.CUT_MULTIPLET),
        flag(poor, Status.POOR_REFERENCE),
        jnp.int32(0) if found.last is None else cutoff_status(h, [jnp.abs(found.last[:1].T) ** 2]),
    )
    vectors = np.array(plan.layout.blocking.vectors) @ plan.layout.geometry.lattice.vectors
    momentum = np.linalg.inv(vectors).astype(angles.dtype) @ angles
    momentum = momentum[0] if plan.layout.dimensions == 1 else momentum
    # Within its bar of zero, a gap is not negative.
    gap = jnp.where(negative, gap, jnp.maximum(gap, 0))
    gap, gap_error, momentum, gaps = spoiled((gap, errors[1], momentum, gaps), h, no_gap != 0)
    every = dataclasses.replace(every, gap=gaps)
    signs = [ordered, gap > gap_error, gap <= gap_error]
    phase = jnp.select(signs, [Phase.ORDERED, Phase.DISORDERED, Phase.GAPLESS], Phase.UNKNOWN)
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
        no_gap * problem.sound,
        every,
        Expansion(),
        phase=jnp.where((status == 0) & plan.self_consistent, phase, Phase.UNKNOWN).astype(
            jnp.int32
        ),
    )
    return spoiled(result, h, ~problem.sound)


def _modulus(values: Array) -> Array:
    squares = (values * values.conj()).real
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
