"""Two sites of twelve flavours on a U(1) link: the range-2 Hamiltonian of their 924 mesons each.

H = x Σ (ψ†U ψ′ + h.c.) + E². The hop and the flux make a pseudo-spin, H = 2x Tx + Tz², and commute
with SU(N). The multiplet with columns of N/2 + k and N/2 - k boxes has T = k, and its one state
without flux is the one that is kept. So 2.7 million states come down to seven small matrices.
"""

import matplotlib.pyplot as plt
import numpy as np
from numpy.polynomial import polynomial

import corejax as cj


def multiplets(flavours):
    """k, and Q·Q′ on that multiplet. The generators have Tr QᵃQᵇ = δᵃᵇ/2, like a spin's."""
    k = np.arange(flavours // 2 + 1)
    return k, flavours / 8 - k * (k + 1) / 2


def level(k, x):
    flux = np.arange(-k, k + 1)
    raising = np.diag(np.sqrt(k * (k + 1) - flux[:-1] * flux[1:]), -1)
    h = x * (raising + raising.T) + np.diag(flux**2)
    return float(cj.contract(h, 1.0 * (flux == 0)[:, None]).energies[0])


def coefficients(flavours, x):
    """Of 1, Q·Q′, (Q·Q′)², ...: the polynomial that takes each multiplet to its level."""
    k, products = multiplets(flavours)
    return polynomial.polyfit(products, [level(own, x) for own in k], k[-1])


print("levels at x = 0.5:", *(f"{level(k, 0.5):.8f}" for k in range(7)))
for x in 0.02, 0.5:
    print(f"x = {x}: H =", *(f"{a:+.4g} (Q·Q′)^{n}" for n, a in enumerate(coefficients(12, x))))

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
grid, largest = np.geomspace(0.01, 1, 21), np.abs(multiplets(12)[1]).max()
sizes = np.abs([coefficients(12, x) for x in grid]) * largest ** np.arange(7)
ax.loglog(grid, 4 * grid**2 * largest, color="0.6", linewidth=0.8, label="4x² Q·Q′")
for power in 1, 2, 3, 4:
    ax.loglog(grid, sizes[:, power], "o", markersize=4, label=f"power {power}")
ax.set(xlabel="x", ylabel="size of the term in the singlet", title="Twelve flavours, range 2")
ax.legend()
figure.savefig("many_flavours.png", dpi=120)
