"""The breathing kagome lattice as a spin and a chirality on each strong triangle.

At weak coupling this is first-order perturbation theory. Twelve spins check it beyond that.
"""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

kagome, S = cj.lattices.kagome(), cj.sites.Spin(1 / 2).S
strong = [(a, b) for a, b in kagome.bonds if a[:2] == b[:2]]
weak = [bond for bond in kagome.bonds if bond not in strong]


def breathing(coupling):
    inside, between = (sum(S(*a) @ S(*b) for a, b in bonds) for bonds in (strong, weak))
    h = cj.Hamiltonian.on(kagome, inside + coupling * between)
    return h.with_symmetries({"S": cj.Symmetry.su2(S(0, 0, 0))})


def effective(coupling, blocks):
    scheme = cj.Scheme(block=(1, 1), keep=4, range=blocks)
    return cj.renormalize(breathing(coupling), scheme).hamiltonian


print(cj.block_levels(breathing(0.1), (1, 1)))
formula = effective(0.1, 2).formula()
print(formula)
new = formula.site


def projected(x, y, corner):
    """One spin within the two doublets. Ty is the chirality, and at Tz = 1 corner 1 is unpaired."""
    angle = 2 * np.pi * (corner - 1) / 3
    pseudo = np.cos(angle) * new.Tz(x, y) + np.sin(angle) * new.Tx(x, y)
    return new.S(x, y) * (1 + 2 * pseudo) / 3


first_order = {"J": sum(projected(*a) @ projected(*b) for a, b in weak)}
couplings = np.array([0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4])
found = [effective(j, 2).couplings(first_order) for j in couplings]
ratios, rests = (np.array([own[name] for own in found]) / couplings for name in ("J", "rest"))


def singlet_and_triplet(h):
    return [cj.levels(h, (2, 2), charges={"S": sz}).energies[0] for sz in (0, 1)]


exact = np.array([singlet_and_triplet(breathing(j)) for j in couplings])
errors = {
    n: np.abs([singlet_and_triplet(effective(j, n)) for j in couplings] - exact).max(axis=1)
    for n in (2, 3)
}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.loglog(couplings, np.abs(ratios - 1), "o-", label="its coupling / J′ − 1")
left.loglog(couplings, rests, "s-", label="all other terms / J′")
left.set(xlabel="weak coupling J′", title="against the operator of first order")
for blocks, error in errors.items():
    right.loglog(couplings, error, "o-", label=f"range {blocks}")
right.set(xlabel="weak coupling J′", ylabel="error of the levels", title="against 12 spins")
left.legend(), right.legend()
figure.savefig("breathing_kagome.png", dpi=120)
