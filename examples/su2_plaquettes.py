"""Pure SU(2) on a chain of plaquettes, against the cutoff on j and the range."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

# Low cutoffs are flagged. Here they are the point.
warnings.filterwarnings("ignore", ".*cutoff", RuntimeWarning)
grid, RANGE = np.linspace(0, 1.5, 7), 5
figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
sums, rings = {}, {}
for cutoff in (0.5, 1):

    def family(x, cutoff=cutoff):
        return cj.models.su2_gauge(x, cutoff)

    sums[cutoff] = cj.cluster_sum(family(1), block=1, range=RANGE).partial_sums
    axes[0].semilogy(range(2, RANGE + 1), abs(np.diff(sums[cutoff])), "o-", label=f"j ≤ {cutoff}")
    r = rings[cutoff] = cj.scan(family, grid, cj.Rings(6), derivatives=1)
    axes[1].errorbar(grid, r.gap, r.gap_error, marker=".")
    # Rings have first derivatives alone. But <Tr U> is -dE/dx, so its slope is the second.
    curvature = -r.first.observables["plaquette"]
    axes[2].plot(grid, curvature, ".-")
    print(f"j ≤ {cutoff}, x = 1: {r.energy[4]:.7f}, gap {r.gap[4]:.4f}, E'' {curvature[4]:.4f}")

axes[0].set(xlabel="range", ylabel="change of the energy at x = 1", xticks=range(2, RANGE + 1))
axes[0].legend()
axes[1].set(xlabel="x", ylabel="gap")
axes[2].set(xlabel="x", ylabel="d²E/dx²")
figure.savefig("su2_plaquettes.png", dpi=120)
