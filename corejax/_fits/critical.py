"""The coupling at which a flow changes its destination, or the gap of `solve` closes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.scheme import Series, is_connected
from .._flow.fixed_point import FixedPoint
from .._flow.flow import DEFAULT_MAX_STEPS, admissible
from .._flow.jets import Jet, Numbers, detached, flow_jet, model_jet
from .._flow.result import Flow
from .._flow.state import History
from .._kernel.derivatives import distrust
from .._lattices.blocking import Block, blocking_of
from .._lattices.groups import Groups
from .._operators.hamiltonian import Hamiltonian, Observables, with_only
from .._operators.terms import spread
from .._runtime.batching import constant
from .._runtime.checks import positive_number, raise_if_bad_input
from .._runtime.diagnostics import Diagnostics, unknown
from .._runtime.precision import real_dtype, tolerances
from .._runtime.programs import is_staged, program
from .._runtime.progress import doing
from .._runtime.status import (
    MESSAGES,
    Reported,
    Status,
    first_problem,
    flag,
    is_traced,
    warn_unless_ok,
)
from .._scans.grid import Family, call_family
from .._solve.solve import Method, solvable
from .._step.scheme import Scheme
from .._step.traced_scheme import schedule_of
from .boundary import boundary_shift
from .bracketing import Bracket, Probe, search
from .closing_gap import closing_point, gap_of
from .scaling import scaling

_SMALL_GAP = 0.1
"""Relative to the largest coupling."""
_ORDER_THRESHOLD = 1e-3
"""An order parameter below this, relative to its operator, counts as zero."""
_TOO_WIDE = (
    "the uncertainty exceeds the bracket, so the transition may lie outside it; use a larger "
    "scheme, or widen the bracket"
)
_CLOSING = {
    Status.OK: "ok (the exponents are NaN, as they need a flow or a Series)",
    Status.NO_TRANSITION: (
        "the gap must be open at one end of the bracket and close before the other; move or widen "
        "the bracket, or take larger clusters"
    ),
    Status.NOT_CONVERGED: "the band is lost, or a level jumps, before the gap closes; try a flow",
    Status.POOR_REFERENCE: (
        "another phase has a lower energy before the gap closes, so the transition is of first "
        "order; compare the energies of solve with each reference"
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CriticalPoint(Reported):
    """The result of `critical_point`.

    For a `Scheme`, its uncertainties are those within the scheme. To see the error of the scheme
    itself, compare with another. For a scheme of `solve`, ``uncertainty`` includes that error, and
    ν, z and the diagnostics are NaN. A `Series` gives the `gap_exponent`.

    Attributes:
        value: the critical coupling. It has a first derivative by the family's other couplings.
        uncertainty: how far the flow leaves ``value`` open.
        nu: the exponent of the correlation length: the mean over the well-behaved steps.
        nu_uncertainty: its drift over those steps.
        z: the dynamical exponent, likewise.
        z_uncertainty: its drift.
        continuous: whether the gap closes. If it does not, the exponents are NaN.
        flows: how many flows or solutions the search took.
        status: a `Status` value; ``NOT_DETERMINED`` if the uncertainty exceeds the bracket's width.
        scheme: the scheme that was used.
        diagnostics: those of the flow next to the transition; see `Diagnostics`.
    """

    value: Array
    uncertainty: Array
    nu: Array
    nu_uncertainty: Array
    z: Array
    z_uncertainty: Array
    continuous: Array
    flows: Array
    status: Array
    scheme: Scheme | Method = dataclasses.field(metadata={"static": True})
    diagnostics: Diagnostics = dataclasses.field(repr=False)
    _exponent: Array | None = dataclasses.field(default=None, kw_only=True, repr=False)
    """Of a series: that of the gap, and its uncertainty, along a last axis."""

    @property
    def gap_exponent(self) -> Array:
        """zν: the gap vanishes as this power of the distance from the transition."""
        return self.z * self.nu if self._exponent is None else self._exponent[..., 0]

    @property
    def gap_exponent_uncertainty(self) -> Array:
        if self._exponent is None:
            return self.z * self.nu_uncertainty + self.nu * self.z_uncertainty
        return self._exponent[..., 1]

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        if pick(self.status) == Status.NOT_DETERMINED:
            return _TOO_WIDE
        text = super()._describe(pick)
        if isinstance(self.scheme, Series) and not pick(self.status):
            return text
        if isinstance(self.scheme, Method):
            return _CLOSING.get(pick(self.status), text)
        if pick(self.status) or not math.isnan(pick(self.nu)):
            return text
        reason = (
            "fewer than two steps are well behaved"
            if pick(self.continuous)
            else "the gap stays open"
        )
        return f"{text} (the exponents are NaN, as {reason})"


def critical_point(
    family: Family,
    bracket: Any,
    scheme: Scheme | Method,
    *,
    order_parameter: str | None = None,
    observables: Observables | None = None,
    tolerance: float | None = None,
    precision: str | None = None,
    gap_exponent: float | None = None,
) -> CriticalPoint:
    """Find the transition between the phases at the two ends of a bracket.

    Args:
        family: a function from one coupling to a `Hamiltonian`. It may close over other
            couplings; ``jax.vmap`` and ``jax.grad`` reach them.
        bracket: two values of the coupling, one in each phase.
        order_parameter: the name of an observable. Phases are then told apart by its being
            zero, positive or negative, and not by their kind of fixed point.
        observables: more observables, as in `Hamiltonian.chain`.
        tolerance: where to stop, relative to the width of the bracket. By default 1e-6, or
            4e-4 in float32.
        precision: "float32" or "float64"; by default the widest that JAX allows.
        gap_exponent: zν, if it is known. A `Series` then uses it in place of its own estimate.
    """
    real = real_dtype(precision)
    if gap_exponent is not None and not isinstance(scheme, Series):
        raise ValueError("Only a Series can use a known gap_exponent. Drop it, or pass a Series.")
    exponent = positive_number(gap_exponent, "gap_exponent")
    ends = _checked_bracket(bracket, real)
    tolerance = 2 * tolerances(real).resolution if tolerance is None else tolerance
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    if isinstance(scheme, Method):
        if order_parameter is not None or getattr(scheme, "bands", None) == 0:
            raise ValueError(
                "This scheme finds where its gap closes: no order_parameter or bands=0."
            )
        result = _where_the_gap_closes(family, ends, scheme, tolerance, exponent)
        warn_unless_ok(result)
        return result

    def model(x: Array) -> Hamiltonian:
        h = admissible(call_family(family, x[0]), scheme, observables, real)
        return _with_only(h, order_parameter)

    # The search has no derivative by what the family closes over.
    fixed_model = detached(model, ends[:1]) if is_staged() else model

    def jet_at(x: Array) -> Jet:
        return constant(model_jet(fixed_model, x, 1))

    if scheme.keep == 1 or scheme.range == 1:
        raise ValueError("A transition needs a flow that lasts: keep and range of 2 or more.")

    schedule = schedule_of(scheme, real)

    def probe(x: Array) -> Probe:
        jet = jet_at(x[None])
        result, first = flow_jet(True, DEFAULT_MAX_STEPS, schedule, jet)
        return _probe(len(scheme.first), scheme.block, x, jet[0], result, first)

    with doing("critical_point"):
        low, high = (doing(f"flow {i + 1}")(probe)(ends[i]) for i in range(2))
        status, step, usable = _judged_ends(low, high, real.type(tolerance))
        _raise_if_unusable(status, low, high, order_parameter)
        result, points = _summary(search(probe, low, high, step, usable), status, low, high)
    result = dataclasses.replace(result, status=_held_to_bracket(result, ends), scheme=scheme)

    if is_traced(h := jax.vmap(model)(points)):
        along = jax.vmap(lambda x: jet_at(x)[1])(points)
        result = _with_slope(result, h, boundary_shift(schedule, h, along, result.continuous))
    warn_unless_ok(result)
    return result


def _where_the_gap_closes(
    family: Family, ends: Array, scheme: Method, tolerance: float, exponent: float | None
) -> CriticalPoint:
    def built(x: Array) -> Hamiltonian:
        return with_only(solvable(call_family(family, x), scheme, None, ends.dtype))

    def model(x: Array) -> Hamiltonian:
        """A traced coupling gives connected clusters the same blocks and graphs at every value."""
        return jax.jvp(built, (x,), (x,))[0] if is_connected(scheme) else built(x)

    fixed_model = detached(model, ends[0]) if is_traced(model(ends[0])) else model
    with doing("critical_point"):
        found = closing_point(fixed_model, ends, scheme, tolerance, exponent)
    raise_if_bad_input(found.status, "At an end of the bracket")
    if not is_traced(found.status) and found.status == Status.NO_TRANSITION:
        low, high = map(float, ends)
        raise ValueError(f"No transition in [{low:g}, {high:g}]: {_CLOSING[Status.NO_TRANSITION]}.")
    value, uncertainty, steps, status, symmetric, used, own = found
    nan = np.nan * value
    exponents = nan, nan, nan, nan
    result = CriticalPoint(
        value,
        uncertainty,
        *exponents,
        status == 0,
        steps,
        status,
        scheme,
        unknown(nan),
        _exponent=own,
    )
    result = dataclasses.replace(result, status=_held_to_bracket(result, ends))

    if is_traced(h := model(value)):

        def gap(h: Hamiltonian) -> Array:
            return gap_of(h, scheme, symmetric, exponent).limits[used]

        slope = jax.jvp(lambda x: gap(fixed_model(x)), (value,), (jnp.ones_like(value),))[1]
        shift = -gap(h) / slope
        result = _with_slope(result, h, jnp.where(status == 0, shift - lax.stop_gradient(shift), 0))
    return result


@program(derivative=False)
def _judged_ends(low: Probe, high: Probe, tolerance: Any) -> tuple[Array, Array, Array]:
    """The status, the step at which the search ends, and whether there is anything to search."""
    same = flag(low.phase == high.phase, Status.NO_TRANSITION)
    status = first_problem(low.status, high.status, same)
    round_off = 4 * jnp.finfo(low.x.dtype).eps * jnp.maximum(jnp.abs(low.x), jnp.abs(high.x))
    return status, jnp.maximum(tolerance * (high.x - low.x) / 2, round_off), status == 0


def _held_to_bracket(result: CriticalPoint, ends: Array) -> Array:
    """The status."""
    too_wide = flag(~(result.uncertainty <= ends[1] - ends[0]), Status.NOT_DETERMINED)
    return first_problem(result.status, too_wide)


@program()
def _with_slope(result: CriticalPoint, h: Hamiltonian, shift: Array) -> CriticalPoint:
    """The critical coupling has a first derivative, and nothing else has any."""
    rest = ("uncertainty", "nu", "nu_uncertainty", "z", "z_uncertainty", "_exponent")
    return dataclasses.replace(
        result,
        value=distrust(distrust(result.value + shift, h, ~result.ok), h, True, order=2),
        **distrust({name: getattr(result, name) for name in rest}, h, True),
    )


def _checked_bracket(bracket: Any, real: Any) -> Any:
    xp: Any = jnp if is_traced(bracket) else np
    try:
        ends = xp.asarray(bracket, real)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.shape != (2,) or not (xp is jnp or (np.isfinite(ends).all() and ends[0] != ends[1])):
        raise ValueError(f"bracket must be two different finite numbers, not {bracket!r}.")
    return lax.stop_gradient(jnp.sort(ends)) if xp is jnp else jnp.asarray(np.sort(ends))


def _with_only(h: Hamiltonian, name: str | None) -> Hamiltonian:
    if name is not None and name not in h.observables:
        raise ValueError(
            f"order_parameter={name!r} is none of the observables {list(h.observables)}. "
            "Define it in the model, or pass it in observables."
        )
    return with_only(h) if name is None else with_only(h, name)


@program(static=2, derivative=False)
def _probe(
    skipped: int, block: Block | Groups, x: Array, h: Hamiltonian, result: Flow, first: Numbers
) -> Probe:
    """What a flow says of the transition. The ``skipped`` first steps have other schemes."""
    first = jax.tree.map(lambda slope: slope[..., 0], first)
    phase = result.fixed_point
    for name, terms in h.observables.items():
        value = result.observables[name]
        size = _ORDER_THRESHOLD * spread(terms)
        phase = (value > size).astype(phase.dtype) - (value < -size)
    reach = result.gap / first.gap
    # The first steps of any flow can look critical. Only those of a nearly gapless one are.
    terms, slopes = jax.tree.map(
        lambda term: term[skipped:],
        (cast(History, result._history).terms, cast(History, first.history).terms),
    )
    lattice = result._geometry.lattice
    factor = blocking_of(lattice, block).cells ** (1 / len(lattice.vectors))
    found = scaling(terms, slopes, result._geometry, factor)
    gapped = result.gap > _SMALL_GAP * spread(h.terms)
    found = found._replace(distance=jnp.where(gapped, jnp.inf, found.distance))
    return Probe(
        x=x,
        phase=phase,
        status=result.status,
        energy=result.energy,
        slope=first.energy,
        gap=result.gap,
        reach=jnp.where(result.ok & jnp.isfinite(reach), reach, jnp.inf),
        scaling=found,
        diagnostics=result.diagnostics,
    )


def _raise_if_unusable(status: Array, low: Probe, high: Probe, name: str | None) -> None:
    if is_traced(status) or not int(status):
        return
    raise_if_bad_input(status, "At an end of the bracket")
    problem = MESSAGES[Status(int(status))]
    if status != Status.NO_TRANSITION:
        end = float(low.x if low.status else high.x)
        raise ValueError(f"The flow at the bracket's end {end:g} cannot be used: {problem}.")
    signs = {-1: "negative", 0: "zero", 1: "positive"}
    phase = f"{name} {signs[int(low.phase)]}" if name else FixedPoint(int(low.phase)).name.lower()
    raise ValueError(
        f"No transition in [{float(low.x):g}, {float(high.x):g}] ({phase}): {problem}."
    )


@program(derivative=False)
def _summary(s: Bracket, status: Array, low: Probe, high: Probe) -> tuple[CriticalPoint, Array]:
    """The result, and (2, 1): the two couplings from which its slope is taken."""
    first_gap = jnp.fmax(low.gap, high.gap)
    reach = jnp.abs(s.best.reach)
    extrapolates = reach <= 10 * (jnp.abs(s.best.x - s.estimate) + s.resolution)
    vanishes = s.best.gap <= tolerances(reach.dtype).resolution ** 0.5 * first_gap
    continuous = jnp.isfinite(reach) & (extrapolates | vanishes)
    drift = jnp.where(jnp.isfinite(s.scaling.distance), s.scaling.distance, reach)
    # Next to a flow that resolved no gap, the gap may close some way beyond the bracket.
    for end, other in ((s.low.end, s.high.end), (s.high.end, s.low.end)):
        beyond = (other.gap == 0) & jnp.isfinite(end.reach)
        drift = jnp.maximum(drift, jnp.where(beyond, jnp.abs(end.reach), 0))
    # Destinations alternate up to one drift to either side; the search may end anywhere there.
    uncertainty = 2 * jnp.maximum(s.resolution, jnp.where(continuous, drift, 0))
    # Bisection against flows that failed finds the edge of the failure, not a transition.
    failed = jnp.where(continuous, 0, first_problem(s.low.end.status, s.high.end.status))
    usable = status == 0
    nu, nu_drift, z, z_drift = (jnp.where(usable & continuous, e, jnp.nan) for e in s.scaling[:4])
    result = CriticalPoint(
        value=jnp.where(usable, s.estimate, jnp.nan),
        uncertainty=jnp.where(usable, uncertainty, jnp.nan),
        nu=nu,
        nu_uncertainty=nu_drift,
        z=z,
        z_uncertainty=z_drift,
        continuous=usable & continuous,
        flows=s.flows,
        status=first_problem(status, failed, flag(~s.closed, Status.NOT_CONVERGED)),
        scheme=Scheme(),
        diagnostics=s.best.diagnostics,
    )
    beside = result.value + jnp.array([-2, 2], reach.dtype) * result.uncertainty
    return result, jnp.where(result.continuous, s.best.x, beside)[:, None]
