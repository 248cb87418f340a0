"""The Ising model in a transverse field on the kagome lattice, from a power series."""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj


def model(field):
    return cj.models.transverse_ising(field, lattice=cj.lattices.kagome())


series, fields = cj.Series(order=9), np.linspace(3.1, 5, 14)
result = cj.scan(model, fields, series)
point = cj.critical_point(model, (2, 4), series)
print(f"critical field {point.value:.3f} +- {point.uncertainty:.3f}; Monte Carlo has 2.953")

_, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.errorbar(fields, result.gap, result.gap_error, fmt=".-", label="order 9")
left.errorbar(point.value, 0, xerr=point.uncertainty, fmt="o", label="its critical field")
left.axvline(2.953, color="k", linestyle=":", label="Monte Carlo")
left.set(xlabel="field", ylabel="gap")
left.legend()

solution = cj.solve(model(4.0), series)
corners = np.pi * np.array([(0, 0), (4 / 3, 0), (1, 3**-0.5), (0, 0)])
cj.plot.bands(solution, corners, "magnetization", labels="ΓKMΓ", ax=middle)
cj.plot.partial_sums(solution, "gap", ax=right)
for ax in middle, right:
    ax.set_title("field 4")
plt.savefig("kagome_series.png", dpi=110)
