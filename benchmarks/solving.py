"""`solve` with no scheme, against models whose answers are known.

As a script it runs a part of the survey, by default the half on which constants may be set:

    python benchmarks/solving.py lattices --budget 15 --names 'stripes/*' --file outcomes.jsonl
"""

import argparse
import functools
import json
import multiprocessing
import sys
import time
import warnings
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import MISSED, report

import corejax as cj

sys.path.insert(0, str(Path(__file__).parent / "survey"))
from catalogue import SETS
from records import Problem

_UNSURE = "gapless", "unknown"


class Outcome(NamedTuple):
    """What `solve` gave for a model. If it raised an exception, the status is "exception"."""

    known: Problem
    budget: float | None
    seconds: float
    status: str
    message: str
    scheme: str = ""
    phase: str = "unknown"
    energy: float = np.nan
    energy_error: float = np.nan
    gap: float = np.nan
    gap_error: float = np.nan

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    def miss(self, what: str) -> float:
        """Of the energy or the gap, in bars, beyond the error of the known answer."""
        value, bar = getattr(self, what), getattr(self, f"{what}_error")
        if np.isnan(value) and what == "gap" and self.known.kind in ("2D", "3D"):
            return 0.0
        beyond = abs(value - getattr(self.known, what)) - getattr(self.known, f"{what}_error")
        return 0.0 if beyond <= 0 else beyond / bar if beyond > 0 and bar > 0 else np.inf

    @property
    def worst_miss(self) -> float:
        return max(self.miss("energy"), self.miss("gap"))

    @property
    def in_wrong_phase(self) -> bool:
        if self.known.phase == "degenerate":
            return self.phase not in _UNSURE or self.miss("gap") > 1
        return self.phase != self.known.phase and "unknown" not in (self.phase, self.known.phase)

    def __str__(self) -> str:
        known = self.known
        return (
            f"{known.name}: {known.phase}, found {self.phase}; misses {self.miss('energy'):.2f} "
            f"and {self.miss('gap'):.2f}; bars {self.energy_error:.0e} and {self.gap_error:.0e} of "
            f"{known.gap:.3f}; {self.scheme}, {self.seconds:.0f} s"
        ) + ("" if self.ok else f"; {self.status}: {self.message}")


def _xx_in_a_field() -> cj.Hamiltonian:
    s = cj.sites.Spin(1 / 2)
    return cj.Hamiltonian.chain(s.Sx(0) * s.Sx(1) + s.Sy(0) * s.Sy(1) - 0.5 * s.Sz(0))


def solve_known() -> None:
    """solve(h) where flows go wrong, and in phases with no product reference"""
    m, square = cj.models, cj.lattices.square()
    # The last digit of each known value is its error.
    cases = [
        ("spin-1 chain", m.bilinear_biquadratic(), "disordered", "-1.401484", "0.41048"),
        ("AKLT", m.bilinear_biquadratic(1 / 3), "disordered", f"{-2 / 3:.12f}", "0.700"),
        ("Majumdar-Ghosh", m.j1j2(0.5), "dimerized", "-0.375000000000", "0.234"),
        ("ladder", m.ladder(), "disordered", "-0.578043", "0.5025"),
        ("Heisenberg", m.heisenberg(), "gapless", f"{1 / 4 - np.log(2):.9f}", "0.0000"),
        ("XX in a field", _xx_in_a_field(), "gapless", "-0.358998", "0.0000"),
        ("Hubbard", m.hubbard(4, mu=2), "gapless", "-2.57372937", "0.0000"),
        ("XXZ, 2", m.xxz(2), "ordered", "-0.617222", "0.195"),
        ("Ising, 0.7", m.ising(0.7), "ordered", "-0.949842803", "0.874032"),
        ("square Ising, 3.3", m.transverse_ising(3.3, lattice=square), "disordered", None, "1.25"),
        ("U(1) in the plane", m.u1_gauge(1, lattice=square), "disordered", "-0.4650", None),
    ]
    for name, h, phase, energy, gap in cases:
        start, result = time.perf_counter(), cj.solve(h)
        print(f"\n  {name}, in {time.perf_counter() - start:.0f} s")
        print(*(f"    {line}" for line in result.summary.splitlines()), sep="\n")
        report("  in the right phase", result.ok & (result.phase == cj.Phase[phase.upper()]), 1)
        for what, known in (("energy", energy), ("gap", gap)):
            if known is not None:
                miss = abs(getattr(result, what) - float(known))
                beyond = max(0, miss - 10.0 ** -len(known.partition(".")[2]))
                report(f"  error of the {what}", miss, most=1e-4 if what == "energy" else None)
                report("    in bars", beyond / getattr(result, f"{what}_error"), most=1)


