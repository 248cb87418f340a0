"""Derivatives through whole flows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import PAPER, QUICK, central_difference, chain, numbers, random_gapped_terms, rotated
from reference import X, random_isometry

ROTATION = random_isometry(np.random.default_rng(1), 2, 2)


def rotated_ising(lam):
    return chain(rotated(cj.models.ising(lam).terms, ROTATION), rotated([X], ROTATION)[0])


@pytest.mark.slow
@pytest.mark.parametrize("family", [cj.models.ising, rotated_ising])
def test_first_and_second_derivatives_in_both_phases(family):
    points, step = np.array([0.1, 0.3, 0.45, 0.55, 0.7, 0.9]), 1e-5
    grid = points + step * np.array([[-1], [0], [1]])
    result = cj.scan(family, grid, PAPER, derivatives=2)
    values, first, second = (np.array(numbers(r)) for r in (result, result.first, result.second))
    assert_allclose(first[:, 1], (values[:, 2] - values[:, 0]) / (2 * step), rtol=0, atol=1e-6)
    assert_allclose(second[:, 1], (first[:, 2] - first[:, 0]) / (2 * step), rtol=0, atol=1e-3)


@pytest.mark.slow
def test_at_a_fixed_point_what_is_unknown_is_nan():
    result = cj.scan(cj.models.ising, [0, 1], PAPER, derivatives=2)
    assert_allclose(numbers(result.first), [[0, 0], [np.nan] * 2, [0, 0]], atol=1e-12)
    assert_allclose(result.second.energy, np.pi**2 / 8)
    assert np.isnan(numbers(result.second)[1:]).all()


@jax.jit
def gradients(terms):
    """The numbers of a complex chain, and by reverse mode their gradients by its matrices."""

    def run(terms):
        values = jnp.stack(numbers(cj.flow(chain(terms), QUICK)))
        return values, values

    return jax.jacrev(run, has_aux=True)(terms)


def along(terms, direction):
    slopes, values = gradients([np.asarray(term, complex) for term in terms])
    return values, sum(
        jnp.sum(g * d, axis=(1, 2)).real for g, d in zip(slopes, direction, strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_chains_are_homogeneous_in_their_couplings(seed):
    terms = random_gapped_terms(seed)
    (energy, gap, _), euler = along(terms, terms)
    assert_allclose(euler, [energy, gap, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_reverse_mode_agrees_with_finite_differences(seed):
    terms, direction = random_gapped_terms(seed), random_gapped_terms(seed + 100)

    def moved(x):
        return along([t + x * d for t, d in zip(terms, direction, strict=True)], direction)

    assert_allclose(moved(0)[1], central_difference(lambda x: moved(x)[0], 0, 1e-5), atol=1e-6)


@pytest.mark.slow
def test_a_gap_without_a_derivative_does_not_spoil_the_energys():
    terms = cj.models.ising(0).terms
    assert_allclose(along(terms, terms)[1], [-1, np.nan, 0], atol=1e-12)


@pytest.mark.slow
def test_a_gap_of_zero_and_a_bad_input_have_no_derivative():
    terms = cj.models.xxz(0.5).terms
    (energy, _, _), slopes = along(terms, terms)
    assert_allclose(slopes, [energy, np.nan, 0], atol=1e-9)
    assert np.isnan(along([np.triu(X), terms[1]], terms)[1]).all()


@pytest.mark.slow
def test_no_derivative_through_a_cut_multiplet():
    terms = cj.models.xxz(-1).terms
    assert np.isnan(along(terms, terms)[1]).all()


@pytest.mark.slow
def test_the_su2_point_where_nearly_every_level_is_degenerate():
    energy, slope = jax.value_and_grad(lambda delta: cj.flow(cj.models.xxz(delta), PAPER).energy)(
        1.0
    )
    assert_allclose(slope, energy / 3, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_reverse_mode_twice_where_the_directions_of_a_plane_differ():
    def level(field):
        p = cj.sites.Pauli()
        terms = -p.X(0, 0) * (p.X(1, 0) + 0.8 * p.X(0, 1)) - field * p.Z(0, 0)
        h = cj.Hamiltonian.on(cj.lattices.square(), terms)
        return cj.renormalize(h, cj.Scheme((2, 2), 2, 2)).hamiltonian.terms[0][0, 0]

    expected = (level(3.001) - 2 * level(3.0) + level(2.999)) / 1e-6
    assert_allclose(jax.grad(jax.grad(level))(3.0), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_hessian_under_jit_and_vmap_for_a_pytree_of_couplings():
    def energy(couplings):
        bond = couplings["scale"] * cj.models.xxz(couplings["delta"]).terms[1]
        return cj.flow(cj.Hamiltonian.chain([None, bond]), QUICK).energy

    def gradient(couplings):
        return (jax.grad(energy)(couplings),) * 2

    deltas = jnp.array([1 - 1e-4, 1, 1 + 1e-4, np.nan])
    couplings = {"delta": deltas, "scale": jnp.ones(4)}
    second, first = jax.jit(jax.vmap(jax.jacfwd(gradient, has_aux=True)))(couplings)
    assert_allclose(first["delta"][1], -0.14948209, atol=1e-8)
    curvature = (first["delta"][2] - first["delta"][0]) / 2e-4
    assert_allclose(second["delta"]["delta"][1], curvature, atol=1e-6)
    assert_allclose(second["delta"]["scale"][1], first["delta"][1], atol=1e-9)
    assert np.isnan(first["delta"][3])
