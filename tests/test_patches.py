"""The boundaries of finite patches, and the open ends of effective Hamiltonians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import PAPER, QUICK, XX, ZZ, central_difference, chain
from reference import ONE, Z, kron

S, SQUARE = cj.sites.Spin(1 / 2).S, cj.lattices.square()
PLANE = cj.Hamiltonian.on(SQUARE, sum(S(*a) @ S(*b) for a, b in SQUARE.bonds))


def lowest(h, size, **options):
    return np.linalg.eigvalsh(h.matrix(size, **options))[0]


@pytest.mark.parametrize("kind", [tuple, list, np.array])
def test_a_cylinder_is_not_a_torus(kind):
    assert_allclose(lowest(PLANE, (2, 3), periodic=kind([False, True])), -3.052776, atol=1e-6)
    assert_allclose(lowest(PLANE, kind([3, 2]), periodic=kind([True, False])), -3.052776, atol=1e-6)
    assert_allclose(lowest(PLANE, (2, 3), periodic=kind([True, True])), -5)
    assert_allclose(lowest(cj.models.heisenberg(), 4, periodic=kind([False])), -1.616025, atol=1e-6)


@pytest.mark.parametrize(
    "periodic", ["open", "False", 2, 0.5, (), (True,), 3 * [True], ("open", True)]
)
def test_any_other_boundary_is_an_error(periodic):
    for build in (PLANE.matrix, PLANE.sparse):
        with pytest.raises(ValueError, match="periodic must be True or False"):
            build((2, 3), periodic=periodic)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "scheme"),
    [
        (cj.models.heisenberg(), QUICK),
        (cj.models.ising(0.4), QUICK),
        (cj.models.ising(0.4), PAPER),
        (chain([-Z + 3 * ONE, 2 * kron(ONE, ONE) - XX]), PAPER),
        (chain([-Z, 2 * kron(ONE, ONE) - XX]), cj.Scheme(3, 2, 2, regroup=False)),
        (chain([-Z, kron(Z, ONE) / 2 - XX]), cj.Scheme(3, 2, 2, regroup=False)),
    ],
)
def test_an_open_patch_has_the_energy_of_the_sites_that_it_stands_for(h, scheme):
    new = cj.renormalize(h, scheme).hamiltonian
    for blocks in range(1, scheme.range + 1):
        assert_allclose(lowest(new, blocks), lowest(h, 3 * blocks), atol=1e-11)
    assert_allclose(new.sparse(4).toarray(), new.matrix(4), atol=1e-13)


@pytest.mark.slow
def test_so_has_a_patch_of_a_plane_and_a_cylinder_keeps_one_pair_of_ends():
    p = cj.sites.Pauli()
    h = cj.Hamiltonian.on(
        SQUARE, sum(1 - p.X(*a) * p.X(*b) for a, b in SQUARE.bonds) - 3 * p.Z(0, 0)
    )
    new, plain = (
        cj.renormalize(h, cj.Scheme((2, 2), 2, 2, regroup=r)).hamiltonian for r in (True, False)
    )
    assert_allclose(lowest(new, (1, 2)), lowest(h, (2, 4)), atol=1e-11)
    assert_allclose(*(x.matrix((2, 3), periodic=(False, True)) for x in (new, plain)), atol=1e-11)


def test_the_ends_pass_through_two_steps_a_symmetry_and_a_sum():
    first = cj.renormalize(cj.models.heisenberg(), QUICK).hamiltonian
    assert_allclose(lowest(first, 2), -2.493577, atol=1e-6)
    assert_allclose(lowest(cj.renormalize(first, QUICK).hamiltonian, 2), lowest(first, 6))
    assert_allclose(lowest(first.with_symmetries(cj.find_symmetries(first)), 2), lowest(first, 2))
    assert_allclose(cj.cluster_sum(first, 1, 2).cluster_energies, [-1, lowest(first, 2)])


@pytest.mark.slow
def test_the_ends_have_derivatives_and_stay_with_a_batch_of_steps():
    def energy(lam):
        return jnp.linalg.eigvalsh(
            cj.renormalize(cj.models.ising(lam), QUICK).hamiltonian.matrix(2)
        )[0]

    slope = central_difference(lambda lam: lowest(cj.models.ising(lam), 6), 0.4, 1e-5)
    assert_allclose(jax.jacfwd(energy)(0.4), slope, atol=1e-8)
    steps = jax.vmap(lambda lam: cj.renormalize(cj.models.ising(lam), QUICK))(jnp.array([0.2, 0.4]))
    assert_allclose(lowest(jax.tree.map(lambda x: x[1], steps).hamiltonian, 2), energy(0.4))


def test_ends_that_are_lost_or_inexact_give_a_warning_on_open_patches_alone():
    h = cj.Hamiltonian.chain([-Z, -XX / 2])
    new = cj.renormalize(h, QUICK).hamiltonian
    assert jax.tree.structure(new) == jax.tree.structure(h)
    regrouped = cj.renormalize(chain([-Z, kron(Z, ONE) / 2 - XX + ZZ / 4]), QUICK).hamiltonian
    for doubtful, message in (
        (jax.tree.map(lambda term: 2 * term, new), "lost its open ends"),
        (regrouped, "regroup=False"),
        (cj.renormalize(new, QUICK).hamiltonian, "regroup=False"),
    ):
        assert doubtful.matrix(3, periodic=True).shape == (8, 8)
        with pytest.warns(RuntimeWarning, match=message):
            doubtful.matrix(2)
