import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import reference
from helpers import PLATFORM, XX, YY, ZZ, central_difference
from reference import ONE, kron, open_chain, random_hermitian, random_isometry

N, M = 12, 3
SEEDS = range(8)
KINDS = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])


def with_spectrum(rng, levels, complex_=True):
    vectors = random_isometry(rng, len(levels), len(levels), complex_)
    return (vectors * levels) @ vectors.conj().T, vectors


@KINDS
@pytest.mark.parametrize("seed", SEEDS)
def test_agrees_with_numpy(seed, complex_):
    rng = np.random.default_rng(seed)
    levels = np.sort(rng.integers(0, 6, N) if seed % 2 else rng.normal(size=N))
    h, operator = with_spectrum(rng, levels, complex_)[0], random_hermitian(rng, N, complex_)
    kept = random_isometry(rng, N, M, complex_)
    result = cj.contract(h, kept, [operator], min_overlap=0.2)
    expected = reference.contract(h, kept, [operator], min_overlap=0.2)
    assert result.ok
    assert_allclose(result.hamiltonian, expected[0], atol=1e-12)
    assert_allclose(result.energies, expected[1], atol=1e-12)
    assert_allclose(result.operators[0], expected[2][0], atol=1e-11)

    s, remnant = np.asarray(result.triangulation), np.asarray(result.remnant)
    assert_allclose(s.conj().T @ np.diag(result.energies) @ s, result.hamiltonian, atol=1e-12)
    assert_allclose(h @ remnant, remnant * result.energies, atol=1e-12)
    triangle = s @ kept.conj().T @ remnant
    assert_allclose(np.tril(triangle), np.diag(result.overlaps), atol=1e-12)
    assert result.overlaps.min() >= 0.2


