"""Coloured graphs and species from other packages; parities and tiny couplings handed to them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj

pytestmark = pytest.mark.filterwarnings("default")
slow = pytest.mark.slow
P, F, E = cj.sites.Pauli(), cj.sites.Fermion(), cj.sites.Electron()


def same_operator(found, expected, size):
    difference = found.sparse(size, periodic=True) - expected.sparse(size, periodic=True)
    assert abs(difference).max() < 1e-12


def coloured(graph, couplings):
    """With the Pauli matrix and the coupling of each colour on its edges."""
    nk = pytest.importorskip("netket")
    space = nk.hilbert.Spin(0.5, graph.n_nodes)
    paulis = {"x": [[0, 1], [1, 0]], "y": [[0, -1j], [1j, 0]], "z": [[1, 0], [0, -1]]}
    bonds = [j * np.kron(paulis[a], paulis[a]) + 0j for a, j in couplings]
    return nk.operator.GraphOperator(
        space, graph, bond_ops=bonds, bond_ops_colors=list(range(len(bonds)))
    )


@pytest.mark.parametrize(
    "name", ["kitaev", *(pytest.param(x, marks=slow) for x in ("grid", "rectangle", "triangle"))]
)
def test_a_colour_is_no_distance(name):
    nk = pytest.importorskip("netket")
    triangle = [[1, 0], [0.5, 0.75**0.5]]
    sides = [(0, 0, x) for x in (*triangle, np.subtract(*triangle))]

    def graph(size, **ends):
        return {
            "kitaev": lambda: nk.graph.KitaevHoneycomb(size, **ends),
            "grid": lambda: nk.graph.Grid(size, color_edges=True, **ends),
            "rectangle": lambda: nk.graph.Lattice(
                [[1, 0], [0, 1.2]], size, max_neighbor_order=2, **ends
            ),
            "triangle": lambda: nk.graph.Lattice(triangle, size, custom_edges=sides, **ends),
        }[name]()

    couplings = [("x", 1.0), ("z", 0.6), ("y", 0.3)][: len(set(graph([3, 3]).edge_colors))]
    h = cj.interop.from_netket(coloured(graph([3, 3]), couplings), graph=graph([3, 3]))
    assert len(h.lattice.bonds) == len(couplings)
    size = (2, 2) if name == "kitaev" else (3, 2)
    theirs = coloured(graph(list(size), pbc=False), couplings).to_dense()
    assert_allclose(*map(np.linalg.eigvalsh, (h.sparse(size).toarray(), theirs)), atol=1e-12)


@slow
@pytest.mark.parametrize(("side", "closed"), [(3, True), (3, False), (4, True), (14, False)])
def test_a_netket_plane_without_its_graph_is_told_to_pass_it(side, closed):
    nk = pytest.importorskip("netket")
    theirs = coloured(nk.graph.Square(side, pbc=closed), [("z", 1.0)])
    with pytest.raises((ValueError, MemoryError), match="for a plane, pass graph="):
        cj.interop.from_netket(theirs)


def test_the_other_planes_are_told_their_argument():
    tenpy = pytest.importorskip("tenpy")
    pytest.importorskip("quspin")
    cylinder = {"lattice": "Square", "Lx": 3, "Ly": 3, "bc_y": "cylinder"}
    with pytest.raises(ValueError, match="pass plane=True"):
        cj.interop.from_tenpy(tenpy.FermionModel(cylinder | {"bc_x": "periodic"}))
    with pytest.raises(MemoryError, match="pass plane=True"):
        cj.interop.from_tenpy(tenpy.TFIModel(cylinder | {"Ly": 16}))
    bonds = [[1.0, i, j] for i in range(9) for j in ((i + 3) % 9, i - i % 3 + (i + 1) % 3)]
    with pytest.raises(ValueError, match="pass lattice="):
        cj.interop.from_quspin([["zz", bonds]], 9)


@pytest.mark.parametrize(
    ("name", "ends"), [("Square", "finite"), pytest.param("Honeycomb", "infinite", marks=slow)]
)
def test_two_species_of_fermion_make_an_electron(name, ends):
    tenpy = pytest.importorskip("tenpy")
    sizes = {"Lx": 4 if ends == "finite" else 1, "Ly": 3, "bc_y": "cylinder", "bc_MPS": ends}
    model = tenpy.models.hubbard.FermiHubbardModel2({"lattice": name, "U": 3.0, **sizes})
    lattice = getattr(cj.lattices, name.lower())()
    # A field tells up from down.
    model.manually_call_init_H = True
    for place in range(len(lattice.basis)):
        model.add_onsite(0.7, 2 * place, "N")
    model.init_H_from_terms()
    hops = sum(
        create(*a) * destroy(*b)
        for a, b in lattice.bonds
        for create, destroy in ((E.cdag_up, E.c_up), (E.cdag_down, E.c_down))
    )
    local = sum(E.n_up(*x) * (3 * E.n_down(*x) + 0.7) for x in lattice.sites)
    expected = cj.Hamiltonian.on(lattice, local - hops - hops.dagger())
    same_operator(cj.interop.from_tenpy(model, plane=True), expected, (3, 1 + (name == "Square")))


def test_a_tenpy_lattice_that_names_no_neighbours():
    tenpy = pytest.importorskip("tenpy")
    site = tenpy.SpinHalfSite(None)
    model = tenpy.CouplingModel(tenpy.Lattice([4, 4], [site], bc="periodic"))
    model.add_coupling(1.0, 0, "Sigmax", 0, "Sigmax", [1, 0])
    model.add_coupling(0.4, 0, "Sigmaz", 0, "Sigmaz", [1, 1])
    terms = P.X(0, 0) * P.X(1, 0) + 0.4 * P.Z(0, 0) * P.Z(1, 1)
    expected = cj.Hamiltonian.on(cj.lattices.square(), terms)
    same_operator(cj.interop.from_tenpy(model, plane=True), expected, (3, 3))


@pytest.mark.parametrize(
    ("charges", "names"),
    [
        ({"N": F.n(0)}, ["N"]),
        ({"Q": F.n(0) - 0.5}, ["2*Q", "fermion_parity"]),
        ({"holes": 1 - F.n(0)}, ["holes", "fermion_parity"]),
        ({}, ["fermion_parity"]),
    ],
)
def test_a_fermion_is_added_to_a_state_of_tenpy_with_its_sign(charges, names):
    tenpy = pytest.importorskip("tenpy")
    h = cj.Hamiltonian.chain(F.cdag(0) * F.c(1) + F.cdag(1) * F.c(0))
    h = h.with_symmetries({name: cj.Symmetry.u1(q) for name, q in charges.items()})
    lattice = cj.interop.to_tenpy(h, 4, conserve=True, fermions=True).lat
    assert lattice.unit_cell[0].leg.chinfo.names == names

    def state(text):
        return tenpy.MPS.from_lat_product_state(lattice, [[x] for x in text])

    for before, after, sign in [("1000", "1010", -1), ("1100", "1110", 1), ("0001", "0011", 1)]:
        changed = state(before)
        changed.apply_local_op(2, "e1_0")
        assert_allclose(state(after).overlap(changed), sign)


@pytest.mark.parametrize("name", ["quspin", "tenpy", pytest.param("netket", marks=slow)])
@pytest.mark.parametrize("hopping", [1e-21, 1e-21 * np.exp(0.3j), 1e21])
def test_fermions_go_over_in_any_unit(name, hopping):
    package = pytest.importorskip(name)
    hop = hopping * F.cdag(0) * F.c(1)
    h = cj.Hamiltonian.chain(hop + hop.dagger() + abs(hopping) * (0.3 * F.n(0) + 0.5))
    theirs = getattr(cj.interop, f"to_{name}")(h, 4, periodic=True, fermions=True)
    if name == "tenpy":
        exact = package.ExactDiag(theirs)
        exact.build_full_H_from_mpo()
        matrix = exact.full_H.to_ndarray()
    else:
        matrix = theirs.toarray() if name == "quspin" else theirs.to_dense()
    band = 0.3 + 2 * np.cos(np.pi / 2 * np.arange(4) + np.angle(hopping))
    levels = np.sort([2 + band @ filled for filled in np.ndindex(2, 2, 2, 2)])
    assert_allclose(np.linalg.eigvalsh(matrix / abs(hopping)), levels, atol=1e-12)


def test_quspin_gets_the_fermions_that_it_would_build_itself():
    pytest.importorskip("quspin")
    from quspin.operators import hamiltonian

    hop = (1 + 0.4j) * F.cdag(0) * F.c(2)
    theirs = cj.interop.to_quspin(cj.Hamiltonian.chain(hop + hop.dagger()), 3, fermions=True)
    static = [["+-", [[1 + 0.4j, 0, 2], [1 - 0.4j, 2, 0]]]]
    assert_allclose(theirs.toarray(), hamiltonian(static, [], basis=theirs.basis).toarray())
