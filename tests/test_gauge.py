"""Sites with flux: quarks, and SU(2) plaquettes."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import corejax as cj
from helpers import central_difference
from reference import Z, kron

qcd, su2_gauge = cj.models.qcd, cj.models.su2_gauge
low_cutoff = pytest.mark.filterwarnings("ignore:.*cutoff")
MESON, BARYON = {"baryons": 0}, {"baryons": 1}

# Exact diagonalization with no cutoff: the vacuum on 2, 4 and 6 sites; a meson and a baryon on 4.
OPEN_CHAINS = {
    (2, 0.5, 2): (-0.17803947, -0.51370328, -0.85008724, 2.769795, 2.157524),
    (2, 1, 1): (-0.97456496, -2.41163821, -3.88903088, 1.852136, 1.585165),
    (3, 0.5, 2): (-0.22243425, -0.64891071, -1.07587031, 3.307685, 3.207665),
    (3, 1, 1): (-1.20413594, -3.08030893, -5.00136548, 2.148722, 2.345856),
}


def singlet_levels(x, mass, colours, sites):
    """In the quarks' whole Fock space, with the gauge field eliminated by Gauss's law."""
    modes, lower = colours * sites, np.array([[0.0, 1], [0, 0]])
    c = [kron(*[Z] * i, lower, np.eye(2 ** (modes - i - 1))) for i in range(modes)]
    pairs, h = list(itertools.product(range(colours), repeat=2)), 0
    charge = dict.fromkeys(pairs, 0)
    for n in range(sites):
        own = c[colours * n : colours * (n + 1)]
        number = sum(a.T @ a for a in own)
        h += mass / 2 * (colours * np.eye(len(number)) - number if n % 2 else number)
        for a, b in zip(own, c[colours * (n + 1) :], strict=False):
            h += x * (a.T @ b + b.T @ a)
        for a, b in pairs:
            charge[a, b] += own[a].T @ own[b] - (a == b) * number / colours
        casimir = sum(q @ q.T for q in charge.values()) / 2
        h += casimir
    values, vectors = np.linalg.eigh(casimir)
    singlets = vectors[:, values < 1e-9]
    return np.linalg.eigvalsh(singlets.T @ h @ singlets)


@low_cutoff
@pytest.mark.parametrize(("colours", "sites"), [(2, 4), (3, 3), (4, 2)])
def test_every_level_is_that_of_coloured_quarks(colours, sites):
    x, mass = np.random.default_rng(colours).uniform(0.3, 2, 2)
    expected = singlet_levels(x, mass, colours, sites)
    found = cj.levels(qcd(x, mass, colours, cutoff=sites // 2), sites, len(expected))
    assert_allclose(found.energies, expected, atol=1e-11)


@pytest.mark.slow
@low_cutoff
@pytest.mark.parametrize(("colours", "x", "mass"), OPEN_CHAINS)
def test_open_chains(colours, x, mass):
    expected, h = OPEN_CHAINS[colours, x, mass], qcd(x, mass, colours)
    # Three units of flux need six sites. For SU(3) they are slow, and left to the benchmarks.
    sizes = (2, 4, 6)[: 5 - colours]
    vacua = [cj.levels(h, size).energies[0] for size in sizes]
    assert_allclose(vacua, expected[: len(sizes)], rtol=0, atol=1e-8)
    masses = [cj.levels(h, 4, 2, charges=q).energies[i] for q, i in ((MESON, 1), (BARYON, 0))]
    assert_allclose(np.array(masses) - vacua[1], expected[3:], rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("colours", "x", "mass", "energy", "digit"),
    [(2, 0.5, 2, -0.1681946, 1e-7), (2, 1, 1, -0.74273, 5e-5), (3, 0.5, 2, -0.21348, 1e-5)],
)
def test_the_infinite_chain(colours, x, mass, energy, digit):
    result = cj.solve(qcd(x, mass, colours), budget=4)
    assert result.phase == cj.Phase.DISORDERED
    assert_allclose(result.energy, energy, rtol=0, atol=digit)


@pytest.mark.slow
def test_the_condensate_is_the_slope_of_the_energy():
    def run(mass):
        result = cj.solve(qcd(0.5, mass), cj.Rings(8))
        return result.energy, result.observables["condensate"]

    slope, condensate = jax.grad(run, has_aux=True)(2.0)
    assert_allclose(2 * slope - 1, condensate, atol=1e-5)
    assert_allclose(slope, central_difference(lambda mass: run(mass)[0], 2.0, 1e-4), atol=1e-8)


@pytest.mark.slow
def test_two_colours_have_a_meson_as_light_as_the_baryon_at_zero_mass():
    def masses(mass):
        mesons, baryons = (
            cj.levels(qcd(0.6, mass), 8, 2, periodic=True, charges=q).energies
            for q in (MESON, BARYON)
        )
        return mesons[1] - mesons[0], baryons[0] - mesons[0]

    assert_allclose(*masses(0), atol=1e-10)
    assert np.subtract(*masses(0.3)) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("charges", "number"), [(MESON, 1), (BARYON, 0)])
def test_masses_and_bands_agree_with_a_longer_ring(charges, number):
    result = cj.scan(lambda mass: qcd(0.5, mass), [1.5, 2], cj.Rings(8, excitation=charges))
    ring = cj.levels(qcd(0.5, 2), 10, 5, periodic=True, charges=charges)
    above = ring.energies[number:] - cj.levels(qcd(0.5, 2), 10, periodic=True).energies[0]
    assert abs(result.gap[1] - above[0]) < result.gap_error[1] < 2e-3
    k = ring.momenta[number:]
    band, error = (own.dispersion(k)[1, :, 0] for own in (result, result.errors))
    assert (abs(band - above) < error).all() and error.max() < 0.05


def test_a_cutoff_that_is_too_low_is_flagged():
    with pytest.warns(RuntimeWarning, match="cutoff"):
        assert cj.solve(qcd(1, 1, cutoff=1), cj.Rings(8)).status == cj.Status.CUTOFF_TOO_LOW


@pytest.mark.slow
@low_cutoff
def test_the_penalty_leaves_the_low_levels_physical():
    h = qcd(0.8, 0.4, cutoff=1)
    dense = np.linalg.eigvalsh(h.matrix(4, periodic=True))[:12]
    assert_allclose(cj.levels(h, 4, 12, periodic=True).energies, dense, atol=1e-10)


@pytest.mark.slow
@low_cutoff
def test_the_plaquette_chain_with_half_a_unit_of_flux():
    result = cj.solve(su2_gauge(1, 0.5), cj.Rings(14))
    assert_allclose(result.energy, -0.27530454, rtol=0, atol=1e-8)
    assert_allclose(result.gap, 3.534963, rtol=0, atol=1e-6)


@low_cutoff
@pytest.mark.parametrize("cutoff", [0.5, 1])
def test_one_plaquette_is_a_particle_on_the_group(cutoff):
    j = np.arange(0, cutoff + 0.1, 0.5)
    expected = scipy.linalg.eigvalsh_tridiagonal(4 * j * (j + 1), np.full(len(j) - 1, -1.3))
    assert_allclose(cj.levels(su2_gauge(1.3, cutoff), 2, len(j)).energies, expected, atol=1e-12)


@pytest.mark.slow
@low_cutoff
def test_two_plaquettes_have_the_moments_of_the_haar_measure():
    """Tr U and Tr U' are independent. Up to two of them reach no j above 1."""
    h = su2_gauge(1, 1)
    d = len(h.terms[0])
    trace = np.asarray(h.observables["plaquette"][1])

    def first(state):
        return (trace @ state.reshape(d * d, d)).reshape(d, d, d)

    def second(state):
        return (state.reshape(d, d * d) @ trace.T).reshape(d, d, d)

    vacuum = np.eye(1, d**3).reshape(d, d, d)
    assert_allclose(first(second(vacuum)), second(first(vacuum)), atol=1e-14)
    pairs = [first(first(vacuum)), first(second(vacuum)), second(second(vacuum))]
    gram = np.tensordot(pairs, pairs, 2 * [(1, 2, 3)])
    assert_allclose(gram, [[2, 0, 1], [0, 1, 0], [1, 0, 2]], atol=1e-14)


