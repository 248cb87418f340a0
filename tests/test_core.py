"""One known number from each solver. `.ci/run` repeats them on the newest JAX as it comes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj

pytestmark = pytest.mark.slow
SQUARE = cj.lattices.square()


def test_a_flow_and_its_slope():
    def energy(lam):
        return cj.flow(cj.models.ising(lam), cj.Scheme()).energy

    value, slope = jax.value_and_grad(energy)(0.3)
    assert_allclose(value, -0.94987238, atol=1e-8)
    assert_allclose(slope, (energy(0.3 + 1e-5) - energy(0.3 - 1e-5)) / 2e-5, atol=1e-6)


def test_boxes_in_their_sectors():
    """The SciPy program of the benchmarks gives these limits."""
    result = cj.solve(cj.models.transverse_ising(5, lattice=SQUARE), cj.Expansion(16))
    assert result.ok and result.energy_error < 1e-6 and result.gap_error < 5e-3
    assert_allclose(result.energy, -5.1041873, atol=1e-7)
    assert_allclose(result.gap, 5.4129, atol=1e-4)


def test_the_ground_states_of_open_chains_also_under_jit():
    def energy(delta):
        return cj.cluster_sum(cj.models.xxz(delta), 6, 2).cluster_energies[-1]

    # Free fermions.
    exact = np.minimum(np.cos(np.pi * np.arange(1, 13) / 13), 0).sum()
    assert_allclose([energy(0.0), jax.jit(energy)(0.0)], exact, atol=1e-11)


def test_rings_under_jit():
    result = jax.jit(lambda lam: cj.solve(cj.models.ising(lam), cj.Rings(12)))(0.2)
    exact = cj.models.ising_exact(0.2)
    assert result.ok and abs(result.gap - exact.gap) <= result.gap_error < 1e-3
    assert abs(result.energy - exact.energy) <= result.energy_error < 1e-6
