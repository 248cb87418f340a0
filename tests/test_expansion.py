"""Sums over boxes, against exact solutions and the values of an independent SciPy program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
from corejax._sequences.orders import limit_of
from helpers import XX, YY, ZZ, central_difference, chain, random_gapped_terms, rotated
from reference import X, Z, kron, random_hermitian, random_isometry

SQUARE, K = cj.lattices.square(), np.linspace(0, np.pi, 7)
EIGHT, SIX, FOUR, THREE = map(cj.Expansion, (8, 6, 4, 3))


def ising(g):
    return chain([-Z, -g * XX])


def square(field):
    return cj.models.transverse_ising(field, lattice=SQUARE)


def covers(result, number, exact, widest, slack=0):
    """``number`` reads the same quantity from a solution and from its errors."""
    value, error = np.asarray(number(result)), np.asarray(number(result.errors))
    assert (np.abs(value - exact) <= error + slack).all()
    assert error.max() < widest


@pytest.mark.slow
def test_the_ising_chain_has_its_exact_band_weights_and_correlations():
    g, result = 0.4, cj.solve(ising(0.4), EIGHT)
    single = np.sqrt(1 + g**2 - 2 * g * np.cos(K))
    exact = cj.models.ising_exact(2 / np.pi * np.arctan(g)).energy * np.hypot(1, g)
    assert result.message == "ok" and result.gap_momentum == 0
    covers(result, lambda r: r.energy, exact, 1e-7)
    covers(result, lambda r: r.gap, 2 - 2 * g, 1e-4)
    covers(result, lambda r: r.dispersion(K), 2 * single[:, None], 1e-3)
    weights = (1 - g**2) ** 0.25 / single[:, None]
    covers(result, lambda r: r.weights("magnetization", K), weights, 5e-3)
    for distance, known in {0: 1, 1: 0.20426, -2: 0.06173, 3: 0.02066}.items():
        # Those are from a ring of 14 sites, to five decimals.
        covers(result, lambda r, x=distance: r.correlation("magnetization", x), known, 1e-4, 1e-5)
    # Three particles carry the rest of the structure factor.
    assert_allclose(result.structure_factor("magnetization", K), weights[:, 0], rtol=2e-3)
    fine = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    fourier = np.mean(2 * np.sqrt(1 + g**2 - 2 * g * np.cos(fine)) * np.cos(fine))
    covers(result, lambda r: r.hopping(1), fourier, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("anisotropy", "field"), [(0.5, 2), (0.2, 1.3), (-0.7, 1.5)])
def test_the_xy_chain_has_its_exact_band(anisotropy, field):
    exact = 2 * np.hypot(field - np.cos(K), anisotropy * np.sin(K))
    result = cj.solve(cj.models.xy(anisotropy, field), EIGHT)
    covers(result, lambda r: r.dispersion(K), exact[:, None], 0.02)


@pytest.mark.slow
def test_the_symmetric_reference_stays_past_the_mean_field_transition_and_then_yields():
    covers(cj.solve(ising(0.8), EIGHT), lambda r: r.gap, 0.4, 0.01)
    ordered = cj.solve(ising(1.5), EIGHT)
    covers(ordered, lambda r: r.observables["magnetization"], (1 - 1.5**-2) ** 0.125, 1e-4)
    assert ordered.ok and np.isnan(ordered.gap) and "kink" in ordered.message


def test_a_ferromagnet_without_a_field_is_ordered_along_its_observable():
    for sign in (1, -1):
        result = cj.solve(chain([0 * Z, XX + YY - 2 * ZZ], sign * Z), FOUR)
        assert_allclose([result.energy, result.observables["magnetization"]], [-2, 1])
        assert result.ok and np.isnan(result.gap)


@pytest.mark.slow
def test_a_real_hamiltonian_may_order_along_y():
    along_x, along_y = (cj.solve(chain([-Z, -1.5 * bond]), FOUR) for bond in (XX, YY))
    assert along_y.ok and abs(along_y.reference.imag).max() > 0.5
    assert_allclose(along_y.partial_sums.energy, along_x.partial_sums.energy, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("filled", [1, -1])
def test_free_fermions_with_pairing_and_a_minimum_at_no_special_momentum(filled):
    f = cj.sites.Fermion()
    h = 0.2 * f.cdag(0) * f.c(1) + 0.2 * f.cdag(0) * f.c(2) + 0.15 * f.c(0) * f.c(1)
    h = cj.Hamiltonian.chain(filled * (h + h.dagger() + 2 * f.n(0)))
    result = cj.solve(h, EIGHT, operators={"create": f.cdag(0)})

    def exact(k):
        normal = 2 + 0.4 * np.cos(k) + 0.4 * np.cos(2 * k)
        band = np.hypot(normal, 0.3 * np.sin(k))
        return band, (1 + filled * normal / band) / 2

    covers(result, lambda r: r.dispersion(K)[:, 0], exact(K)[0], 2e-3)
    covers(result, lambda r: r.weights("create", K)[:, 0], exact(K)[1], 2e-3)
    covers(result, lambda r: r.structure_factor("create", K), exact(K)[1], 2e-3)
    fine = np.linspace(0, np.pi, 10001)
    covers(result, lambda r: r.gap, exact(fine)[0].min(), 1e-3)
    assert_allclose(result.gap_momentum, fine[exact(fine)[0].argmin()], atol=5e-3)


@pytest.mark.slow
def test_blocks_of_two_fold_the_band_and_change_nothing_else():
    result = cj.solve(ising(0.3), cj.Expansion(8, block=2))
    single = np.sqrt(1.09 - 0.6 * np.cos([0.5, 0.5 + np.pi]))
    covers(result, lambda r: r.dispersion(0.5), 2 * single, 0.01)
    covers(result, lambda r: r.weights("magnetization", 0.5), [0.91**0.25 / single[0], 0], 0.03)
    expected = cj.solve(ising(0.3), EIGHT).correlation("magnetization", 1)
    covers(result, lambda r: r.correlation("magnetization", 1), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_uncoupled_pieces_get_no_hop_though_nothing_is_conserved(seed):
    field, bond = random_gapped_terms(seed)
    skipping = np.einsum("abcd,ef->aebcfd", bond.reshape(2, 2, 2, 2), np.eye(2)).reshape(8, 8)
    sums = cj.solve(chain([field, None, skipping]), SIX).partial_sums
    assert abs(sums.hopping(2)[..., -1]) > 0.01
    for distance in (1, 3):
        assert_allclose(sums.hopping(distance), 0, atol=1e-11)
        assert_allclose(sums.correlation("magnetization", distance), 0, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_chain_without_symmetry_agrees_with_a_ring_in_any_basis(seed):
    terms, rng = random_gapped_terms(seed), np.random.default_rng(seed)
    result, turned = (
        cj.solve(chain(own), SIX) for own in (terms, rotated(terms, random_isometry(rng, 2, 2)))
    )
    levels, vectors = np.linalg.eigh(chain(terms).matrix(9, periodic=True))
    covers(result, lambda r: r.energy, levels[0] / 9, 1e-5, 1e-9)
    band = np.sort(result.dispersion(2 * np.pi * np.arange(9) / 9)[:, 0])
    assert_allclose(band, levels[1:10] - levels[0], atol=2e-4)
    assert_allclose(turned.dispersion(K), result.dispersion(K), atol=1e-8)
    summed = chain([X]).matrix(9) @ vectors[:, 0]
    weight = np.sum(abs(vectors[:, 1:10].conj().T @ summed) ** 2) / 9
    assert_allclose(result.weights("magnetization", 0), weight, atol=2e-4)


@pytest.mark.slow
def test_the_square_ising_model_in_both_phases():
    """The sums are those of SciPy programs. That which holds an ordered surface gives no gap."""
    table = {5: (-5.1041747, 5.439766), 4: (-4.1337202, 3.234940), 2: (-2.51126192, None)}
    limits = {5: (-5.1041873, 5.4129), 4: (-4.133835, 3.144), 2: (-2.511307, 5.270)}
    for field, (energy, gap) in table.items():
        result = cj.solve(square(field), cj.Expansion(9))
        assert_allclose(result.partial_sums.energy[-1], energy, atol=1e-7)
        if gap is not None:
            assert_allclose(result.partial_sums.gap[-1], gap, atol=1e-6)
        covers(result, lambda r: r.energy, limits[field][0], 1e-3)
        covers(result, lambda r: r.gap, limits[field][1], 0.2)
    covers(result, lambda r: r.observables["magnetization"], 0.8464, 2e-3)


@pytest.mark.slow
def test_the_square_ising_model_with_sixteen_sites():
    result = cj.solve(square(4), cj.Expansion(16))
    assert_allclose(result.partial_sums.gap[-2:], [3.188677, 3.166340], atol=1e-6)
    assert_allclose(result.energy, -4.133835, atol=1e-5)
    assert_allclose(result.gap, 3.144, rtol=2e-3)


@pytest.mark.slow
def test_stripes_and_an_antiferromagnet_are_the_ferromagnet_in_disguise():
    def model(jx, jy, wavevector):
        p = cj.sites.Pauli()
        h = p.X(0, 0) * (jx * p.X(1, 0) + 0.8 * jy * p.X(0, 1)) - 1.5 * p.Z(0, 0)
        order = {"order": cj.Modulated(p.X(0, 0), wavevector), "plain": p.X(0, 0)}
        return cj.solve(cj.Hamiltonian.on(SQUARE, h, observables=order), SIX)

    plain, k = model(-1, -1, 0.0), np.array([0.3, 1.1])
    for jx, jy in (1, 1), (-1, 1):
        shift = np.pi * (np.array([jx, jy]) > 0)
        other = model(jx, jy, tuple(shift))
        assert_allclose([other.energy, other.gap], [plain.energy, plain.gap], atol=1e-9)
        order = [other.observables["order"], other.observables["plain"]]
        assert_allclose(order, [plain.observables["plain"], 0], atol=1e-9)
        both = plain.partial_sums.dispersion([k, k + shift])[:, 0, -1]
        assert_allclose(other.partial_sums.dispersion(k)[:, -1], np.sort(both), atol=1e-9)
        for quantity in ("weights", "structure_factor"):
            ours = getattr(other.partial_sums, quantity)("plain", k + shift)[..., -1]
            expected = getattr(plain.partial_sums, quantity)("plain", k)[..., -1]
            assert_allclose(ours.sum(), expected.sum(), atol=1e-9)


@pytest.mark.slow
def test_the_neel_state_is_found_and_solved_in_sectors():
    result = cj.solve(cj.models.heisenberg(lattice=SQUARE), cj.Expansion(12, bands=0))
    assert_allclose(abs(result.reference), np.eye(2), atol=1e-12)
    # From a SciPy program, in the frame in which every other spin is turned over.
    assert_allclose(result.partial_sums.energy[-2:], [-0.6643635, -0.6662047], atol=1e-6)
    assert result.ok and "no band was asked for" in result.message


@pytest.mark.slow
def test_dimers_get_their_three_triplets():
    result = cj.solve(cj.models.dimerized(0.5), cj.Expansion(10))
    covers(result, lambda r: r.energy, -0.3884656, 1e-5, 1e-7)
    covers(result, lambda r: r.dispersion([0, np.pi]), [3 * [0.657477], 3 * [1.28024]], 0.02)
    ring = np.linalg.eigh(cj.models.dimerized(0.5).matrix(5, periodic=True))[1]
    staggered = cj.Hamiltonian.chain([(kron(Z, np.eye(2)) - kron(np.eye(2), Z)) / 2]).matrix(5)
    weights = (ring.T @ (staggered @ ring[:, 0])) ** 2 / 10
    # A ring of five dimers is good to a few per cent.
    assert_allclose(result.weights("staggered", 0), 3 * [weights[1:4].sum() / 3], rtol=0.04)
    assert_allclose(result.structure_factor("staggered", 0), weights.sum(), rtol=0.04)
    with pytest.warns(RuntimeWarning, match="cuts a degenerate level"):
        cj.solve(cj.models.dimerized(0.5), cj.Expansion(6, bands=2))


def test_the_cubic_lattice_follows_perturbation_theory():
    field = 40.0
    h = cj.models.transverse_ising(field, lattice=cj.lattices.cubic())
    result, k = cj.solve(h, cj.Expansion(4)), np.array([0.4, 1.0, 2.0])
    hop = 2 * np.cos(k).sum()
    assert_allclose(result.energy, -field - 3 / (4 * field), atol=1e-4)
    assert_allclose(result.dispersion(k), 2 * field - hop + (12 - hop**2) / (4 * field), atol=5e-3)
    assert "X(x,y,z+1)" in repr(h) and h.matrix((2, 2, 1)).shape == (16, 16)
    with pytest.raises(ValueError, match="Use solve"):
        cj.flow(h, cj.Scheme((2, 2, 2)))


@pytest.mark.slow
def test_a_given_reference_that_is_unstable_is_flagged():
    up = cj.Expansion(8, reference=[2, 0])
    assert_allclose(cj.solve(ising(0.4), up).gap, cj.solve(ising(0.4), EIGHT).gap, atol=1e-10)
    with pytest.warns(RuntimeWarning, match="far from the reference"):
        assert cj.solve(ising(1.5), up).status == cj.Status.POOR_REFERENCE


def summary(result):
    bands = result.dispersion(1.0)[0], result.weights("magnetization", 1.0)[0]
    return jnp.stack([result.energy, result.gap, result.observables["magnetization"], *bands])


def family(x):
    """It has a mean field, and changes in a direction without any symmetry."""
    change = random_hermitian(np.random.default_rng(0), 4, False)
    return chain([-Z - 0.3 * X, -0.3 * XX + 0.1 * kron(X, Z) + 0.1 * ZZ + x * change / 10])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [THREE, FOUR])
def test_derivatives_match_finite_differences(scheme):
    def numbers(x):
        return summary(cj.solve(family(x), scheme))

    slopes = jax.jacfwd(numbers)(0.2)
    assert_allclose(slopes, central_difference(numbers, 0.2, 1e-5), atol=1e-7)
    assert_allclose(jax.grad(lambda x: numbers(x).sum())(0.2), slopes.sum(), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [THREE, FOUR])
def test_jit_and_vmap_agree_and_one_bad_point_spares_the_others(scheme):
    grid = np.array([0.3, 0.8, np.nan, -1.6])
    eager = [cj.solve(ising(g), scheme) for g in grid[[0, 1, 3]]]
    for run in (
        jax.jit(jax.vmap(lambda g: cj.solve(ising(g), scheme))),
        jax.vmap(lambda g: cj.solve(ising(g), scheme)),
    ):
        batch = run(grid)
        assert batch.status.tolist() == [0, 0, cj.Status.NOT_FINITE, 0] and np.isnan(
            batch.energy[2]
        )
        for i, one in zip((0, 1, 3), eager, strict=True):
            assert_allclose([batch.energy[i], batch.gap[i]], [one.energy, one.gap], atol=1e-9)
        assert_allclose(batch.dispersion(K)[0, :, :1], eager[0].dispersion(K), atol=1e-9)


def ising_without_a_mirror(x):
    return chain([-Z - x * X, -0.3 * XX + x * kron(X, Z)])


def pairing_fermions(x):
    f = cj.sites.Fermion()
    hops = f.cdag(0) * f.c(1) + 0.5 * f.c(0) * f.c(1) + x * f.cdag(0) * f.c(2)
    return cj.Hamiltonian.chain(4 * f.n(0) + hops + hops.dagger() + x * f.n(0) * f.n(1))


@pytest.mark.slow
@pytest.mark.parametrize("family", [ising_without_a_mirror, pairing_fermions])
def test_boxes_that_find_their_sectors_under_jit_give_the_same_sums(family):
    """At zero the model has more symmetries, which the derivative breaks."""

    def sums(x):
        found = cj.solve(family(x), EIGHT).partial_sums
        return jnp.stack([found.energy, found.gap])

    both = jax.jit(lambda x: jax.jvp(sums, (x,), (1.0,)))
    for x in 0.0, 0.2:
        value, slope = both(x)
        assert_allclose(value, sums(x), atol=1e-9)
        assert_allclose(slope, central_difference(sums, x, 1e-4), atol=1e-6)


@pytest.mark.slow
def test_a_large_box_under_jit_gives_the_same_sums():
    """Its 2048 states take the plain recursion, in the full basis."""

    def sums(x):
        return cj.solve(ising_without_a_mirror(x), cj.Expansion(11)).partial_sums.gap

    assert_allclose(jax.jit(sums)(0.2), sums(0.2), atol=1e-8)


@pytest.mark.slow
def test_a_gradient_lowers_for_cuda():
    slope = jax.jit(jax.grad(lambda g: cj.solve(ising(g), THREE).gap))
    text = jax.export.export(slope, platforms=["cuda"])(0.3).mlir_module()
    assert "cusolver" in text and "lapack" not in text


limit = jax.jit(limit_of, static_argnames="ragged")


@given(st.floats(-0.8, 0.8), st.floats(0, 3), st.floats(0, 2))
def test_the_bar_covers_a_geometric_tail_times_a_power(ratio, power, offset):
    orders = np.arange(1, 8)
    value, error = limit(1 + ratio**orders / (orders + offset) ** power, 1e-12)
    assert abs(value - 1) <= error


@given(st.floats(1, 4), st.floats(0, 2))
def test_the_bar_covers_a_power(power, offset):
    value, error = limit(1 + 1 / (np.arange(1, 8) + offset) ** power, 1e-12)
    assert abs(value - 1) <= error < 0.2


def test_a_sequence_that_turns_ragged_is_cut_with_a_wider_bar():
    smooth = 1 + 0.2 ** np.arange(1, 8)
    value, error = limit(smooth + [0, 0, 0, 0, 0.01, 0.3, -3], 1e-12, ragged=True)
    assert abs(value - 1) < 0.01 <= error < 0.05
    assert np.isnan(limit(smooth, 1e-12, 2)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.solve(ising(0.3), cj.Scheme()), "A Scheme is for flow"),
        (lambda: cj.solve(square(3), cj.Expansion(3)), "sites=4 or more"),
        (lambda: cj.solve(square(3), cj.Expansion(400)), "Lower sites"),
        (lambda: cj.solve(square(3), cj.Expansion(block=2)), "block must be"),
        (lambda: cj.solve(ising(0.3), cj.Expansion(bands=2)), "1 excited states"),
        (lambda: cj.solve(ising(0.3), cj.Expansion(reference=[1, 0, 0])), "has 2 states"),
        (lambda: cj.solve(ising(0.3), FOUR, operators={"x": X}), "map names to operators"),
        (lambda: cj.Expansion(reference=[0, 0]), "not zero"),
        (lambda: cj.Expansion(wavevector=np.pi / 2), "π or 0"),
        (lambda: cj.Expansion(sites=4.0), "plain integer"),
        (lambda: cj.solve(ising(0.3), FOUR).weights("m", 0), "none of"),
        (lambda: cj.solve(ising(0.3), FOUR).correlation("magnetization", 4), "Raise sites"),
        (lambda: cj.solve(ising(0.3), FOUR).dispersion("X"), "real number"),
    ],
)
def test_bad_input_names_its_remedy(call, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        call()
