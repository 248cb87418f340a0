"""Weakly coupled plaquettes of spins 1/2 as a model of singlets and triplets, on a 4 x 4 torus."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import eigsh

import corejax as cj

S = cj.sites.Spin(1 / 2).S
corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
inside = [((0, 0, a), (0, 0, (a + 1) % 4)) for a in range(4)]
between = [
    ((0, 0, 1), (1, 0, 0)),
    ((0, 0, 2), (1, 0, 3)),
    ((0, 0, 3), (0, 1, 0)),
    ((0, 0, 2), (0, 1, 1)),
]
lattice = cj.lattices.Lattice([(2, 0), (0, 2)], inside + between, corners)


def plaquettes(coupling):
    strong, weak = (sum(S(*a) @ S(*b) for a, b in bonds) for bonds in (inside, between))
    return cj.Hamiltonian.on(lattice, strong + coupling * weak)


def lowest_two(h):
    """The singlet and the lowest triplet of a torus of 2 x 2 cells."""
    return np.sort(eigsh(h.sparse((2, 2), periodic=True), 2, which="SA", tol=1e-8)[0])


couplings = np.array([0.1, 0.3, 0.5, 0.75, 1])
scheme = cj.Scheme(block=(1, 1), keep=4, range=2)
exact = np.array([lowest_two(plaquettes(j)) for j in couplings])
core = np.array([lowest_two(cj.renormalize(plaquettes(j), scheme).hamiltonian) for j in couplings])

figure, (energy, gap, drawing) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for levels, style, label in ((exact, "k.-", "16 spins, exact"), (core, "o", "CORE, range 2")):
    energy.plot(couplings, levels[:, 0] / 16, style, label=label)
    gap.plot(couplings, levels[:, 1] - levels[:, 0], style)
energy.set(xlabel="coupling between plaquettes", ylabel="energy per site")
gap.set(xlabel="coupling between plaquettes", ylabel="triplet gap")
energy.legend()
cj.plot.lattice(lattice, scheme, ax=drawing)
figure.savefig("plaquette_model.png", dpi=120)
