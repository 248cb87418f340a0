"""Plots that draw on the matplotlib axes they are given, or else on the current ones."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._expansion.solution import Solution
from .._flow.fixed_point import FixedPoint
from .._flow.result import Flow, by_name
from .._operators.formula import Formula
from .._runtime.phase import Phase
from .._scans.results import OnGrid, Scan
from .._thermal.result import Thermal

_MOST_COUPLINGS = 8
_MOST_LABELS = 7
"""The next colour is grey, like the couplings without a label."""
_PHASE_COLOURS = {
    "NONE": "#ffffff",
    "DISORDERED": "#a6cee3",
    "ORDERED": "#fdbf6f",
    "GAPLESS": "#6a3d9a",
    "SINGLE_STATE": "#cccccc",
    "ENTANGLED": "#33a02c",
    "UNKNOWN": "#ffffff",
    "DIMERIZED": "#b2df8a",
}
_ORDER_COLOURS = "#fb9a99", "#ffed6f", "#8dd3c7", "#cab2d6", "#fccde5", "#d8b365", "#ccebc5"
_FLAGGED = {"marker": "x", "linestyle": "none", "color": "tab:red", "label": "flagged"}


def scan(result: Scan, quantity: str = "energy", *, ax: Any = None, **style: Any) -> Any:
    """Draw "energy", "gap" or an observable against the first coupling, and return the axes.

    A second coupling gives a line for each of its values. Flagged points are crosses, apart from
    the lines. ``style`` goes to ``ax.plot``.
    """
    (name, x), *others = grid_axes(result, (1, 2))
    values, ok = (
        a.reshape(len(x), -1) for a in (_quantity(result, quantity), np.asarray(result.ok))
    )
    ax = current_axes() if ax is None else ax
    labels = [f"{other} = {value:.4g}" for other, axis in others for value in axis] or ["_"]
    for label, column in zip(labels, np.where(ok, values, np.nan).T, strict=True):
        ax.plot(x, column, **{"marker": ".", "label": label, **style})
    if isinstance(result, Solution):
        bars = by_name(result.energy_error, result.gap_error, result.observable_errors)[quantity]
        for line, column, bar in zip(
            ax.lines[-len(labels) :], values.T, np.reshape(bars, values.shape).T, strict=True
        ):
            ax.errorbar(x, column, bar, fmt="none", ecolor=line.get_color(), elinewidth=0.8)
    if not ok.all():
        ax.plot(x[np.nonzero(~ok)[0]], values[~ok], **_FLAGGED)
    if others or not ok.all():
        ax.legend()
    ax.set(xlabel=name, ylabel=quantity_label(quantity))
    return ax


def couplings(result: Flow | Formula, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Draw the size of each coupling against the step or the distance, and return the axes.

    Args:
        result: of one `flow` with ``history=True``; or of `Hamiltonian.formula`, whose negative
            couplings get open markers.
        names: those of its ``couplings`` to label; by default the largest. Of a flow, only these
            are drawn.
    """
    if isinstance(result, Formula):
        return _by_distance(result, names, current_axes() if ax is None else ax)
    if not isinstance(result, Flow) or result.status.ndim:
        raise ValueError("Pass one flow, as in cj.flow(h, scheme, history=True), or h.formula().")
    sizes = {name: np.abs(values) for name, values in result.couplings.items()}
    if names is None:
        peaks = {name: np.nan_to_num(size).max() for name, size in sizes.items() if name != "1"}
        ranked = sorted(peaks, key=lambda name: -peaks[name])[:_MOST_COUPLINGS]
        names = [name for name in ranked if peaks[name] > 1e-9 * peaks[ranked[0]]]
    _require_names(names, list(sizes))
    ax = current_axes() if ax is None else ax
    for name in names:
        ax.semilogy(np.where(sizes[name] > 0, sizes[name], np.nan), ".-", label=name)
    top = ax.get_ylim()[1]
    ax.set(xlabel="step", ylabel="|coupling|", ylim=(max(ax.get_ylim()[0], 1e-9 * top), top))
    ax.xaxis.get_major_locator().set_params(integer=True)
    if names:
        ax.legend()
    return ax


def _by_distance(formula: Formula, names: Sequence[str] | None, ax: Any) -> Any:
    values, distances = formula.couplings, formula.distances
    if names is None:
        ranked = sorted(values, key=lambda name: -abs(values[name]))
        leaders = {distances[name]: name for name in reversed(ranked)}.values()
        chosen = sorted(ranked, key=lambda name: name not in leaders)[:_MOST_LABELS]
        names = [name for name in values if name in chosen]
    _require_names(names, list(values))
    for name in sorted((name for name in values if values[name]), key=lambda name: name in names):
        style: dict[str, Any] = {"color": "0.6", "markersize": 4}
        if name in names:
            style = {"color": f"C{list(names).index(name)}", "label": name}
        style["markerfacecolor"] = "none" if values[name] < 0 else style["color"]
        ax.semilogy(distances[name], abs(values[name]), "o", **style)
    ax.set(xlabel="distance", ylabel="|coupling|  (open: negative)")
    if any(values[name] for name in names):
        ax.legend(fontsize="x-small", loc="lower left")
    return ax