@KINDS
@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_two_the_spectrum_is_the_lowest_that_is_not_missed(seed, complex_):
    rng = np.random.default_rng(seed)
    levels = np.sort(rng.normal(size=N))
    h, vectors = with_spectrum(rng, levels, complex_)
    seen = np.sort(rng.choice(N, 6, replace=False))
    kept = vectors[:, seen] @ random_isometry(rng, 6, M, complex_)
    result = cj.contract(h, kept, min_overlap=1e-8)
    assert_allclose(np.linalg.eigvalsh(result.hamiltonian), levels[seen[:M]], atol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_it_is_the_limit_of_the_contractor(seed):
    rng = np.random.default_rng(seed)
    levels = np.array([0, 0, 1] + [2] * (N - 3), float)
    h, vectors = with_spectrum(rng, levels)
    kept = random_isometry(rng, N, M)
    contracted = (vectors * np.exp(-14 * levels)) @ vectors.conj().T @ kept
    u, _, vh = np.linalg.svd(contracted, full_matrices=False)
    dressed, operator = u @ vh, random_hermitian(rng, N)
    result = cj.contract(h, kept, [operator], min_overlap=1e-8)
    assert_allclose(result.hamiltonian, dressed.conj().T @ h @ dressed, atol=1e-4)
    assert_allclose(result.operators[0], dressed.conj().T @ operator @ dressed, atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_three_a_disconnected_cluster_is_the_sum_of_its_parts(seed):
    rng = np.random.default_rng(seed)
    a, p = random_hermitian(rng, 5), random_isometry(rng, 5, 2)
    # Two equal parts make the levels of the whole degenerate.
    b, q = (a, p) if seed % 2 else (random_hermitian(rng, 5), random_isometry(rng, 5, 2))
    whole = cj.contract(kron(a, np.eye(5)) + kron(np.eye(5), b), kron(p, q), min_overlap=1e-8)
    left, right = (cj.contract(*part, min_overlap=1e-8).hamiltonian for part in ((a, p), (b, q)))
    assert_allclose(whole.hamiltonian, kron(left, ONE) + kron(ONE, right), atol=1e-11)


def heisenberg_cluster(delta=1.0):
    block = open_chain([0 * ONE, (XX + YY + ZZ) / 4], 3)
    kept = np.linalg.eigh(block)[1][:, :2]
    planar, axial = (open_chain([0 * ONE, bond / 4], 6) for bond in (XX + YY, ZZ))
    return planar + delta * axial, kron(kept, kept)


def test_six_heisenberg_sites_give_the_papers_singlet_and_triplet():
    energies = cj.contract(*heisenberg_cluster()).energies
    assert_allclose(energies, [-2.493577] + 3 * [-2.001995], atol=1e-6)


def test_an_intruder_is_refused_unless_the_user_admits_it():
    h, kept = np.diag([0.0, 1, 2, 3]), np.array([[1, 0], [0, 1e-3], [0, 0], [0, (1 - 1e-6) ** 0.5]])
    assert_allclose(cj.contract(h, kept).energies, [0, 3], atol=1e-14)
    assert_allclose(cj.contract(h, kept, min_overlap=1e-4).energies, [0, 1], atol=1e-14)


def test_a_threshold_that_runs_out_of_states_finishes_and_says_so():
    with pytest.warns(RuntimeWarning, match="weaker"):
        result = cj.contract(np.diag(np.arange(16.0)), np.full((16, 1), 0.25), min_overlap=0.6)
    assert result.status == cj.Status.WEAK_OVERLAP and not result.ok
    assert_allclose([result.energies[0], result.overlaps[0]], [0, 0.25], atol=1e-14)


@pytest.mark.parametrize(("unit", "offset"), [(1e-23, 0), (1e9, 0), (1, 1e4), (0, 2)])
def test_units_and_offsets_carry_through(unit, offset):
    rng = np.random.default_rng(0)
    h, kept = random_hermitian(rng, N), random_isometry(rng, N, M)
    expected = unit * cj.contract(h, kept).hamiltonian + offset * np.eye(M)
    result = cj.contract(unit * h + offset * np.eye(N), kept)
    assert_allclose(result.hamiltonian, expected, rtol=0, atol=1e-10 * (unit or 1))


def test_float32():
    result = cj.contract(*heisenberg_cluster(), precision="float32")
    assert (result.precision, result.device) == ("float32", PLATFORM)
    assert_allclose(result.energies, [-2.493577] + 3 * [-2.001995], atol=1e-5)


@pytest.mark.parametrize(
    ("h", "kept", "message"),
    [
        (np.ones((2, 3)), np.eye(2), "must be 2 x 2"),
        (np.eye(4), np.eye(4)[:2], "one kept state a column"),
        (np.eye(2), np.ones(2), "must be a matrix"),
        ([[0, 1], [0, 0]], np.eye(2), "hamiltonian: .* not Hermitian"),
        ([[np.inf, 0], [0, 0]], np.eye(2), "NaN or infinity"),
        (np.eye(2), np.ones((2, 2)), "kept: .* not orthonormal"),
    ],
)
def test_bad_input_raises(h, kept, message):
    with pytest.raises(ValueError, match=message):
        cj.contract(h, kept)


def test_under_vmap_bad_input_is_flagged_and_spares_the_rest():
    rng = np.random.default_rng(0)
    h, kept = random_hermitian(rng, N), random_isometry(rng, N, M)
    batch = jnp.stack([h, np.triu(h), h * np.nan])
    result = jax.jit(jax.vmap(lambda h: cj.contract(h, kept)))(batch)
    assert result.status.tolist() == [cj.Status.OK, cj.Status.NOT_HERMITIAN, cj.Status.NOT_FINITE]
    assert_allclose(result.hamiltonian[0], reference.contract(h, kept)[0], atol=1e-12)
    assert np.isnan(result.hamiltonian[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_derivatives_with_levels_that_stay_degenerate(seed):
    """Both H and the kept states turn, among degenerate remnant and discarded levels."""
    rng = np.random.default_rng(seed)
    h = with_spectrum(rng, np.array([0, 1, 1] + [3] * (N - 3)))[0]
    generator, operator = random_hermitian(rng, N), random_hermitian(rng, N)
    kept, push = random_isometry(rng, N, M), random_isometry(rng, N, M)
    check_derivatives(turned_outputs, (h, generator, operator, kept, push))


def turned_outputs(x, h, generator, operator, kept, push):
    turn = jnp.linalg.solve(jnp.eye(N) - 0.1j * x * generator, jnp.eye(N) + 0.1j * x * generator)
    kept = jnp.linalg.qr(kept + 0.1 * x * push)[0]
    r = cj.contract((1 + x) * turn @ h @ turn.conj().T, kept, [operator], min_overlap=1e-3)
    both = jnp.concatenate([r.hamiltonian.ravel(), r.operators[0].ravel()])
    return jnp.concatenate([both.real, both.imag])


def split_outputs(x):
    return cj.contract(*heisenberg_cluster(1 + x)).hamiltonian.ravel()


def test_derivatives_when_a_multiplet_splits():
    check_derivatives(split_outputs, ())


def check_derivatives(function, data):
    value, forward, reverse, second = derivatives_of(function)
    slope = central_difference(lambda x: value(x, *data), 0.0, 1e-5)
    assert np.abs(slope).max() > 0.1
    assert_allclose(forward(0.0, *data), slope, atol=1e-7)
    assert_allclose(reverse(0.0, *data), slope, atol=1e-7)
    curvature = central_difference(lambda x: forward(x, *data), 0.0, 1e-4)
    assert_allclose(second(0.0, *data), curvature, atol=1e-6)


_COMPILED = {}


def derivatives_of(function):
    transforms = (lambda f: f, jax.jacfwd, jax.jacrev, jax.hessian)
    return _COMPILED.setdefault(function, [jax.jit(t(function)) for t in transforms])


@pytest.mark.slow
def test_no_derivative_where_a_remnant_state_is_degenerate_with_a_missed_one():
    def energy(x):
        h = jnp.array([[0, x, 0], [x, 0, 0], [0, 0, 1.0]])
        return cj.contract(h, np.eye(3)[:, :1]).hamiltonian[0, 0]

    assert_allclose([energy(-0.01), energy(0.0), energy(0.01)], [-0.01, 0, -0.01], atol=1e-15)
    assert np.isnan(jax.grad(energy)(0.0)) and np.isnan(jax.jacfwd(energy)(0.0))
