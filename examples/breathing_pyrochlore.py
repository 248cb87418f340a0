"""The breathing pyrochlore as a model of its strong tetrahedra's two singlets.

Those form a pseudo-spin, whose Y is the chirality. Nothing splits them below the third order in the
weak bonds J′, where three tetrahedra close a loop.
"""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

lattice, S = cj.lattices.pyrochlore(), cj.sites.Spin(1 / 2).S


def model(weak):
    """A cell is a strong tetrahedron."""
    bonds = ((1 if a[:3] == b[:3] else weak) * S(*a) @ S(*b) for a, b in lattice.bonds)
    return cj.Hamiltonian.on(lattice, sum(bonds))


print(cj.block_levels(model(0.1), (1, 1, 1)))
schemes = {
    "contraction": cj.Scheme((1, 1, 1), keep=2, range=3),
    "third order": cj.Scheme((1, 1, 1), keep=2, range=3, order=3),
}
grid = np.array([0.025, 0.05, 0.1, 0.2])
found = {
    name: [cj.renormalize(model(j), scheme, check=False).hamiltonian for j in grid]
    for name, scheme in schemes.items()
}
formula = found["third order"][2].formula()
print(formula)
leading = max(formula.couplings, key=lambda name: abs(formula.couplings[name]))


def splittings(h):
    """The 16 singlets of four tetrahedra, from their mean."""
    energies = cj.levels(h, (2, 2, 1), 16).energies
    return energies - energies.mean()


exact = np.array([splittings(model(j)) for j in grid])
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
right.loglog(grid, np.ptp(exact, axis=1), "k-", label="width of the exact singlets")
errors = {}
for name, every in found.items():
    values = np.array([h.couplings(formula.operators)[leading] for h in every])
    errors[name] = abs(np.array([splittings(h) for h in every]) - exact).max(axis=1)
    left.plot(grid, abs(values) / grid**3, "o-", label=name)
    right.loglog(grid, errors[name], "o-", label=f"error of the singlets: {name}")
left.set(xlabel="J′ / J", ylabel="leading coupling / (J′³ / J²)", xlim=0)
right.set(xlabel="J′ / J", ylabel="energy / J", title="16 spins")
right.minorticks_off(), right.set_xticks(grid, map(str, grid))
left.legend(), right.legend(fontsize="small")
figure.savefig("breathing_pyrochlore.png", dpi=120)
