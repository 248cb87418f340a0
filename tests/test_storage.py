"""Saving, loading, tables and plots."""

import csv
import dataclasses
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import corejax as cj
from corejax._front import storage
from helpers import QUICK, XX, chain
from reference import X, Z

SAMPLES = Path(__file__).parent / "saved"


def family(field, bond):
    return chain([-field * Z, -bond * XX])


@pytest.fixture(scope="module")
def plane():
    with pytest.warns(RuntimeWarning, match="NaN"):
        return cj.scan(
            lambda field, bond: family(field / (field != 2), bond), ([0.1, 1, 2], [0.3, 3]), QUICK
        )


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.array_equal(a, b, equal_nan=True) and np.asarray(a).dtype == np.asarray(b).dtype


def test_a_scan_and_a_hamiltonian_come_back_whole(plane, tmp_path):
    h = cj.models.ladder().with_symmetries(cj.find_symmetries(cj.models.ladder()))
    cj.save(tmp_path / "a", {"scan": plane, 3: [h, 1j, None]})
    back = cj.load(tmp_path / "a")
    assert_same(back["scan"], plane)
    assert_same(back["scan"].grid, plane.grid)
    assert_same(back[3], [h, 1j, None])
    assert repr(back[3][0]) == repr(h) and back["scan"].message == plane.message


def test_every_kind_of_object_in_format_one_still_opens(tmp_path):
    """The sample was written by the first release. It must never be replaced."""
    old = cj.load(SAMPLES / "format1.zip")
    with zipfile.ZipFile(SAMPLES / "format1.zip") as file:
        manifest = file.read("manifest.json").decode()
    assert [name for name in storage._TYPES if f'"{name}"' not in manifest] == []
    assert_allclose(
        old["scan"].energy, cj.scan(cj.models.ising, old["scan"].grid["lam"], QUICK).energy
    )
    assert old["scan"].first.energy.shape == old["scan"].couplings["z"].shape[:1]
    assert old["scheme"].first[0].states == cj.kept.InSectors({"q": [0, 1]})
    for name, value in old.items():
        if hasattr(value, "ok"):
            assert (
                value.message.startswith(("ok", "2 of 2 points: ok"))
                and "<table>" in value._repr_html_()
            )
            cj.save_csv(tmp_path / "table.csv", value)
            rows = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
            assert next(rows)["status"] == "ok", name
    cj.save(tmp_path / "again", old)
    assert_same(cj.load(tmp_path / "again")["critical"], old["critical"])


def test_damage_anywhere_is_an_error_and_never_a_wrong_number(tmp_path):
    h, path = cj.models.ising(0.3), tmp_path / "h"
    cj.save(path, h)
    data = path.read_bytes()
    flipped = (data[:i] + bytes([data[i] ^ 0x55]) + data[i + 1 :] for i in range(0, len(data), 3))
    for damaged in (b"", data[:-30], b"energy,gap", *flipped):
        path.write_bytes(damaged)
        try:
            assert_same(cj.load(path), h)
        except ValueError as error:
            assert "is damaged" in str(error)


def test_a_newer_format_and_a_pickle_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new", "w") as file:
        file.writestr("manifest.json", json.dumps({"format": 2, "corejax": "9.0"}))
    with pytest.raises(ValueError, match="corejax 9.0 in format 2.*Upgrade"):
        cj.load(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "pickled", "w") as file:
        file.writestr("manifest.json", json.dumps({"format": 1, "content": {"array": 0}}))
        with file.open("0.npy", "w") as member:
            np.save(member, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="allow_pickle"):
        cj.load(tmp_path / "pickled")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("no space left")

    cj.save(tmp_path / "a", [1])
    with pytest.raises(TypeError, match="function cannot be saved"):
        cj.save(tmp_path / "a", [family])
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        cj.save(tmp_path / "a", np.zeros(3))
    assert [path.name for path in tmp_path.iterdir()] == ["a"] and cj.load(tmp_path / "a") == [1]
    with pytest.raises(FileNotFoundError, match="Create it"):
        cj.save(tmp_path / "missing" / "a", [1])


def test_a_table_has_a_row_for_each_point(plane, tmp_path):
    cj.save_csv(tmp_path / "a.csv", plane)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [(row["field"], row["bond"]) for row in rows[1:3]] == [("0.1", "3.0"), ("1.0", "0.3")]
    assert float(rows[1]["observables.magnetization"]) == plane.observables["magnetization"][0, 1]
    assert (rows[1]["fixed_point"], rows[4]["status"]) == ("ordered", "not_finite")
    cj.save_csv(tmp_path / "h.csv", family(0.5, 2))
    assert "xx,-2.0" in (tmp_path / "h.csv").read_text().splitlines()


def test_a_notebook_gets_a_short_table_with_nothing_unescaped(plane):
    long = jax.tree.map(lambda x: np.repeat(x, 50, axis=0), plane)
    text = dataclasses.replace(long, observables={"<m>": long.gap})._repr_html_()
    assert text.count("<tr>") == 14 and "&lt;m&gt;" in text and "100 of 300 points" in text


def test_plots_draw_on_the_given_axes(plane):
    lines, phases, heat, flowing = Figure().subplots(4)
    assert cj.plot.scan(plane, "gap", ax=lines) is lines
    assert_allclose(
        lines.lines[1].get_xydata(), np.transpose([plane.grid["field"], plane.gap[:, 1]])
    )
    assert (lines.get_xlabel(), lines.lines[2].get_label()) == ("field", "flagged")
    cj.plot.phase_diagram(plane, ax=phases)
    assert (phases.collections[0].get_array() == plane.fixed_point.T).all()
    assert phases.lines[0].get_xydata().tolist() == [[2, 0.3], [2, 3]]
    cj.plot.phase_diagram(plane, "magnetization", ax=heat)
    assert heat.collections[0].get_array()[1, 0] > 0.99
    result = cj.flow(chain([-Z, -0.5 * XX], X), QUICK, history=True)
    cj.plot.couplings(result, ax=flowing)
    assert [line.get_label() for line in flowing.lines[:2]] == ["z", "xx"]


def test_plots_say_what_they_need(plane):
    with pytest.raises(ValueError, match="must be one of"):
        cj.plot.scan(plane, "entropy")
    with pytest.raises(ValueError, match="lost its grid"):
        cj.plot.scan(jax.tree.map(lambda x: x[0], plane))
    with pytest.raises(ValueError, match="over 2 coupling"):
        cj.plot.phase_diagram(cj.scan(cj.models.ising, [0.3], QUICK))
    with pytest.raises(ValueError, match="one flow"):
        cj.plot.couplings(plane)
