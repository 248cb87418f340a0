"""Sums over boxes: known limits, critical fields, the coverage of the bars, and speed."""

import warnings

import numpy as np
import scipy_boxes
from common import fresh, report, timed
from scipy.sparse.linalg import eigsh

import corejax as cj
from reference import random_hermitian

SQUARE, CUBIC = cj.lattices.square(), cj.lattices.cubic()
SOLVE = """
h = cj.models.transverse_ising(5, lattice=cj.lattices.square())
result = cj.solve(h, cj.Expansion({})).gap
"""
SCIPY = "import scipy_boxes; result = scipy_boxes.Boxes(8).sums(5)"


def ising(lattice: cj.lattices.Lattice | None):
    return lambda field: cj.models.transverse_ising(field, lattice=lattice)


def compare(name: str, value: float, bar: float, known: str, most: float | None = None) -> None:
    """``known`` is good to a unit of its last digit."""
    error, digit = abs(value - float(known)), 10.0 ** -len(known.partition(".")[2])
    report(f"{name} = {value:.8f} +- {bar:.1e}; difference from {known}", error, most=most)
    report("  that / (bar + last digit)", error / (bar + digit), most=1)


def box_limits() -> None:
    """Limits of sums over boxes, against known values"""
    for field, energy, gap in (
        (5, "-5.1041873", "5.4129"),
        (4, "-4.133835", "3.144"),
        (2, "-2.511307", "5.270"),
    ):
        r = cj.solve(ising(SQUARE)(field), cj.Expansion(16))
        compare(f"square Ising, h = {field}: energy", r.energy, r.energy_error, energy, 1e-5)
        compare("gap", r.gap, r.gap_error, gap, 2e-3 * float(gap))
    order = (own["magnetization"] for own in (r.observables, r.observable_errors))
    compare("magnetization", *order, "0.8464", 2e-4)
    for name, h, energy, gap in (
        ("ladder, rung 2", cj.models.ladder(2), "-0.8593458", "1.2813"),
        ("ladder, rung 1", cj.models.ladder(1), "-0.578043", "0.5025"),
        ("dimerized chain", cj.models.dimerized(0.5), "-0.3884656", "0.657477"),
    ):
        r = cj.solve(h, cj.Expansion(18))
        compare(f"{name}: energy", r.energy, r.energy_error, energy)
        compare("gap", r.gap, r.gap_error, gap)
    compare("ω(π)", r.dispersion(np.pi)[0], r.errors.dispersion(np.pi)[0], "1.28024")
    r = cj.solve(cj.models.heisenberg(lattice=SQUARE), cj.Expansion(20, bands=0))
    compare("square Heisenberg, 20 sites: energy", r.energy, r.energy_error, "-0.669442", 1e-3)


def box_orders() -> None:
    """Magnetic orders, against Monte Carlo and the literature"""
    s, triangular = cj.sites.Spin(1 / 2), cj.lattices.triangular()

    def heisenberg(lattice: cj.lattices.Lattice, spin: float = 0.5) -> cj.Hamiltonian:
        own = cj.sites.Spin(spin).S
        return cj.Hamiltonian.on(lattice, sum(own(*a) @ own(*b) for a, b in lattice.bonds))

    for name, h, sites, energy, moment in (
        ("triangular Heisenberg", heisenberg(triangular), 16, "-0.550", "0.205"),
        ("triangular XY", cj.models.xxz(0, lattice=triangular), 16, "-0.408", None),
        ("square Heisenberg", heisenberg(SQUARE), 16, "-0.669442", "0.3074"),
        ("square XY", cj.models.xxz(0, lattice=SQUARE), 16, "-0.548824", "0.435"),
        ("square, spin 1", heisenberg(SQUARE, 1), 12, "-2.328", "0.804"),
        ("honeycomb", heisenberg(cj.lattices.honeycomb()), 18, "-0.54455", "0.2677"),
        ("cubic", heisenberg(CUBIC), 18, "-0.9023", "0.423"),
    ):
        r, site = cj.solve(h, cj.Expansion(sites, bands=0)), h.lattice.sites[0]
        compare(f"{name}: energy", r.energy, r.energy_error, energy)
        if moment:
            compare("moment", *(np.linalg.norm(x.moment(site)) for x in (r, r.errors)), moment)
    r = cj.solve(heisenberg(triangular) - 1.7 * s.Sz(0, 0), cj.Expansion(16))
    compare("plateau at a field of 1.7: gap", r.gap, r.gap_error, "0.34")
    r = cj.solve(heisenberg(SQUARE), cj.Expansion(16))
    for k, known in ((np.pi / 2, np.pi / 2), "2.39"), ((np.pi, 0), "2.15"):
        compare("square magnon", r.dispersion(k)[0], r.errors.dispersion(k)[0], known)


