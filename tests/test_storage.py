"""Saving, loading, tables and plots."""

import csv
import dataclasses
import io
import json
import os
import stat
import threading
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import corejax as cj
from corejax._files import manifest, storage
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
    texts = "".join(
        zipfile.Path(SAMPLES / f"format{n}.zip", "manifest.json").read_text() for n in range(1, 15)
    )
    assert [name for name in manifest.TYPES if f'"{name}"' not in texts] == []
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


def test_a_step_of_format_one_says_that_its_ends_are_lost():
    (step,) = (
        x for x in cj.load(SAMPLES / "format1.zip").values() if type(x) is cj.Renormalization
    )
    size = 2 if step.hamiltonian.lattice is None else (1, 2)
    with pytest.warns(RuntimeWarning, match="lost its open ends"):
        step.hamiltonian.matrix(size)


def test_what_the_first_release_wrote_and_could_not_read():
    old = cj.load(SAMPLES / "format1-numpy.zip")
    assert old["keys"] == {np.float64(0.1): "a", np.int64(3): "b", (np.float32(0.5), 2): "c"}
    assert old["big-endian"].tolist() == [1.5, 2.5] and old["long"].dtype == np.longdouble


def test_format_two_keeps_open_ends_kinds_of_site_and_masks():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format2.zip")
    for h in (old["step"].hamiltonian, old["effective"]):
        assert_allclose(np.linalg.eigvalsh(h.matrix(2))[0], -2.493577, atol=1e-6)
    with pytest.raises(ValueError, match="of kind 'electron'"):
        cj.flow(old["t_j"], QUICK, observables={"m": cj.sites.Spin(1).Sz(0)})
    assert old["masked"].tolist() == [1, None]


def test_format_three_keeps_bands_and_covariances():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format3.zip")
    assert old["solution"].scheme == cj.Expansion(4, reference=[1, 0])
    assert_allclose(old["solution"].dispersion(np.pi), 2.4, atol=1e-3)
    assert_allclose(old["scan"].first.gap, -2, atol=0.02)
    assert_allclose(old["fit"].covariance[0, 0], old["fit"].uncertainties ** 2)
    assert old["solution"].phase == cj.Phase.UNKNOWN and old["solution"].message == "ok"
    assert old["scan"].phase.shape == old["scan"].status.shape


def test_format_four_keeps_rings_and_what_solve_did():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format4.zip")
    assert old["solution"].phase == cj.Phase.ORDERED and "from rings" in old["solution"].summary
    assert_allclose(old["solution"].gap, cj.models.ising_exact(0.7).gap, atol=1e-4)
    assert old["scan"].phase.tolist() == [cj.Phase.DISORDERED, cj.Phase.ORDERED]
    assert old["scheme"] == cj.Rings(24, step=QUICK)


def test_format_five_keeps_flux_bands_levels_and_fermions():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format5.zip")
    assert_allclose(cj.levels(old["quarks"], 2).energies, -0.17803947, atol=1e-8)
    assert_allclose(old["levels"].energies[0], -0.51370328, atol=1e-8)
    assert old["baryon"].scheme == cj.Rings(8, excitation={"baryons": 1})
    assert_allclose(old["baryon"].dispersion(0.0), 2.2773, atol=1e-4)
    assert_allclose(old["fermions"].chain.energy / 2, old["fermions"].energy)


def test_format_six_keeps_spins_tables_and_the_size_of_blocks():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format6.zip")
    assert old["table"].representations[:2] == ("A1", "B2") and "0.9673" in repr(old["table"])
    assert np.shape(old["table"].kept([0, 1]).vectors) == (16, 4)
    assert_allclose(old["step"].hamiltonian.symmetries["S"].raising[1, 2], 2**0.5)
    assert old["step"]._sites == 4 and old["levels"].momenta.shape == (2, 2)
    assert [len(term) for term in old["chain"]._connected["z"]] == [2, 4, 8]
    with pytest.raises(ValueError, match="does not record the size of its blocks"):
        cj.solve(cj.load(SAMPLES / "format2.zip")["step"])


def test_format_seven_keeps_the_bars_of_derivatives_and_what_is_out_of_reach():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format7.zip")
    # The slope of the Ising chain's gap, 2 - 2 g.
    assert (abs(old["scan"].first.gap + 2) <= old["scan"].first_error.gap).all()
    assert old["scan"].first_error.gap.max() < 0.2
    assert old["bounds"].status == cj.Status.OUT_OF_REACH and "budget" in old["bounds"].summary
    assert np.isnan(cj.load(SAMPLES / "format3.zip")["scan"].first_error.gap).all()


