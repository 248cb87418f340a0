"""The density of the Hubbard plane against the chemical potential, at three temperatures."""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

U = 8


def model(mu):
    return cj.models.hubbard(U, mu, lattice=cj.lattices.square())


# μ commutes with H, so the clusters are diagonalized once for the whole scan.
mu, temperatures = np.linspace(-6, 14, 81), [4, 2, 1.25]
result = cj.scan(model, mu, cj.Expansion(7, clusters="connected"), temperatures=temperatures)
print(result.message)

_, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for ax, name in zip(axes, ("observables", "susceptibilities"), strict=True):
    values, bars = (getattr(own, name)["density"] for own in (result, result.errors))
    for temperature, value, bar in zip(temperatures, values.T, bars.T, strict=True):
        ax.plot(mu, value, label=f"T = {temperature}")
        ax.fill_between(mu, value - bar, value + bar, alpha=0.25)
axes[0].set(xlabel="μ", ylabel="density", title=f"U = {U}")
axes[1].set(xlabel="μ", ylabel="dn/dμ")
axes[0].legend()
plt.savefig("hubbard_plane_density.png", dpi=110)
