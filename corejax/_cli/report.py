"""The table and the plot of a one-coupling scan, and the plot of thermal curves."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._expansion.solution import Solution
from .._files.csv_table import write_columns
from .._flow.result import Flow, by_name
from .._plots.results import quantities, quantity_label
from .._plots.thermal import thermal
from .._runtime.drafts import replacing
from .._runtime.tables import free_name
from .._thermal.result import Thermal, curves_of

Columns = Mapping[str, np.ndarray]


def write_table(path: Path, coupling: str, grid: np.ndarray, result: Flow, exact: Columns) -> None:
    every = result._columns()
    last: dict[str, np.ndarray] = {
        name: every[name] for name in ("fixed_point", "steps", "status") if name in every
    }
    taken = {*last, *(f"exact_{name}" for name in exact)}
    columns: dict[str, np.ndarray] = {}
    for name, values in quantities(result).items():
        columns[free_name(name, "observables.", {*taken, *columns})] = values
        if isinstance(result, Solution):
            bars = by_name(result.energy_error, result.gap_error, result.observable_errors)
            columns[free_name(f"{name}_error", "observables.", columns)] = np.asarray(bars[name])
        if name in exact:
            columns[f"exact_{name}"] = exact[name]
    columns |= last
    write_columns(path, {free_name(coupling, "grid.", columns): grid} | columns)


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
        top.set_ylabel(quantity_label(name))
        panels[-1].set_xlabel(symbol)
    axes[0, 0].legend()
    figure.suptitle(title)
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=120)


def write_curves(path: Path, title: str, result: Thermal) -> None:
    """A panel for each quantity but the free energy, in rows of three."""
    from matplotlib.figure import Figure

    _, *names = curves_of(result).by_name()
    rows = -(-len(names) // 3)
    figure = Figure(figsize=(12, 3.4 * rows), layout="constrained")
    for number, name in enumerate(names, 1):
        thermal(result, name, ax=figure.add_subplot(rows, 3, number))
    figure.suptitle(title)
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=120)
