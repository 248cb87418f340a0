"""Large clusters: the Krylov solver against NumPy and QuSpin, and the accuracy that it buys."""

import importlib.util
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from common import fresh, report, timed

import corejax as cj
import reference

SUMS = """
def run(delta): return cj.cluster_sum(cj.models.xxz(delta), 2, 12).cluster_energies[1:]
run(-0.4)
result = [common.timed(run, delta) for delta in {}]
"""
BOX = """
s = cj.sites.Spin(1 / 2)
pairs = [((0, i), (1, i)) for i in range(4)] + [((0, i), (0, i + 1)) for i in range(3)]
h = cj.Hamiltonian.chain(sum(o(*a) * o(*b) for a, b in pairs for o in (s.Sx, s.Sy, s.Sz)))
result = cj.cluster_sum(h, 1, 6).cluster_energies[-1]
"""
HEISENBERG = "result = cj.cluster_sum(cj.models.heisenberg(), 2, {}).cluster_energies[-1]"


TORUS = """
h = cj.models.xxz({}, lattice=cj.lattices.square())
seconds, found = common.timed(cj.levels, h, (6, 4), periodic=True, momentum=(0, 0))
result = seconds, found.energies[0]
"""


def quspin(delta: float) -> tuple[float, float, np.ndarray]:
    """Seconds in a new process, those of them that it solves, and the energies.

    More BLAS threads can slow it, so it gets the better of two runs.
    """
    command, runs = [sys.executable, Path(__file__).with_name("quspin_chains.py"), str(delta)], []
    for threads in ({}, {"OPENBLAS_NUM_THREADS": "1"}):
        start = time.perf_counter()
        output = subprocess.check_output(command, env=os.environ | threads)
        seconds, energies = np.transpose(json.loads(output))
        runs.append((time.perf_counter() - start, seconds.sum()))
    return *np.min(runs, axis=0), energies


def ground_states() -> None:
    """Open chains of up to 24 sites against QuSpin; 28 sites; and the 4 x 6 box"""
    for name, code, known, memory in (
        ("4 x 6 box", BOX, -14.1291468644, None),
        ("28 sites", HEISENBERG.format(14), -12.2254405486, None),
        ("24 sites", HEISENBERG.format(12), -10.4537857604, 4),
    ):
        seconds, gigabytes, energy = fresh(code)
        report(f"{name}, in a new process, s", seconds)
        report("  peak memory, GB", gigabytes, most=memory)
        report(f"  difference from {known}", abs(energy - known), most=1e-10)
    if importlib.util.find_spec("quspin") is None:
        print("  no QuSpin figures: install the 'interop' extra")
        return
    report("24 sites / QuSpin, each in a new process", seconds / quspin(1)[0], most=2)
    for delta, (seconds, found) in zip(
        (0.5, -0.5), fresh(SUMS.format((0.5, -0.5)))[2], strict=True
    ):
        _, solving, energies = quspin(delta)
        report(f"a further coupling, Δ = {delta}, s", seconds)
        report("  QuSpin's solve / that", solving / seconds, least=1)
        report("  largest difference", np.abs(found - energies).max(), most=1e-10)


def torus() -> None:
    """The lowest level of 6 x 4 spins at k = 0, with no symmetry declared"""
    (seconds, energy), (anisotropic, _) = (fresh(TORUS.format(delta))[2] for delta in (1, 0.5))
    report("Heisenberg, first call, s", seconds)
    report("Δ = 0.5, first call, s", anisotropic)
    if importlib.util.find_spec("quspin") is None:
        print("  no QuSpin figures: install the 'interop' extra")
        return
    command = [sys.executable, Path(__file__).with_name("quspin_torus.py")]
    runs = [
        json.loads(subprocess.check_output(command, env=os.environ | threads))
        for threads in ({}, {"OPENBLAS_NUM_THREADS": "1"})
    ]
    report("QuSpin, told Sz and k / Heisenberg", min(runs)[0] / seconds, least=1)
    report("  difference", abs(min(runs)[1] - energy), most=1e-9)


