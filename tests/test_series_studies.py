"""Scans, critical points, fits, files, commands and `solve(h)`, with connected clusters."""

import csv
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
from corejax._cli.commands import main
from corejax._connected.homogeneous import for_a_fit
from corejax._sequences.poles import bar_of, zero_of
from corejax._sequences.series import resummed, resummed_band
from test_series import SQUARE, THREE, connected, ising

L = cj.lattices


@given(st.floats(-1.5, 0.7), st.floats(-0.5, 0.5), st.floats(-9, 9))
def test_the_series_of_a_rational_function_is_summed_even_if_it_diverges(a, b, constant):
    orders = np.arange(9)
    sums = constant + np.cumsum(a**orders + b**orders)
    value, error = jax.jit(resummed)(sums, 1e-12)
    assert abs(value - constant - 1 / (1 - a) - 1 / (1 - b)) <= min(error, 2e-3)


@pytest.mark.slow
def test_a_series_in_several_couplings_is_interpolated_exactly():
    """As in a fit. The couplings include a zero, and a complex one."""
    S, operators = cj.sites.Spin(1 / 2).S, {"z": cj.sites.Spin(1 / 2).Sz(0, 0)}

    def sums(x):
        between = x[1] * S(0, 0) @ S(1, 0) + x[2] * S(0, 1) @ S(1, 0)
        h = x[0] * S(0, 0) @ S(0, 1) + between + x[3] * S(0, 0).cross(S(1, 0))[2]
        own = cj.solve(cj.Hamiltonian.chain(h), cj.Series(4), operators=operators).partial_sums
        return own.energy, own.dispersion(0.7), own.structure_factor("z", 0.7)

    point, direction = np.array([2, 0.3, 0, 0.2]), np.array([0.3, -1, 0.5, 0.7])
    expected = jax.jvp(sums, (point,), (direction,))
    with for_a_fit(), pytest.MonkeyPatch.context() as patch:
        jax.jvp(sums, (1.1 * point,), (direction,))
        patch.setattr("corejax._connected.sums.on_lattice", None)
        found = jax.jvp(sums, (point,), (direction,))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-11)


def binomial_sums(x, exponent, order):
    return np.cumsum(np.cumprod([1, *(x * (k - exponent) / (k + 1) for k in range(order))]))


def test_a_root_is_summed_through_its_square():
    value, error = jax.jit(resummed_band)(binomial_sums(0.9, 0.5, 6), 1e-12, True)
    assert abs(value - 0.1**0.5) <= error < 1e-8


@given(st.floats(0.2, 3), st.floats(0.4, 1.5))
def test_a_power_law_gives_its_zero_and_its_exponent(x, exponent):
    found = jax.jit(zero_of)(binomial_sums(x, exponent, 6))
    assert_allclose([found.distances[0], found.exponent[0]], [-np.log(x), exponent], atol=1e-6)


def test_the_bar_of_a_zero_covers_a_correction_to_scaling():
    sums = binomial_sums(1, 0.63, 11) + 0.2 * binomial_sums(1, 1.15, 11)
    distances = jax.jit(zero_of)(sums).distances
    assert 1e-5 < abs(distances[0]) < bar_of(distances) < 0.01


def test_a_scan_takes_either_sign_of_the_field_and_comes_back_from_a_file(tmp_path):
    with pytest.warns(RuntimeWarning, match="1 of 3"):
        result = cj.scan(ising(SQUARE), [5.0, -5.0, 0.0], THREE)
    one = cj.solve(ising(SQUARE)(5), THREE)
    assert result.ok.tolist() == [True, True, False] and np.isnan(result.energy[2])
    assert_allclose([result.gap[:2], result.energy[:2]], [2 * [one.gap], 2 * [one.energy]])
    cj.save(tmp_path / "scan", result)
    again = cj.load(tmp_path / "scan")
    assert again.scheme == THREE
    assert_allclose(again.dispersion((1.0, 2.0))[0], one.dispersion((1.0, 2.0)))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [cj.Series(6), connected(6)])
def test_a_scan_has_the_exact_derivatives_of_the_ising_chain_within_its_bars(scheme, tmp_path):
    fields, k = np.array([[2.0], [3.0]]), np.pi * (np.arange(200) + 0.5) / 200
    single = np.sqrt(1 + fields**2 - 2 * fields * np.cos(k))
    for _ in range(2):
        r = cj.scan(ising(None), fields[:, 0], scheme, derivatives=2, checkpoint=tmp_path / "run")
        first, second = (np.cos(k) - fields) / single, -(np.sin(k) ** 2) / single**3
        assert (abs(r.first.energy - first.mean(axis=1)) <= r.first_error.energy).all()
        assert (abs(r.second.energy - second.mean(axis=1)) <= r.second_error.energy).all()
        assert r.first_error.energy.max() < 0.01 and r.second_error.energy.max() < 0.03
        assert_allclose(r.first.gap, 2, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "order", "known", "share"),
    [(L.triangular(), 7, 4.76811, 0.003), (L.cubic(), 6, 5.158, 0.005)],
)
def test_critical_fields(lattice, order, known, share):
    point = cj.critical_point(ising(lattice), (4, 7), cj.Series(order))
    assert point.message == "ok" and abs(point.value - known) < min(
        point.uncertainty, share * known
    )
    exponent = 0.63 if len(lattice.vectors) == 2 else 0.5
    assert abs(point.gap_exponent - exponent) < point.gap_exponent_uncertainty < 0.2


