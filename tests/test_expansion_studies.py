"""Scans, critical points, fits, files, plots and commands with an `Expansion`."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import corejax as cj
from corejax._cli.commands import main
from corejax._fits import closing_gap
from helpers import XX, central_difference, chain
from reference import Z

FOUR, SIX = cj.Expansion(4), cj.Expansion(6)


def ising(g, field=1):
    return chain([-field * Z, -g * XX])


def test_a_scan_with_derivatives_resumes_and_is_saved_whole(tmp_path):
    grid = [0.2, 0.4, -1.5]
    first, again = (
        cj.scan(ising, grid, FOUR, derivatives=1, checkpoint=tmp_path / "points") for _ in range(2)
    )
    cj.save(tmp_path / "scan", again)
    loaded, one = cj.load(tmp_path / "scan"), cj.solve(ising(0.4), FOUR)
    assert loaded.scheme == FOUR and loaded.grid["g"].tolist() == grid
    for a, b in zip(*map(jax.tree.leaves, (first, loaded)), strict=True):
        assert np.array_equal(a, b, equal_nan=True)
    assert_allclose(loaded.dispersion(0.3)[1], [one.dispersion(0.3)[0], np.nan])
    slope = central_difference(lambda g: cj.solve(ising(g), FOUR).gap, 0.4, 1e-5)
    assert_allclose(loaded.first.gap[1], slope, atol=1e-7)
    assert np.isnan(loaded.first.gap[2]) and np.isfinite(loaded.first.energy).all()
    cj.save_csv(tmp_path / "scan.csv", loaded)
    assert "g,energy,energy_error,gap," in (tmp_path / "scan.csv").read_text()
    assert cj.plot.scan(loaded, "gap", ax=Figure().subplots()).containers


DEVICES = """
import corejax as cj
from corejax._scans import solved_points as module
from corejax._runtime.devices import current_device
used, solve = set(), module.solution_of
module.solution_of = lambda *args: used.add(current_device().id) or solve(*args)
print(*cj.scan(cj.models.ising, [0.0, 0.1], cj.Expansion(4)).gap, len(used))
"""


@pytest.mark.slow
def test_the_points_of_a_scan_are_dealt_to_the_devices():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    printed = subprocess.check_output([sys.executable, "-c", DEVICES], env=env, text=True)
    expected = [*cj.models.ising_exact([0, 0.1]).gap, 2]
    assert_allclose(np.array(printed.split(), float), expected, atol=2e-3)


@pytest.mark.slow
def test_the_critical_coupling_and_its_slope():
    def critical(field):
        point = cj.critical_point(lambda g: ising(g, field), (0.3, 3), SIX)
        return point.value, point

    value, slope, point = jax.jvp(critical, (1.5,), (1.0,), has_aux=True)
    assert point.ok and point.continuous and "need a flow" in point.message
    assert abs(value - 1.5) <= point.uncertainty < 0.02
    # The critical coupling is proportional to the field, at any number of sites.
    assert_allclose(slope, value / 1.5, atol=1e-5)
    with pytest.raises(ValueError, match="No transition in"):
        cj.critical_point(ising, (0.1, 0.4), SIX)


def test_a_ragged_last_order_gives_way_to_the_one_before(monkeypatch):
    """The limits are straight lines through 1, but for a steep stretch of the last, near 0.9."""

    def gap_of(h, *_):
        x = -h.terms[0][0, 0]
        limits = jnp.array([x - 1 + 0.1 * jnp.tanh(100 * (x - 0.85)) + 0.05, x - 1, x - 1, x - 1])
        return closing_gap.Gap(limits, limits[0] > 0, np.True_, jnp.int32(0))

    monkeypatch.setattr(closing_gap, "gap_of", gap_of)
    point = cj.critical_point(lambda field: ising(0, field), (0.5, 2), SIX)
    assert point.ok and abs(point.value - 1) < 1e-6 and point.uncertainty > 0.1


@pytest.mark.slow
def test_a_measured_band_gives_the_couplings_and_their_covariance():
    def exact(g, field):
        return 2 * np.sqrt(field**2 + g**2 - 2 * g * field * np.cos(k))

    k, sigma = np.linspace(0, np.pi, 9), 0.02
    omega = exact(0.3, 1.2) + sigma * np.random.default_rng(0).normal(size=9)
    points = {"dispersion": (k, omega, sigma)}
    fit = cj.fit_couplings(lambda c: ising(*c), (0.2, 1.0), points, SIX)
    curve_fit = pytest.importorskip("scipy.optimize").curve_fit
    best, covariance = curve_fit(lambda _, *c: exact(*c), k, omega, (0.2, 1), sigma + 0 * k, True)
    assert fit.ok and fit.residuals["dispersion"].shape == (9,)
    assert_allclose(fit.couplings, best, atol=1e-4)
    assert_allclose(fit.covariance, covariance, rtol=0.01)
    assert_allclose(np.square(fit.uncertainties), fit.covariance.diagonal())


def test_the_plots_show_the_numbers():
    result = cj.solve(ising(0.4), SIX)
    ax = cj.plot.bands(result, [0, np.pi], "magnetization", points=9, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), result.dispersion(np.linspace(0, np.pi, 9))[:, 0])
    assert len(ax.collections) == 2
    ax = cj.plot.partial_sums(result, "gap", ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[-1] == result.partial_sums.gap[-1]
    assert ax.lines[1].get_ydata()[0] == result.gap


def test_the_command_line_takes_sites(tmp_path, capsys):
    out = tmp_path / "table"
    assert main(["scan", "--sites", "6", "--stop", "0.3", "--points", "3", "--out", str(out)]) == 0
    table = np.genfromtxt(f"{out}.csv", delimiter=",", names=True)
    assert (abs(table["gap"] - table["exact_gap"]) <= table["gap_error"]).all()
    assert main(["critical", "--sites", "6"]) == 0
    value, uncertainty = re.findall(r"lambda = (\S+) \+- (\S+)", capsys.readouterr().out)[0]
    assert abs(float(value) - 0.5) <= float(uncertainty) < 0.01
    assert main(["scan", "--sites", "6", "--keep", "4"]) == 2
