"""Close in on the point where a flow changes its destination.

Near a continuous transition gap / (d gap / dx) is proportional to x - x_c, on both sides,
which gives a Newton step. At a first-order one the tangents of the energy cross at x_c.
A step that leaves the bracket, or makes no progress, gives way to bisection.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._runtime.batching import possibly, select
from .._runtime.diagnostics import Diagnostics
from .._runtime.programs import is_staged, program
from .._runtime.progress import doing
from .scaling import Scaling

_MOST_FLOWS = 80
_MOST_STRIDES = 3
_STEPS_IN_A_DRIFT = 4
_PROGRESS = 0.8
"""Gradient steps go on while they, or the reach, shrink by this factor."""


class Probe(NamedTuple):
    """One flow."""

    x: Array
    phase: Array
    status: Array
    energy: Array
    slope: Array
    gap: Array
    reach: Array
    """gap / (d gap / dx), or infinity where that cannot be trusted."""
    scaling: Scaling
    diagnostics: Diagnostics


class Side(NamedTuple):
    """The probes on one side of the transition."""

    end: Probe
    """The innermost."""
    near: Probe
    """The innermost whose gap closes towards the transition."""
    far: Probe
    """The one before that."""


class Bracket(NamedTuple):
    low: Side
    high: Side
    scaling: Scaling
    """From the flow that came closest to the critical surface."""
    estimate: Array
    """Of the transition; always inside the bracket."""
    move: Array
    """How far that is from the nearer end."""
    tolerance: Array
    strides: Array
    flows: Array

    @property
    def best(self) -> Probe:
        low, high = self.low.near, self.high.near
        return select(jnp.abs(low.reach) <= jnp.abs(high.reach), low, high)

    @property
    def resolution(self) -> Array:
        """Far below the scheme's drift, flows run wild and their destinations alternate."""
        drift = jnp.nan_to_num(self.scaling.distance, posinf=0)
        return jnp.maximum(self.tolerance, drift / _STEPS_IN_A_DRIFT)

    @property
    def closed(self) -> Array:
        return self.high.end.x - self.low.end.x <= 2 * self.resolution


def search(
    probe: Callable[[Array], Probe], low: Probe, high: Probe, tolerance: Array, usable: Array
) -> Bracket:
    """Narrow the bracket between two probes until it is closed, if it is ``usable``."""

    def advance(turn: tuple[Bracket, Array, Array]) -> tuple[Bracket, Array, Array]:
        s, x, wanted = turn
        s = select(wanted, _recorded(s, probe(x), low, high), s)
        return s, *_next_point(s, usable)

    start, numbers = _begun(low, high, tolerance), itertools.count(3)
    turn = start, *_next_point(start, usable)
    if is_staged():
        return lax.while_loop(lambda turn: turn[2], advance, turn)[0]
    while possibly(turn[2]):
        with doing(f"flow {next(numbers)}"):
            turn = advance(turn)
    return turn[0]


@program(derivative=False)
def _begun(low: Probe, high: Probe, tolerance: Array) -> Bracket:
    start = Bracket(
        low=_side(low, -1),
        high=_side(high, 1),
        scaling=_closer(low.scaling, high.scaling),
        estimate=low.x,
        move=2 * (high.x - low.x),
        tolerance=tolerance,
        strides=jnp.int32(0),
        flows=jnp.int32(2),
    )
    return _proposed(start, jnp.abs(high.slope - low.slope), False)


@program(derivative=False)
def _next_point(s: Bracket, usable: Array) -> tuple[Array, Array]:
    """And whether the search needs one."""
    unfinished = usable & ~s.closed & (s.flows < _MOST_FLOWS)
    # Stepping just past an estimate that has converged closes the bracket from behind.
    margin = jnp.minimum(1.9 * s.resolution, (s.high.end.x - s.low.end.x) / 2)
    x = jnp.clip(s.estimate, s.low.end.x + margin, s.high.end.x - margin)
    # In a batch, a finished search probes NaN, on which the flow spends nothing.
    return jnp.where(unfinished, x, jnp.nan), unfinished


def _side(end: Probe, sign: int) -> Side:
    near = end._replace(reach=jnp.where(sign * end.reach > 0, end.reach, jnp.inf))
    return Side(end, near, near)


@program(derivative=False)
def _recorded(s: Bracket, new: Probe, low: Probe, high: Probe) -> Bracket:
    """The search after one more probe; ``low`` and ``high`` are those it began with."""

    def moved(side: Side, sign: int) -> Side:
        closes = (sign * new.reach > 0) & jnp.isfinite(new.reach)
        return select(closes, Side(new, new, side.near), side._replace(end=new))

    # A third destination ends the phase that the search is coming from.
    is_low = (new.phase == low.phase) | ((new.phase != high.phase) & (s.best.x >= new.x))
    after = s._replace(
        low=select(is_low, moved(s.low, -1), s.low),
        high=select(is_low, s.high, moved(s.high, 1)),
        scaling=_closer(new.scaling, s.scaling),
        flows=s.flows + 1,
    )
    closer = jnp.abs(after.best.reach) < _PROGRESS * jnp.abs(s.best.reach)
    return _proposed(after, jnp.abs(high.slope - low.slope), closer)


def _proposed(s: Bracket, first_jump: Array, closer: Any) -> Bracket:
    """``s`` with a new estimate; ``closer`` says that the last probe shortened the reach."""
    low, high = s.low.end, s.high.end

    def power(first: Probe, second: Probe, otherwise: Any) -> Array:
        secant = (first.reach - second.reach) / (first.x - second.x)
        return jnp.where((secant > 0.1) & (secant < 10), secant, otherwise)

    shared = power(s.low.near, s.high.near, 1)
    steps = jnp.stack([p.near.reach / power(p.near, p.far, shared) for p in (s.low, s.high)])
    closing = (jnp.stack([s.low.near.x, s.high.near.x]) - steps)[jnp.argsort(jnp.abs(steps))]
    jump, width = low.slope - high.slope, high.x - low.x
    crossing = low.x + (high.energy - low.energy - high.slope * width) / jump
    crossing = jnp.where(jnp.abs(jump) > first_jump / 2, crossing, jnp.nan)

    candidates = jnp.append(closing, crossing)
    moves = jnp.minimum(candidates - low.x, high.x - candidates)
    trusted = s.closed | (jnp.abs(moves) < _PROGRESS * s.move) | (closer & (jnp.arange(3) < 2))
    sound = (moves > -s.resolution) & trusted
    from_low = s.estimate - low.x <= high.x - s.estimate
    # Bisection would throw away an end that is nearly critical, so short strides come first.
    stride = 2 * jnp.maximum(s.scaling.distance, s.resolution) * 4**s.strides
    striding = ~sound.any() & (stride < width / 2) & (s.strides < _MOST_STRIDES)
    stride = jnp.where(striding, stride, width / 2)
    guarded = jnp.where(from_low, low.x + stride, high.x - stride)
    x = jnp.where(sound.any(), candidates[jnp.argmax(sound)], guarded)
    x = jnp.clip(x, low.x, high.x)
    move = jnp.minimum(x - low.x, high.x - x)
    return s._replace(estimate=x, move=move, strides=s.strides + striding)


def _closer(first: Scaling, second: Scaling) -> Scaling:
    return select(first.distance < second.distance, first, second)
