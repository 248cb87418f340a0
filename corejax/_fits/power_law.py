"""A power law fitted to a scanned order parameter or gap."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._runtime.precision import full_precision, real_dtype, tolerances
from .._runtime.programs import is_staged
from .._runtime.progress import doing
from .._runtime.status import Reported, is_traced, warn_unless_ok
from .least_squares import least_squares, least_squares_in_python
from .masks import unmasked, with_gaps

_MAX_STEPS = 200


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PowerLaw(Reported):
    """The result of `fit_power_law`. Uncertainties are standard errors, from the scatter.

    Attributes:
        critical: the critical coupling.
        exponent: the exponent.
        amplitude: the prefactor.
        local_exponents: the exponent that each point gives alone: the paper's p(λ). It is NaN
            where a point was masked.
        status: a `Status` value.
    """

    critical: Array
    critical_uncertainty: Array
    exponent: Array
    exponent_uncertainty: Array
    amplitude: Array
    amplitude_uncertainty: Array
    local_exponents: Array
    status: Array


@full_precision
def fit_power_law(
    couplings: Any,
    values: Any,
    guess: Any,
    *,
    distance: Callable[[Array, Array], Array] | None = None,
    amplitude: float | None = None,
) -> PowerLaw:
    """Fit ``values = amplitude * distance(couplings, critical) ** exponent``.

    Args:
        couplings: (n,), the points of a scan that are to be used.
        values: (n,), the order parameter or gap there; positive. Masked points are left out.
        guess: a first value of the critical coupling.
        distance: a positive function of (couplings, critical). By default |x - critical|.
        amplitude: the prefactor, if it is known. The fit then makes the local exponents as
            equal as it can, as the paper does. Otherwise it fits the logarithms.
    """
    real = real_dtype()
    couplings, no_coupling = unmasked(couplings, "couplings")
    values, no_value = unmasked(values, "values")
    x, y, guess = (jnp.asarray(a, real) for a in (couplings, values, guess))
    separation = distance or (lambda x, critical: jnp.abs(x - critical))
    free = amplitude is None
    if x.ndim != 1 or x.shape != y.shape or guess.ndim:
        raise ValueError(
            f"couplings and values must be 1D and of one length, and guess one number. Their "
            f"shapes are {x.shape}, {y.shape} and {guess.shape}."
        )
    present = ~(no_coupling | no_value)
    x, y = x[present], y[present]
    if len(x) < 3 + free:
        raise ValueError(f"A fit with uncertainties needs {3 + free} points or more, not {len(x)}.")
    first = separation(x, guess)
    _refuse(x, ~(y > tolerances(real).input * jnp.nanmax(y)), "values is zero, negative or NaN")
    _refuse(x, ~(first > 0) | jnp.isinf(first), "the distance to guess is not positive and finite")
    if amplitude is not None:
        if not is_traced(amplitude) and not amplitude > 0:
            raise ValueError(f"amplitude must be positive, not {amplitude!r}.")
        _refuse(x, first == 1, "the distance is 1, where no exponent can be read")

    # The critical coupling is measured from the guess, in units of the nearest point's distance.
    origin, unit = lax.stop_gradient((guess, jnp.abs(x - guess).min()))
    logs = jnp.log(y) - (0.0 if amplitude is None else jnp.log(amplitude))

    def misfit(p: Array) -> Array:
        log_distance = jnp.log(separation(x, origin + unit * p[0]))
        return logs - p[2] - p[1] * log_distance if free else logs / log_distance - p[1]

    line = jnp.polyfit(jnp.log(first), logs, 1) if free else jnp.mean(logs / jnp.log(first))
    start = lax.stop_gradient(jnp.append(jnp.zeros(1, real), jnp.asarray(line)))
    traced = is_staged() or is_traced((x, logs, guess, first))
    with doing("fit_power_law"):
        minimize = least_squares if traced else least_squares_in_python
        fit = minimize(
            lambda p: (misfit(p), lax.stop_gradient(jax.jacfwd(misfit)(p))),
            start,
            False,
            _MAX_STEPS,
        )
    p = fit.parameters
    errors = distrust(lax.stop_gradient(fit.uncertainties), p, True)
    critical, offset = origin + unit * p[0], p[2] if free else 0
    prefactor = jnp.exp(offset) if free else jnp.asarray(amplitude, real)
    result = PowerLaw(
        critical=critical,
        critical_uncertainty=unit * errors[0],
        exponent=p[1],
        exponent_uncertainty=errors[1],
        amplitude=prefactor,
        amplitude_uncertainty=prefactor * (errors[2] if free else 0),
        local_exponents=with_gaps((logs - offset) / jnp.log(separation(x, critical)), present),
        status=fit.status,
    )
    warn_unless_ok(result)
    return result


def _refuse(x: Array, bad: Array, problem: str) -> None:
    if not is_traced((x, bad)) and bad.any():
        raise ValueError(
            f"At {int(bad.sum())} point(s), the first at {float(x[jnp.argmax(bad)]):g}, {problem}. "
            "Leave those out: keep the points where the power law should hold."
        )
