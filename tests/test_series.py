"""Power series and exact connected clusters: known coefficients, closed forms and boxes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import central_difference

L, P, S = cj.lattices, cj.sites.Pauli(), cj.sites.Spin(1 / 2).S
SQUARE, THREE, FOUR = L.square(), cj.Series(3), cj.Series(4)
K = np.array([(0, 0), (0.4, 1.3), (np.pi, -2.0)])


def connected(sites, **settings):
    return cj.Expansion(sites, clusters="connected", **settings)


def ising(lattice):
    return lambda field: cj.models.transverse_ising(field, lattice=lattice)


def coefficients(sums, x):
    return np.diff(sums, prepend=0) / x ** np.arange(np.shape(sums)[-1])


# The gaps' series in the ratio of the couplings, from an independent NumPy program.
GAPS = {
    "square": (
        ising(SQUARE),
        [2, -4, -2, -3, -4.5, -11, -20.5078125, -57.69921875, -114.8363037109, -350.1067199707],
    ),
    "triangular": (
        ising(L.triangular()),
        [2, -6, -6, -10.5, -31.5, -98.53125, -346.7109375, -1255.20556640625],
    ),
    "cubic": (ising(L.cubic()), [2, -6, -6, -15, -46.5, -172.5, -631.6171875]),
    "bilayer": (
        cj.models.bilayer,
        [1, -2, 0, -1.5, -1.5, -0.546875, 0.119140625, -4.2026367188],
    ),
    "columnar": (
        cj.models.columnar_dimers,
        [1, -1.5, -0.375, 0.03125, -0.3463541667, -0.8805067274, -0.1620975071],
    ),
    "shastry": (
        lambda dimer: cj.models.shastry_sutherland(1, dimer),
        [1, 0, -1, -0.5, -0.125, 0.15625, -0.0182291667, -0.4450954861, -0.7069408275],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GAPS)
def test_the_gaps_have_their_known_coefficients(name):
    family, known = GAPS[name]
    unit = 6 if known[0] == 2 else 2.6
    result = cj.solve(family(unit), cj.Series(len(known) - 1))
    # The weights cancel to about six digits.
    assert_allclose(coefficients(result.partial_sums.gap / unit, 1 / unit), known, 1e-8, 2e-9)


def test_the_square_ising_model_to_third_order():
    result = cj.solve(ising(SQUARE)(5), THREE)
    assert_allclose(coefficients(result.partial_sums.gap / 5, 0.2), GAPS["square"][1][:4])
    assert_allclose(coefficients(result.partial_sums.energy / 5, 0.2), [-1, 0, -0.5, 0], atol=1e-11)
    assert abs(result.gap - 5.4129) < result.gap_error and result.phase == cj.Phase.DISORDERED
    assert abs(result.energy + 5.1041873) < result.energy_error < 0.1
    assert result.message == "ok" and result.scheme == THREE


@pytest.mark.slow
def test_the_ising_chain_has_the_series_of_its_free_fermions():
    h = cj.Hamiltonian.chain(-P.Z(0) - 0.3 * P.X(0) * P.X(1), observables={"z": P.Z(0)})
    sums = cj.solve(h, cj.Series(7)).partial_sums
    x, k = (
        0.3 * np.exp(2j * np.pi * np.arange(64) / 64)[:, None],
        np.pi * (np.arange(99) + 0.5) / 99,
    )
    single = np.sqrt(1 + x**2 - 2 * x * np.cos(k))

    def taylor(values):
        return np.fft.fft(values, axis=0)[:8].real.cumsum(axis=0).T / 64

    assert_allclose(sums.energy, taylor(-single.mean(axis=1)), atol=1e-12)
    assert_allclose(
        sums.observables["z"], taylor(np.mean((1 - x * np.cos(k)) / single, 1)), atol=1e-12
    )
    assert_allclose(sums.dispersion(k)[:, 0], taylor(2 * single), atol=1e-12)


def without_symmetry(x):
    """It is complex, its bonds have directions, and its blocks' states move with the coupling."""
    h = -P.Z(0, 0) - 4 * x * P.X(0, 0) + x * (P.X(0, 0) * P.Y(1, 0) + P.Z(0, 0) * P.X(0, 1))
    bond = P.X(0, 0) * P.Y(1, 0)
    return cj.Hamiltonian.on(SQUARE, h, observables={"o": P.X(0, 0), "bond": bond})


def with_diagonals(x):
    h = -P.Z(0, 0) + x * P.X(0, 0) * (P.X(1, 0) + 0.7 * P.X(0, 1) + 0.5 * P.X(1, 1))
    return cj.Hamiltonian.on(SQUARE, h, observables={"o": P.X(0, 0)})


