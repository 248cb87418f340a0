"""The survey in benchmarks/: its halves, how it judges a result, and how its runner resumes."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="module")
def solving():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
        yield importlib.import_module("solving")


def test_both_halves_of_the_lattices_hold_each_kind(solving):
    problems = solving.SETS["lattices"]()
    tuning, reported = [], []
    for x in problems:
        kind = x.name.split("/")[0], x.kind, x.phase, x.frustrated
        (tuning if x.tuning else reported).append(kind)
    assert tuning == reported
    assert len(problems) == 2 * sum(x.frustrated for x in problems) >= 80


@pytest.mark.parametrize(
    ("true_phase", "true_gap", "phase", "gap", "miss", "wrong"),
    [
        ("disordered", 1, "disordered", 1.25, 2, False),
        ("disordered", 1, "unknown", np.nan, 0, False),
        ("ordered", 0, "gapless", 0, 0, True),
        ("degenerate", 0, "gapless", 0.1, 0.5, False),
        ("degenerate", 0, "unknown", 0.25, 2, True),
        ("degenerate", 0, "ordered", 0, 0, True),
    ],
)
def test_a_result_is_judged_beyond_the_error_of_the_answer(
    solving, true_phase, true_gap, phase, gap, miss, wrong
):
    known = solving.Problem("model/0", "2D", True, None, -1, 0, true_gap, 0.05, true_phase, "")
    outcome = solving.Outcome(known, None, 1, "ok", "", "", phase, -1, 0, gap, 0.1)
    assert outcome.worst_miss == pytest.approx(miss)
    assert outcome.in_wrong_phase == wrong
    assert outcome._replace(energy=np.nan).worst_miss == np.inf


def test_an_exception_is_kept_and_reported_as_a_failure(solving, tmp_path, monkeypatch, capsys):
    def refuse(h, budget):
        raise MemoryError("too large")

    monkeypatch.setattr(solving.cj, "solve", refuse)
    line, file = solving._solved("lattices", 1.0, "collinear/0"), tmp_path / "outcomes.jsonl"
    assert json.loads(line)["known"]["energy"] == -2
    file.write_text(f"{line}\n")
    arguments = f"solving lattices --budget 1 --names collinear/0 --file {file}"
    monkeypatch.setattr("sys.argv", arguments.split())
    assert solving.main() == 1
    printed = capsys.readouterr().out
    assert "MemoryError: too large" in printed and "exceptions: 1 (at most 0) MISSED" in printed