def large() -> None:
    """Steps with large clusters"""
    scheme = cj.Scheme(3, 2, 4)
    baseline, _ = timed(reference.step, reference.ising_terms(0.5), [[reference.X]], 3, 2, 4)
    report("NumPy's dense step on 12 sites, s", baseline)
    cj.renormalize(cj.models.ising(0.5), scheme)
    for lam in (0.5, 0.3, 0.7):
        ours = np.median([timed(cj.renormalize, cj.models.ising(lam), scheme)[0] for _ in range(5)])
        report(f"that / our step at λ = {lam}", baseline / ours, least=30)
    for lam in (0.5, 0.2, 0.8):
        code = f"result = cj.renormalize(cj.models.ising({lam}), cj.Scheme(3, 2, 5)).status"
        seconds, gigabytes, status = fresh(code)
        report(
            f"Ising step on 15 sites at λ = {lam}, in a new process, s",
            np.nan if status else seconds,
            most=60,
        )
        report("  peak memory, GB", gigabytes, most=4)


def accuracy() -> None:
    """Accuracy against scheme and cost. Seconds are for one warm flow."""
    warnings.simplefilter("ignore", RuntimeWarning)
    ising, heisenberg = cj.models.ising(0.5), cj.models.heisenberg()
    exact = float(cj.models.ising_exact(0.5).energy), 0.25 - np.log(2)
    print("  block, keep, range | Ising energy error, s | λc - 1/2 | ν | flows | Heisenberg error")
    for block, reach in ((3, 2), (2, 3), (3, 3), (2, 4), (2, 5), (4, 3), (3, 4)):
        scheme = cj.Scheme(block, 2, reach)
        cj.flow(cj.models.ising(0), scheme)
        seconds, result = timed(cj.flow, ising, scheme)
        point = cj.critical_point(cj.models.ising, (0.44, 0.54), scheme, tolerance=1e-4)
        same_shapes = cj.Hamiltonian.chain(list(heisenberg.terms), observables=ising.observables)
        error = cj.flow(same_shapes, scheme).energy - exact[1] if block % 2 else np.nan
        print(
            f"  {block}, 2, {reach} | {result.energy - exact[0]:.1e}, {seconds:.2g} | "
            f"{point.value - 0.5:.1e} +- {point.uncertainty:.0e} | "
            f"{point.nu:.2f} +- {point.nu_uncertainty:.2f} | {point.flows} | {error:.1e}",
            flush=True,
        )


def limits() -> None:
    """Extrapolated from CORE data alone"""
    for name, h, block, reach, exact in (
        ("critical Ising", cj.models.ising(0.5), 1, 12, cj.models.ising_exact(0.5).energy),
        ("Heisenberg", cj.models.heisenberg(), 2, 9, 0.25 - np.log(2)),
    ):
        seconds, sums = timed(cj.cluster_sum, h, block, reach)
        limit = cj.extrapolate(sums.partial_sums)
        report(
            f"{name} energy, block {block}, range {reach}: error",
            abs(limit.value - exact),
            most=1e-5,
        )
        report("  its estimate", limit.error)
        report("  with compiling, s", seconds)

    # The curvature of each partial sum has a peak, which nears the transition as 1 / range.
    grid, ranges = np.linspace(0.35, 0.65, 31), np.arange(4, 10)
    run = jax.jit(lambda lam: cj.cluster_sum(cj.models.ising(lam), 1, 9).partial_sums[ranges - 1])
    seconds, sums = timed(lambda: np.transpose([run(lam) for lam in grid]))
    fine = np.linspace(0.37, 0.63, 260_001)
    curvatures = (np.polynomial.Chebyshev.fit(grid, row, 22).deriv(2)(fine) for row in sums)
    limit = cj.extrapolate([fine[np.argmin(c)] for c in curvatures], ranges, power=1)
    report("λc from the curvature of sums up to range 9: error", abs(limit.value - 0.5), most=1e-3)
    report("  its estimate", limit.error)
    report("  with compiling, s", seconds)
