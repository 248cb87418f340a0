"""`thermal`: known values, the coverage of its bars, and speed."""

import collections
import warnings

import numpy as np
import numpy_thermal
import thermal_models
from common import fresh, report, timed

import corejax as cj
import thermal_reference as exact
from test_thermal import HEISENBERG, connected, fermions, heisenberg, table

SOLVE = """
import warnings; warnings.simplefilter("ignore")
spin, h = cj.sites.Spin(1 / 2), cj.models.heisenberg(lattice=cj.lattices.square())
scheme, seen = cj.Expansion({}, clusters="connected"), {{"Sz": spin.Sz(0, 0)}}
found = cj.thermal(h, np.linspace(0.5, 5, 100), scheme, observables=seen)
result = found.energy[2], found.errors.energy[2], found.lowest_temperature
"""
NUMPY = """
import numpy as np, numpy_thermal
numpy_thermal.Heisenberg(10).sums(1, np.linspace(0.5, 5, 100))
"""


def thermal_known() -> None:
    """thermal(h, T) for Heisenberg models: energy, heat capacity and susceptibility"""
    warnings.simplefilter("ignore")
    fine = np.arange(0.45, 0.8, 0.01)
    for name, rows in HEISENBERG.items():
        temperatures, *columns = zip(*rows, strict=True)
        every = [*temperatures, *fine] if name == "pyrochlore" else temperatures
        seconds, t = timed(cj.thermal, heisenberg(getattr(cj.lattices, name)()), every)
        print(f"  {name}, in {seconds:.0f} s: {t.message.splitlines()[-1]}")
        found = (table(x)[:, 1::2] for x in (t, t.errors))
        for row in zip(temperatures, *found, *np.transpose(columns), t.ok, strict=False):
            temperature, values, bars, known, errors, ok = row
            text = ", ".join(f"{x:.6f} +- {bar:.1e}" for x, bar in zip(values, bars, strict=True))
            misses = np.where(ok, abs(values - known) / (bars + errors), np.nan)
            report(f"  T = {temperature}: {text}; most bars off", misses.max(), most=1)
            if temperature >= 1:
                report(
                    "    widest bar, in %, or a third of C's",
                    (100 * bars / abs(values) / [1, 3, 1]).max(),
                    most=1,
                )
        if name == "pyrochlore":
            heat = np.where(t.ok, t.heat_capacity, np.nan)[1:]
            peak = np.nanargmax(heat)
            # A maximum at the last temperature that holds would be no peak.
            distance = abs(fine[peak] - 0.57) + 0 * heat[peak - 1]
            report(f"  the peak of C, at T = {fine[peak]:.2f}, is off by", distance, most=0.1)


def thermal_bars(first: int = thermal_models.TESTED, budget: float = 4, only: tuple = ()) -> None:
    """The bars of thermal, on seeded models that set none of its constants"""
    _judge(thermal_models.generators(first), budget, only)


def thermal_steps(first: int = thermal_models.TESTED, budget: float = 4, only: tuple = ()) -> None:
    """The same for thermal(step), against the original model"""
    _judge(thermal_models.generators(first, thermal_models.STEPS), budget, only)


def _judge(generators: dict, budget: float, only: tuple) -> None:
    warnings.simplefilter("ignore")
    rows = collections.defaultdict(list)
    for name, (family, rng) in generators.items():
        if only and family.__name__ not in only:
            continue
        case = family(rng)
        t = cj.thermal(case.h, case.temperatures, budget=budget)
        values, bars = table(t), table(t.errors)
        for i, temperature in enumerate(case.temperatures):
            miss = np.nan
            if t.ok[i]:
                known, errors = (x[: values.shape[1]] for x in case.reference(temperature))
                miss = np.nanmax(abs(values[i] - known) / (bars[i] + errors))
                # Whether the reference could have shown a miss.
                sharp = (errors < bars[i])[np.isfinite(known)].any()
                if miss > 1:
                    print(f"    {name} at T = {temperature:.3g}: {miss:.2f} bars", flush=True)
            rows[family.__name__].append((miss, t.ok[i] and sharp))
    rows["all"] = [row for own in rows.values() for row in own]
    for name, own in rows.items():
        misses, sharp = np.transpose(own)
        ok, limits = ~np.isnan(misses), {"least": 0.95} if name == "all" else {}
        title = f"{name}: {ok.sum()} of {len(ok)} ok, {sharp.sum():.0f} with a sharper reference"
        report(
            f"{title}; of those, all numbers within bars", np.mean(misses[sharp > 0] <= 1), **limits
        )
        report("  most bars off", np.nanmax(misses), most=3)
        report("  median", np.nanmedian(misses))


