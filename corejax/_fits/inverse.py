"""The inverse problem: couplings from target energies, gaps and observables."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._flow.flow import DEFAULT_MAX_STEPS, admissible
from .._flow.jets import detached, flow_jet, model_jet
from .._flow.result import by_name
from .._kernel.derivatives import distrust
from .._operators.hamiltonian import Hamiltonian, Observables, input_status
from .._operators.terms import Terms, spread
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.diagnostics import Diagnostics
from .._runtime.precision import full_precision, real_dtype
from .._runtime.programs import is_staged
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, is_traced, warn_unless_ok
from .._scans.grid import Family, call_family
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
        residuals: by name, what the flow gives less the target.
        steps: how many sets of couplings were tried.
        status: a `Status` value.
        scheme: the scheme that was used.
        diagnostics: those of the flow at the best couplings, for each setting; see `Diagnostics`.
    """

    couplings: Any
    uncertainties: Any
    residuals: dict[str, Array]
    steps: Array
    status: Array
    scheme: Scheme = dataclasses.field(metadata={"static": True})
    diagnostics: Diagnostics = dataclasses.field(repr=False)


@full_precision
def fit_couplings(
    family: Family,
    guess: Any,
    targets: Mapping[str, Any],
    scheme: Scheme,
    *,
    at: Any = None,
    errors: Mapping[str, Any] | None = None,
    observables: Observables | None = None,
    max_steps: int = 40,
) -> CouplingFit:
    """Find the couplings at which a flow gives the targets, by least squares.

    Args:
        family: a function from a pytree of couplings to a `Hamiltonian`.
        guess: the couplings to start from, in the phase of the targets.
        targets: values by name: "energy", "gap" or an observable. One that is itself named
            "gap" is "observables.gap" here.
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
        return admissible(call_family(family, *arguments), scheme, observables, real)

    origin = jnp.zeros_like(start)
    first = jax.vmap(model, (None, 0))(origin, settings)
    raise_if_bad_input(jax.vmap(input_status)(first).max(), "At the guess")
    goal = _checked(targets, "targets", list(_operators(first)), shape)
    if len(goal) * len(settings) < len(start):
        raise ValueError(
            f"{len(goal) * len(settings)} target value(s) cannot determine {len(start)} "
            "couplings. Add targets, or fix some couplings."
        )
    weights = _weights(errors, goal, first, shape)
    fixed_goal, fixed_settings = lax.stop_gradient((goal, settings))
    traced = is_staged() or is_traced((first, goal, weights))
    fixed_model = detached(model, origin, settings[0]) if traced else model

    def residuals(p: Array) -> tuple[Array, Array, Diagnostics]:
        here = lax.stop_gradient(p)

        def at_setting(setting: Array) -> tuple[dict[str, Array], dict[str, Array], Diagnostics]:
            jet = model_jet(lambda q: fixed_model(q, setting), here, 1)
            result, slopes = flow_jet(False, DEFAULT_MAX_STEPS, schedule_of(scheme, real), jet)
            values = {n: jnp.where(result.ok, _get(result, n), jnp.nan) for n in goal}
            return values, {name: _get(slopes, name) for name in goal}, result.diagnostics

        values, slopes, diagnostics = jax.vmap(at_setting)(fixed_settings)
        misfit = jnp.concatenate([(values[n] - fixed_goal[n]) * weights[n] for n in goal])
        jacobian = jnp.concatenate([slopes[n] * weights[n][:, None] for n in goal])
        # The solver gets a plain linear map, so that it never runs a flow twice. A point
        # without a derivative becomes NaN this way, and the solver backs off from it.
        return misfit + jacobian @ (p - here), jacobian, diagnostics

    with doing("fit_couplings"):
        minimize = least_squares if traced else least_squares_in_python
        fit = minimize(residuals, origin, errors is not None, max_steps)
    misses = fit.residuals.reshape(len(goal), -1)
    numbers = (
        unravel(start + unit * fit.parameters),
        unravel(unit * fit.uncertainties),
        {name: (m / weights[name]).reshape(shape) for name, m in zip(goal, misses, strict=True)},
    )
    # With as many targets as couplings, anything but a hit is a failure.
    missed = (misses.size == len(start)) & ~(
        jnp.abs(misses).max() <= (1e-4 if errors is None else 1)
    )
    status = first_problem(flag(missed, Status.NOT_CONVERGED), fit.status)
    couplings, uncertainties, left = distrust(numbers, (first, goal), True)
    diagnostics = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), fit.extra[0])
    result = CouplingFit(couplings, uncertainties, left, fit.steps, status, scheme, diagnostics)
    warn_unless_ok(result)
    return result


def _get(numbers: Any, name: str) -> Array:
    return by_name(numbers.energy, numbers.gap, numbers.observables)[name]


def _operators(h: Hamiltonian) -> dict[str, Terms]:
    return by_name(h.terms, h.terms, h.observables)


def _checked(data: Any, what: str, known: list[str], shape: tuple[int, ...]) -> dict[str, Array]:
    if not isinstance(data, Mapping) or not data or not set(data) <= set(known):
        raise ValueError(f"{what} must be a dict with keys among {known}, not {data!r}.")
    arrays = {}
    for name in (name for name in known if name in data):
        value = jnp.asarray(data[name], real_dtype())
        if value.shape not in (shape, ()):
            raise ValueError(
                f"{what}[{name!r}] has shape {value.shape}, but must have {shape}: one value for "
                "each setting in at."
            )
        if not is_traced(value) and not jnp.isfinite(value).all():
            raise ValueError(f"{what}[{name!r}] holds NaN or infinity. Leave those settings out.")
        arrays[name] = jnp.broadcast_to(value, shape).ravel()
    return arrays


def _weights(
    errors: Any, goal: dict[str, Array], h: Hamiltonian, shape: tuple[int, ...]
) -> dict[str, Array]:
    if errors is None:
        sizes = {name: jax.vmap(spread)(_operators(h)[name]).max() for name in goal}
        errors = {name: jnp.where(size > 0, size, 1) for name, size in sizes.items()}
    errors = lax.stop_gradient(_checked(errors, "errors", list(goal), shape))
    if len(errors) < len(goal) or not (
        is_traced(errors) or all((e > 0).all() for e in errors.values())
    ):
        raise ValueError(f"errors must give a positive error for each of {list(goal)}.")
    return {name: 1 / error for name, error in errors.items()}
