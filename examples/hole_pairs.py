"""Pair binding on a 2 x 2 Hubbard plaquette, and the effective model of pairs and triplets.

With all hoppings equal that model is overbound, and the step warns of it.
"""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

square = cj.lattices.square()
number = np.diag(cj.Hamiltonian.on(square, cj.sites.Electron().n(0, 0)).matrix((2, 2)))


def binding(u):
    """2 E(3) - E(4) - E(2): two holes prefer one plaquette where this is positive."""
    block = np.asarray(cj.models.hubbard(u, lattice=square).matrix((2, 2)))
    two, three, four = (
        np.linalg.eigvalsh(block[number == n][:, number == n])[0] for n in (2, 3, 4)
    )
    return 2 * three - four - two


u = np.linspace(0, 7, 29)
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.axhline(0, color="0.3", linewidth=1)
ax.plot(u, [binding(x) for x in u], ".-")
ax.set(xlabel="U / t", ylabel="pair binding energy / t", title="2 × 2 Hubbard plaquette")
figure.savefig("hole_pairs.png", dpi=120)

# A pair of holes, the half-filled singlet and its triplet. They come out in the order of energy.
charges = {"N": [2, 4, 4, 4, 4], "Sz": [0, 0, 1, 0, -1]}
scheme = cj.Scheme((2, 2), 5, 2, states=cj.kept.InSectors(charges))
step = cj.renormalize(cj.models.hubbard(2.5, lattice=square), scheme)
pair, singlet, up, _, down = range(5)
bond = np.reshape(step.hamiltonian.terms[1], (5, 5, 5, 5))
amplitudes = {
    "a pair hops": bond[pair, singlet, singlet, pair],
    "a triplet hops": bond[up, singlet, singlet, up],
    "two triplets are made": bond[up, down, singlet, singlet],
    "a pair and a triplet swap": bond[pair, up, up, pair],
}
print(step.check)
for name, value in amplitudes.items():
    print(f"{name}: {abs(value):.3f} t")
