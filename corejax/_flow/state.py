"""The lattice in the middle of a flow, and what can be said of it."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel.derivatives import freeze
from .._lattices.blocking import blocking_of
from .._operators.hamiltonian import Hamiltonian, sites_in_cell, states_at_cutoff, waves_of
from .._operators.terms import Terms, largest_entry, spread, without_constant
from .._operators.waves import Waves
from .._runtime.batching import select
from .._runtime.diagnostics import Diagnostics
from .._runtime.precision import tolerances
from .._runtime.status import Status, first_problem
from .._step.inputs import scaled
from .._step.step import step
from .._step.traced_scheme import Rules
from .fixed_point import FixedPoint, Reading
from .gap_tail import Trend, extrapolated
from .solve_fixed_point import read_classical

SETTLING_STEPS = 3
"""In fewer steps, a perturbation has not yet flowed to where the fixed point can read it."""
_FLAT_BAND = 1e-2
"""The largest error of a reading that may replace a step with a cut level or a weak overlap."""
_NEARLY_CLASSICAL = 1e-3
"""The same, for a step that merely has no derivative."""
_CLASSICAL = 4e-5
"""The error of a reading at which a settled flow ends. It is first order in the gap alone."""
_SHRINKING = 0.9


class State(NamedTuple):
    """The lattice after ``steps`` steps: ``energy + scale * weight * h`` per original site."""

    h: Hamiltonian
    """Traceless and of order one. Its observables are per original site."""
    waves: Waves
    energy: Array
    scale: Array
    weight: Array
    """Cells per original site."""
    steps: Array
    status: Array
    whole: Array
    smooth: Array
    running: Array
    diagnostics: Diagnostics
    trend: Trend


class Limits(NamedTuple):
    """Sizes below which the flow takes what is left of an operator for zero."""

    energy: Array
    observables: dict[str, Array]
    steps: int


def begin(
    h: Hamiltonian, status: Array, rules: Rules, max_steps: int
) -> tuple[State, Reading, Limits]:
    constant, scale, h = scaled(h)
    resolution = tolerances(scale.dtype).resolution
    nan = jnp.full_like(scale, jnp.nan)
    sites = sites_in_cell(h)
    observables = jax.tree.map(lambda term: term / sites, h.observables)
    h = dataclasses.replace(
        h, observables=observables, _cell=h._cell if states_at_cutoff(h).any() else ()
    )
    state = State(
        h=h,
        waves=waves_of(h),
        energy=constant / sites,
        scale=scale,
        weight=jnp.full_like(scale, 1 / sites),
        steps=jnp.int32(0),
        status=status,
        whole=jnp.full(2, rules.keep, jnp.int32),
        smooth=status == 0,
        running=status == 0,
        trend=Trend(*jnp.zeros(3, scale.dtype)),
        diagnostics=Diagnostics(nan, nan, nan, jnp.full(rules.range, nan)),
    )
    unknown = Reading(jnp.int32(FixedPoint.NONE), nan, nan, dict.fromkeys(h.observables, nan), nan)
    observables = {name: resolution * spread(terms) for name, terms in h.observables.items()}
    return state, unknown, Limits(resolution * scale, observables, max_steps)


def visit(rules: Rules, limits: Limits, state: State, answer: Reading) -> tuple[State, Reading]:
    """Read a running state, and take a step unless that was the end."""
    resolution = tolerances(state.scale.dtype).resolution
    found, (error, quantum) = read_classical(freeze(state.h, ~state.running), state.waves)
    left = state.scale * largest_entry(lax.stop_gradient(state.h.terms))
    single = len(state.h.terms[0]) == 1
    trend, rest, steady = extrapolated(
        state.trend, state.scale * found.gap, state.scale * quantum, error
    )
    steady &= state.steps >= SETTLING_STEPS
    classical = (
        (error <= resolution) | ((error <= _CLASSICAL) & (state.steps >= SETTLING_STEPS)) | steady
    )
    faded = left <= limits.energy
    spreads = {name: spread(terms) for name, terms in state.h.observables.items()}
    open_ = {name: size > limits.observables[name] for name, size in spreads.items()}
    running = state.running & ~classical & (state.steps < limits.steps)
    running &= ~faded | _any(open_.values())

    state = state._replace(trend=trend)
    stepped, stationary = state, jnp.asarray(False)
    if not single:
        stepped, bearable = _advance(state._replace(running=running), rules)
        # Close to a fixed point, bands collapse and a step may have to choose among equals.
        # The reading is then better than the step.
        classical |= running & (error <= bearable)
        stationary = running & (error > _FLAT_BAND) & _unchanged(state, stepped, resolution)
        stationary &= left * state.weight <= 1e-3 * limits.energy
        # With no gap left to find, steps go on while they are sound and bring an observable closer.
        closer = _any(
            open_[name] & (spread(terms) < _SHRINKING * spreads[name])
            for name, terms in stepped.h.observables.items()
        )
        running &= ~classical & ~stationary & (~faded | (closer & (bearable == 0)))

    kind = jnp.select(
        [jnp.asarray(single), faded, classical, stationary],
        [FixedPoint.SINGLE_STATE, FixedPoint.GAPLESS, found.kind, FixedPoint.ENTANGLED],
        FixedPoint.NONE,
    ).astype(jnp.int32)
    gapped = (kind == FixedPoint.DISORDERED) | (kind == FixedPoint.ORDERED)
    # Without a ground state, an operator is known only once nothing but its constant is left.
    settled = jnp.where(left * state.weight <= limits.energy, 0, jnp.full_like(left, jnp.nan))
    observables = {}
    for name, terms in state.h.observables.items():
        constant = without_constant(terms)[0]
        if name in state.waves:
            constant = jnp.where(jnp.all(state.waves[name].turns == 0), jnp.abs(constant), 0)
        constant = jnp.where(open_[name], jnp.nan, constant.real)
        observables[name] = jnp.where(gapped, found.observables[name], constant)
    reading = Reading(
        kind,
        state.energy + state.scale * state.weight * jnp.where(classical, found.energy, settled),
        jnp.select(
            [gapped, kind == FixedPoint.GAPLESS],
            [state.scale * found.gap + jnp.where(steady, rest, 0), 0],
            jnp.nan,
        ),
        observables,
        jnp.where(kind == FixedPoint.ORDERED, state.scale * state.weight * found.splitting, 0),
    )
    stopped = state._replace(h=stepped.h, running=running)
    return select(running, stepped, stopped), select(state.running, reading, answer)


class History(NamedTuple):
    """H per site of its lattice, in the original units; NaN once the flow has ended."""

    constant: Array
    """Kept apart, since it grows with each step and would drown the on-site term."""
    terms: Terms


def recorded(state: State) -> History:
    entry = History(state.energy / state.weight, tuple(state.scale * t for t in state.h.terms))
    return jax.tree.map(lambda x: jnp.where(state.running, x, jnp.nan), entry)


def _advance(state: State, rules: Rules) -> tuple[State, Array]:
    """The next state, and how inexact a reading may be and still be better than it."""
    state = freeze(state, ~state.running)
    new = step(state.h, state.waves, rules.in_units_of(state.scale), state.running)
    constant, scale, h = scaled(new.h)
    cells = blocking_of(state.h._geometry.lattice, rules.block).cells
    weight = state.weight / cells
    stepped = State(
        h=dataclasses.replace(h, observables=jax.tree.map(lambda t: t / cells, h.observables)),
        waves=new.waves,
        energy=state.energy + state.scale * weight * constant,
        scale=state.scale * scale,
        weight=weight,
        steps=state.steps + 1,
        status=first_problem(state.status, new.status),
        whole=jnp.where(state.status == 0, new.whole, state.whole),
        smooth=state.smooth & new.smooth,
        running=state.running,
        trend=state.trend,
        diagnostics=_worst(state, new.diagnostics),
    )
    arbitrary = ~jnp.isin(new.status, jnp.array([0, Status.TERMS_DROPPED, Status.CUTOFF_TOO_LOW]))
    return stepped, jnp.select([arbitrary, ~new.smooth], [_FLAT_BAND, _NEARLY_CLASSICAL], 0)


def _any(conditions: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, conditions, jnp.asarray(False))


def _worst(state: State, new: Diagnostics) -> Diagnostics:
    old, first = state.diagnostics, state.steps == 0
    sizes = old.term_sizes
    if sizes.shape == new.term_sizes.shape:
        sizes = jnp.where(first, state.scale * new.term_sizes, sizes)
    return Diagnostics(
        jnp.fmin(old.smallest_accepted, new.smallest_accepted),
        jnp.fmax(old.largest_refused, new.largest_refused),
        jnp.where(first | (new.cut_spacing == 0), new.cut_spacing, old.cut_spacing),
        sizes,
    )


def _unchanged(old: State, new: State, tolerance: float) -> Array:
    """Whether every term kept its norm, which no choice of the sites' basis affects."""
    if [t.shape for t in old.h.terms] != [t.shape for t in new.h.terms]:
        return jnp.asarray(False)
    before, after = (
        jnp.stack([jnp.linalg.norm(term) for term in lax.stop_gradient(state.h.terms)])
        for state in (old, new)
    )
    return jnp.abs(before - after * (new.scale / old.scale)).max() <= tolerance * before.max()
