"""The density of the Hubbard chain against the chemical potential, at U = 4."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline

import corejax as cj

U, CHARGE_GAP, SITES = 4, 1.28673, 12
filling = np.linspace(0, 1, 201)


def cost(sites):
    """d(energy)/d(filling) of an open chain. Pairs are added, so each ground state is a singlet."""
    h, counts = cj.models.hubbard(U), np.arange(0, sites + 1, 2)
    energies = [cj.levels(h, sites, charges={"N": n, "Sz": 0}).energies[0] for n in counts]
    return sites * CubicSpline(counts[1:] - 1, np.diff(energies) / 2)(sites * filling)


# Blocks of two sites: the sum of the connected terms is the difference of the last two clusters.
costs = {sites: cost(sites) for sites in range(6, SITES + 1, 2)}
mu = {sites: (costs[sites] - costs[sites - 2]) / 2 for sites in list(costs)[1:]}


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

edge = (U - CHARGE_GAP) / 2
errors = {sites: filling - np.interp(own, *exact) for sites, own in mu.items()}
for sites, own in mu.items():
    print(f"{sites} sites: density off by {abs(errors[sites]).max():.3f}, plateau at {own[-1]:.3f}")
print(f"Bethe ansatz: plateau at {edge:.3f}")

figure, (top, bottom) = plt.subplots(2, figsize=(6, 6), sharex=True, layout="constrained")
top.axvspan(edge, U / 2, color="0.92", label="Mott plateau")
top.plot(*exact, color="0.7", linewidth=5, label="Bethe ansatz")
for sites, own in mu.items():
    top.plot([*own, U / 2], [*filling, 1], linewidth=1, label=f"{sites} sites")
    bottom.plot(own, errors[sites], linewidth=1)
top.set(ylabel="density", title=f"Hubbard chain, U = {U}")
top.legend()
bottom.set(xlabel="μ", ylabel="error of the density")
figure.savefig("hubbard_density.png", dpi=120)