def box_transitions() -> None:
    """Critical fields from the closing gap"""
    for name, family, bracket, sites, known, share in (
        ("Ising chain", ising(None), (0.5, 2), 12, 1, 1e-3),
        ("XY chain", lambda field: cj.models.xy(0.5, field), (0.5, 2), 12, 1, 1e-3),
        ("square", ising(SQUARE), (2, 5), 16, 3.04438, 5e-3),
        ("triangular", ising(cj.lattices.triangular()), (4, 7), 16, 4.76811, None),
        ("honeycomb", ising(cj.lattices.honeycomb()), (1.5, 3.5), 18, 2.13250, None),
        ("cubic", ising(CUBIC), (4, 7), 18, 5.158, None),
    ):
        seconds, point = timed(cj.critical_point, family, bracket, cj.Expansion(sites))
        error = abs(point.value - known) if point.ok else np.nan
        found = f"{point.value:.5f} +- {point.uncertainty:.1e} in {seconds:.0f} s"
        report(f"{name}, {sites} sites: {found}; relative error", error / known, most=share)
        report("  error / uncertainty", error / point.uncertainty, most=1)


def box_bars() -> None:
    """The bars of 8 sites on 100 random gapped chains, against rings of 12 and 14 sites"""
    warnings.simplefilter("ignore", RuntimeWarning)
    rng, rows = np.random.default_rng(2), []
    while len(rows) < 100:
        bond = rng.choice([0.3, 0.6, 1]) * random_hermitian(rng, 4, False)
        h = cj.Hamiltonian.chain([random_hermitian(rng, 2, False), bond])
        rings = []
        for n in (12, 14):
            low, high = np.sort(eigsh(h.sparse(n, periodic=True), 3, which="SA", tol=1e-11)[0])[:2]
            rings.append(np.array([low / n, high - low]))
        doubt = np.abs(rings[1] - rings[0])
        if rings[1][1] > 0.2 and doubt[1] < 0.01 * rings[1][1]:
            r = cj.solve(h, cj.Expansion(8))
            values, bars = np.array([[r.energy, r.gap], [r.energy_error, r.gap_error]])
            misses = np.abs(values - rings[1]) / (bars + 2 * doubt)
            rows.append([misses, bars / np.abs(rings[1])] if r.ok else np.full((2, 2), np.nan))
    for name, (misses, bars) in zip(("energy", "gap"), np.transpose(rows), strict=True):
        report(f"{name}: flagged or NaN", np.isnan(misses).sum())
        report("  outside the bar", np.sum(misses > 1))
        report("  outside three bars", np.sum(misses > 3))
        report("  median relative bar", np.nanmedian(bars))


def box_speed() -> None:
    """The square Ising model at h = 5"""
    for sites, most_memory in (20, 1.3), (16, None):
        seconds, gigabytes, _ = fresh(SOLVE.format(sites))
        report(f"{sites} sites in a new process, s", seconds)
        report("  peak memory, GB", gigabytes, most=most_memory)
    report("  SciPy in a new process / that", fresh(SCIPY)[0] / seconds)
    boxes = scipy_boxes.Boxes(8)
    runs = [
        (timed(boxes.sums, field), timed(cj.solve, ising(SQUARE)(field), cj.Expansion(16)))
        for field in (5, 5.3, 5.2, 5.1, 4.9, 4.8, 4.7, 5)
    ]
    baseline, ours = np.median([[own[0] for own in run] for run in runs[1:]], axis=0)
    (_, expected), (_, result) = runs[-1]
    report("a warm point of 16 sites, s", ours)
    report("  SciPy in parity sectors / that", baseline / ours, least=3)
    found = result.partial_sums.energy[-1], result.partial_sums.gap[-1]
    report("  difference of the last sums", np.abs(np.subtract(found, expected)).max(), most=1e-7)
    grid, boxes = np.linspace(3.5, 6, 100), scipy_boxes.Boxes(6)
    seconds = min(timed(cj.scan, ising(SQUARE), grid, cj.Expansion(9))[0] for _ in range(2))
    report("a warm scan of 100 points with 9 sites, s", seconds)
    report("  SciPy / that", timed(lambda: list(map(boxes.sums, grid)))[0] / seconds)
