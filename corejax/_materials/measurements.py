"""Measured points, checked and with their units."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .units import UNITS, as_hkl, size_of, whole, with_gaps

OF_BANDS = "energy", "intensity"


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Measurement:
    """The points of one quantity, for `fit`. Each column is a list, an array or one of a table.

    Any but the ``values`` may be one entry for all points. A point of which anything is masked is
    left out.

    Attributes:
        quantity: "energy" or "intensity" of a band; "susceptibility", which is dM/dH;
            "magnetization"; or "heat_capacity".
        values, errors: with their standard errors. A lone measurement may do without those.
        unit: of both. An energy is in "meV", "K", "1/cm" or "THz"; an intensity in "barn/sr" or
            "arbitrary"; a susceptibility in "emu/mol" or "m^3/mol"; a magnetization in "muB" or
            "emu/mol"; and a heat capacity in "J/(mol K)". Ions and moles are the magnetic ones.
        hkl: (points, 3), for a band. Each point is compared with the band of the nearest energy.
        energy: in meV, for an intensity: where its peak lies.
        resolution: in meV, for an intensity. The bands within half of it make one peak.
        temperature: in K. A band has none.
        field, along: as for a `Magnet`. Each point may have its own field.
        scale: a factor on the model; or a name, under which it is fitted.
        background: by name, a number or a column whose multiple is added and fitted, as in
            ``{"lattice": T**3}``. Measurements that use one name share that parameter.
        masked: of each point.
    """

    quantity: str
    values: np.ndarray
    errors: np.ndarray | None
    unit: str
    hkl: np.ndarray | None
    energy: np.ndarray | None
    resolution: np.ndarray | None
    temperature: np.ndarray | None
    field: np.ndarray
    along: tuple[float, ...] | None
    scale: float | str
    background: dict[str, np.ndarray]
    masked: np.ndarray

    def __init__(
        self,
        quantity: str,
        values: Any,
        errors: Any = None,
        *,
        unit: str,
        hkl: Any = None,
        energy: Any = None,
        resolution: Any = None,
        temperature: Any = None,
        field: Any = 0,
        along: Any = None,
        scale: float | str = 1.0,
        background: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(quantity, str) or quantity not in UNITS:
            raise ValueError(f"The quantity must be one of {list(UNITS)}, not {quantity!r}.")
        size_of(quantity, unit)
        if unit == "arbitrary" and not isinstance(scale, str):
            raise ValueError("Arbitrary units need a scale that is fitted, as in scale='counts'.")
        if not isinstance(background or {}, Mapping):
            raise TypeError("background must map names to columns, as in {'constant': 1}.")
        given = {"hkl": hkl, "energy": energy, "resolution": resolution, "temperature": temperature}
        needed = {"energy": ["hkl"], "intensity": ["hkl", "energy"]}.get(quantity, ["temperature"])
        for name, own in given.items():
            if (own is None) == (name in needed) and (quantity, name) != (
                "intensity",
                "resolution",
            ):
                verb = "needs" if own is None else "takes no"
                raise ValueError(f"A measurement of the {quantity} {verb} {name}=.")

        values, masked = map(np.atleast_1d, with_gaps(values, "values"))
        if values.ndim > 1:
            raise ValueError(f"values must be one column, but has the shape {values.shape}.")

        def column(given: Any, name: str) -> Any:
            if given is None:
                return None
            numbers, missing = with_gaps(given, name)
            tail = as_hkl(numbers).shape[-1:] if name == "hkl" else ()
            if numbers.shape not in (tail, values.shape + tail):
                raise ValueError(
                    f"{name} has the shape {numbers.shape}, but there are {len(values)} values."
                )
            masked[:] |= missing.any(axis=-1) if tail else missing
            return np.broadcast_to(numbers, values.shape + tail).copy()

        columns = {n: column(x, n) for n, x in (given | {"errors": errors, "field": field}).items()}
        shapes = {str(n): column(x, f"background[{n!r}]") for n, x in (background or {}).items()}
        for name in "errors", "temperature", "resolution":
            if (
                columns[name] is not None
                and (rows := np.flatnonzero(~masked & (columns[name] <= 0))).size
            ):
                raise ValueError(f"{name} must be above zero, but is not in row {rows[0]}.")
        fields = columns | {
            "quantity": quantity,
            "values": values,
            "unit": unit,
            "along": None if along is None else tuple(whole(along, "along").ravel().tolist()),
            "scale": scale if isinstance(scale, str) else whole(scale, "scale").item(),
            "background": shapes,
            "masked": masked,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"<Measurement of the {self.quantity}: {len(self.values)} points in {self.unit}>"


def where_is(measurement: Measurement, row: int) -> str:
    """A point in words."""
    if measurement.hkl is None:
        assert measurement.temperature is not None
        place = f"{measurement.temperature[row]:.4g} K"
    else:
        place = f"({', '.join(f'{x:.3g}' for x in measurement.hkl[row])})"
    return place + f" at {measurement.field[row]:.4g} T" * bool(measurement.field[row])
