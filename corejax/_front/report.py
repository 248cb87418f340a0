"""The table and the plot of a one-coupling scan."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._kernel.files import replacing
from .._kernel.status import Status
from .._renormalization.fixed_point import FixedPoint
from .._renormalization.results import Flow

Columns = Mapping[str, np.ndarray]


def quantities(result: Flow) -> dict[str, np.ndarray]:
    values = {"energy": result.energy, "gap": result.gap, **result.observables}
    return {name: np.asarray(value) + 0.0 for name, value in values.items()}


def write_table(path: Path, coupling: str, grid: np.ndarray, result: Flow, exact: Columns) -> None:
    columns: dict[str, object] = {coupling: grid}
    for name, values in quantities(result).items():
        columns[name] = values
        if name in exact:
            columns[f"exact_{name}"] = exact[name]
    columns["fixed_point"] = [FixedPoint(k).name.lower() for k in result.fixed_point.tolist()]
    columns["steps"] = result.steps.tolist()
    columns["status"] = [Status(s).name.lower() for s in result.status.tolist()]
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*map(np.asarray, columns.values()), strict=True))


def write_plot(
    path: Path, title: str, symbol: str, grid: np.ndarray, result: Flow, exact: Columns
) -> None:
    """A panel for each quantity, with the difference from the exact curve below it."""
    from matplotlib.figure import Figure

    values, ok = quantities(result), np.asarray(result.ok)
    heights = [2, 1] if exact else [1]
    figure = Figure(figsize=(4.2 * len(values), 2.6 + 1.3 * len(heights)), layout="constrained")
    axes = figure.subplots(
        len(heights), len(values), sharex=True, squeeze=False, height_ratios=heights
    )
    for panels, (name, value) in zip(axes.T, values.items(), strict=True):
        top = panels[0]
        if name in exact:
            top.plot(grid, exact[name], color="0.3", linewidth=0.8, zorder=3, label="exact")
            panels[1].axhline(0, color="0.3", linewidth=1)
            panels[1].plot(
                grid[ok], (value - exact[name])[ok], ".", color="tab:orange", markersize=3
            )
            panels[1].set_ylabel("CORE − exact")
        top.plot(grid[ok], value[ok], ".", color="tab:orange", markersize=6, label="CORE")
        if not ok.all():
            top.plot(grid[~ok], value[~ok], "x", color="tab:red", label="flagged")
        top.set_ylabel(name if name == "gap" else f"{name} per site")
        panels[-1].set_xlabel(symbol)
    axes[0, 0].legend()
    figure.suptitle(title)
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=120)
