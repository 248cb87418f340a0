"""Hamiltonians handed to the real QuSpin, TeNPy and NetKet, and taken back."""

import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
from corejax import interop, models
from helpers import QUICK
from reference import open_chain, random_hermitian

pytestmark = pytest.mark.filterwarnings("default", "error:corejax")

tenpy = pytest.importorskip("tenpy")
pytest.importorskip("netket")
pytest.importorskip("quspin")


def through_quspin(h, size, periodic):
    return interop.to_quspin(h, size, periodic=periodic).toarray()


def through_netket(h, size, periodic):
    return interop.to_netket(h, size, periodic=periodic).to_numba_operator().to_dense()


def through_tenpy(h, size, periodic):
    model = interop.to_tenpy(h, size, periodic=periodic)
    solver = tenpy.ExactDiag(model, max_size=1e7)
    solver.build_full_H_from_mpo()
    return solver.full_H.to_ndarray()


EXPORTS = pytest.mark.parametrize("export", [through_quspin, through_tenpy, through_netket])

BUILT_IN = {
    "ising": (0.3,),
    "xy": (0.4, 0.2),
    "xxz": (0.5,),
    "heisenberg": (),
    "xyz": (1, 2, 3),
    "j1j2": (0.3,),
    "bilinear_biquadratic": (0.2,),
    "potts": (1, 8),
    "ladder": (),
    "hubbard": (4, 0.5, 1),
    "t_j": (0.7,),
    "phi4": (1, 1),
    "z2_gauge": (),
    "u1_gauge": (),
    "schwinger": (1, 0.25),
    "transverse_ising": (0.7,),
    "dimerized": (0.5,),
    "qcd": (0.7, 0.3, 2, 1),
    "su2_gauge": (0.7, 0.5),
}
PLANES = {"bilayer": (2, 0.5), "columnar_dimers": (2, 0.5)}


@pytest.mark.slow
def test_the_shastry_sutherland_model_goes_through_quspin():
    h = models.shastry_sutherland(0.5)
    found = through_quspin(h, (2, 1), False)
    assert_allclose(found, np.asarray(h.matrix((2, 1))), atol=1e-12)


def test_no_built_in_model_is_left_out():
    others = {"free_dirac", "free_field", "ising_exact"}
    assert set(models.__all__) - {*BUILT_IN, *PLANES, "plaquettes", "shastry_sutherland"} == others


def test_equal_plaquettes_are_the_square_lattice():
    uniform = models.heisenberg(lattice=cj.lattices.square())
    pair = through_quspin(models.plaquettes(1), (2, 1), False), uniform.sparse((4, 2)).toarray()
    assert_allclose(*map(np.linalg.eigvalsh, pair), atol=1e-12)


@pytest.mark.parametrize("name", PLANES)
def test_a_plane_of_dimers_has_its_bonds(name):
    """Spin 4x + 2y + s is site s of cell (x, y)."""
    along_x = [(i, i + 4) for i in range(4)] if name == "bilayer" else [(1, 4), (3, 6)]
    bonds = dict.fromkeys([*along_x, (0, 2), (1, 3), (4, 6), (5, 7)], 0.5)
    bonds |= {(i, i + 1): 2 for i in range(0, 8, 2)}
    states = np.arange(256).reshape(8 * [2])
    swaps = (
        j * (np.eye(256)[states.swapaxes(*b).ravel()] - np.eye(256) / 2) for b, j in bonds.items()
    )
    found = through_quspin(getattr(models, name)(*PLANES[name]), (2, 2), False)
    assert_allclose(found, sum(swaps) / 2, atol=1e-12)


@EXPORTS
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_model_keeps_its_matrix(export, name):
    h = getattr(models, name)(*BUILT_IN[name])
    sites = 3 if len(h.terms[0]) < 8 else 2
    expected = open_chain(list(map(np.asarray, h.terms)), sites)
    assert_allclose(export(h, sites, False), expected, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_model_comes_back(name):
    h = getattr(models, name)(*BUILT_IN[name])
    exported = [
        interop.to_tenpy(h),
        interop.to_tenpy(h, 6),
        interop.to_netket(h, 6).to_numba_operator(),
    ]
    readers = interop.from_tenpy, interop.from_tenpy, interop.from_netket
    for read, theirs in zip(readers, exported, strict=True):
        assert_allclose(read(theirs).matrix(len(h.terms)), h.matrix(len(h.terms)), atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "energy", "digits"),
    [("phi4", 2.06654713, 8), ("schwinger", -1.25038022, 8), ("potts", -14.657, 3)],
)
def test_large_sites_keep_their_energy_in_quspin(name, energy, digits):
    matrix = through_quspin(getattr(models, name)(*BUILT_IN[name]), 2, False)
    assert_allclose(np.linalg.eigvalsh(matrix)[0], energy, rtol=0, atol=10**-digits)


