"""What a magnet gives for each measured point. Measurements that can, share one calculation."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._connected.plan import on_blocks_of
from .._connected.sums import model_of
from .._expansion.limits import Part, without_last
from .._expansion.scheme import Expansion, Series, is_connected
from .._fits.targets import nearest_band
from .._operators.hamiltonian import Hamiltonian
from .._runtime.precision import real_dtype
from .._runtime.status import Status
from .._solve.solve import solution_of, solvable
from .._thermal.choice import suitable_blocks
from .._thermal.solve import planned
from .bulk import Setting, bulk_of, chosen_scheme
from .measurements import OF_BANDS, Measurement
from .neutrons import Scattering, probes_of, require_bands, scatterers_of
from .spin_model import SpinModel
from .units import size_of

_SECONDS = 3
"""For one calculation at a temperature, if no scheme is given. A fit takes some hundred times that
with several couplings."""
_DEGENERATE = 1e-6
"""meV. Without a resolution, bands so close make one peak."""


class Piece(NamedTuple):
    """Some points of one measurement."""

    measurement: Measurement
    rows: np.ndarray
    places: np.ndarray
    """Among the points of all measurements."""


class Predicted(NamedTuple):
    """For each point, in its own unit. It is NaN for one that is masked."""

    values: Any
    bars: Any
    status: Any


class Predictor:
    """The schemes get their blocks from the ``first`` model, whose couplings are known."""

    def __init__(
        self, measurements: Sequence[Measurement], first: SpinModel, scheme: Any, thermal: Any
    ) -> None:
        self._bands: dict[Any, list[Piece]] = {}
        self._curves: dict[Any, list[Piece]] = {}
        self._count = 0
        for own in measurements:
            is_band = own.quantity in OF_BANDS
            # Zero field keeps more symmetries. For a curve, all others share one calculation.
            fields = own.field if is_band else own.field != 0
            for field in np.unique(fields[~own.masked]).tolist():
                rows = np.flatnonzero(~own.masked & (fields == field))
                along = None if first.has_no_axes and not is_band else own.along
                groups = self._bands if is_band else self._curves
                key = field, along if field or not is_band else None
                groups.setdefault(key, []).append(Piece(own, rows, self._count + rows))
            self._count += len(own.values)

        self.scheme: Series | Expansion | None = None
        self.thermal_scheme: Expansion | None = None
        self.order = 0
        """Of a series; or how many partial sums there are."""
        if self._curves:
            settings = [_setting(key[1], pieces) for key, pieces in self._curves.items()]
            if thermal is None:
                seconds = _SECONDS / len(settings)
                found = (chosen_scheme(first, own, seconds) for own in settings)
                thermal = min(found, key=lambda own: own.sites)
            h = settings[0].hardest(first, thermal)
            if is_connected(thermal) and thermal.block is None:
                thermal = dataclasses.replace(thermal, block=suitable_blocks(h))
            self.thermal_scheme = _with_blocks(h, thermal)
            self.order = len(planned(h, self.thermal_scheme, None)[0].orders)
        if self._bands:
            require_bands(scheme)
            field, along = min(self._bands, key=lambda key: abs(key[0]))
            self.scheme = _with_blocks(
                first.hamiltonian(field, first.direction(along, field)), scheme
            )
        elif scheme is not None:
            raise TypeError("scheme is for bands, and none was measured. Use thermal_scheme=.")

    def __call__(self, model: SpinModel, dropped: int) -> Predicted:
        """Without so many of the last orders. A curve loses at most two."""
        found, pieces = list[Predicted](), list[Piece]()
        for groups, function in (self._bands, self._of_bands), (self._curves, self._of_curves):
            for (field, along), own in groups.items():
                found += function(model, dropped, field, along, own)
                pieces += own
        order, units = np.full(self._count, -1), np.full(self._count, np.nan)
        listed = np.concatenate([x.places for x in pieces])
        order[listed] = np.arange(len(listed))
        for measurement, _, places in pieces:
            units[places] = size_of(measurement.quantity, measurement.unit)
        values, bars, status = (jnp.concatenate(x)[order] for x in zip(*found, strict=True))
        return Predicted(values / units, bars / units, status)

    def _of_curves(
        self, model: SpinModel, dropped: int, field: float, along: Any, pieces: list[Piece]
    ) -> list[Predicted]:
        assert self.thermal_scheme is not None
        setting, found = _setting(along, pieces), []
        values, bars, status = bulk_of(model, self.thermal_scheme, setting, min(dropped, 2))
        for own, rows, _ in pieces:
            temperatures = setting.temperatures.searchsorted(_known(own.temperature)[rows])
            at = setting.fields.searchsorted(own.field[rows]), temperatures
            numbers = getattr(values, own.quantity), getattr(bars, own.quantity), status
            found.append(Predicted._make(x[at] for x in numbers))
        return found

    def _of_bands(
        self, model: SpinModel, dropped: int, field: float, along: Any, pieces: list[Piece]
    ) -> list[Predicted]:
        direction = model.direction(along, field)
        h = solvable(model.hamiltonian(field, direction), self.scheme, None, real_dtype())
        has_weights = any(x.measurement.quantity == "intensity" for x in pieces)
        result = solution_of(h, self.scheme, probes_of(model) if has_weights else None)
        assert result._sums is not None
        self.order = len(result._sums.energy) - isinstance(self.scheme, Series)
        sums = without_last(result._sums, min(dropped, len(result._sums.energy) - 2))
        scattering, found = Scattering(scatterers_of(model, field, along), sums), []
        for own, rows, _ in pieces:
            q = scattering.scatterers.momenta(_known(own.hkl)[rows])
            peaks = own.values * size_of("energy", own.unit) if own.energy is None else own.energy
            bands = scattering.energies(Part.VALUE, q)
            nearest = nearest_band(bands, peaks[rows])
            # The bars need no derivative, and those of a lower order are not used.
            fixed, parts = lax.stop_gradient(scattering), [] if dropped else [Part.ERROR]
            if own.quantity == "energy":
                every = [x[nearest] for x in (bands, *(fixed.energies(x, q) for x in parts))]
            else:
                width = _DEGENERATE if own.resolution is None else own.resolution[rows, None] / 2
                peak = jnp.abs(lax.stop_gradient(bands - bands[nearest][:, None])) <= width
                every = [
                    scattering.intensities(Part.VALUE, q),
                    *(fixed.intensities(x, q) for x in parts),
                ]
                every = [jnp.where(peak, x, 0).sum(axis=1) for x in every]
            values, bars = every[0], every[-1]
            status = jnp.full(len(rows), result.status)
            found.append(Predicted(jnp.where(status == Status.OK, values, np.nan), bars, status))
        return found


def _known(column: np.ndarray | None) -> np.ndarray:
    assert column is not None
    return column


def _setting(along: Any, pieces: list[Piece]) -> Setting:
    temperatures = np.unique(np.hstack([_known(x.temperature)[rows] for x, rows, _ in pieces]))
    fields = np.unique(np.hstack([x.field[rows] for x, rows, _ in pieces]))
    moments = any(x.measurement.quantity != "heat_capacity" for x in pieces)
    return Setting(temperatures, fields, along, moments)


def _with_blocks(h: Hamiltonian, scheme: Any) -> Any:
    """Traced couplings could not choose them."""
    if not is_connected(scheme) or scheme.block is not None:
        return scheme
    return dataclasses.replace(scheme, block=on_blocks_of(model_of(h, scheme, {})).block)
