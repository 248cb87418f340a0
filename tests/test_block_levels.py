"""Choosing kept states: the table of a block, multiplets, and density matrices in a plane."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import corejax as cj
from helpers import central_difference

SQUARE, S = cj.lattices.square(), cj.sites.Spin(1 / 2).S
SPIN = {"S": cj.Symmetry.su2(S(0))}


def test_the_levels_of_a_plaquette(tmp_path):
    """H is (S1 + S3)·(S2 + S4)."""
    h = cj.models.plaquettes(0.5)
    table = cj.block_levels(h, (1, 1))
    assert_allclose(table.energies, [-2, -1, 0, 0, 1], atol=1e-12)
    assert table.counts.tolist() == [1, 3, 1, 6, 5] and table.spins.tolist() == [0, 1, 0, 1, 2]
    assert table.representations == ("A1", "B2", "B1", "E", "A1")

    ground = np.linalg.eigh(h.sparse((2, 1)).toarray())[1][:, 0].reshape(16, 16)
    projectors = [(x := np.array(table.kept([row]).vectors)) @ x.T for row in range(5)]
    assert_allclose(table.weights, [np.trace(ground.T @ p @ ground) for p in projectors], atol=1e-7)
    block = h.sparse((1, 1)).toarray()
    assert_allclose(np.tensordot(table.energies, projectors, 1), block, atol=1e-12)
    cj.save_csv(tmp_path / "a.csv", table)
    assert "1,-1.000000,3,4,1,B2" in (tmp_path / "a.csv").read_text()


@pytest.mark.slow
def test_the_half_filled_hubbard_plaquette_is_a_d_wave_over_its_pair_of_holes():
    table = cj.block_levels(cj.models.hubbard(4, mu=1, lattice=SQUARE), (2, 2), 4, blocks=1)
    assert table.charges["N"].tolist() == [4, 4, 3, 2] and np.isnan(table.charges["Sz"]).all()
    assert table.representations == ("B1", "A2", "E", "A1")
    assert_allclose(table.spins, [0, 1, 0.5, 0])
    assert_allclose(table.weights, [1, 0, 0, 0], atol=1e-10)


def test_one_flipped_spin_has_the_representations_of_a_wave():
    """On a hexagon with a centre: two s waves, p, d and f. The tiling has no mirror."""
    sites = [(0, 0), (1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)]
    h = cj.models.transverse_ising(30, lattice=cj.lattices.triangular())
    table = cj.block_levels(h, cj.lattices.Tile(sites, [(2, 1), (-1, 3)]), 6, blocks=1)
    assert sorted(table.representations[1:]) == ["A", "A", "B", "E1", "E2"]
    assert np.isnan(table.spins).all()


@pytest.mark.slow
def test_a_chain_has_its_charges_and_its_reflection():
    h = cj.models.potts(5).with_symmetries({"q": cj.Symmetry.cyclic(cj.sites.Clock(3).X(0), 3)})
    table = cj.block_levels(h, 2, 5)
    assert table.charges["q"].tolist() == [0, 1, 2, 1, 2]
    assert table.representations == ("even", "even", "even", "odd", "odd")
    assert cj.block_levels(cj.models.dimerized(0.5), 2, 2).representations == ("even", "odd")


def test_bad_tables():
    with pytest.raises(MemoryError, match="Lower blocks"):
        cj.block_levels(cj.models.plaquettes(1), (1, 1), blocks=9)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda x: cj.block_levels(cj.models.xxz(x), 2))(1.0)
    with pytest.raises(ValueError, match="from 0 to 1"):
        cj.block_levels(cj.models.heisenberg(), 2).kept([0, 2])


def standard(*spins):
    return block_diag(*(cj.sites.Spin(s).Sp(0).matrix(1) if s else 0 for s in spins))


@pytest.mark.slow
def test_kept_multiplets_have_the_standard_phases_and_the_same_levels():
    """A chiral term makes the states complex."""

    def model(chiral):
        return cj.Hamiltonian.chain(S(0) @ S(1) + chiral * S(0) @ S(1).cross(S(2)))

    scheme = cj.Scheme(3, 4, 2)
    plain = cj.renormalize(model(0.3), scheme).hamiltonian
    new = cj.renormalize(model(0.3).with_symmetries(SPIN), scheme).hamiltonian
    assert_allclose(new.symmetries["S"].raising, standard(0.5, 0.5), atol=1e-14)
    total = cj.Hamiltonian.chain([standard(0.5, 0.5) + standard(0.5, 0.5).T]).sparse(2).toarray()
    matrix = new.sparse(2).toarray()
    assert abs(total @ matrix - matrix @ total).max() < 1e-12
    assert_allclose(*map(np.linalg.eigvalsh, (matrix, plain.sparse(2).toarray())), atol=1e-11)

    def bond(chiral):
        return cj.renormalize(model(chiral).with_symmetries(SPIN), scheme).hamiltonian.terms[1]

    assert_allclose(jax.jacfwd(bond)(0.3), central_difference(bond, 0.3, 1e-5), atol=1e-7)


@pytest.mark.slow
def test_a_singlet_and_two_triplets_of_one_energy_are_told_apart():
    h = cj.models.plaquettes(0.0)
    with pytest.warns(RuntimeWarning, match="range=1"):
        new = cj.renormalize(cj.models.plaquettes(0.1), cj.Scheme((1, 1), 11, 1)).hamiltonian
    sizes = np.diff(
        np.flatnonzero(np.diag(new.symmetries["S"].raising, 1) == 0), prepend=-1, append=10
    )
    assert sorted(sizes) == [1, 1, 3, 3, 3]
    assert_allclose(new.symmetries["S"].raising, standard(*(sizes - 1) / 2), atol=1e-14)
    table = cj.block_levels(h, (1, 1), blocks=1)
    vectors, up = (
        np.array(table.kept([3, 0]).vectors),
        sum(S(j)[0] + 1j * S(j)[1] for j in range(4)),
    )
    assert_allclose(vectors.T @ up.matrix(4) @ vectors, standard(1, 1, 0), atol=1e-12)


@pytest.mark.slow
def test_a_flow_gives_the_same_numbers_with_a_declared_spin():
    h, scheme = cj.models.heisenberg(), cj.Scheme(3, 2, 2)
    found = cj.flow(h.with_symmetries(SPIN), scheme)
    assert found.ok and abs(found.energy - cj.flow(h, scheme).energy) < 1e-12


def test_spins_that_are_no_symmetry():
    with pytest.raises(ValueError, match="break the symmetry"):
        cj.models.xxz(1 + 1e-6).with_symmetries(SPIN)
    with pytest.raises(ValueError, match="Halve any Pauli"):
        cj.models.heisenberg().with_symmetries({"S": cj.Symmetry.su2(2 * S(0))})
    with pytest.raises(TypeError, match="three components"):
        cj.Symmetry.su2(S(0)[2])


@pytest.mark.slow
def test_the_density_matrix_of_a_plane_is_that_of_its_nearest_blocks():
    h = cj.models.transverse_ising(2.5, lattice=SQUARE)
    scheme = functools.partial(cj.Scheme, (2, 1), 2, 2, time=0)
    table = cj.block_levels(h, (2, 1), blocks=2)
    found = cj.renormalize(h, scheme(states=cj.kept.DensityMatrix(2))).hamiltonian
    # The nearest two blocks lie one above the other.
    ground = np.linalg.eigh(h.sparse((2, 2)).toarray())[1][:, 0]
    ground = ground.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
    weights, states = np.linalg.eigh(ground @ ground.T)
    expected = cj.renormalize(h, scheme(states=cj.kept.Given(states[:, -2:]))).hamiltonian
    levels = (np.linalg.eigvalsh(x.sparse((2, 2)).toarray()) for x in (found, expected))
    assert_allclose(*levels, atol=1e-10)
    assert 0.98 < table.weights[:2].sum() <= weights[-2:].sum()
