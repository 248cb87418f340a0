"""Couplings in operators that the user names."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj

S, square = cj.sites.Spin(1 / 2).S, cj.lattices.square()


@pytest.mark.parametrize("seed", range(3))
def test_it_is_least_squares_on_a_ring(seed):
    rng = np.random.default_rng(seed)

    def random(sites):
        terms = (rng.normal(size=(2**k, 2**k, 2)) @ [1, 1j] for k in range(1, sites + 1))
        return [term + term.conj().T for term in terms]

    def on_ring(terms):
        return np.ravel(cj.Hamiltonian.chain(terms).matrix(6, periodic=True))

    terms, operators = random(3), {"b": random(2), "a": random(1), "c": random(3)}
    columns = np.transpose([np.eye(64).ravel() * 6, *map(on_ring, operators.values())])
    values, (squares,), *_ = np.linalg.lstsq(columns, on_ring(terms))
    found = cj.Hamiltonian.chain(terms).couplings(operators)
    assert list(found) == ["1", "b", "a", "c", "rest"]
    assert_allclose(list(found.values()), [*values.real, np.sqrt(squares / 64 / 6)], atol=1e-12)


def test_a_diagonal_may_lie_on_either_corner():
    f = cj.sites.Fermion()
    hop = f.cdag(0, 0) * f.c(1, 1) + f.cdag(1, 1) * f.c(0, 0)
    # The product with 1 - n + n on one corner puts the whole hop on that one.
    h = cj.Hamiltonian.on(square, 0.7 * hop * (f.c(1, 0) * f.cdag(1, 0) + f.n(1, 0)))
    assert_allclose(list(h.couplings({"t": hop}).values()), [0, 0.7, 0], atol=1e-14)


def test_derivatives_where_nothing_is_left_out():
    def exchange(delta):
        return cj.models.xxz(delta).couplings({"J": S(0) @ S(1)})["J"]

    assert_allclose(jax.jit(jax.grad(exchange))(1.0), 1 / 3)


def test_bad_operators():
    h, bond = cj.models.heisenberg(), S(0) @ S(1)
    with pytest.raises(ValueError, match="'K' is a constant plus"):
        h.couplings({"J": bond, "K": S(3) @ S(4) + 1})
    for operators in ({}, {"rest": bond}):
        with pytest.raises(ValueError, match="at least one operator"):
            h.couplings(operators)
    with pytest.raises(ValueError, match="Modulated"):
        h.couplings({"J": cj.Modulated(bond)})
    with pytest.raises(TypeError, match="operators must map names"):
        h.couplings([bond])