def survey() -> None:
    """solve(h) on the half of the seeded chains that set none of its constants"""
    _report_chains(_outcomes("chains", "reported"))


def survey_lattices() -> None:
    """solve(h) on the half of the seeded planes and 3D lattices that set none of its constants"""
    _report_lattices(_outcomes("lattices", "reported"))


def _report_chains(found: list[Outcome]) -> None:
    groups = {
        "the other chains": [x for x in found if x.known.kind != "competing"],
        "long periods and small fields": [x for x in found if x.known.kind == "competing"],
    }
    for title, group in (groups | {"all chains": found}).items():
        if group and (group is found or len(group) < len(found)):
            print(f"\n  {title}")
            _report_flagged("flagged", group, most=0.1)
            ok = _report_misses(group, least_within=0.95)
            unsure = [x for x in ok if x.phase in _UNSURE]
            gapped = sum(x.known.phase not in _UNSURE for x in unsure)
            report("gapped chains whose gap was not resolved", gapped)
            gapless = sum((x.known.phase, x.phase) == ("gapless", "unknown") for x in ok)
            report("gapless chains of unknown phase", gapless)
            wrong = sum(x.in_wrong_phase and x.phase not in _UNSURE for x in ok)
            report("chains in another wrong phase", wrong)
    _report_costs(found)


def _report_lattices(found: list[Outcome]) -> None:
    print()
    _report_flagged("flagged", found)
    _report_flagged("  frustrated", [x for x in found if x.known.frustrated])
    _report_flagged("  unfrustrated", [x for x in found if not x.known.frustrated])
    ok = _report_misses(found)
    report("in a wrong phase", sum(x.in_wrong_phase for x in ok), most=0)
    report("of unknown phase", sum(x.phase == "unknown" for x in ok))
    report("with a gap of NaN", sum(np.isnan(x.gap) for x in ok))
    _report_costs(found)


def _report_flagged(name: str, found: list[Outcome], most: float | None = None) -> None:
    if found:
        flagged = [not x.ok and x.status != "exception" for x in found]
        report(f"{name}, of {len(found)}", np.mean(flagged), most=most)


def _report_misses(found: list[Outcome], least_within: float | None = None) -> list[Outcome]:
    """Returns the results that are ok."""
    report("exceptions", sum(x.status == "exception" for x in found), most=0)
    if ok := [x for x in found if x.ok]:
        misses = np.array([x.worst_miss for x in ok])
        within = f"energy and gap both within their bars, of {len(ok)} that are ok"
        report(within, np.mean(misses <= 1), least=least_within)
        report(f"the worst miss, in bars ({ok[misses.argmax()].known.name})", misses.max(), most=3)
    return ok


