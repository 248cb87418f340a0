"""Rings: their levels against dense matrices, and their limits against exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import corejax as cj
import exact
from corejax._exact import host_lanczos as lanczos
from corejax._rings import ring
from corejax._rings.chain import chain_of
from corejax._rings.open_chains import opened
from corejax._sequences.lengths import density_limit, gap_limit
from corejax._sequences.numbers import Estimate, Number
from helpers import XX, YY, ZZ, central_difference, chain, numbers, rotated, spin_one_bond
from reference import X, Z, kron, open_chain, random_hermitian, random_isometry

SHORT = cj.Rings(12)
XY = (XX + YY) / 4


def series(terms, parity=None):
    return ring.Series(chain_of([np.asarray(term) for term in terms], parity, 1e-13))


def closed(terms, sites, twist=None):
    """The dense ring, with a unitary on each site that passes the seam."""
    d = len(terms[0])
    shift = np.eye(d**sites)[np.arange(d**sites).reshape(-1, d).T.ravel()]
    shift = shift if twist is None else np.kron(np.diag(twist), np.eye(d ** (sites - 1))) @ shift
    part, total = sum(np.kron(t, np.eye(d**sites // len(t))) for t in terms), 0
    for _ in range(sites):
        total, part = total + part, shift @ part @ shift.conj().T
    return total


def covers(result, energy, gap):
    assert result.ok
    assert abs(result.energy - energy) <= result.energy_error
    assert abs(result.gap - gap) <= result.gap_error


@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.integers(2, 3), st.booleans(), st.data())
@pytest.mark.slow
def test_the_levels_of_a_ring_are_those_of_its_matrix(seed, d, reach, complex_, data):
    rng = np.random.default_rng(seed)
    order, sites = data.draw(st.sampled_from([1, 2, 3, 99])), data.draw(st.integers(3, 14 - 3 * d))
    terms = []
    for k in range(1, reach + 1):
        charge = np.indices(k * [d]).sum(axis=0).ravel() % order
        terms.append(random_hermitian(rng, d**k, complex_) * (charge[:, None] == charge))
    twist = np.exp(2j * np.pi * np.arange(d) / order)
    own = ring.Ring(series(terms).chain._replace(twist=twist, frame=np.eye(d)), sites)
    matrix, levels = closed(terms, sites, twist), own.lowest(5)
    assert_allclose([x.energy for x in levels], np.linalg.eigvalsh(matrix)[:5], atol=1e-10)
    states = np.transpose([level.state() for level in levels])
    assert_allclose(states.conj().T @ states, np.eye(5), atol=1e-7)
    assert_allclose(matrix @ states, states * [x.energy for x in levels], atol=1e-6)


@pytest.mark.parametrize("bond", [XY + 0.4 * ZZ, -ZZ - XY, spin_one_bond()])
@pytest.mark.slow
def test_a_long_ring_searches_few_charges_and_misses_no_level(bond, monkeypatch):
    d = round(len(bond) ** 0.5)
    terms, sites = [0.3 * np.diag(np.linspace(-1, 1, d)), bond], {2: 14, 3: 9}[d]
    found = [level.energy for level in series(terms)[sites].lowest(3)]
    monkeypatch.setattr(ring, "_ALL_CHARGES", 10**9)
    monkeypatch.setattr(lanczos, "_CHANCE", 1e-300)
    assert_allclose(found, [level.energy for level in series(terms)[sites].lowest(3)], atol=1e-10)
    if d == 2:
        assert_allclose(found[0] / sites, exact.ring(terms, sites)[0], atol=1e-9)


@pytest.mark.parametrize("sites", [4, 5, 6])
@pytest.mark.slow
def test_fermions_fill_a_closed_shell(sites):
    h = cj.models.hubbard(0, mu=0.3)
    found = series(h.terms, np.array([1.0, -1, -1, 1]))[sites].ground.energy
    waves = 2 * np.pi * (np.arange(sites) + [[0], [0.5]]) / sites
    assert_allclose(found, 2 * np.minimum(-2 * np.cos(waves) - 0.3, 0).sum(axis=1).min())


def test_an_open_chain_and_its_slopes():
    terms = [0.1 * Z, XY + 0.2 * ZZ, 0.1 * kron(Z, np.eye(2), Z)]
    level = opened(series(terms)[8])
    assert_allclose(level.energy, np.linalg.eigvalsh(open_chain(terms, 8))[0])
    assert_allclose(sum(map(np.vdot, level.slopes(), terms)), level.energy)


@pytest.mark.parametrize(
    "tail",
    [
        lambda n: np.exp(-n / 6) / n**0.5,
        lambda n: 3 / n,
        lambda n: 9 / (n + 2) ** 2,
        lambda n: 0.7**n * np.cos(1.1 * n),
    ],
)
def test_a_limit_lies_within_its_bar(tail):
    lengths = np.arange(8, 20, 2)
    gap = gap_limit(lengths, [Estimate(Number(1 + tail(n)), 0) for n in lengths])
    assert abs(gap.value - 1) <= gap.error < 0.1
    energy = density_limit(lengths, [Number(tail(n) / n - 1) for n in lengths], None)
    assert abs(energy.value + 1) <= energy.error < 3e-3


@pytest.mark.parametrize("lam", [0, 0.2, 0.45, 0.5, 0.56, 0.8, 1])
def test_the_ising_chain_in_both_phases_and_between(lam):
    result, known = cj.solve(cj.models.ising(lam), cj.Rings(14)), cj.models.ising_exact(lam)
    covers(result, known.energy, known.gap)
    phases = cj.Phase.DISORDERED, cj.Phase.GAPLESS, cj.Phase.ORDERED
    assert result.phase == phases[1 + int(np.sign(lam - 0.5))]
    assert result.gap_error < 0.05 and result.energy_error < 2e-4
    miss = abs(result.observables["magnetization"] - known.magnetization)
    assert miss <= result.observable_errors["magnetization"] < (1 if lam == 0.5 else 0.01)


def test_order_that_is_too_weak_to_be_seen_lies_within_the_bars():
    result, known = cj.solve(cj.models.ising(0.503), SHORT), cj.models.ising_exact(0.503)
    covers(result, known.energy, known.gap)
    assert result.phase == cj.Phase.GAPLESS and abs(result.observables["magnetization"]) < 1e-6
    assert known.magnetization < result.observable_errors["magnetization"]


@pytest.mark.parametrize(("unit", "offset"), [(1e-20, 0), (1e9, 7)])
@pytest.mark.parametrize("terms", [[-0.4 * Z, -XX], [-0.3 * Z, XY]], ids=["kink", "charge"])
@pytest.mark.slow
def test_units_an_offset_and_the_basis_do_not_matter(terms, unit, offset):
    onsite, bond = rotated(terms, random_isometry(np.random.default_rng(1), 2, 2))
    result = cj.solve(chain([unit * (onsite + offset * np.eye(2)), unit * bond]), SHORT)
    expected = cj.solve(chain(terms), SHORT)
    found = result.energy / unit - offset, result.gap / unit, result.gap_error / unit
    assert_allclose(found, [expected.energy, expected.gap, expected.gap_error], atol=1e-7)


@pytest.mark.slow
def test_a_band_whose_minimum_lies_between_the_momenta():
    result = cj.solve(cj.models.xy(0.7, 0.3), cj.Rings(14))
    k = np.linspace(0, np.pi, 10001)
    covers(result, exact.xy_energy(0.7, 0.3), 2 * np.hypot(0.3 - np.cos(k), 0.7 * np.sin(k)).min())
    assert result.gap_error < 0.01


@pytest.mark.slow
def test_a_neel_kink_comes_from_odd_rings_and_its_order_from_two_ground_states():
    staggered = {"staggered": cj.Modulated([Z / 2]), "uniform": [Z / 2]}
    result = cj.solve(cj.models.xxz(4), cj.Rings(16), observables=staggered)
    # Des Cloizeaux and Gaudin; Baxter.
    q, n = 4 - np.sqrt(15), np.arange(1, 40)
    kink = np.sqrt(15) / 2 * (1 + 2 * np.sum((-q) ** (n**2))) ** 2
    covers(result, exact.xxz_energy(4), kink)
    assert result.phase == cj.Phase.ORDERED and "one kink" in result.message
    order = np.prod(((1 - q ** (2 * n)) / (1 + q ** (2 * n))) ** 2) / 2
    assert abs(result.observables["staggered"] - order) <= result.observable_errors["staggered"]
    assert (
        result.observable_errors["staggered"] < 1e-3 and abs(result.observables["uniform"]) < 1e-6
    )


@pytest.mark.slow
def test_order_of_period_three():
    up = np.diag([1.0, 0])
    terms = [0.05 * X - up, 4 * kron(up, up), 4 * kron(up, np.eye(2), up)]
    wave = {"wave": cj.Modulated([up], 2 * np.pi / 3)}
    result = cj.solve(cj.Hamiltonian.chain(terms, observables=wave), cj.Rings(15))
    assert result.phase == cj.Phase.ORDERED
    # Classically, one empty site too many costs 1/3, and the wave has the amplitude 1/3.
    assert_allclose([result.gap, result.observables["wave"]], 1 / 3, atol=0.01)


@pytest.mark.slow
def test_the_three_kinds_of_potts_order_are_dual_to_its_flips():
    ordered, dual = (cj.solve(cj.models.potts(x), cj.Rings(10)) for x in (0.4, 2.5))
    assert (ordered.phase, dual.phase) == (cj.Phase.ORDERED, cj.Phase.DISORDERED)
    assert abs(ordered.energy - 0.4 * dual.energy) < ordered.energy_error + dual.energy_error < 1e-5
    assert abs(ordered.gap - 0.4 * dual.gap) < ordered.gap_error + dual.gap_error < 0.01


def test_a_weak_field_leaves_a_false_vacuum_that_is_no_excitation():
    result = cj.solve(chain([-0.3 * Z - 0.02 * X, -XX]), SHORT)
    assert result.phase == cj.Phase.DISORDERED and abs(result.gap - 2.9) < result.gap_error < 1.5


@pytest.mark.slow
def test_a_kink_that_no_ring_holds_widens_the_bar():
    """Only time reversal exchanges the two phases. The field across the order changes little."""
    y = np.array([[0, -1j], [1j, 0]])
    result = cj.solve(chain([0.1 * Z, -kron(y, y) + 0.1 * kron(X, Z) + 0.05 * XX]), SHORT)
    assert result.phase == cj.Phase.ORDERED and "half a pair" in result.message
    assert result.gap - result.gap_error < 1.8 < result.gap


@pytest.mark.slow
def test_entangled_phases():
    haldane = cj.solve(cj.models.bilinear_biquadratic(), cj.Rings(12))
    covers(haldane, -1.401484, 0.41048)
    assert haldane.phase == cj.Phase.DISORDERED and haldane.gap_momentum == np.pi
    dimers = cj.solve(cj.models.j1j2(0.5), cj.Rings(20))
    covers(dimers, -0.375, 0.234)
    assert dimers.phase == cj.Phase.DIMERIZED and dimers.gap_error < 0.03


def test_gapless_chains_have_a_gap_of_zero_and_a_good_energy():
    heisenberg = cj.solve(cj.models.heisenberg(), cj.Rings(16))
    covers(heisenberg, 1 / 4 - np.log(2), 0)
    field = cj.solve(chain([-0.2 * Z, XY], Z / 2), cj.Rings(16))
    covers(field, -(np.sqrt(1 - 0.4**2) + 0.4 * np.arcsin(0.4)) / np.pi, 0)
    for result in (heisenberg, field):
        assert result.phase == cj.Phase.GAPLESS and result.gap == 0 and result.energy_error < 5e-4
    miss = abs(field.observables["magnetization"] - np.arcsin(0.4) / np.pi)
    assert miss <= field.observable_errors["magnetization"] < 0.005


@pytest.mark.slow
def test_the_hubbard_energy_comes_from_open_chains():
    result = cj.solve(cj.models.hubbard(4, mu=2), cj.Rings(10))
    covers(result, -2.57372937, 0)
    assert "open chains" in result.message and abs(result.energy + 2.57372937) < 2e-4


def test_a_ferromagnet_has_too_many_ground_states_for_an_observable():
    result = cj.solve(chain([0 * Z, -XX - YY - ZZ]), SHORT)
    covers(result, -1, 0)
    assert np.isnan(result.observables["magnetization"]) and "too many" in result.message


@pytest.mark.slow
def test_a_step_lengthens_the_rings_and_adds_its_own_error():
    known = cj.models.ising_exact(0.6)
    result = cj.solve(cj.models.ising(0.6), cj.Rings(36, step=cj.Scheme(3, 2, 3)))
    covers(result, known.energy, known.gap)
    assert result.phase == cj.Phase.ORDERED and 1e-5 < result.energy_error < 1e-3
    miss = abs(result.observables["magnetization"] - known.magnetization)
    assert miss <= result.observable_errors["magnetization"] < 0.01


@pytest.mark.parametrize(
    "terms",
    [
        lambda x: [-x * Z, -XX - 0.1 * YY],
        lambda x: [-Z - 0.3 * (x - 0.5) * X, -x * XX],
        lambda x: [-0.4 * x * Z, XY],
    ],
    ids=["kink", "along a field that breaks a symmetry", "gapless"],
)
@pytest.mark.slow
def test_derivatives_are_those_of_the_result(terms):
    def values(x):
        return jnp.stack(numbers(cj.solve(chain(terms(x), X + 0.5 * x * Z), SHORT)))

    assert_allclose(jax.jacrev(values)(0.5), central_difference(values, 0.5, 1e-3), atol=1e-4)


@pytest.mark.slow
def test_jit_vmap_and_scan_agree_and_spare_the_sound_points():
    grid = np.array([0.3, np.nan, 0.7])
    batch = jax.jit(jax.vmap(lambda x: cj.solve(cj.models.ising(x), SHORT)))(grid)
    with pytest.warns(RuntimeWarning, match="NaN"):
        found = cj.scan(cj.models.ising, grid, SHORT, derivatives=2)
    assert_allclose(numbers(batch), numbers(found), atol=1e-9)
    assert found.phase.tolist() == [cj.Phase.DISORDERED, cj.Phase.UNKNOWN, cj.Phase.ORDERED]
    assert batch.status.tolist() == [0, cj.Status.NOT_FINITE, 0]
    slopes = central_difference(lambda x: cj.models.ising_exact(x).gap, grid[::2], 1e-5)
    assert_allclose(found.first.gap[::2], slopes, atol=1e-3)
    assert np.isnan(found.second.energy).all()


@pytest.mark.slow
def test_a_phase_diagram_names_the_phases():
    plane = cj.scan(lambda x, y: chain([-x * Z, -y * XX]), ([0.3, 2], [0.1, 1]), SHORT)
    legend = cj.plot.phase_diagram(plane, ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["disordered", "ordered"]
    assert plane.phase.tolist() == [[1, 2], [1, 1]]


@pytest.mark.slow
def test_a_fit_and_a_transition():
    fit = cj.fit_couplings(cj.models.ising, 0.8, {"gap": cj.models.ising_exact(0.7).gap}, SHORT)
    assert fit.ok and abs(fit.couplings - 0.7) < 1e-5

    def critical(bond):
        point = cj.critical_point(lambda x: chain([-x * Z, -bond * XX]), (0.2, 2.5), SHORT)
        return point.value, point

    slope, point = jax.grad(critical, has_aux=True)(1.2)
    assert point.ok and abs(point.value - 1.2) < point.uncertainty < 0.01
    assert_allclose(slope, 1, atol=2e-3)
    with pytest.raises(ValueError, match="No transition"):
        cj.critical_point(cj.models.ising, (0.6, 0.9), SHORT)


@pytest.mark.slow
def test_float32_widens_the_bars():
    result = cj.solve(cj.models.ising(0.9), SHORT, precision="float32")
    covers(result, *cj.models.ising_exact(0.9)[:2])
    assert result.precision == "float32" and result.phase == cj.Phase.ORDERED


def test_failures_are_flagged(monkeypatch):
    with pytest.warns(RuntimeWarning, match="cutoff"):
        assert not cj.solve(cj.models.u1_gauge(3, cutoff=1), cj.Rings(6)).ok
    monkeypatch.setattr(lanczos, "_MOST_STEPS", 6)
    with pytest.warns(RuntimeWarning, match="ring did not converge"):
        assert np.isnan(cj.solve(cj.models.ising(0.3), SHORT).energy)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda h: cj.solve(h, cj.Rings(3)), ValueError, "Use sites=4"),
        (lambda h: cj.solve(h, cj.Rings(60)), MemoryError, "Lower sites"),
        (lambda h: cj.solve(cj.Hamiltonian.chain([np.eye(1)])), ValueError, "one state"),
        (lambda h: cj.Rings(2.5), TypeError, "plain integer"),
        (lambda h: cj.Rings(8, step=2), TypeError, "Scheme or None"),
        (lambda h: cj.Rings(8, step=cj.Scheme(2, 1, 2)), ValueError, "2 or more"),
        (lambda h: cj.solve(h, SHORT).dispersion(0), ValueError, "pass solve an Expansion"),
        (lambda h: cj.solve(h, SHORT, operators={"x": 1}), ValueError, "Use an Expansion"),
        (lambda h: cj.critical_point(lambda x: h, (0, 1), cj.Rings(7)), ValueError, "sites=8"),
        (
            lambda h: cj.solve(cj.models.heisenberg(lattice=cj.lattices.square()), SHORT),
            ValueError,
            "for chains",
        ),
    ],
)
def test_bad_input_names_its_remedy(call, error, words):
    with pytest.raises(error, match=words):
        call(cj.models.ising(0.3))
