"""Every block of code in the README and the docs runs as it stands, and the site builds."""

import inspect
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import corejax as cj
from helpers import slow_but

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
MODULES = [cj, *filter(inspect.ismodule, map(vars(cj).get, cj.__all__))]
ON_A_CLUSTER = "# srun "


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page):
    """The language and the text of each."""
    return re.findall(r"^ *```(\w*)\n(.*?)^ *```$", PAGES[page], re.DOTALL | re.MULTILINE)


def test_no_block_is_of_a_kind_that_nothing_runs():
    """`.ci/run` runs the README's two shell commands."""
    others = [
        (page, kind) for page in PAGES for kind, _ in blocks(page) if kind not in ("python", "text")
    ]
    assert others == 2 * [("README.md", "sh")]
    assert [page for page in PAGES for _, x in blocks(page) if x.startswith(ON_A_CLUSTER)] == [
        "scans.md"
    ]


@pytest.mark.parametrize("page", slow_but("README.md", sorted(filter(blocks, PAGES))))
def test_a_page_prints_what_it_says(page, capsys):
    names, promised = {}, []
    for kind, text in blocks(page):
        if kind == "text":
            promised += text.splitlines()
        elif kind == "python" and not text.startswith(ON_A_CLUSTER):
            exec(compile(text, page, "exec"), names)
            promised += re.findall(r"^print\(.*\)  # (.*)$", text, re.MULTILINE)
    assert promised and capsys.readouterr().out.splitlines() == promised


@pytest.mark.slow
def test_the_script_for_slurm():
    (script,) = (text for _, text in blocks("scans.md") if text.startswith(ON_A_CLUSTER))
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    slurm = {
        "JOB_ID": "1",
        "STEP_NODELIST": "127.0.0.1",
        "NTASKS": "1",
        "PROCID": "0",
        "LOCALID": "0",
    }
    environment = os.environ | {f"SLURM_{name}": value for name, value in slurm.items()}
    environment |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    subprocess.run([sys.executable, "-c", script, "2"], env=environment, check=True, timeout=200)
    assert cj.load("ising.zip").energy.tolist() == pytest.approx([-1, -1])


def test_the_typeset_formula_is_what_the_library_writes():
    step = cj.renormalize(cj.models.plaquettes(0.3), cj.Scheme((1, 1), 4, 2))
    assert step.hamiltonian.formula().latex(terms=3) in PAGES["effective.md"]


@pytest.mark.slow
def test_the_site_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    subprocess.run(command, cwd=ROOT, check=True, timeout=200)
    api, gallery, method = (
        (tmp_path / f"{x}.html").read_text("utf-8") for x in ("api", "gallery", "method")
    )
    public = [f"{module.__name__}.{name}" for module in MODULES for name in module.__all__]
    assert [name for name in public if f'id="{name}"' not in api] == ["corejax.__version__"]
    assert gallery.count("<img") == len(list(ROOT.glob("docs/figures/examples/*.png"))) > 10
    assert method.count("<math") > 5 and "\\dagger" not in method


def test_the_reference_names_everything_public():
    text = PAGES["reference.md"] + PAGES["models.md"]
    assert [name for module in MODULES for name in module.__all__ if f"`{name}" not in text] == []
    assert [member.name for member in cj.Status if member.name not in text] == []


def test_the_readmes_links_lead_somewhere():
    """The site checks its own."""
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES["README.md"])
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == cj.__version__