@pytest.mark.slow
@low_cutoff
def test_the_second_derivative_of_the_plaquette_energy():
    def energy(x):
        return cj.cluster_sum(su2_gauge(x, 0.5), 1, 4).energy

    expected = (energy(1.001) - 2 * energy(1.0) + energy(0.999)) / 1e-6
    assert_allclose(jax.hessian(energy)(1.0), expected, atol=1e-6)


@pytest.mark.slow
def test_the_schwinger_gap_by_solve():
    result = cj.solve(cj.models.schwinger(1), budget=4)
    assert_allclose(result.gap, 1.5693, rtol=0.005)


def test_bad_gauge_models():
    site = cj.sites.Site(flip=[[0, 1], [1, 0]], n=np.diag([0, 1]))
    with pytest.raises(ValueError, match="no flux on either side"):
        site.with_flux([1, 0], [1, 1])
    with pytest.raises(ValueError, match="for each of 2 states"):
        site.with_flux([0], [0])
    site = site.with_flux([0, 0], [0, 1])
    with pytest.raises(ValueError, match="breaks Gauss's law"):
        cj.Hamiltonian.chain(site.flip(0))
    with pytest.raises(ValueError, match="whole cell of a chain"):
        cj.Hamiltonian.on(cj.lattices.square(), site.n(0, 0))
    with pytest.raises(ValueError, match="schwinger"):
        qcd(1, colours=1)
    with pytest.raises(ValueError, match="cutoff must be 1/2"):
        su2_gauge(1, 0.7)
    for model in (lambda: qcd(1, colours=30), lambda: su2_gauge(1, 50)):
        with pytest.raises(MemoryError, match="Lower"):
            model()
