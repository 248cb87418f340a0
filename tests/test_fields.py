"""Interacting bosons and gauge fields."""

import itertools

import jax
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import corejax as cj
from helpers import PAPER, chain
from reference import X, Z, kron

models = cj.models


def test_a_boson_keeps_its_commutator_and_its_moments_below_the_cutoff():
    b = cj.sites.Boson(6, 1.7)
    commutator = (b.phi(0) * b.pi(0) - b.pi(0) * b.phi(0)).matrix(1)
    assert_allclose(commutator[:5, :5], 1j * np.eye(5), atol=1e-14)
    oscillator = (b.pi2(0) + 1.7**2 * b.phi2(0)) / 2
    assert_allclose(oscillator.matrix(1), 1.7 * (b.n(0) + 0.5).matrix(1), atol=1e-14)
    n = np.arange(6)
    assert_allclose(np.diag(b.phi4(0).matrix(1)), 3 * (2 * n**2 + 2 * n + 1) / (2 * 1.7) ** 2)


@jax.jit
@jax.value_and_grad
def phi4_energy(quartic, mass_squared):
    return cj.cluster_sum(models.phi4(mass_squared, quartic, 8), 1, 3).energy


@pytest.mark.slow
def test_the_free_limit_and_the_weak_coupling_slope():
    energy, slope = phi4_energy(0.0, 6.0)
    assert_allclose(energy, cj.cluster_sum(models.free_field(6**0.5), 1, 3).energy, atol=1e-10)
    variance = scipy.integrate.quad(lambda k: (8 - 2 * np.cos(k)) ** -0.5, 0, np.pi)[0] / (
        2 * np.pi
    )
    assert_allclose(slope, 3 * variance**2, rtol=1e-4)


@pytest.mark.slow
def test_the_energy_grows_as_the_cube_root_of_the_coupling():
    energy, slope = phi4_energy(1e9, 1.0)
    # The constant is the ground state of p²/2 + x⁴.
    assert_allclose([energy / 1e3, 1e9 * slope / energy], [0.667986, 1 / 3], rtol=2e-4)


@pytest.mark.slow
def test_the_phi4_chain_at_unit_couplings():
    assert_allclose(cj.flow(models.phi4(1, 1), cj.Scheme(1, 1, 3)).energy, 1.028057, atol=1e-5)


@pytest.mark.slow
def test_a_cutoff_that_is_too_low_is_flagged():
    with pytest.warns(RuntimeWarning, match="raise the model's cutoff"):
        assert not cj.cluster_sum(models.phi4(-6, 1, 8), 1, 3).ok
    with pytest.warns(RuntimeWarning, match="raise the model's cutoff"):
        assert not cj.flow(models.u1_gauge(3, 1), cj.Scheme(2, 3, 2), max_steps=1).ok


def test_a_potential_without_a_floor_is_refused():
    with pytest.raises(ValueError, match="positive"):
        models.phi4(-1, 0)


def ladder_links(plaquettes):
    """Each plaquette's links with their directions, and those that meet at each vertex."""
    links = [((j, y), (j + 1, y)) for j in range(plaquettes) for y in (0, 1)]
    links += [((j, 0), (j, 1)) for j in range(plaquettes + 1)]
    loops = np.zeros((plaquettes, len(links)), int)
    for j in range(plaquettes):
        loops[j, [2 * j, 2 * plaquettes + j + 1, 2 * j + 1, 2 * plaquettes + j]] = 1, 1, -1, -1
    vertices = np.ndindex(plaquettes + 1, 2)
    return loops, np.array([[(v == a) - (v == b) for a, b in links] for v in vertices])


def test_the_z2_plaquettes_are_the_links_in_the_sector_of_gausss_law():
    loops, stars = ladder_links(2)

    def product(operator, mask):
        return kron(*(operator if m else np.eye(2) for m in mask))

    h = -sum(product(X, row) for row in np.eye(7)) - 0.8 * sum(product(Z, row) for row in loops)
    penalty = 50 * sum(np.eye(128) - product(X, row) for row in stars)
    # On an open ladder the two end rungs belong to one plaquette each.
    ours = models.z2_gauge(0.8).matrix(2) - kron(Z, np.eye(2)) - kron(np.eye(2), Z)
    assert_allclose(np.linalg.eigvalsh(ours), np.linalg.eigvalsh(h + penalty)[:4], atol=1e-11)


def test_the_u1_plaquettes_obey_gausss_law_and_have_the_links_energy():
    loops, stars = ladder_links(3)
    turns = np.array(list(itertools.product((1, 0, -1), repeat=3)))
    assert not (turns @ loops @ stars.T).any()
    ours = np.diag(models.u1_gauge(1, 1).matrix(3))
    assert_allclose(ours, ((turns @ loops) ** 2).sum(axis=1))


@pytest.mark.slow
def test_the_plaquette_chains():
    assert_allclose(
        cj.flow(chain(list(models.z2_gauge().terms)), PAPER).energy, -3.12432128, atol=1e-6
    )
    assert_allclose(cj.flow(models.u1_gauge(), cj.Scheme(1, 1, 3)).energy, -0.4596825, atol=1e-5)


@pytest.mark.slow
def test_compact_u1_in_two_plus_one_dimensions_follows_the_strong_coupling_series():
    lattice, x = cj.lattices.square(), 0.3
    energy = cj.flow(models.u1_gauge(x, 2, lattice=lattice), cj.Scheme((1, 1), 1, 2)).energy
    # In fourth order a plaquette gives 7/128, and each of two pairs of neighbours -1/60.
    assert_allclose(energy, -(x**2) / 2 + (7 / 128 - 2 / 60 / 2) * x**4, atol=2e-5)


def schwinger_levels(sites, x, mass):
    """With the flux eliminated, and no cutoff."""
    states = [s for s in itertools.product((0, 1), repeat=sites) if 2 * sum(s) == sites]
    charges = np.array(states) - np.arange(sites) % 2
    h = np.diag((charges.cumsum(axis=1) ** 2 + mass * np.abs(charges)).sum(axis=1))
    for (i, s), j in itertools.product(enumerate(states), range(sites - 1)):
        if s[j] != s[j + 1]:
            h[i, states.index((*s[:j], s[j + 1], s[j], *s[j + 2 :]))] = x
    return np.linalg.eigvalsh(h)


@pytest.mark.slow
def test_plain_truncation_leaves_neutral_blocks_uncoupled_and_core_couples_them():
    h = models.schwinger(1, 0.25)
    plain, core = (
        cj.renormalize(h, cj.Scheme(1, 2, 2, time=t, regroup=False)).hamiltonian for t in (0, None)
    )
    assert np.abs(plain.terms[1]).max() < 1e-12 < 0.1 < np.abs(core.terms[1]).max()
    levels, exact = np.linalg.eigvalsh(core.matrix(2)), schwinger_levels(4, 1, 0.25)
    # Those are levels of the sector in which Gauss's law holds.
    excitations = levels[:, None] - levels[0] - (exact - exact[0])
    assert_allclose(np.abs(excitations).min(axis=1), 0, atol=1e-11)


@pytest.mark.slow
def test_the_schwinger_sum_is_that_of_neutral_open_chains():
    expected = (schwinger_levels(6, 1, 0.0)[0] - schwinger_levels(4, 1, 0.0)[0]) / 2
    assert_allclose(cj.flow(models.schwinger(1), cj.Scheme(1, 1, 3)).energy, expected, atol=1e-10)
