"""Magnetic cells of any size, spirals, and cells with sites of different kinds."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
from corejax._evidence import tori
from corejax._expansion.box_tables import Model
from corejax._expansion.boxes import patch_of
from corejax._expansion.candidates import marks_of
from corejax._expansion.real_frames import in_real_frames
from corejax._expansion.reference import Reference
from corejax._lattices.supercells import Supercell, alternating, spanned_by, supercells
from corejax._solve.cross_checks import CrossChecks
from helpers import central_difference
from reference import kron

SQUARE, TRIANGULAR = cj.lattices.square(), cj.lattices.triangular()
HONEYCOMB, THREE = cj.lattices.honeycomb(), [(1, 1), (0, 3)]
SIX, NINE, K = cj.Expansion(6), cj.Expansion(9), (4 * np.pi / 3, 0)
p, s, one = cj.sites.Pauli(), cj.sites.Spin(1 / 2), cj.sites.Spin(1)
S, on, slow = s.S, cj.Hamiltonian.on, pytest.mark.slow


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


def triangular(field=0.0, delta=1.0, **observables):
    bonds = (S(*a) @ S(*b) + (delta - 1) * s.Sz(*a) * s.Sz(*b) for a, b in TRIANGULAR.bonds)
    return on(TRIANGULAR, sum(bonds) - field * s.Sz(0, 0), observables=observables)


def ising(along, across=0.0, **observables):
    bonds = sum(p.Z(*a) * p.Z(*b) for a, b in TRIANGULAR.bonds)
    return on(TRIANGULAR, bonds - along * p.Z(0, 0) - across * p.X(0, 0), observables=observables)


def turned(pitch, delta=0.5):
    """An easy-plane ferromagnet in a field, with the spin at r turned by pitch·r about z."""
    total = -0.5 * s.Sz(0, 0)
    for step, angle in zip(((1, 0), (0, 1)), pitch, strict=True):
        along = s.Sx(0, 0) * s.Sx(*step) + s.Sy(0, 0) * s.Sy(*step)
        across = s.Sx(0, 0) * s.Sy(*step) - s.Sy(0, 0) * s.Sx(*step)
        total += delta * s.Sz(0, 0) * s.Sz(*step) - jnp.cos(angle) * along - jnp.sin(angle) * across
    return on(SQUARE, total)


def ferrimagnet(field=0.0):
    spins, moment = (s, one), s.Sz(0, 0, 0) + one.Sz(0, 0, 1)
    bonds = sum(spins[a[-1]].S(*a) @ spins[b[-1]].S(*b) for a, b in HONEYCOMB.bonds)
    return on(HONEYCOMB, bonds - field * moment, observables={"m": moment})


def on_torus(h, vectors):
    """The energy per site."""
    return tori.ground_state(CrossChecks.of(h).model, spanned_by(vectors)).energy


@given(st.sampled_from([x for n in range(1, 7) for x in (*supercells(2, n), *supercells(3, n))]))
def test_a_cell_has_as_many_waves_as_sublattices_and_they_are_orthogonal(cell):
    assert (cell.first(cell.size) == cell.cells).all() and cell.holds(cell)
    angles = cell.angles(cell.size, float)
    assert_allclose(np.exp(1j * angles @ np.transpose(cell.vectors)), 1, atol=1e-12)
    waves = np.exp(1j * angles @ cell.cells.T)
    assert_allclose(waves @ waves.conj().T, cell.size * np.eye(cell.size), atol=1e-12)
    mixed = np.tril(np.ones(np.shape(cell.vectors), int)) @ cell.vectors
    assert spanned_by(mixed) == cell


@given(
    st.lists(st.integers(0, 1), min_size=3, max_size=3),
    st.lists(st.integers(-9, 9), min_size=3, max_size=3),
)
def test_two_sublattices_are_a_cell_too(axes, point):
    assert Supercell(alternating(axes)).number(point) == np.dot(axes, point) % 2


def test_the_fluctuations_of_a_product_state_are_its_weight_on_several_excited_sites():
    rng = np.random.default_rng(0)
    term = (x := rng.normal(size=(27, 27, 2)) @ (1, 1j)) + x.conj().T
    states = (x := rng.normal(size=(3, 3, 2)) @ (1, 1j)) / np.linalg.norm(x, axis=1)[:, None]
    shape, cell = ((0, 0), (1, 0), (2, 0)), np.array([[3]], np.int32)
    marks = marks_of((shape,), (term,), Reference(jnp.asarray(states), cell, True))
    expected = 0
    for own in (np.roll(states, -first, axis=0) for first in range(3)):
        bases = [np.linalg.qr(np.column_stack([x, np.eye(3)[:, :2]]))[0] for x in own]
        column = (kron(*bases).conj().T @ term @ kron(*bases))[:, 0]
        several = (np.array(list(np.ndindex(3, 3, 3))) > 0).sum(axis=1) > 1
        expected += np.array([column[0].real, column[0].real ** 2, sum(abs(column[several]) ** 2)])
    assert_allclose(marks, expected / 3)


@pytest.mark.parametrize("seed", range(4))
def test_a_real_model_in_any_complex_bases_gets_its_real_frames_back(seed):
    rng, patch = np.random.default_rng(seed), patch_of((4,), (((0, 0),), ((0, 0), (1, 0))))
    bases = np.linalg.qr(rng.normal(size=(2, 3, 3, 2)) @ (1, 1j))[0]
    fields = bases * np.array([0, 1, 2.5]) @ bases.conj().mT
    both = np.array([np.kron(*bases), np.kron(*bases[::-1])])
    bonds = both @ ((x := rng.normal(size=(2, 9, 9))) + x.mT) @ both.conj().mT
    phases = np.exp(1j * rng.normal(size=(2, 1, 1)))
    model = Model((fields, bonds), bases[..., 0], phases * bases.mT[:, 1:2], np.arange(4) % 2, None)

    def whole(terms):
        pairs = (kron(np.eye(3**i), terms[1][i % 2], np.eye(3 ** (2 - i))) for i in range(3))
        singles = (kron(np.eye(3**i), terms[0][i % 2], np.eye(3 ** (3 - i))) for i in range(4))
        return sum(pairs) + sum(singles)

    frames, real, _ = in_real_frames(patch, model)
    change = frames.applied(np.eye(81)).T
    assert not np.iscomplexobj(whole(real.terms))
    assert_allclose(change @ whole(real.terms) @ change.conj().T, whole(model.terms), atol=1e-12)
    noise = (x := rng.normal(size=(2, 9, 9, 2)) @ (1, 1j)) + x.conj().mT
    assert in_real_frames(patch, model._replace(terms=(fields, bonds + 1e-3 * noise))) is None


def test_the_classical_plateau_has_its_exact_numbers_and_its_name():
    order = {"K": cj.Modulated(p.Z(0, 0), (4 * np.pi / 3, 2 * np.pi / 3)), "m": p.Z(0, 0)}
    result = cj.solve(ising(2.0, **order), SIX)
    assert result.ok and result.phase == cj.Phase.ORDERED and result.reference.shape == (3, 2)
    assert_allclose([result.energy, result.gap], [-1 - 2 / 3, 4], atol=1e-9)
    assert_allclose(list(result.observables.values()), [2 / 3, 1 / 3], atol=1e-9)
    assert_allclose(result.wavevector, K, atol=1e-9)
    assert_allclose(result.dispersion([0.3, 1]), [4, 4, 8], atol=1e-9)
    moments = sorted(float(result.moment((x, 0))[2]) for x in range(3))
    assert_allclose(moments, [-0.5, 0.5, 0.5], atol=1e-9)
    assert_allclose(result.moment((5, 2)), result.moment((0, 0)), atol=1e-9)
    name = "collinear order on 3 sublattices of 2 kinds, at the wavevector (1.333π, 0)"
    assert name in result.message and name in result.summary.splitlines()[1]
    arrows = cj.plot.order(result, cells=3).collections[-1]
    assert_allclose([arrows.U.max(), arrows.V.sum()], [0, 1.5], atol=1e-9)


def test_a_cell_and_its_states_are_checked():
    up, down = np.eye(2)
    for cell in [(1, 1), (2, 2)], [(1.5, 0), (0, 1)], [(1, 0, 0), (0, 1)], [(9, 0), (0, 9)]:
        with pytest.raises(ValueError, match="cell must list a translation"):
            cj.Expansion(cell=cell)
    with pytest.raises(ValueError, match="give their cell"):
        cj.Expansion(reference=[up, up, down])
    with pytest.raises(ValueError, match="each of the cell's 3 blocks"):
        cj.Expansion(reference=[up, down], cell=THREE)
    with pytest.raises(ValueError, match="no cell"):
        cj.Expansion(cell=THREE, clusters="connected")
    with pytest.raises(ValueError, match="must have 2 translation"):
        cj.solve(ising(2.0), cj.Expansion(cell=3))
    assert cj.Expansion(cell=[(2, -1), (1, 1)]) == cj.Expansion(cell=THREE)


@slow
def test_three_sublattices_agree_with_tori_and_with_a_given_cell_or_state():
    h = ising(3.0, 0.6, x=p.X(0, 0))
    found = cj.solve(h, NINE)
    # The tori of 12 and 18 sites differ by 2e-7.
    assert abs(found.energy - on_torus(h, [(3, 0), (0, 6)])) < found.energy_error + 1e-6 < 1e-4
    assert found.ok and found.phase == cj.Phase.ORDERED
    for options in {}, {"reference": np.roll(found.reference, 1, axis=0)}:
        again = cj.solve(h, cj.Expansion(9, cell=THREE, **options))
        assert_allclose([again.energy, again.gap], [found.energy, found.gap], atol=1e-8)
    with pytest.warns(RuntimeWarning, match="repeats over 3 cells"):
        wrong = cj.solve(h, cj.Expansion(9, cell=[(2, 0), (0, 1)]))
    assert wrong.status == cj.Status.WRONG_GROUND_STATE and np.isnan(wrong.wavevector).all()


@slow
def test_a_larger_cell_has_derivatives_and_batches_and_under_jit_needs_to_be_given():
    def numbers(across, scheme=SIX):
        result = cj.solve(ising(3.0, across), scheme)
        return jnp.stack([result.energy, result.gap]), result.status

    values = np.array([numbers(x)[0] for x in (0.4, 0.6)])
    slopes = central_difference(lambda x: numbers(x)[0], 0.6, 1e-4)
    assert_allclose(jax.jacfwd(numbers, has_aux=True)(0.6)[0], slopes, atol=1e-6)
    assert_allclose(jax.vmap(numbers)(jnp.array([0.4, 0.6]))[0], values, atol=1e-9)
    compiled = jax.jit(numbers, static_argnums=1)
    found, status = compiled(0.6, cj.Expansion(6, cell=THREE))
    assert status == 0 and compiled(0.6, SIX)[1] == cj.Status.WRONG_GROUND_STATE
    assert_allclose(found, values[1], atol=1e-8)


@slow
def test_each_point_of_a_scan_has_its_own_order(tmp_path):
    def model(along, across):
        return ising(along, across, m=p.Z(0, 0))

    for _ in range(2):
        found = cj.scan(model, ([3.0, 8.0], [0.3, 0.5]), SIX, checkpoint=tmp_path / "run")
        assert found.ok.all() and found.reference.shape == (2, 2, 3, 2)
        assert_allclose(found.wavevector[:, 0], [K, (0, 0)], atol=1e-9)
    for row, field in enumerate((3.0, 8.0)):
        alone, k = cj.solve(model(field, 0.5), SIX), (0.4, 1.1)
        bands = np.asarray(found.dispersion(k))[row, 1]
        assert_allclose(bands[np.isfinite(bands)], alone.dispersion(k), atol=1e-9)
        assert_allclose(found.moment((1, 0))[row, 1], alone.moment((1, 0)), atol=1e-9)
    labels = [x.get_text() for x in cj.plot.phase_diagram(found).get_legend().get_texts()]
    assert labels[0] == "disordered" and "on 3 sublattices" in labels[1] and len(labels) == 2
    cj.save(tmp_path / "file", found)
    assert cj.load(tmp_path / "file").message == found.message
    assert cj.scan(model, ([8.0], [0.3]), SIX).reference.shape == (1, 1, 2, 2)


@slow
def test_a_turned_model_has_the_energy_and_the_shifted_bands_of_the_uniform_one():
    q, k = np.array([0.7, -0.4]), np.array([1.0, 2.0])
    operators = {"raise": s.Sp(0, 0), "z": s.Sz(0, 0)}
    order = {"at q": cj.Modulated(s.Sx(0, 0), q), "x": s.Sx(0, 0)}
    plain, spiral = (
        cj.solve(turned(x), NINE, operators=operators, observables=order) for x in (0 * q, q)
    )
    assert spiral.ok and "spiral" in spiral.message and spiral.gap == 0
    assert_allclose([spiral.energy, *spiral.wavevector], [plain.energy, *q], atol=1e-9)
    # A wave of the amplitude m has two components of m / 2.
    assert_allclose(list(spiral.observables.values()), [plain.observables["x"] / 2, 0], atol=1e-8)
    shifted = np.array([plain.dispersion(k + n * q)[0] for n in (0, 1, -1)])
    assert_allclose(spiral.dispersion(k), np.sort(shifted), atol=1e-8)
    for name, n in ("z", 0), ("raise", 1):
        expected = np.eye(3)[n] * plain.weights(name, k + n * q)
        assert_allclose(spiral.weights(name, k), expected[shifted.argsort()], atol=1e-8)
        total = plain.structure_factor(name, k + n * q)
        assert_allclose(spiral.structure_factor(name, k), total, atol=1e-8)
    in_plane = [complex(*spiral.moment(position)[:2]) for position in ((0, 0), (3, 1))]
    assert_allclose(in_plane[1] / in_plane[0], np.exp(1j * q @ (3, 1)), atol=1e-8)
    assert_allclose(spiral.dispersion([(0, 0), q, -q])[:, 0], 0, atol=1e-7)

    lines = [x for x in cj.plot.bands(spiral, [k, 2 * k], unfolded=True).lines if x.get_alpha()]
    starts = [x.get_ydata()[0] for x in lines if x.get_xdata()[0] == 0]
    assert_allclose(starts, shifted[:1], atol=1e-8)


@slow
def test_the_derivatives_of_a_spiral_follow_its_pitch_and_are_nan_where_its_frame_loses_them():
    def numbers(x):
        order = {"z": s.Sz(0, 0), "x": s.Sx(0, 0)}
        result = cj.solve(turned((x[0], -0.4), x[1]), SIX, observables=order)
        return jnp.array([result.energy, *result.dispersion((1, 2)), *result.observables.values()])

    x, direction = np.array([0.7, 0.5]), np.array([1.0, 0.3])
    slopes = jax.jvp(numbers, (x,), (direction,))[1]
    expected = central_difference(lambda t: numbers(x + t * direction), 0.0, 1e-4)
    assert np.isnan(slopes).tolist() == [False, False, False, False, True, False]
    known = np.isfinite(slopes)
    assert_allclose(slopes[known], expected[known], atol=1e-5)


@slow
@pytest.mark.parametrize(
    ("delta", "energy", "doubt", "within", "widest"),
    [(1, -0.55, 3e-4, 3e-3, 0.01), (0, -0.408, 1e-3, 2e-3, 2e-3)],
)
def test_triangular_antiferromagnets_have_120_degree_order(delta, energy, doubt, within, widest):
    """The ``doubt`` is that of the literature, arXiv:2009.03765 and others."""
    result = cj.solve(triangular(delta=delta))
    assert result.ok and result.phase == cj.Phase.ORDERED and "120° order" in result.message
    assert abs(result.energy - energy) < min(within, result.energy_error + doubt)
    assert result.energy_error < widest and result.gap == 0
    assert_allclose(result.wavevector, K, atol=1e-9)
    assert result.scheme.cell == tuple(THREE)
    moments = np.array([result.moment((x, 0)) for x in range(3)])
    length, bar = np.linalg.norm(moments[0]), np.linalg.norm(result.errors.moment((0, 0)))
    assert_allclose(moments[0] @ moments.T, length**2 * np.array([1, -0.5, -0.5]), atol=1e-6)
    # Only the isotropic model has a Goldstone mode for each of the three branches.
    assert (np.asarray(result.dispersion(K)) < 1e-6).sum() == (3 if delta else 1)
    if delta:
        assert abs(length - 0.205) < bar < 0.06
        assert result.decays((2.5, 0)).any() and not result.decays((0, 0)).any()


@slow
def test_the_plateau_at_a_third_has_its_gap_and_beside_it_the_sums_choose_coplanar_order():
    plateau = cj.solve(triangular(1.7, m=s.Sz(0, 0)))
    assert plateau.ok and plateau.phase == cj.Phase.ORDERED and "collinear" in plateau.message
    assert_allclose(plateau.observables["m"], 1 / 6, atol=1e-9)
    # Tori, coupled clusters and cluster mean fields put its lower edge between 1.345 and 1.38.
    assert abs(plateau.gap - (1.7 - 1.3625)) < plateau.gap_error + 0.0175 < 0.06
    assert not plateau.decays([(0, 0), (2, 1)]).any()
    for field, name in (0.8, "3 sublattices,"), (3.0, "3 sublattices of 2 kinds"):
        beside = cj.solve(triangular(field, m=s.Sz(0, 0)), cj.Expansion(9, bands=0))
        assert beside.ok and f" coplanar order on {name}" in beside.message


@slow
def test_lattices_that_nothing_couples_are_no_tie_to_flag():
    """Second neighbours alone make two Néel lattices, whose relative direction is free."""
    apart = cj.solve(on(SQUARE, S(0, 0) @ S(1, 1) + S(1, 0) @ S(0, 1)), cj.Expansion(12, bands=0))
    assert apart.ok and abs(apart.energy + 0.669442) < apart.energy_error


@slow
def test_stripes_win_among_the_states_of_the_square_j1_j2_model():
    second = S(0, 0) @ S(1, 1) + S(1, 0) @ S(0, 1)
    result = cj.solve(on(SQUARE, S(0, 0) @ S(1, 0) + S(0, 0) @ S(0, 1) + 0.8 * second))
    assert result.ok and result.phase == cj.Phase.ORDERED and result.energy_error < 0.02
    assert_allclose(sorted(result.wavevector), [0, np.pi], atol=1e-9)


@slow
@pytest.mark.filterwarnings("ignore:corejax")
@pytest.mark.parametrize("field", [0.3, 1, 3])
def test_the_triangular_ising_antiferromagnet_agrees_with_tori_or_is_flagged(field):
    result = cj.solve(h := ising(0.0, field))
    small, large = (on_torus(h, x) for x in ([(2, 2), (0, 6)], [(3, 0), (0, 6)]))
    agrees = abs(result.energy - large) <= result.energy_error + 2 * abs(large - small)
    assert agrees if result.ok else field < 1


@slow
def test_goldstone_modes_vanish_and_leave_the_other_bars_narrow():
    """Monte Carlo has the moment 0.307, the velocity 1.66, and the energies 2.39 and 2.15."""
    result = cj.solve(cj.models.heisenberg(lattice=SQUARE), cj.Expansion(16))
    k = [(0, 0), (np.pi, np.pi), (0.3, 0), (np.pi / 2, np.pi / 2), (np.pi, 0)]
    found, bars = (np.asarray(own.dispersion(k))[:, 0] for own in (result, result.errors))
    assert (abs(found - [0, 0, 0.3 * 1.66, 2.39, 2.15]) <= bars).all()
    assert (bars < [1e-4, 1e-4, 0.05, 0.05, 0.2]).all() and not result.decays(k).any()
    assert abs(result.energy + 0.669442) < result.energy_error < 2e-3
    assert abs(abs(result.moment((0, 0))[2]) - 0.307) < result.errors.moment((0, 0))[2] < 0.05


def test_a_cell_of_different_spins_has_the_matrix_of_numpy():
    def spin(site, at):
        return [kron(*(x if i == at else np.eye(2 + i % 2) for i in range(4))) for x in site]

    half, whole = ([getattr(x, f"S{a}")(0).matrix(1) for a in "xyz"] for x in (s, one))
    pairs = (0, 1), (2, 3), (2, 1)
    expected = sum(
        a @ b for i, j in pairs for a, b in zip(spin(half, i), spin(whole, j), strict=True)
    )
    h = ferrimagnet()
    assert h.lattice == HONEYCOMB
    assert_allclose(h.matrix((2, 1)), expected, atol=1e-14)
    zeeman = sum(spin(half, i)[2] for i in (0, 2))
    assert_allclose((h + s.Sz(0, 0, 0)).matrix((2, 1)), expected + zeeman, atol=1e-14)
    for operator, words in (s.Sz(0, 0, 1), "another kind"), (s.Sz(0, 0, 2), "site below 2"):
        with pytest.raises(ValueError, match=words):
            h + operator
    with pytest.raises(ValueError, match="Add an Operator"):
        h + on(HONEYCOMB, s.Sz(0, 0, 0))
    with pytest.raises(ValueError, match="needs a basis"):
        on(SQUARE, s.Sz(0, 0) * one.Sz(1, 0))
    with pytest.raises(ValueError, match="No operator acts on site 2"):
        on(cj.lattices.kagome(), s.Sz(0, 0, 0) * one.Sz(0, 0, 1))


@slow
@pytest.mark.parametrize("scheme", [cj.Expansion(8), cj.Series(3)])
def test_a_saturated_ferrimagnet_has_the_bands_and_weights_of_one_flipped_spin(scheme):
    k, places = np.array([1.0, 0.7]), np.array(HONEYCOMB.basis)
    lowering = {"lower": s.Sm(0, 0, 0) + one.Sm(0, 0, 1)}
    result = cj.solve(ferrimagnet(8.0), scheme, operators=lowering)
    bonds = places[1] - places[0] - np.vstack([(0, 0), HONEYCOMB.vectors])
    hop = np.exp(1j * bonds @ k).sum() / 2**0.5
    energies, states = np.linalg.eigh([[8 - 3, hop], [hop.conj(), 8 - 1.5]])
    assert_allclose(result.dispersion(k), energies, atol=1e-9)
    assert_allclose(
        result.weights("lower", k), abs(states.conj().T @ [1, 2**0.5]) ** 2 / 2, atol=1e-9
    )
    assert_allclose([result.correlation("lower", x, x) for x in HONEYCOMB.sites], [1, 2], atol=1e-9)


@slow
def test_a_ferrimagnet_has_the_moment_of_lieb_and_mattis():
    result = cj.solve(h := ferrimagnet(), cj.Expansion(12, bands=0))
    assert result.ok and result.phase == cj.Phase.ORDERED and not result.wavevector.any()
    small, large = (result.moment(site)[2] for site in HONEYCOMB.sites)
    assert_allclose([result.observables["m"], (small + large) / 2], 0.25, atol=1e-8)
    torus = cj.levels(h, (3, 2), periodic=True).energies[0] / 12
    # That torus lies too low by about 0.015.
    assert -0.5 < small < -0.25 and torus < result.energy < torus + 0.02


def test_rings_and_series_give_their_wavevectors():
    period_four = cj.Hamiltonian.chain(-p.Z(0) * p.Z(1) + 0.7 * p.Z(0) * p.Z(2))
    cases = (cj.models.ising(0.2), 0), (cj.models.ising(0.9), 0), (cj.models.xxz(5), np.pi)
    for h, expected in *cases, (period_four, np.pi / 2):
        assert_allclose(cj.solve(h, cj.Rings(16 if h is period_four else 12)).wavevector, expected)
    assert np.isnan(cj.solve(cj.models.heisenberg(), cj.Rings(12)).wavevector)
    series = cj.solve(cj.models.ising(0.1), cj.Series(2))
    assert series.wavevector == 0
    with pytest.raises(ValueError, match="Only sums over boxes"):
        series.moment(0)
