"""Scans over a list of points, and grids that could be read in two ways."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import corejax as cj
from corejax.models import xy
from helpers import QUICK

ROWS = [(1, 2), (1, 3)]
TABLE = pd.DataFrame({"field": [2, 3], "anisotropy": [1, 1]}, index=[7, 5])


@pytest.mark.parametrize(
    "points",
    [
        cj.Points(ROWS),
        cj.Points(np.array(ROWS)),
        cj.Points(zip([1, 1], [2, 3], strict=True)),
        cj.Points({"field": [2, 3], "anisotropy": 1}),
        cj.Points(pd.DataFrame(ROWS)),
        TABLE,
        TABLE.to_dict("records"),
        TABLE.to_records(index=False),
    ],
)
def test_each_row_is_a_point(points):
    result = cj.scan(xy, points, QUICK)
    assert_allclose(result.energy, [-2.127, -3.084], atol=5e-4)
    assert result.grid["anisotropy"].tolist() == [1, 1] and result.grid["field"].tolist() == [2, 3]


def test_one_row_of_a_table_is_one_point_and_one_column_is_an_axis():
    assert_allclose(cj.scan(xy, TABLE.iloc[1], QUICK).energy, -3.084, atol=5e-4)
    assert cj.scan(xy, (1, TABLE["field"]), QUICK).energy.shape == (2,)


@pytest.mark.parametrize(
    ("grid", "shape"),
    [
        (ROWS, (2, 2)),
        (np.array(3 * ROWS), (6, 2)),
        ([[1, 2, 3], [2, 3, 4]], (2, 3)),
        (pd.DataFrame(ROWS, columns=["gamma", "h"]), (2, 2)),
        ((1, 2), (2,)),
        (tuple(ROWS), (2, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:corejax. . of . points")
def test_a_grid_with_two_readings_keeps_the_first_and_names_both(grid, shape):
    with pytest.warns(RuntimeWarning, match=r"is read as .* not as .*points.*Points\(rows\)"):
        assert cj.scan(xy, grid, QUICK).energy.shape == shape


def test_a_grid_with_one_reading_gives_no_warning():
    assert cj.scan(cj.models.ising, [(0.1, 0.2), (0.3, 0.4)], QUICK).energy.shape == (2, 2)
    assert cj.scan(xy, {"anisotropy": ROWS, "field": 5}, QUICK).energy.shape == (2, 2)


def test_points_have_derivatives_tables_plots_files_and_checkpoints(tmp_path):
    result = cj.scan(xy, cj.Points(ROWS), QUICK, derivatives=1)
    whole = cj.scan(xy, (1, [2, 3]), QUICK, derivatives=1)
    assert_allclose(result.first.energy, whole.first.energy)

    cj.save(tmp_path / "scan", result)
    cj.save_csv(tmp_path / "table", cj.load(tmp_path / "scan"))
    rows = csv.DictReader((tmp_path / "table").read_text().splitlines())
    assert [(float(row["anisotropy"]), float(row["field"])) for row in rows] == ROWS
    (line,) = cj.plot.scan(result, ax=Figure().subplots()).lines
    assert_allclose(line.get_xydata(), np.transpose([[2, 3], result.energy]))

    cj.scan(xy, cj.Points(ROWS), QUICK, checkpoint=tmp_path / "kept")
    with pytest.raises(ValueError, match="another grid"):
        cj.scan(xy, ([1, 1], [2, 3]), QUICK, checkpoint=tmp_path / "kept")


def test_points_can_be_traced_and_searched_for_symmetries():
    shape = jax.eval_shape(lambda rows: cj.scan(xy, cj.Points(rows), QUICK).gap, jnp.ones((5, 2)))
    assert shape.shape == (5,)
    assert "charge" in cj.find_symmetries(xy, cj.Points([(0, 1), (0, 2)]))


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (lambda: cj.Points([(1, 2), (1,)]), "a row for each point"),
        (lambda: cj.Points([1, 2]), "a row for each point"),
        (lambda: cj.Points([]), "empty"),
        (lambda: cj.Points({"anisotropy": [1, 2], "field": [1]}), "one number for each"),
        (lambda: TABLE.assign(energy=0), "unexpected keyword argument 'energy'"),
        (lambda: TABLE.assign(field="a"), "list of numbers"),
        (lambda: TABLE[["field", "field"]], "two columns of one name"),
    ],
)
def test_bad_points_raise(points, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.scan(xy, points(), QUICK)
