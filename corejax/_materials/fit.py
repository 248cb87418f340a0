"""One fit of a magnet's couplings to all its measurements."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._connected.homogeneous import for_a_fit
from .._expansion.scheme import Expansion, Series
from .._fits.least_squares import (
    FIRST_STEP,
    Solution,
    distance_left,
    least_squares_in_python,
    scaled_guess,
)
from .._flow.jets import jet_of
from .._runtime.checks import positive_integer, positive_number
from .._runtime.precision import real_dtype
from .._runtime.programs import is_staged
from .._runtime.progress import doing
from .._runtime.status import Status, is_traced, warn_unless_ok
from .._scans.grid import call_family
from .fit_result import WORST_MISFIT, Fit
from .magnet import model_in
from .measurements import Measurement
from .predictions import Predicted, Predictor

_FLOOR = 0.05
"""Of a measurement's largest value. Below it, a bar need not shrink with its number."""
_NOMINAL = 0.01
"""Of the largest value: the error that stands in until the scatter is known."""
_FREE_ROUNDS = 2
"""After so many fits, points that were left out stay out, so that the choice cannot cycle."""
_STEPS_AT_A_LOWER_ORDER = 8
_CLOSE, _CLOSE_ENOUGH = 0.1, 0.5
"""Standard errors from the minimum, at which the search ends, and which a stuck one is allowed.
An extrapolation holds some of its weights fixed in its derivative, so that is not exact."""