def _require_names(names: Sequence[str], known: list[str]) -> None:
    if isinstance(names, str) or not set(names) <= set(known):
        raise ValueError(f"names must be a list of couplings, such as {known[1:4] or known}.")


def phase_diagram(result: Scan, quantity: str | None = None, *, ax: Any = None) -> Any:
    """Colour the plane of two couplings by fixed point or phase, or by a quantity; return the axes.

    Each magnetic order has a colour of its own. Along one coupling the phases are stripes, with
    any quantity as a curve on top. Flagged points are crossed.
    """
    _refuse_curves(result)
    (x_name, x), *others = grid_axes(result, (1, 2))
    (y_name, y), ax = (
        others[0] if others else ("", np.zeros(1)),
        current_axes() if ax is None else ax,
    )
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    def mesh(values: np.ndarray, **style: Any) -> Any:
        values = values.reshape(len(x), len(y))[np.ix_(np.argsort(x), np.argsort(y))].T
        if others:
            return ax.pcolormesh(np.sort(x), np.sort(y), values, shading="nearest", **style)
        ends = np.sort(x)[[0, *range(len(x)), -1]]
        edges, tall = (ends[1:] + ends[:-1]) / 2, ax.get_xaxis_transform()
        stripes = ax.pcolormesh(edges, [0, 1], values, transform=tall, **style)
        ax.ignore_existing_data_limits = True
        return stripes

    handles = []
    if quantity is None or not others:
        names, colours = _phases_of(result)
        numbers = np.array(list(map(list(colours).index, names)))
        mesh(
            numbers, cmap=ListedColormap(list(colours.values())), vmin=-0.5, vmax=len(colours) - 0.5
        )
        handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    else:
        ax.figure.colorbar(mesh(_quantity(result, quantity)), ax=ax, label=quantity_label(quantity))
    if quantity is not None and not others:
        scan(result, quantity, ax=ax, color="k")
        ax.legend(handles=handles + ax.get_legend_handles_labels()[0], fontsize="small")
        return ax
    if not others:
        ax.set(yticks=[], ylim=(-1, 1))
    rows, columns = np.nonzero(~np.asarray(result.ok).reshape(len(x), len(y)))
    if rows.size:
        handles += ax.plot(x[rows], y[columns], **_FLAGGED)
    if handles:
        ax.legend(handles=handles, loc="best", fontsize="small")
    ax.set(xlabel=x_name, ylabel=y_name)
    return ax


def _phases_of(result: Any) -> tuple[list[str], dict[str, str]]:
    """The name at each point, and the colour of each name."""
    kinds: Any = Phase if isinstance(result, Solution) else FixedPoint
    found = np.asarray(result.phase if kinds is Phase else result.fixed_point)
    names = [kinds(kind).name.lower() for kind in found.ravel()]
    colours = {
        kinds(kind).name.lower(): _PHASE_COLOURS[kinds(kind).name] for kind in np.unique(found)
    }
    spare = itertools.cycle(_ORDER_COLOURS)
    for i, index in enumerate(np.ndindex(found.shape) if kinds is Phase else ()):
        if found[index] == Phase.ORDERED and (
            name := result._order(lambda x, at=index: np.asarray(x)[at])
        ):
            names[i] = name.replace(", at the wavevector", ", q =")
            colours[names[i]] = colours.get(names[i]) or next(spare)
    return names, {name: colour for name, colour in colours.items() if name in names}


def quantities(result: Any) -> dict[str, np.ndarray]:
    _refuse_curves(result)
    values = by_name(result.energy, result.gap, result.observables)
    return {name: np.asarray(value) + 0.0 for name, value in values.items()}


def _refuse_curves(result: Any) -> None:
    if isinstance(result, Thermal):
        raise TypeError("This result has temperatures. Draw it with plot.thermal.")


def quantity_label(name: str) -> str:
    if name in ("free_energy", "heat_capacity"):
        name = name.replace("_", " ")
    name = name.removeprefix("observables.").replace("susceptibilities.", "susceptibility of ")
    return name if name == "gap" else f"{name} per site"


def _quantity(result: Flow, name: str) -> np.ndarray:
    known = quantities(result)
    if name not in known:
        raise ValueError(f"quantity must be one of {list(known)}, not {name!r}.")
    return known[name]


def grid_axes(result: Any, counts: tuple[int, ...]) -> list[tuple[str, np.ndarray]]:
    if not isinstance(result, OnGrid):
        raise TypeError(f"Expected the result of scan, not {type(result).__name__}.")
    axes = [(name, np.asarray(values)) for name, values in result.grid.items() if np.ndim(values)]
    if result._is_list():
        # A list of points is one path, which is drawn against a coupling that changes along it.
        axes = [next((axis for axis in axes if np.ptp(axis[1])), axes[0])]
    if len(axes) not in counts or any(values.ndim > 1 for _, values in axes):
        raise ValueError(
            f"This plot needs a scan over {' or '.join(map(str, counts))} coupling(s), each with a "
            f"1D list of values; this one has shape {result.status.shape}."
        )
    return axes


def current_axes() -> Any:
    return pyplot().gca()


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install corejax with its 'plot' extra."
        ) from error
    return plt
