"""Each kind of call on a device and on the CPU: whether they agree, and how long they take."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import lattices, models
from .._expansion.cluster_sum import cluster_sum
from .._expansion.scheme import Expansion, Series
from .._flow.flow import flow
from .._rings.scheme import Rings
from .._runtime.devices import cpu_device
from .._runtime.precision import real_dtype, tolerances
from .._scans.scan import scan
from .._solve.levels import levels
from .._solve.solve import solve
from .._step.renormalize import renormalize
from .._step.scheme import Scheme
from .._thermal.thermal import thermal


def _plane(field: Any) -> Any:
    return models.transverse_ising(field, lattice=lattices.square())


def _numbers(result: Any) -> Any:
    return result.energy, result.gap, result.status


CALLS: dict[str, Callable[[], Any]] = {
    "flow": lambda: _numbers(flow(models.ising(0.3), Scheme())),
    "gradient of a flow": lambda: jax.grad(lambda x: flow(models.ising(x), Scheme()).energy)(0.3),
    "scan of 256 flows": lambda: scan(models.ising, np.linspace(0.1, 0.4, 256), Scheme()).energy,
    "step on 15 sites": lambda: renormalize(models.ising(0.3), Scheme(3, 2, 5)).hamiltonian.terms,
    "cluster_sum to 22 sites": lambda: cluster_sum(models.xxz(0.5), 2, 11).partial_sums,
    "boxes of 16 sites": lambda: _numbers(solve(_plane(5.0), Expansion(16))),
    "gradient of boxes": lambda: jax.grad(lambda x: solve(_plane(x), Expansion(9)).energy)(5.0),
    "series to order 9": lambda: _numbers(solve(_plane(5.0), Series(9))),
    "scan of 64 boxes": lambda: _numbers(scan(_plane, np.linspace(3.5, 6, 64), Expansion(9))),
    # The second run finds the spectra of the first.
    "thermal, 9 sites": lambda: (
        thermal(_plane(5.0), [4, 8], Expansion(9, clusters="connected")).susceptibilities
    ),
    "rings of 16 sites": lambda: _numbers(solve(models.xxz(2.0), Rings(16))),
    "torus of 16 sites": lambda: levels(_plane(3.0), (4, 4), 2, periodic=True).energies,
}


def compare(device: Any) -> bool:
    """Print a row for each call. The first time of each includes compiling."""
    cpu, agreed = cpu_device("The comparison"), []
    allowed = tolerances(real_dtype()).resolution
    print(
        f"{device.device_kind} ({device.platform}:{device.id}) against the CPU, in {real_dtype()}"
    )
    print(f"{'seconds':26}{'first':>8}{'again':>8}{'CPU':>8}{'again':>8}{'difference':>12}")
    for name, call in CALLS.items():
        (*seconds, found), (*on_cpu, expected) = (_twice(call, own) for own in (device, cpu))
        difference = np.abs(found - expected).max()
        agreed.append(bool(difference <= allowed))
        times = "".join(f"{x:8.2f}" for x in (*seconds, *on_cpu))
        print(f"{name:26}{times}{difference:12.1e}{'' if agreed[-1] else '  MISS'}", flush=True)
    print(f"{sum(agreed)} of {len(agreed)} calls agree to {allowed:g}.")
    return all(agreed)


def _twice(call: Callable[[], Any], device: Any) -> tuple[Any, ...]:
    """The seconds of each run, and all the numbers."""
    seconds = []
    with jax.default_device(device):
        for _ in range(2):
            start = time.perf_counter()
            numbers = np.concatenate(jax.device_get(jax.tree.leaves(call())), axis=None)
            seconds.append(time.perf_counter() - start)
    return *seconds, numbers
