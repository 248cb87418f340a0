"""The magnetization curve of the triangular Heisenberg magnet, with its plateau at a third."""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

spin, lattice = cj.sites.Spin(1 / 2), cj.lattices.triangular()


def model(field):
    exchange = sum(spin.S(*a) @ spin.S(*b) for a, b in lattice.bonds)
    moment = spin.Sz(0, 0)
    return cj.Hamiltonian.on(lattice, exchange - field * moment, observables={"Sz": moment})


# Each point finds its own order. Without bands, the boxes are several times as fast.
scheme = cj.Expansion(12, bands=0)
curve = cj.scan(model, np.linspace(0, 4.8, 17), scheme)
print(curve.message)

figure = plt.figure(figsize=(11, 6.4), layout="constrained")
axes = figure.subplot_mosaic("aaa;bcd", height_ratios=(3, 2))
cj.plot.phase_diagram(curve, "Sz", ax=axes["a"])
for name, field in zip("bcd", (0.9, 1.8, 3.0), strict=True):
    cj.plot.order(cj.solve(model(field), scheme), cells=4, ax=axes[name])
plt.savefig("magnetization_curve.png", dpi=110)
