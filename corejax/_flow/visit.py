"""One turn of a flow: read the lattice, and take a step or, at the end, answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.derivatives import freeze
from .._lattices.blocking import blocking_of
from .._operators.hamiltonian import geometry_of
from .._operators.terms import spread, without_constant
from .._runtime.batching import possibly, select
from .._runtime.programs import program
from .._sequences.tails import rest_of_flow
from .._step.observables import Observable
from .._step.step import Step, shapes_in_use, step
from .._step.traced_scheme import TracedScheme
from . import stopping
from .fixed_point import FixedPoint, Reading
from .solve_fixed_point import Ground, read_classical
from .state import Carry, State, after_step, fixed_units


class _Verdict(NamedTuple):
    classical: Array
    """Whether the classical reading is the answer."""
    stationary: Array
    running: Array
    ended: Array
    """In this very turn."""


def visit(scheme: TracedScheme, max_steps: Any, carry: Carry, reshapes: bool = False) -> Carry:
    """A step that ``reshapes`` the lattice is taken even after the end, on nothing."""
    state, observables, resolutions, answer, values = carry
    old, least = [*observables.values()], [resolutions[name] for name in observables]
    constant = stopping.observables_are_constant(old, least) if old else np.True_
    count = shapes_in_use(state.h, observables)
    state, reading, error, ground, verdict = _read(count, state, constant, max_steps)

    after, carried = state._replace(running=verdict.running), observables
    if len(state.h.terms[0]) > 1 and (reshapes or possibly(verdict.running)):
        new, carried, _ = step(state.h, observables, scheme, state.scale, verdict.running)
        now = [carried[name] for name in observables]
        stalled = stopping.observables_have_stalled(old, now, least) if old else np.True_
        cells = blocking_of(geometry_of(state.h).lattice, scheme.block).cells
        after, verdict = _judged(cells, state, new, error, verdict, stalled)

    if possibly(verdict.ended):
        found = _answer(state, reading, verdict)
        own = {
            name: _value(observables[name], resolutions[name], ground, found.kind, state.running)
            for name in values
        }
        answer, values = select(verdict.ended, (found, own), (answer, values))
    return Carry(after, carried, resolutions, answer, values)


@program(static=1)
def _read(
    count: int, state: State, constant: Any, max_steps: Array
) -> tuple[State, Reading, Array, Ground, _Verdict]:
    """The reading has its gap in the original units. The verdict says whether to try a step."""
    state = fixed_units(state)
    reading, (error, quantum), ground = read_classical(freeze(state.h, ~state.running), count)
    gap = state.scale * reading.gap
    trend, rest, steady = rest_of_flow(state.trend, gap, state.scale * quantum, error)
    summed = stopping.has_geometric_tail(state, steady)
    classical = stopping.is_classical(state, error) | summed
    nothing_left = stopping.couplings_have_vanished(state) & constant
    running = state.running & ~classical & ~nothing_left & (state.steps < max_steps)
    reading = reading._replace(gap=gap + jnp.where(summed, rest, 0))
    verdict = _Verdict(classical, jnp.asarray(False), running, state.running & ~running)
    return state._replace(trend=trend), reading, error, ground, verdict


@program(static=1)
def _judged(
    cells: int, state: State, new: Step, error: Array, verdict: _Verdict, stalled: Any
) -> tuple[State, _Verdict]:
    """Accept the step, or find in it a reason to have stopped before."""
    state, tried = fixed_units(state), verdict.running
    stepped = after_step(freeze(state, ~tried), new, cells)
    classical = verdict.classical | (tried & stopping.step_is_worse_than_reading(new, error))
    stationary = tried & stopping.is_stationary(state, stepped, error)
    # With no gap left to find, steps go on only for the sake of an observable.
    useless = stopping.couplings_have_vanished(state) & (stalled | ~stopping.step_is_sound(new))
    running = tried & ~classical & ~stationary & ~useless
    after = select(running, stepped, state._replace(h=stepped.h))._replace(running=running)
    return after, _Verdict(classical, stationary, running, state.running & ~running)


@program()
def _answer(state: State, reading: Reading, verdict: _Verdict) -> Reading:
    state = fixed_units(state)
    single, gapless = len(state.h.terms[0]) == 1, stopping.couplings_have_vanished(state)
    kind = jnp.select(
        [jnp.asarray(single), gapless, verdict.classical, verdict.stationary],
        [FixedPoint.SINGLE_STATE, FixedPoint.GAPLESS, reading.kind, FixedPoint.ENTANGLED],
        FixedPoint.NONE,
    ).astype(jnp.int32)
    unit, nan = state.scale * state.weight, jnp.full_like(state.scale, jnp.nan)
    rest = jnp.where(stopping.energy_has_converged(state), 0, nan)
    return Reading(
        kind,
        state.energy + unit * jnp.where(verdict.classical, reading.energy, rest),
        jnp.select([_is_gapped(kind), kind == FixedPoint.GAPLESS], [reading.gap, 0], nan),
        jnp.where(kind == FixedPoint.ORDERED, unit * reading.splitting, 0),
    )


@program()
def _value(
    observable: Observable, resolution: Array, ground: Ground, kind: Array, running: Array
) -> Array:
    """Without a ground state, an observable is known only once nothing but its constant is left."""
    terms, wave = freeze(observable.terms, ~running), observable.wave
    constant = without_constant(terms)[0]
    if wave is not None:
        constant = jnp.where(jnp.all(wave.turns == 0), jnp.abs(constant), 0)
    constant = jnp.where(spread(terms) > resolution, jnp.nan, constant.real)
    if ground is None:
        return constant
    return jnp.where(_is_gapped(kind), ground.value(terms, wave), constant)


def _is_gapped(kind: Array) -> Array:
    return (kind == FixedPoint.DISORDERED) | (kind == FixedPoint.ORDERED)