@pytest.mark.slow
def test_a_known_exponent_is_used_and_the_point_follows_another_coupling():
    def critical(coupling):
        def family(field):
            return ising(SQUARE)(field / coupling) * coupling

        return cj.critical_point(family, (2, 5), cj.Series(6), gap_exponent=0.63)

    slope, point = jax.grad(lambda x: ((found := critical(x)).value, found), has_aux=True)(1.0)
    assert abs(point.value - 3.04438) < point.uncertainty < 0.1 and point.gap_exponent == 0.63
    assert_allclose(slope, point.value, rtol=1e-5)


@pytest.mark.slow
def test_a_fit_finds_the_couplings_of_a_band_from_boxes():
    k = np.linspace(0, np.pi, 5)
    omega = cj.solve(cj.models.dimerized(1.2, 5), cj.Expansion(10)).dispersion(k)[:, 0]
    guess, targets = {"between": 1, "dimer": 4}, {"dispersion": (k, omega, 1e-3)}
    fit = cj.fit_couplings(lambda x: cj.models.dimerized(**x), guess, targets, cj.Series(5))
    for name, known in (("between", 1.2), ("dimer", 5)):
        assert abs(fit.couplings[name] - known) < fit.uncertainties[name] < 0.02


@pytest.mark.slow
def test_the_commands_take_an_order_and_connected_clusters(tmp_path, capsys):
    common = [
        "--stop",
        "0.2",
        "--points",
        "2",
        "--quiet",
        "--no-plot",
        "--out",
        str(tmp_path / "a"),
    ]
    for flags in (["--order", "5"], ["--sites", "5", "--clusters", "connected"]):
        assert main(["scan", *common, *flags]) == 0
        last = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))[-1]
        assert_allclose(float(last["gap"]), cj.models.ising_exact(0.2).gap, atol=1e-2)
    assert main(["critical", "--order", "5"]) == 0
    assert "critical lambda = 0.5000" in (out := capsys.readouterr().out) and "z nu = 1.000" in out
    assert (
        main(["scan", "--order", "4", "--sites", "6"])
        == main(["scan", "--clusters", "connected"])
        == 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("between", "gap", "share"), [(0.5, 0.6767, 0.003), (0.603, 0.484, 0.02)])
def test_solve_finds_the_triplon_of_the_shastry_sutherland_model(between, gap, share):
    result = cj.solve(cj.models.shastry_sutherland(between))
    assert result.phase == cj.Phase.DISORDERED and "a series to order" in result.message
    assert abs(result.energy + 3 / 8) <= result.energy_error < 1e-9
    assert abs(result.gap - gap) < min(result.gap_error, share * gap)


@pytest.mark.slow
def test_solve_does_not_take_dimers_for_the_plaquette_phase():
    """From 0.675 on, the product of dimers is an eigenstate, but not the lowest."""
    with warnings.catch_warnings(action="ignore"):
        assert not cj.solve(cj.models.shastry_sutherland(0.7)).ok


@pytest.mark.slow
def test_solve_differentiates_the_sum_that_it_chose():
    def energy(dimer):
        result = cj.solve(cj.models.bilayer(dimer), budget=25)
        return result.energy, result

    slope, result = jax.grad(energy, has_aux=True)(5.0)
    ends = [cj.solve(cj.models.bilayer(5 + x), result.scheme).energy for x in (-1e-4, 1e-4)]
    assert result.scheme.block == L.Groups([[(0, 0, 0), (0, 0, 1)]])
    assert_allclose(slope, (ends[1] - ends[0]) / 2e-4, rtol=1e-5)


@pytest.mark.slow
def test_solve_finds_the_flat_band_of_the_kagome_ising_antiferromagnet():
    """The series of order 8 gives 2.50(9)."""
    p, lattice = cj.sites.Pauli(), L.kagome()
    bonds = sum(p.X(*a) * p.X(*b) for a, b in lattice.bonds)
    h = cj.Hamiltonian.on(lattice, bonds - 2 * sum(p.Z(*site) for site in lattice.sites))
    result = cj.solve(h, budget=30)
    assert (
        result.scheme.clusters == "units" and "checked by the sum from a series" in result.message
    )
    assert abs(result.gap - 2.5) < 0.09 and result.gap_error < 0.02
    assert np.ptp(result.dispersion([(0, 0), (1, 2), (3, 0.5)])[:, 0]) < result.gap_error


@pytest.mark.slow
def test_solve_stops_at_a_loose_tolerance():
    result = cj.solve(cj.models.bilayer(6), tolerance=0.05)
    assert "series to order 3" in result.message and "budget" not in result.message
    assert abs(result.gap - cj.solve(cj.models.bilayer(6), cj.Series(6)).gap) < result.gap_error


@pytest.mark.slow
def test_a_series_checks_the_boxes_of_the_triangular_lattice():
    result = cj.solve(h := ising(L.triangular())(8), budget=45)
    boxes, series = cj.solve(h, result.scheme), cj.solve(h, cj.Series(7))
    assert "from boxes" in result.message and result.gap == boxes.gap
    assert abs(result.gap - series.gap) < result.gap_error < boxes.gap_error


@pytest.mark.slow
def test_solve_passes_over_clusters_that_are_too_small_for_a_term():
    p, cells = cj.sites.Pauli(), [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0)]
    ring = p.X(*cells[0]) * p.X(*cells[1]) * p.X(*cells[2]) * p.X(*cells[3])
    with warnings.catch_warnings(action="ignore"):
        result = cj.solve(cj.Hamiltonian.on(L.cubic(), 0.02 * ring - p.Z(0, 0, 0)), budget=1)
    # At second order a plaquette gains 0.02² / 8.
    assert abs(result.energy + 1.00005) <= result.energy_error + 1e-8
