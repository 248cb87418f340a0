"""The second derivative of the Ising energy, which diverges at the transition."""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

grid = np.linspace(0, 1, 51)
result = cj.scan(cj.models.ising, grid, cj.Scheme(block=3, keep=2, range=3), derivatives=2)

fine, step = np.linspace(0, 1, 1000), 1e-4
below, at, above = (cj.models.ising_exact(fine + shift).energy for shift in (-step, 0, step))

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(fine, (below - 2 * at + above) / step**2, color="0.3", linewidth=1, label="exact")
ax.plot(grid, result.second.energy, ".", label="CORE")
ax.set(xlabel="λ", ylabel="d²E/dλ² per site", title="Ising chain: curvature of the energy")
ax.legend(loc="lower left")
figure.savefig("energy_curvature.png", dpi=120)
