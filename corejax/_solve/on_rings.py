"""A `Solution` from the rings of a chain."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.solution import Solution, spoiled
from .._operators.hamiltonian import Hamiltonian, sites_in_cell, waves_of
from .._rings.bridge import Found, Problem, from_rings, problem_of
from .._rings.numbers import Estimate
from .._rings.observables import Observable, observable_limit
from .._rings.ring import Series
from .._rings.scheme import Rings, longest_of
from .._rings.verdict import verdict_of
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag
from .._step.cutoff import cutoff_status


class _Facts(NamedTuple):
    phase: Any
    kind: Any
    momentum: Any
    weights: Any
    """Of the states of one cell, in the longest ring's ground state."""


def on_rings(h: Hamiltonian, scheme: Rings, series: Series | None = None) -> Solution:
    """It neither raises for bad numbers nor warns."""
    problem, real, waves = problem_of(h), h.terms[0].real.dtype, waves_of(h)
    wavevectors = [
        2 * np.pi * int(waves[name].turns[0]) / waves[name].period if name in waves else None
        for name in sorted(h.observables)
    ]
    failure = _Facts(np.int32(0), np.int32(0), real.type(np.nan), np.zeros(len(h.terms[0]), real))
    read = functools.partial(_read, longest_of(h, scheme))
    found = from_rings(read, 2 + len(wavevectors), failure, problem, wavevectors, series)
    return dataclasses.replace(_finished(h, problem, found), scheme=scheme)


def _read(longest: int, series: Series, given: list[Observable]) -> tuple[list[Estimate], _Facts]:
    verdict = verdict_of(series, longest)
    observables = [observable_limit(series, verdict, own) for own in given]
    ring = series[verdict.lengths[-1]]
    state = ring.ground.state()
    weights = ring.densities(state, state, 1)[0].diagonal().real
    facts = _Facts(verdict.phase.value, verdict.kind.value, verdict.momentum, weights)
    return [verdict.energy, verdict.gap, *observables], facts


@program()
def _finished(h: Hamiltonian, problem: Problem, found: Found) -> Solution:
    sites, scale, facts = sites_in_cell(h), lax.stop_gradient(problem.scale), found.facts
    energy = (problem.constant + scale * found.values[0]) / sites
    # Couplings that count as zero, and the last digits of the constant.
    noise = 10 * tolerances(scale.dtype).symmetry * scale
    noise += 4 * jnp.finfo(scale.dtype).eps * jnp.abs(lax.stop_gradient(energy))

    def named(numbers: Array) -> dict[str, Array]:
        return dict(zip(sorted(h.observables), numbers[2:] / sites, strict=True))

    status = first_problem(
        problem.status,
        flag(~found.converged, Status.SOLVER_FAILED),
        cutoff_status(h, [facts.weights[:, None]]),
    )
    result = Solution(
        energy,
        scale * found.errors[0] / sites + noise,
        scale * found.values[1],
        scale * found.errors[1] + noise,
        facts.momentum,
        named(found.values),
        named(found.errors),
        None,
        status,
        facts.kind,
        None,
        Rings(),
        phase=facts.phase,
    )
    return spoiled(result, h, ~found.converged)
