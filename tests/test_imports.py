"""Chains taken from the real QuSpin, TeNPy and NetKet, against those packages' own matrices."""

import tracemalloc
import types

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
from corejax import interop
from helpers import ZZ, same_levels
from reference import X, Y, Z, kron

pytestmark = pytest.mark.filterwarnings("default", "error:corejax")

nk = pytest.importorskip("netket")
tenpy = pytest.importorskip("tenpy")
bases = pytest.importorskip("quspin.basis")
operators = pytest.importorskip("quspin.operators")
chain, s = cj.Hamiltonian.chain, cj.sites.Spin(1 / 2)


def quspin_matrix(static, sites, **options):
    checks = dict.fromkeys(("check_herm", "check_pcon", "check_symm"), False)
    basis = bases.spin_basis_1d(sites, **options)
    return operators.hamiltonian(static, [], basis=basis, **checks).toarray()


def tenpy_matrix(model):
    solver = tenpy.ExactDiag(model)
    solver.build_full_H_from_mpo()
    return solver.full_H.to_ndarray()


def copies(value, offsets, sites, ring):
    starts = range(sites if ring else sites - max(offsets))
    return [[value, *((j + k) % sites for k in offsets)] for j in starts]


def j1j2(sites):
    return [[2 * a, copies(j, (0, r), sites, False)] for a in "xyz" for j, r in ((1, 1), (0.5, 2))]


@pytest.mark.parametrize(
    ("spin", "name", "pauli"),
    [("1/2", "1/2", 1), (0.5, "1/2", 0), ("1/2", "1/2", -1), ("1", "1", 0), (1, "1", 1)],
)
def test_from_quspin_with_each_of_its_conventions(spin, name, pauli):
    weights = {"+-": (0.5j, 1), "-+": (-0.5j, 1), "zz": (0.7, 2)}
    static = [[text, copies(w, (0, k), 6, True)] for text, (w, k) in weights.items()]
    static.append(["z", copies(0.3, (0,), 6, True)])
    h = interop.from_quspin(static, 6, spin=spin, pauli=pauli)
    expected = quspin_matrix(static, 6, S=name, pauli=pauli if name == "1/2" else 0)
    assert_allclose(h.matrix(6, periodic=True), expected, atol=1e-12)


@pytest.mark.slow
@given(
    st.lists(
        st.tuples(
            st.lists(
                st.tuples(st.sampled_from("Ixyz+-"), st.integers(0, 2)), min_size=1, max_size=3
            ),
            st.floats(0.1, 2),
        ),
        min_size=1,
        max_size=3,
    ),
    st.booleans(),
)
@example(products=[([("I", 0), ("+", 1)], 1.0), ([("-", 0)], 1.0)], ring=False)
def test_random_quspin_lists_on_rings_and_open_chains(products, ring):
    static = [["z", copies(0.37, (0,), 7, ring)]]
    for factors, value in products:
        text, offsets = zip(*factors, strict=True)
        offsets = [k - min(offsets) for k in offsets]
        adjoint = "".join(text[::-1]).translate(str.maketrans("+-", "-+"))
        static.append(["".join(text), copies(value * (1 + 0.5j), offsets, 7, ring)])
        static.append([adjoint, copies(value * (1 - 0.5j), offsets[::-1], 7, ring)])
    h = interop.from_quspin(static, 7)
    assert_allclose(h.matrix(7, periodic=ring), quspin_matrix(static, 7), atol=1e-11)


@pytest.mark.parametrize("site", range(1, 7))
def test_an_impurity_is_named(site):
    with pytest.raises(ValueError, match=f"differ from site to site.* site {site} "):
        interop.from_quspin([*j1j2(8), ["z", [[0.3, site]]]], 8)


@pytest.mark.slow
@pytest.mark.parametrize("site", [0, 7])
def test_a_field_on_an_end_stays_on_open_patches_with_a_warning(site):
    static = [*j1j2(8), ["z", [[0.3, site]]]]
    with pytest.warns(RuntimeWarning, match=rf"ends, on sites \[{site}\]"):
        h = interop.from_quspin(static, 8, pauli=0)
    assert_allclose(h.matrix(8), quspin_matrix(static, 8, pauli=0), atol=1e-12)
    assert_allclose(*(x.matrix(5, periodic=True) for x in (h, cj.models.j1j2(0.5))), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [4, 5, 6, 7, 8, 11, 40])