def thermal_correlations(first: int = thermal_models.TESTED) -> None:
    """The bars of <c†c> and of its structure factor, for seeded free fermions"""
    warnings.simplefilter("ignore")
    misses, fermion = [], cj.sites.Fermion()
    for seed in range(first, first + 12):
        rng = np.random.default_rng(seed)
        lattice = getattr(cj.lattices, ("square", "triangular", "honeycomb", "kagome")[seed % 4])()
        mu, sites = rng.uniform(-2.5, 2.5), lattice.sites
        operators = {"c": sum(fermion.c(*a) for a in sites)}
        t = cj.thermal(fermions(lattice, mu), [4, 2.8, 2, 1.4, 1], budget=2, operators=operators)
        angles = exact.angles(2, 48)
        hoppings, onsite = len(lattice.bonds) * [-1], len(sites) * [-mu]
        levels, states = np.linalg.eigh(
            exact.bloch_matrices(lattice.bonds, hoppings, onsite, angles)
        )
        filled = 1 / (1 + np.exp(levels / np.asarray(t.temperatures)[:, None, None]))
        densities = np.einsum("kan,tkn,kbn->tkab", states, filled, states.conj())
        pairs = []
        for cell in (1, 0), (1, 1), (2, 0):
            known = (densities[:, :, 0, 0] * np.exp(1j * angles @ cell)).mean(axis=1)
            pairs.append((known, "correlation", (*cell, *sites[0][2:])))
        for n in rng.integers(len(angles), size=3):
            k = np.linalg.solve(lattice.vectors, angles[n])
            phases = np.exp(1j * np.array(lattice.basis) @ k)
            pairs.append(
                (phases.conj() @ densities[:, n] @ phases / len(sites), "structure_factor", -k)
            )
        for known, method, where in pairs:
            value, bar = (getattr(x, method)("c", where) for x in (t, t.errors))
            misses += list((abs(value - known) / (bar + 1e-12))[t.ok])
    report(f"of {len(misses)} numbers, within their bars", np.mean(np.less(misses, 1)), least=0.95)
    report("most bars off", max(misses), most=3)


def thermal_speed() -> None:
    """The square Heisenberg model, with 10 sites at 100 temperatures, against NumPy"""
    warnings.simplefilter("ignore")
    temperatures, h = np.linspace(0.5, 5, 100), heisenberg(cj.lattices.square())
    baseline, ours, theirs = numpy_thermal.Heisenberg(10), [], []
    # Each turn has another coupling, so that no spectrum is remembered.
    for coupling in 1, 1.01, 1.02, 1.03:
        seconds, t = timed(cj.thermal, coupling * h, temperatures, connected(10))
        ours.append(seconds)
        seconds, known = timed(baseline.sums, coupling, temperatures)
        theirs.append(seconds)
    apart = abs(table(t.partial_sums)[..., 1::2].T.swapaxes(0, 1) - known[:, 1:]).max()
    report("largest difference of a partial sum", apart, most=1e-7)
    warm = np.median(ours[1:])
    report(
        f"warm, {warm:.2f} s: NumPy takes so many times as long", np.median(theirs) / warm, least=3
    )
    field = timed(
        cj.thermal, 1.03 * heisenberg(cj.lattices.square(), 0.3), temperatures, connected(10)
    )
    report("another field, in seconds", field[0])
    seconds = fresh(SOLVE.format(10))[0]
    plain = fresh(NUMPY, prelude=False)[0]
    report(
        f"new process, {seconds:.1f} s: NumPy takes so many times as long", plain / seconds, least=1
    )


def thermal_large() -> None:
    """The same with 13 sites, in a new process"""
    seconds, peak, (energy, bar, lowest) = fresh(SOLVE.format(13))
    print(f"  E(0.591) = {energy:.5f} +- {bar:.1e}; it holds down to T = {lowest:.3g}")
    report("seconds", seconds, most=300)
    report("GB", peak, most=4)
