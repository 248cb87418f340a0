"""Quadratic boson chains: normal modes, single-state sums and Gaussian contractors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose

import corejax as cj
from corejax import bosons
from helpers import central_difference

free_field = cj.models.free_field
unstable = pytest.mark.filterwarnings("ignore:corejax. a mode has a negative")


def toeplitz(couplings, sites):
    column = np.pad(couplings, (0, sites))[:sites]
    return scipy.linalg.toeplitz(column) + column[0] * np.eye(sites)


def numpy_step(couplings, block, reach):
    """Every cluster and its subtraction, written out: the couplings and the constant."""
    mode = np.linalg.eigh(toeplitz(couplings, block))[1][:, :1]
    terms, constants = [], []
    for r in range(1, reach + 1):
        squares, modes = np.linalg.eigh(toeplitz(couplings, r * block))
        frame = np.linalg.qr(np.kron(np.eye(r), mode).T @ modes[:, :r])[0]
        whole, constant = frame * squares[:r] @ frame.T, np.sqrt(squares[r:]).sum() / 2
        for s, (term, part) in enumerate(zip(terms, constants, strict=True), 1):
            for first in range(r - s + 1):
                whole[first : first + s, first : first + s] -= term
                constant -= part
        terms.append(whole)
        constants.append(constant)
    alphas = [sum(np.trace(term, s) for term in terms) / (1 + (s == 0)) for s in range(reach)]
    return alphas, sum(constants)


def exact_energy(frequency):
    return scipy.integrate.quad(frequency, 0, np.pi, epsabs=1e-13)[0] / (2 * np.pi)


def random_couplings(seed):
    rng = np.random.default_rng(seed)
    return np.array([rng.uniform(1.5, 3), rng.choice([-1, 1]), rng.uniform(-0.1, 0.05)])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("block", "reach"), [(2, 4), (3, 3)])
def test_a_step_agrees_with_numpy(seed, block, reach):
    couplings = random_couplings(seed)
    result = bosons.renormalize(bosons.chain(couplings, constant=0.5), block, reach)
    alphas, constant = numpy_step(couplings, block, reach)
    assert_allclose(result.chain.couplings, alphas, atol=1e-12)
    assert_allclose(result.chain.constant, constant + 0.5 * block, atol=1e-12)


@unstable
@pytest.mark.parametrize("mass", [0, 0.3, 2])
def test_the_recursion_at_range_two(mass):
    history = bosons.renormalize(free_field(mass), 2, 2, steps=30).history
    onsite, bond = np.vstack([[1 + mass**2 / 2, -1], history]).T
    assert_allclose(bond[1:], bond[:-1] / 2, rtol=1e-13)
    assert_allclose(onsite[1:], onsite[:-1] + (5**0.5 - 1) * bond[:-1] / 2, atol=1e-14)


@pytest.mark.slow
def test_a_negative_squared_mass_is_an_instability():
    with pytest.warns(RuntimeWarning, match="negative squared frequency"):
        even = bosons.renormalize(free_field(), 2, 4)
    assert even.status == cj.Status.UNSTABLE and even.chain.mass_squared < 0
    assert np.isnan(even.energy) and np.isnan(even.chain.frequency(0.0))
    assert_allclose(even.chain.couplings, [0.367594, -0.438360, 0.098137, -0.041400], atol=1e-6)
    odd = bosons.renormalize(free_field(), 2, 3)
    assert odd.ok and odd.chain.mass_squared > 0


def test_an_instability_away_from_zero_momentum_is_found():
    # ω² = 4 (cos k - 0.3)² - 0.001
    chain = bosons.chain([1.18 - 0.0005, -1.2, 1])
    assert chain.mass_squared > 0 and np.isnan(chain.energy)
    assert np.isfinite(bosons.chain([1.18 + 0.0005, -1.2, 1]).energy)


@pytest.mark.slow
def test_range_201_gives_the_dispersion_of_the_long_waves():
    result, k = bosons.renormalize(free_field(), 2, 201), np.linspace(0.1, 3, 9)
    assert_allclose(result.chain.frequency(k), 2 * np.sin(k / 4), atol=3e-4)
    assert_allclose(result.energy, 2 / np.pi, atol=1e-5)


@unstable
@pytest.mark.parametrize("block", [2, 5, 20])
def test_the_exact_couplings_fall_with_distance_and_block_size(block):
    couplings = bosons.renormalize(free_field(), block, 12, exact=True).chain.couplings

    def coefficient(s):
        return exact_energy(lambda k: (1 - np.cos(k / block)) * np.cos(s * k)) * (4 if s else 2)

    assert_allclose(couplings, [coefficient(s) for s in range(12)], atol=1e-13)
    assert_allclose(couplings[10] * 100 * block**2, 2 * np.sinc(1 / block), rtol=0.003)


def test_exact_couplings_need_the_long_waves_to_be_the_softest():
    with pytest.warns(RuntimeWarning, match="exact=False"):
        result = bosons.renormalize(bosons.chain([2, 1]), 2, 12, exact=True)
    assert not result.ok and np.isnan(result.chain.couplings).all()


@pytest.mark.slow
def test_iteration_keeps_the_mass_and_the_energy():
    result = bosons.renormalize(free_field(1), 2, 25, steps=14)
    assert_allclose(result.energy, exact_energy(lambda k: np.sqrt(3 - 2 * np.cos(k))), atol=1e-6)
    assert_allclose(result.chain.mass_squared, 1, atol=2e-3)
    assert np.abs(result.chain.couplings[1:]).max() < 1e-6


def test_another_kinetic_term_keeps_the_frequencies():
    chain, k = bosons.chain([2, -1, 0.2], kinetic=[0.7, 0.3]), np.linspace(0, np.pi, 7)
    expected = 4 * (2 - np.cos(k) + 0.2 * np.cos(2 * k)) * (0.7 + 0.3 * np.cos(k))
    assert_allclose(chain.frequency_squared(k), expected)


def test_the_massless_sum_and_its_limit():
    sums = cj.cluster_sum(free_field(), 1, 40).partial_sums
    assert_allclose(
        np.array(sums)[[0, 1, 9, 39]], [0.707107, 0.658919, 0.637811, 0.6367], atol=1e-6
    )
    assert_allclose((sums[-1] - 2 / np.pi) * 40.5**2, np.pi / 24, rtol=1e-3)
    limit = cj.extrapolate(sums)
    assert abs(limit.value - 2 / np.pi) <= limit.error < 1e-8


@pytest.mark.parametrize("mass", [0.003, 0.03, 0.1, 0.3, 1, 30])
def test_the_error_of_an_extrapolation_covers_any_mass(mass):
    limit = cj.extrapolate(cj.cluster_sum(free_field(mass), 1, 40).partial_sums)
    exact = exact_energy(lambda k: np.sqrt(mass**2 + 4 * np.sin(k / 2) ** 2))
    assert_allclose(free_field(mass).energy, exact, atol=1e-11)
    assert abs(limit.value - exact) <= limit.error + 1e-13 < 2e-4


def gaussian_in_a_basis(squared, onsite, time, slices):
    """The frequency of the contracted vacuum, from 1 / (2 <x²>) among 150 oscillator states."""
    lower = np.diag(np.sqrt(np.arange(1, 150)), 1)
    x = (lower + lower.T) / (4 * onsite) ** 0.25
    inner, outer = onsite**0.5 * lower.T @ lower, (squared - onsite) * x @ x / 2
    if slices is None:
        contractor = scipy.linalg.expm(-time * (inner + outer))
    else:
        half, whole = (scipy.linalg.expm(-time / slices * h) for h in (inner / 2, outer))
        contractor = np.linalg.matrix_power(half @ whole @ half, slices)
    state = contractor[:, 0]
    return state @ state / (2 * state @ x @ x @ state)


@pytest.mark.parametrize("slices", [None, 1, 7])
def test_the_gaussian_agrees_with_oscillator_matrices(slices):
    k = np.array([0.9, 1.5, 3])
    found = bosons.contracted_frequency(free_field(0.5), k, 0.6, slices)
    expected = [gaussian_in_a_basis(2.25 - 2 * np.cos(q), 2.25, 0.6, slices) for q in k]
    assert_allclose(found, expected, rtol=1e-8)


def test_the_exact_contractor_reaches_the_ground_state_even_at_zero_frequency():
    times = np.array([0, 1, 1e6])
    assert_allclose(bosons.contracted_frequency(free_field(), 0, times), 1 / (0.5**0.5 + times))
    assert_allclose(bosons.contracted_energy(free_field(), times)[::2], [0.5**0.5, 2 / np.pi])


def test_each_approximate_contractor_has_a_best_time():
    best = [bosons.best_time(free_field(), n) for n in (1, 2, 40)]
    for n, found in zip((1, 2, 40), best, strict=True):
        energies = bosons.contracted_energy(free_field(), np.linspace(0.01, 20, 2000), n)
        assert 0 <= np.nanmin(energies) - found.energy < 2e-5
        assert np.isnan(energies[-1])
    assert best[0].time < best[1].time < best[2].time
    assert best[0].energy > best[1].energy > best[2].energy > 2 / np.pi


@pytest.mark.slow
def test_everything_works_under_jit_vmap_and_grad():
    def numbers(mass):
        field = free_field(mass)
        step = bosons.renormalize(field, 2, 3, steps=2)
        limit = cj.extrapolate(cj.cluster_sum(field, 2, 6).partial_sums).value
        gamma = bosons.contracted_frequency(field, 1.0, mass, 3)
        return jnp.stack(
            [step.energy, step.history[1, 1], limit, bosons.best_time(field, 2).time, gamma]
        )

    def with_slopes(mass):
        return (numbers(mass),) * 2

    run, masses = jax.jit(jax.vmap(jax.jacrev(with_slopes, has_aux=True))), np.array([0.7, 1.3])
    assert_allclose(
        run(masses)[0], central_difference(lambda m: run(m)[1], masses, 1e-5), atol=1e-7
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: bosons.chain([]), ValueError, "list of real numbers"),
        (lambda: bosons.chain([1, 1j]), ValueError, "list of real numbers"),
        (lambda: bosons.chain([1, np.nan]), ValueError, "NaN or infinity"),
        (lambda: bosons.chain([1, -1], kinetic=[0.5, 0.6]), ValueError, "must be positive"),
        (lambda: bosons.renormalize(cj.models.heisenberg(), 2, 2), TypeError, "a BosonChain"),
        (lambda: bosons.renormalize(bosons.chain([5, 1, 1, 1]), 2, 2), ValueError, "would drop"),
        (lambda: bosons.renormalize(free_field(), 2, 10**6), MemoryError, "Lower block or range"),
        (lambda: bosons.contracted_energy(free_field(), -1), ValueError, "0 or more"),
        (lambda: bosons.best_time(free_field(), 0), ValueError, "1 or more"),
        (lambda: cj.flow(free_field(), cj.Scheme()), TypeError, "bosons.renormalize"),
    ],
)
def test_bad_input_raises(call, error, message):
    with pytest.raises(error, match=message):
        call()
