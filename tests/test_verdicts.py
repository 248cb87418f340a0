"""Models on which sums over boxes would mislead: each is right, or flagged with its reason."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._solve import of_lattice
from corejax._solve.checks import within_bounds
from corejax._solve.cross_checks import CrossChecks
from exact import xy_energy
from helpers import XX, central_difference, chain
from reference import Z

SQUARE, TRIANGULAR = cj.lattices.square(), cj.lattices.triangular()
SIX, NINE = cj.Expansion(6), cj.Expansion(9)
p, s = cj.sites.Pauli(), cj.sites.Spin(1 / 2)
S, on = s.S, cj.Hamiltonian.on
slow = pytest.mark.slow


def triangular_ising(field):
    return on(TRIANGULAR, sum(p.X(*a) * p.X(*b) for a, b in TRIANGULAR.bonds) - field * p.Z(0, 0))


def j1j2(j2, **observables):
    second = S(0, 0) @ S(1, 1) + S(1, 0) @ S(0, 1)
    return on(SQUARE, S(0, 0) @ S(1, 0) + S(0, 0) @ S(0, 1) + j2 * second, observables=observables)


def square_xyz(x, y, z, extra=0, **observables):
    axes = zip((x, y, z), (s.Sx, s.Sy, s.Sz), strict=True)
    h = sum(j * axis(*a) * axis(*b) for j, axis in axes for a, b in SQUARE.bonds)
    return on(SQUARE, h + extra, observables=observables)


def flagged(status, words, *arguments, **options):
    with pytest.warns(RuntimeWarning, match=words):
        result = cj.solve(*arguments, **options)
    assert result.status == status and result.phase == cj.Phase.UNKNOWN
    return result


def test_a_degeneracy_is_flagged_and_so_is_order_that_the_sums_cannot_hold():
    flagged(cj.Status.NOT_DETERMINED, "macroscopically degenerate", triangular_ising(0), SIX)
    flagged(cj.Status.POOR_REFERENCE, "lowers its energy", triangular_ising(0.3), SIX)


@slow
def test_a_spiral_without_an_axis_of_symmetry_overrules_the_boxes():
    twist = 0.05 * (s.Sz(0, 0) * s.Sx(1, 0) - s.Sx(0, 0) * s.Sz(1, 0))
    spiral = square_xyz(-1.0001, -1, -1, twist)
    result = flagged(cj.Status.WRONG_GROUND_STATE, r"wavevector \(-?0\.05, 0", spiral, budget=1)
    assert_allclose(result.energy, -(1 + np.hypot(1, 0.05)) / 4, atol=3e-5)
    assert np.isnan(result.gap)
    with pytest.raises(ValueError, match="no sums over boxes"):
        result.dispersion([0, 0])
    with pytest.warns(RuntimeWarning, match="contradicts"):
        slope = jax.grad(lambda x: cj.solve(x * spiral, budget=1).energy)(1.0)
    assert np.isnan(slope)


@slow
def test_the_flags_in_scans_and_under_jit():
    fields = np.array([0, 0.3, 12])
    expected = [cj.Status.NOT_DETERMINED, cj.Status.POOR_REFERENCE, cj.Status.OK]
    with pytest.warns(RuntimeWarning, match="equally low"):
        assert cj.scan(triangular_ising, fields, SIX).status.tolist() == expected
    # There it tries two sublattices alone.
    status = jax.jit(lambda field: cj.solve(triangular_ising(field), SIX).status)
    assert list(map(status, fields)) == [expected[0], cj.Status.WRONG_GROUND_STATE, expected[2]]


@slow
def test_the_saturated_magnet():
    saturated = cj.models.heisenberg(lattice=TRIANGULAR) - 4.6 * s.Sz(0, 0)
    rough, fine = cj.solve(saturated, SIX), cj.solve(saturated, budget=20)
    assert rough.phase == cj.Phase.UNKNOWN and abs(rough.gap - 0.1) <= rough.gap_error
    assert fine.phase == cj.Phase.DISORDERED and abs(fine.gap - 0.1) <= fine.gap_error < 1e-6


@slow
def test_each_observable_takes_its_own_domain():
    along = {"x": (np.pi, 0), "y": (0, np.pi)}
    for names in "x", "y", "xy":
        order = {name: cj.Modulated(s.Sz(0, 0), along[name]) for name in names}
        result = cj.solve(j1j2(0.8, **order), NINE)
        moment = np.linalg.norm(result.moment((0, 0)))
        assert_allclose(list(result.observables.values()), moment, atol=1e-8)
        assert moment > 0.3
        assert result.phase == cj.Phase.ORDERED and result.gap == 0


@slow
def test_domains_are_chosen_under_jit_too():
    def order(coupling):
        both = {"down": [-Z], "up": [Z]}
        h = cj.Hamiltonian.chain(-coupling * p.Z(0) * p.Z(1) - 0.3 * p.X(0), observables=both)
        return cj.solve(h, cj.Expansion(4)).observables

    for found in order(1.0), jax.jit(order)(1.0):
        assert_allclose(list(found.values()), (1 - 0.3**2) ** 0.125, atol=1e-5)


@slow
def test_a_bar_that_says_nothing_is_not_ok():
    # Without Goldstone modes, nothing tells how these four sums go on.
    easy_axis = j1j2(0.8) + 0.01 * (s.Sz(0, 0) * s.Sz(1, 1) + s.Sz(1, 0) * s.Sz(0, 1))
    flagged(cj.Status.NOT_CONVERGED, "too wide", easy_axis, SIX)
    result = cj.solve(j1j2(0.3), cj.Expansion(12))
    assert result.phase == cj.Phase.ORDERED and result.gap == 0 and result.gap_error < 2e-3


@pytest.mark.parametrize(
    ("couplings", "gapless"),
    [
        pytest.param((1, 1, 0.5), True, id="easy plane"),
        pytest.param((1, 1, 1), True, id="isotropic"),
        pytest.param((-1, 1, 0), True, id="with a staggered generator"),
        pytest.param((1, 1, 2), False, id="easy axis"),
        pytest.param((1, 0.5, 0), False, id="no axis"),
    ],
)
@slow
def test_only_a_broken_continuous_symmetry_gives_the_gap_zero(couplings, gapless):
    result = cj.solve(square_xyz(*couplings), NINE)
    assert result.phase == cj.Phase.ORDERED and (result.gap == 0) == gapless


@slow
def test_a_slight_tilt_below_saturation_is_order():
    """An easy-plane ferromagnet, which saturates in the field 2; then with an easy axis too."""
    plane = cj.solve(square_xyz(-1, -1, 0, -1.9 * s.Sz(0, 0)), NINE)
    assert plane.phase != cj.Phase.DISORDERED and plane.gap == 0
    # At this field the ground states are exactly two products, tilted by 13°.
    axis = cj.solve(square_xyz(-1, -0.95, 0, -2 * 0.95**0.5 * s.Sz(0, 0)), NINE)
    assert axis.phase == cj.Phase.ORDERED
    assert_allclose(axis.energy, -1.95 / 2, atol=1e-10)


@slow
def test_order_that_fluctuations_destroy_is_not_claimed():
    """Uncoupled Heisenberg chains."""
    result = cj.solve(on(SQUARE, S(0, 0) @ S(1, 0)), NINE)
    assert result.phase == cj.Phase.UNKNOWN
    assert abs(result.energy - (0.25 - np.log(2))) <= result.energy_error


@slow
@pytest.mark.parametrize("field", [1e-4, -1e-4, 1e-8, -1e-8])
def test_the_weakest_field_selects_its_state_in_a_plane(field):
    def solved(field):
        h = square_xyz(0, 0, -4, field * s.Sz(0, 0) - 2 * s.Sx(0, 0), m=s.Sz(0, 0))
        return cj.solve(h, SIX)

    free, pinned = solved(0), solved(field)
    order = free.observables["m"]
    assert (free.phase, pinned.phase) == (cj.Phase.ORDERED, cj.Phase.DISORDERED)
    assert_allclose(pinned.observables["m"], -np.sign(field) * order, atol=1e-5)
    assert_allclose(pinned.energy - free.energy, -abs(field) * order, rtol=1e-2)


@slow
def test_a_bound_pair_below_the_band_is_no_gap_of_the_bands():
    """One flip costs 4 + 0.4, and two neighbours along x cost 0.8 less than that."""
    down = [(1 - p.Z(x, y)) / 2 for x, y in ((0, 0), (1, 0), (2, 0))]
    h = on(SQUARE, 4.4 * down[0] - 5.2 * down[0] * down[1] + 9 * down[0] * down[1] * down[2])
    result = cj.solve(h, NINE)
    assert result.ok and np.isnan(result.gap) and "bound pair" in result.message
    assert_allclose([result.energy, result.dispersion([0, 0])[0]], [0, 4.4], atol=1e-9)


@slow
def test_a_long_spiral_is_found():
    twist = 0.05 * (s.Sz(0, 0) * s.Sx(1, 0) - s.Sx(0, 0) * s.Sz(1, 0))
    spiral = square_xyz(-1, -1, -1, twist)
    result = cj.solve(spiral, NINE)
    assert result.ok and "spiral" in result.message
    assert_allclose(result.energy, -(1 + np.hypot(1, 0.05)) / 4, atol=1e-5)
    assert_allclose(abs(result.wavevector), [np.arctan(0.05), 0], atol=1e-4)


@slow
def test_a_level_below_the_vacuum_of_a_box_is_an_instability():
    """Two flipped spins gain more by exchange round a square than they cost. One alone cannot."""
    ring = s.Sp(0, 0) * s.Sm(1, 0) * s.Sp(1, 1) * s.Sm(0, 1)
    h = on(SQUARE, -0.35 * s.Sz(0, 0) - ring - ring.dagger())
    flagged(cj.Status.POOR_REFERENCE, "lowers its energy", h, cj.Expansion(12))


def test_a_torus_objects_to_a_wrong_energy_and_to_a_wrong_state():
    h = triangular_ising(0) * -1 - 2 * p.Z(0, 0)
    honest, checks = cj.solve(h, SIX), CrossChecks.of(h, SIX)
    assert checks.objection(honest, 2**12) is None
    for shift in -0.2, 0.2:
        sums = dataclasses.replace(honest._sums, energy=honest._sums.energy + shift)
        moved = dataclasses.replace(honest, energy=honest.energy + shift, _sums=sums)
        assert "torus of 12 sites has the energy" in checks._of_tori(moved, 2**12)
    turned = dataclasses.replace(honest, reference=np.array(2 * [[0, 1.0]]))
    assert "no part of the reference" in checks.objection(turned, 2**12)


@pytest.mark.slow
@pytest.mark.parametrize("cutoff", [2, 3])
def test_a_torus_of_five_or_six_sites_does_not_overrule_the_boxes(cutoff):
    result = cj.solve(cj.models.u1_gauge(1, cutoff, lattice=SQUARE))
    assert result.ok and abs(result.energy + 0.4650) < 2e-4


def test_rings_are_held_to_the_bounds():
    h = chain([-Z, -0.5 * XX])
    honest = cj.solve(h, cj.Rings(12))
    for energy in -0.99, -1.2:
        moved = within_bounds(h, dataclasses.replace(honest, energy=energy + 0 * honest.energy))
        assert moved.status == cj.Status.WRONG_GROUND_STATE and moved.phase == cj.Phase.UNKNOWN


def shastry_sutherland(coupling):
    corners = [(0, 0), (1, 0), (0, 1), (1, 1)]

    def at(x, y):
        return x // 2, y // 2, corners.index((x % 2, y % 2))

    squares = [(at(x, y), at(x + a, y + b)) for x, y in corners for a, b in ((1, 0), (0, 1))]
    dimers = [(at(0, 0), at(1, 1)), (at(1, 2), at(2, 1))]
    h = sum(j * S(*a) @ S(*b) for j, own in ((coupling, squares), (1, dimers)) for a, b in own)
    return on(cj.lattices.Lattice([[2, 0], [0, 2]], squares + dimers, corners), h)


def toric_code(field):
    bonds = [((0, 0, 0), (x, y, 1)) for x in (0, 1) for y in (0, -1)]
    star = p.X(0, 0, 0) * p.X(0, 0, 1) * p.X(-1, 0, 0) * p.X(0, -1, 1)
    face = p.Z(0, 0, 0) * p.Z(0, 0, 1) * p.Z(0, 1, 0) * p.Z(1, 0, 1)
    lattice = cj.lattices.Lattice(np.eye(2), bonds, [(0.5, 0), (0, 0.5)])
    return on(lattice, -star - face - field * (p.Z(0, 0, 0) + p.Z(0, 0, 1)))


@slow
def test_what_is_out_of_reach_says_so_and_has_bounds(tmp_path):
    dimers = flagged(
        cj.Status.OUT_OF_REACH, "boxes of 24 sites", shastry_sutherland(0.5), budget=15
    )
    assert_allclose(dimers.energy, -3 / 8, atol=1e-9)
    # To second order, the field lowers the energy by a quarter of its square.
    code = flagged(cj.Status.OUT_OF_REACH, "between the bounds", toric_code(0.1))
    assert_allclose(code.energy, -1.0025, atol=2e-4)
    cj.save(tmp_path / "code", code)
    assert cj.load(tmp_path / "code").summary == code.summary


def test_boxes_beyond_the_budget_are_not_begun():
    result = flagged(
        cj.Status.OUT_OF_REACH, "need a budget of", cj.models.plaquettes(0.3), budget=3
    )
    assert abs(result.energy + 0.5174) <= result.energy_error


def test_a_size_that_cannot_fit_is_not_recommended():
    kagome, large = cj.lattices.kagome(), cj.sites.Spin(3 / 2).S
    h = on(kagome, sum(large(*a) @ large(*b) for a, b in kagome.bonds))
    with pytest.raises(MemoryError, match="No smaller boxes than those of 18 sites"):
        cj.solve(h, cj.Expansion(12))


def test_a_bar_that_grows_with_the_boxes_is_explained():
    result = cj.solve(chain([-Z, -0.5 * XX]), cj.Expansion(4))
    larger = dataclasses.replace(result, scheme=SIX, gap_error=3 * result.gap_error)
    (note,) = of_lattice._wider_bars([result, larger])
    assert f"gap is wider than the {result.gap_error:.2g} of 4 sites" in note


@slow
def test_the_slope_of_the_energy_and_its_observable_agree_within_bars():
    def square(field):
        return cj.models.transverse_ising(field, lattice=SQUARE)

    found = cj.scan(square, [2, 3, 3.5], NINE, derivatives=1, observables={"z": p.Z(0, 0)})
    apart = abs(found.first.energy + found.observables["z"])
    assert (apart <= np.minimum(found.observable_errors["z"], found.first_error.energy)).all()
    assert list(found.observables) == list(found.first.observables) == ["magnetization", "z"]
    assert found.first_error.energy[np.array([0, 2])].max() < 0.01


@pytest.mark.parametrize("scheme", [cj.Rings(14), pytest.param(cj.Expansion(8), marks=slow)])
def test_the_bars_of_derivatives_cover_the_exact_ones(scheme):
    """On another chain than that which set the factor of the rings."""
    grid = np.array([0.45, 0.6, 1.4, 2, 3])
    found = cj.scan(lambda field: cj.models.xy(0.8, field), grid, scheme, derivatives=1)
    energy = central_difference(lambda own: [xy_energy(0.8, x) for x in own], grid, 1e-4)
    # At these fields the band's minimum is 2 |1 - field|.
    gap = np.where(grid > 1, 2.0, -2.0)
    for name, exact, widest in ("energy", energy, 0.03), ("gap", gap, 1):
        slope, bar = getattr(found.first, name), getattr(found.first_error, name)
        known = np.isfinite(getattr(found, name))
        # The finite differences are good to 1e-8.
        assert (abs(slope - exact) <= bar + 1e-8)[known].all() and bar[known].max() < widest
    assert "first_error.energy" in found._columns()


@slow
def test_second_derivatives_by_two_couplings_have_bars():
    def energy(point):
        return xy_energy(*point)

    point, steps = np.array([0.8, 3.0]), 1e-3 * np.eye(2)
    exact = [
        [
            sum(a * b * energy(point + a * x + b * y) for a in (1, -1) for b in (1, -1))
            for x in steps
        ]
        for y in steps
    ]
    found = cj.scan(cj.models.xy, ([0.8], [3.0]), cj.Expansion(4), derivatives=2)
    bars = found.second_error.energy[0, 0]
    assert (abs(found.second.energy[0, 0] - np.divide(exact, 4e-6)) <= bars).all()
    assert bars.max() < 0.01
