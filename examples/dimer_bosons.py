"""Shastry and Sutherland's dimers in a field as hard-core bosons, and their magnetization plateaux.

A boson is a triplet along the field. Alone it hardly moves, but it hops beside another one.
"""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

spin = {"Sz": cj.Symmetry.u1(cj.sites.Spin(1 / 2).Sz(0, 0, 0))}
dimers = cj.lattices.Groups([[(0, 0, 0), (0, 0, 1)], [(1, 0, 2), (0, 1, 3)]])
scheme = cj.Scheme(dimers, keep=2, range=4, states=cj.kept.InSectors({"Sz": [0, 1]}))


def model(between):
    return cj.models.shastry_sutherland(between).with_symmetries(spin)


step = cj.renormalize(model(0.5), scheme)
print(step.hamiltonian, step.check, sep="\n")

names = {
    "repulsion: nearest dimers": "n(0,0,0) n(0,0,1)",
    "repulsion: second nearest": "n(0,0,0) n(0,1,0)",
    "repulsion: over a dimer": "n(0,0,0) n(1,-1,0)",
    "hopping beside a boson": "bdag(0,0,0) b(0,0,1) n(0,1,0) + h.c.",
    "hopping over a boson": "bdag(0,0,0) n(0,0,1) b(1,1,0) + h.c.",
    "hopping alone": "bdag(0,0,0) b(0,1,0) + h.c.",
}
grid = np.linspace(0.1, 0.6, 6)
formulas = [cj.renormalize(model(j), scheme, check=False).hamiltonian.formula() for j in grid]


def energies(h, side):
    """The lowest on a torus of side × side cells, for each number of bosons up to one a cell."""
    counts = range(side**2 + 1)
    found = (cj.levels(h, (side, side), periodic=True, charges={"Sz": n}) for n in counts)
    return np.array([own.energies[0] for own in found])


fields = np.linspace(0.5, 1.6, 400)


def magnetization(lowest):
    """As a share of saturation, from the energies up to half of that."""
    bosons = np.arange(len(lowest))
    return np.argmin(lowest - fields[:, None] * bosons, axis=1) / (2 * bosons[-1])


exact, small = (energies(h, 2) for h in (model(0.5), step.hamiltonian))
large = energies(step.hamiltonian, 3)
print(f"The gap is {large[1] - large[0]:.4f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.9), layout="constrained")
for label, name in names.items():
    left.plot(grid, [abs(x.couplings[name]) for x in formulas], ".-", label=label)
left.set(xlabel="J′ / J", ylabel="size of the coupling / J")
right.plot(fields, magnetization(exact), color="0.7", linewidth=4, label="16 spins, exact")
right.plot(fields, magnetization(small), "k:", label="16 spins, as bosons")
right.plot(fields, magnetization(large), "C3", label="36 spins, as bosons")
right.set(xlabel="field / J", ylabel="magnetization / saturation", title="J′ = 0.5 J")
right.set_yticks([0, 1 / 9, 1 / 6, 1 / 4, 1 / 3, 1 / 2], ["0", "1/9", "1/6", "1/4", "1/3", "1/2"])
left.legend(fontsize="small"), right.legend(fontsize="small")
figure.savefig("dimer_bosons.png", dpi=120)
