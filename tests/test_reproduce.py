import functools

import matplotlib.image
import pytest

from corejax._cli import commands as cli
from corejax._paper import comparison as paper
from corejax._paper import published


@pytest.fixture(autouse=True)
def solve_the_ising_chain_once(monkeypatch, cached=functools.cache(paper.solve_ising)):  # noqa: B008
    monkeypatch.setattr(cli, "solve_ising", cached)


def test_every_number_is_reproduced_and_every_figure_drawn(tmp_path, capsys):
    assert cli.main(["reproduce", "--out", str(tmp_path / "new" / "folder")]) == 0
    output = capsys.readouterr().out
    assert "74 of 74 published numbers" in output and "MISS" not in output
    assert "paper 3; corejax 1.9" in output and "paper even; corejax 1, 3, 5" in output
    images = [matplotlib.image.imread(path) for path in (tmp_path / "new" / "folder").iterdir()]
    assert len(images) == 9 and all(image.std() > 0 for image in images)


@pytest.mark.slow
def test_a_miss_is_marked_and_sets_the_exit_code(monkeypatch, capsys):
    monkeypatch.setattr(published, "HEISENBERG_ENERGY", "-0.4484464")
    assert cli.main(["reproduce", "--no-plot"]) == 1
    (miss,) = (line for line in capsys.readouterr().out.splitlines() if "MISS" in line)
    assert "-0.4484464" in miss and "-0.448446272" in miss


def test_a_file_is_no_folder_for_figures(tmp_path, capsys):
    (tmp_path / "taken").write_text("old")
    assert cli.main(["reproduce", "--out", str(tmp_path / "taken")]) == 2
    assert "Name a folder" in capsys.readouterr().err
