"""Planes from QuSpin, TeNPy and NetKet; and charges and fermions handed to them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj

pytestmark = pytest.mark.filterwarnings("default")
SQUARE, S, E = cj.lattices.square(), cj.sites.Spin(1 / 2).S, cj.sites.Electron()
ROWS = [(x, y) for y in range(4) for x in range(5)]


def same_operator(found, expected, size=(3, 3)):
    assert (
        abs(found.sparse(size, periodic=True) - expected.sparse(size, periodic=True)).max() < 1e-12
    )


def spectrum(h, size, periodic=True):
    return np.linalg.eigvalsh(h.sparse(size, periodic=periodic).toarray())


def couplings(step, closed):
    far = [(x + step[0], y + step[1]) for x, y in ROWS]
    far = [(x % 5 if closed[0] else x, y % 4 if closed[1] else y) for x, y in far]
    return [(i, ROWS.index(other)) for i, other in enumerate(far) if other in ROWS]


@pytest.mark.parametrize("closed", [(True, True), (False, True), (False, False)])
def test_a_plane_without_any_rotation_from_quspin(closed):
    pytest.importorskip("quspin")
    p, steps = cj.sites.Pauli(), {"xz": (1, 0), "zz": (0, 1), "yx": (1, -1)}
    static = [
        [n, [[0.3 + len(n) * s[0], *x] for x in couplings(s, closed)]] for n, s in steps.items()
    ]
    found = cj.interop.from_quspin(static, ROWS, lattice=SQUARE)
    h = 2.3 * p.X(0, 0) * p.Z(1, 0) + 0.3 * p.Z(0, 0) * p.Z(0, 1) + 2.3 * p.Y(0, 0) * p.X(1, -1)
    same_operator(found, cj.Hamiltonian.on(SQUARE, h))


@pytest.mark.slow
def test_a_plane_whose_terms_are_cut_unevenly():
    pytest.importorskip("quspin")
    bonds = [[1.0, *pair] for pair in couplings((0, 1), (True, True))]
    fields = [["zI", [[0.5, 0, 5]]], ["z", [[0.5, i] for i in range(1, 20)]], ["I", [[40.0, 3]]]]
    found, p = (
        cj.interop.from_quspin([["xx", bonds], *fields], ROWS, lattice=SQUARE),
        cj.sites.Pauli(),
    )
    same_operator(found, cj.Hamiltonian.on(SQUARE, p.X(0, 0) * p.X(0, 1) + 0.5 * p.Z(0, 0) + 2))


def test_planes_that_cannot_be_read():
    pytest.importorskip("quspin")
    bonds = [[1.0, *pair] for pair in couplings((1, 0), (True, True))]
    read = cj.interop.from_quspin
    with pytest.raises(ValueError, match=r"the one on \[\(2, 1\), \(3, 1\)\] is unlike"):
        read([["zz", [*bonds, [0.1, 7, 8]]]], ROWS, lattice=SQUARE)
    with pytest.raises(ValueError, match="fill a parallelogram"):
        read([["zz", bonds]], [*ROWS[:-1], (9, 9)], lattice=SQUARE)
    with pytest.raises(ValueError, match="2 x 2 cells are too few"):
        read([["zz", [[1, 0, 1], [1, 2, 3]]]], [(0, 0), (1, 0), (0, 1), (1, 1)], lattice=SQUARE)
    with pytest.raises(TypeError, match="each site's position"):
        read([["zz", bonds]], (5, 4), lattice=SQUARE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Square", "Honeycomb"])
@pytest.mark.parametrize("ends", ["finite", "infinite"])
def test_spins_in_a_plane_from_tenpy(name, ends):
    tenpy = pytest.importorskip("tenpy")
    sizes = {"Lx": 4 if ends == "finite" else 1, "Ly": 3, "bc_y": "cylinder", "bc_MPS": ends}
    model = tenpy.SpinModel({"lattice": name, "Jz": 0.4, **sizes})
    expected = cj.models.xxz(0.4, lattice=getattr(cj.lattices, name.lower())())
    same_operator(cj.interop.from_tenpy(model, plane=True), expected, (3, 2))


@pytest.mark.slow
def test_the_hubbard_plane_from_tenpy_and_netket_has_fermions():
    tenpy, nk = pytest.importorskip("tenpy"), pytest.importorskip("netket")
    settings = {"lattice": "Triangular", "Lx": 4, "Ly": 3, "bc_y": "cylinder", "U": 3.0}
    graph = nk.graph.Triangular([3, 3])
    space, f = nk.hilbert.SpinOrbitalFermions(9, s=1 / 2), nk.operator.fermion
    both = [(i, j, s) for edge in graph.edges() for i, j in (edge, edge[::-1]) for s in (1, -1)]
    theirs = sum(-f.create(space, i, s) @ f.destroy(space, j, s) for i, j, s in both)
    theirs += sum(3 * f.number(space, i, 1) @ f.number(space, i, -1) for i in range(9))
    expected = spectrum(cj.models.hubbard(3, lattice=cj.lattices.triangular()), (2, 2), False)
    found = [cj.interop.from_tenpy(tenpy.FermiHubbardModel(settings), plane=True)]
    for h in [*found, cj.interop.from_netket(theirs, graph=graph)]:
        assert_allclose(spectrum(h, (2, 2), False), expected, atol=1e-11)


@pytest.mark.slow
def test_second_neighbours_and_a_cell_of_three_from_netket():
    nk = pytest.importorskip("netket")
    graph = nk.graph.Square(4, max_neighbor_order=2)
    theirs = nk.operator.Heisenberg(
        nk.hilbert.Spin(0.5, 16), graph, J=[1, 0.5], sign_rule=[False] * 2
    )
    found = cj.interop.from_netket(theirs, graph=graph).formula().couplings
    assert_allclose(list(found.values()), [4, 2])
    graph = nk.graph.Kagome([3, 3])
    kagome = cj.interop.from_netket(
        nk.operator.Ising(nk.hilbert.Spin(0.5, 27), graph, 2), graph=graph
    )
    assert kagome.formula().couplings == pytest.approx({"X(0,0,0)": -2, "Z(0,0,0) Z(0,0,1)": 1})
    with pytest.raises(TypeError, match="lattice of the operator's 16 sites"):
        cj.interop.from_netket(theirs, graph=graph)


def twisted_electrons():
    hop = (1 + 0.4j) * E.cdag_up(0, 0) * E.c_up(1, 0) + E.cdag_down(0, 0) * E.c_down(1, 1) * E.n(
        0, 1
    )
    h = hop + hop.dagger() + 2 * E.n_up(0, 0) * E.n_down(0, 0) + E.S(0, 0) @ E.S(0, 1) + 0.7
    charges = {"N": cj.Symmetry.u1(E.n(0, 0)), "Sz": cj.Symmetry.u1(E.Sz(0, 0))}
    return cj.Hamiltonian.on(SQUARE, h + 0.3 * E.Sz(0, 0)).with_symmetries(charges)


def spinless_ring():
    f = cj.sites.Fermion()
    hop = f.cdag(0) * f.c(2) + 0.6 * f.c(0) * f.c(1)
    return cj.Hamiltonian.chain(hop + hop.dagger() + f.n(0) * f.n(1))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "size"), [(twisted_electrons, (2, 2)), (spinless_ring, 5)])
def test_fermions_go_over_as_fermions(model, size):
    tenpy = pytest.importorskip("tenpy")
    pytest.importorskip("quspin"), pytest.importorskip("netket")
    h, options = model(), {"periodic": True, "fermions": True}
    exact = tenpy.ExactDiag(cj.interop.to_tenpy(h, size, **options))
    exact.build_full_H_from_mpo()
    quspin, netket = (f(h, size, **options) for f in (cj.interop.to_quspin, cj.interop.to_netket))
    assert "fermion" in type(quspin.basis).__name__ and "Fermion" in type(netket).__name__
    for matrix in (exact.full_H.to_ndarray(), quspin.toarray(), netket.to_dense()):
        assert_allclose(np.linalg.eigvalsh(matrix), spectrum(h, size), atol=1e-11)


@pytest.mark.slow
def test_netket_gets_the_right_spin_of_each_mode():
    nk = pytest.importorskip("netket")
    theirs = cj.interop.to_netket(cj.Hamiltonian.chain(E.n_up(0)), 2, fermions=True)
    up = sum(nk.operator.fermion.number(theirs.hilbert, i, 1) for i in range(2))
    assert_allclose(theirs.to_dense(), up.to_dense())


@pytest.mark.slow
def test_dmrg_keeps_the_charges_and_the_strings_of_fermions():
    tenpy = pytest.importorskip("tenpy")
    model = cj.interop.to_tenpy(cj.models.hubbard(0), 4, conserve=True, fermions=True)
    assert model.lat.unit_cell[0].leg.chinfo.names == ["N", "2*Sz"]
    state = tenpy.MPS.from_lat_product_state(model.lat, [["1"], ["0"]])
    energy = tenpy.algorithms.dmrg.run(state, model, {"trunc_params": {"chi_max": 20}})["E"]
    levels, modes = np.linalg.eigh(-np.eye(4, k=1) - np.eye(4, k=-1))
    assert_allclose(energy, levels[:2].sum(), atol=1e-10)
    found = state.correlation_function("e1_0", "e0_1")
    assert_allclose(found, modes[:, :2] @ modes[:, :2].T, atol=1e-6)


def test_exports_that_cannot_be_made():
    pytest.importorskip("tenpy"), pytest.importorskip("quspin")
    with pytest.raises(ValueError, match="needs a declared symmetry"):
        cj.interop.to_tenpy(cj.models.ising(0.3), conserve=True)
    with pytest.raises(ValueError, match="hold no fermions"):
        cj.interop.to_tenpy(cj.models.ising(0.3), fermions=True)
    with pytest.raises(ValueError, match="made of modes"):
        cj.interop.to_quspin(cj.models.t_j(0.3), 2, fermions=True)
