"""Curves against the temperature."""

from typing import Any

import numpy as np

from .._scans.results import OnGrid
from .._thermal.result import Thermal, curves_of
from .results import current_axes, grid_axes, quantity_label

_MARKED = 20
"""Fewer temperatures get a dot each."""


def thermal(
    result: Thermal, quantity: str = "heat_capacity", *, ax: Any = None, **style: Any
) -> Any:
    """Draw a quantity against the temperature, in the band of its error; return the axes.

    Flagged temperatures are left out, and crossed on the axis. A scan over one coupling gives a
    line for each value. ``style`` goes to ``ax.plot``.

    Args:
        quantity: "free_energy", "energy", "entropy", "heat_capacity", an observable such as "m",
            or "susceptibilities.m".
    """
    if not isinstance(result, Thermal):
        raise TypeError(f"Expected the result of thermal, not {type(result).__name__}.")
    if quantity not in (known := curves_of(result).by_name()):
        raise ValueError(f"quantity must be one of {list(known)}, not {quantity!r}.")
    labels = ["_"]
    if np.ndim(result.lowest_temperature):
        ((name, values),) = grid_axes(result, (1,))
        labels = [f"{name} = {value:.4g}" for value in values]
    ax = current_axes() if ax is None else ax
    arrays = result.temperatures, known[quantity], result._bars.by_name()[quantity], result.ok
    rows = (np.reshape(np.asarray(x), (len(labels), -1)) for x in arrays)
    for label, *row in zip(labels, *rows, strict=True):
        t, value, bar, ok = (x[np.argsort(row[0])] for x in row)
        value, marker = np.where(ok, value, np.nan), "." if len(t) < _MARKED else None
        (line,) = ax.plot(t, value, **{"label": label, "marker": marker, **style})
        ax.fill_between(t, value - bar, value + bar, color=line.get_color(), alpha=0.25, lw=0)
        on_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False, "in_layout": False}
        ax.plot(t[~ok], 0 * t[~ok], "x", color=line.get_color(), markersize=4, **on_axis)
    if isinstance(result, OnGrid) or "label" in style:
        ax.legend()
    ax.set(xlabel="temperature", ylabel=quantity_label(quantity))
    return ax