def with_three_sites(x):
    h = -P.Z(0) + x * (P.X(0) * P.Y(1) * P.Y(2) * 0.5 + P.X(0) * P.X(1))
    return cj.Hamiltonian.chain(h, observables={"o": P.X(0)})


def dimers(x, field=0):
    h = S(0, 0) @ S(0, 1) + x * (S(0, 1) @ S(1, 0) + 0.3 * S(0, 0) @ S(1, 0))
    h += field * (S(0, 0)[2] + S(0, 1)[2])
    return cj.Hamiltonian.chain(h, observables={"o": S(0, 0)[0] + 0.5 * S(0, 1)[2]})


def orthogonal_dimers(x):
    """A term turns one dimer at a time, so the series takes fewer blocks than its order has."""
    h = S(0, 0) @ S(0, 1) + x * (S(0, 0) + S(0, 1)) @ (S(1, 0) + 0.3 * S(1, 1) + 0.6 * S(-1, 1))
    bond = S(0, 0) @ S(1, 0)
    return cj.Hamiltonian.chain(h, observables={"o": S(0, 0)[2] + 0.2 * S(0, 1)[2], "bond": bond})


@pytest.mark.slow
def test_the_clusters_that_a_series_spares_add_nothing():
    """A faint term that turns two dimers makes it take them all."""

    def sums(faint):
        h = orthogonal_dimers(0.3) + cj.Hamiltonian.chain(faint * S(0, 1) @ S(1, 0))
        r = cj.solve(h, cj.Series(5)).partial_sums
        of_bands = r.dispersion(K[1]), r.weights("o", K[1]), r.structure_factor("o", K[1])
        return r.energy, r.observables["bond"], r.correlation("o", 5), r.hopping(5), *of_bands

    for found, expected in zip(sums(0), sums(1e-9), strict=True):
        assert_allclose(found, expected, atol=1e-7)


def pairing(x):
    f = cj.sites.Fermion()
    hops = f.cdag(0, 0) * f.c(1, 0) + f.cdag(0, 0) * f.c(0, 1) + 0.5j * f.c(0, 0) * f.c(0, 1)
    h = -2 * f.n(0, 0) + x * (hops + hops.dagger() + f.n(0, 0) * f.n(1, 0))
    return cj.Hamiltonian.on(SQUARE, h), {"o": f.c(0, 0)}


