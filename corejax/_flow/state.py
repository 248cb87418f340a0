"""The lattice in the middle of a flow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._operators.hamiltonian import Hamiltonian, sites_in_cell, with_only, without_cell
from .._operators.terms import Terms, spread
from .._runtime.diagnostics import Diagnostics
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import first_problem
from .._sequences.tails import Trend
from .._step.inputs import admitted, scaled
from .._step.observables import Observable, observables_of
from .._step.step import Step
from .._step.traced_scheme import Schedule
from .fixed_point import FixedPoint, Reading


class State(NamedTuple):
    """The lattice after ``steps`` steps: ``energy + scale * weight * h`` per original site."""

    h: Hamiltonian
    """Traceless and of order one, without observables."""
    energy: Array
    scale: Array
    weight: Array
    """Cells per original site."""
    resolution: Array
    """Couplings below this count as zero."""
    steps: Array
    status: Array
    whole: Array
    smooth: Array
    running: Array
    diagnostics: Diagnostics
    trend: Trend


class Carry(NamedTuple):
    """All that goes from one step of a flow to the next."""

    state: State
    observables: dict[str, Observable]
    """Per original site."""
    resolutions: dict[str, Array]
    """For each observable, the size below which it counts as a constant."""
    answer: Reading
    values: dict[str, Array]
    """Both per original site and in the original units; NaN until the flow has ended."""


@program()
def begin(given: Hamiltonian, schedule: Schedule) -> Carry:
    h, status = admitted(given, schedule)
    constant, scale, h = scaled(h)
    sites, resolution = sites_in_cell(h), tolerances(scale.dtype).resolution
    nan = jnp.full_like(scale, jnp.nan)
    state = State(
        h=without_cell(with_only(h)),
        energy=constant / sites,
        scale=scale,
        weight=jnp.full_like(scale, 1 / sites),
        resolution=resolution * scale,
        steps=jnp.int32(0),
        status=status,
        whole=jnp.full(2, schedule[0].keep, jnp.int32),
        smooth=status == 0,
        running=status == 0,
        trend=Trend(*jnp.zeros(3, scale.dtype)),
        diagnostics=Diagnostics(nan, nan, nan, jnp.full(schedule[0].range, nan)),
    )
    observables = {
        name: own._replace(terms=tuple(term / sites for term in own.terms))
        for name, own in observables_of(h).items()
    }
    resolutions = {name: resolution * spread(own.terms) for name, own in observables.items()}
    unknown = Reading(jnp.int32(FixedPoint.NONE), nan, nan, nan)
    return Carry(state, observables, resolutions, unknown, dict.fromkeys(observables, nan))


def fixed_units(state: State) -> State:
    """A step is homogeneous in H, so its units need no derivative."""
    scale, weight, seen = lax.stop_gradient((state.scale, state.weight, state.diagnostics))
    return state._replace(scale=scale, weight=weight, diagnostics=seen)


def after_step(state: State, new: Step, cells: int) -> State:
    """``cells`` is the number of cells in a block."""
    constant, scale, h = scaled(new.h)
    return state._replace(
        h=h,
        energy=state.energy + state.scale * (state.weight / cells) * constant,
        scale=state.scale * scale,
        weight=state.weight / cells,
        steps=state.steps + 1,
        status=first_problem(state.status, new.status),
        whole=jnp.where(state.status == 0, new.whole, state.whole),
        smooth=state.smooth & new.smooth,
        diagnostics=_worst(state, lax.stop_gradient(new.diagnostics)),
    )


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


class History(NamedTuple):
    """H per site of its lattice, in the original units; NaN once the flow has ended."""

    constant: Array
    """Kept apart, since it grows with each step and would drown the on-site term."""
    terms: Terms


@program(static=1)
def blank_history(length: int, state: State) -> History:
    entry = History(state.energy, state.h.terms)
    return jax.tree.map(lambda x: jnp.full((length, *x.shape), jnp.nan, x.dtype), entry)


@program()
def recorded(history: History, number: Any, state: State) -> History:
    state = fixed_units(state)
    entry = History(state.energy / state.weight, tuple(state.scale * t for t in state.h.terms))
    return jax.tree.map(
        lambda rows, x: rows.at[number].set(jnp.where(state.running, x, jnp.nan)), history, entry
    )
