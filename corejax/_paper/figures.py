"""The paper's nine figures, from our numbers."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import bosons, models
from .._runtime.drafts import replacing
from .comparison import Ising, masses_squared

_EXACT = {"color": "0.3", "linewidth": 1, "label": "exact"}
_SLICES = {1: 3.0, 2: 4.0, 40: 14.0}
"""The paper's values of n, and how far in time each is drawn."""


def write_figures(folder: Path, ising: Ising) -> Iterator[Path]:
    from matplotlib.figure import Figure

    drawings: list[Callable[[Any], None]] = [
        *(functools.partial(f, ising) for f in (_energy_error, _gap, _magnetization, _exponent)),
        _mass_squared,
        *(functools.partial(_frequencies, n) for n in _SLICES),
        _energies,
    ]
    for number, draw in enumerate(drawings, 1):
        figure = Figure(figsize=(4.8, 3.4), layout="constrained")
        ax = figure.subplots()
        draw(ax)
        ax.set_title(f"Figure {number}: {ax.get_title()}", fontsize=10)
        if ax.get_legend_handles_labels()[0] and not ax.get_legend():
            ax.legend(fontsize=8)
        path = folder / f"figure{number}.png"
        with replacing(path) as draft:
            figure.savefig(draft, format="png", dpi=90, metadata={"Software": None})
        yield path


def _energy_error(ising: Ising, ax: Any) -> None:
    error = np.abs(ising.result.energy / models.ising_exact(ising.grid).energy - 1)
    ax.plot(ising.grid, 1e4 * error, "o-", markersize=3)
    ax.set(xlabel="λ", ylabel="relative error × 10⁴", title="Ising energy")


def _against_exact(ising: Ising, ax: Any, name: str, values: Any) -> None:
    fine = np.linspace(0, 1, 1001)
    ax.plot(fine, getattr(models.ising_exact(fine), name), **_EXACT)
    ax.plot(ising.grid, values, "o", markersize=3, label="CORE")
    ax.set(xlabel="λ", ylabel=name, title=f"Ising {name}")


def _gap(ising: Ising, ax: Any) -> None:
    _against_exact(ising, ax, "gap", ising.result.gap)


def _magnetization(ising: Ising, ax: Any) -> None:
    _against_exact(ising, ax, "magnetization", ising.result.observables["magnetization"])


def _exponent(ising: Ising, ax: Any) -> None:
    ax.axhline(1 / 8, **_EXACT)
    for critical, marker in ((0.496, "s"), (0.498, "o"), (0.5, "D")):
        p = ising.exponents(critical)
        ax.plot(ising.ordered[0], p, marker=marker, markersize=3, label=f"λc = {critical:.3f}")
    ax.set(xlabel="λ", ylabel="p(λ)", title="exponent of the magnetization")


def _mass_squared(ax: Any) -> None:
    ax.axhline(0, **_EXACT)
    ax.plot(np.arange(2, 21), masses_squared()[1:], "o-", markersize=4, label="CORE")
    ax.set(xlabel="number of terms r", ylabel="m²(r)", title="mass of the truncated free field")
    ax.set_xticks(range(2, 21, 2))


def _frequencies(n: int, ax: Any) -> None:
    field, times = models.free_field(), np.linspace(0, _SLICES[n], 200)
    for name, k in (("π", 1), ("π/2", 1 / 2), ("π/4", 1 / 4), ("π/8", 1 / 8), ("π/32", 1 / 32)):
        gamma = bosons.contracted_frequency(field, np.pi * k, times, n)
        (line,) = ax.plot(times, gamma, label=f"k = {name}")
        ax.axhline(field.frequency(np.pi * k), color=line.get_color(), linewidth=0.7, linestyle=":")
    ax.set(xlabel="t", ylabel="γ(k, t)", ylim=(0, 2.5), title=f"n = {n}; dotted: exact")
    ax.legend(fontsize=7, ncols=5, loc="upper center", columnspacing=0.8, handlelength=1.2)


def _energies(ax: Any) -> None:
    field, times = models.free_field(), np.geomspace(0.1, 14, 3000)
    ax.axhline(field.energy, **_EXACT)
    for n in _SLICES:
        best = bosons.best_time(field, n)
        label = f"n = {n}, best t = {best.time:.2f}"
        (line,) = ax.semilogx(times, bosons.contracted_energy(field, times, n), label=label)
        ax.plot(best.time, best.energy, "o", color=line.get_color(), markersize=4)
    ax.set(xlabel="t", ylabel="energy per site", ylim=(0.635, 0.68), title="free field under Tₙ(t)")
