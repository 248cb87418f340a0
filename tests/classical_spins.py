"""Spins 1/2 with any two-spin couplings, and their product states by SciPy alone."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

import corejax as cj

P = cj.sites.Pauli()
AXES = P.X, P.Y, P.Z


class Spins(NamedTuple):
    """Σ field·σ(r) + Σ σ(r)·J·σ(r + step), with a matrix J for each step."""

    lattice: object
    field: np.ndarray
    exchange: dict

    def build(self):
        origin = (0,) * len(next(iter(self.exchange)))
        h = sum(float(b) * axis(*origin) for b, axis in zip(self.field, AXES, strict=True))
        for (step, matrix), (a, b) in itertools.product(self.exchange.items(), np.ndindex(3, 3)):
            if matrix[a, b]:
                h += float(matrix[a, b]) * AXES[a](*origin) * AXES[b](*step)
        return cj.Hamiltonian.on(self.lattice, h) if self.lattice else cj.Hamiltonian.chain(h)

    def best_product_energy(self, starts=4):
        """Over cells of up to six sites, in which (x, y) is site (x - tilt * row) of row y."""
        planar = self.lattice is not None
        cells = [
            (width, rows, tilt)
            for width, rows in itertools.product(range(1, 7), range(1, 7 if planar else 2))
            for tilt in range(width if planar else 1)
            if width * rows in (4, 5, 6)
        ]
        rng = np.random.default_rng(0)
        return min(self._descend(*cell, rng) for cell in cells for _ in range(starts))

    def _descend(self, width, rows, tilt, rng):
        count, (y, x) = width * rows, np.divmod(np.arange(width * rows), width)
        couplings = np.zeros((count, 3, count, 3))
        for step, matrix in self.exchange.items():
            turns, row = np.divmod(y + (*step, 0)[1], rows)
            couplings[np.arange(count), :, row * width + (x + step[0] - tilt * turns) % width] += (
                matrix
            )
        couplings = couplings.reshape(3 * count, -1)
        couplings, field = couplings + couplings.T, np.tile(self.field, count)

        def energy(vectors):
            lengths = np.linalg.norm(vectors.reshape(-1, 3), axis=1, keepdims=True)
            spins = vectors.reshape(-1, 3) / lengths
            force = (couplings @ spins.ravel() + field).reshape(-1, 3)
            slope = (force - spins * np.sum(spins * force, axis=1, keepdims=True)) / lengths
            return spins.ravel() @ (force.ravel() + field) / 2, slope.ravel()

        options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 200}
        start = rng.normal(size=3 * count)
        return minimize(energy, start, jac=True, method="L-BFGS-B", options=options).fun / count


def random_spins(rng, lattice, steps):
    """Competing Ising couplings, with quantum terms and a field of any size from 1e-3 up."""
    small, weak = 10 ** rng.uniform(-3, 0, 2)
    exchange = {
        step: np.diag([small * rng.normal(), small * rng.normal(), rng.normal() + 0.3])
        for step in steps
    }
    return Spins(lattice, np.array([3 * weak, 0, 2 * rng.uniform()]) * rng.normal(size=3), exchange)
