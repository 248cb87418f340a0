"""From the half-filled Hubbard model on the square lattice to Heisenberg's, with ring exchange.

The couplings are compared with fourth-order perturbation theory, and the levels with 8 electrons.
"""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

square, S = cj.lattices.square(), cj.sites.Spin(1 / 2).S
spin = {"S": cj.Symmetry.su2(cj.sites.Electron().S(0, 0))}
scheme = cj.Scheme((1, 1), keep=2, range=4, diameter=1.42, states=cj.kept.InSectors({"N": [1, 1]}))

a, b, c, d = S(0, 0), S(1, 0), S(1, 1), S(0, 1)
operators = {
    "J1": a @ b + a @ d,
    "J2": a @ c + b @ d,
    "ring": (a @ b) * (c @ d) + (a @ d) * (b @ c) - (a @ c) * (b @ d),
}


def fourth_order(u):
    """In units of t. The exchange across two bonds in a row, 4 / u**3, needs a diameter of 2."""
    return {"J1": 4 / u - 24 / u**3, "J2": 4 / u**3, "ring": 80 / u**3}


repulsions = np.array([8, 12, 20, 30, 50])
models = [cj.models.hubbard(u, lattice=square).with_symmetries(spin) for u in repulsions]
spins = [cj.renormalize(h, scheme).hamiltonian for h in models]
found = [h.couplings(operators) for h in spins]
ratios = {n: np.array([x[n] for x in found]) / pt for n, pt in fourth_order(repulsions).items()}
print(spins[-1].formula(operators))

exact = cj.levels(models[2], (4, 2), 5, charges={"N": 8, "Sz": 0}).energies
levels = cj.levels(spins[2], (4, 2), 5, charges={"Sz": 0}).energies

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, ratio in ratios.items():
    left.plot(1 / repulsions**2, ratio, "o-", label=name)
left.set(xlabel="(t / U)²", ylabel="CORE / fourth order", xlim=0, xticks=[0, 0.005, 0.01, 0.015])
right.plot(exact, "k_", markersize=25, label="8 electrons, exact")
right.plot(levels, "o", label="8 spins")
right.set(xlabel="level", xticks=range(5), ylabel="energy / t", title="4 × 2 sites, U = 20 t")
left.legend(), right.legend()
figure.savefig("ring_exchange.png", dpi=120)
