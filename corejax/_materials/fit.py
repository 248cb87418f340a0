"""One fit of a magnet's couplings to all its measurements."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._connected.homogeneous import for_a_fit
from .._expansion.scheme import Expansion, Series
from .._fits.least_squares import (
    Solution,
)
from .._runtime.checks import positive_integer, positive_number
from .._runtime.precision import real_dtype
from .._runtime.programs import is_staged
from .._runtime.progress import doing
from .._runtime.status import Status, is_traced, warn_unless_ok
from .fit_result import WORST_MISFIT, Fit
from .measurements import Measurement
from .objective import Objective, with_last_step

_FREE_ROUNDS = 2
"""After so many fits, points that were left out stay out, so that the choice cannot cycle."""
_STEPS_AT_A_LOWER_ORDER = 8
"""Such a fit starts from the best couplings, and most end within a few steps."""


def fit(
    family: Callable[[Any], Any],
    guess: Any,
    measurements: Measurement | Sequence[Measurement] | Mapping[str, Measurement],
    scheme: Series | Expansion | None = None,
    *,
    thermal_scheme: Expansion | None = None,
    tolerance: float = 0.2,
    max_steps: int = 40,
) -> Fit:
    """Fit the couplings of a magnet to its measurements by least squares, outside any trace.

    The fit is repeated at the two orders below, and for a `Series` at order 1.

    Args:
        family: a function from a pytree of couplings to a `Magnet`.
        guess: the couplings to start from, in the phase of the sample.
        measurements: one, a list, or a dict by name.
        scheme: for the bands, as for `solve`.
        thermal_scheme: for the rest, as for `corejax.thermal`. By default it is a small one.
        tolerance: a point is left out if the method flags it, or if its bar exceeds both this
            share of its value and its error.
        max_steps: give up after trying this many sets of couplings.
    """
    if is_staged() or is_traced(guess):
        raise TypeError("fit chooses its points as it goes, so it cannot be traced.")
    named, max_steps = _named(measurements), positive_integer(max_steps, "max_steps")
    tolerance = positive_number(tolerance, "tolerance") or np.inf
    with doing("fit"), for_a_fit():
        objective = Objective(family, guess, named, scheme, thermal_scheme)
        found, used, holds = _within_reach(objective, tolerance, max_steps)
        top, predictor = objective.predictor.order, objective.predictor
        by_order, lowest = {}, 1 if isinstance(predictor.scheme, Series) else 2
        for order in sorted(n for n in {top - 2, top - 1, 1} if n >= lowest):
            with doing(f"order {order}"):
                own = objective.minimum(
                    found.parameters, used, top - order, _STEPS_AT_A_LOWER_ORDER
                )
            by_order[order] = with_last_step(own)
        by_order[top], values = found.parameters, objective.predicted(found.parameters)[0]

    chi_squared, spare = float(jnp.sum(found.residuals**2)), int(used.sum()) - objective.size
    misfit = chi_squared / spare if spare else np.nan
    has_errors, status = next(iter(named.values())).errors is not None, int(found.status)
    covariance = np.outer(objective.unit, objective.unit) * np.asarray(found.covariance)
    covariance *= np.fmax(misfit, 1) if has_errors else misfit
    if holds.sum() < objective.size:
        status = Status.OUT_OF_REACH
    elif has_errors and not status and chi_squared > WORST_MISFIT * max(spare, 1):
        status = Status.NOT_CONVERGED

    def parted(numbers: Any) -> tuple[Any, dict[str, Any]]:
        """The couplings, and the nuisances."""
        own, rest = jnp.split(jnp.asarray(numbers, real_dtype()), [objective.count])
        return objective.unravel(own), dict(zip(objective.names, rest, strict=True))

    def by_measurement(array: np.ndarray) -> dict[str, Any]:
        ends = np.cumsum([len(own.values) for own in named.values()])[:-1]
        return dict(zip(named, map(jnp.asarray, np.split(array, ends)), strict=True))

    by_order = {order: objective.start + objective.unit * p for order, p in by_order.items()}
    moves = [np.abs(x - by_order[top]) for order, x in by_order.items() if order >= top - 2]
    best, spreads = parted(by_order[top]), parted(np.sqrt(covariance.diagonal()))
    masked = np.concatenate([own.masked for own in named.values()])
    result = Fit(
        couplings=best[0],
        uncertainties=spreads[0],
        drift=parted(np.max(moves, axis=0))[0],
        by_order={order: parted(x)[0] for order, x in by_order.items()},
        nuisances=best[1],
        nuisance_uncertainties=spreads[1],
        covariance=jnp.asarray(covariance),
        chi_squared=jnp.asarray(chi_squared if has_errors else np.nan),
        degrees_of_freedom=jnp.asarray(spare),
        predictions=by_measurement(values),
        left_out=by_measurement(~(used & holds) & ~masked),
        steps=found.steps,
        status=jnp.asarray(status, jnp.int32),
        _measurements=tuple(named.items()),
        scheme=predictor.scheme,
        thermal_scheme=predictor.thermal_scheme,
    )
    warn_unless_ok(result)
    return result


def _within_reach(
    objective: Objective, tolerance: float, max_steps: int
) -> tuple[Solution, np.ndarray, np.ndarray]:
    """The minimum; the points that it used; and those that hold there, which differ if too few."""
    best: Any = np.zeros(objective.size)
    holds, steps = objective.holds(best, tolerance), 0
    used = holds if holds.sum() >= objective.size else objective.at_start
    for number in itertools.count():
        found = objective.minimum(best, used, 0, max_steps)
        best, steps = found.parameters, steps + int(found.steps)
        holds = objective.holds(best, tolerance) & (used | (number < _FREE_ROUNDS))
        if (holds == used).all() or holds.sum() < objective.size:
            break
        used = holds
    return found._replace(steps=jnp.asarray(steps)), used, holds


def _named(given: Any) -> dict[str, Measurement]:
    every = list(given.values()) if isinstance(given, Mapping) else given
    every = every if isinstance(every, list | tuple) else [every]
    if not every or not all(isinstance(own, Measurement) for own in every):
        raise TypeError("measurements must be a Measurement, or a list or a dict of them.")
    if len(every) > 1 and any(own.errors is None for own in every):
        raise ValueError("Several measurements need their errors, which weigh one against another.")
    if isinstance(given, Mapping):
        return {str(name): own for name, own in given.items()}
    kinds = [own.quantity for own in every]
    return {
        f"{kind} {kinds[: i + 1].count(kind)}" if kinds.count(kind) > 1 else kind: own
        for i, (kind, own) in enumerate(zip(kinds, every, strict=True))
    }
