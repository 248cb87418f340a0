"""The quantum Potts chain."""

import numpy as np
from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Clock, Site
from ._common import coupling, total


def potts(field: ArrayLike, states: int = 3) -> Hamiltonian:
    """H = -Σ_j Σ_{k=1}^{n-1} [(Z_j† Z_{j+1})^k + field X_j^k], for a `Clock` of n ``states``.

    Its transition is at field = 1. The observable "magnetization" is 1 if all sites are in state
    0, and 0 if all states are equally likely.
    """
    shift = Clock(states).X(0)
    # The sum over k is n δ(Z_j, Z_{j+1}) - 1: in traceless projectors it has no complex numbers.
    site = Site(**{f"P{k}": np.diag((np.arange(states) == k) - 1 / states) for k in range(states)})
    parts = [getattr(site, f"P{k}") for k in range(states)]
    bond = states * total(p(0) * p(1) for p in parts)
    h = -bond - coupling(field, "field") * sum(shift**k for k in range(1, states))
    order = states / (states - 1) * site.P0(0)
    return Hamiltonian.chain(h, observables={"magnetization": order})
