"""What the fit of a magnet returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from .._expansion.scheme import Expansion, Series
from .._runtime.status import Reported, Status
from .._runtime.tables import as_text, with_bar
from .measurements import Measurement, where_is

WORST_MISFIT = 25
"""χ² for each degree of freedom, past which a fit is flagged: it misses by five errors."""
_LISTED = 6
"""So many points are named one by one."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit(Reported):
    """The result of `fit`. The error of a coupling is its uncertainty and its drift in quadrature.

    Attributes:
        couplings: the best ones, in the structure of the guess.
        uncertainties: their standard errors from the data. They are widened by the root of χ² for
            each degree of freedom, if that is above 1. Without errors they are from the scatter.
        drift: how far each coupling moves, at most, over the last two orders.
        by_order: the couplings at each order that was fitted. It is that of the ``scheme`` if there
            is one, and for an `Expansion` the number of its partial sums. Order 1 of a `Series` is
            the harmonic theory.
        nuisances, nuisance_uncertainties: the scales and the backgrounds, by name.
        covariance: from the data alone. It runs over the couplings, in the order of
            ``jax.tree.leaves``, and then over the nuisances by name.
        chi_squared: of the points that count; NaN without errors.
        degrees_of_freedom: their number, less that of the parameters.
        predictions: by measurement, the model at each point in that one's unit; NaN if masked.
        left_out: likewise, whether the point is beyond the reach of the method.
        steps: how many sets of couplings were tried at the highest order.
        status: a `Status` value.
        scheme, thermal_scheme: those that were used, or None.
    """

    couplings: Any
    uncertainties: Any
    drift: Any
    by_order: dict[int, Any] = dataclasses.field(repr=False)
    nuisances: dict[str, Array]
    nuisance_uncertainties: dict[str, Array]
    covariance: Array = dataclasses.field(repr=False)
    chi_squared: Array
    degrees_of_freedom: Array
    predictions: dict[str, Array] = dataclasses.field(repr=False)
    left_out: dict[str, Array] = dataclasses.field(repr=False)
    steps: Array
    status: Array
    _measurements: tuple[tuple[str, Measurement], ...] = dataclasses.field(
        repr=False, metadata={"static": True}
    )
    scheme: Series | Expansion | None = dataclasses.field(metadata={"static": True})
    thermal_scheme: Expansion | None = dataclasses.field(metadata={"static": True})
    _messages: ClassVar[dict[Status, str]] = {
        Status.OUT_OF_REACH: (
            "at the couplings that were found, too few points are within the reach of the method; "
            "take larger clusters"
        ),
        Status.NOT_CONVERGED: (
            "the search did not end at a minimum, or the model misses the data by over five "
            "errors; start closer, add couplings or backgrounds, or check the errors and the units"
        ),
    }

    @property
    def measurements(self) -> dict[str, Measurement]:
        """By their names, which in a list are their quantities."""
        return dict(self._measurements)

    @property
    def residuals(self) -> dict[str, Array]:
        """By measurement, the model less the data; NaN for a point that does not count."""
        return {
            name: jax.numpy.where(self.left_out[name], np.nan, self.predictions[name] - own.values)
            for name, own in self._measurements
        }

    @property
    def summary(self) -> str:
        """The couplings with their errors and at each order, then χ² and the ``message``."""
        paths, values = zip(*jax.tree.leaves_with_path(self.couplings), strict=True)
        names = [jax.tree_util.keystr(x, simple=True, separator=".") or "coupling" for x in paths]
        names = [
            name + str(list(i)) * bool(i)
            for name, own in zip(names, values, strict=True)
            for i in np.ndindex(np.shape(own))
        ]

        def flat(*trees: Any) -> np.ndarray:
            return np.concatenate(jax.tree.leaves(trees), axis=None)

        def column(tree: Any, digits: int) -> list[str]:
            return [f"{x:#.{digits}g}" for x in flat(tree)] + len(self.nuisances) * [""]

        errors = flat(self.uncertainties, self.nuisance_uncertainties)
        columns: Any = {
            "": names + sorted(self.nuisances),
            "fit +- data": list(map(with_bar, flat(self.couplings, self.nuisances), errors)),
            "drift": column(self.drift, 2),
        }
        columns |= {f"order {n}": column(self.by_order[n], 4) for n in sorted(self.by_order)}
        spare = f"{int(self.degrees_of_freedom)} degrees of freedom"
        quality = f"χ² = {self.chi_squared:.1f} for {spare}"
        if np.isnan(self.chi_squared):
            quality = f"errors from the scatter of {spare}"
        table = "\n".join(line.rstrip() for line in as_text(columns).splitlines())
        return f"{table}\n{quality}\n{self.message}"

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        notes = []
        for name, own in self._measurements:
            if (rows := np.flatnonzero(self.left_out[name])).size:
                places = [where_is(own, row) for row in rows.tolist()]
                if len(places) > _LISTED:
                    places = [*places[: _LISTED - 1], "...", places[-1]]
                notes.append(f"{len(rows)} of {len(own.values)} in {name}: {', '.join(places)}")
        left = f" (left out, as beyond the method's reach: {'; '.join(notes)})" * bool(notes)
        return super()._describe(pick) + left
