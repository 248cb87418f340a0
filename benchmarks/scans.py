"""The Ising scan against NumPy and DMRG, from a cold start, and as its grid grows."""

import importlib.util
import logging
import os
import tempfile
import time

import jax
import numpy as np
from common import fresh, report, timed

import corejax as cj
import reference

SCHEME = cj.Scheme(block=3, keep=2, range=3)
GRID = np.linspace(0, 1, 200)


def numpy_scan(grid: np.ndarray, **options: object) -> np.ndarray:
    """(points, 4): energy, gap, magnetization and steps."""
    terms = map(reference.ising_terms, grid)
    return np.array([reference.flow(one, [reference.X], **options) for one in terms])


def eigh_in_sectors(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.linalg.eigh` in the sectors of the spin flip and the plain or signed mirror."""
    states, sites = np.arange(len(h)), np.arange(len(h).bit_length() - 1)
    bits = states[:, None] >> sites & 1
    image, odd = bits @ 2 ** sites[::-1], bits.sum(axis=1) % 2
    energies, vectors, done = np.zeros(len(h)), np.zeros_like(h), 0
    for parity in (0, 1):
        for sign in (1, -1):
            first = states[(odd == parity) & ((states < image) | ((states == image) & (sign > 0)))]
            weight = np.where(first == image[first], 0.5, 0.5**0.5)
            rows = h[first] + sign * h[image[first]]
            block = weight[:, None] * (rows[:, first] + sign * rows[:, image[first]]) * weight
            slots = slice(done, done := done + len(first))
            energies[slots], found = np.linalg.eigh(block)
            vectors[first, slots] = weight[:, None] * found
            vectors[image[first], slots] += sign * weight[:, None] * found
    order = np.argsort(energies)
    return energies[order], vectors[:, order]


def dmrg(grid: np.ndarray, bond_dimension: int) -> tuple[float, float]:
    """Seconds a point, and the largest error of the energy, of TeNPy's infinite DMRG."""
    from tenpy import MPS, TFIChain
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine

    logging.disable(logging.WARNING)
    start, energies = time.perf_counter(), []
    for angle in np.pi / 2 * grid:
        couplings = {"J": np.sin(angle), "g": np.cos(angle), "conserve": None}
        model = TFIChain({"L": 2, "bc_MPS": "infinite", **couplings})
        state = MPS.from_lat_product_state(model.lat, [["up"]])
        options = {
            "trunc_params": {"chi_max": bond_dimension},
            "max_E_err": 1e-6,
            "max_S_err": 1e-2,
        }
        TwoSiteDMRGEngine(state, model, options | {"max_trunc_err": 1, "mixer": False}).run()
        energies.append(np.mean(model.bond_energies(state)))
    seconds = (time.perf_counter() - start) / len(grid)
    return seconds, np.abs(energies - cj.models.ising_exact(grid).energy).max()


def gradient_cost() -> float:
    def energy(lam: float) -> jax.Array:
        return cj.flow(cj.models.ising(lam), SCHEME).energy

    seconds = []
    for function in (jax.jit(energy), jax.jit(jax.value_and_grad(energy))):
        timed(function, 0.3)
        runs = [[timed(function, lam)[0] for lam in (0.1, 0.3, 0.5, 0.7, 0.9)] for _ in range(5)]
        seconds.append(np.median(runs, axis=0).sum())
    return seconds[1] / seconds[0]


def speed() -> None:
    """The 200-point Ising scan at block 3, keep 2, range 3"""
    cj.scan(cj.models.ising, 0 * GRID, SCHEME)
    runs = [timed(cj.scan, cj.models.ising, GRID, SCHEME) for _ in range(3)]
    warm, result = np.median([seconds for seconds, _ in runs]), runs[0][1]
    baseline, expected = timed(numpy_scan, GRID)
    in_sectors, same = timed(numpy_scan, GRID, eigh=eigh_in_sectors)
    report("NumPy loop, s", baseline)
    report("warm scan, s", warm)
    report("NumPy loop / warm scan", baseline / warm, least=10)
    report("NumPy loop in the same sectors / warm scan", in_sectors / warm)
    report("steps a point in NumPy", expected[:, 3].mean())
    report("steps a point", result.steps.mean())
    found = np.stack([result.energy, result.gap, result.observables["magnetization"]], axis=1)
    for i, (name, most) in enumerate((("energy", 1e-7), ("gap", 1e-3), ("magnetization", 1e-5))):
        report(
            f"largest difference in the {name}",
            np.abs(found - expected[:, :3])[:, i].max(),
            most=most,
        )
    report(
        "the same between the two NumPy loops, energy",
        np.abs(same - expected)[:, 0].max(),
        most=1e-7,
    )
    report("value and gradient / value", gradient_cost(), most=3)

    cold, gigabytes, _ = fresh("cj.scan(cj.models.ising, np.linspace(0, 1, 200), cj.Scheme())")
    report("NumPy loop / new process, with imports and compiling", baseline / cold, least=3)
    report("peak memory, GB", gigabytes, most=1.5)
    with tempfile.TemporaryDirectory() as folder:
        arguments = [
            "scan",
            "--points",
            "200",
            "--quiet",
            "--no-plot",
            "--out",
            os.path.join(folder, "a"),
        ]
        code = f"from corejax._cli.commands import main; main({arguments})"
        first, second = (fresh(code, XDG_CACHE_HOME=folder)[0] for _ in range(2))
    report("NumPy loop / first corejax scan", baseline / first)
    report("NumPy loop / second corejax scan, from the compile cache", baseline / second)

    if importlib.util.find_spec("tenpy") is None:
        print("  no DMRG figures: install the 'interop' extra")
        return
    ours = np.abs(result.energy - cj.models.ising_exact(GRID).energy).max()
    report("largest error of the energy", ours)
    for bond_dimension in (2, 4, 16):
        seconds, error = dmrg(GRID[4::10], bond_dimension)
        report(f"DMRG at bond dimension {bond_dimension}: largest error", error)
        least = 10 if error <= ours else None
        report("  its time a point / ours", seconds * len(GRID) / warm, least=least)


def growth() -> None:
    """From 1,000 to 10,000 points, with a checkpoint, at block 3, keep 2, range 2"""
    code = """
import tempfile
scheme = cj.Scheme(3, 2, 2)
cj.scan(cj.models.ising, np.zeros(200), scheme)
with tempfile.TemporaryDirectory() as folder:
    grid = np.linspace(0, 1, {})
    result = common.timed(cj.scan, cj.models.ising, grid, scheme, checkpoint=folder)[0]
"""
    (_, small, short), (_, large, long) = (fresh(code.format(n)) for n in (1000, 10_000))
    report("time, as a ratio", long / short, most=11)
    report("peak memory, as a ratio", large / small, most=1.1)
