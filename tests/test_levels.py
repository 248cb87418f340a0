"""The exact levels of finite chains and patches, and the bands of rings."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import central_difference, random_gapped_terms
from reference import open_chain

SQUARE = cj.lattices.square()
PLANE = cj.models.heisenberg(lattice=SQUARE)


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


def test_sixteen_spins_on_a_torus():
    """As Schulz, Ziman and Poilblanc list them."""
    found = cj.levels(PLANE, (4, 4), 4, periodic=True)
    assert_allclose(found.energies, [-11.228483] + 3 * [-10.649885], atol=1e-6)
    assert_allclose(found.momenta, [[0, 0]] + 3 * [[np.pi, np.pi]])


@pytest.mark.parametrize("periodic", [True, (False, True), False])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_levels_of_random_fermions_with_two_sites_a_cell(seed, periodic):
    f, lattice = cj.sites.Fermion(), cj.lattices.honeycomb()
    draw = np.random.default_rng(seed).normal
    h = sum(
        (draw() + 1j * seed * draw()) * f.cdag(*a) * f.c(*b) + draw() * f.n(*a) * f.n(*b)
        for a, b in lattice.bonds
    )
    h += seed * f.c(0, 0, 0) * f.c(0, 0, 1)
    h = cj.Hamiltonian.on(lattice, h + h.dagger())
    expected = np.linalg.eigvalsh(h.sparse((2, 2), periodic=periodic).toarray())
    assert_allclose(cj.levels(h, (2, 2), 40, periodic=periodic).energies, expected[:40], atol=1e-9)


@pytest.mark.slow
def test_a_particle_has_the_same_momentum_on_a_ring_and_on_a_torus():
    """exp(iφ) c†(j + 1) c(j) + h.c. gives the wave exp(ikj) the energy 2 cos(k - φ)."""
    f, k = cj.sites.Fermion(), np.array([2 * np.pi / 3, -np.pi / 2])
    hops = np.exp(0.3j) * f.cdag(1, 0) * f.c(0, 0) + np.exp(0.5j) * f.cdag(0, 1) * f.c(0, 0)
    plane = cj.Hamiltonian.on(SQUARE, hops + hops.dagger())
    plane = plane.with_symmetries({"N": cj.Symmetry.u1(f.n(0, 0))})
    found = cj.levels(plane, (3, 4), periodic=True, charges={"N": 1}, momentum=k)
    assert_allclose(found.energies, 2 * np.cos(k - [0.3, 0.5]).sum())
    assert_allclose(found.momenta, [k])
    hop = np.exp(0.3j) * f.cdag(1) * f.c(0)
    ring = cj.Hamiltonian.chain(hop + hop.dagger()).with_symmetries({"N": cj.Symmetry.u1(f.n(0))})
    found = cj.levels(ring, 3, periodic=True, charges={"N": 1}, momentum=k[0])
    assert_allclose([*found.energies, *found.momenta], [2 * np.cos(k[0] - 0.3), k[0]])


@pytest.mark.slow
def test_a_torus_under_jit_and_grad():
    def energy(t):
        h = cj.models.hubbard(3, t=t, lattice=SQUARE)
        return cj.levels(h, (3, 2), periodic=True, charges={"N": 4, "Sz": 0}).energies[0]

    assert_allclose(
        jax.jit(jax.grad(energy))(1.1), central_difference(energy, 1.1, 1e-5), atol=1e-7
    )


def test_levels_under_jit_and_grad():
    def gap(lam):
        return jax.numpy.diff(cj.levels(cj.models.ising(lam), 6, 2).energies)[0]

    assert_allclose(jax.jit(jax.grad(gap))(0.3), central_difference(gap, 0.3, 1e-5), atol=1e-8)


def test_a_band_from_rings_is_the_exact_one():
    result = cj.solve(cj.models.transverse_ising(2.0), cj.Rings(12, excitation={}))
    k = np.linspace(-np.pi, np.pi, 15)
    off = abs(result.dispersion(k)[:, 0] - 2 * np.sqrt(5 - 4 * np.cos(k)))
    assert (off < result.errors.dispersion(k)[:, 0]).all() and off.max() < 1e-3


@pytest.mark.slow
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
    with pytest.raises(ValueError, match=r"must be \(cells, cells\)"):
        cj.levels(PLANE, 2)
    with pytest.raises(ValueError, match=r"multiple of \(2π/4, 0\)"):
        cj.levels(PLANE, (4, 2), periodic=(True, False), momentum=(0, np.pi))
    with pytest.raises(ValueError, match="Pass periodic"):
        cj.levels(h, 4, momentum=0)
    with pytest.raises(MemoryError, match="Lower size"):
        cj.levels(PLANE, (8, 8))
    with pytest.raises(MemoryError, match="Lower size"):
        cj.levels(h, 40)
    flip = cj.models.heisenberg().with_symmetries({"flip": cj.Symmetry.cyclic(1 - np.eye(2), 2)})
    with pytest.raises(ValueError, match="must be diagonal"):
        cj.solve(flip, cj.Rings(8, excitation={"flip": 1}))
