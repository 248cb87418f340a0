"""The Ising chain's critical coupling, both ways: from the flow, and from the magnetization."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

scheme = cj.Scheme(block=3, keep=2, range=3)
point = cj.critical_point(cj.models.ising, (0.4, 0.6), scheme)
print(f"flow: lambda_c = {point.value:.6f}, nu = {point.nu:.2f} +- {point.nu_uncertainty:.2f}")


def distance(lam, critical):
    """The exact magnetization is a power of this."""
    return 1 - jnp.tan(jnp.pi * critical / 2) ** 2 / jnp.tan(jnp.pi * lam / 2) ** 2


grid = np.linspace(0.51, 0.95, 45)
magnetization = cj.scan(cj.models.ising, grid, scheme).observables["magnetization"]
fit = cj.fit_power_law(grid, magnetization, guess=point.value, distance=distance, amplitude=1)
print(f"fit:  lambda_c = {fit.critical:.4f} +- {fit.critical_uncertainty:.4f}", end=", ")
print(f"exponent = {fit.exponent:.4f} +- {fit.exponent_uncertainty:.4f}")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
from_flow = np.log(magnetization) / np.log(distance(grid, point.value))
ax.plot(grid, from_flow, ".-", label=f"λc = {point.value:.4f}, from the flow")
ax.plot(grid, fit.local_exponents, ".-", label=f"λc = {fit.critical:.4f}, fitted")
ax.axhline(1 / 8, color="0.3", linewidth=1, label="exact exponent, 1/8")
ax.set(xlabel="λ", ylabel="local exponent p(λ)", title="Ising chain: magnetization exponent")
ax.legend()
figure.savefig("critical_coupling.png", dpi=120)
