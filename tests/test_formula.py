"""Hamiltonians in natural operators."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from latex2mathml.converter import convert
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import corejax as cj
from helpers import central_difference
from reference import kron, random_hermitian

SQUARE, S, E = cj.lattices.square(), cj.sites.Spin(1 / 2).S, cj.sites.Electron()
PAIRS = cj.Scheme((1, 1), 4, 2)


def rebuilt(h):
    formula = h.formula()
    total = formula.constant + sum(formula.couplings[n] * x for n, x in formula.operators.items())
    return cj.Hamiltonian.on(h.lattice, total) if h.lattice else cj.Hamiltonian.chain(total)


def assert_rebuilds(h, size):
    assert abs(rebuilt(h).sparse(size, periodic=True) - h.sparse(size, periodic=True)).max() < 1e-10


@pytest.fixture(scope="module")
def plaquettes():
    return cj.renormalize(cj.models.plaquettes(0.5), PAIRS).hamiltonian


@pytest.mark.parametrize("declared", [True, False])
def test_six_couplings_rebuild_the_plaquette_model(plaquettes, declared):
    signs = np.diag([1, 1, -1, -1])
    turned = tuple(
        kron(*n * [signs]) @ t @ kron(*n * [signs])
        for n, t in zip((1, 2, 2), plaquettes.terms, strict=True)
    )
    h = plaquettes if declared else dataclasses.replace(plaquettes, terms=turned, symmetries={})
    assert len(h.formula().couplings) == 6 and "tdag(x,y).t(x,y+1) + h.c. + 1 image" in repr(h)
    assert_rebuilds(h, (2, 2))
    assert h.couplings(h.formula().operators)["rest"] < 1e-10 and rebuilt(h).terms[0].dtype == float


@pytest.mark.slow
def test_plain_truncation_of_plaquettes_is_first_order():
    """A corner's spin is ±(t† + t)/√6 + S/4, and two bonds join two plaquettes."""
    truncated = cj.renormalize(cj.models.plaquettes(1.0), dataclasses.replace(PAIRS, time=0))
    found = truncated.hamiltonian.formula().couplings
    names = "tdag(0,0).t(0,1) + h.c.", "tdag(0,0).tdag(0,1) + h.c.", "S(0,0).S(0,1)"
    assert found == pytest.approx(
        {"n(0,0)": 1} | dict(zip(names, [-1 / 3, -1 / 3, 1 / 8], strict=True))
    )


@pytest.mark.slow
def test_the_operators_of_a_formula_give_derivatives(plaquettes):
    formula = plaquettes.formula()

    def hop(coupling):
        found = cj.renormalize(cj.models.plaquettes(coupling), PAIRS).hamiltonian
        return found.couplings(formula.operators)["tdag(0,0).t(0,1) + h.c."]

    assert_allclose(hop(0.5), formula.couplings["tdag(0,0).t(0,1) + h.c."], atol=1e-12)
    assert_allclose(jax.grad(hop)(0.5), central_difference(hop, 0.5, 1e-5), atol=1e-8)


def test_the_site_of_a_formula_has_what_its_names_say(plaquettes):
    new, exact = plaquettes.formula().site, plaquettes.formula().operators
    for name, bond in {
        "tdag(0,0).t(0,1) + h.c.": lambda *b: (
            new.tdag(0, 0) @ new.t(*b) + new.tdag(*b) @ new.t(0, 0)
        ),
        "Q(0,0).Q(0,1)": lambda *b: (
            (new.S(0, 0) @ new.S(*b)) ** 2
            + new.S(0, 0) @ new.S(*b) / 2
            - 4 / 3 * new.n(0, 0) * new.n(*b)
        ),
    }.items():
        both = (cj.Hamiltonian.on(SQUARE, x) for x in (exact[name], bond(1, 0) + bond(0, 1)))
        assert_allclose(*(h.sparse((2, 2)).toarray() for h in both), atol=1e-12)


