import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from numpy.testing import assert_allclose

import corejax as cj
from helpers import XX, ZZ
from reference import ONE, X, Y, Z, kron, open_chain, random_hermitian, random_isometry

chain = cj.Hamiltonian.chain


@pytest.mark.parametrize(("d", "sites"), [(2, 5), (3, 4), (2, 2)])
def test_terms_of_different_ranges_add_up(d, sites):
    rng = np.random.default_rng(d)
    terms = [random_hermitian(rng, d**k) for k in (1, 2, 3)]
    assert_allclose(chain(terms).matrix(sites), open_chain(terms, sites), atol=1e-14)


def test_one_sigma_y_is_neither_dropped_nor_transposed():
    h = chain([None, kron(X, Y)])
    assert_allclose(h.matrix(3), kron(X, Y, ONE) + kron(ONE, X, Y))
    assert {name: float(c) for name, c in h.couplings().items() if c} == {"xy": 1}


def test_couplings_belong_to_the_operator_and_not_to_its_terms():
    h = chain([2 * Z + ONE, 3 * kron(ONE, Z), 5 * kron(X, ONE, Y) + 7 * kron(ONE, X, X)])
    assert {n: float(c) for n, c in h.couplings().items() if c} == {
        "1": 1,
        "z": 5,
        "x1y": 5,
        "xx": 7,
    }


def test_couplings_of_larger_sites():
    hop, z2 = np.zeros((3, 3)), np.diag([1, 1, -2]) / 3**0.5
    hop[0, 2] = hop[2, 0] = 1
    couplings = chain([None, 4 * kron(hop, z2)]).couplings()
    assert {n: round(float(c), 12) for n, c in couplings.items() if abs(c) > 1e-14} == {
        "x0_2 z2": 4
    }


@pytest.mark.parametrize(
    "term",
    [
        [[1, 0], [0, -1]],
        Z.astype(np.int32),
        Z.astype(np.float32),
        Z + 0j,
        scipy.sparse.csr_array(Z),
    ],
)
def test_any_kind_of_matrix_becomes_float64(term):
    (stored,) = chain([term]).terms
    assert stored.dtype == np.float64
    assert_allclose(stored, Z)


def test_round_off_of_a_float32_product_is_not_taken_for_asymmetry():
    u = random_isometry(np.random.default_rng(0), 4, 4).astype(np.complex64)
    bond = chain([None, u @ ZZ.astype(np.float32) @ u.conj().T]).terms[1]
    assert_allclose(bond, bond.conj().T, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        (Z, TypeError, "list of matrices"),
        ([], ValueError, "holds no matrix"),
        ([Z, Z], ValueError, r"terms\[1\] has shape \(2, 2\), but must be 4 x 4"),
        ([XX, Z], ValueError, "k-th matrix acts on k sites"),
        ([None, np.eye(3)], ValueError, "must be 4 x 4"),
        ([np.ones((2, 3))], ValueError, "must be 2 x 2"),
        ([[1, 2]], ValueError, "must be a matrix"),
        (["z"], TypeError, "matrix of numbers"),
        ([[[1, 2], [3]]], TypeError, "rows of one length"),
        ([Z, np.triu(XX)], ValueError, r"terms\[1\]: .*not Hermitian"),
        ([1e-23 * np.triu(X)], ValueError, "not Hermitian"),
        ([1e12 * ONE + np.triu(X)], ValueError, "not Hermitian"),
        ([Z, XX * np.nan], ValueError, r"terms\[1\]: .*NaN"),
        ([np.diag([np.inf, 0])], ValueError, "infinity"),
    ],
)
def test_bad_terms_raise(terms, error, message):
    with pytest.raises(error, match=message):
        chain(terms)


def test_bad_observables_raise():
    with pytest.raises(ValueError, match=r"observables\['m'\]\[0\] has shape"):
        chain([Z], observables={"m": [np.eye(3)]})
    with pytest.raises(TypeError, match="list of matrices"):
        chain([Z], observables={"m": X})


def test_a_matrix_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match="fewer sites"):
        chain([Z]).matrix(40)


def test_heisenberg_is_in_spin_operators_and_ising_in_pauli_matrices():
    assert_allclose(np.linalg.eigvalsh(cj.models.heisenberg().matrix(2))[0], -3 / 4)
    assert_allclose(cj.models.ising(1).matrix(2), -XX, atol=1e-15)


def test_a_model_takes_one_number():
    with pytest.raises(ValueError, match="Use scan"):
        cj.models.ising(np.zeros(2))
    single = np.float32(0.3)
    assert jax.tree.all(
        jax.tree.map(np.array_equal, *map(cj.models.ising, (single, float(single))))
    )


@pytest.mark.parametrize("lam", [-0.7, 0, 0.1, 0.5, 0.7, 1])
def test_the_exact_ising_solution_is_the_filled_fermion_band(lam):
    c, s = np.cos(np.pi * lam / 2), np.sin(np.pi * lam / 2)

    def band(k):
        return 2 * np.hypot(c - s * np.cos(k), s * np.sin(k))

    exact = cj.models.ising_exact(lam)
    assert_allclose(exact.energy, -scipy.integrate.quad(band, 0, np.pi)[0] / 2 / np.pi, atol=1e-10)
    assert_allclose(exact.gap, min(band(0), band(np.pi)), atol=1e-14)
    assert_allclose(exact.magnetization, (1 - (c / s) ** 2) ** 0.125 if lam > 0.5 else 0)


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "expected"), [(None, "True"), ("0", "False")])
def test_importing_sets_the_precision_and_nothing_else(setting, expected):
    code = (
        "import sys, jax\n"
        "before = dict(jax.config.values)\n"
        "import corejax\n"
        "assert {k for k, v in before.items() if jax.config.values[k] != v} <= {'jax_enable_x64'}\n"
        "assert not {'matplotlib', 'optimistix'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)\n"  # This fails once an array exists.
        "print(jax.config.jax_enable_x64)"
    )
    env = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    env |= {"JAX_ENABLE_X64": setting} if setting else {}
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert run.stdout.strip() == expected, run.stderr
