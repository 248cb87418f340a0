"""The Ising scan against a plain NumPy loop, and a gradient against its value.

Run it from the repository's root on an idle machine: python benchmarks/ising.py
It exits with 1 if a target is missed.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import corejax as cj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import reference  # noqa: E402

SCHEME = cj.Scheme(block=3, keep=2, range=3)


def timed(function, *args, **kwargs) -> tuple[float, object]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return time.perf_counter() - start, result


def numpy_scan(grid: np.ndarray) -> np.ndarray:
    """(points, 4): energy, gap, magnetization and steps."""
    return np.array([reference.flow(reference.ising_terms(lam), [reference.X]) for lam in grid])


def gradient_cost() -> float:
    def energy(lam: float) -> jax.Array:
        return cj.flow(cj.models.ising(lam), SCHEME).energy

    seconds = []
    for function in (jax.jit(energy), jax.jit(jax.value_and_grad(energy))):
        timed(function, 0.3)
        runs = [[timed(function, lam)[0] for lam in (0.1, 0.3, 0.5, 0.7, 0.9)] for _ in range(5)]
        seconds.append(np.median(runs, axis=0).sum())
    return seconds[1] / seconds[0]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=200)
    grid = np.linspace(0, 1, parser.parse_args().points)

    # The flow has nothing to do at λ = 0, so this first call is all tracing and compiling.
    compiling, _ = timed(cj.scan, cj.models.ising, [0.0], SCHEME)
    cpu_start = time.process_time()
    warm, result = timed(cj.scan, cj.models.ising, grid, SCHEME)
    cores = (time.process_time() - cpu_start) / warm
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    mostly_done, _ = timed(cj.scan, cj.models.ising, grid * (np.arange(len(grid)) % 4 == 0), SCHEME)
    baseline, expected = timed(numpy_scan, grid)
    whole = cj.Scheme(3, 2, 3, symmetry=False)
    timed(cj.scan, cj.models.ising, [0.0], whole)
    without_sectors, _ = timed(cj.scan, cj.models.ising, grid, whole)

    found = np.stack([result.energy, result.gap, result.observables["magnetization"]], axis=1)
    differences = np.abs(found - expected[:, :3]).max(axis=0)
    print(f"{len(grid)} points on the {result.device} in {result.precision}, jax {jax.__version__}")
    print(f"NumPy loop {baseline:.1f} s, {expected[:, 3].mean():.1f} steps a point")
    print(
        f"warm scan {warm:.1f} s, {result.steps.mean():.1f} steps a point, {cores:.1f} cores busy"
    )
    print(f"time without symmetry sectors / with: {without_sectors / warm:.1f}")
    print(f"time with 3 points in 4 finished at once / with none: {mostly_done / warm:.2f}")
    targets = [
        ("NumPy loop / warm scan", baseline / warm, ">=", 5),
        ("compiling, s", compiling, "<=", 20),
        ("peak memory, GB", gigabytes, "<=", 1.5),
        ("largest difference in energy", differences[0], "<=", 1e-7),
        ("largest difference in gap", differences[1], "<=", 1e-3),
        ("largest difference in magnetization", differences[2], "<=", 1e-5),
        ("value and gradient / value", gradient_cost(), "<=", 3),
    ]
    missed = False
    for name, value, relation, target in targets:
        met = value >= target if relation == ">=" else value <= target
        missed |= not met
        print(f"{name}: {value:.2g} (target {relation} {target:g}){'' if met else ' MISSED'}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
