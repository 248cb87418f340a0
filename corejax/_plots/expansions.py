"""Plots of a sum over clusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._expansion.solution import Solution
from .._flow.result import by_name
from .._runtime.checks import positive_integer
from .._runtime.tables import with_bar
from .results import current_axes, quantity_label

_LARGEST_DOT = 90
"""In square points."""

_ORDERS = {
    "boxes": "order of the boxes",
    "connected": "blocks in a cluster",
    "units": "units in a cluster",
    "series": "order of the series",
}


def bands(
    result: Solution,
    path: Any,
    weights: str | None = None,
    *,
    labels: Sequence[str] | None = None,
    points: int = 120,
    ax: Any = None,
) -> Any:
    """Draw the bands with their error bars along straight lines between momenta; return the axes.

    Args:
        path: the corners: numbers on a chain, and else Cartesian vectors.
        weights: the name of an operator, whose spectral weight is shown by the area of dots.
        labels: one for each corner.
    """
    _require_one(result)
    corners = np.array(path, float)
    legs = np.linalg.norm(np.diff(corners.reshape(len(np.atleast_1d(corners)), -1), axis=0), axis=1)
    if not legs.size or not legs.all() or (labels is not None and len(labels) != len(corners)):
        raise ValueError("path must list two or more different momenta, and labels one for each.")
    marks = np.cumsum([0, *legs])
    x = np.union1d(np.linspace(0, marks[-1], positive_integer(points, "points")), marks)
    k = np.apply_along_axis(lambda column: np.interp(x, marks, column), 0, corners)
    energies, errors = (np.asarray(own.dispersion(k)) for own in (result, result.errors))
    if not np.isfinite(energies).any():
        raise ValueError(f"This solution has no band: {result.message}.")

    ax = current_axes() if ax is None else ax
    for band, error in zip(energies.T, errors.T, strict=True):
        ax.fill_between(x, band - error, band + error, color="C0", alpha=0.25, linewidth=0)
        ax.plot(x, band, color="C0", linewidth=1.2)
    if weights is not None:
        areas = np.maximum(np.asarray(result.weights(weights, k)), 0)[::3]
        areas *= _LARGEST_DOT / (np.nanmax(areas) or 1)
        dots = np.broadcast_to(x[::3, None], areas.shape), energies[::3], areas
        ax.scatter(*map(np.ravel, dots), color="C1", linewidths=0, label=f"weight of {weights}")
        ax.legend()
    ax.set_xticks(marks, labels or [", ".join(map(_in_pi, np.ravel(c))) for c in corners])
    ax.grid(axis="x")
    ax.set(xlim=(0, marks[-1]), xlabel="k", ylabel="ω")
    return ax


def partial_sums(result: Solution, quantity: str = "energy", *, ax: Any = None) -> Any:
    """Draw the last partial sums of "energy", "gap" or an observable, and their limit."""
    _require_one(result)
    named = [
        by_name(x.energy, x.gap, x.observables)
        for x in (result.partial_sums, result, result.errors)
    ]
    if quantity not in named[0]:
        raise ValueError(f"quantity must be one of {list(named[0])}, not {quantity!r}.")
    sums, limit, error = (np.asarray(own[quantity]) for own in named)
    # The first orders are so far off that they would hide the rest.
    orders = np.arange(1, len(sums) + 1)[min(len(sums) // 3, len(sums) - 3) :]
    ax = current_axes() if ax is None else ax
    kind = getattr(result.scheme, "clusters", "series")
    ax.plot(orders - (kind in ("series", "units")), sums[orders - 1], "o-", label="partial sums")
    if np.isfinite(limit):
        ax.axhspan(limit - error, limit + error, color="C1", alpha=0.25, linewidth=0)
        ax.axhline(limit, color="C1", label="limit " + with_bar(limit, error).replace("+-", "±"))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=_ORDERS[kind], ylabel=quantity_label(quantity))
    ax.legend()
    return ax


def _in_pi(x: float) -> str:
    number = f"{x / np.pi:.2g}"
    return {"0": "0", "1": "π", "-1": "-π"}.get(number, number + "π")


def _require_one(result: Any) -> None:
    if not isinstance(result, Solution) or result.status.ndim:
        raise ValueError("Pass the result of one solve, as in cj.solve(h, cj.Expansion(12)).")
