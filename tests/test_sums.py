"""Sums and multiples of Hamiltonians, against the same arithmetic on their dense matrices."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import QUICK
from reference import X, Z, open_chain, random_hermitian

P, SPIN, F = cj.sites.Pauli(), cj.sites.Spin(1 / 2), cj.sites.Fermion()
S, chain, SQUARE = SPIN.S, cj.Hamiltonian.chain, cj.lattices.square()


def dense(h, size=4, periodic=False):
    return h.sparse(size, periodic=periodic).toarray()


def assert_same(h, expected, size=4, periodic=False):
    assert_allclose(dense(h, size, periodic), dense(expected, size, periodic), atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_random_chains_of_different_range(seed):
    rng = np.random.default_rng(seed)
    first = [random_hermitian(rng, 2**k, False) for k in (1, 2)]
    second = [random_hermitian(rng, 2**k, True) for k in (1, 2, 3)]
    (g, h), (a, b) = map(chain, (first, second)), (open_chain(x, 4) for x in (first, second))
    x, one, field = rng.normal(), np.eye(16), open_chain([Z], 4)
    for found, expected in [
        (g + h, a + b),
        (h - g, b - a),
        (h - h, 0 * b),
        (-g + +h / 2, b / 2 - a),
        (sum([g, h, g]), 2 * a + b),
        (g * x + 3, x * a + 12 * one),
        (2 - g, 8 * one - a),
        (g - x * P.Z(0), a - x * field),
        (P.Z(5) - g, field - a),
        (P.Z(0) + g, field + a),
    ]:
        assert_allclose(dense(found), expected, atol=1e-12)


@pytest.mark.parametrize("two", [np.float32(2), np.int64(2), np.array(2.0), jnp.array(2), 2 + 0j])
def test_any_kind_of_number_on_either_side(two):
    h = cj.models.ising(0.3)
    a, constant = dense(h), 8 * np.eye(16)
    found = [two * h, h * two, h / two, two + h, h - two, two - h]
    expected = [2 * a, 2 * a, a / 2, a + constant, a - constant, constant - a]
    assert_allclose([dense(x) for x in found], expected, atol=1e-12)


def test_traced_couplings():
    h = cj.models.heisenberg().with_symmetries({"S": cj.Symmetry.su2(S(0))})

    def second_moment(c, h):
        new = c[0] * h + h / c[1] - c[2] * SPIN.Sz(0) + c[0]
        return jnp.sum(new.matrix(3) ** 2)

    c, a, z = np.array([0.5, 2.0, 0.3]), dense(h, 3), open_chain([Z / 2], 3)
    whole = (c[0] + 1 / c[1]) * a - c[2] * z + 3 * c[0] * np.eye(8)
    slopes = [2 * np.sum(whole * x) for x in (a + 3 * np.eye(8), -a / c[1] ** 2, -z)]
    value, gradient = jax.jit(jax.value_and_grad(second_moment))(c, h)
    assert_allclose([value, *gradient], [np.sum(whole**2), *slopes])


def test_a_cell_of_several_sites_and_a_lattice_with_a_basis():
    rung, legs = S(0, 0) @ S(0, 1), S(0, 0) @ S(1, 0) + S(0, 1) @ S(1, 1)
    h = chain(rung) + legs - 0.2 * SPIN.Sz(0, 1) + 1
    assert_same(h, chain(rung + legs - 0.2 * SPIN.Sz(0, 1) + 1), 2)
    lattice = cj.lattices.honeycomb()
    bonds, further = sum(S(*a) @ S(*b) for a, b in lattice.bonds), S(0, 0, 0) @ S(1, 0, 0)
    h = 2 * cj.Hamiltonian.on(lattice, bonds) + further + 1
    assert_same(h, cj.Hamiltonian.on(lattice, 2 * bonds + further + 1), (2, 2), True)


def test_the_operators_of_a_formula_act_on_a_whole_cell():
    h = cj.models.ladder()
    triplets = chain(S(0, 0) @ S(0, 1) + 3 / 4)
    found, expected = h - 0.4 * h.formula().site.n(0), h - 0.4 * triplets
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, expected)


def test_fermions_keep_their_signs_in_a_plane():
    def hop(*ends):
        return sum(F.cdag(0, 0) * F.c(*x) + F.cdag(*x) * F.c(0, 0) for x in ends)

    near, count = hop((1, 0), (0, 1)), cj.sites.Site(n=np.diag([0, 1])).n(0, 0)
    h = cj.Hamiltonian.on(SQUARE, count) - cj.Hamiltonian.on(SQUARE, near) + 0.4 * hop((1, 1))
    kx, ky = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in (3, 3)))
    band = 1 - 2 * np.cos(kx) - 2 * np.cos(ky) + 0.8 * np.cos(kx + ky)
    assert_allclose(np.linalg.eigvalsh(dense(h, (3, 3), True))[0], band[band < 0].sum())


def test_gauss_law_survives_a_change_of_sign():
    """The penalty for breaking it is no part of the sum."""
    one = np.eye(2)
    links = cj.sites.Site(E=np.kron(Z, one), left=np.kron(X, one), right=np.kron(one, X))
    site = links.with_flux([0, 0, 1, 1], [0, 1, 0, 1])
    flip = site.right(0) * site.left(1)
    weak, strong = (chain(site.E(0) + x * flip) for x in (0.5, 2))
    assert_same(2 * strong - weak, chain(site.E(0) + 3.5 * flip), 2)
    assert_same(strong - 1.5 * flip, weak, 2)
    # Each of the three links is a free spin in a tilted field.
    assert_allclose(np.linalg.eigvalsh(dense(-weak, 3, True))[0], -3 * np.hypot(1, 0.5))
    with pytest.raises(ValueError, match="Gauss's law"):
        weak + chain(links.left(0))


def test_a_cutoff_is_remembered():
    boson = cj.sites.Boson(4)
    h = chain([np.zeros((4, 4))]) + chain(boson.n(0) - 3 * boson.phi(0))
    expected = chain(boson.n(0) - 3 * boson.phi(0))
    assert jax.tree.structure(2 * h + 1) == jax.tree.structure(expected)


def test_observables_are_kept_unscaled_unless_a_name_has_two_meanings():
    wave = cj.Modulated(P.Z(0), np.pi)
    g = chain(P.Z(0), observables={"m": P.X(0), "staggered": wave, "clash": P.Z(0)})
    h = chain(P.X(0) * P.X(1), observables={"m": [X], "clash": wave, "z": P.Z(0)})
    with pytest.warns(RuntimeWarning, match="'clash' differs") as caught:
        found = 3 * g - h
    with pytest.warns(RuntimeWarning, match="'clash' differs"):
        traced = jax.jit(lambda x: x * g - h)(3.0)
    observables = {"m": P.X(0), "staggered": wave, "z": P.Z(0)}
    expected = chain(3 * P.Z(0) - P.X(0) * P.X(1), observables=observables)
    jax.tree.map(assert_allclose, (found, traced), (expected, expected))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.grad, jax.vmap])
def test_declared_symmetries_stay_if_they_hold(transform):
    declared = {
        "S": cj.Symmetry.su2(S(0)),
        "Sz": cj.Symmetry.u1(SPIN.Sz(0)),
        "flip": cj.Symmetry.cyclic(X, 2),
    }
    seen = []

    def record(x):
        h = (x * cj.models.heisenberg()).with_symmetries(declared)
        sums = h + x, h + x * (S(0) @ S(1)), h - x * SPIN.Sz(0), chain(x * SPIN.Sx(0)) + h
        seen.extend(sorted(own.symmetries) for own in sums)
        return x

    transform(record)(jnp.array([0, 0.3]) if transform is jax.vmap else 0.3)
    assert seen == [["S", "Sz", "flip"], ["S", "Sz", "flip"], ["Sz"], ["flip"]]


@pytest.mark.slow
def test_a_scan_from_a_point_with_more_symmetry():
    h = chain(-2 * P.Z(0)).with_symmetries({"flip": cj.Symmetry.cyclic(Z, 2)})
    fields = np.array([0, 0.1, 0.3])
    found = cj.scan(lambda x: h - x * P.X(0), fields, cj.Scheme(2, 1, 2), chunk=1)
    assert found.ok.all()
    assert_allclose(found.energy, -np.hypot(2, fields))


@pytest.mark.slow
def test_an_effective_model_keeps_its_open_ends():
    h = cj.renormalize(cj.models.ising(0.3), QUICK).hamiltonian
    further = P.X(0) * P.X(2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = dense(chain(further) - 2 * h + h / 2)
    assert_allclose(found, dense(chain(further)) - 1.5 * dense(h), atol=1e-12)
    with pytest.warns(RuntimeWarning, match="lost its open ends"):
        dense(h + jax.tree.map(jnp.asarray, h))


@pytest.mark.slow
def test_an_effective_plane_with_a_diameter():
    scheme = cj.Scheme((1, 1), 2, 3, diameter=1.5)
    h = cj.renormalize(cj.models.transverse_ising(3, lattice=SQUARE), scheme).hamiltonian
    near, far = P.Z(0, 0) + P.X(0, 0) * P.X(0, 1), P.X(0, 0) * P.X(2, 0)
    assert (h + near).shapes == h.shapes and len((h + far).shapes) > len(h.shapes)
    for operator in near, far:
        other = cj.Hamiltonian.on(h.lattice, operator)
        expected = dense(h, (3, 3), True) + dense(other, (3, 3), True)
        assert_allclose(dense(h + operator, (3, 3), True), expected, atol=1e-12)
        assert_same(other + h, h + operator, (3, 3), True)


@pytest.mark.slow
def test_a_chemical_potential_on_an_effective_model_of_fermions():
    def effective(t):
        hop = t * F.cdag(0) * F.c(1)
        model = chain(hop + hop.dagger() + 1.2 * F.n(0))
        return cj.renormalize(model, cj.Scheme(2, 2, 2)).hamiltonian

    h = effective(1.0)
    expected = dense(h, 3, True) - 0.7 * open_chain([np.diag([0, 1])], 3)
    assert_allclose(dense(h - 0.7 * F.n(0), 3, True), expected, atol=1e-12)
    shifted = jax.jit(lambda h, site: h - 0.7 * site.n(0), static_argnums=1)
    assert_allclose(dense(shifted(h, F), 3, True), expected, atol=1e-12)
    holes = cj.sites.Site(n=np.diag([0, 1])).with_fermions([1, 0])
    assert np.isnan(shifted(h, holes).terms[0]).all()
    for misfit in holes.n(0), P.X(0):
        with pytest.raises(ValueError, match="which states hold a fermion"):
            h + misfit


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda h: h + cj.models.heisenberg(lattice=SQUARE), ValueError, "same lattice.*a chain"),
        (lambda h: h + cj.models.potts(1), ValueError, r"\[2\] states in one"),
        (lambda h: h + cj.sites.Spin(1).Sz(0), ValueError, "another kind"),
        (lambda h: h + P.Z(0, 1), ValueError, "outside the cell"),
        (lambda h: h + F.n(0), ValueError, "of kind 'spin'"),
        (lambda h: h + chain(F.n(0)), ValueError, "of kind 'spin'"),
        (lambda h: h + 1j * P.Z(0), ValueError, "Hermitian"),
        (lambda h: h * h, TypeError, "numbers alone"),
        (lambda h: h * P.Z(0), TypeError, "numbers alone"),
        (lambda h: 1j * h, ValueError, "real and finite"),
        (lambda h: h + np.nan, ValueError, "real and finite"),
        (lambda h: np.ones(2) * h, ValueError, "one number"),
        (lambda h: h + "1", TypeError, "Expected a Hamiltonian"),
    ],
)
def test_what_cannot_be_added(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt(chain(P.Z(0) + P.X(0) * P.X(1)))