def _report_costs(found: list[Outcome]) -> None:
    """The bars, and the time that they took."""
    gapped = [x for x in found if x.ok and x.known.gap and x.known.phase != "unknown"]
    for kind in sorted({x.known.kind for x in gapped}):
        group = [x for x in gapped if x.known.kind == kind]
        targets = (1e-6, 0.005) if kind == "spin-1/2" else (None, None)
        energy = np.median([x.energy_error for x in group])
        report(f"{len(group)} gapped, {kind}: median bar of the energy", energy, most=targets[0])
        if shares := [x.gap_error / x.known.gap for x in group if not np.isnan(x.gap)]:
            report("  of the gap, as a share", np.median(shares), most=targets[1])
    if bars := [x.energy_error for x in found if x.ok and not x.known.gap]:
        report(f"{len(bars)} without a gap: median bar of the energy", np.median(bars))
    seconds, budget = [x.seconds for x in found], found[0].budget
    budget = "the default budget" if budget is None else f"a budget of {budget:g}"
    report(f"median CPU seconds, at {budget}", np.median(seconds))
    report(f"most CPU seconds ({found[np.argmax(seconds)].known.name})", max(seconds))


def _outcomes(
    models: str,
    half: str,
    budget: float | None = None,
    every: int = 1,
    names: str = "*",
    processes: int | None = None,
    file: Path | None = None,
) -> list[Outcome]:
    """Of the chosen models. Those that the file holds at this budget are not solved again."""
    in_half = (x for x in _problems(models).values() if x.tuning == (half == "tuning"))
    chosen = {x.name: x for x in [x for x in in_half if fnmatch(x.name, names)][::every]}
    if not chosen:
        raise SystemExit(f"No name in the {half} half of the {models} matches {names!r}.")
    found: dict[str, Outcome] = {}

    def add(line: str) -> None:
        fields = json.loads(line)
        name = fields.pop("known")["name"]
        if name in chosen and fields["budget"] == budget:
            found[name] = Outcome(chosen[name], **fields)
            print(f"  {found[name]}", flush=True)

    for line in file.read_text().splitlines() if file and file.exists() else []:
        add(line)
    if missing := [name for name in chosen if name not in found]:
        context = multiprocessing.get_context("spawn")
        with context.Pool(processes, _prepare, maxtasksperchild=40) as pool:
            for line in pool.imap_unordered(functools.partial(_solved, models, budget), missing):
                add(line)
                if file:
                    with file.open("a") as stream:
                        stream.write(f"{line}\n")
    return list(found.values())


@functools.cache
def _problems(models: str) -> dict[str, Problem]:
    return {problem.name: problem for problem in SETS[models]()}


def _prepare() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    cj.cache_programs()


def _solved(models: str, budget: float | None, name: str) -> str:
    """The `Outcome`, as a line of JSON."""
    problem, start = _problems(models)[name], time.process_time()
    try:
        r = cj.solve(problem.build(), budget=budget)
        status, phase = cj.Status(int(r.status)).name.lower(), cj.Phase(int(r.phase)).name.lower()
        numbers = map(float, (r.energy, r.energy_error, r.gap, r.gap_error))
        fields = "ok" if r.ok else status, str(r.message), repr(r.scheme), phase, *numbers
    except Exception as error:
        fields = "exception", f"{type(error).__name__}: {error}"
    outcome = Outcome(problem, budget, time.process_time() - start, *fields)
    known = {key: value for key, value in problem._asdict().items() if key != "build"}
    return json.dumps(outcome._asdict() | {"known": known})


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="?", choices=SETS, default="chains")
    parser.add_argument("half", nargs="?", choices=("tuning", "reported"), default="tuning")
    parser.add_argument("--budget", type=float, help="as in solve")
    parser.add_argument("--every", type=int, default=1, help="take one in so many models")
    parser.add_argument("--names", default="*", help="a pattern, as in a shell")
    parser.add_argument("--processes", type=int, help="by default one for each core")
    parser.add_argument("--file", type=Path, help="JSON lines, to append to and to resume from")
    options = parser.parse_args()
    found = _outcomes(**vars(options))
    (_report_chains if options.models == "chains" else _report_lattices)(found)
    return int(bool(MISSED))


if __name__ == "__main__":
    sys.exit(main())
