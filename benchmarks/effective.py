"""Effective models, against the original spins, Monte Carlo and the known answers of chains."""

import itertools

import numpy as np
from common import report

import corejax as cj

MONTE_CARLO, NU = 0.5486, 0.711
COUPLINGS = 0.3, 0.4


def effective_models() -> None:
    """Plaquettes of spins 1/2 at each range: 24 spins, and the coupling at which the gap closes"""

    def on_patch(h: cj.Hamiltonian) -> np.ndarray:
        return np.array([cj.levels(h, (3, 2), charges={"S": sz}).energies[0] for sz in (0, 1)])

    exact = on_patch(cj.models.plaquettes(COUPLINGS[1]))
    for reach, diameter in (2, None), (3, None), (4, 1.42), (4, None):
        print(f"  {(scheme := cj.Scheme((1, 1), 4, reach, diameter=diameter))}")
        steps = [cj.renormalize(cj.models.plaquettes(j), scheme) for j in COUPLINGS]
        report("  named couplings", len(steps[1].hamiltonian.formula().couplings))
        found = on_patch(steps[1].hamiltonian)
        report("  24 spins: error of the energy", found[0] - exact[0])
        report("  error of the gap", np.diff(found - exact)[0])
        # Four blocks in a row need larger boxes.
        boxes = cj.Expansion(9 if (reach, diameter) == (4, None) else 6, reference=[1, 0, 0, 0])
        gaps, bars = np.array([((r := cj.solve(x, boxes)).gap, r.gap_error) for x in steps]).T
        sides = (np.maximum(gaps + side * bars, 0) for side in (0, -1, 1))
        lines = (np.polyfit(COUPLINGS, side ** (1 / NU), 1) for side in sides)
        critical, low, high = (-b / a if a < 0 else np.inf for a, b in lines)
        print(f"    gaps {gaps.round(3)} +- {bars.round(3)}")
        print(f"    which close at {critical:.3f} ({low:.2f} to {high:.2f})")
        report("  against Monte Carlo", abs(critical - MONTE_CARLO))


def step_bars() -> None:
    """The errors of solve(step) on chains, in units of its bars"""
    one = cj.sites.Spin(1).S
    # The model, its block and keep, the sites of the rings, and the known energy and gap.
    cases = [
        (cj.models.heisenberg(), 3, 2, 14, 1 / 4 - np.log(2), 0),
        (cj.models.xxz(0), 3, 2, 14, -1 / np.pi, 0),
        (cj.Hamiltonian.chain(one(0) @ one(1)), 2, 4, 8, -1.401484039, 0.41048),
        (cj.models.ladder(), 2, 4, 8, -0.578043140, 0.50249),
    ]
    for lam, block in itertools.product((0.2, 0.35, 0.45, 0.5, 0.6, 0.8), (2, 3)):
        known = cj.models.ising_exact(lam)
        cases.append((cj.models.ising(lam), block, 2, 12, known.energy, known.gap))
    misses: dict[str, list[np.ndarray]] = {"gapped": [], "gapless": []}
    for (h, block, keep, sites, energy, gap), reach in itertools.product(cases, (3, 4)):
        r = cj.solve(cj.renormalize(h, cj.Scheme(block, keep, reach)), cj.Rings(sites))
        found = np.abs([(r.energy - energy) / r.energy_error, (r.gap - gap) / r.gap_error])
        misses["gapped" if gap > 1e-9 else "gapless"].append(found)
    for kind, rows in misses.items():
        for name, column in zip(("energy", "gap"), np.transpose(rows), strict=True):
            label = f"{len(rows)} {kind} cases, {name}"
            report(f"{label}: median", np.median(column))
            report(f"{label}: worst", column.max(), most=1 if kind == "gapped" else None)
            report(f"{label}: beyond their bars", np.sum(column > 1))
