"""Single-state sums of spin chains, and extrapolation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import central_difference, chain_spectrum
from reference import random_hermitian


def test_the_papers_sums_with_blocks_of_two_and_three():
    pairs, triples = (cj.cluster_sum(cj.models.heisenberg(), *s) for s in ((2, 4), (3, 3)))
    assert_allclose(pairs.partial_sums, [-0.375, -0.4330125, -0.438776, -0.4406775], atol=1e-6)
    assert_allclose(triples.connected, [-1, -0.493577, 0.250832], atol=1e-6)
    assert triples.ok and triples.energy == triples.partial_sums[-1]


@pytest.mark.parametrize("seed", range(3))
def test_the_clusters_are_the_open_chains_as_written(seed):
    rng = np.random.default_rng(seed)
    terms = [random_hermitian(rng, 2**k) for k in (1, 2, 3)]
    result = cj.cluster_sum(cj.Hamiltonian.chain(terms), 1, 5)
    expected = [chain_spectrum(terms, sites)[0] for sites in range(1, 6)]
    assert_allclose(result.cluster_energies, expected, atol=1e-12)
    assert_allclose(result.partial_sums, np.diff(expected, prepend=0), atol=1e-12)


@pytest.mark.slow
def test_derivatives_through_doublets_and_the_krylov_solver():
    @jax.jit
    def sums(delta):
        return jax.jvp(
            lambda x: cj.cluster_sum(cj.models.xxz(x), 5, 2).partial_sums, (delta,), (1.0,)
        )

    value, slope = sums(1.0)
    assert_allclose(slope, value / 3, atol=1e-10)
    assert_allclose(sums(0.4)[1], central_difference(lambda x: sums(x)[0], 0.4, 1e-5), atol=1e-8)


def test_isolated_blocks_are_flagged():
    with pytest.warns(RuntimeWarning, match="drops every term"):
        assert not cj.cluster_sum(cj.models.heisenberg(), 2, 1).ok


R = np.arange(1.0, 13)


@pytest.mark.parametrize(
    ("tail", "power", "bound"),
    [
        (1 / R**2 - 3 / R**5, 2, 1e-8),
        (1 / (R + 0.7), 1, 1e-4),
        (1 / (R + 0.7) ** 2 / np.log(R + 9), 2, 1e-3),
        (np.exp(-2 * R), 2, 1e-5),
        ((-1) ** R / R, 2, 30),
        (0 * R, 2, 1e-12),
        (0 * R, None, 1e-12),
        (0.3**R / R, None, 1e-8),
        ((-0.7) ** R + 0.4**R, None, 1e-3),
    ],
)
def test_the_error_of_an_extrapolation_covers_the_limit(tail, power, bound):
    limit = cj.extrapolate(5 + tail, power=power)
    assert abs(limit.value - 5) <= limit.error < bound


def test_uneven_ranges_and_a_bad_member_of_a_batch():
    ranges = np.array([2, 3, 5, 8, 12, 20])
    batch = jnp.stack([1 + 1 / ranges**2, np.nan * ranges])
    limit = jax.vmap(lambda values: cj.extrapolate(values, ranges))(batch)
    assert_allclose(limit.value, [1, np.nan], atol=1e-13)
    assert limit.ok.tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2],), "3 or more"),
        (([1, 2, np.inf],), "NaN or infinity"),
        (([1, 2, 3], [1, 3, 2]), "rising"),
        (([1, 2, 3], [1, 2]), "one a value"),
    ],
)
def test_bad_sequences_raise(arguments, message):
    with pytest.raises(ValueError, match=message):
        cj.extrapolate(*arguments)


@pytest.mark.slow
def test_boxes_of_fermions_in_a_plane_with_a_gradient():
    f = cj.sites.Fermion()

    def model(diagonal):
        hops = f.cdag(0, 0) * (f.c(1, 0) + 0.7 * f.c(0, 1) + diagonal * f.c(1, 1))
        return cj.Hamiltonian.on(cj.lattices.square(), hops + hops.dagger() + 0.3 * f.n(0, 0))

    def exact(diagonal, a, b):
        x, y = np.eye(a, k=1), np.eye(b, k=1)
        hops = np.kron(x, np.eye(b)) + 0.7 * np.kron(np.eye(a), y) + diagonal * np.kron(x, y)
        return np.minimum(np.linalg.eigvalsh(hops + hops.T) + 0.3, 0).sum()

    def last_sum(diagonal):
        """In blocks of 3 x 1, the boxes of order 3 less those that they hold."""
        signs = {(9, 1): 1, (6, 2): 1, (3, 3): 1, (6, 1): -3, (3, 2): -3, (3, 1): 3}
        return sum(sign * exact(diagonal, *box) for box, sign in signs.items()) / 3

    found = jax.value_and_grad(lambda x: cj.cluster_sum(model(x), (3, 1), 3).energy)(0.4)
    assert_allclose(found, [last_sum(0.4), central_difference(last_sum, 0.4, 1e-5)], atol=1e-8)
    with pytest.raises(ValueError, match="Use range=3"):
        cj.cluster_sum(model(0.4), (1, 1), 2)
