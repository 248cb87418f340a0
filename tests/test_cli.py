import csv
import itertools
import os
import subprocess
import sys

import jax
import matplotlib.image
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._cli import compare
from corejax._cli.commands import main
from helpers import PLATFORM, QUICK

SCAN = ["scan", "--range", "2", "--points", "5"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_scan_writes_a_table_and_a_plot(tmp_path, capsys):
    assert main(SCAN) == 0
    output = capsys.readouterr()
    assert "\r" not in output.err and output.err.endswith("scanning: 5/5 points\n")
    assert f"{PLATFORM} in float64" in output.out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ising.csv", "ising.png"]
    row = read("ising.csv")[3]
    assert (row["lambda"], row["fixed_point"], row["status"]) == ("0.75", "ordered", "ok")
    assert_allclose(float(row["gap"]), cj.flow(cj.models.ising(0.75), QUICK).gap, rtol=1e-12)
    assert float(row["exact_magnetization"]) == cj.models.ising_exact(0.75).magnetization
    assert matplotlib.image.imread("ising.png").std() > 0


def test_a_flagged_point_is_written_and_sets_the_exit_code(capsys):
    assert main([*SCAN, "xxz", "--start", "-1", "--stop", "1", "--out", "a.b.csv", "--quiet"]) == 1
    assert [row["status"] for row in read("a.b.csv")] == ["cut_multiplet"] + 4 * ["ok"]
    assert "keep cuts" in capsys.readouterr().err


def test_without_matplotlib_the_table_is_still_written(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main([*SCAN, "--device", "tpu:99", "--quiet"]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["ising.csv"]
    first, second = capsys.readouterr().err.splitlines()
    assert "'plot' extra" in first and "using the CPU" in second


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--points", "0"], "--points of 1 or more"),
        (["--stop", "nan"], "finite"),
        (["--keep", "9"], "more than the 8 states"),
        (["--range", "9"], "would need about"),
        (["--out", "missing/ising"], "Create it"),
        (["--out", "./"], "names a folder"),
        (["--device", "tpu:99", "--no-fallback"], "forbidden"),
    ],
)
def test_bad_input_gives_one_line_and_keeps_old_files(arguments, message, tmp_path, capsys):
    (tmp_path / "ising.csv").write_text("old")
    assert main([*SCAN, *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("corejax: error:") and message in line
    assert (tmp_path / "ising.csv").read_text() == "old"


def test_critical(capsys):
    assert main(["critical", "--range", "2"]) == 0
    assert "critical lambda = 0.450373" in capsys.readouterr().out
    assert main(["critical", "--range", "2", "--bracket", "0.1", "0.2"]) == 2
    assert "No transition" in capsys.readouterr().err


def test_compare_tells_whether_a_device_gives_the_numbers_of_the_cpu(capsys, monkeypatch):
    calls = {name: compare.CALLS[name] for name in ("torus of 16 sites",)}
    monkeypatch.setattr(compare, "CALLS", calls)
    assert main(["compare", "--device", "cpu"]) == 0
    assert "1 of 1 calls agree" in capsys.readouterr().out
    calls["drifting"] = itertools.count(0.0, 1e-3).__next__
    assert main(["compare", "--device", "cpu"]) == 1
    assert "2.0e-03  MISS" in capsys.readouterr().out
    assert main(["compare", "--device", "tpu:9"]) == 2


def test_info(capsys):
    assert main(["info"]) == 0
    output = capsys.readouterr().out
    assert f"jax {jax.__version__}" in output and "default precision: float64" in output


MODEL = """
import corejax as cj
from couplings import BOND

def model(field, bond=BOND):
    p = cj.sites.Pauli()
    h = -field * p.Z(0) - bond * p.X(0) * p.X(1)
    return cj.Hamiltonian.chain(h, observables={"magnetization": p.X(0)})

def two(a, b): return model(a, b)
def misspelt(x): return modle(x)
def matrix(x): return x
def imports(x): import no_such_module
def leaves(x): raise SystemExit
def wordy(x): raise AssertionError("first\\nsecond")

def named(steps, r=1):
    p = cj.sites.Pauli()
    names = "energy", "gap", "status", "=1+1"
    h = -p.Z(0) - steps * p.X(0) * p.X(r)
    return cj.Hamiltonian.chain(h, observables=dict.fromkeys(names, 7 + 0 * p.Z(0)))
"""


@pytest.fixture
def users_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "src").mkdir()
    (tmp_path / "src" / "couplings.py").write_text("BOND = 1")
    (tmp_path / "src" / "my.py").write_text(MODEL, encoding="utf-8-sig", newline="\r\n")
    (tmp_path / "src" / "wide.py").write_text(MODEL, encoding="utf-16")


def test_a_users_own_model(users_file, capsys):
    assert main([*SCAN, "src/my.py:model", "--set", "bond=2", "--checkpoint", "kept"]) == 0
    assert_allclose([float(read("model.csv")[0][name]) for name in ("field", "energy")], [0, -2])
    assert main(["critical", "src/my.py:model", "--range", "2", "--bracket", "0.5", "2"]) == 0
    assert "critical field = 1.169" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["potts"], "FILE.py:FUNCTION"),
        (["my.py:model"], "no file my.py"),
        (["src/my.py:nothing"], "It has: model, two"),
        (["src/wide.py:model"], "UTF-8"),
        (["src/my.py:two"], "--set NAME=VALUE"),
        (["src/my.py:model", "--set", "bond=0,5"], "with a number"),
        (["src/my.py:model", "--set", "j=1"], "unexpected keyword"),
        (["src/my.py:misspelt"], "NameError"),
        (["src/my.py:imports"], "ModuleNotFoundError"),
        (["src/my.py:leaves"], "SystemExit"),
        (["src/my.py:wordy"], "first second"),
        (["src/my.py:matrix"], "Expected a Hamiltonian"),
    ],
)
def test_a_model_that_cannot_be_used_gives_one_line(users_file, arguments, message, capsys):
    assert main([*SCAN, *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
@pytest.mark.parametrize("position", ["2", "-2", "+2"])
def test_no_name_hides_a_column_or_becomes_a_formula(users_file, position):
    span = ["--start", "-1e-3", "--stop", "-.1E0", "--set", f"r={position}"]
    assert main([*SCAN, "src/my.py:named", *span, "--no-plot"]) == 0
    row = read("named.csv")[0]
    assert_allclose([float(row[name]) for name in ("grid.steps", "energy")], [-1e-3, -1], atol=1e-6)
    assert row["status"] == "ok" and row["steps"].isdecimal()
    for name in ("observables.energy", "observables.gap", "observables.status", "'=1+1"):
        assert_allclose(float(row[name]), 7)


def command(*arguments, **options):
    line = [sys.executable, "-m", "corejax", *arguments]
    env = os.environ | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"} | options.pop("env", {})
    return subprocess.run(line, env=env, text=True, **options)


@pytest.mark.slow
def test_a_first_and_a_second_run_print_their_own_lines_alone(tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    for _ in range(2):
        lines = command(*SCAN, "--no-plot", env=env, capture_output=True).stderr.splitlines()
        assert lines and all(line.startswith(("compiling: ", "scanning: ")) for line in lines)
        assert any((tmp_path / "cache").rglob("*-cache"))


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_has_left_costs_no_file_and_no_message(tmp_path, unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    # With its errors in the pipe too, only the exit code could show a complaint.
    errors = writer if unbuffered else subprocess.PIPE
    env = {"PYTHONUNBUFFERED": unbuffered}
    result = command(
        *SCAN, *[] if unbuffered else ["--quiet"], env=env, stdout=writer, stderr=errors
    )
    os.close(writer)
    assert result.returncode == 0 and not result.stderr
    assert len(read("ising.csv")) == 5 and (tmp_path / "ising.png").exists()


def test_solve_prints_the_summary(capsys):
    assert main(["solve", "ising", "--set", "lam=0.7", "--budget", "0.2"]) == 0
    output = capsys.readouterr().out
    assert output == cj.solve(cj.models.ising(0.7), budget=0.2).summary + "\n"
    assert output.startswith("phase          ordered\nenergy         -0.9498428")


def test_solve_runs_a_file_and_reports_a_flag(tmp_path, capsys):
    text = "import corejax as cj\ndef rotors():\n    return cj.models.u1_gauge(3, cutoff=1)\n"
    (tmp_path / "m.py").write_text(text)
    assert main(["solve", "m.py:rotors", "--budget", "0.1"]) == 1
    assert "raise the model's cutoff" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["free_field"], "or one of"),
        (["hubbard"], "--set NAME=VALUE; it has u, mu"),
        (["ladder", "--lattice", "square"], "'lattice'"),
        (["heisenberg", "--tolerance", "-1e-3"], "above zero"),
    ],
)
def test_solve_refuses_bad_input_in_one_line(arguments, words, capsys):
    assert main(["solve", *arguments]) == 2
    assert words in capsys.readouterr().err
