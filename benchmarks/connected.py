"""Series and exact connected clusters: known values, the coverage of the bars, and speed."""

import warnings

import numpy as np
import scipy_series
from common import fresh, report, timed
from expansions import SQUARE, compare, ising

import corejax as cj
from reference import random_hermitian
from test_series import GAPS, coefficients

L = cj.lattices
SOLVE = """
h = cj.models.transverse_ising(5, lattice=cj.lattices.square())
result = cj.solve(h, cj.Series(9)).partial_sums.gap[-1]
"""
SCIPY = "import scipy_series; result = scipy_series.ising(9).terms(5).sum()"


def series_coefficients() -> None:
    """The last coefficients of two gaps, beyond those that the tests check"""
    for name, known in (
        ("bilayer", -10.605133057),
        ("columnar", -0.2008568093),
    ):
        family, order = GAPS[name][0], len(GAPS[name][1])
        seconds, r = timed(cj.solve, family(2.6), cj.Series(order))
        found = coefficients(r.partial_sums.gap / 2.6, 1 / 2.6)[-1]
        report(
            f"{name}, order {order}, in {seconds:.0f} s: off by", abs(found / known - 1), most=1e-8
        )


def series_transitions() -> None:
    """Critical couplings from the poles of series"""
    for name, family, bracket, order, known, share in (
        ("square", ising(SQUARE), (2, 5), 9, 3.04438, 0.003),
        ("square", ising(SQUARE), (2, 5), 11, 3.04438, 0.003),
        ("triangular", ising(L.triangular()), (4, 7), 7, 4.76811, 0.003),
        ("kagome", ising(L.kagome()), (2, 4), 9, 2.953, 0.003),
        ("kagome", ising(L.kagome()), (2, 4), 11, 2.953, 0.003),
        ("cubic", ising(L.cubic()), (4, 7), 6, 5.158, 0.005),
        ("honeycomb", ising(L.honeycomb()), (1.5, 3.5), 9, 2.1325, None),
        ("bilayer", cj.models.bilayer, (2, 4), 8, 2.522, 0.025),
        ("columnar dimers", cj.models.columnar_dimers, (1.5, 3), 7, 1.9096, 0.025),
    ):
        seconds, point = timed(cj.critical_point, family, bracket, cj.Series(order))
        error = abs(point.value - known) if point.ok else np.nan
        found = f"{point.value:.4f} +- {point.uncertainty:.1e} in {seconds:.0f} s"
        exponent = f"{point.gap_exponent:.3f} +- {point.gap_exponent_uncertainty:.3f}"
        report(
            f"{name}, order {order}: {found}, zν = {exponent}; off by", error / known, most=share
        )
        report("  error / uncertainty", error / point.uncertainty, most=1)


def connected_limits() -> None:
    """solve(h) on magnets whose boxes are out of reach, or reach few orders"""
    s, origin = cj.sites.Spin(1), (0, 0, 0)
    field = 2.2 * s.S(0, 0, 1) + 0.18 * (s.S(1, 0, 0) + s.S(0, 1, 0))
    dtn = cj.Hamiltonian.on(L.cubic(), 8.9 * s.Sz(*origin) ** 2 + s.S(*origin) @ field)
    for name, h, gap in (
        ("Shastry-Sutherland, 0.5", cj.models.shastry_sutherland(0.5), "0.6767"),
        ("Shastry-Sutherland, 0.603", cj.models.shastry_sutherland(0.603), "0.484"),
        ("DTN", dtn, "3.67"),
        ("bilayer, 4", cj.models.bilayer(4), "1.879"),
    ):
        seconds, r = timed(cj.solve, h)
        print(f"  {name}, in {seconds:.0f} s: {r.message}")
        compare("gap", r.gap, r.gap_error, gap)


