"""The inverse problem: couplings from target energies, gaps, observables and bands."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._connected.homogeneous import for_a_fit
from .._expansion.scheme import is_connected
from .._expansion.solution import every_dispersion
from .._flow.flow import DEFAULT_MAX_STEPS, admissible
from .._flow.jets import Jet, along_jet, detached, flow_jet, model_jet
from .._flow.result import by_name
from .._kernel.derivatives import distrust
from .._operators.hamiltonian import Hamiltonian, Observables, input_status
from .._operators.terms import spread
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.diagnostics import Diagnostics, unknown
from .._runtime.precision import full_precision, real_dtype
from .._runtime.programs import is_staged
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, is_traced, warn_unless_ok
from .._scans.grid import Family, call_family
from .._solve.solve import Method, solution_of, solvable
from .._step.scheme import Scheme
from .._step.traced_scheme import schedule_of
from .._thermal.result import curves_of
from .._thermal.solve import heatable, thermal_of
from .least_squares import least_squares, least_squares_in_python, scaled_guess
from .masks import unmasked, with_gaps
from .targets import Targets, nearest_band, targets_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CouplingFit(Reported):
    """The result of `fit_couplings`.

    Attributes:
        couplings: the best couplings, in the structure of the guess.
        uncertainties: their standard errors, from ``errors`` or else from the scatter; NaN
            with neither errors nor more targets than couplings.
        residuals: by name, what the model gives less the target; NaN where a point was left out.
        steps: how many sets of couplings were tried.
        status: a `Status` value.
        scheme: the scheme that was used.
        diagnostics: those of the flow at the best couplings, for each setting; see `Diagnostics`.
        covariance: (n, n), over the couplings in the order of ``jax.tree.leaves``: for a dict, by
            name. With a scheme of `solve`, it and ``uncertainties`` include its error bars.
    """

    couplings: Any
    uncertainties: Any
    residuals: dict[str, Array]
    steps: Array
    status: Array
    scheme: Scheme | Method = dataclasses.field(metadata={"static": True})
    diagnostics: Diagnostics = dataclasses.field(repr=False)
    covariance: Array | None = dataclasses.field(default=None, repr=False)
    _messages: ClassVar[dict[Status, str]] = {
        Status.OUT_OF_REACH: (
            "at the couplings that were found, thermal flags some of the temperatures; mask those, "
            "or raise sites"
        )
    }


@full_precision
def fit_couplings(
    family: Family,
    guess: Any,
    targets: Mapping[str, Any],
    scheme: Scheme | Method,
    *,
    at: Any = None,
    temperatures: Any = None,
    errors: Mapping[str, Any] | None = None,
    observables: Observables | None = None,
    max_steps: int = 40,
) -> CouplingFit:
    """Find the couplings at which a flow, `solve` or `thermal` gives the targets, by least squares.

    Args:
        family: a function from a pytree of couplings to a `Hamiltonian`.
        guess: the couplings to start from, in the phase of the targets.
        targets: values by name: "energy", "gap" or an observable. One that is itself named
            "gap" is "observables.gap" here. For a scheme that gives bands, "dispersion" takes
            measured points as (k, ω) or (k, ω, σ). Each is compared with the nearest band.
            A point that is masked, in any NumPy array here, is left out.
        at: (n,), for data taken at several settings of a known coupling. The family is then
            called as ``family(couplings, setting)``, and each target has n values. A band has n
            rows of ω, with the same k for all, or a list of n arrays of k of any lengths.
        temperatures: those of measured curves, for an `Expansion`. The targets are then among
            "free_energy", "energy", "entropy", "heat_capacity", an observable such as "m", and
            "susceptibilities.m", each with a last axis over them. A dict gives each target its
            own, and a target that it leaves out is one of the ground state.
        errors: the standard error of each target. Without them, a target counts relative
            to the size of its operator, and a curve to its largest value.
        observables: more observables, as in `Hamiltonian.chain`.
        max_steps: give up after trying this many sets of couplings.
    """
    real, max_steps = real_dtype(), positive_integer(max_steps, "max_steps")
    start, unit, unravel = scaled_guess(guess, real)
    given, unset = unmasked(0 if at is None else at, "at")
    settings = jnp.asarray(given, real).reshape(-1)
    if unset.ndim != (at is not None) or unset.all() or not start.size:
        raise ValueError("guess must hold a coupling, and at must be a 1D array with a value.")

    def model(p: Array, setting: Array) -> Hamiltonian:
        arguments = (unravel(start + unit * p),) + (() if at is None else (setting,))
        checked: Any = solvable if isinstance(scheme, Method) else admissible
        checked = checked if temperatures is None else heatable
        return checked(call_family(family, *arguments), scheme, observables, real)

    origin = jnp.zeros_like(start)
    first = jax.vmap(model, (None, 0))(origin, settings)
    data = targets_of(targets, errors, unset, first, scheme, temperatures)
    if data.temperatures and data.values.keys() - data.temperatures and not is_connected(scheme):
        raise ValueError(
            "Boxes cannot fit curves and the ground state together. Use clusters='connected'."
        )
    rows = {name: np.flatnonzero(present) for name, present in data.present.items()}
    if (count := sum(map(len, rows.values()))) < len(start):
        raise ValueError(
            f"{count} target value(s) cannot determine {len(start)} "
            "couplings. Add targets, or fix some couplings."
        )
    # A setting without data may be one at which the model fails. Another takes its place.
    used = np.any([x.reshape(len(settings), -1).any(axis=1) for x in data.present.values()], axis=0)
    places = np.where(used, np.arange(len(used)), used.argmax())
    settings, first = jax.tree.map(lambda x: x[places], (settings, first))
    raise_if_bad_input(jax.vmap(input_status)(first).max(), "At the guess")

    def listed(arrays: dict[str, Array], *tail: int) -> Array:
        """The entries of the points that count, target after target."""
        return jnp.concatenate([arrays[name].reshape(-1, *tail)[rows[name]] for name in rows])

    goal, weights, weighted = data.values, 1 / listed(_errors(data, first)), data.errors is not None
    fixed_goal, fixed_settings = lax.stop_gradient((goal, settings))
    traced = is_staged() or is_traced((first, goal, weights, data.k, data.temperatures))
    fixed_model = detached(model, origin, settings[0]) if traced else model

    def residuals(p: Array) -> tuple[Array, Array, Diagnostics, Array, Array]:
        here = lax.stop_gradient(p)

        def at_setting(setting: Array, own: dict[str, Array], k: Array | None) -> _Prediction:
            jet = model_jet(lambda q: fixed_model(q, setting), here, 1)
            if not isinstance(scheme, Method):
                return _of_flow(scheme, jet)
            if not data.temperatures:
                return _of_solution(scheme, jet, own, k)
            curves = _of_curves(scheme, jet, data.temperatures)
            if own.keys() == data.temperatures.keys():
                return curves
            ground = _of_solution(scheme, jet, own, k)
            return _Prediction._make([*map(operator.or_, ground[:-1], curves[:-1]), ground[-1]])

        by_setting = {name: x.reshape(len(settings), -1) for name, x in fixed_goal.items()}
        values, slopes, bars, flagged, diagnostics = jax.vmap(at_setting)(
            fixed_settings, by_setting, data.k
        )
        misfit = (listed(values) - listed(fixed_goal)) * weights
        jacobian, doubts = listed(slopes, len(p)) * weights[:, None], listed(bars) * weights
        shifts = (
            jnp.abs(jnp.linalg.pinv(jacobian)) @ doubts if isinstance(scheme, Method) else 0 * p
        )
        beyond = jnp.array([x.ravel()[rows[name]].any() for name, x in flagged.items()], bool).any()
        extra = diagnostics, lax.stop_gradient(shifts), beyond
        # The solver gets a plain linear map, so that it never runs a flow twice. A point
        # without a derivative becomes NaN this way, and the solver backs off from it.
        return misfit + jacobian @ (p - here), jacobian, *extra

    with doing("fit_couplings"), for_a_fit():
        minimize = least_squares if traced else least_squares_in_python
        fit = minimize(residuals, origin, weighted, max_steps)
    misses = jnp.split(fit.residuals / weights, np.cumsum([len(x) for x in rows.values()])[:-1])
    diagnostics, shifts, beyond = fit.extra
    numbers = (
        unravel(start + unit * fit.parameters),
        unravel(unit * jnp.sqrt(fit.uncertainties**2 + shifts**2)),
        {name: with_gaps(m, data.present[name]) for name, m in zip(rows, misses, strict=True)},
        jnp.outer(unit, unit) * (fit.covariance + jnp.diag(shifts**2)),
    )
    # With as many targets as couplings, anything but a hit is a failure.
    missed = (count == len(start)) & ~(jnp.abs(fit.residuals).max() <= (1 if weighted else 1e-4))
    status = first_problem(
        flag(beyond, Status.OUT_OF_REACH), flag(missed, Status.NOT_CONVERGED), fit.status
    )
    couplings, uncertainties, left, covariance = distrust(numbers, (first, goal), True)
    diagnostics = jax.tree.map(
        lambda x: jnp.where(used, x.T, jnp.nan).T.reshape(unset.shape + x.shape[1:]), diagnostics
    )
    result = CouplingFit(
        couplings, uncertainties, left, fit.steps, status, scheme, diagnostics, covariance
    )
    warn_unless_ok(result)
    return result


class _Prediction(NamedTuple):
    """By name."""

    values: dict[str, Array]
    slopes: dict[str, Array]
    bars: dict[str, Array]
    flagged: dict[str, Array]
    """For each curve, whether each of its temperatures is."""
    diagnostics: Diagnostics


def _of_flow(scheme: Scheme, jet: Jet) -> _Prediction:
    schedule = schedule_of(scheme, jet[0].terms[0].real.dtype)
    result, slopes = flow_jet(False, DEFAULT_MAX_STEPS, schedule, jet)
    values = {name: jnp.where(result.ok, x, jnp.nan) for name, x in _named(result).items()}
    return _Prediction(
        values, _named(slopes), jax.tree.map(jnp.zeros_like, values), {}, result.diagnostics
    )


def _of_solution(scheme: Method, jet: Jet, goal: dict[str, Array], k: Array | None) -> _Prediction:
    def numbers(h: Hamiltonian) -> tuple[dict[str, Array], Any]:
        result = solution_of(h, scheme)
        values, bars = (
            _named(result),
            by_name(result.energy_error, result.gap_error, result.observable_errors),
        )
        if k is not None:
            bands, errors = every_dispersion(result, k)
            nearest = nearest_band(bands, goal["dispersion"])
            values["dispersion"], bars["dispersion"] = bands[nearest], errors[nearest]
        return values, (values, bars, result.ok)

    (values, bars, ok), (slopes,) = along_jet(numbers, jet)
    values = {name: jnp.where(ok, x, jnp.nan) for name, x in values.items()}
    return _Prediction(values, slopes, bars, {}, unknown(np.nan * values["energy"]))


def _of_curves(scheme: Any, jet: Jet, temperatures: dict[str, Array]) -> _Prediction:
    """A flagged temperature keeps its numbers, so that the search can pass through it."""
    ends = np.cumsum([len(x) for x in temperatures.values()])

    def own(named: Mapping[str, Array]) -> dict[str, Array]:
        pairs = zip(temperatures.items(), ends, strict=True)
        return {name: named[name][end - len(x) : end] for (name, x), end in pairs}

    def numbers(h: Hamiltonian) -> tuple[dict[str, Array], Any]:
        result = thermal_of(h, scheme, jnp.concatenate(list(temperatures.values())))
        values = own(curves_of(result).by_name())
        flagged = own(dict.fromkeys(temperatures, ~result.ok))
        return values, (values, own(result._bars.by_name()), flagged, result.lowest_temperature)

    (values, bars, flagged, like), (slopes,) = along_jet(numbers, jet)
    return _Prediction(values, slopes, bars, flagged, unknown(np.nan * like))


def _named(numbers: Any) -> dict[str, Array]:
    return by_name(numbers.energy, numbers.gap, numbers.observables)


def _errors(data: Targets, h: Hamiltonian) -> dict[str, Array]:
    """Those that were given, or else the size of each target's operator over the settings."""
    if data.errors is not None:
        return data.errors
    operators = by_name(h.terms, h.terms, h.observables)
    operators |= {} if data.k is None else {"dispersion": h.terms}
    # A curve has no one operator, and counts relative to its largest value.
    sizes = {
        name: lax.stop_gradient(jnp.abs(x * data.present[name])).max()
        if name in data.temperatures
        else jax.vmap(spread)(operators[name]).max()
        for name, x in data.values.items()
    }
    return {n: jnp.full_like(data.values[n], jnp.where(x > 0, x, 1)) for n, x in sizes.items()}
