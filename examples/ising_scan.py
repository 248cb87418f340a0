"""Scan the Ising chain, and compare with its exact solution."""

import numpy as np

import corejax as cj

grid = np.linspace(0, 1, 11)
result = cj.scan(cj.models.ising, grid, cj.Scheme(block=3, keep=2, range=3))
exact = cj.models.ising_exact(grid)

print(result.message)
print("lambda     energy      exact    gap  exact  magnetization  exact")
for i, lam in enumerate(grid):
    print(
        f"{lam:6.2f} {result.energy[i]:10.6f} {exact.energy[i]:10.6f}"
        f" {result.gap[i]:6.3f} {exact.gap[i]:6.3f}"
        f" {abs(result.observables['magnetization'][i]):14.3f} {exact.magnetization[i]:6.3f}"
    )
