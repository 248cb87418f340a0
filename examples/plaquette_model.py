"""Coupled plaquettes of spins 1/2 as a gas of triplets, and the coupling at which they condense.

The effective model is checked against 16 spins on a torus, and then solved on the infinite lattice.
"""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

MONTE_CARLO, NU = 0.5486, 0.711  # The critical coupling, and the exponent of the O(3) class.
plaquettes = cj.models.plaquettes
pairs = cj.Scheme(block=(1, 1), keep=4, range=2)
# All clusters of four blocks would take minutes, and do worse on the infinite lattice.
squares = cj.Scheme(block=(1, 1), keep=4, range=4, diameter=1.42)


def on_torus(h):
    """The singlet and the lowest triplet of 2 x 2 cells."""
    return cj.levels(h, (2, 2), 2, periodic=True, charges={"S": 0}, momentum=(0, 0)).energies


grid, couplings = np.linspace(0.1, 0.6, 6), np.array([0.3, 0.4])
steps = [cj.renormalize(plaquettes(j), squares) for j in couplings]
exact = np.array([on_torus(plaquettes(j)) for j in grid])
rough = np.array([on_torus(cj.renormalize(plaquettes(j), pairs).hamiltonian) for j in grid])
fine = np.array([on_torus(step.hamiltonian) for step in steps])

# Nearer to the transition the bars are too wide. The gap closes as (critical - coupling)^ν.
solved = [cj.solve(step, cj.Expansion(6, reference=[1, 0, 0, 0])) for step in steps]
gaps, bars = np.array([(r.gap, r.gap_error) for r in solved]).T
lines = [np.polyfit(couplings, (gaps + side * bars) ** (1 / NU), 1) for side in (0, -1, 1)]
critical, low, high = (np.roots(line).item() for line in lines)
print(f"The gap closes at {critical:.2f} ({low:.2f} to {high:.2f}); Monte Carlo: {MONTE_CARLO}")

figure, (drawing, terms, gap) = plt.subplots(1, 3, figsize=(13, 3.9), layout="constrained")
cj.plot.lattice(plaquettes(0.4).lattice, squares, ax=drawing)
cj.plot.couplings(steps[-1].hamiltonian.formula(), ax=terms)
terms.set(title="effective couplings at J′ = 0.4", ylim=(1e-5, 2))
gap.plot(grid, np.diff(exact), "k-", label="torus of 16 spins, exact")
gap.plot(grid, np.diff(rough), "C0.", label="that torus, range 2")
gap.plot(couplings, np.diff(fine), "C1s", fillstyle="none", label="that torus, range 4")
gap.errorbar(couplings, gaps, bars, fmt="C3o", label="infinite lattice, range 4")
beyond = np.linspace(couplings[0], critical, 100)
gap.plot(beyond, np.abs(np.polyval(lines[0], beyond)) ** NU, "C3:")
gap.plot(MONTE_CARLO, 0, "k^", clip_on=False, label="transition, Monte Carlo")
gap.set(xlabel="coupling J′ between plaquettes", ylabel="triplet gap", ylim=(0, 0.9))
gap.legend(fontsize="small")
figure.savefig("plaquette_model.png", dpi=120)
