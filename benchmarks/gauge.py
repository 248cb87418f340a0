"""Gauge theories, against exact diagonalization."""

import warnings

import numpy as np
from common import report, timed

import corejax as cj
from corejax._runtime.tables import with_bar
from test_gauge import BARYON, MESON, OPEN_CHAINS

INFINITE = {(2, 0.5, 2): -0.1681946, (2, 1, 1): -0.74273, (3, 0.5, 2): -0.21348}
LONGEST = {2: 12, 3: 10}


def quarks() -> None:
    """SU(2) and SU(3) with staggered quarks: open chains, solve, and masses beside one ring"""
    for (colours, x, mass), table in OPEN_CHAINS.items():
        print(f"  SU({colours}), x = {x}, mass = {mass}")
        with warnings.catch_warnings(action="ignore"):
            h = cj.models.qcd(x, mass, colours, cutoff=3)
            vacua = np.array([cj.levels(h, size).energies[0] for size in (2, 4, 6)])
        report("  open chains", abs(vacua - table[:3]).max(), most=1e-7)

        h = cj.models.qcd(x, mass, colours)
        seconds, r = timed(cj.solve, h, budget=20)
        condensate = with_bar(r.observables["condensate"], r.observable_errors["condensate"])
        energy = with_bar(r.energy, r.energy_error)
        print(f"    {energy} | {condensate} | {seconds:.0f} s | {r.message}")
        if known := INFINITE.get((colours, x, mass)):
            report("  energy", abs(r.energy - known), most=5e-5)
        size = LONGEST[colours]
        vacuum = cj.levels(h, size, periodic=True).energies[0]
        for name, charges, count in (("meson", MESON, 2), ("baryon", BARYON, 1)):
            r = cj.solve(h, cj.Rings(size - 2, excitation=charges))
            ring = cj.levels(h, size, count, periodic=True, charges=charges).energies[-1] - vacuum
            print(f"    {name} {with_bar(r.gap, r.gap_error)} | ring of {size}: {ring:.6f}")
            report("  apart, in bars", abs(r.gap - ring) / r.gap_error, most=1)


def pure_gauge() -> None:
    """SU(2) plaquettes against the cutoff and the range; U(1) in the plane; the Schwinger gap"""
    step = 1e-3
    for cutoff, sites in ((0.5, 14), (1, 7), (1.5, 5)):
        with warnings.catch_warnings(action="ignore"):
            below, h, above = (cj.models.su2_gauge(1 + i * step, cutoff) for i in (-1, 0, 1))
            sums = np.array([cj.cluster_sum(x, 1, 5).partial_sums for x in (below, h, above)])
            curvatures = np.diff(sums, 2, axis=0)[0] / step**2
            for reach in (3, 4, 5):
                (gap,) = np.diff(cj.levels(h, reach, 2, periodic=True).energies)
                own = f"{sums[1, reach - 1]:.8f} | {gap:.5f} | {curvatures[reach - 1]:.5f}"
                print(f"  j <= {cutoff}, range {reach} | {own}")
            r = cj.solve(h, cj.Rings(sites))
        own = f"{with_bar(r.energy, r.energy_error)} | {with_bar(r.gap, r.gap_error)}"
        print(f"  j <= {cutoff}, {r.scheme} | {own} | {cj.Status(int(r.status)).name}", flush=True)
        if cutoff == 0.5:
            report("energy", abs(r.energy + 0.27530454), most=1e-7)
            report("gap", abs(r.gap - 3.534963), most=1e-4)

    plane = cj.models.u1_gauge(1, 2, lattice=cj.lattices.square())
    for name, h, scheme in (
        ("U(1) plane", plane, None),
        ("U(1) plane", plane, cj.Expansion(9)),
        ("Schwinger", cj.models.schwinger(1), None),
    ):
        seconds, r = timed(cj.solve, h, scheme)
        own = f"{with_bar(r.energy, r.energy_error)} | {with_bar(r.gap, r.gap_error)}"
        print(f"  {name}, {r.scheme} | {own} | {seconds:.0f} s | {r.message}", flush=True)
    report("Schwinger gap, relative", abs(r.gap / 1.5693 - 1), most=0.005)
