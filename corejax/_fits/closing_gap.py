"""The coupling at which the gap of a scheme of `solve` closes.

Gradient steps find the place. With boxes, the reference of the gapped end is kept throughout, those
steps take the small boxes alone, and secant steps on all of them finish.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._connected.solve import lowest_band
from .._connected.sums import Found, sums_of
from .._expansion.limits import SeriesSums
from .._expansion.partial_sums import Plan
from .._expansion.phases import (
    Expanded,
    bands_of,
    candidates_of,
    expanded,
    gaps_of,
    if_ordered,
    is_beaten,
    symmetric_of,
)
from .._expansion.problem import Problem, given_reference, of_small_boxes, plan_of, problem_of
from .._expansion.scheme import Expansion, Series, is_connected
from .._operators.hamiltonian import Hamiltonian
from .._rings.scheme import Rings
from .._runtime.batching import possibly, select
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.progress import doing
from .._runtime.status import Status, first_problem, flag, is_bad_input
from .._sequences.orders import critical_gap
from .._sequences.poles import RIVALS, zero_of
from .._solve.solve import Method, solution_of
from .crossing import growth_of

_MOST_STEPS = 40
_PILOT = 1e-3
"""The share of the bracket to which the small boxes are solved."""
_RIVALS = 2, 0.4, 0.1
"""The uncertainty is these multiples of how far the rivals of `critical_gap` would move the point.
They were set to cover the errors of the Ising and XY chains, and of three Ising lattices. Those are
cases that docs/performance.md reports, so its table is no independent test of the uncertainty."""
_RAGGED, _SPARE = 3, 5
"""A limit that is so many times as steep as that of the order before has met an intruder state;
smooth sequences reach 2. From that many orders on, the one before can take its place."""


class Gap(NamedTuple):
    limits: Array
    """(4,), as from `critical_gap` or `zero_of`; NaN if the band or the reference is lost."""
    positive: Array
    """Whether every partial sum is."""
    symmetric: Array
    """Whether the reference was the symmetric one."""
    status: Array
    exponent: Any = None
    """Of a series, with its bar."""

    @property
    def is_open(self) -> Array:
        return (self.limits[0] > 0) & self.positive


class Closing(NamedTuple):
    value: Array
    uncertainty: Array
    steps: Array
    status: Array
    symmetric: Array
    used: Array
    """Which of the ``limits`` vanishes there."""
    exponent: Any


class _Secant(NamedTuple):
    gapped: Array
    beyond: Array
    """The two ends of the bracket."""
    x: Array
    """The next coupling to try."""
    last: Array
    limits: Array
    slopes: Array
    """Of the limits."""
    steps: Array


def gap_of(
    h: Hamiltonian, scheme: Any, symmetric: Any, exponent: float | None, plan: Plan | None = None
) -> Gap:
    """With the symmetric reference, the lowest, or for None the first of those that there is."""
    if isinstance(scheme, Rings):
        limits, near, status = growth_of(h, scheme)
        return Gap(limits, near, jnp.asarray(False), status)
    if is_connected(scheme):
        return _of_clusters(exponent, sums_of(h, scheme, {}))
    plan, bands = plan or plan_of(h, scheme), np.int32(scheme.bands or -1)
    problem = problem_of(plan.layout, h, {})
    if scheme.reference is not None:
        own = symmetric_of(plan.of_any_size, problem.operators)
        reference = if_ordered(given_reference(plan, scheme, h), own)
        symmetric = has_symmetric = jnp.zeros((), bool)
    else:
        found = candidates_of(plan, problem.operators)
        has_symmetric = found.has_symmetric
        symmetric = has_symmetric if symmetric is None else symmetric
        reference = select(symmetric, found.symmetric, found.lowest)
    about = expanded(plan, problem.operators, reference, bands, problem.sound)
    return _gap(problem, about, symmetric, has_symmetric)


def closing_point(
    model: Callable[[Array], Hamiltonian],
    ends: Array,
    scheme: Method,
    tolerance: float,
    exponent: float | None,
) -> Closing:
    """It has no derivative."""
    on_boxes = isinstance(scheme, Expansion) and not is_connected(scheme)
    plan = plan_of(model(ends[0]), scheme) if on_boxes else None
    small = plan and of_small_boxes(plan)

    def at_end(x: Array, symmetric: Any) -> Gap:
        """Far beyond the transition large boxes are slow, and small ones can tell."""
        if small != plan and not is_staged():
            gap = gap_of(model(x), scheme, symmetric, exponent, small)
            if not possibly(gap.positive):
                return gap
        return gap_of(model(x), scheme, symmetric, exponent)

    low, high = (at_end(x, None) for x in (ends[0], ends[1]))
    start, symmetric = _from_gapped_end(low, high, ends)
    far = at_end(start.beyond, symmetric) if possibly(low.symmetric != high.symmetric) else low
    status = _bracket_status(low, high, far)

    def with_slope(x: Array) -> tuple[Gap, Array]:
        def limit(x: Array) -> tuple[Array, Gap]:
            gap = gap_of(model(x), scheme, symmetric, exponent, small)
            return gap.limits, gap

        _, slopes, gap = jax.jvp(limit, (x,), (np.ones((), x.dtype),), has_aux=True)
        return gap, slopes

    precision = ends.dtype.type(tolerance) * (ends[1] - ends[0])
    pilot = _searched(
        with_slope, start, precision if small == plan else _PILOT * (ends[1] - ends[0]), status
    )
    found = pilot
    if small != plan:
        start = start._replace(x=pilot.x, slopes=pilot.slopes, steps=pilot.steps)
        found = _searched(
            lambda x: (gap_of(model(x), scheme, symmetric, exponent), None),
            start,
            precision,
            status,
        )
    beaten: Any = np.False_
    if plan and plan.self_consistent:
        beaten = is_beaten(plan, problem_of(plan.layout, model(found.x), {}).operators, symmetric)
    elif is_connected(scheme):
        beaten = solution_of(model(found.x), scheme).status == Status.WRONG_GROUND_STATE
    spare, is_series = plan is not None and plan.orders >= _SPARE, isinstance(scheme, Series)
    own = gap_of(model(found.x), scheme, symmetric, exponent).exponent if is_series else None
    rivals = RIVALS if is_series else _RIVALS
    return _closing(spare, rivals, found, precision, status, beaten, symmetric, own)


@program(static=1)
def _of_clusters(exponent: float | None, found: Found) -> Gap:
    (gaps, _), bands, status = lowest_band(found), found.sums.bands, found.unperturbed.status
    own, positive = None, (gaps > 0).all()
    if isinstance(found.sums, SeriesSums):
        # Far beyond the transition, the lowest sum lies at a momentum where there may be no pole.
        (limits, own), positive = zero_of(gaps, exponent), gaps[-1] > 0
    else:
        limits = critical_gap(gaps, found.sums.noise[0], bands.dimensions)
    limits = jnp.where(bands.orders == len(gaps), limits, jnp.nan)
    return Gap(limits, positive, jnp.asarray(True), status * is_bad_input(status), own)


@program()
def _gap(problem: Problem, own: Expanded, symmetric: Any, has_symmetric: Any) -> Gap:
    bands = bands_of(own)
    gaps = gaps_of(bands)[0]
    limits = critical_gap(gaps, tolerances(gaps.dtype).input, bands.dimensions)
    known = (bands.orders == len(gaps)) & (has_symmetric | ~symmetric) & ~own.needs_complex
    limits = jnp.where(known, lax.stop_gradient(problem.scale) * limits, jnp.nan)
    return Gap(limits, (gaps > 0).all(), symmetric, problem.status)


@program(derivative=False)
def _from_gapped_end(low: Gap, high: Gap, ends: Array) -> tuple[_Secant, Array]:
    """Of two gapped ends, the symmetric one, or else that of the larger gap."""
    larger = jnp.where(
        low.symmetric == high.symmetric, low.limits[0] > high.limits[0], low.symmetric
    )
    from_low = low.is_open & (~high.is_open | larger)
    gapped, beyond = jnp.where(from_low, ends, ends[::-1])
    start = _Secant(
        gapped, beyond, gapped, jnp.nan * gapped, low.limits, jnp.nan * low.limits, jnp.int32(0)
    )
    return start, jnp.where(from_low, low.symmetric, high.symmetric)


@program(derivative=False)
def _bracket_status(low: Gap, high: Gap, far: Gap) -> Array:
    stays_open = jnp.where(low.symmetric == high.symmetric, low.is_open & high.is_open, far.is_open)
    none = flag(stays_open | ~(low.is_open | high.is_open), Status.NO_TRANSITION)
    return first_problem(low.status, high.status, none)


def _searched(
    probe: Callable[[Array], tuple[Gap, Any]], start: _Secant, precision: Array, status: Array
) -> _Secant:
    def advance(s: _Secant) -> _Secant:
        return select(unfinished(s), _advanced(s, *probe(s.x)), s)

    unfinished, numbers = functools.partial(_unfinished, precision, status), itertools.count(1)
    if is_staged():
        return lax.while_loop(unfinished, advance, start)
    while possibly(unfinished(start)):
        with doing(f"step {next(numbers)}"):
            start = advance(start)
    return start


@program(derivative=False)
def _unfinished(precision: Array, status: Array, s: _Secant) -> Array:
    return (status == 0) & (s.steps < _MOST_STEPS) & ~(jnp.abs(s.x - s.last) <= precision)


@program(derivative=False)
def _advanced(s: _Secant, gap: Gap, slopes: Array | None) -> _Secant:
    """A step that leaves the bracket gives way to bisection."""
    secants = (gap.limits - s.limits) / (s.x - s.last)
    slopes = jnp.where(jnp.isfinite(secants), secants, s.slopes) if slopes is None else slopes
    gapped, beyond = jnp.where(gap.is_open, s.x, s.gapped), jnp.where(gap.is_open, s.beyond, s.x)
    x = s.x - gap.limits[0] / slopes[0]
    x = jnp.where((x - gapped) * (x - beyond) <= 0, x, (gapped + beyond) / 2)
    return _Secant(gapped, beyond, x, s.x, gap.limits, slopes, s.steps + 1)


@program(static=2, derivative=False)
def _closing(
    spare: bool,
    rivals: tuple[float, ...],
    s: _Secant,
    precision: Array,
    status: Array,
    beaten: Array,
    symmetric: Array,
    exponent: Any,
) -> Closing:
    own, earlier = jnp.abs(s.slopes[:2])
    ragged = spare & (own > _RAGGED * earlier)
    # A steep stretch of a ragged limit must not make its rivals look close.
    shifts = jnp.abs(s.limits[1:] - s.limits[0]) / jnp.minimum(own, earlier)
    missed = flag(~ragged & ~(jnp.abs(s.limits[0]) <= 10 * precision * own), Status.NOT_CONVERGED)
    value = s.x - jnp.where(ragged, s.limits[1] / s.slopes[1], 0)
    uncertainty = shifts @ np.array(rivals, s.x.dtype) + precision
    value, uncertainty = jnp.where(status == 0, jnp.stack([value, uncertainty]), jnp.nan)
    status = first_problem(status, missed, flag(beaten, Status.POOR_REFERENCE))
    return Closing(
        value, uncertainty, s.steps + 3, status, symmetric, ragged.astype(jnp.int32), exponent
    )
