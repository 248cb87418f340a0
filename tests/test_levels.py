"""The exact levels of finite chains, and the bands of rings."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import central_difference, random_gapped_terms
from reference import open_chain


@pytest.mark.parametrize("seed", range(3))
def test_levels_of_random_chains(seed):
    terms = random_gapped_terms(seed, complex_=bool(seed % 2))
    h = cj.Hamiltonian.chain(terms)
    for size in (3, 9):
        expected = np.linalg.eigvalsh(open_chain(terms, size))[:5]
        assert_allclose(cj.levels(h, size, 5).energies, expected, atol=1e-9)
    expected = np.linalg.eigvalsh(h.matrix(7, periodic=True))[:9]
    assert_allclose(cj.levels(h, 7, 9, periodic=True).energies, expected, atol=1e-9)


@pytest.mark.parametrize("count", [2, 3])
def test_free_electrons_on_a_ring_by_their_charges(count):
    band = -2 * np.cos(2 * np.pi * np.arange(6) / 6)
    charges = {"N": count, "Sz": count / 2}
    found = cj.levels(cj.models.hubbard(4), 6, periodic=True, charges=charges)
    assert_allclose(found.energies, np.sort(band)[:count].sum(), atol=1e-11)
    assert_allclose(abs(found.momenta), np.pi / 3 * (count == 2), atol=1e-9)


def test_levels_under_jit_and_grad():
    def gap(lam):
        return jax.numpy.diff(cj.levels(cj.models.ising(lam), 6, 2).energies)[0]

    assert_allclose(jax.jit(jax.grad(gap))(0.3), central_difference(gap, 0.3, 1e-5), atol=1e-8)


def test_a_band_from_rings_is_the_exact_one():
    result = cj.solve(cj.models.transverse_ising(2.0), cj.Rings(12, excitation={}))
    k = np.linspace(-np.pi, np.pi, 15)
    off = abs(result.dispersion(k)[:, 0] - 2 * np.sqrt(5 - 4 * np.cos(k)))
    assert (off < result.errors.dispersion(k)[:, 0]).all() and off.max() < 1e-3


def test_a_fit_to_a_band_from_rings():
    k = np.array([0.3, 1.1, 2.5])
    target = {"dispersion": (k, 2 * np.sqrt(10 - 6 * np.cos(k)), np.full(3, 0.01))}
    fit = cj.fit_couplings(cj.models.transverse_ising, 2.5, target, cj.Rings(8, excitation={}))
    assert_allclose(fit.couplings, 3, atol=1e-3)


def test_bad_requests():
    h = cj.models.hubbard(4)
    with pytest.warns(RuntimeWarning, match="fewer states have these charges"):
        found = cj.levels(h, 2, 2, charges={"N": 0})
    assert found.energies[0] == 0 and np.isnan(found.energies[1])
    with pytest.raises(ValueError, match="none of the declared symmetries"):
        cj.levels(h, 4, charges={"S": 0})
    with pytest.raises(ValueError, match="levels is for chains"):
        cj.levels(cj.models.heisenberg(lattice=cj.lattices.square()), 2)
    with pytest.raises(MemoryError, match="Lower size"):
        cj.levels(h, 40)
    flip = cj.models.heisenberg().with_symmetries({"flip": cj.Symmetry.cyclic(1 - np.eye(2), 2)})
    with pytest.raises(ValueError, match="must be diagonal"):
        cj.solve(flip, cj.Rings(8, excitation={"flip": 1}))
