"""χ² of a family of magnets, with the scales and the backgrounds of its measurements.

Its parameters are the couplings and then those nuisances, each counted from its start in units of
its longest first step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._fits.least_squares import (
    FIRST_STEP,
    Solution,
    distance_left,
    least_squares_in_python,
    scaled_guess,
)
from .._flow.jets import jet_of
from .._runtime.precision import real_dtype
from .._runtime.status import Status
from .._scans.grid import call_family
from .magnet import model_in
from .measurements import Measurement
from .predictions import Predicted, Predictor

_FLOOR = 0.05
"""Of a measurement's largest value. Below it, a bar need not shrink with its number."""
_NOMINAL = 0.01
"""Of the largest value: the error that stands in until the scatter is known."""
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


class Objective:
    """Each method takes the parameters ``p``, and may have the last orders ``dropped``."""

    def __init__(
        self, family: Callable[[Any], Any], guess: Any, named: dict[str, Measurement], *schemes: Any
    ) -> None:
        self._family, self._known = family, dict[Any, tuple[Predicted, np.ndarray]]()
        self._points, self.names = _listed(list(named.values()))
        self._start, self._unit, self.unravel = scaled_guess(guess, real_dtype())
        self.count, self.size = len(self._start), len(self._start) + len(self.names)
        if not self.count or not np.isfinite(self._start).all():
            raise ValueError("guess must hold a number for each coupling, as in {'J1': 1.5}.")
        first = self._model(np.zeros(self.count))
        # A coupling that symmetry forbids may begin at zero.
        self._model(np.random.default_rng(0).uniform(0.05, 0.1, self.count))
        self.predictor = Predictor(list(named.values()), first, *schemes)

        found = self._evaluated(np.zeros(self.count), 0)[0]
        self.at_start = _require_start(named, found, self.size)
        """The points that the guess has a number for."""
        start, unit = _linear_start(self._points, found, self.at_start)
        self.start, self.unit = np.append(self._start, start), np.append(self._unit, unit)

    def predicted(self, p: Any, dropped: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Each point, and the Jacobian."""
        ((values, *_), slopes), points = self._evaluated(p, dropped), self._points
        columns = points.scales * values[:, None] + points.shapes
        jacobian = np.c_[self._factors(p)[:, None] * slopes, columns * self.unit[self.count :]]
        return points.fixed * values + columns @ self._nuisances(p), jacobian

    def holds(self, p: Any, tolerance: float) -> np.ndarray:
        """Whether each point is within the reach of the method."""
        ((values, bars, status), slopes), factors = self._evaluated(p, 0), np.abs(self._factors(p))
        widest = tolerance * (factors * np.abs(values) + _FLOOR * self._points.largest)
        narrow = factors * bars <= np.maximum(widest, self._points.errors)
        return (status == 0) & narrow & np.isfinite(slopes).all(axis=1)

    def minimum(self, p: Any, used: np.ndarray, dropped: int, steps: int) -> Solution:
        """Its ``extra`` is the Jacobian."""
        points, real = self._points, self._start.dtype

        def residuals(p: Any) -> tuple[Any, ...]:
            values, jacobian = self.predicted(p, dropped)
            misses = np.c_[values - points.values, jacobian] / points.errors[:, None]
            misses = jnp.asarray(np.where(used[:, None], misses, 0), real)
            return misses[:, 0], misses[:, 1:], misses[:, 1:]

        found = least_squares_in_python(residuals, jnp.asarray(p, real), True, steps, _CLOSE)
        is_stuck = found.status == Status.NOT_CONVERGED
        if is_stuck and distance_left(found.residuals, *found.extra) < _CLOSE_ENOUGH:
            return found._replace(status=0 * found.status)
        return found

    def _model(self, p: Any) -> Any:
        couplings = self.unravel(self._start + self._unit * jnp.asarray(p, self._start.dtype))
        return model_in(call_family(self._family, couplings))

    def _evaluated(self, p: Any, dropped: int) -> tuple[Predicted, np.ndarray]:
        """The model alone, and its slopes by the couplings."""

        def numbers(own: Any) -> tuple[Any, Predicted]:
            found = self.predictor(self._model(own), dropped)
            return found.values, found

        point = np.asarray(p, self._start.dtype)[: self.count]
        if (key := (point.tobytes(), dropped)) not in self._known:
            (_, slopes), found = jet_of(numbers, point, 1)
            self._known[key] = jax.device_get((found, slopes))
        return self._known[key]

    def _nuisances(self, p: Any) -> np.ndarray:
        return (self.start + self.unit * np.asarray(p))[self.count :]

    def _factors(self, p: Any) -> np.ndarray:
        return self._points.fixed + self._points.scales @ self._nuisances(p)


def with_last_step(found: Solution) -> Any:
    """The parameters, with what is left of the way if that is short; NaN without a model."""
    if not np.isfinite(found.residuals).all():
        return np.nan * found.parameters
    if distance_left(found.residuals, *found.extra) > _CLOSE_ENOUGH:
        return found.parameters
    return found.parameters - np.linalg.lstsq(found.extra[0], found.residuals)[0]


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
    points: _Points, found: Predicted, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best nuisances for the guess, and their longest first steps."""
    values, sound = found.values, known & (found.status == 0)
    columns = (points.scales * values[:, None] + points.shapes) / points.errors[:, None]
    rows = sound if columns[sound].any(axis=0).all() else known
    rest, columns = (points.values - points.fixed * values) / points.errors, columns[rows]
    norms = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny ** 0.25)
    sizes = np.linalg.norm((columns != 0) * (points.largest / points.errors)[rows, None], axis=0)
    return np.linalg.lstsq(columns / norms, rest[rows])[0] / norms, FIRST_STEP * sizes / norms
