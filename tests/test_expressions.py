"""Models written as on paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax.sites import Clock, Pauli, Site, Spin
from helpers import XX, YY, ZZ, spin_one_bond
from reference import ONE, X, Y, Z, kron, open_chain, random_hermitian

chain, p, s = cj.Hamiltonian.chain, Pauli(), Spin(1 / 2)


@pytest.mark.parametrize("seed", range(10))
def test_random_expressions_are_their_explicit_products(seed):
    rng = np.random.default_rng(seed)
    matrices = {name: rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)) for name in "ab"}
    site, operator, expected = Site(**matrices), 0, 0
    for _ in range(4):
        term = coefficient = complex(*rng.normal(size=2))
        product = coefficient * np.eye(27)
        for name, j in zip(rng.choice(["a", "b"], 4), rng.integers(0, 3, 4), strict=True):
            term = term * getattr(site, name)(j)
            product = product @ kron(np.eye(3**j), matrices[name], np.eye(3 ** (2 - j)))
        operator, expected = operator + term, expected + product
    assert_allclose(operator.matrix(3), expected, atol=1e-11)
    assert_allclose(
        (2 - operator.dagger() / 4).matrix(3), 2 * np.eye(27) - expected.conj().T / 4, atol=1e-11
    )


def test_one_sigma_y_and_complex_hopping_are_neither_dropped_nor_transposed():
    assert_allclose(chain(p.X(0) * p.Y(1)).terms[1], kron(X, Y))
    hop, up = np.exp(0.3j) * s.Sp(0) * s.Sm(1), np.triu(X)
    expected = np.exp(0.3j) * kron(up, up.T)
    assert_allclose(chain(hop + hop.dagger()).terms[1], expected + expected.conj().T)


def test_the_name_says_sigma_or_spin():
    pauli = p.X(0) * p.X(1) + p.Y(0) * p.Y(1) + p.Z(0) * p.Z(1)
    ladders = (s.Sp(0) * s.Sm(1) + s.Sm(0) * s.Sp(1)) / 2 + s.Sz(0) * s.Sz(1)
    singlets = [np.linalg.eigvalsh(bond.matrix(2))[0] for bond in (pauli, s.S(0) @ s.S(1), ladders)]
    assert_allclose(singlets, [-3, -0.75, -0.75])


def test_sites_out_of_order_repeated_or_out_of_range():
    assert_allclose((p.X(2) * p.Z(0)).matrix(3), kron(Z, ONE, X))
    assert_allclose((p.X(0) * p.Z(1) * p.Y(0)).matrix(2), kron(X @ Y, Z))
    assert_allclose(chain(p.X(4) * p.Z(2)).matrix(4), chain(p.Z(-1) * p.X(1)).matrix(4))
    with pytest.raises(ValueError, match=r"X\(2\) is outside cells 0 to 1"):
        (p.X(2) * p.Z(0)).matrix(2)


def test_operators_of_different_ranges_add_up():
    h = chain(3 + p.Z(0) - 2 * p.X(0) * p.X(1) + p.Y(0) * p.Y(2))
    assert_allclose(h.matrix(4), open_chain([3 * ONE + Z, -2 * XX, kron(Y, ONE, Y)], 4))


@pytest.mark.parametrize("one", [1, np.int32(1), np.float32(1), jnp.float32(1), np.array(1)])
def test_any_kind_of_number_gives_float64(one):
    term = chain(one / 1 * p.Z(0) / 3 + p.X(0) * one).terms[0]
    assert term.dtype == np.float64 and (term == Z / 3 + X).all()


def test_traced_couplings_and_matrices_stay_real_and_have_derivatives():
    def family(j):
        return chain(j**2 * p.Y(0) * p.Y(1) + Site(tilted=jnp.sin(j) * X).tilted(0))

    onsite, bond = jax.jit(jax.jacfwd(family))(0.5).terms
    assert bond.dtype == np.float64
    assert_allclose(bond, YY)
    assert_allclose(onsite, np.cos(0.5) * X)


@pytest.mark.parametrize("size", [0.5, 1, 1.5, 4])
def test_the_algebra_of_any_spin(size):
    spin = Spin(size)
    x, y, z = spin.S(0)
    assert_allclose((x * y - y * x).matrix(1), (1j * z).matrix(1), atol=1e-14)
    assert_allclose((x + 1j * y).matrix(1), spin.Sp(0).matrix(1))
    assert_allclose(np.diag((spin.S(0) @ spin.S(0)).matrix(1)), size * (size + 1))


def test_the_algebra_of_a_clock():
    c = Clock(5)
    assert_allclose((c.Z(0) * c.X(0)).matrix(1), (np.exp(0.4j * np.pi) * c.X(0) * c.Z(0)).matrix(1))
    assert_allclose((c.X(0) ** 4).matrix(1), c.X(0).dagger().matrix(1))


@pytest.mark.slow
def test_a_cell_of_two_sites_is_a_chain_with_energies_per_site():
    def dimerized(strong, weak):
        bonds = strong * (s.S(0, 0) @ s.S(0, 1)) + weak * (s.S(0, 1) @ s.S(1, 0))
        return chain(bonds, observables={"strong": s.S(0, 0) @ s.S(0, 1)})

    assert_allclose(dimerized(1, 1).matrix(3), cj.models.heisenberg().matrix(6))
    assert_allclose(cj.cluster_sum(dimerized(1, 1), 1, 3).energy, -0.438776, atol=1e-6)
    result = cj.flow(dimerized(1, 0.1), cj.Scheme(1, 1, 3))
    # Perturbation theory in the weak bond, to third order.
    assert_allclose(result.energy, -3 / 8 - 3e-2 / 64 - 3e-3 / 256, atol=1e-6)
    assert_allclose(result.observables["strong"], -3 / 8 + 3e-2 / 64 + 6e-3 / 256, atol=3e-6)


def test_a_cell_of_different_spins():
    h = chain(s.S(0, 0) @ Spin(1).S(0, 1) + Spin(1).Sz(0, 1) * s.Sz(1, 0))
    assert_allclose(np.linalg.eigvalsh(h.terms[0]), 2 * [-1] + 4 * [0.5], atol=1e-14)
    assert_allclose(h.terms[1], kron(ONE, np.diag([1, 0, -1]), Z / 2, np.eye(3)))


def test_the_built_in_models():
    bond, spin_one, m = (XX + YY + ZZ) / 4, spin_one_bond(), cj.models
    clock, shift = np.diag(np.exp(2j * np.pi / 3 * np.arange(3))), np.roll(np.eye(3), 1, axis=0)
    second = sum(kron(a, ONE, a) for a in (X, Y, Z)) / 4
    legs = kron(second, ONE) + kron(ONE, second)
    for h, terms in (
        (m.xy(0.4, 0.3), [-0.3 * Z, -0.7 * XX - 0.3 * YY]),
        (m.xyz(1, 2, 3), [0 * Z, (XX + 2 * YY + 3 * ZZ) / 4]),
        (m.j1j2(0.3), [0 * Z, bond, 0.3 * second]),
        (m.bilinear_biquadratic(0.2), [0 * shift, spin_one + 0.2 * spin_one @ spin_one]),
        (m.potts(0.6), [-0.6 * (shift + shift.T), -2 * kron(clock.conj(), clock).real]),
        (m.ladder(0.5, 2), [0.5 * bond, 2 * legs]),
    ):
        assert h.terms[0].dtype == np.float64
        assert_allclose(h.matrix(3), open_chain(terms, 3), atol=1e-12)


def test_hamiltonians_print_as_formulas():
    h = chain(-p.X(0) * p.X(1) - 0.5 * p.Z(0), observables={"m": p.X(0)})
    assert repr(h) == "H = sum_j [-X(j) X(j+1) - 0.5 Z(j)]\nobservables: m"
    doubled = jax.tree.map(lambda term: 2 * term, h)
    assert str(doubled).startswith("H = sum_j [-Z(j) - 2 X(j) X(j+1)]")
    assert repr(1j * s.Sp(0, 1).dagger() + Clock(3).Z(2, 0).dagger()) == "(0+1j) Sm(0,1) + Z^H(2,0)"
    new = cj.renormalize(cj.models.ising(0.5), cj.Scheme()).hamiltonian
    assert "- 0.319319 X(j) X(j+1)" in repr(new) and "+ 0.0529399 X(j) Z(j+1) X(j+2)" in repr(new)
    assert "shapes" in repr(jax.vmap(cj.models.ising)(jnp.zeros(3)))
    assert "smaller terms" in repr(chain([None, random_hermitian(np.random.default_rng(0), 9)]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: chain(s.Sp(0) * s.Sm(1)), ValueError, "not Hermitian"),
        (lambda: chain(np.nan * p.Z(0)), ValueError, "NaN or infinity"),
        (lambda: chain(p.Z(0) ** 0), ValueError, "bare number"),
        (lambda: chain(p.Z(0) * Spin(1).Sz(1)), ValueError, r"\(cell, site\)"),
        (lambda: chain(p.Z(0) * p.Z(0, 1)), ValueError, "every position"),
        (lambda: chain(p.Z(0, 1)), ValueError, "site 0 of the cell"),
        (lambda: chain(p.Z(0), observables={"m": p.Z(0, 1)}), ValueError, "outside the cell"),
        (lambda: chain(p.Z(0), observables={"m": Spin(1).Sz(0)}), ValueError, "acts on 3 states"),
        (lambda: chain(p.Z(0) * p.Z(40)), MemoryError, "shorter"),
        (lambda: np.ones(3) * p.Z(0), ValueError, "one number"),
        (lambda: p.Z * p.Z(0), TypeError, "operators and numbers"),
        (lambda: p.Z(0.5), ValueError, "plain integers"),
        (lambda: p.Z(0) ** -1, ValueError, "whole number"),
        (lambda: p.Sz, AttributeError, "it has X, Y, Z"),
        (lambda: Spin(0.7), ValueError, "1/2, 1, 3/2"),
        (lambda: Clock(1), ValueError, "2 or more"),
        (lambda: Site(a=X, b=np.eye(3)), ValueError, "of one size"),
    ],
)
def test_bad_input_raises(call, error, message):
    with pytest.raises(error, match=message):
        call()
