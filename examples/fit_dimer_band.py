"""Fit the two exchange couplings of a dimerized chain to a noisy triplet band.

The "measurement" is exact diagonalization of a ring of 16 spins in SciPy, with noise added.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh

import corejax as cj

DIMER, BETWEEN, SIGMA, SPINS = 5.0, 1.5, 0.04, 16  # in meV


def lowest_levels(up, count):
    """Of the ring, with that many spins up. S·S is half the exchange of two spins, less 1/4."""
    states = np.flatnonzero(np.bitwise_count(np.arange(2**SPINS)) == up)
    h = 0
    for i in range(SPINS):
        pair = 1 << i | 1 << (i + 1) % SPINS
        swapped = np.where(np.bitwise_count(states & pair) == 1, states ^ pair, states)
        one = scipy.sparse.eye_array(len(states), format="csr")
        h += (BETWEEN if i % 2 else DIMER) * (one[np.searchsorted(states, swapped)] / 2 - one / 4)
    return np.sort(eigsh(h, count, which="SA", tol=0, v0=np.sin(states))[0])


# The band rises from k = 0 to π, and has each level between them twice.
band = lowest_levels(SPINS // 2 + 1, 10)[[0, 1, 3, 5, 7]] - lowest_levels(SPINS // 2, 1)
k = np.linspace(0, np.pi, len(band))
omega = band + SIGMA * np.random.default_rng(1).normal(size=len(k))


def family(couplings):
    return cj.models.dimerized(**couplings)


scheme = cj.Expansion(sites=8)
fit = cj.fit_couplings(
    family, {"between": 1, "dimer": 4}, {"dispersion": (k, omega, SIGMA)}, scheme
)
for name, value in fit.couplings.items():
    print(f"{name}: {value:.3f} +- {fit.uncertainties[name]:.3f} meV")
print(
    "covariance:", np.array2string(np.asarray(fit.covariance), precision=5, prefix="covariance: ")
)

result = cj.solve(family(fit.couplings), scheme)
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
cj.plot.bands(result, [0, np.pi], "staggered", labels=["0", "π"], ax=left)
left.errorbar(k, omega, SIGMA, fmt="k.", capsize=3, clip_on=False, label="measured")
left.legend()
cj.plot.partial_sums(result, "gap", ax=right)
plt.savefig("fit_dimer_band.png", dpi=120)
