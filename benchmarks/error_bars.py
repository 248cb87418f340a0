"""How often the error bar of `converge` covers an exact energy, and by how much."""

import warnings

import numpy as np
from common import report

import corejax as cj
import exact


def error_bars() -> None:
    """The default ladder on 14 XY and 6 XXZ chains with seeded couplings"""
    rng = np.random.default_rng(0)
    cases = [
        (cj.models.xy(*c), exact.xy_energy(*c)) for c in rng.uniform([0.2, 0], [1, 2], (14, 2))
    ]
    cases += [(cj.models.xxz(delta), exact.xxz_energy(delta)) for delta in rng.uniform(-0.6, 3, 6)]
    warnings.simplefilter("ignore", RuntimeWarning)
    results = [cj.converge(cj.Hamiltonian.chain(list(h.terms))) for h, _ in cases]
    ratios = np.array(
        [r.energy_error / abs(r.energy - e) for r, (_, e) in zip(results, cases, strict=True)]
    )
    report("share that is covered", np.mean(ratios >= 1), least=0.9)
    report("share with a bar of at most 30 times the error", np.mean(ratios <= 30), least=0.51)
    report("median of bar / error", np.median(ratios))
    report("flagged", sum(not result.ok for result in results))