def electrons():
    def c(spin, j):
        return getattr(E, f"c_{spin}")(j)

    hop = c("up", 0).dagger() * c("up", 2) + c("down", 0).dagger() * c("down", 2)
    flip = c("up", 0).dagger() * c("down", 2) * E.Sm(1) + c("down", 0).dagger() * c("up", 2) * E.Sp(
        1
    )
    flip += (c("up", 0).dagger() * c("up", 2) - c("down", 0).dagger() * c("down", 2)) * E.Sz(1)
    pair = c("up", 0).dagger() * c("down", 1).dagger() - c("down", 0).dagger() * c("up", 1).dagger()
    h = 0.7 * hop + 0.3 * flip + 0.2 * pair
    return cj.Hamiltonian.chain(h + h.dagger() + 3 * E.n_up(0) * E.n_down(0))


def crossed_hops():
    e = cj.sites.Electron(double=False)
    hops = [e.cdag_up(i) * e.c_up(i + 2) + e.cdag_down(i) * e.c_down(i + 2) for i in range(2)]
    return cj.Hamiltonian.chain(hops[0] * hops[1] + (hops[0] * hops[1]).dagger())


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda: cj.models.hubbard(4, 1), {"D(0)": 4, "n(0)": -1, "cdag(0).c(1) + h.c.": -1}),
        (
            lambda: cj.models.t_j(0.4, lattice=cj.lattices.triangular()),
            {"cdag(0,0).c(0,1) + h.c.": -1, "S(0,0).S(0,1)": 0.4, "n(0,0) n(0,1)": -0.1},
        ),
        (
            electrons,
            {
                "D(0)": 3,
                "cdag(0).cdag(1) + h.c.": 0.2,
                "cdag(0).c(2) + h.c.": 0.7,
                "(cdag(0) sigma c(2)).S(1) + h.c.": 0.3,
            },
        ),
        (lambda: cj.models.bilinear_biquadratic(0.3), {"S(0).S(1)": 0.85, "Q(0).Q(1)": 0.3}),
        (crossed_hops, {"(cdag(0).c(2)) (cdag(1).c(3)) + h.c.": 1}),
        (lambda: cj.models.xxz(0.4), {"Sp(0) Sm(1) + h.c.": 0.5, "Z(0) Z(1)": 0.1}),
        (lambda: cj.Hamiltonian.chain(2 * S(0) @ S(1).cross(S(2))), {"(S(0) x S(1)).S(2)": 2}),
        (
            lambda: cj.Hamiltonian.on(SQUARE, S(0, 0) @ S(1, 0) + 0.999999 * S(0, 0) @ S(0, 1)),
            {"S(0,0).S(1,0)": 1, "S(0,0).S(0,1)": 0.999999},
        ),
    ],
)
def test_models_read_as_they_are_written(model, expected):
    formula = model().formula()
    assert formula.couplings == pytest.approx(expected, abs=1e-12) and formula.rest < 1e-12


def test_a_rung_becomes_a_singlet_and_a_triplet():
    """As in Sachdev and Bhatt's bond operators."""
    formula = cj.models.ladder(rung=2).formula()
    found = cj.models.ladder(rung=3).couplings(formula.operators)
    assert_allclose(list(formula.couplings.values()), [2, 0.5, 0.5, 0.5])
    assert_allclose([found["n(0)"], found["1"], found["rest"]], [3, -9 / 4, 0], atol=1e-12)


def spin_matrices(sizes):
    ups = (np.diag(np.sqrt(np.arange(1, n) * np.arange(n - 1, 0, -1)), 1) for n in sizes)
    up = block_diag(*ups)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, (up @ up.T - up.T @ up) / 2])


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.lists(st.integers(1, 3), min_size=2, max_size=3).filter(lambda x: sum(x) < 7),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_multiplets_rebuild_a_random_invariant_bond(sizes, fermions, seed):
    rng = np.random.default_rng(seed)
    spin, one = spin_matrices(sizes), np.eye(sum(sizes))
    total = [kron(x, one) + kron(one, x) for x in spin]
    # A random matrix between the highest states of each total spin, and the same below them.
    scalar = block_diag(*(rng.normal() * np.eye(n) for n in sizes))
    values, axes = np.linalg.eigh(sum(x @ x for x in total) + 0.01 * total[2])
    lowering, bond = total[0] - 1j * total[1], kron(scalar, one) + 0j
    for value in np.unique(values.round(6)):
        own = axes[:, abs(values - value) < 1e-4]
        if abs(lowering.conj().T @ own).max() < 1e-9:
            block = random_hermitian(rng, len(own.T))
            while abs(own).max() > 1e-9:
                own = own / np.linalg.norm(own[:, 0])
                bond, own = bond + own @ block @ own.conj().T, lowering @ own
    h = cj.Hamiltonian.chain([None, bond])
    if fermions:
        odd = np.repeat([1 - n % 2 for n in sizes], sizes)
        h = dataclasses.replace(h, _parity=1.0 - 2 * odd) if odd.any() else h
    h = dataclasses.replace(
        h, symmetries={"S": cj.Symmetry(spin[2], 0, raising=spin[0] + 1j * spin[1])}
    )
    assert_rebuilds(h, 3)
    assert "<mi>\\" not in convert(h.formula().latex().replace("aligned", "align*"))


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3])
def test_terms_without_any_symmetry_rebuild(d):
    rng = np.random.default_rng(d)
    assert_rebuilds(cj.Hamiltonian.chain([random_hermitian(rng, d**k) for k in (1, 2)]), 3)


