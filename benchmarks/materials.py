"""Fits of real magnets, and whether their stated errors cover the truth.

The measured tables are not part of corejax. They come with the examples of Sunny.jl. Put them in a
folder, as comma-separated columns, and name that in COREJAX_DATA.
"""

import os
from pathlib import Path

import numpy as np
from common import report, timed

import corejax as cj
import magnet_reference
from corejax.materials import Crystal, Ion, Magnet, Measurement, fit


def _table(name: str) -> np.ndarray | None:
    path = Path(os.environ.get("COREJAX_DATA", ".")) / name
    if not path.exists():
        return print(f"  skipped: there is no {path}")
    return np.loadtxt(path, delimiter=",")


def ba3mn2o8(order: int = 3) -> None:
    """The triplons of Ba3Mn2O8 at order 3, from columns of h, k, l and meV"""
    if (table := _table("Ba3Mn2O8_triplon_peaks.csv")) is None:
        return
    cell, sites = (5.7107, 5.7107, 21.4438, 90, 90, 120), {"Mn": (0, 0, 0.40708)}
    crystal = Crystal.from_space_group("R-3m", cell, sites, {"Mn": Ion(1)})
    data = Measurement("energy", table[:, 3], unit="meV", hkl=table[:, :3])
    guess = {"J1": 1.6, "J2": 0.1, "J3": 0.1, "J5": 0.03}
    seconds, result = timed(
        fit, lambda x: Magnet(crystal, x, unit="meV"), guess, data, cj.Series(order)
    )
    print(result.summary)
    published = {"J1": 1.642, "J2": 0.118, "J3": 0.114, "J5": 0.037}
    worst = max(abs(result.by_order[1][name] / x - 1) for name, x in published.items())
    report("order 1 against the published couplings, worst share", worst, most=0.06)
    report("scatter, meV", np.nanstd(result.residuals["energy"]))
    report("seconds", seconds, most=120 if order == 3 else None)


def ba3mn2o8_further() -> None:
    """The same at order 4"""
    ba3mn2o8(4)


def mgcr2o4() -> None:
    """The susceptibility of MgCr2O4, from columns of K and emu/mol, on clusters of 8 sites"""
    if (table := _table("MgCr2O4_susceptibility.csv")) is None:
        return
    cell, sites = (8.33, 8.33, 8.33, 90, 90, 90), {"Cr": (0.5, 0.5, 0.5)}
    crystal = Crystal.from_space_group("Fd-3m:2", cell, sites, {"Cr": Ion(3 / 2)})
    for background in {}, {"constant": 1}:
        columns = {"unit": "emu/mol", "temperature": table[:, 0], "background": background}
        seconds, result = timed(
            fit,
            lambda x: Magnet(crystal, x, unit="K", g=2.05),
            {"J1": 38.0},
            Measurement("susceptibility", table[:, 1], **columns),
            thermal_scheme=cj.Expansion(8, clusters="connected"),
        )
        print(result.summary)
        report(
            "worst residual, share",
            np.nanmax(np.abs(result.residuals["susceptibility"] / table[:, 1])),
        )
        report("seconds", seconds)


def fit_errors() -> None:
    """20 noisy data sets of frustrated ladders, from exact diagonalization"""
    stated, of_data, fits = zip(*map(magnet_reference.misses, range(20)), strict=True)
    report("flagged", sum(not x.ok for x in fits), most=0)
    report("sets with all three couplings within two errors", np.sum(np.max(stated, 1) < 2), 17)
    report("  without the drift", np.sum(np.max(of_data, 1) < 2))
    report("root mean square miss, in errors", np.sqrt(np.mean(np.square(stated))))
    report("worst miss", np.max(stated))
    report("mean χ² a degree", np.mean([x.chi_squared / x.degrees_of_freedom for x in fits]))