class _Points(NamedTuple):
    """Of all measurements. With nuisances x, the fit is (fixed + scales·x) model + shapes·x."""

    values: np.ndarray
    errors: np.ndarray
    largest: np.ndarray
    """Of its measurement."""
    fixed: np.ndarray
    scales: np.ndarray
    shapes: np.ndarray
    """(points, nuisances) both."""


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
    points, names = _listed(list(named.values()))
    start, unit, unravel = scaled_guess(guess, real_dtype())
    if not (count := len(start)) or not np.isfinite(start).all():
        raise ValueError("guess must hold a number for each coupling, as in {'J1': 1.5}.")
    first = model_in(call_family(family, unravel(start)))
    # A coupling that symmetry forbids may begin at zero.
    family(unravel(start + unit * np.random.default_rng(0).uniform(0.05, 0.1, count)))

    @functools.cache
    def evaluated(at: tuple[float, ...], dropped: int) -> tuple[Predicted, np.ndarray]:
        def numbers(p: jax.Array) -> tuple[Any, Predicted]:
            found = predictor(model_in(call_family(family, unravel(start + unit * p))), dropped)
            return found.values, found

        (_, slopes), found = jet_of(numbers, np.array(at, start.dtype), 1)
        return jax.device_get((found, slopes))

    def at(p: Any, dropped: int = 0) -> tuple[Predicted, np.ndarray]:
        return evaluated(tuple(np.asarray(p)[:count].tolist()), dropped)

    def holds(p: Any) -> np.ndarray:
        (values, bars, status), slopes = at(p)
        factors = np.abs(points.fixed + points.scales @ nuisances(p))
        widest = tolerance * (factors * np.abs(values) + _FLOOR * points.largest)
        narrow = factors * bars <= np.maximum(widest, points.errors)
        return (status == 0) & narrow & np.isfinite(slopes).all(axis=1)

    def nuisances(p: Any) -> np.ndarray:
        return linear[0] + linear[1] * np.asarray(p)[count:]

    def predicted(p: Any, dropped: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """With the Jacobian."""
        (values, *_), slopes = at(p, dropped)
        factors, x = points.fixed + points.scales @ nuisances(p), nuisances(p)
        columns = points.scales * values[:, None] + points.shapes
        jacobian = np.c_[factors[:, None] * slopes, columns * linear[1]]
        return points.fixed * values + columns @ x, jacobian

    def fitted(p: Any, used: np.ndarray, dropped: int, steps: int) -> Solution:
        def residuals(p: Any) -> tuple[Any, ...]:
            values, jacobian = predicted(p, dropped)
            misses = np.c_[values - points.values, jacobian] / points.errors[:, None]
            misses = jnp.asarray(np.where(used[:, None], misses, 0), start.dtype)
            return misses[:, 0], misses[:, 1:], misses[:, 1:]

        found = least_squares_in_python(residuals, jnp.asarray(p, start.dtype), True, steps, _CLOSE)
        is_stuck = found.status == Status.NOT_CONVERGED
        if is_stuck and distance_left(found.residuals, *found.extra) < _CLOSE_ENOUGH:
            return found._replace(status=0 * found.status)
        return found

    with doing("fit"), for_a_fit():
        predictor = Predictor(list(named.values()), first, scheme, thermal_scheme)
        best, steps, size = np.zeros(count + len(names)), 0, count + len(names)
        known = _require_start(named, at(best)[0], size)
        linear = _linear_start(points, at(best)[0].values, known & (at(best)[0].status == 0), known)
        used = now if (now := holds(best)).sum() >= size else known
        for number in range(len(used) + _FREE_ROUNDS):
            found = fitted(best, used, 0, max_steps)
            best, steps = np.asarray(found.parameters), steps + int(found.steps)
            now = holds(best) & (used | (number < _FREE_ROUNDS))
            if (now == used).all() or now.sum() < size:
                break
            used = now

        top, by_order = predictor.order, {}
        is_series = isinstance(predictor.scheme, Series)
        lowest = 1 if is_series else 2
        for order in sorted({top - 2, top - 1, 1}):
            if order >= lowest:
                with doing(f"order {order}"):
                    own = fitted(best, used, top - order, _STEPS_AT_A_LOWER_ORDER)
                by_order[order] = start + unit * _last_step(own)[:count]
        values = predicted(best)[0]

    by_order[top] = couplings = start + unit * best[:count]
    moves = [jnp.abs(x - couplings) for order, x in by_order.items() if order >= top - 2]
    chi_squared, spare = float(jnp.sum(found.residuals**2)), int(used.sum()) - size
    misfit = chi_squared / spare if spare else np.nan
    has_errors = next(iter(named.values())).errors is not None
    units = np.append(unit, linear[1])
    covariance = np.outer(units, units) * np.asarray(found.covariance)
    covariance *= np.fmax(misfit, 1) if has_errors else misfit
    spreads, status = jnp.sqrt(covariance.diagonal()), int(found.status)
    if now.sum() < size:
        status = Status.OUT_OF_REACH
    elif has_errors and not status and chi_squared > WORST_MISFIT * max(spare, 1):
        status = Status.NOT_CONVERGED

    def by_measurement(array: np.ndarray) -> dict[str, Any]:
        ends = np.cumsum([len(own.values) for own in named.values()])[:-1]
        return dict(zip(named, map(jnp.asarray, np.split(array, ends)), strict=True))

    masked = np.concatenate([own.masked for own in named.values()])
    result = Fit(
        unravel(couplings),
        unravel(spreads[:count]),
        unravel(jnp.max(jnp.stack(moves), axis=0)),
        {order: unravel(x) for order, x in by_order.items()},
        dict(zip(names, jnp.asarray(nuisances(best)), strict=True)),
        dict(zip(names, spreads[count:], strict=True)),
        jnp.asarray(covariance),
        jnp.asarray(chi_squared if has_errors else np.nan),
        jnp.asarray(spare),
        by_measurement(values),
        by_measurement(~(used & now) & ~masked),
        jnp.asarray(steps),
        jnp.asarray(status, jnp.int32),
        tuple(named.items()),
        predictor.scheme,
        predictor.thermal_scheme,
    )
    warn_unless_ok(result)
    return result


def _last_step(found: Solution) -> Any:
    """The parameters, with what is left of the way if that is short; NaN without a model."""
    if not np.isfinite(found.residuals).all():
        return np.nan * found.parameters
    if distance_left(found.residuals, *found.extra) > _CLOSE_ENOUGH:
        return found.parameters
    return found.parameters - np.linalg.lstsq(found.extra[0], found.residuals)[0]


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


def _listed(every: list[Measurement]) -> tuple[_Points, list[str]]:
    """With the names of the scales and the backgrounds."""
    names = sorted({n for own in every for n in (own.scale, *own.background) if isinstance(n, str)})
    rows = []
    for own in every:
        if own.masked.all():
            raise ValueError(f"All points of the {own.quantity} are masked.")
        ones, shape = np.ones(len(own.values)), (len(names), len(own.values))
        largest = np.abs(own.values[~own.masked]).max() * ones
        rows.append(
            _Points(
                own.values,
                _NOMINAL * largest if own.errors is None else own.errors,
                largest,
                (0 if isinstance(own.scale, str) else own.scale) * ones,
                np.reshape([(name == own.scale) * ones for name in names], shape).T,
                np.reshape([own.background.get(name, 0 * ones) for name in names], shape).T,
            )
        )
    return _Points(*map(np.concatenate, zip(*rows, strict=True))), names


def _require_start(named: dict[str, Measurement], found: Predicted, size: int) -> np.ndarray:
    """The points at which the guess has a number."""
    known, end = np.isfinite(found.values), 0
    for name, own in named.items():
        rows = slice(end, end := end + len(own.values))
        if not known[rows].any():
            status = Status(found.status[rows][~own.masked].max())
            raise ValueError(
                f"At the guess, the model gives no {name}, with the status {status.name}. Start in "
                "the phase of the sample, or try another scheme. Its spectrum or thermal says more."
            )
    if known.sum() < size:
        raise ValueError(f"{known.sum()} point(s) cannot determine {size} parameters.")
    return known


def _linear_start(
    points: _Points, values: np.ndarray, sound: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best nuisances for the guess, and their longest first steps."""
    columns = (points.scales * values[:, None] + points.shapes) / points.errors[:, None]
    rows = sound if columns[sound].any(axis=0).all() else known
    rest, columns = (points.values - points.fixed * values) / points.errors, columns[rows]
    norms = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny ** 0.25)
    sizes = np.linalg.norm((columns != 0) * (points.largest / points.errors)[rows, None], axis=0)
    return np.linalg.lstsq(columns / norms, rest[rows])[0] / norms, FIRST_STEP * sizes / norms
