"""Against the real QuSpin, TeNPy and NetKet."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax import interop
from reference import X, Y, Z, kron, random_hermitian

pytestmark = pytest.mark.filterwarnings("default")


def random_chain(d):
    rng = np.random.default_rng(d)
    return cj.Hamiltonian.chain([random_hermitian(rng, d**k) for k in (1, 2, 3)[: 5 - d]])


def plane():
    p, lattice = cj.sites.Pauli(), cj.lattices.square()
    h = p.X(0, 0) * p.Y(1, 0) + p.Z(0, 0) * p.X(0, 1) + p.Z(0, 0)
    return cj.Hamiltonian.on(lattice, h), (2, 3)


CASES = pytest.mark.parametrize(
    ("h", "size", "periodic"),
    [(random_chain(2), 4, True), (random_chain(3), 3, False), (*plane(), True)],
    ids=["ring", "three states", "torus"],
)


def same_levels(matrix, expected):
    assert_allclose(np.linalg.eigvalsh(matrix), np.linalg.eigvalsh(expected), atol=1e-11)


@CASES
def test_to_quspin(h, size, periodic):
    pytest.importorskip("quspin")
    assert_allclose(
        interop.to_quspin(h, size, periodic=periodic).toarray(),
        h.matrix(size, periodic=periodic),
        atol=1e-12,
    )


@CASES
def test_to_tenpy(h, size, periodic):
    solver = pytest.importorskip("tenpy").ExactDiag(interop.to_tenpy(h, size, periodic=periodic))
    solver.build_full_H_from_mpo()
    same_levels(solver.full_H.to_ndarray(), h.matrix(size, periodic=periodic))


@CASES
def test_to_netket(h, size, periodic):
    pytest.importorskip("netket")
    assert_allclose(
        interop.to_netket(h, size, periodic=periodic).to_dense(),
        h.matrix(size, periodic=periodic),
        atol=1e-12,
    )


@pytest.mark.parametrize(("spin", "pauli"), [("1/2", 1), ("1/2", 0), ("1/2", -1), ("1", 0)])
def test_from_quspin_with_each_of_its_conventions(spin, pauli):
    basis = pytest.importorskip("quspin.basis").spin_basis_1d(5, S=spin, pauli=pauli)
    weights = {"+-": (0.5j, 1), "-+": (-0.5j, 1), "zz": (0.7, 2)}
    static = [[name, [[w, j, (j + k) % 5] for j in range(5)]] for name, (w, k) in weights.items()]
    static.append(["z", [[0.3, j] for j in range(5)]])
    theirs = pytest.importorskip("quspin.operators").hamiltonian(static, [], basis=basis)
    h = interop.from_quspin(static, 5, spin=spin, pauli=pauli)
    assert_allclose(h.matrix(5, periodic=True), theirs.toarray(), atol=1e-12)


@pytest.mark.parametrize("ends", ["finite", "infinite"])
def test_from_tenpy_with_its_sorted_basis(ends):
    tenpy = pytest.importorskip("tenpy")
    options = {
        "L": 6 if ends == "finite" else 2,
        "bc_MPS": ends,
        "S": 1,
        "hz": 0.3,
        "D": 0.4,
        "Jz": 0.5,
    }
    models = [tenpy.SpinChain(options | {"conserve": conserve}) for conserve in ("parity", None)]
    assert models[0].lat.site(0).perm.tolist() != [0, 1, 2]
    s = cj.sites.Spin(1)
    # TeNPy's states rise with m, and ours fall.
    h = (
        s.Sx(0) * s.Sx(1)
        + s.Sy(0) * s.Sy(1)
        + 0.5 * s.Sz(0) * s.Sz(1)
        + 0.3 * s.Sz(0)
        + 0.4 * s.Sz(0) ** 2
    )
    for model in models:
        assert_allclose(
            interop.from_tenpy(model).matrix(3), cj.Hamiltonian.chain(h).matrix(3), atol=1e-12
        )


def test_from_tenpy_with_fermion_strings():
    model = pytest.importorskip("tenpy").FermiHubbardChain(
        {"L": 2, "bc_MPS": "infinite", "U": 4, "mu": 0.5}
    )
    same_levels(interop.from_tenpy(model).matrix(3), cj.models.hubbard(4, 0.5).matrix(3))


@pytest.mark.parametrize(("sign_rule", "planar"), [(False, 1), (True, -1)])
def test_from_netket_with_pauli_matrices_and_its_sign_rule(sign_rule, planar):
    nk = pytest.importorskip("netket")
    theirs = (
        nk.operator.Heisenberg(nk.hilbert.Spin(1 / 2, 6), nk.graph.Chain(6), sign_rule=sign_rule)
        + 3
    )
    h = interop.from_netket(theirs)
    assert_allclose(h.terms[1], planar * (kron(X, X) + kron(Y, Y)) + kron(Z, Z), atol=1e-12)
    same_levels(h.matrix(6, periodic=True), theirs.to_dense())


def test_what_cannot_be_exchanged_raises(monkeypatch):
    pytest.importorskip("quspin")
    with pytest.raises(ValueError, match="differ from site to site"):
        interop.from_quspin([["zz", [[1 + j % 2, j, (j + 1) % 6] for j in range(6)]]], 6)
    with pytest.raises(ValueError, match="too few"):
        interop.from_quspin([["zz", [[1, 0, 1], [1, 1, 2]]]], 3)
    with pytest.raises(ValueError, match="open chain"):
        interop.to_quspin(cj.models.hubbard(4), 4, periodic=True)
    monkeypatch.setitem(sys.modules, "netket", None)
    with pytest.raises(ImportError, match="'interop' extra"):
        interop.to_netket(cj.models.heisenberg(), 4)
