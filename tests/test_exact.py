"""The sectors of patches, with their point groups, against dense matrices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._exact import patches
from corejax._exact.cluster import Cluster
from corejax._exact.spectrum import adapted_basis
from corejax._exact.symmetries import locals_of, symmetries_of
from corejax._kernel.sparse import densify
from corejax._lattices.lattice import CHAIN
from helpers import slow_but
from reference import open_chain
from symmetric_models import MODELS, random_model

SQUARE, HONEYCOMB = cj.lattices.square(), cj.lattices.honeycomb()
f = cj.sites.Fermion()


def fermions(lattice, pairing=0.0):
    h = sum(
        f.cdag(*a) * f.c(*b) + pairing * f.c(*a) * f.c(*b) + 0.4 * (f.n(*a) - 0.5) * (f.n(*b) - 0.5)
        for a, b in lattice.bonds
    )
    return cj.Hamiltonian.on(lattice, h + h.dagger())


PATCHES = {
    "XXZ": (lambda: cj.models.xxz(0.6, lattice=SQUARE), (3, 3)),
    "Heisenberg": (lambda: cj.models.heisenberg(lattice=cj.lattices.triangular()), (3, 3)),
    "Ising": (lambda: cj.models.transverse_ising(1.3, lattice=HONEYCOMB), (2, 2)),
    "fermions": (lambda: fermions(SQUARE), (3, 3)),
    "pairs": (lambda: fermions(HONEYCOMB, 0.3), (2, 2)),
    "narrow": (lambda: cj.models.xxz(-0.3, lattice=SQUARE), (4, 2)),
    "electrons": (lambda: cj.models.hubbard(3.0, mu=1.5), 4),
    "fermion ring": (lambda: cj.Hamiltonian.chain(f.cdag(0) * f.c(1) + f.cdag(1) * f.c(0)), 8),
}


@pytest.fixture(autouse=True)
def every_symmetry(monkeypatch):
    monkeypatch.setattr(patches, "_SMALLEST", 0)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("name", slow_but("fermions", PATCHES))
def test_the_whole_spectrum_of_a_patch(name, periodic):
    h, size = PATCHES[name][0](), PATCHES[name][1]
    expected = np.linalg.eigvalsh(h.sparse(size, periodic=periodic).toarray())
    found = cj.levels(h, size, len(expected), periodic=periodic)
    assert_allclose(found.energies, expected, atol=1e-9)
    assert_allclose(cj.levels(h, size, periodic=periodic).energies, expected[0], atol=1e-9)


@pytest.mark.parametrize("name", slow_but("XXZ", ["XXZ", "fermions", "fermion ring", "electrons"]))
def test_the_point_group_changes_no_momentum(name, monkeypatch):
    h, size = PATCHES[name][0](), PATCHES[name][1]

    def moments():
        found = cj.levels(h, size, 256 if np.ndim(size) == 0 else 512, periodic=True)
        phases = np.exp(1j * np.reshape(found.momenta, (len(found.energies), -1)))
        return np.exp(-found.energies / 3) @ np.c_[phases, phases.prod(axis=1)]

    with_point_group = moments()
    monkeypatch.setattr(patches, "_SMALLEST", 10**9)
    assert_allclose(with_point_group, moments(), rtol=1e-9, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_the_slopes_of_whole_multiplets_in_a_direction_without_symmetry(name, periodic):
    terms, direction = random_model(name, 1)
    sites = {2: 8, 3: 5}[len(terms[0])]

    def moved(x):
        return cj.Hamiltonian.chain([t + x * d for t, d in zip(terms, direction, strict=True)])

    energies, vectors = np.linalg.eigh(moved(0).sparse(sites, periodic=periodic).toarray())
    count = 5 + int(np.argmax(np.diff(energies[4:]) > 1e-6))
    change = cj.Hamiltonian.chain(direction).sparse(sites, periodic=periodic)
    found, slopes = jax.jvp(
        lambda x: cj.levels(moved(x), sites, count, periodic=periodic).energies, (0.0,), (1.0,)
    )
    assert_allclose(found, energies[:count], atol=1e-9)
    expected = np.vdot(vectors[:, :count], change @ vectors[:, :count]).real
    assert_allclose(slopes.sum(), expected, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_real_sectors_of_a_cluster_make_its_matrix_block_diagonal(name):
    terms = random_model(name, 2)[0]
    sites = {2: 8, 3: 6}[len(terms[0])]
    patch, odd = CHAIN.box([sites], len(terms)), len(terms[0]) * (0,)
    own = locals_of(patch, terms, 1e-13)
    basis = adapted_basis(Cluster(own, symmetries_of(patch, [own], odd, (len(odd),))), 729)
    matrix = np.pad(open_chain(terms, sites), (0, 729 - len(odd) ** sites))
    into, out = (densify(rows) for rows in basis[:2])
    assert_allclose([into @ out, into - out.T], [np.eye(729), np.zeros((729, 729))], atol=1e-14)
    between = (into @ matrix @ out)[basis.numbers[:, None] != basis.numbers]
    assert_allclose(between, 0, atol=1e-13)
    assert (basis.sizes[0] < len(odd) ** sites) == (not name.startswith("none"))
