"""Effective models, against the original spins, Monte Carlo and the known answers of chains."""

import collections
import warnings
from collections.abc import Iterable

import numpy as np
import step_cases
from common import report, timed

import corejax as cj

MONTE_CARLO, NU = 0.5486, 0.711
COUPLINGS = 0.3, 0.4
_ZERO = 1e-6
"""Bars. A smaller miss is the round-off of a number that a symmetry makes zero."""


def effective_models() -> None:
    """Plaquettes of spins 1/2 at each range: 24 spins, and the coupling at which the gap closes"""

    def on_patch(h: cj.Hamiltonian) -> np.ndarray:
        return np.array([cj.levels(h, (3, 2), charges={"S": sz}).energies[0] for sz in (0, 1)])

    exact = on_patch(cj.models.plaquettes(COUPLINGS[1]))
    for reach, diameter in (2, None), (3, None), (4, 1.42), (4, None):
        print(f"  {(scheme := cj.Scheme((1, 1), 4, reach, diameter=diameter))}")
        steps = [cj.renormalize(cj.models.plaquettes(j), scheme, check=False) for j in COUPLINGS]
        print(f"    {repr(steps[1].check).splitlines()[-1]}; overbound: {steps[1].check.overbound}")
        report("  named couplings", len(steps[1].hamiltonian.formula().couplings))
        found = on_patch(steps[1].hamiltonian)
        report("  24 spins: error of the energy", found[0] - exact[0])
        report("  error of the gap", np.diff(found - exact)[0])
        if steps[1].check.overbound:
            continue
        boxes = cj.Expansion(6, reference=[1, 0, 0, 0])
        gaps, bars = np.array([((r := cj.solve(x, boxes)).gap, r.gap_error) for x in steps]).T
        sides = (np.maximum(gaps + side * bars, 0) for side in (0, -1, 1))
        lines = (np.polyfit(COUPLINGS, side ** (1 / NU), 1) for side in sides)
        critical, low, high = (-b / a if a < 0 else np.inf for a, b in lines)
        print(f"    gaps {gaps.round(3)} +- {bars.round(3)}")
        print(f"    which close at {critical:.3f} ({low:.2f} to {high:.2f})")
        report("  against Monte Carlo", abs(critical - MONTE_CARLO))


def dimer_bosons() -> None:
    """Shastry and Sutherland's model at J' = 0.5 and range 4, against a torus of 24 spins"""
    case = next(step_cases.bosons(0.5, 0.6767, [4]))
    seconds, step = timed(cj.renormalize, case.model, case.scheme, check=False)
    again = timed(cj.renormalize, case.model, case.scheme, check=False)[0]
    print(f"  the step takes {seconds:.0f} s, and then {again:.2f} s")
    report("seconds for its check", timed(lambda: step.check)[0])
    for bosons in range(7):
        found, exact = (
            float(cj.levels(h, (3, 2), periodic=True, charges={"Sz": bosons}).energies[0])
            for h in (step.hamiltonian, case.model)
        )
        stated = 24 * step.check.errors[abs(step.check.charges["Sz"] - bosons / 24) < 1 / 16].max()
        print(f"  {bosons} bosons: {exact:.4f}, off by {found - exact:.2g}; stated {stated:.2g}")
        report("  over the stated error", abs(found - exact) / (stated + 1e-11), most=1)


def step_bars() -> None:
    """The errors of solve(step) in units of its bars, on cases that set no constant"""
    _judge(step_cases.held_out())


def step_constants() -> None:
    """The same on the cases that did"""
    _judge(step_cases.used_for_the_constants())


def _judge(cases: Iterable[step_cases.Case]) -> None:
    rows = []
    for name, model, scheme, method, known in cases:
        sites = [(0,)] if model.lattice is None else model.lattice.sites
        z = {"z": sum(step_cases.PAULI.Z(*x) for x in sites)} if "z" in known else {}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            step = cj.renormalize(model, scheme, observables=z)
            r = cj.solve(step, method)
        values = {"energy": r.energy, "gap": r.gap, **r.observables}
        bars = {"energy": r.energy_error, "gap": r.gap_error, **r.observable_errors}
        misses = {n: float(abs(values[n] - x) / bars[n]) for n, x in known.items()}
        flags = [cj.Status(int(x.status)).name.lower() for x in (step, r)]
        print(f"    {name}: {', '.join(f'{n} {x:.2g}' for n, x in misses.items())}", *flags)
        rows.append((model.lattice is not None, known.get("gap") == 0, bool(r.ok), misses))
    for label, chosen in (
        ("all", rows),
        ("gapless", [row for row in rows if row[1]]),
        ("in a plane or in space", [row for row in rows if row[0]]),
    ):
        print(f"  {label}: {len(chosen)} cases, of which {sum(row[2] for row in chosen)} are ok")
        worst = np.array([np.nanmax([*row[3].values()]) for row in chosen])
        report("  share with every number within its bar", np.mean(worst <= 1), least=0.9)
        report("  worst that is ok", worst[[row[2] for row in chosen]].max(), most=3)
        columns = collections.defaultdict(list)
        for name, miss in (pair for row in chosen for pair in row[3].items() if pair[1] > _ZERO):
            columns[name if name in ("energy", "gap") else "observables"].append(miss)
        for name, column in columns.items():
            report(f"  median of the {name}", np.median(column))
