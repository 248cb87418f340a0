"""The plaquette lattice's effective models, against the original spins and Monte Carlo."""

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
        lines = (np.polyfit(COUPLINGS, (gaps + side * bars) ** (1 / NU), 1) for side in (0, -1, 1))
        critical, low, high = (np.roots(line).item() for line in lines)
        print(f"    gaps {gaps.round(3)}, which close at {critical:.3f} ({low:.2f} to {high:.2f})")
        report("  against Monte Carlo", abs(critical - MONTE_CARLO))
