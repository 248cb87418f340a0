"""`solve` with no scheme, against chains and planes whose answers are known."""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import report

import corejax as cj

sys.path.insert(0, str(Path(__file__).parent / "survey"))


class Outcome(NamedTuple):
    name: str
    kind: str
    ok: bool
    phase: str
    true_phase: str
    misses: tuple[float, float]
    """Of the energy and the gap, in bars, beyond the error of the known answer."""
    bars: tuple[float, float]
    """That of the gap as a share of the true one."""
    seconds: float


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


def survey(tuning: bool = False, budget: float | None = None, every: int = 1) -> None:
    """solve(h) on the half of 334 seeded chains that set none of its constants"""
    from chains import chains

    names = [chain.name for chain in chains() if chain.tuning == tuning][::every]
    context, cores = multiprocessing.get_context("spawn"), os.cpu_count() or 1
    with context.Pool(cores, _prepare, [budget], maxtasksperchild=40) as pool:
        found = list(pool.imap_unordered(_outcome, names))
    ok = [own for own in found if own.ok]
    misses = np.array([own.misses for own in ok])
    report(f"flagged, of {len(found)}", 1 - len(ok) / len(found), most=0.1)
    report("energy and gap both within their bars", np.mean(misses.max(axis=1) <= 1), least=0.95)
    report("the worst miss, in bars", misses.max(), most=3)
    gapped = [own for own in ok if own.true_phase not in ("gapless", "unknown")]
    for kind in sorted({own.kind for own in gapped}):
        bars, half = [own.bars for own in gapped if own.kind == kind], kind == "spin-1/2"
        energy, gap = np.median(bars, axis=0)
        report(
            f"{len(bars)} gapped, {kind}: median bar of the energy",
            energy,
            most=half * 1e-6 or None,
        )
        report("  of the gap, as a share", gap, most=half * 0.005 or None)
    gapless = [own for own in ok if own.true_phase == "gapless"]
    report(
        f"{len(gapless)} gapless: median bar of the energy", np.median([x.bars[0] for x in gapless])
    )
    unsure = "gapless", "unknown"
    report("gapped chains whose gap was not resolved", sum(x.phase in unsure for x in gapped))
    report("gapless chains of unknown phase", sum(x.phase == "unknown" for x in gapless))
    wrong = [x for x in gapped + gapless if x.phase not in (x.true_phase, *unsure)]
    report("chains in another wrong phase", len(wrong))
    report("median seconds, on one core", np.median([own.seconds for own in found]))
    report("most seconds", max(own.seconds for own in found))


def _prepare(budget: float | None) -> None:
    from chains import chains

    global _CHAINS, _BUDGET
    _CHAINS, _BUDGET = {chain.name: chain for chain in chains()}, budget
    warnings.simplefilter("ignore", RuntimeWarning)
    cj.cache_programs()


def _outcome(name: str) -> Outcome:
    chain, start = _CHAINS[name], time.process_time()
    r = cj.solve(chain.build(), budget=_BUDGET)
    energy = max(0, abs(r.energy - chain.energy) - chain.energy_error) / r.energy_error
    gap = max(0, abs(r.gap - chain.gap) - chain.gap_error) / r.gap_error
    misses = tuple(np.nan_to_num([energy, gap], nan=np.inf).tolist())
    bars = float(r.energy_error), float(r.gap_error) / (chain.gap or np.nan)
    phase, seconds = cj.Phase(int(r.phase)).name.lower(), time.process_time() - start
    print(
        f"  {name}: {chain.phase}, found {phase}; misses {misses[0]:.2f} and {misses[1]:.2f}; bars "
        f"{bars[0]:.0e} and {r.gap_error:.0e} of {chain.gap:.3f}; {r.scheme}, {seconds:.0f} s",
        "" if r.ok else r.message,
        flush=True,
    )
    return Outcome(name, chain.kind, bool(r.ok), phase, chain.phase, misses, bars, seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description="The half of the survey on which to set constants."
    )
    parser.add_argument("--budget", type=float, help="as in solve")
    parser.add_argument("--every", type=int, default=1, help="take one in so many chains")
    survey(True, **vars(parser.parse_args()))
