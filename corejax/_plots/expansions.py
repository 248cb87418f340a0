"""Plots of a sum over clusters."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._expansion.limits import Part
from .._expansion.quantities import Quantities
from .._expansion.solution import Solution
from .._flow.result import by_name
from .._lattices.lattice import as_written, cell_points, neighbours, places, shortest_bond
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
    unfolded: bool = False,
    ax: Any = None,
) -> Any:
    """Draw the bands with their error bars along straight lines between momenta; return the axes.

    A band is dotted where it `decays`.

    Args:
        path: the corners: numbers on a chain, and else Cartesian vectors.
        weights: the name of an operator, whose spectral weight is shown by the area of dots.
        labels: one for each corner.
        unfolded: fade each band by the share of it that the magnetic cell has only folded there.
            A spiral keeps its one branch in the frame that turns with it.
    """
    _require_one(result)
    corners = np.array(path, float)
    marks, x, k = along_path(corners, points, labels)
    energies, errors = (np.asarray(own.dispersion(k)) for own in (result, result.errors))
    if not np.isfinite(energies).any():
        raise ValueError(f"This solution has no band: {result.message}.")

    ax = current_axes() if ax is None else ax
    shares = np.ones_like(energies)
    if unfolded and result._sums is not None:
        shares = np.nan_to_num(Quantities(result._sums, Part.VALUE).unfolded(k)).clip(0, 1)
    decays = (
        np.zeros(energies.shape, bool) if result._sums is None else np.asarray(result.decays(k))
    )
    for band, error, share, dotted in zip(energies.T, errors.T, shares.T, decays.T, strict=True):
        styles = zip(
            np.minimum(share[1:], share[:-1]).round(1), dotted[1:] & dotted[:-1], strict=True
        )
        for (alpha, is_dotted), steps in itertools.groupby(enumerate(styles), lambda step: step[1]):
            own = np.append(numbers := [i for i, _ in steps], numbers[-1] + 1)
            low, high = band[own] - error[own], band[own] + error[own]
            ax.fill_between(x[own], low, high, color="C0", alpha=0.25 * alpha, linewidth=0)
            ax.plot(
                x[own], band[own], ":" if is_dotted else "-", color="C0", alpha=alpha, linewidth=1.2
            )
    if decays.any():
        ax.plot([], [], ":", color="C0", label="can decay")
        ax.legend()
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


def along_path(corners: np.ndarray, points: int, labels: Any) -> tuple[Any, Any, Any]:
    """The distances along it of its corners and of about so many points; and their momenta."""
    legs = np.linalg.norm(np.diff(corners.reshape(len(np.atleast_1d(corners)), -1), axis=0), axis=1)
    if not legs.size or not legs.all() or (labels is not None and len(labels) != len(corners)):
        raise ValueError("path must list two or more different momenta, and labels one for each.")
    marks = np.cumsum([0, *legs])
    x = np.union1d(np.linspace(0, marks[-1], positive_integer(points, "points")), marks)
    return marks, x, np.apply_along_axis(lambda column: np.interp(x, marks, column), 0, corners)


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


def order(result: Solution, cells: int = 6, *, ax: Any = None) -> Any:
    """Draw the ordered moments on so many cells along each axis of a plane; return the axes.

    Arrows show them in the plane in which they mostly lie, and colours their third component. Of a
    lattice in space, the layer of cells z = 0 is drawn.
    """
    _require_one(result)
    sums, count = result.partial_sums._sums, positive_integer(cells, "cells")
    lattice = as_written(sums.geometry.lattice)
    if (axes := len(lattice.vectors)) == 1:
        raise ValueError("Only lattices in a plane or in space are drawn. Print result.moment(0).")
    points = cell_points(lattice, [(*cell, 0)[:axes] for cell in np.ndindex(count, count)])
    moments = np.array([result.moment(lattice.position(point)) for point in points])
    if not np.isfinite(moments).all():
        raise ValueError(f"This solution has no moments: {result.message}.")
    frame, names = _frame_of(moments)
    where, unit = places(lattice, points)[:, :2], shortest_bond(lattice)
    bonds = [(a, b) for a in points for b in neighbours(lattice, a) if a < b and b in points]

    ax = current_axes() if ax is None else ax
    from matplotlib.collections import LineCollection

    lines = [places(lattice, bond)[:, :2] for bond in bonds]
    ax.add_collection(LineCollection(lines, colors="0.85", linewidths=0.7, zorder=0))
    longest, (across, up, out) = np.linalg.norm(moments, axis=1).max(), frame @ moments.T
    style = {
        "angles": "xy",
        "scale_units": "xy",
        "scale": (longest or 1) / (0.75 * unit),
        "pivot": "mid",
    }
    if np.abs(out).max() > 0.01 * longest:
        arrows = ax.quiver(
            *where.T,
            across,
            up,
            out,
            cmap="coolwarm",
            clim=(-longest, longest),
            edgecolor="k",
            linewidth=0.4,
            **style,
        )
        ax.figure.colorbar(arrows, ax=ax, label=f"moment along {names[2]}")
    else:
        ax.quiver(*where.T, across, up, color="C0", **style)
    title = result._order(np.asarray).partition(",")[0]
    ax.set(
        aspect="equal",
        xticks=[],
        yticks=[],
        xlabel=f"moment along {names[0]}",
        ylabel=f"moment along {names[1]}",
    )
    ax.set_title(f"{title}\nmoments of up to {longest:.2f}".lstrip(), fontsize="small")
    ax.update_datalim([where.min(axis=0) - 0.4 * unit, where.max(axis=0) + 0.4 * unit])
    ax.autoscale_view()
    return ax


def _frame_of(moments: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Three directions as rows, and their names. The moments have least along the last."""
    # Where the moments leave a choice, z points upwards and y out of the plane.
    spread = moments.T @ moments
    normal = np.linalg.eigh(spread + 1e-6 * (spread.trace() or 1) * np.diag([1, 0, 2]))[1][:, 0]
    up = np.eye(3)[2 if abs(normal[2]) < 0.9 else 1]
    up = (up := up - normal * (normal @ up)) / np.linalg.norm(up)
    frame = np.array([np.cross(up, normal), up, normal])
    frame *= np.sign(frame[np.arange(3), np.abs(frame).argmax(axis=1)])[:, None]
    names = [
        "xyz"[own.argmax()] if own.max() > 0.999 else str(tuple((own.round(2) + 0).tolist()))
        for own in frame
    ]
    return frame, names


def _in_pi(x: float) -> str:
    number = f"{x / np.pi:.2g}"
    return {"0": "0", "1": "π", "-1": "-π"}.get(number, number + "π")


def _require_one(result: Any) -> None:
    if not isinstance(result, Solution) or result.status.ndim:
        raise ValueError("Pass the result of one solve, as in cj.solve(h, cj.Expansion(12)).")
