"""The phase boundary of the anisotropic XY chain in a field, with its slope, in one call."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

X = np.array([[0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1])
XX, YY = np.kron(X, X), np.kron(Y, Y).real


def xy(field, ratio):
    """H = -Σ [σxσx + ratio σyσy + field σz], critical at field = 1 + ratio."""
    return cj.Hamiltonian.chain([-field * Z, -XX - ratio * YY])


def boundary(ratio):
    point = cj.critical_point(lambda field: xy(field, ratio), (0.5, 2.0), cj.Scheme(3, 2, 3))
    return point.value, point


ratios = jnp.linspace(-0.2, 0.4, 5)
slopes, points = jax.vmap(jax.grad(boundary, has_aux=True))(ratios)
print(points.message)

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.axline((0, 1), slope=1, color="0.3", linewidth=1, label="exact")
ax.plot(ratios, points.value, "o", markersize=4, label="CORE, with its slope")
side = np.array([[-0.03], [0.03]])
ax.plot(ratios + side, points.value + side * slopes, color="C0")
ax.text(-0.15, 1.2, "disordered")
ax.text(0.25, 0.95, "ordered")
ax.set(xlabel="Jy / Jx", ylabel="field / Jx", title="XY chain: phase boundary")
ax.legend()
figure.savefig("xy_boundary.png", dpi=120)
