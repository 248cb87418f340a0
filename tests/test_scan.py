import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._scans import sweep
from helpers import PLATFORM, QUICK, XX, central_difference, chain, numbers
from reference import X, Z


def two_couplings(field, bond):
    return chain([-field * Z, -bond * XX])


@pytest.mark.slow
def test_a_scan_is_a_flow_at_each_point():
    grid = np.linspace(0, 1, 150)
    result = cj.scan(cj.models.ising, grid, QUICK)
    for i in (0, 1, 50, 127, 128, 149):
        expected = cj.flow(cj.models.ising(grid[i]), QUICK)
        assert_allclose(np.array(numbers(result))[:, i], numbers(expected), atol=1e-10)
        assert result.steps[i] == expected.steps
    assert (result.device, result.precision, result.scheme) == (PLATFORM, "float64", QUICK)


def test_several_couplings_span_the_axes():
    fields, bonds = np.array([0.2, 1.0, 3.0]), [0.5, 2.0]
    result = cj.scan(two_couplings, (fields, bonds), QUICK)
    assert result.energy.shape == result.ok.shape == (3, 2)
    assert_allclose(result.energy[2, 0], cj.flow(two_couplings(3.0, 0.5), QUICK).energy)
    by_name = cj.scan(two_couplings, {"bond": bonds, "field": fields}, QUICK)
    assert_allclose(by_name.gap, result.gap.T)
    assert_allclose(cj.scan(two_couplings, (fields, 2.0), QUICK).gap, result.gap[:, 1])


@pytest.mark.parametrize(
    "grid",
    [[0, 1], (0, 1), range(2), np.arange(2, dtype=np.int32), jnp.arange(2, dtype=jnp.float32)],
)
def test_any_kind_of_grid_gives_float64(grid):
    result = cj.scan(cj.models.ising, grid, QUICK)
    assert result.precision == "float64"
    assert_allclose(result.energy, [-1, -1], rtol=1e-14)


def test_a_second_grid_compiles_nothing(caplog):
    cj.scan(cj.models.ising, [0.1, 0.2], QUICK)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        cj.scan(lambda lam: cj.models.ising(lam), np.linspace(0, 1, 37), QUICK)
        quiet = caplog.text
        jax.jit(lambda x: x + 1)(1)
    assert "ompil" not in quiet and "ompil" in caplog.text


def test_a_family_that_reads_a_changed_variable_is_not_stale():
    bond = [1.0]

    def family(field):
        return two_couplings(field, bond[0])

    assert_allclose(cj.scan(family, [0], QUICK).energy, -1)
    bond[0] = 2.0
    assert_allclose(cj.scan(family, [0], QUICK).energy, -2)


def test_bad_points_and_zero_couplings_spare_the_rest():
    with pytest.warns(RuntimeWarning, match="1 of 3 points: a matrix holds NaN"):
        result = cj.scan(lambda g: two_couplings(g, 0), [0, np.nan, 1], QUICK)
    assert result.ok.tolist() == [True, False, True]
    assert_allclose([result.energy, result.gap], [[0, np.nan, -1], [0, np.nan, 2]])


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_plain_lines_in_a_log(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    shown, compiled = [], sweep.result_types
    monkeypatch.setattr(
        sweep,
        "result_types",
        lambda *args: shown.append(capsys.readouterr().err) or compiled(*args),
    )
    cj.scan(cj.models.ising, np.linspace(0, 1, 7), QUICK, progress=True)
    text = capsys.readouterr().err
    assert "compiling" in shown[0]
    assert "7/7" in text and ("\r" in text) == terminal


@pytest.mark.parametrize(
    ("family", "grid", "error", "message"),
    [
        (cj.models.ising, [], ValueError, "grid is empty"),
        (two_couplings, ([1], []), ValueError, "grid is empty"),
        (cj.models.ising, "0.5", TypeError, "list of numbers"),
        (two_couplings, [[1, 2], [3]], TypeError, "pass a tuple"),
        (two_couplings, [1, 2], TypeError, "missing a required argument"),
        (two_couplings, {"field": [1], "j": [1]}, TypeError, "do not fit"),
        (None, [1], TypeError, "without calling it"),
        (lambda g: g * Z, [1], TypeError, "Use Hamiltonian.chain"),
        (lambda g: chain([np.cos(g) * Z]), [1], TypeError, "jax.numpy, not numpy"),
        (lambda g: chain([g * np.triu(X), XX]), [1, 2], ValueError, "every point.*not Hermitian"),
    ],
)
def test_bad_input_raises(family, grid, error, message):
    with pytest.raises(error, match=message):
        cj.scan(family, grid, QUICK)


@pytest.mark.slow
def test_a_scan_can_be_traced():
    grid = np.linspace(0.1, 0.9, 8)

    def total(bond):
        return cj.scan(lambda field: two_couplings(field, bond), grid, QUICK).energy.sum()

    value, slope = jax.jit(lambda bond: jax.jvp(total, (bond,), (1.0,)))(0.7)
    assert_allclose([value, slope], [total(0.7), central_difference(total, 0.7, 1e-5)], atol=1e-7)


@pytest.mark.slow
def test_derivatives_by_several_couplings():
    def family(field, tilt):
        return chain([-(field**2) * Z - tilt * X, -XX])

    def at(point):
        return cj.scan(family, {"field": point[0], "tilt": point[1]}, QUICK, derivatives=2)

    for point in np.array([[1.5, 0.0], [1.2, 0.2]]):
        result = at(point)
        assert result.first.gap.shape == (2,) and result.second.gap.shape == (2, 2)
        for i, shift in enumerate(1e-5 * np.eye(2)):
            above, below = at(point + shift), at(point - shift)
            slope = (np.array(numbers(above)) - np.array(numbers(below))) / 2e-5
            curvature = (np.array(numbers(above.first)) - np.array(numbers(below.first))) / 2e-5
            assert_allclose(np.array(numbers(result.first))[:, i], slope, atol=1e-6)
            assert_allclose(np.array(numbers(result.second))[:, i], curvature, atol=1e-3)

    # In the ordered phase the energy is -M |tilt|: it has a kink along tilt alone.
    ordered = at([0.6, 0.0])
    assert np.isnan(ordered.first.energy).tolist() == [False, True]
    assert np.isnan(ordered.second.energy).tolist() == [[False, True], [True, True]]


def test_derivatives_must_be_asked_for():
    with pytest.raises(ValueError, match="derivatives=1"):
        _ = cj.scan(cj.models.ising, [0.3], QUICK).first
    with pytest.raises(ValueError, match="0, 1 or 2"):
        cj.scan(cj.models.ising, [0.3], QUICK, derivatives=3)
