"""The inverse problem: couplings from target energies, gaps, observables and bands."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._expansion.quantities import momenta
from .._expansion.scheme import Expansion
from .._expansion.solution import every_dispersion
from .._flow.flow import DEFAULT_MAX_STEPS, admissible
from .._flow.jets import Jet, along_jet, detached, flow_jet, model_jet
from .._flow.result import by_name
from .._kernel.derivatives import distrust
from .._operators.hamiltonian import Hamiltonian, Observables, geometry_of, input_status
from .._operators.terms import Terms, spread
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
from .least_squares import least_squares, least_squares_in_python

_FIRST_STEP = 0.25
"""The longest first step, relative to the guess."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CouplingFit(Reported):
    """The result of `fit_couplings`.

    Attributes:
        couplings: the best couplings, in the structure of the guess.
        uncertainties: their standard errors, from ``errors`` or else from the scatter; NaN
            with neither errors nor more targets than couplings.
        residuals: by name, what the model gives less the target.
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


@full_precision
def fit_couplings(
    family: Family,
    guess: Any,
    targets: Mapping[str, Any],
    scheme: Scheme | Method,
    *,
    at: Any = None,
    errors: Mapping[str, Any] | None = None,
    observables: Observables | None = None,
    max_steps: int = 40,
) -> CouplingFit:
    """Find the couplings at which a flow, or `solve`, gives the targets, by least squares.

    Args:
        family: a function from a pytree of couplings to a `Hamiltonian`.
        guess: the couplings to start from, in the phase of the targets.
        targets: values by name: "energy", "gap" or an observable. One that is itself named
            "gap" is "observables.gap" here. For a scheme that gives bands, "dispersion" takes
            measured points as (k, ω) or (k, ω, σ). Each is compared with the nearest band.
        at: (n,), for data taken at several settings of a known coupling. The family is then
            called as ``family(couplings, setting)``, and each target has n values.
        errors: the standard error of each target. Without them, a target counts relative
            to the size of its operator.
        observables: more observables, as in `Hamiltonian.chain`.
        max_steps: give up after trying this many sets of couplings.
    """
    real, max_steps = real_dtype(), positive_integer(max_steps, "max_steps")
    start, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, real), guess))
    start = lax.stop_gradient(start)
    settings = jnp.zeros(1, real) if at is None else jnp.asarray(at, real)
    if settings.ndim != 1 or not settings.size or not start.size:
        raise ValueError("guess must hold a coupling, and at must be a 1D array with a value.")
    shape = () if at is None else settings.shape
    sizes = jnp.abs(start)
    unit = _FIRST_STEP * jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))

    def model(p: Array, setting: Array) -> Hamiltonian:
        arguments = (unravel(start + unit * p),) + (() if at is None else (setting,))
        checked: Any = solvable if isinstance(scheme, Method) else admissible
        return checked(call_family(family, *arguments), scheme, observables, real)

    origin = jnp.zeros_like(start)
    first = jax.vmap(model, (None, 0))(origin, settings)
    raise_if_bad_input(jax.vmap(input_status)(first).max(), "At the guess")
    targets, errors, k = _with_points(targets, errors, first, scheme)
    shapes = dict.fromkeys(_operators(first, k), shape)
    shapes |= {} if k is None else {"dispersion": (*shape, len(k))}
    goal = _checked(targets, "targets", shapes)
    if (count := sum(values.size for values in goal.values())) < len(start):
        raise ValueError(
            f"{count} target value(s) cannot determine {len(start)} "
            "couplings. Add targets, or fix some couplings."
        )
    weights = _weights(errors, {name: shapes[name] for name in goal}, _operators(first, k))
    fixed_goal, fixed_settings = lax.stop_gradient((goal, settings))
    traced = is_staged() or is_traced((first, goal, weights))
    fixed_model = detached(model, origin, settings[0]) if traced else model

    def residuals(p: Array) -> tuple[Array, Array, Diagnostics, Array]:
        here = lax.stop_gradient(p)

        def at_setting(setting: Array, own: dict[str, Array]) -> _Prediction:
            jet = model_jet(lambda q: fixed_model(q, setting), here, 1)
            return (
                _of_solution(scheme, jet, own, k)
                if isinstance(scheme, Method)
                else _of_flow(scheme, jet)
            )

        by_setting = {name: x.reshape(len(settings), -1) for name, x in fixed_goal.items()}
        values, slopes, bars, diagnostics = jax.vmap(at_setting)(fixed_settings, by_setting)
        misfit = jnp.concatenate([(values[n].ravel() - fixed_goal[n]) * weights[n] for n in goal])
        jacobian = jnp.concatenate(
            [slopes[n].reshape(-1, len(p)) * weights[n][:, None] for n in goal]
        )
        doubts = jnp.concatenate([bars[n].ravel() * weights[n] for n in goal])
        shifts = (
            jnp.abs(jnp.linalg.pinv(jacobian)) @ doubts if isinstance(scheme, Method) else 0 * p
        )
        # The solver gets a plain linear map, so that it never runs a flow twice. A point
        # without a derivative becomes NaN this way, and the solver backs off from it.
        return misfit + jacobian @ (p - here), jacobian, diagnostics, lax.stop_gradient(shifts)

    with doing("fit_couplings"):
        minimize = least_squares if traced else least_squares_in_python
        fit = minimize(residuals, origin, errors is not None, max_steps)
    misses = jnp.split(fit.residuals, np.cumsum([goal[name].size for name in goal])[:-1])
    diagnostics, shifts = fit.extra
    numbers = (
        unravel(start + unit * fit.parameters),
        unravel(unit * jnp.sqrt(fit.uncertainties**2 + shifts**2)),
        {
            name: (m / weights[name]).reshape(shapes[name])
            for name, m in zip(goal, misses, strict=True)
        },
        jnp.outer(unit, unit) * (fit.covariance + jnp.diag(shifts**2)),
    )
    # With as many targets as couplings, anything but a hit is a failure.
    missed = (count == len(start)) & ~(
        jnp.abs(fit.residuals).max() <= (1e-4 if errors is None else 1)
    )
    status = first_problem(flag(missed, Status.NOT_CONVERGED), fit.status)
    couplings, uncertainties, left, covariance = distrust(numbers, (first, goal), True)
    diagnostics = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), diagnostics)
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
    diagnostics: Diagnostics


def _of_flow(scheme: Scheme, jet: Jet) -> _Prediction:
    schedule = schedule_of(scheme, jet[0].terms[0].real.dtype)
    result, slopes = flow_jet(False, DEFAULT_MAX_STEPS, schedule, jet)
    values = {name: jnp.where(result.ok, x, jnp.nan) for name, x in _named(result).items()}
    return _Prediction(
        values, _named(slopes), jax.tree.map(jnp.zeros_like, values), result.diagnostics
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
            distances = jnp.nan_to_num(
                jnp.abs(lax.stop_gradient(bands) - goal["dispersion"][:, None]), nan=np.inf
            )
            nearest = np.arange(len(k)), distances.argmin(axis=1)
            values["dispersion"], bars["dispersion"] = bands[nearest], errors[nearest]
        return values, (values, bars, result.ok)

    (values, bars, ok), (slopes,) = along_jet(numbers, jet)
    values = {name: jnp.where(ok, x, jnp.nan) for name, x in values.items()}
    return _Prediction(values, slopes, bars, unknown(np.nan * values["energy"]))


def _named(numbers: Any) -> dict[str, Array]:
    return by_name(numbers.energy, numbers.gap, numbers.observables)


def _operators(h: Hamiltonian, k: Array | None) -> dict[str, Terms]:
    return by_name(h.terms, h.terms, h.observables) | ({} if k is None else {"dispersion": h.terms})


def _with_points(targets: Any, errors: Any, h: Hamiltonian, scheme: Any) -> tuple[Any, Any, Any]:
    """The targets and their errors with those of any measured band, and its momenta."""
    has_band = isinstance(scheme, Expansion) or getattr(scheme, "excitation", None) is not None
    if not has_band or not isinstance(targets, Mapping) or "dispersion" not in targets:
        return targets, errors, None
    if not isinstance(points := targets["dispersion"], tuple | list) or len(points) not in (2, 3):
        raise ValueError("targets['dispersion'] must be (k, ω) or (k, ω, σ): a tuple of arrays.")
    k = momenta(points[0], len(geometry_of(h).lattice.vectors), real_dtype())[0]
    errors = errors if len(points) == 2 else {**(errors or {}), "dispersion": points[2]}
    return {**targets, "dispersion": points[1]}, errors, lax.stop_gradient(k)


def _checked(data: Any, what: str, shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    if not isinstance(data, Mapping) or not data or not set(data) <= set(shapes):
        raise ValueError(f"{what} must be a dict with keys among {list(shapes)}, not {data!r}.")
    arrays = {}
    for name in (name for name in shapes if name in data):
        value, shape = jnp.asarray(data[name], real_dtype()), shapes[name]
        if value.shape not in (shape, ()):
            raise ValueError(
                f"{what}[{name!r}] has shape {value.shape}, but must have {shape}: one value for "
                f"each setting in at{', if any, and each momentum' * (name == 'dispersion')}."
            )
        if not is_traced(value) and not jnp.isfinite(value).all():
            raise ValueError(f"{what}[{name!r}] holds NaN or infinity. Leave those settings out.")
        arrays[name] = jnp.broadcast_to(value, shape).ravel()
    return arrays


def _weights(
    errors: Any, shapes: dict[str, tuple[int, ...]], operators: dict[str, Terms]
) -> dict[str, Array]:
    if errors is None:
        sizes = {name: jax.vmap(spread)(operators[name]).max() for name in shapes}
        errors = {name: jnp.where(size > 0, size, 1) for name, size in sizes.items()}
    errors = lax.stop_gradient(_checked(errors, "errors", shapes))
    if len(errors) < len(shapes) or not (
        is_traced(errors) or all((e > 0).all() for e in errors.values())
    ):
        raise ValueError(f"errors must give a positive error for each of {list(shapes)}.")
    return {name: 1 / error for name, error in errors.items()}