@pytest.mark.slow
def test_fermions_in_a_plane_rebuild():
    f, lattice = cj.sites.Fermion(), cj.lattices.honeycomb()
    hop = sum(f.cdag(*a) * f.c(*b) + 0.3j * f.c(*a) * f.c(*b) for a, b in lattice.bonds)
    hop += 0.2j * f.cdag(0, 0, 0) * f.c(1, 0, 0) * f.n(0, 0, 1)
    assert_rebuilds(cj.Hamiltonian.on(lattice, hop + hop.dagger()), (2, 2))


def test_latex_and_the_plot(plaquettes):
    formula = plaquettes.formula()
    assert r"t^\dagger_{x,y} \cdot t_{x,y+1} + \text{h.c.}" in formula.latex()
    assert formula.latex(2).count(r"\\") == 3 and r"\dots" in formula.latex(2)
    ax = cj.plot.couplings(formula, ax=Figure().subplots())
    drawn = {line.get_label(): (*line.get_xdata(), *line.get_ydata()) for line in ax.lines}
    assert drawn == {n: (n != "n(0,0)", abs(x)) for n, x in formula.couplings.items()}
    with pytest.raises(ValueError, match="list of couplings"):
        cj.plot.couplings(formula, ["J"], ax=ax)


def test_a_formula_in_your_own_operators():
    own = {"J_1": S(0) @ S(1), "50% far": S(0) @ S(2)}
    formula = cj.models.j1j2(2e-5).formula(own)
    assert formula.couplings == pytest.approx({"J_1": 1, "50% far": 2e-5})
    assert formula.distances == {"J_1": 1, "50% far": 2} and formula.rest < 1e-14
    assert r"2 \times 10^{-5}\, O_{\text{50}\%\text{ far}}" in formula.latex()


def test_what_is_no_longer_symmetric_still_prints(plaquettes):
    scaled = jax.tree.map(lambda x: -2 * x, plaquettes).formula().couplings
    assert scaled == pytest.approx({n: -2 * x for n, x in plaquettes.formula().couplings.items()})
    slopes = jax.grad(lambda h: h.terms[0][1, 1])(cj.models.t_j(0.4))
    assert_rebuilds(slopes, 3)
    split = plaquettes.terms[0] + np.diag([0, 1e-3, 0, -1e-3]), *plaquettes.terms[1:]
    assert "rest: 0.001" in repr(dataclasses.replace(plaquettes, terms=split))
    cut, spin = jax.tree.map(lambda x: x[:3, :3], (plaquettes.terms[:1], plaquettes.symmetries))
    assert dataclasses.replace(plaquettes, terms=cut, symmetries=spin).formula().rest < 1e-12


def test_terms_that_have_no_formula():
    with pytest.raises(ValueError, match="pass them to couplings"):
        jax.jit(lambda x: cj.models.xxz(x).formula())(1.0)
    with pytest.raises(MemoryError, match="Pass the operators"):
        cj.Hamiltonian.chain([None, random_hermitian(np.random.default_rng(0), 169)]).formula()
    assert repr(cj.Hamiltonian.chain([np.zeros((2, 2))])) == "H = sum_j [0]"
    assert cj.Hamiltonian.chain([[[2.0]]]).formula().constant == 2