def test_format_eight_keeps_series_groups_and_the_exponent_of_a_gap():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format8.zip")
    assert_allclose(np.diff(old["series"].partial_sums.gap), [0, -0.25, -0.0625], atol=1e-12)
    assert_allclose(old["series"].dispersion((0.0, 0.0))[0], old["series"].gap)
    assert old["series"].scheme.block == old["groups"]
    assert old["exact"].scheme.clusters == "connected"
    assert_allclose(old["exact"].partial_sums.gap[2], 0.684256, atol=1e-6)
    assert_allclose([old["critical"].value, old["critical"].gap_exponent], 1, atol=1e-5)
    earlier = cj.load(SAMPLES / "format1.zip")["critical"]
    assert_allclose(earlier.gap_exponent, earlier.z * earlier.nu)
    assert cj.load(SAMPLES / "format3.zip")["scan"].scheme.clusters == "boxes"


def test_format_nine_keeps_the_sums_over_units_with_their_bars():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format9.zip")
    assert (old.scheme.sites, old.scheme.clusters) == (7, "units")
    assert_allclose(old.errors.energy, old.energy_error)
    # The series of order 8 gives -5.11180(5), of which the hexagons hold 9e-5.
    assert 5e-5 < abs(old.energy + 5.1118) < old.energy_error


def test_format_ten_keeps_a_spiral_and_a_cell_of_different_spins():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format10.zip")
    spiral, h = old["spiral"], old["ferrimagnet"]
    assert_allclose(spiral.wavevector, [4 * np.pi / 3, 0], atol=1e-9)
    assert "120° order" in spiral.message and spiral.dispersion([0, 0]).shape == (3,)
    assert_allclose(sum(spiral.moment((x, 0)) for x in range(3)), 0, atol=1e-9)
    assert h.lattice == cj.lattices.honeycomb() and h.matrix((1, 1)).shape == (6, 6)
    earlier = cj.load(SAMPLES / "format3.zip")["scan"]
    assert np.isnan(earlier.wavevector).all() and earlier.scheme.cell is None


def test_format_eleven_keeps_temperatures_and_what_a_step_dropped():
    """The sample must never be replaced."""
    old = cj.load(SAMPLES / "format11.zip")
    result, grid = old["thermal"], old["scan"]
    assert result.ok.all() and "from boxes of up to 6 sites" in result.message
    # The Ising chain's correlation is tanh(1 / T) from each site to the next.
    assert_allclose(result.correlation("X", 2), np.tanh(1 / result.temperatures) ** 2, rtol=1e-3)
    assert_allclose(grid.first.free_energy[:, 0], -np.tanh(grid.grid["bond"] / 2), rtol=1e-9)
    assert_allclose(old["step"]._dropped.energies, [1, 1, 1.5, 1.5, 1.5, 1.5])
    with pytest.raises(ValueError, match="does not record the states it dropped"):
        cj.thermal(cj.load(SAMPLES / "format6.zip")["step"], 1)


def test_format_twelve_keeps_a_magnets_spectrum_its_curves_and_its_fit():
    """The sample must never be replaced. Its dimers lie along a, with an exchange of 3 meV."""
    old = cj.load(SAMPLES / "format12.zip")
    assert_allclose(old["spectrum"].energies((1, 0, 0)), 3)
    assert_allclose(old["spectrum"].intensities((0, 1, 0)), 0, atol=1e-12)
    assert old["spectrum"].intensities((1, 0, 0)).min() > 0.01
    fit = old["fit"]
    assert_allclose(fit.measurements["heat_capacity"].values, old["curves"].heat_capacity)
    assert abs(fit.couplings["J1"] - 3) < fit.uncertainties["J1"] and "mass" in fit.summary


def test_format_thirteen_keeps_the_check_of_a_step_and_the_step_before():
    """The sample must never be replaced. A gap of 1 - x² is that of second order."""
    old = cj.load(SAMPLES / "format13.zip")
    assert old["bosons"].scheme.order == 2 and old["bosons"].check.fillings["Sz"][0] == 0
    assert_allclose(old["bosons"].hamiltonian.formula().couplings["n(0,0,0)"], 1 - 0.2**2)
    assert old["twice"]._check is None and old["twice"].check.errors.max() < 0.01
    assert old["twice"]._earlier.scheme == cj.Scheme(2, 2, 2)
    earlier = cj.load(SAMPLES / "format11.zip")["step"]
    assert earlier.check is None and earlier.scheme.order is None
    assert "no patch could check" in cj.solve(earlier, cj.Rings(8)).message


def test_format_fourteen_keeps_what_a_check_has_seen_of_the_observables():
    """The sample must never be replaced. It is the Ising chain in a field of 0.6."""
    old = cj.load(SAMPLES / "format14.zip")
    assert old["later"]._check is None
    for name in ("magnetization", "staggered"):
        assert_allclose(old["later"].check._observed[name], old["step"].check._observed[name], 1e-5)
    found = cj.solve(old["step"], cj.Rings(8))
    miss = abs(found.observables["magnetization"] - (1 - 0.6**2) ** 0.125)
    assert miss < found.observable_errors["magnetization"] < 3e-3
    assert cj.load(SAMPLES / "format13.zip")["bosons"].check._observed == {}