def random_terms(seed, d, unit):
    """Of a large site, only some entries: TeNPy takes each as a term of its own."""
    rng, terms = np.random.default_rng(seed), []
    for k in (1, 2, 3) if d == 2 else (1, 2):
        kept = rng.random((d**k, d**k)) < 60 / d ** (2 * k)
        terms.append(unit * random_hermitian(rng, d**k, seed % 2) * (kept | kept.T))
    return terms


TERMS = st.integers(0, 2**16), st.integers(2, 12), st.sampled_from([1e-23, 1, 1e12])


@pytest.mark.slow
@EXPORTS
@given(*TERMS)
def test_random_terms_keep_their_matrix_in_any_unit(export, seed, d, unit):
    terms, sites = random_terms(seed, d, unit), 4 if d < 4 else 2
    found = export(cj.Hamiltonian.chain(terms), sites, False)
    assert_allclose(found / unit, open_chain(terms, sites) / unit, atol=1e-12)


@pytest.mark.slow
@given(*TERMS)
def test_random_terms_come_back(seed, d, unit):
    terms = random_terms(seed, d, unit)
    h, expected = cj.Hamiltonian.chain(terms), open_chain(terms, len(terms)) / unit
    for back in (
        interop.from_tenpy(interop.to_tenpy(h)),
        interop.from_netket(interop.to_netket(h, 6, periodic=True).to_numba_operator()),
    ):
        assert_allclose(back.matrix(len(terms)) / unit, expected, atol=1e-12)


@pytest.mark.slow
@EXPORTS
@pytest.mark.parametrize("periodic", [True, (False, True), (True, False)])
def test_a_torus_and_cylinders(export, periodic):
    p = cj.sites.Pauli()
    h = p.X(0, 0) * p.Y(1, 0) + p.Z(0, 0) * p.X(0, 1) + p.Z(0, 0)
    h = cj.Hamiltonian.on(cj.lattices.square(), h)
    assert_allclose(export(h, (2, 3), periodic), h.matrix((2, 3), periodic=periodic), atol=1e-12)


@pytest.mark.slow
@EXPORTS
def test_a_ring(export):
    h = cj.Hamiltonian.chain(random_terms(1, 2, 1))
    assert_allclose(export(h, 4, True), h.matrix(4, periodic=True), atol=1e-12)


@pytest.mark.slow
@EXPORTS
def test_an_effective_chain_goes_over_with_its_ends(export):
    h = cj.renormalize(models.heisenberg(), QUICK).hamiltonian
    assert_allclose(np.linalg.eigvalsh(export(h, 2, False))[0], -2.493577, atol=1e-6)


@pytest.mark.slow
@EXPORTS
def test_a_patch_on_which_no_term_fits(export):
    assert_allclose(export(models.j1j2(1, 0), 2, False), np.zeros((4, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("sites", [None, 4])
def test_tenpy_can_turn_an_export_into_bonds(sites):
    h = models.ising(0.3)
    bonds = tenpy.NearestNeighborModel.from_MPOModel(interop.to_tenpy(h, sites))
    assert_allclose(interop.from_tenpy(bonds).matrix(3), h.matrix(3), atol=1e-12)


def test_what_cannot_be_handed_over_raises(monkeypatch):
    with pytest.raises(ValueError, match="open chain"):
        interop.to_quspin(models.hubbard(4), 4, periodic=True)
    with pytest.raises(ValueError, match="True or False"):
        interop.to_tenpy(models.heisenberg(), periodic="open")
    with pytest.raises(ValueError, match="NaN"):
        interop.to_tenpy(jax.tree.map(lambda term: term * np.nan, models.heisenberg()))
    monkeypatch.setitem(sys.modules, "netket", None)
    with pytest.raises(ImportError, match="'interop' extra"):
        interop.to_netket(models.heisenberg(), 4)
