"""Calls in a new process, which mostly compile."""

import tempfile

import numpy as np
from common import fresh, report

STUDY = """
import jax
scheme = cj.Scheme()
r = cj.flow(cj.models.ising(0.3), scheme)
s = cj.scan(cj.models.ising, np.linspace(0, 1, 11), scheme)
slope = jax.grad(lambda lam: cj.flow(cj.models.ising(lam), scheme).energy)(0.3)
point = cj.critical_point(cj.models.ising, (0.4, 0.6), scheme)
result = [r.energy, r.gap, *s.energy, slope, point.value]
"""
PLAQUETTES = """
h = cj.models.heisenberg(lattice=cj.lattices.square())
result = cj.renormalize(h, cj.Scheme((2, 2), 4, 4, diameter=1.42)).status
"""


def first_answer() -> None:
    """A flow, a short scan, a gradient and a critical point, in a new process"""
    with tempfile.TemporaryDirectory() as folder:
        cached = f"cj.cache_programs({folder!r})\n{STUDY}"
        (plain, first, second), _, found = zip(*map(fresh, (STUDY, cached, cached)), strict=True)
    report("seconds", plain)
    report("that / filling the cache", plain / first)
    report("that / from the cache", plain / second, least=2.5)
    report("largest difference of a result", np.ptp(found, axis=0).max(), most=1e-12)


def plaquettes() -> None:
    """The square Heisenberg model on plaquettes at range 4, in a new process"""
    seconds, gigabytes, status = fresh(PLAQUETTES)
    report("seconds", np.nan if status else seconds, most=60)
    report("peak memory, GB", gigabytes)