NUMBER_TYPES = st.one_of(
    arrays.boolean_dtypes(),
    arrays.integer_dtypes(),
    arrays.unsigned_integer_dtypes(),
    arrays.floating_dtypes(),
    arrays.complex_number_dtypes(),
)
SHAPES = arrays.array_shapes(min_dims=0, min_side=0, max_side=3)
ARRAYS = arrays.arrays(NUMBER_TYPES, SHAPES)
KEYS = st.recursive(
    st.one_of(
        st.none(),
        st.integers(),
        st.floats(),
        st.complex_numbers(),
        st.text(),
        st.sampled_from([True, QUICK, cj.Status.OK, cj.lattices.kagome(), "type", "array"]),
        NUMBER_TYPES.flatmap(arrays.from_dtype),
    ),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
    max_leaves=4,
)
VALUES = st.recursive(
    KEYS | ARRAYS | ARRAYS.map(np.transpose) | ARRAYS.map(lambda a: np.ma.masked_where(a == 0, a)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)


def assert_equal(found, expected):
    if isinstance(expected, dict | list | tuple):
        assert type(found) is type(expected)
        pairs = (x.items() if isinstance(x, dict) else x for x in (found, expected))
        for a, b in zip(*pairs, strict=True):
            assert_equal(a, b)
    elif isinstance(expected, np.ndarray | np.generic):
        if np.ma.isMaskedArray(expected):
            assert np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
        found, expected = np.asarray(found), np.asarray(expected)
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert found.tobytes() == expected.tobytes()
    else:
        assert found == expected or repr(found) == repr(expected)


@given(st.lists(VALUES, min_size=3, max_size=6))
def test_whatever_is_saved_comes_back_equal(tmp_path, value):
    cj.save(tmp_path / "x", value)
    assert_equal(cj.load(tmp_path / "x"), value)


def test_what_could_not_come_back_is_not_saved(tmp_path):
    circle = []
    circle.append(circle)
    for value, error, message in (
        (circle, ValueError, "holds itself"),
        (np.array(["a"]), TypeError, "array of <U1"),
        (jax.random.key(0), TypeError, "cannot be saved"),
        (np.broadcast_to(0.0, 10**13), MemoryError, "in parts"),
    ):
        with pytest.raises(error, match=message):
            cj.save(tmp_path / "x", value)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_damage_anywhere_is_an_error_and_never_a_wrong_number(tmp_path):
    h, path = cj.models.ising(0.3), tmp_path / "h"
    cj.save(path, h)
    data = path.read_bytes()
    flipped = (
        data[:i] + bytes([data[i] ^ 1 << bit]) + data[i + 1 :]
        for i, bit in np.ndindex(len(data), 8)
    )
    cut = (data[:i] for i in range(0, len(data), 7))
    for damaged in (b"energy,gap", *cut, *flipped):
        path.write_bytes(damaged)
        try:
            assert_same(cj.load(path), h)
        except ValueError as error:
            assert "is damaged" in str(error)


def test_a_file_beyond_memory_is_refused_unread(tmp_path, monkeypatch):
    cj.save(tmp_path / "large", np.zeros(10**6))
    with zipfile.ZipFile(tmp_path / "false", "w") as file:
        file.writestr("manifest.json", json.dumps({"format": 1, "content": {"array": 0}}))
        header = io.BytesIO()
        fields = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        np.lib.format.write_array_header_1_0(header, fields)
        file.writestr("0.npy", header.getvalue())
    with pytest.raises(ValueError, match="damaged.*shorter than its shape"):
        cj.load(tmp_path / "false")
    monkeypatch.setattr(storage, "usable_bytes", lambda on_host: 10**7)
    with pytest.raises(MemoryError, match="16.0 MB to load"):
        cj.load(tmp_path / "large")


@pytest.mark.parametrize("write", [cj.save, cj.save_csv])
def test_a_link_and_a_mode_outlive_the_file(tmp_path, write):
    target, link = tmp_path / (250 * "t"), tmp_path / "link"
    link.symlink_to(target.name)
    write(link, cj.models.ising(0))
    first = target.read_bytes()
    for mode in (0o600, 0o664):
        target.chmod(mode)
        write(link, cj.models.ising(1))
        assert link.is_symlink() and target.read_bytes() != first
        assert stat.S_IMODE(target.stat().st_mode) == mode


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=cj.save, args=(pipe, [1]))
    writer.start()
    assert cj.load(pipe) == [1]
    writer.join()
    assert pipe.is_fifo()


def test_a_newer_format_and_a_pickle_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new", "w") as file:
        file.writestr("manifest.json", json.dumps({"format": 99, "corejax": "9.0"}))
    with pytest.raises(ValueError, match="corejax 9.0 in format 99.*Upgrade"):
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
    with pytest.raises(ValueError, match="over 1 or 2 coupling"):
        cj.plot.phase_diagram(cj.scan(cj.models.ising, [[0.3]], QUICK))
    with pytest.raises(ValueError, match="one flow"):
        cj.plot.couplings(plane)