def series_bars() -> None:
    """The bars of 60 random paramagnets on the square lattice, against boxes of 9 sites"""
    warnings.simplefilter("ignore", RuntimeWarning)
    rng, p, rows = np.random.default_rng(6), cj.sites.Pauli(), []
    schemes = cj.Series(4), cj.Series(6), cj.Expansion(6, clusters="connected")
    while len(rows) < 60:
        bonds = rng.choice([0.05, 0.1, 0.2]) * random_hermitian(rng, 3, False)
        pairs = (
            (a, b, x)
            for a, row in zip((p.X, p.Z), bonds, strict=False)
            for b, x in zip((p.X, p.Z), row, strict=False)
        )
        h = sum(float(x) * a(0, 0) * (b(1, 0) + b(0, 1)) for a, b, x in pairs) - p.Z(0, 0)
        h = cj.Hamiltonian.on(SQUARE, h)
        if (known := cj.solve(h, cj.Expansion(9))).phase == cj.Phase.DISORDERED:
            rows.append([_misses(cj.solve(h, scheme), known) for scheme in schemes])
    _report_misses(schemes, rows)


def unit_bars() -> None:
    """The bars of corner-sharing units on 36 random paramagnets, against long series"""
    warnings.simplefilter("ignore", RuntimeWarning)
    rng, p, rows = np.random.default_rng(0), cj.sites.Pauli(), []
    for lattice, sites, order in (
        (L.kagome(), 9, 8),
        (L.pyrochlore(), 10, 6),
        (L.triangular(), 9, 7),
    ):
        for _ in range(12):
            x, y, z = rng.uniform(-0.5, 0.5, 3) * len(lattice.sites) / len(lattice.bonds)
            h = sum(
                x * p.X(*a) * p.X(*b) + y / 2 * p.Y(*a) * p.Y(*b) + z / 2 * p.Z(*a) * p.Z(*b)
                for a, b in lattice.bonds
            )
            h = cj.Hamiltonian.on(lattice, h - sum(p.Z(*site) for site in lattice.sites))
            units = cj.solve(h, cj.Expansion(sites, clusters="units"))
            rows.append([_misses(units, cj.solve(h, cj.Series(order)))])
    _report_misses(["units"], rows)


def _report_misses(schemes: list, rows: list) -> None:
    for scheme, own in zip(schemes, np.transpose(rows, (1, 3, 2, 0)), strict=True):
        for name, (misses, bars) in zip(("energy", "gap"), own, strict=True):
            report(f"{scheme}, {name}: flagged or NaN", np.isnan(misses).sum())
            report("  outside the bar", np.sum(misses > 1))
            report("  the worst, in bars", np.nanmax(misses), most=3)
            report("  median relative bar", np.nanmedian(bars))


def _misses(r: cj.Solution, known: cj.Solution) -> np.ndarray:
    """Beyond the bar of what is known, in bars; and the relative bars."""
    (values, bars), (truth, doubts) = (
        np.array([[x.energy, x.gap], [x.energy_error, x.gap_error]]) for x in (r, known)
    )
    found = np.array([(np.abs(values - truth) - doubts) / bars, bars / np.abs(truth)])
    return found if r.ok else np.nan * found


def series_speed() -> None:
    """Series against a SciPy program for the gap alone"""
    (seconds, gigabytes, ours), (baseline, _, theirs) = fresh(SOLVE), fresh(SCIPY)
    report("square Ising to order 9 in a new process, s", seconds)
    report("  peak memory, GB", gigabytes, most=2)
    report("  SciPy from scratch / that", baseline / seconds, least=1)
    report("  difference of the last sums", abs(ours - theirs), most=1e-9)
    grid, program = np.linspace(3, 5, 20), scipy_series.bilayer(6)
    runs = [timed(cj.scan, cj.models.bilayer, grid, cj.Series(6)) for _ in range(4)]
    others = [timed(lambda: [program.terms(x).sum() for x in grid]) for _ in range(3)]
    ours, baseline = (np.median([run[0] for run in own]) for own in (runs[1:], others))
    report("a warm point of the bilayer at order 6, s", ours / len(grid))
    report("  SciPy with its graphs and matrices / that", baseline / ours, least=3)
    difference = np.abs(runs[1][1].partial_sums.gap[:, -1] - np.array(others[0][1])).max()
    report("  difference of the last sums", difference, most=1e-9)
    solved = [timed(cj.solve, cj.models.bilayer(x), cj.Series(6))[0] for x in grid[:6]]
    report("a warm point that is solved anew, s", seconds := np.median(solved))
    report("  SciPy / that", baseline / len(grid) / seconds)
