"""Free Dirac fields on normal modes: single-state sums, and what one step does to the bands."""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

RANGE, BLOCK = 40, 3
k = np.linspace(0, np.pi, 100)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
errors = {}
# Without a mass, Wilson's field has the bands of the staggered one.
for derivative, dashes in (("staggered", "-"), ("wilson", "--"), ("slac", "-")):
    field = cj.models.free_dirac(0, derivative, reach=4)
    sums = cj.cluster_sum(field, block=2, range=RANGE).partial_sums
    errors[derivative] = abs(cj.extrapolate(sums).value - field.energy)
    print(f"{derivative}: {field.energy:.10f}; extrapolated, off by {errors[derivative]:.0e}")
    (line,) = left.loglog(range(1, RANGE + 1), abs(sums - field.energy), dashes, label=derivative)

    new = cj.fermions.renormalize(field, BLOCK, range=10).chain
    right.plot(k, field.dispersion(k)[:, 1], dashes, color=line.get_color(), linewidth=1)
    right.plot(k[::9] / BLOCK, new.dispersion(k[::9])[:, 1], "o", color=line.get_color())

left.set(xlabel="range", ylabel="error of the energy", title="Massless fields")
left.legend()
right.set(xlabel="k", ylabel="ω", title=f"Lines: the field. Dots: blocks of {BLOCK}")
figure.savefig("free_fermions.png", dpi=120)
