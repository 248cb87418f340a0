"""The lattice in the middle of a flow, and what can be said of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._description.hamiltonian import Hamiltonian
from .._description.operators import Terms, largest_entry, without_constant
from .._kernel.derivatives import freeze
from .._kernel.precision import tolerances
from .._kernel.status import Status, first_problem
from .fixed_point import FixedPoint, Reading, read_classical
from .scheme import Scheme, longest_term
from .step import scaled, step

_FLAT_BAND = 1e-2
"""The largest error of a reading that may replace a step with a cut level or a weak overlap."""
_NEARLY_CLASSICAL = 1e-3
"""The same, for a step that merely has no derivative."""


class State(NamedTuple):
    """The lattice after ``steps`` steps: ``energy + scale * weight * h`` per original site."""

    h: Hamiltonian
    """Traceless and of order one. Its observables are per original site."""
    energy: Array
    scale: Array
    weight: Array
    """Sites per original site."""
    steps: Array
    status: Array
    whole: Array
    smooth: Array
    running: Array


class Limits(NamedTuple):
    """Sizes below which the flow takes what is left of an operator for zero."""

    energy: Array
    observables: dict[str, Array]
    steps: int


def begin(
    h: Hamiltonian, status: Array, scheme: Scheme, max_steps: int
) -> tuple[State, Reading, Limits]:
    constant, scale, h = scaled(h)
    resolution = tolerances(scale.dtype).resolution
    state = State(
        h=h,
        energy=constant,
        scale=scale,
        weight=jnp.ones_like(scale),
        steps=jnp.int32(0),
        status=status,
        whole=jnp.full(2, scheme.keep, jnp.int32),
        smooth=status == 0,
        running=status == 0,
    )
    nan = jnp.full_like(scale, jnp.nan)
    unknown = Reading(jnp.int32(FixedPoint.NONE), nan, nan, dict.fromkeys(h.observables, nan), nan)
    observables = {name: resolution * _spread(terms) for name, terms in h.observables.items()}
    return state, unknown, Limits(resolution * scale, observables, max_steps)


def visit(scheme: Scheme, limits: Limits, state: State, answer: Reading) -> tuple[State, Reading]:
    """Read a running state, and take a step unless that was the end."""
    resolution = tolerances(state.scale.dtype).resolution
    found, error = read_classical(freeze(state.h, ~state.running))
    left = state.scale * largest_entry(lax.stop_gradient(state.h.terms))
    single = len(state.h.terms[0]) == 1
    classical, faded = error <= resolution, left <= limits.energy
    running = state.running & ~classical & ~faded & (state.steps < limits.steps)

    stepped, stationary = state, jnp.asarray(False)
    if not (single and longest_term(state.h) == scheme.range):
        stepped, bearable = _advance(state._replace(running=running), scheme)
        # Close to a fixed point, bands collapse and a step may have to choose among equals.
        # The reading is then better than the step.
        classical |= running & (error <= bearable)
        stationary = running & (error > _FLAT_BAND) & _unchanged(state, stepped, resolution)
        stationary &= left * state.weight <= 1e-3 * limits.energy
        running &= ~classical & ~stationary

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
        known = _spread(terms) <= limits.observables[name]
        constant = jnp.where(known, without_constant(terms)[0], jnp.nan)
        observables[name] = jnp.where(gapped, found.observables[name], constant)
    reading = Reading(
        kind,
        state.energy + state.scale * state.weight * jnp.where(classical, found.energy, settled),
        jnp.select([gapped, kind == FixedPoint.GAPLESS], [state.scale * found.gap, 0], jnp.nan),
        observables,
        jnp.where(kind == FixedPoint.ORDERED, state.scale * state.weight * found.splitting, 0),
    )
    stopped = state._replace(h=stepped.h, running=running)
    return _where(running, stepped, stopped), _where(state.running, reading, answer)


class History(NamedTuple):
    """H per site of its lattice, in the original units; NaN once the flow has ended."""

    constant: Array
    """Kept apart, since it grows with each step and would drown the on-site term."""
    terms: Terms


def recorded(state: State) -> History:
    entry = History(state.energy / state.weight, tuple(state.scale * t for t in state.h.terms))
    return jax.tree.map(lambda x: jnp.where(state.running, x, jnp.nan), entry)


def _advance(state: State, scheme: Scheme) -> tuple[State, Array]:
    """The next state, and how inexact a reading may be and still be better than it."""
    state = freeze(state, ~state.running)
    new = step(state.h, scheme, state.running)
    constant, scale, h = scaled(new.h)
    weight = state.weight / scheme.block
    stepped = State(
        h=Hamiltonian(h.terms, jax.tree.map(lambda term: term / scheme.block, h.observables)),
        energy=state.energy + state.scale * weight * constant,
        scale=state.scale * scale,
        weight=weight,
        steps=state.steps + 1,
        status=first_problem(state.status, new.status),
        whole=jnp.where(state.status == 0, new.whole, state.whole),
        smooth=state.smooth & new.smooth,
        running=state.running,
    )
    arbitrary = (new.status == Status.CUT_MULTIPLET) | (new.status == Status.WEAK_OVERLAP)
    return stepped, jnp.select([arbitrary, ~new.smooth], [_FLAT_BAND, _NEARLY_CLASSICAL], 0)


def _unchanged(old: State, new: State, tolerance: float) -> Array:
    """Whether every term kept its norm, which no choice of the sites' basis affects."""
    if [t.shape for t in old.h.terms] != [t.shape for t in new.h.terms]:
        return jnp.asarray(False)
    before, after = (
        jnp.stack([jnp.linalg.norm(term) for term in lax.stop_gradient(state.h.terms)])
        for state in (old, new)
    )
    return jnp.abs(before - after * (new.scale / old.scale)).max() <= tolerance * before.max()


def _spread(terms: Terms) -> Array:
    return largest_entry(without_constant(lax.stop_gradient(terms))[1])


def _where(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
