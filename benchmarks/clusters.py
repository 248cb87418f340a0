"""Large clusters: the Krylov solver against NumPy and QuSpin, and the accuracy that it buys."""

import importlib.util
import time
import warnings

import jax
import numpy as np
from common import fresh, report, timed

import corejax as cj
import reference


def quspin_ground_state(sites: int) -> tuple[float, float]:
    """Seconds and the energy of an open Heisenberg chain, with Sz and the mirror as we use them."""
    from quspin.basis import spin_basis_1d
    from quspin.operators import hamiltonian

    start = time.perf_counter()
    basis = spin_basis_1d(sites, Nup=sites // 2, pblock=(-1) ** (sites // 2), pauli=False)
    terms = [
        [name, [[weight, j, j + 1] for j in range(sites - 1)]]
        for name, weight in (("+-", 0.5), ("-+", 0.5), ("zz", 1))
    ]
    checks = dict.fromkeys(("check_symm", "check_herm", "check_pcon"), False)
    energy = hamiltonian(terms, [], basis=basis, dtype=np.float64, **checks).eigsh(k=1, which="SA")[
        0
    ][0]
    return time.perf_counter() - start, energy


def large() -> None:
    """Large clusters"""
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
    seconds, gigabytes, (warm, energy) = fresh("""
def run(): return cj.flow(cj.models.heisenberg(), cj.Scheme(2, 1, 9)).energy
run().block_until_ready()
result = common.timed(run)
""")
    report("Heisenberg sum up to 18 sites, in a new process, s", seconds - warm, most=60)
    report("  peak memory, GB", gigabytes, most=4)
    report("  warm, s", warm)
    report("  difference from -0.44263696", abs(energy + 0.44263696), most=1e-8)
    if importlib.util.find_spec("quspin") is None:
        print("  no QuSpin figures: install the 'interop' extra")
        return
    quspin_ground_state(4)
    times, energies = zip(*map(quspin_ground_state, range(4, 19, 2)), strict=True)
    report("  warm / QuSpin on the same clusters", warm / sum(times))
    report("  QuSpin on the 18 sites alone, s", times[-1])
    report("  difference from QuSpin", abs(energy - (energies[-1] - energies[-2]) / 2), most=1e-9)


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
