"""Times against those of the first release.

It needs a git checkout, from which that release is unpacked into a temporary folder.
"""

import contextlib
import io
import re
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from common import fresh, report

ROOT, RELEASE = Path(__file__).parents[1], "1fbce94"
NUMBERS = "result = [r.energy, r.gap, *s.observables['magnetization'], slope, point.value]"
SCANS = """
import warnings; warnings.simplefilter("ignore")
result = []
for family, end in (cj.models.ising, 1), (lambda field: cj.models.xy(0.5, field), 2):
    runs = [common.timed(cj.scan, family, np.linspace(0, end, 200), cj.Scheme()) for _ in range(3)]
    r = runs[0][1]
    seconds = min(run[0] for run in runs[1:])
    result.append([seconds, [r.energy, r.gap, r.observables["magnetization"], r.status]])
"""
PLAQUETTES = """
s = cj.sites.Spin(1 / 2)
bonds = sum(o(0, 0) * o(*to) for o in (s.Sx, s.Sy, s.Sz) for to in ((0, 1), (1, 0)))
h = cj.Hamiltonian.on(cj.lattices.square(), bonds)
step = cj.renormalize(h, cj.Scheme((2, 2), 4, 4, diameter=1.42))
result = np.concatenate([np.ravel(step.status), *map(np.ravel, step.hamiltonian.terms)])
"""


@contextlib.contextmanager
def first_release() -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def run_in(source: Path, code: str) -> tuple[float, list]:
    """In a new process that imports the package from that folder."""
    check = f"assert cj.__file__.startswith({str(source)!r})\n"
    seconds, _, result = fresh(check + code, PYTHONPATH=str(source), PYTHONSAFEPATH="1")
    return seconds, result


def first_answer() -> None:
    """The README's program of the first release, in a new process"""
    with first_release() as old, tempfile.TemporaryDirectory() as folder:
        text = (old / "README.md").read_text("utf-8")
        code = re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0] + NUMBERS
        before, expected = run_in(old, code)
        cached = f"cj.cache_programs({folder!r})\n{code}"
        (plain, first, second), found = zip(
            *(run_in(ROOT, c) for c in (code, cached, cached)), strict=True
        )
    report("first release, s", before)
    report("now, s", plain)
    report("first release / now", before / plain, least=3 if jax.__version__[:5] == "0.10." else 2)
    report("first release / now, filling the cache", before / first)
    report("first release / now, from the cache", before / second, least=10)
    report("largest difference of a result", np.abs(np.subtract(found, expected)).max(), most=1e-8)


def warm_scans() -> None:
    """200 points of the Ising chain, and of the XY chain at anisotropy 1/2 in a field up to 2"""
    with first_release() as old:
        # Other work on a machine only ever slows a run, so they take turns, and the best counts.
        runs = [[run_in(source, SCANS)[1] for source in (old, ROOT)] for _ in range(2)]
    results = [map(min, *own) for own in zip(*runs, strict=True)]
    for name, (before, expected), (now, found) in zip(("Ising", "XY"), *results, strict=True):
        report(f"{name}: now, s", now)
        report(f"{name}: first release / now", before / now, least=1.5)
        report(f"{name}: largest difference", np.abs(np.subtract(found, expected)).max(), most=1e-9)


def plaquettes() -> None:
    """The square Heisenberg model on plaquettes at range 4, in a new process"""
    with first_release() as old:
        (before, expected), (now, found) = (run_in(source, PLAQUETTES) for source in (old, ROOT))
    report("now, s", now)
    report("first release / now", before / now, least=5)
    report("largest difference of an entry", np.abs(np.subtract(found, expected)).max(), most=1e-8)
