"""Steps with several blocks in a cell, with sites of several kinds, and in space."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import reference
from corejax._step import step as internals
from corejax._step.traced_scheme import schedule_of
from helpers import central_difference

SPIN, PAULI, SQUARE = cj.sites.Spin(1 / 2), cj.sites.Pauli(), cj.lattices.square()
S, HONEYCOMB = SPIN.S, cj.lattices.honeycomb()
DIMERS = cj.lattices.Groups([[(0, 0, 0), (0, 0, 1)], [(1, 0, 2), (0, 1, 3)]])
SINGLES = cj.lattices.Groups([[(0, 0, 0)], [(0, 0, 1)]])
TRIPLON = cj.kept.InSectors({"Sz": [0, 1]})


def dimers(between, more=0):
    h = cj.models.shastry_sutherland(between) + more
    return h.with_symmetries({"Sz": cj.Symmetry.u1(SPIN.Sz(0, 0, 0))})


def bosons(h, reach, **settings):
    return cj.renormalize(h, cj.Scheme(DIMERS, 2, reach, states=TRIPLON), **settings)


def on_torus(h, cells, count):
    return cj.levels(h, cells, periodic=True, charges={"Sz": count}).energies[0]


def test_both_dimers_are_the_same_boson():
    """The sum over clusters of three dimers gives the gap 0.684256."""
    step = bosons(dimers(0.5), 3)
    h, formula = step.hamiltonian, step.hamiltonian.formula()
    assert step.ok and h.lattice.basis == ((0, 0), (0.5, 0.5))
    assert_allclose(h.terms[0], h.terms[1], atol=1e-14)
    assert_allclose([on_torus(h, (2, 2), n) for n in (0, 1)], [-6, -6 + 0.684256], atol=1e-6)
    assert_allclose([formula.constant, formula.couplings["n(0,0,0)"]], [-1.5, 0.684256], atol=1e-6)
    assert "{bdag(x,y,0) b(x,y,1) n(x,y+1,0) + h.c. + 7 images}" in repr(formula)
    assert "with bdag -> -bdag from site 1" in repr(formula)
    assert h.couplings(formula.operators)["rest"] < 1e-12
    shifted = h - 0.5 * (formula.site.n(0, 0, 0) + formula.site.n(0, 0, 1))
    assert_allclose(shifted.formula().couplings["n(0,0,0)"], 0.184256, atol=1e-6)


@pytest.mark.slow
def test_the_bosons_of_range_four_have_the_gap_and_the_levels_of_24_spins():
    step = bosons(dimers(0.5), 4)
    found, exact = (
        np.array([on_torus(h, (3, 2), n) for n in range(7)])
        for h in (step.hamiltonian, dimers(0.5))
    )
    assert step.ok and step.check.fillings["Sz"] == (0, 0.5)
    assert_allclose(*step.hamiltonian.terms[:2], atol=1e-13)
    assert_allclose(found[1] - found[0], 0.6767, rtol=0.01)
    fillings = step.check.charges["Sz"]
    for count, miss in enumerate(abs(found - exact) / 24):
        # The patch has 16 spins, so its fillings lie on both sides.
        assert miss <= step.check.errors[abs(fillings - count / 24) < 1 / 16].max() + 1e-12


def ising(lattice, fields, bonds):
    terms = [-x * PAULI.Z(*site) for x, site in zip(fields, lattice.sites, strict=True)]
    terms += [
        -x * PAULI.X(*a) * PAULI.X(*b) for x, (a, b) in zip(bonds, lattice.bonds, strict=True)
    ]
    return cj.Hamiltonian.on(lattice, sum(terms))


def test_blocks_that_differ_each_keep_their_own_states():
    """With one state kept, the energy is that of the single sites and of the exact bonds."""
    fields, bonds = (1.0, 1.7), (0.2, 0.3, 0.5)
    z = {"z": PAULI.Z(0, 0, 1)}
    step = cj.renormalize(ising(HONEYCOMB, fields, bonds), cj.Scheme(SINGLES, 1, 2), observables=z)
    pairs = np.hypot(sum(fields), bonds)
    assert_allclose(sum(step.hamiltonian.terms), 2 * sum(fields) - pairs.sum())
    assert_allclose(sum(step.hamiltonian.observables["z"]), np.sum(sum(fields) / pairs) - 2)


@pytest.mark.slow
def test_electrons_on_the_honeycomb_lattice_become_spins():
    scheme = cj.Scheme(SINGLES, 2, 2, states=cj.kept.InSectors({"N": [1, 1]}))
    step = cj.renormalize(cj.models.hubbard(10.0, lattice=HONEYCOMB), scheme)
    assert_allclose(list(step.hamiltonian.formula().couplings.values()), [(116**0.5 - 10) / 2])
    whole = cj.renormalize(step, cj.Scheme((1, 1), 1, 2), check=False)
    assert step._sites == 1 and whole._sites == 2


@pytest.mark.slow
def test_a_cell_of_different_spins():
    """Spins 1/2 and 1 bind into a doublet, in which their spins are -1/3 and 4/3 of the whole."""
    one, weak = cj.sites.Spin(1).S, 0.05
    bonds = S(0, 0, 0) @ one(0, 0, 1) + weak * (S(1, 0, 0) + S(0, 1, 0)) @ one(0, 0, 1)
    h = cj.Hamiltonian.on(HONEYCOMB, bonds)
    first = cj.renormalize(h, cj.Scheme((1, 1), 2, 2, order=1))
    assert_allclose(list(first.hamiltonian.formula().couplings.values()), [-4 / 9 * weak])
    step = cj.renormalize(h, cj.Scheme((1, 1), 2, 3))
    assert step._sites == 2 and step.check.holds.all()
    levels = (cj.levels(x, (2, 2), 16).energies for x in (step.hamiltonian, h))
    assert_allclose(*levels, atol=weak**3)
    with pytest.raises(ValueError, match="made of whole cells"):
        cj.renormalize(h, cj.Scheme(SINGLES, 1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("block", [(2, 1, 1), cj.lattices.Groups([[(0, 0, 0)]])])
def test_in_space_an_open_cluster_has_the_levels_of_its_contraction(block):
    cubic, each = cj.lattices.cubic(), 2 if isinstance(block, tuple) else 1
    h, keep = ising(cubic, [3.0], (1, 0.7, 0.4)), each
    step = cj.renormalize(h, cj.Scheme(block, keep, 3), check=False)
    kept = np.linalg.eigh(h.matrix((each, 1, 1)))[1][:, :keep]
    for size in ((3, 1, 1), (1, 3, 1), (1, 1, 3)):
        whole = np.asarray(h.matrix((each * size[0], *size[1:])))
        # The sites of a block lie along x, which runs slowest.
        sites = np.arange(3 * each).reshape((3, each) if size[0] > 1 else (each, 3))
        order = (sites if size[0] > 1 else sites.T).ravel()
        whole = (
            whole.reshape(6 * each * [2]).transpose(*order, *order + 3 * each).reshape(whole.shape)
        )
        expected = cj.contract(whole, reference.kron(kept, kept, kept)).energies
        assert_allclose(np.linalg.eigvalsh(step.hamiltonian.matrix(size)), expected, atol=1e-11)
    with pytest.raises(ValueError, match="Flows are for chains and planes"):
        cj.flow(h, cj.Scheme((2, 2, 2), 2, 2))


def solved_clusters(h, scheme):
    """For each class, how many of its clusters are solved."""
    traced, h = schedule_of(scheme, np.dtype(float))[0], dataclasses.replace(h, observables={})
    views = internals._cut(internals.tiling_of(h, {}, traced), h, traced, np.True_)[1]
    return [int((~own.alike).sum()) for own in views]


def test_isomorphic_clusters_are_solved_once_unless_their_couplings_differ():
    """Up to four sites the square lattice has 28 clusters: 9 by its symmetries, and 6 graphs."""
    scheme, plain = cj.Scheme((1, 1), 1, 4), ising(SQUARE, [3.0], (1, 1))
    assert solved_clusters(plain, scheme) == 6 * [1]
    assert sum(solved_clusters(plain, dataclasses.replace(scheme, symmetry=False))) == 28
    assert 6 < sum(solved_clusters(ising(SQUARE, [3.0], (1, 0.5)), scheme)) <= 28


@pytest.mark.slow
def test_a_straight_row_is_not_taken_for_a_bent_one():
    """They are one graph, but a diagonal bond lies in the bent one alone."""
    diagonal = PAULI.X(0, 0) * PAULI.X(1, 1) + PAULI.X(1, 0) * PAULI.X(0, 1)
    h, scheme = (
        ising(SQUARE, [3.0], (1, 1)) + 0.4 * diagonal,
        cj.Scheme((1, 1), 1, 3, regroup=False),
    )
    assert solved_clusters(h, scheme) == [1, 1, 2]
    alone = dataclasses.replace(scheme, symmetry=False)
    shared, apart = (cj.renormalize(h, own).hamiltonian.terms for own in (scheme, alone))
    assert_allclose(shared, apart, atol=1e-13)
    assert len(np.unique(np.round(shared[3:], 10))) == 2


@pytest.mark.slow
def test_a_solution_is_shared_where_a_rotation_mixes_the_kept_states():
    """A turn by 120° mixes the two doublets of a triangle."""
    kagome = cj.lattices.kagome()
    bonds = ((1 if a[:2] == b[:2] else 0.3) * S(*a) @ S(*b) for a, b in kagome.bonds)
    h, scheme = cj.Hamiltonian.on(kagome, sum(bonds)), cj.Scheme((1, 1), 4, 2)
    assert solved_clusters(h, scheme) == [1, 1]
    alone = dataclasses.replace(scheme, symmetry=False)
    shared, apart = (cj.renormalize(h, own).hamiltonian.matrix((2, 2)) for own in (scheme, alone))
    assert_allclose(*map(np.linalg.eigvalsh, (shared, apart)), atol=1e-11)


@pytest.mark.slow
def test_a_slope_that_tells_the_dimers_apart():
    def gaps(x):
        h = bosons(dimers(0.4, x * (S(0, 0, 0) @ S(0, 0, 1))), 3, check=False).hamiltonian
        return jax.numpy.stack([term[1, 1] - term[0, 0] for term in h.terms[:2]])

    slopes = jax.jacfwd(gaps)(0.0)
    assert_allclose(slopes, central_difference(gaps, 0.0, 1e-4), atol=1e-6)
    assert slopes[0] - slopes[1] > 0.5
    assert_allclose(jax.jit(jax.vmap(gaps))(np.array([0.0, 0.1]))[1], gaps(0.1), atol=1e-12)


@pytest.mark.slow
def test_the_other_choices_of_states_and_a_flow_that_begins_with_groups():
    h = dimers(0.3, -0.5 * sum(SPIN.Sz(0, 0, i) for i in range(4)))
    table = cj.block_levels(h, DIMERS)
    assert_allclose(table.energies, [-0.75, -0.25, 0.25, 0.75])
    choices = None, TRIPLON, table.kept([0, 1])
    steps = [cj.renormalize(h, cj.Scheme(DIMERS, 2, 2, states=x)).hamiltonian for x in choices]
    for first, second in itertools.pairwise(steps):
        assert_allclose(*(cj.levels(x, (2, 2), 4).energies for x in (first, second)), atol=1e-12)
    heaviest = cj.renormalize(h, cj.Scheme(DIMERS, 1, 2, states=cj.kept.DensityMatrix(3)))
    assert_allclose(sum(heaviest.hamiltonian.terms), -1.5, atol=1e-12)
    scheme = cj.Scheme((1, 1), 1, 2, first=[cj.Scheme(DIMERS, 2, 2)])
    assert_allclose(cj.flow(h, scheme).energy, -3 / 8, atol=1e-12)


def test_blocks_whose_kept_states_have_other_charges_are_flagged():
    field = SPIN.Sz(0, 0, 0) - SPIN.Sz(0, 0, 1)
    h = cj.models.xxz(0.1, lattice=HONEYCOMB) + 5 * field
    h = h.with_symmetries({"Sz": cj.Symmetry.u1(SPIN.Sz(0, 0, 0))})
    with pytest.warns(RuntimeWarning, match="differ from block to block"):
        assert cj.renormalize(h, cj.Scheme(SINGLES, 1, 2)).status == cj.Status.BROKEN_SYMMETRY
    with pytest.raises(ValueError, match="each of a cell's 2 site"):
        cj.renormalize(h, cj.Scheme(cj.lattices.Groups([[(0, 0, 0)]]), 1, 2))