@pytest.mark.parametrize("power", [0, 3])
def test_all_to_all_couplings_are_named_at_any_size(sites, power):
    pairs = [[(j - i) ** -power, i, j] for j in range(sites) for i in range(j)]
    with pytest.raises((ValueError, RuntimeWarning), match="All-to-all"):
        interop.from_quspin([["zz", pairs]], sites)


@pytest.mark.parametrize(
    ("static", "sites", "options", "message"),
    [
        ([["zz", [[1 + j % 2, j, (j + 1) % 6] for j in range(6)]]], 6, {}, "differ from site"),
        ([["zz", [[1 + (j == 0), j, j + 1] for j in range(7)]]], 8, {}, "on sites 0, 1 "),
        ([["zz", copies(1, (0, 1), 6, False)]], 8, {}, "on sites 5, 6 "),
        ([["zz", [[1, 0, 1], [1, 1, 2]]]], 3, {}, "too few"),
        ([["zz", [[1, 0, -1]]]], 6, {}, "one of 0 to 5"),
        ([["n", [[1, 0]]]], 6, {}, "corejax.sites"),
        ([["+-|", [[1, 0, 1]]]], 6, {}, "fermions"),
        ([["z", [[1, 0]], np.sin, []]], 6, {}, "depend on time"),
        ([["+", copies(1, (0,), 4, True)]], 4, {}, "not Hermitian"),
        ([["z", copies(np.nan, (0,), 4, True)]], 4, {}, "NaN"),
        ([], 4, {}, "no terms"),
        ([["z", [[1, 0]]]], 4, {"spin": 0.7}, "spin must be"),
    ],
)
def test_what_quspin_lists_cannot_be_read(static, sites, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        interop.from_quspin(static, sites, **options)


@pytest.mark.parametrize("ends", ["finite", "infinite"])
def test_from_tenpy_with_its_sorted_basis(ends):
    options = {"L": 6 if ends == "finite" else 2, "bc_MPS": ends, "S": 1}
    options |= {"hz": 0.3, "D": 0.4, "Jz": 0.5}
    models = [tenpy.SpinChain(options | {"conserve": conserve}) for conserve in ("parity", None)]
    assert models[0].lat.site(0).perm.tolist() != [0, 1, 2]
    one = cj.sites.Spin(1)
    h = one.S(0) @ np.diag([1, 1, 0.5]) @ one.S(1) - 0.3 * one.Sz(0) + 0.4 * one.Sz(0) ** 2
    for model in models:
        assert_allclose(interop.from_tenpy(model).matrix(3), chain(h).matrix(3), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("conserve", ["Sz", "parity", None])
@pytest.mark.parametrize("model", [tenpy.XXZChain, tenpy.XXZChain2, tenpy.SpinChain])
def test_a_spin_of_tenpy_points_the_same_way_in_every_model(model, conserve):
    h = interop.from_tenpy(model({"L": 6, "hz": 1, "conserve": conserve}))
    assert_allclose(h.terms[0], -Z / 2, atol=1e-14)


@pytest.mark.slow
def test_each_component_of_a_spin_keeps_its_name():
    fields = {"hx": 0.1, "hy": 0.2, "hz": 0.3}
    h = interop.from_tenpy(tenpy.SpinChain({"L": 6, "muJ": 0.4, "conserve": None} | fields))
    assert_allclose(h.terms[0], -(0.1 * X + 0.2 * Y + 0.3 * Z) / 2, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("conserve", ["Sz", "parity", None])
def test_grouped_sites_are_not_sorted_by_charge(conserve):
    model = tenpy.SpinChainNNN({"L": 4, "hz": 10, "conserve": conserve})
    h = interop.from_tenpy(model)
    expected = chain(s.S(0) @ s.S(1) + s.S(0) @ s.S(2) - 10 * s.Sz(0))
    assert_allclose(h.matrix(2), expected.matrix(4), atol=1e-12)


FINITE = {
    "fermions": lambda: tenpy.FermionChain({"L": 6, "V": 2}),
    "electrons": lambda: tenpy.FermiHubbardChain({"L": 4, "U": 4, "V": 1, "mu": 0.5}),
    "holes": lambda: tenpy.tJChain({"L": 5, "J": 0.7}),
    "bosons": lambda: tenpy.BoseHubbardChain({"L": 4, "n_max": 3, "U": 2, "V": 0.5}),
    "clocks": lambda: tenpy.ClockChain({"L": 5, "q": 3}),
    "ising": lambda: tenpy.TFIChain({"L": 6, "g": 0.7}),
    "aklt": lambda: tenpy.AKLTChain({"L": 5}),
    "second neighbours": lambda: tenpy.SpinChainNNN2({"L": 7, "Jzp": 0.3, "hz": 0.2}),
    "half the terms": lambda: tenpy.SpinChain({"L": 6, "muJ": 0.3, "explicit_plus_hc": True}),
    "bonds alone": lambda: tenpy.NearestNeighborModel.from_MPOModel(tenpy.TFIChain({"L": 6})),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FINITE)
def test_an_open_tenpy_chain_keeps_its_levels(name):
    model = FINITE[name]()
    found = interop.from_tenpy(model).matrix(model.lat.N_sites)
    same_levels(found, tenpy_matrix(with_mpo(model)))


def with_mpo(model):
    if hasattr(model, "H_MPO"):
        return model
    return tenpy.MPOModel(model.lat, model.calc_H_MPO_from_bond())


@pytest.mark.slow
def test_the_ends_of_a_fermion_chain():
    for options in ({"L": 6}, {"L": 2, "bc_MPS": "infinite"}):
        h = interop.from_tenpy(tenpy.FermionChain(options | {"V": 2}))
        assert_allclose(np.linalg.eigvalsh(h.matrix(6))[0], -2.902810, atol=1e-6)


def test_from_tenpy_with_fermion_strings():
    model = tenpy.FermiHubbardChain({"L": 2, "bc_MPS": "infinite", "U": 4, "mu": 0.5})
    assert_allclose(
        interop.from_tenpy(model).matrix(3), cj.models.hubbard(4, 0.5).matrix(3), atol=1e-12
    )


@pytest.mark.slow
def test_the_pxp_chain():
    up = np.diag([1, 0])
    h = interop.from_tenpy(
        tenpy.models.pxp.PXPChain({"L": 2, "bc_MPS": "infinite", "bc_x": "periodic"})
    )
    assert_allclose(h.matrix(3), 2 * kron(up, X, up), atol=1e-14)
    model = tenpy.models.pxp.PXPChain({"L": 8, "bc_x": "open"})
    with pytest.warns(RuntimeWarning, match="at the ends"):
        same_levels(interop.from_tenpy(model).matrix(8), tenpy_matrix(model))


@pytest.mark.slow
@pytest.mark.parametrize("order", ["default", "folded"])
def test_a_tenpy_ring(order):
    model = tenpy.SpinModel({"lattice": "Chain", "L": 18, "bc_x": "periodic", "order": order})
    assert_allclose(interop.from_tenpy(model).matrix(4), cj.models.heisenberg().matrix(4))


@pytest.mark.slow
@pytest.mark.parametrize("ends", [{"L": 4}, {"L": 1, "bc_MPS": "infinite"}])
def test_a_tenpy_ladder_is_a_chain_of_rungs(ends):
    h = interop.from_tenpy(tenpy.SpinModel({"lattice": "Ladder"} | ends))
    assert_allclose(h.matrix(3), cj.models.ladder().matrix(3), atol=1e-12)
    assert_allclose(*(cj.cluster_sum(x, 1, 2).energy for x in (h, cj.models.ladder())))


def test_what_tenpy_models_cannot_be_read():
    with pytest.raises(ValueError, match="site 3 "):
        interop.from_tenpy(tenpy.SpinChain({"L": 8, "hz": np.eye(8)[3]}))
    with pytest.raises(ValueError, match="differ from site to site"):
        interop.from_tenpy(tenpy.SpinChain({"L": 2, "bc_MPS": "infinite", "hz": np.array([0, 1])}))
    with pytest.raises(ValueError, match="open or an infinite"):
        interop.from_tenpy(tenpy.FermionModel({"lattice": "Chain", "L": 30, "bc_x": "periodic"}))
    model = tenpy.SpinChain({"L": 2, "bc_MPS": "infinite"})
    model.manually_call_init_H = True
    model.add_exponentially_decaying_coupling(1, 0.5, "Sz", "Sz")
    model.H_MPO = model.calc_H_MPO()
    with pytest.raises(MemoryError, match="long-range"):
        interop.from_tenpy(model)
    with pytest.raises(TypeError, match="TeNPy model"):
        interop.from_tenpy(model.H_MPO)


def dense(theirs):
    """NetKet's own to_dense compiles dozens of operations for each operator."""
    states = np.asarray(theirs.hilbert.all_states())
    number = {tuple(state): i for i, state in enumerate(states.tolist())}
    matrix = np.zeros(2 * [len(states)], complex)
    for row, reached, entries in zip(
        matrix, *map(np.asarray, theirs.get_conn_padded(states)), strict=True
    ):
        np.add.at(row, [number[tuple(state)] for state in reached.tolist()], entries)
    return matrix


@pytest.mark.parametrize(("sign_rule", "planar"), [(False, 1), (True, -1)])
def test_from_netket_with_pauli_matrices_and_its_sign_rule(sign_rule, planar):
    hilbert, graph = nk.hilbert.Spin(1 / 2, 6), nk.graph.Chain(6)
    theirs = nk.operator.Heisenberg(hilbert, graph, sign_rule=sign_rule) + 3
    h = interop.from_netket(theirs)
    assert_allclose(h.terms[1], planar * (kron(X, X) + kron(Y, Y)) + kron(Z, Z), atol=1e-12)
    same_levels(h.matrix(6, periodic=True), dense(theirs))


def test_a_constraint_is_not_dropped_in_silence():
    graph = nk.graph.Chain(6)
    for theirs in (
        nk.operator.Heisenberg(nk.hilbert.Spin(1 / 2, 6, total_sz=0), graph),
        nk.operator.BoseHubbard(nk.hilbert.Fock(2, 6, n_particles=3), graph, U=1.0),
    ):
        with pytest.warns(RuntimeWarning, match="constraint .* is dropped"):
            interop.from_netket(theirs)


@pytest.mark.slow
def test_the_constant_of_an_open_chain_goes_with_its_terms():
    hilbert = nk.hilbert.Spin(1 / 2, 8)
    x, z = (
        [f(hilbert, j) for j in range(8)]
        for f in (nk.operator.spin.sigmax, nk.operator.spin.sigmaz)
    )
    walls = sum(1 - z[j] @ z[j + 1] for j in range(7))
    assert_allclose(interop.from_netket(walls).matrix(2), np.eye(4) - ZZ)
    for theirs, constant in (
        (walls, 1),
        (0.3 * walls - sum(x), 0.3),
        (walls + sum(2 - 2 * o for o in x), 3),
    ):
        h = interop.from_netket(theirs)
        assert_allclose(h.couplings()["1"], constant)
        assert_allclose(h.matrix(8), dense(theirs), atol=1e-12)
    with pytest.warns(RuntimeWarning, match="which terms the constant 10 belongs to"):
        assert_allclose(interop.from_netket(walls + 3).matrix(8), dense(walls + 3), atol=1e-12)


def netket_spins(ring):
    hilbert, graph = nk.hilbert.Spin(1 / 2, 6), nk.graph.Chain(6, pbc=ring)
    ising, starts = nk.operator.Ising(hilbert, graph, h=0.7), range(6 if ring else 4)
    texts = ["".join(np.roll(list("XZYIII"), j)) for j in starts]
    strings = nk.operator.PauliStrings(hilbert, texts, len(texts) * [0.4])
    bosons = nk.hilbert.Fock(2, 6)
    return [
        ising,
        strings,
        2 * (ising + strings) + nk.operator.Heisenberg(hilbert, graph),
        nk.operator.Ising(hilbert, graph, h=0.0),
        nk.operator.BoseHubbard(bosons, graph, U=1.0, J=0.0, V=1.5),
        nk.operator.BoseHubbard(bosons, graph, U=1.0, J=0.3, V=1.5, mu=0.2),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("ring", [True, False])
def test_each_kind_of_netket_operator(ring):
    for theirs in netket_spins(ring):
        found = interop.from_netket(theirs).matrix(6, periodic=ring)
        assert_allclose(found, dense(theirs), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("ring", [True, False])
def test_netket_fermions_keep_their_signs(ring):
    f, hilbert = nk.operator.fermion, nk.hilbert.SpinOrbitalFermions(6)
    theirs = 0
    for distance, hop, pair in ((1, 1, 0.3j), (2, 0.4 + 0.2j, 0.1)):
        for _, i, j in copies(0, (0, distance), 6, ring):
            for a, b, value in ((f.create, f.destroy, hop), (f.create, f.create, pair)):
                term = value * a(hilbert, i, dtype=complex) @ b(hilbert, j)
                theirs = theirs + term + term.H.collect()
            theirs = theirs + 0.7 * f.number(hilbert, i) @ f.number(hilbert, j)
    assert_allclose(interop.from_netket(theirs).matrix(6, periodic=ring), dense(theirs), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("ring", [True, False])
def test_netket_electrons_are_our_hubbard_model(ring):
    f, graph = nk.operator.fermion, nk.graph.Chain(4, pbc=ring)
    hilbert = nk.hilbert.SpinOrbitalFermions(4, s=1 / 2)
    theirs = sum(
        -f.create(hilbert, a, sz) @ f.destroy(hilbert, b, sz)
        for edge in graph.edges()
        for a, b in (edge, edge[::-1])
        for sz in (1, -1)
    )
    for j in range(4):
        theirs += 4 * f.number(hilbert, j, 1) @ f.number(hilbert, j, -1) + f.number(hilbert, j, 1)
    field = chain(cj.sites.Electron().n_up(0)).matrix(4)
    expected = cj.models.hubbard(4).matrix(4, periodic=ring)
    assert_allclose(
        interop.from_netket(theirs).matrix(4, periodic=ring), expected + field, atol=1e-12
    )
    same_levels(expected + field, dense(theirs))

    filled = nk.hilbert.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(2, 1))
    with pytest.warns(RuntimeWarning, match="constraint"):
        h = interop.from_netket(nk.operator.FermiHubbardJax(filled, graph, t=1.0, U=4.0))
    assert_allclose(h.matrix(4, periodic=ring), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("lossy", [{"h": 1e-3}, {"h": 0.7, "J": 1.001}])
def test_a_conversion_that_changes_a_term_is_caught(lossy):
    hilbert, graph = nk.hilbert.Spin(1 / 2, 6), nk.graph.Chain(6)
    true = nk.operator.Ising(hilbert, graph, h=0.7)
    source = types.SimpleNamespace(
        hilbert=hilbert,
        get_conn_padded=true.get_conn_padded,
        to_local_operator=nk.operator.Ising(hilbert, graph, **lossy).to_local_operator,
    )
    with pytest.raises(ValueError, match="own matrix elements"):
        interop.from_netket(source)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "error"), [(9, ValueError), (20, MemoryError)])
@pytest.mark.parametrize("ring", [True, False])
def test_a_plane_is_refused_before_any_large_matrix(side, error, ring):
    graph = nk.graph.Square(side, pbc=ring)
    theirs = nk.operator.Heisenberg(nk.hilbert.Spin(1 / 2, side**2), graph)
    tracemalloc.start()
    with pytest.raises(error, match="plane|spans"):
        interop.from_netket(theirs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1024**2  # One matrix on the ten sites of a vertical bond.
