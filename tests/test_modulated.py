"""Observables with a sign or a phase from site to site."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
import reference
from helpers import PAPER, QUICK, XX, ZZ, central_difference
from reference import ONE, X, Y, Z, kron, open_chain, random_hermitian

STAGGERED = {"staggered": cj.Modulated([Z / 2])}


@pytest.mark.parametrize(("scheme", "energy"), [(QUICK, -0.44844627), (PAPER, -0.4476350)])
def test_the_heisenberg_chain_has_no_gap_and_no_staggered_magnetization(scheme, energy):
    result = cj.flow(cj.models.heisenberg(), scheme, observables=STAGGERED)
    assert result.ok and result.fixed_point == cj.FixedPoint.GAPLESS
    assert_allclose([result.energy, result.gap], [energy, 0], atol=1e-7)
    assert result.observables["staggered"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("delta", "bound"), [(2, 0.025), (5, 0.002)])
def test_the_ordered_xxz_chain_follows_baxters_formula(delta, bound):
    exact = np.prod(np.tanh(np.arange(1, 99) * np.arccosh(delta)) ** 2) / 2
    result = cj.flow(cj.models.xxz(delta), PAPER, observables=STAGGERED)
    assert_allclose(result.observables["staggered"], exact, atol=bound)


@pytest.mark.parametrize("scheme", [QUICK, cj.Scheme(2, 2, 2)], ids=["odd block", "even block"])
def test_an_antiferromagnet_is_the_ferromagnet_with_every_other_spin_turned(scheme):
    def family(field, sign):
        observables = {"staggered": cj.Modulated([X]), "uniform": [X]}
        return cj.Hamiltonian.chain([-field * Z, sign * XX], observables=observables)

    ferro, anti = (cj.flow(family(0.5, sign), scheme).observables for sign in (-1, 1))
    assert ferro["uniform"] > 0.9
    assert_allclose([anti["staggered"], anti["uniform"]], [ferro["uniform"], 0], atol=1e-9)
    assert_allclose(ferro["staggered"], 0, atol=1e-9)


@pytest.mark.slow
def test_the_slope_of_a_staggered_magnetization():
    def run(delta):
        return cj.scan(cj.models.xxz, delta, QUICK, observables=STAGGERED, derivatives=1)

    expected = central_difference(lambda x: run(x).observables["staggered"], 2.0, 1e-5)
    assert_allclose(run(2.0).first.observables["staggered"], expected, atol=1e-7)


def test_a_classical_chain_of_period_three():
    up = (ONE + Z) / 2
    terms = [-up, 3 * kron(up, up), 3 * kron(up, ONE, up)]
    waves = {str(n): cj.Modulated([up], 2 * np.pi / n) for n in (2, 3)}
    result = cj.flow(cj.Hamiltonian.chain(terms, observables=waves), QUICK)
    assert_allclose([result.energy, *result.observables.values()], [-1 / 3, 0, 1 / 3], atol=1e-12)


def test_a_step_with_a_phase_agrees_with_numpy():
    rng, q = np.random.default_rng(0), 4 * np.pi / 5
    terms = reference.regroup([random_hermitian(rng, 2), 0.3 * random_hermitian(rng, 4)])
    probe = [random_hermitian(rng, 2), random_hermitian(rng, 4)]
    h = cj.Hamiltonian.chain(terms, observables={"o": cj.Modulated(probe, q)})
    new = cj.renormalize(h, cj.Scheme(3, 2, 2, regroup=False)).hamiltonian

    def modulated(terms, sites, q):
        return sum(
            np.exp(1j * q * j) * kron(np.eye(2**j), term, np.eye(2 ** (sites - j - k)))
            for k, term in enumerate(terms, 1)
            for j in range(sites - k + 1)
        )

    kept = kron(*2 * [np.linalg.eigh(open_chain(terms, 3))[1][:, :2]])
    expected, _, (operator,) = reference.contract(
        open_chain(terms, 6), kept, [modulated(probe, 6, q)]
    )
    found = new.matrix(2) + modulated(new.observables["o"], 2, 3 * q)
    assert_allclose(np.poly(found), np.poly(expected + operator), rtol=1e-10)


@pytest.mark.slow
def test_a_flow_continues_from_a_renormalized_wave():
    up = (ONE + Z) / 2
    terms = [-up + 0.1 * X, 3 * kron(up, up), 3 * kron(up, ONE, up)]
    h = cj.Hamiltonian.chain(terms, observables={"o": cj.Modulated([up, 0.2 * ZZ], 2 * np.pi / 3)})
    scheme = cj.Scheme(2, 3, 2)
    whole, later = (cj.flow(x, scheme) for x in (h, cj.renormalize(h, scheme).hamiltonian))
    assert whole.observables["o"] > 0.01
    assert_allclose(later.observables["o"] / 2, whole.observables["o"], atol=1e-9)


@pytest.mark.parametrize(("wavevector", "error"), [(3.14, ValueError), ("pi", TypeError)])
def test_a_wavevector_must_be_a_number_and_no_rounded_fraction_of_a_turn(wavevector, error):
    with pytest.raises(error, match="wavevector"):
        cj.Modulated([Z], wavevector)


@pytest.mark.slow
def test_the_dimers_of_the_majumdar_ghosh_chain():
    S = cj.sites.Spin(1 / 2).S
    dimers = {"dimers": cj.Modulated(S(0) @ S(1) - S(1) @ S(2))}
    result = cj.flow(cj.models.j1j2(0.5), cj.Scheme(2, 1, 3), observables=dimers)
    assert_allclose(result.observables["dimers"], 0.75, atol=1e-10)


@given(st.data(), st.sampled_from([(2, 0), (2, 1), (3, 1), (4, 1), (4, 2), (6, 5)]))
def test_each_product_keeps_the_phase_of_its_place_on_a_ring(data, wave):
    n = 4 if wave[0] == 4 else 6
    assert_wave_on_a_torus(data, (n,), [2 * np.pi * wave[1] / wave[0]])


@given(st.data(), st.integers(0, 2), st.integers(0, 2))
def test_each_product_keeps_the_phase_of_its_place_on_a_torus(data, kx, ky):
    assert_wave_on_a_torus(data, (3, 3), 2 * np.pi / 3 * np.array([kx, ky]))


def assert_wave_on_a_torus(data, size, q):
    p, cells, matrices = cj.sites.Pauli(), list(np.ndindex(size)), {"X": X, "Y": Y, "Z": Z}

    def placed(matrix, sites):
        order = [*sites, *(i for i in range(len(cells)) if i not in sites)]
        whole = np.kron(matrix, np.eye(2 ** (len(cells) - len(sites))))
        back = np.arange(len(whole)).reshape(len(cells) * [2]).transpose(np.argsort(order)).ravel()
        return whole[np.ix_(back, back)]

    def modulated(matrix, positions):
        return sum(
            np.exp(1j * np.dot(q, cell))
            * placed(matrix, [cells.index(tuple(np.add(x, cell) % size)) for x in positions])
            for cell in cells
        )

    operator, expected = 0, 0
    for _ in range(2):
        corner = data.draw(st.tuples(*len(size) * [st.integers(-2, 2)]))
        steps = st.sets(st.tuples(*len(size) * [st.integers(0, 1)]), min_size=1, max_size=2)
        positions = [tuple(np.add(corner, step).tolist()) for step in data.draw(steps)]
        names = [data.draw(st.sampled_from("XYZ")) for _ in positions]
        operator += math.prod(getattr(p, a)(*x) for a, x in zip(names, positions, strict=True))
        expected += modulated(kron(*map(matrices.get, names)), positions)

    build = cj.Hamiltonian.chain
    if len(size) == 2:
        build = functools.partial(cj.Hamiltonian.on, cj.lattices.square())
    terms = build(p.Z(*cells[0]), observables={"o": cj.Modulated(operator, q)}).observables["o"]
    shapes = build(operator).shapes
    assert_allclose(sum(map(modulated, terms, shapes)), expected, atol=1e-12)
