"""Two dimensions."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import corejax as cj
from corejax.lattices import Lattice, Tile, honeycomb, kagome, square, triangular
from helpers import central_difference
from lattice_reference import on_blocks, on_points
from reference import X, Z, kron, random_hermitian

on, p, S, SQUARE = cj.Hamiltonian.on, cj.sites.Pauli(), cj.sites.Spin().S, square()
PLAQUETTES = cj.Scheme((2, 2), 2, 2)
STAGGERED = cj.Modulated(p.X(0, 0))


def heisenberg(lattice):
    return on(lattice, sum(S(*a) @ S(*b) for a, b in lattice.bonds))


def ising(field, along_x=1, along_y=1):
    bonds = along_x * p.X(0, 0) * p.X(1, 0) + along_y * p.X(0, 0) * p.X(0, 1)
    return on(SQUARE, -field * p.Z(0, 0) - bonds, observables={"m": p.X(0, 0), "s": STAGGERED})


def terms_of(h):
    return dict(zip(h.shapes, map(np.asarray, h.terms), strict=True))


@pytest.mark.parametrize(
    ("lattice", "fixed", "free"),
    [
        (SQUARE, [1, 2, 6, 19, 63, 216], [1, 1, 2, 5, 12, 35]),
        (triangular(), [1, 3, 11, 44, 186], [1, 1, 3, 7, 22]),
        (honeycomb(), [2, 3, 6, 14, 36, 94], [1, 1, 1, 3, 4, 12]),
    ],
    ids=["polyominoes", "polyhexes", "polyiamonds"],
)
def test_the_numbers_of_clusters_are_the_known_ones(lattice, fixed, free):
    for distinct, counts in ((False, fixed), (True, free)):
        sizes = list(map(len, lattice.clusters(len(counts), distinct=distinct)))
        assert np.bincount(sizes)[1:].tolist() == counts


def test_a_diameter_limits_the_clusters():
    assert list(map(len, SQUARE.clusters(9, 1.41))) == [1, 2, 2, 3, 3, 3, 3, 4]
    assert list(map(len, kagome().clusters(9, 1))) == 3 * [1] + 6 * [2] + 2 * [3]


def test_a_diagonal_coupling_counts_once_on_a_torus():
    h = on(SQUARE, p.X(0, 0) * p.Z(1, 1) + 2 * p.Z(0, 0) * p.Z(0, 1))

    def product(**factors):
        return kron(*(factors.get(f"s{x}{y}", np.eye(2)) for x, y in np.ndindex(3, 3)))

    expected = sum(
        product(**{f"s{x}{y}": X, f"s{(x + 1) % 3}{(y + 1) % 3}": Z})
        + 2 * product(**{f"s{x}{y}": Z, f"s{x}{(y + 1) % 3}": Z})
        for x, y in np.ndindex(3, 3)
    )
    assert_allclose(h.sparse((3, 3), periodic=True).toarray(), expected)
    assert {n: float(c) for n, c in h.couplings().items() if c} == {
        "x(0,0) z(1,1)": 1,
        "z(0,0) z(0,1)": 2,
    }
    assert repr(h) == "H = sum_xy [X(x,y) Z(x+1,y+1) + 2 Z(x,y) Z(x,y+1)]"


@pytest.mark.slow
@pytest.mark.parametrize(
    "isotropic", [False, True], ids=["every cluster solved", "one of each class"]
)
def test_each_cluster_has_the_levels_that_numpy_gives_it(isotropic):
    rng = np.random.default_rng(0)
    site = cj.sites.Site(**{name: random_hermitian(rng, 3) for name in "abc"})
    second = site.b(0, 0) * site.b(0, 1) if isotropic else site.b(0, 0) * site.c(0, 1)
    h = on(SQUARE, 3 * site.a(0, 0) + 0.2 * (site.b(0, 0) * site.b(1, 0) + second))
    new = cj.renormalize(h, cj.Scheme((1, 1), 2, 3, regroup=False)).hamiltonian
    assert new.lattice == SQUARE and len(new.terms) == 9
    for shape in new.shapes:
        found = np.linalg.eigvalsh(on_points(terms_of(new), list(shape)))
        assert_allclose(
            np.diff(found), np.diff(on_blocks(terms_of(h), (1, 1), 2, shape)), atol=1e-10
        )


@pytest.mark.slow
def test_regrouping_keeps_the_operator_and_the_lattices_symmetry():
    spin = cj.sites.Spin(1)
    h = on(
        SQUARE,
        spin.Sz(0, 0)
        + 0.3 * spin.Sz(0, 0) ** 2
        + 0.2 * sum(spin.Sx(*a) * spin.Sx(*b) for a, b in SQUARE.bonds),
    )
    plain, regrouped = (
        cj.renormalize(h, cj.Scheme((1, 1), 2, 4, diameter=1.41, regroup=flag)).hamiltonian
        for flag in (False, True)
    )
    assert_allclose(*(x.matrix((2, 3), periodic=True) for x in (plain, regrouped)), atol=1e-12)
    sizes = [np.linalg.norm(term) for term in regrouped.terms]
    assert sizes[3] > 1e-4 and np.abs(plain.terms[3] - regrouped.terms[3]).max() > 1e-6
    assert_allclose(sizes[3:7], sizes[3], rtol=1e-10)


@pytest.mark.slow
def test_a_cluster_that_no_coupling_connects_has_no_connected_term():
    """With rows that do not couple, the plane is the chain."""
    new = cj.renormalize(ising(1.5, 1, 0), cj.Scheme((2, 1), 2, 3, min_overlap=0.1)).hamiltonian
    chain = cj.renormalize(
        cj.Hamiltonian.chain([-1.5 * Z, -kron(X, X)]), cj.Scheme(2, 2, 3, min_overlap=0.1)
    )
    rows = []
    for shape, term in terms_of(new).items():
        if {y for _, y in shape} == {0}:
            rows.append(term)
        else:
            assert np.abs(term).max() < 1e-12
    for found, expected in zip(rows, chain.hamiltonian.terms, strict=True):
        assert_allclose(found, expected, atol=1e-11)


@pytest.mark.slow
def test_a_wave_keeps_its_phases_on_clusters_that_are_turned():
    """Every state is kept, so the step must give the observable back."""
    bond = p.Z(0, 0) * p.X(1, 0) + 2 * p.X(0, 0) * p.Z(0, 1) * p.X(1, 1)
    wave = cj.Modulated(bond, (2 * np.pi / 3, 4 * np.pi / 5))
    h = on(SQUARE, -p.Z(0, 0) + 0 * p.X(0, 0) * p.X(1, 1), observables={"o": wave})
    new = cj.renormalize(h, cj.Scheme((1, 1), 2, 3)).hamiltonian
    for found, expected in zip(new.observables["o"], h.observables["o"], strict=True):
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.slow
def test_two_plaquettes_of_the_heisenberg_model():
    new = cj.renormalize(heisenberg(SQUARE), cj.Scheme((2, 2), 4, 2, regroup=False)).hamiltonian
    assert_allclose(np.linalg.eigvalsh(new.terms[0]), [-2, -1, -1, -1], atol=1e-12)
    for size in ((2, 1), (1, 2)):
        assert_allclose(
            np.linalg.eigvalsh(new.matrix(size))[:4], [-4.29306646] + 3 * [-3.52286011], atol=1e-8
        )


def test_the_ising_model_in_both_phases_and_along_a_scan():
    result = cj.scan(ising, [0, 0.3, 2, 5, 20], PLAQUETTES)
    assert result.fixed_point.tolist() == 3 * [cj.FixedPoint.ORDERED] + 2 * [
        cj.FixedPoint.DISORDERED
    ]
    assert np.isnan(result.gap[:3]).all() and "gap is NaN" in result.message
    # Perturbation theory in the bonds.
    assert_allclose([result.energy[0], result.energy[-1]], [-2, -20 - 1 / 40], atol=3e-4)
    assert_allclose(result.gap[-1], 40 - 4, rtol=0.03)
    assert_allclose(result.observables["m"][np.array([0, 3, 4])], [1, 0, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(-1, -1), (-1, 1)])
def test_antiferromagnets_are_the_ferromagnet_with_turned_spins(signs):
    ferro, anti = (cj.scan(lambda h, s=s: ising(h, *s), 2, PLAQUETTES) for s in ((1, 1), signs))
    assert_allclose(anti.energy, ferro.energy, atol=1e-10)
    expected = ferro.observables["m"] if signs == (-1, -1) else 0
    assert_allclose([anti.observables["m"], anti.observables["s"]], [0, expected], atol=1e-8)


@pytest.mark.slow
def test_a_derivative_that_breaks_the_rotation():
    @jax.value_and_grad
    def energy(along_x):
        return cj.flow(ising(5.0, along_x), PLAQUETTES).energy

    assert_allclose(
        energy(1.0)[1], central_difference(lambda x: energy(x)[0], 1.0, 1e-5), atol=1e-7
    )


@pytest.mark.slow
def test_the_critical_field_at_range_two():
    point = cj.critical_point(ising, (3, 4), PLAQUETTES, tolerance=1e-3)
    assert point.ok and point.continuous
    below, above = cj.scan(ising, point.value + np.array([-2e-3, 2e-3]), PLAQUETTES).fixed_point
    assert (below, above) == (cj.FixedPoint.ORDERED, cj.FixedPoint.DISORDERED)
    assert_allclose(point.value, 3.04438, rtol=0.17)


@pytest.mark.slow
def test_a_ground_state_that_cannot_be_proved_is_not_reported():
    lattice = triangular()
    h = on(lattice, sum(p.Z(*a) * p.Z(*b) for a, b in lattice.bonds) + 3 * p.Z(0, 0))
    with pytest.warns(RuntimeWarning):
        assert not cj.flow(h, cj.Scheme((2, 2), 2, 1), max_steps=1).ok


@pytest.mark.slow
def test_the_triangles_of_the_kagome_lattice_form_a_triangular_one():
    lattice = kagome()
    bonds = sum(p.X(*a) * p.X(*b) for a, b in lattice.bonds)
    h = on(lattice, -20 * sum(p.Z(*site) for site in lattice.sites) - bonds)
    assert cj.renormalize(h, cj.Scheme((1, 1), 1, 2)).hamiltonian.lattice == triangular()
    assert_allclose(cj.flow(h, cj.Scheme((1, 1), 1, 2)).energy, -20 - 1 / 40, atol=1e-3)


def test_a_turned_tile_and_a_lattice_of_ones_own():
    cross = Tile([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)], [(2, 1), (-1, 2)])
    own = Lattice([(3, 0), (0, 3)], [((1, 0), (0, 0)), ((5, 5), (5, 6))])
    h = on(own, -20 * p.Z(0, 0) - sum(p.X(*a) * p.X(*b) for a, b in own.bonds))
    new = cj.renormalize(h, cj.Scheme(cross, 1, 2)).hamiltonian
    assert new.lattice == SQUARE
    assert_allclose(new.couplings()["1"] / 5, -20 - 1 / 40 - 15 / 32 / 20**3, atol=2e-5)


def test_the_drawing_shows_one_cluster_of_each_class():
    ax = cj.plot.lattice(SQUARE, cj.Scheme((2, 2), 2, 3), ax=Figure().subplots())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["1 block × 1", "2 blocks × 2", "3 blocks × 2", "3 blocks × 4"]


def step(block, lattice=SQUARE, **options):
    return cj.renormalize(heisenberg(lattice), cj.Scheme(block, 1, 2, **options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: step(Tile([(0, 0), (2, 0)], [(2, 0), (0, 1)])),
            "do not tile.*several of them hold",
        ),
        (lambda: step(Tile([(0, 0), (1, 0), (0, 1)], [(2, 0), (0, 2)])), "do not tile.*room for 4"),
        (lambda: Tile([(0, 0)], [(1, 0), (2, 0)]), "not parallel"),
        (lambda: step(2), r"must be \(cells, cells\) or a Tile"),
        (lambda: cj.flow(cj.models.ising(0.3), PLAQUETTES), "must be a number of sites"),
        (lambda: cj.Scheme(diameter=2), "for two dimensions"),
        (lambda: cj.flow(heisenberg(honeycomb()), cj.Scheme((1, 1), 4, 2)), "another kind"),
        (lambda: cj.flow(ising(1), cj.Scheme((2, 1), 2, 2)), "another kind or shape"),
        (lambda: cj.flow(on(SQUARE, p.X(0, 0) * p.X(1, 1)), PLAQUETTES), "Use range=3"),
        (lambda: on(honeycomb(), p.X(0, 0)), r"\(x, y, site\)"),
        (lambda: on(SQUARE, p.X(0, 0) * p.X(9, 9)), "Add a bond"),
        (lambda: on(SQUARE, p.X(0, 0) * p.X(2, 0)).matrix((2, 2), periodic=True), "wrap round"),
        (lambda: ising(1).matrix(3), r"\(cells, cells\)"),
        (lambda: Lattice([(1, 0), (0, 1)], [((0, 0), (0, 0))]), "different positions"),
        (lambda: cj.cluster_sum(ising(1), 1, 2), r"must be \(cells, cells\)"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()
