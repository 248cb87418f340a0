"""The density of the Hubbard chain against the chemical potential, at U = 4."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

U, CHARGE_GAP = 4, 1.28673
mu = np.linspace(-2, 2, 11)
scheme = cj.Scheme(3, 2, 2, first=[cj.Scheme(3, 3, 2)])
with warnings.catch_warnings():
    # In a metal, many flows cut a spin doublet. The plot marks them.
    warnings.simplefilter("ignore", RuntimeWarning)
    result = cj.scan(lambda mu: cj.models.hubbard(U, mu), mu, scheme, derivatives=1)
print(result.message)


def bethe_ansatz(fermi_momentum):
    """The density and the energy per site of Lieb and Wu, without a chemical potential."""
    k, weights = (fermi_momentum * x for x in np.polynomial.legendre.leggauss(40))
    w = np.arange(0.01, 20, 0.02)
    apart = (np.sin(k)[:, None] - np.sin(k))[..., None]
    kernel = 0.02 / np.pi * np.sum(np.cos(w * apart) / (1 + np.exp(w * U / 2)), axis=-1)
    roots = np.linalg.solve(
        np.eye(40) - np.cos(k)[:, None] * kernel * weights, np.full(40, 0.5 / np.pi)
    )
    return weights @ roots, -2 * weights @ (np.cos(k) * roots)


density, energy = np.transpose([bethe_ansatz(k) for k in np.linspace(0, np.pi, 80)])
exact = (
    np.append(np.diff(energy) / np.diff(density), 2),
    np.append((density[1:] + density[:-1]) / 2, 1),
)

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.axvspan((U - CHARGE_GAP) / 2, U / 2, color="0.92", label="Mott plateau")
ax.plot(*exact, color="0.3", linewidth=1, label="exact")
ax.plot(mu, -result.first.energy, "o", color="C1", fillstyle="none", markersize=10, label="−dE/dμ")
cj.plot.scan(result, "density", ax=ax, linestyle="none", marker="o", label="renormalized operator")
ax.set(xlabel="μ", title="Hubbard chain, U = 4")
figure.savefig("hubbard_density.png", dpi=120)
