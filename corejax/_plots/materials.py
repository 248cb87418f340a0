"""A crystal's bonds, and a fit beside its data."""

import itertools
from typing import Any

import numpy as np

from .._materials.crystal import Crystal, class_of, sites_of
from .._materials.fit_result import Fit
from .._materials.measurements import Measurement
from .neutrons import hkl_label
from .results import pyplot

_MOST_LINES = 8
"""With more fields or temperatures than this, the points are not joined."""


def bonds(crystal: Crystal, distance: float, *, ax: Any = None) -> Any:
    """Draw the cell's magnetic ions, and the classes of bonds up to that length; return the axes.

    The bond that `Crystal.bonds` lists is an arrow. ``ax`` must have ``projection="3d"``.
    """
    if not isinstance(crystal, Crystal):
        raise TypeError(f"Expected a Crystal, not {type(crystal).__name__}.")
    if ax is not None and ax.name != "3d":
        raise ValueError("Bonds need axes in space: figure.add_subplot(projection='3d').")
    ax = pyplot().figure().add_subplot(projection="3d") if ax is None else ax
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    sites, cell, table = sites_of(crystal), crystal.cell, crystal.bonds(distance)
    corners = np.array(list(np.ndindex(2, 2, 2)))
    edges = [x for x in itertools.combinations(corners, 2) if np.abs(x[0] - x[1]).sum() == 1]
    ax.add_collection(Line3DCollection(edges @ cell, colors="0.7", linewidths=0.6))
    reach = (
        int(
            np.abs(corners @ cell @ np.linalg.inv(sites.vectors)).max()
            + np.abs(sites.positions).max()
        )
        + 2
    )
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=3))) @ sites.vectors
    places = steps + (sites.positions @ sites.vectors)[:, None]

    def inside(points: np.ndarray) -> np.ndarray:
        return np.abs(points @ np.linalg.inv(cell) - 0.5).max(axis=-1) < 0.501

    ends = [corners @ cell]
    for number, (name, bond) in enumerate(table.items()):
        every = [
            (places[x[0]], places[x[0]] + sites.span(x)) for x in class_of(crystal, name).links
        ]
        lines = np.hstack(every).swapaxes(0, 1)
        ends.append(lines := lines[inside(lines.mean(axis=1))])
        colour, width = f"C{number}", 3 / (1 + number)
        label = f"{name}, {bond.distance:.2f} Å"
        ax.add_collection(Line3DCollection(lines, colors=colour, linewidths=width, label=label))
        ends.append(listed := np.array([bond.start, bond.end]) @ cell)
        ax.quiver(*listed[0], *listed[1] - listed[0], color=colour, lw=2, arrow_length_ratio=0.2)
    reached = np.concatenate([x.reshape(-1, 3) for x in ends])
    for label, marker in zip(dict.fromkeys(crystal.labels), itertools.cycle("osD^v")):
        own = places[np.equal(crystal.labels, label)].reshape(-1, 3)
        is_end = (np.linalg.norm(own[:, None] - reached, axis=-1) < 0.01).any(axis=1)
        ax.scatter(*own[inside(own) | is_end].T, color="k", marker=marker, s=14, label=label)
    for name, vector in zip("abc", cell, strict=True):
        ax.text(*0.5 * vector, name, style="italic")
    ax.set(**{f"{x}lim": (own.min(), own.max()) for x, own in zip("xyz", reached.T, strict=True)})
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize="small")
    return ax


def fit(result: Fit, *, axes: Any = None) -> Any:
    """Draw each measurement with its fit, and below it the residuals; return the axes.

    Points that were left out are grey. ``axes`` is a (2, measurements) array.
    """
    if not isinstance(result, Fit):
        raise TypeError(f"Expected the result of materials.fit, not {type(result).__name__}.")
    count = len(result.measurements)
    if axes is None:
        size, ratios = (1.5 + 3.7 * count, 4.4), (3, 1)
        axes = pyplot().subplots(
            2, count, sharex="col", figsize=size, height_ratios=ratios, layout="constrained"
        )[1]
    if np.size(axes) != 2 * count:
        raise ValueError(f"{count} measurement(s) need 2 × {count} axes.")
    axes = np.reshape(axes, (2, count))
    for (name, own), (top, bottom) in zip(result.measurements.items(), axes.T, strict=True):
        x, title, lines = _layout(own)
        values, residuals = np.asarray(own.values), np.asarray(result.residuals[name])
        errors = np.full(len(x), np.nan) if own.errors is None else np.asarray(own.errors)
        left_out = np.asarray(result.left_out[name])
        for number, (label, rows) in enumerate(lines.items()):
            colour, used = f"C{number}", rows[np.isfinite(residuals[rows])]
            top.errorbar(x[used], values[used], errors[used], fmt=".", color=colour, label=label)
            style = "-" if len(lines) <= _MOST_LINES and own.hkl is None else "_"
            top.plot(x[rows], (values + residuals)[rows], style, color="k", lw=1, ms=4, zorder=3)
            bottom.plot(
                x[used], residuals[used] / np.nan_to_num(errors[used], nan=1), ".", color=colour
            )
        top.plot([], [], "k-", linewidth=1, label="fit")
        if left_out.any():
            top.plot(
                x[left_out], values[left_out], "x", color="0.6", markersize=4, label="left out"
            )
        if own.hkl is not None:
            ticks = np.unique(np.linspace(0, len(x) - 1, 5).round().astype(int))
            bottom.set_xticks(ticks, list(map(hkl_label, own.hkl[ticks])))
        top.set(title=name, ylabel=f"{own.quantity.replace('_', ' ')} ({own.unit})")
        top.legend(fontsize="small")
        bottom.axhline(0, color="k", linewidth=0.6)
        bottom.set(xlabel=title, ylabel="fit − data" if own.errors is None else "(fit − data) / σ")
    return axes


def _layout(own: Measurement) -> tuple[np.ndarray, str, dict[str, np.ndarray]]:
    """The abscissa, its title, and by its label the rows of each line, in their order."""
    fields, kept = np.asarray(own.field), np.flatnonzero(~np.asarray(own.masked))
    kelvin = np.asarray(own.temperature)
    if own.temperature is None:
        x, title, other, unit = np.arange(len(fields)), "(h, k, l), row by row", fields, "T"
    elif len(set(fields[kept])) > len(set(kelvin[kept])):
        x, title, other, unit = fields, "field (T)", kelvin, "K"
    else:
        x, title, other, unit = kelvin, "temperature (K)", fields, "T"
    kept, settings = kept[np.argsort(x[kept], kind="stable")], np.unique(other[kept])
    lines = {f"{value:.4g} {unit}": kept[other[kept] == value] for value in settings}
    if len(lines) > _MOST_LINES:
        lines = {f"_{i}": rows for i, rows in enumerate(lines.values())}
    return x, title, lines if settings.any() else {"measured": kept}
