"""The contractor at a finite time, exact and in slices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import corejax as cj
import reference
from corejax._kernel.polar import graded_polar
from helpers import PAPER, QUICK, XX, central_difference, chain, chain_spectrum
from reference import X, Z, kron, open_chain, random_chain


def first_equation(terms, time, slices=None):
    """The levels of two renormalized blocks of three sites, from the formula as it stands."""
    terms = reference.regroup(terms)
    block, whole = open_chain(terms, 3), open_chain(terms, 6)
    kept = kron(*2 * [np.linalg.eigh(block)[1][:, :2]])
    contractor = scipy.linalg.expm(-time * whole)
    if slices:
        inner = kron(block, np.eye(8)) + kron(np.eye(8), block)
        half, middle = (scipy.linalg.expm(-time / slices * h) for h in (inner / 2, whole - inner))
        contractor = np.linalg.matrix_power(half @ middle @ half, slices)
    states = contractor @ kept
    return scipy.linalg.eigvalsh(states.conj().T @ whole @ states, states.conj().T @ states)


def two_blocks(terms, **contractor):
    scheme = cj.Scheme(3, 2, 2, regroup=False, min_overlap=1e-9, **contractor)
    return cj.renormalize(chain([t + 0j for t in reference.regroup(terms)]), scheme).hamiltonian


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("time", "slices"), [(0, None), (1e-9, None), (0.8, None), (0.8, 1), (1, 5)]
)
def test_agrees_with_the_formula_where_that_can_be_evaluated(seed, time, slices):
    terms = random_chain(seed)
    found = two_blocks(terms, time=time, trotter=slices)
    assert_allclose(chain_spectrum(found.terms, 2), first_equation(terms, time, slices), atol=1e-9)


def distance(first, second):
    return max(
        np.abs(a - b).max() for a, b in zip(*map(jax.tree.leaves, (first, second)), strict=True)
    )


@pytest.mark.slow
def test_slices_converge_to_the_exact_contractor_as_the_square_of_their_number():
    terms = random_chain(1)
    exact = two_blocks(terms, time=2)
    errors = [distance(two_blocks(terms, time=2, trotter=n), exact) for n in (30, 300, 3000)]
    assert_allclose(np.diff(np.log10(errors)), -2, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0.2, 0.5, 0.8])
def test_a_long_time_meets_the_triangulated_result(lam):
    h = cj.models.ising(lam)
    limit = cj.renormalize(h, PAPER).hamiltonian
    found = [cj.renormalize(h, cj.Scheme(time=t)).hamiltonian for t in (1, 10, 1e4, 1e15)]
    errors = [distance(one, limit) for one in found]
    assert errors[0] > errors[1] > 1e-10 > max(errors[2:])


def test_the_polar_factor_across_a_thousand_e_foldings():
    """Against Gram-Schmidt between the groups of columns, and the SVD inside them."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(9, 6)) + 1j * rng.normal(size=(9, 6))
    scales = np.array([0, -1, -800, -800, -802.5, -2000])
    expected = np.zeros((9, 0))
    for group in ([0, 1], [2, 3, 4], [5]):
        part = columns[:, group] * np.exp(scales[group] - scales[group[0]])
        expected = np.hstack(
            [expected, scipy.linalg.polar(part - expected @ expected.conj().T @ part)[0]]
        )
    assert_allclose(jax.jit(graded_polar)(columns, scales), expected, atol=1e-13)


def test_heisenberg_flows_from_plain_truncation_to_the_limit():
    times = (0, 1e-9, 1, 10, 2000)
    energies = [cj.flow(cj.models.heisenberg(), cj.Scheme(3, 2, 2, time=t)).energy for t in times]
    assert_allclose(energies[:2], -9 / 23, atol=1e-9)
    assert energies[1] > energies[2] > energies[3] > energies[4]
    assert_allclose(energies[4], -0.44844627, atol=1e-8)


@pytest.mark.slow
def test_an_intruder_that_takes_over_and_a_slice_that_is_too_long_are_flagged():
    h = chain([t + 0j for t in (-Z - 0.05 * X, -0.3 * XX)])
    assert cj.renormalize(h, cj.Scheme(3, 2, 2, time=1)).ok
    with pytest.warns(RuntimeWarning, match="weaker one"):
        cj.renormalize(h, cj.Scheme(3, 2, 2, time=100))
    with pytest.warns(RuntimeWarning, match="raise trotter"):
        cj.renormalize(h, cj.Scheme(3, 2, 2, time=100, trotter=2))


@pytest.mark.slow
@pytest.mark.parametrize("slices", [None, 400])
def test_first_and_second_derivatives_at_the_su2_point(slices):
    def couplings(delta, time):
        h = jax.tree.map(lambda term: time * term, cj.models.xxz(delta))
        found = cj.renormalize(h, cj.Scheme(3, 2, 2, time=1, trotter=slices)).hamiltonian
        return jnp.stack([found.couplings()[name] for name in ("1", "xx", "zz")]) / time

    @jax.jit
    def jet(delta, time):
        def first(delta):
            return jax.jvp(lambda x: couplings(x, time), (delta,), (1.0,))

        (value, slope), (_, curvature) = jax.jvp(first, (delta,), (1.0,))
        return jnp.stack([value, slope, curvature])

    for time in (0.7, 300.0):
        differences = central_difference(lambda x, t=time: jet(x, t), 1.0, 1e-4)
        assert_allclose(jet(1.0, time)[1:], differences[:2], atol=1e-7)


@pytest.mark.slow
def test_the_gradient_of_a_flow_by_the_time():
    @jax.jit
    @jax.value_and_grad
    def energy(time):
        h = jax.tree.map(lambda term: time * term, cj.models.heisenberg())
        return cj.flow(h, cj.Scheme(3, 2, 2, time=1)).energy / time

    assert_allclose(
        energy(2.0)[1], central_difference(lambda t: energy(t)[0], 2.0, 1e-4), atol=1e-8
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": -1}, "0 or more"),
        ({"time": float("nan")}, "0 or more"),
        ({"trotter": 4}, "Pass time"),
        ({"time": 1, "trotter": 0}, "1 or more"),
        ({"time": 1, "solver": "krylov"}, "whole spectrum"),
        ({"solver": "lanczos"}, "'auto', 'dense' or 'krylov'"),
    ],
)
def test_an_impossible_contractor_raises(options, message):
    with pytest.raises(ValueError, match=message):
        cj.Scheme(**options)


def test_an_infinite_time_is_the_limit():
    assert cj.Scheme(3, 2, 2, time=np.inf) == QUICK
