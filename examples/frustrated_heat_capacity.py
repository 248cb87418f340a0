"""The heat capacity and the susceptibility of the kagome and pyrochlore antiferromagnets."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

# The coldest temperatures are beyond these clusters. The plots leave them out.
warnings.filterwarnings("ignore", "corejax: ")
spin, temperatures, results = cj.sites.Spin(1 / 2), np.linspace(0.3, 3, 109), {}
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for name, sites in ("kagome", 13), ("pyrochlore", 16):
    lattice = getattr(cj.lattices, name)()
    results[name] = result = cj.thermal(
        cj.models.heisenberg(lattice=lattice),
        temperatures,
        cj.Expansion(sites, clusters="units"),  # Six triangles, or five tetrahedra.
        observables={"Sz": sum(spin.Sz(*site) for site in lattice.sites)},
    )
    peak = temperatures[np.argmax(np.where(result.ok, result.heat_capacity, 0))]
    print(f"{name}: C peaks at T = {peak:.3f}; it holds down to {result.lowest_temperature:.3f}")
    cj.plot.thermal(result, "heat_capacity", ax=left, label=name)
    cj.plot.thermal(result, "susceptibilities.Sz", ax=right, label=name)
plt.savefig("frustrated_heat_capacity.png", dpi=110)
