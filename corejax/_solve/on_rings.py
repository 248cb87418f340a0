"""A `Solution` from the rings of a chain."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.ring_band import RingBand
from .._expansion.solution import Solution, spoiled
from .._operators.hamiltonian import Hamiltonian, waves_of
from .._rings.bridge import Found, Problem, from_rings, problem_of, series_of
from .._rings.charged import charged, harmonics
from .._rings.observables import Observable, observable_limit
from .._rings.ring import Ring, Series
from .._rings.scheme import Named, Rings, checked_charges, longest_of, unit_of
from .._rings.verdict import Kind, Verdict, verdict_of
from .._runtime.phase import Phase
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag
from .._sequences.numbers import Estimate
from .._step.cutoff import cutoff_status
from .._step.error import CheckedLevels, checked_levels
from .._step.renormalize import stepped
from .._step.scheme import Scheme
from .of_step import with_step_error


class _Facts(NamedTuple):
    phase: Any
    kind: Any
    momentum: Any
    wavevector: Any
    weights: Any
    """Of the states of one cell, in the longest ring's ground state."""


class OnUnits(NamedTuple):
    """The Hamiltonian whose rings are solved: the user's, or that of a step."""

    h: Hamiltonian
    problem: Problem
    status: Any
    checks: list[CheckedLevels]
    """Both are of the step."""


def on_units(h: Hamiltonian, step: Scheme | None, wanted: Named | None = None) -> OnUnits:
    if step is None:
        return OnUnits(h, problem_of(h, wanted), np.int32(0), [])
    new = stepped(h, step, h)
    return OnUnits(new.hamiltonian, problem_of(new.hamiltonian), new.status, checked_levels(new))


def on_rings(
    h: Hamiltonian, scheme: Rings, known: tuple[OnUnits, Series] | None = None
) -> Solution:
    """It neither raises for bad numbers nor warns. What is ``known`` already saves its time."""
    unit, real = unit_of(h, scheme.step), h.terms[0].real.dtype
    longest, wanted = longest_of(h, scheme), checked_charges(scheme.excitation, "excitation")
    own, series = known or (on_units(h, scheme.step, wanted), None)
    failure = _Facts(
        np.int32(0), np.int32(0), real.type(np.nan), real.type(np.nan), np.zeros(unit.states, real)
    )
    count = 2 + len(h.observables) + (0 if wanted is None else 2 * harmonics(longest) + 1)
    read = functools.partial(_read, longest)
    build = series_of if series is None else lambda _: series
    found = from_rings(read, count, failure, own.problem, _wavevectors(own.h), build)
    result = _finished(1 if own.checks else unit.sites, unit.cells, own.h, own.problem, found)
    if own.checks:
        result = with_step_error(unit.sites, own.status, own.checks, own.h.observables, result)
    return dataclasses.replace(result, scheme=scheme)


def _wavevectors(h: Hamiltonian) -> list[float | None]:
    angles = {name: 2 * np.pi * int(w.turns[0]) / w.period for name, w in waves_of(h).items()}
    return [angles.get(name) for name in sorted(h.observables)]


def _read(longest: int, series: Series, given: list[Observable]) -> tuple[list[Estimate], _Facts]:
    verdict = verdict_of(series, longest)
    observables = [observable_limit(series, verdict, own) for own in given]
    verdict, band = (
        (verdict, []) if series.chain.wanted is None else charged(series, verdict, longest)
    )
    ring = series[verdict.lengths[-1]]
    weights = ring.ground.density(1).diagonal().real / ring.length
    wavevector = _wavevector(ring, verdict)
    facts = _Facts(verdict.phase.value, verdict.kind.value, verdict.momentum, wavevector, weights)
    return [verdict.energy, verdict.gap, *observables, *band], facts


def _wavevector(ring: Ring, verdict: Verdict) -> float:
    """The smallest step between the momenta of the ground states: 2π over their period."""
    if verdict.phase not in (Phase.ORDERED, Phase.DIMERIZED) or verdict.pinning is None:
        return 0.0 if verdict.phase == Phase.DISORDERED else np.nan
    momenta = np.array([level.momentum for level in verdict.pinning.ground_states(ring)])
    steps = np.rint((momenta - momenta[0]) * ring.length / (2 * np.pi)).astype(int)
    return 2 * np.pi * (math.gcd(ring.length, *steps) % ring.length) / ring.length


@program(static=2)
def _finished(sites: int, cells: int, h: Hamiltonian, problem: Problem, found: Found) -> Solution:
    """Its numbers are divided among so many ``sites``, and its momenta among the ``cells``."""
    scale, facts = lax.stop_gradient(problem.scale), found.facts
    energy = (problem.constant + scale * found.values[0]) / sites
    # Couplings that count as zero, and the last digits of the constant.
    noise = 10 * tolerances(scale.dtype).symmetry * problem.largest
    noise += 4 * jnp.finfo(scale.dtype).eps * jnp.abs(lax.stop_gradient(energy))

    (values, squares), (errors, moves) = (jnp.split(x, [2 + len(h.observables)]) for x in found[:2])
    band = None
    if problem.wanted is not None:
        spread = scale**2 * moves[:-1].sum()
        band = RingBand(scale**2 * squares[:-1].reshape(2, -1), spread, scale * moves[-1] + noise)

    def named(numbers: Array) -> dict[str, Array]:
        return dict(zip(sorted(h.observables), numbers[2:] / sites, strict=True))

    gap, gap_error = scale * found.values[1], scale * found.errors[1] + noise
    blurred = problem.cannot_resolve(jnp.where(facts.kind == Kind.FLAT.value, 0, gap + gap_error))
    status = first_problem(
        problem.status,
        flag(~found.converged | blurred, Status.SOLVER_FAILED),
        flag(facts.kind == Kind.NO_SUCH_STATE.value, Status.EMPTY_SECTOR),
        cutoff_status(h, [facts.weights[:, None]]),
    )
    result = Solution(
        energy,
        scale * found.errors[0] / sites + noise,
        gap,
        gap_error,
        facts.momentum / cells,
        named(values),
        named(errors),
        None,
        status,
        facts.kind,
        None,
        Rings(),
        phase=facts.phase,
        wavevector=(wavevector := facts.wavevector * (1 if cells == 1 else np.nan)),
        wavevector_error=0 * wavevector,
        _band=band,
    )
    return spoiled(result, h, ~found.converged)