MODELS = {
    "without symmetry": (lambda x: (without_symmetry(x), None), 9, 1),
    "diagonals": (lambda x: (with_diagonals(x), None), 12, 1),
    "three sites": (lambda x: (with_three_sites(x), None), 9, 1),
    "dimers": (lambda x: (dimers(3 * x), None), 10, 2),
    "dimers in a field": (lambda x: (dimers(3 * x, 0.3), None), 10, 2),
    "pairing": (pairing, 9, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_weak_couplings_give_all_that_boxes_do(name):
    """Boxes share no solver with these. What either leaves out is of order five, about 1e-7."""
    build, sites, block = MODELS[name]
    h, operators = build(0.02)
    k, far = (K, (1, 1)) if h.lattice else (K[:, 1], 2)

    def numbers(scheme):
        r = cj.solve(h, scheme, operators=operators).partial_sums
        of_bands = r.dispersion(k), r.weights("o", k), r.structure_factor("o", k)
        every = r.energy, r.gap, *r.observables.values(), *of_bands, r.correlation("o", far)
        return np.concatenate([np.ravel(x[..., -1]) for x in every])

    expected = numbers(cj.Expansion(sites))
    assert_allclose(numbers(FOUR), expected, atol=3e-6)
    assert_allclose(
        numbers(connected((7 if name == "three sites" else 5) * block)), expected, atol=3e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("lattice", [L.kagome(), L.triangular()])
def test_triangles_give_what_a_series_does_at_weak_coupling(lattice):
    """Four triangles hold all processes of order four, and order five is about 1e-6."""
    bonds = sum((1 + i / 5) * P.X(*a) * P.X(*b) for i, (a, b) in enumerate(lattice.bonds))
    field, probe = (sum(x(*site) for site in lattice.sites) for x in (P.Z, P.X))
    h = cj.Hamiltonian.on(lattice, 0.02 * bonds - field, observables={"o": probe})

    def numbers(scheme):
        r = cj.solve(h, scheme).partial_sums
        of_bands = r.dispersion(K[1]), r.weights("o", K[1]), r.structure_factor("o", K)
        return np.concatenate([np.ravel(x[..., -1]) for x in (r.energy, *of_bands)])

    assert_allclose(numbers(cj.Expansion(9, clusters="units")), numbers(cj.Series(5)), atol=5e-6)


@pytest.mark.slow
def test_an_insulator_with_filled_and_empty_sites_has_its_free_bands():
    f, lattice = cj.sites.Fermion(), L.honeycomb()
    hops = sum(f.cdag(*a) * f.c(*b) for a, b in lattice.bonds)
    h = cj.Hamiltonian.on(lattice, f.n(0, 0, 0) - 1.5 * f.n(0, 0, 1) + 0.1 * (hops + hops.dagger()))
    result = cj.solve(h, cj.Series(7))

    def half_width(k):
        phases = np.exp(1j * k @ np.array([(0, 0), *lattice.vectors]).T)
        return np.hypot(1.25, 0.1 * np.abs(phases.sum(axis=1)))

    zone = np.array(list(np.ndindex(30, 30))) / 30 @ (2 * np.pi * np.linalg.inv(lattice.vectors).T)
    # Order 8 is about 1e-6 for the bands. Hexagons, which show the fermions' signs, come at 6.
    assert_allclose(result.energy, (-0.25 - half_width(zone).mean()) / 2, atol=1e-7)
    assert_allclose(result.dispersion(K), half_width(K)[:, None] + [-0.25, 0.25], atol=1e-6)


@pytest.mark.slow
def test_exact_clusters_of_the_shastry_sutherland_model():
    result = cj.solve(cj.models.shastry_sutherland(0.5), connected(10))
    assert_allclose(result.partial_sums.gap[2:], [0.684256, 0.677988, 0.676815], atol=1e-6)
    assert_allclose(result.partial_sums.energy, -3 / 8, atol=1e-11)
    assert abs(result.gap - 0.6767) < result.gap_error < 0.005
    assert result.scheme.block == L.Groups([[(0, 0, 0), (0, 0, 1)], [(0, 0, 2), (-1, 1, 3)]])


@pytest.mark.slow
def test_given_groups_and_moved_ones_give_the_same_scattering():
    h, given = cj.models.shastry_sutherland(0.3), [[(0, 0, 1), (0, 0, 0)], [(1, 0, 2), (0, 1, 3)]]
    found, own = (cj.solve(h, cj.Series(3, block=block)) for block in (None, L.Groups(given)))
    assert_allclose(own.weights("staggered", K), found.weights("staggered", K), atol=1e-9)
    assert_allclose(own.structure_factor("staggered", K), found.structure_factor("staggered", K))


@pytest.mark.slow
def test_the_strongest_bonds_make_the_blocks():
    lattice = L.honeycomb()
    for strong, (a, b) in enumerate(lattice.bonds):
        h = sum(
            (1 if i == strong else 0.2) * S(*x) @ S(*y) for i, (x, y) in enumerate(lattice.bonds)
        )
        result = cj.solve(cj.Hamiltonian.on(lattice, h), cj.Series(2))
        ((first, second),) = result.scheme.block.blocks
        assert tuple(np.subtract(second, first) * (1 - 2 * a[2])) == tuple(np.subtract(b, a))
        # Each of the two other bonds of a dimer gains 3/32 J'² in second order.
        assert_allclose(result.partial_sums.energy[2], -3 / 8 - 3 / 32 * 0.04)


@pytest.mark.slow
def test_a_family_that_only_rescales_its_series_gives_what_each_member_does():
    def solved(field):
        h = cj.Hamiltonian.on(SQUARE, 3 - field * P.Z(0, 0) - P.X(0, 0) * (P.X(1, 0) + P.X(0, 1)))
        r = cj.solve(h, THREE, observables={"o": 2 * P.X(0, 0) + 0.5 * P.Z(0, 0)}).partial_sums
        return r.energy, r.observables["o"], r.weights("o", K)[:, 0], r.structure_factor("o", K)

    for found, expected in zip(jax.vmap(solved)(np.array([4.0, 7])), solved(7.0), strict=True):
        assert_allclose(found[1], expected, atol=1e-11)


def anisotropic(x):
    """At zero, its two bonds are alike."""
    h = -P.Z(0, 0) - P.X(0, 0) * (0.1 * P.X(1, 0) + (0.1 + x) * P.X(0, 1))
    return cj.Hamiltonian.on(SQUARE, h, observables={"o": P.X(0, 0)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "x", "scheme"),
    [(anisotropic, 0.0, THREE), (without_symmetry, 0.1, THREE), (anisotropic, 0.0, connected(4))],
)
def test_two_derivatives_match_finite_differences(family, x, scheme):
    def numbers(x):
        r = cj.solve(family(x), scheme).partial_sums
        return jnp.stack([r.energy[-1], r.dispersion(K[1])[0, -1], r.weights("o", K[1])[0, -1]])

    assert_allclose(jax.jacrev(numbers)(x), central_difference(numbers, x, 1e-5), atol=1e-7)
    curvature = (numbers(x + 2e-4) - 2 * numbers(x) + numbers(x - 2e-4)) / 4e-8
    assert_allclose(jax.jacfwd(jax.jacfwd(numbers))(x), curvature, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [THREE, connected(6)])
def test_jit_and_vmap_agree_and_one_bad_point_spares_the_others(scheme):
    def solved(field):
        return cj.solve(dimers(0.2, field), scheme)

    for run in jax.vmap(solved), jax.jit(jax.vmap(solved)):
        batch = run(np.array([0.1, np.nan, -0.3, 2.0]))
        assert batch.status.tolist() == [0, cj.Status.NOT_FINITE, 0, cj.Status.POOR_REFERENCE]
        assert_allclose(batch.gap[::2], [solved(0.1).gap, solved(-0.3).gap], atol=1e-9)
    assert solved(2.0).ok


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [THREE, connected(3)])
def test_a_gradient_lowers_for_cuda(scheme):
    slope = jax.jit(jax.grad(lambda x: cj.solve(ising(SQUARE)(x), scheme).gap))
    text = jax.export.export(slope, platforms=["cuda"])(5.0).mlir_module()
    assert "cusolver" in text and "lapack" not in text


@pytest.mark.slow
def test_a_band_that_can_decay_is_reported():
    """The third state of a site has the energy of two of the second."""
    b = cj.sites.Boson(3)
    hop = b.adag(0) * b.a(1)
    h = cj.Hamiltonian.chain(b.n(0) + 0.05 * (hop + hop.dagger()))
    assert_allclose(cj.solve(h, THREE).gap, 0.9)
    result = cj.solve(h, cj.Series(3, bands=2))
    assert np.isnan(result.gap) and np.isnan(result.dispersion(0.0)).all()
    assert "can decay" in result.message and abs(result.energy) < 1e-12


@pytest.mark.slow
def test_a_gapless_chain_and_a_bound_pair_get_no_gap():
    critical = cj.solve(cj.models.heisenberg(), cj.Series(5, block=2))
    assert critical.gap <= critical.gap_error and critical.phase == cj.Phase.UNKNOWN
    # Its lightest meson lies across two cells as often as within one.
    meson = cj.solve(cj.models.schwinger(1.0), FOUR)
    assert np.isnan(meson.gap) and "such as a bound pair" in meson.message


@pytest.mark.slow
def test_a_cutoff_that_only_the_couplings_reach_is_flagged():
    b = cj.sites.Boson(3)

    def status(pairing):
        create = b.adag(0) * b.adag(1)
        result = cj.solve(cj.Hamiltonian.chain(b.n(0) + pairing * (create + create.dagger())), FOUR)
        assert not result.observables and not result.partial_sums.observables
        return result.status

    assert jax.vmap(status)(np.array([1e-3, 0.3])).tolist() == [0, cj.Status.CUTOFF_TOO_LOW]


def test_a_closed_gap_and_a_degenerate_block_are_flagged():
    for field in 2.0, 0.0:
        with pytest.warns(RuntimeWarning, match="gap has closed, or the blocks' ground states"):
            assert cj.solve(ising(SQUARE)(field), THREE).status == cj.Status.POOR_REFERENCE


@pytest.mark.slow
def test_a_first_order_transition_is_flagged():
    """A single particle costs energy, but a full lattice gains it."""
    n, x = np.diag([0.0, 1]), np.array([[0.0, 1], [1, 0]])
    h = cj.Hamiltonian.chain([n, -1.5 * np.kron(n, n) - 0.01 * np.kron(x, x)])
    with pytest.warns(RuntimeWarning, match="contradicts"):
        assert cj.solve(h, THREE).status == cj.Status.WRONG_GROUND_STATE


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.Series(1), "order=2 or more"),
        (lambda: cj.Series(4, bands=0), "bands"),
        (lambda: cj.Expansion(clusters="all"), "'connected' or 'units'"),
        (lambda: connected(6, reference=[1, 0]), "no reference"),
        (lambda: L.Groups([[(0, 0, 0)], [(0, 0, 1), (0, 0, 2)]]), "equally many"),
        (lambda: cj.Expansion(block=L.Groups([[(0, 0)]])), "for a Series and for connected"),
        (lambda: cj.solve(ising(SQUARE)(5), connected(2)), "sites=3 or more"),
        (lambda: cj.solve(ising(SQUARE)(5), cj.Series(bands=2)), "only 1 excited"),
        (
            lambda: cj.solve(ising(L.honeycomb())(5), cj.Series(block=L.Groups([[(0, 0, 0)]]))),
            "each of a cell's 2 site",
        ),
        (lambda: cj.critical_point(ising(None), (0, 2), cj.Expansion(), gap_exponent=1), "Series"),
    ],
)
def test_bad_input_names_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_high_an_order_is_refused():
    with pytest.raises(MemoryError, match="Lower the order"):
        cj.solve(ising(L.fcc())(20), cj.Series(30))
