"""The free Dirac field on a chain, with three lattice derivatives."""

import numpy as np
from jax.typing import ArrayLike

from .._free_fields.fermion_chain import FermionChain, chain
from .._runtime.checks import positive_integer
from ._common import PAULI_X, PAULI_Z, coupling


def free_dirac(mass: ArrayLike = 0, derivative: str = "staggered", reach: int = 8) -> FermionChain:
    """H = Σ ψ†(-i σy ∇ + mass σz)ψ, with two components a site.

    Args:
        derivative: "staggered" puts the components half a site apart: ω² = mass² + 4 sin²(k/2).
            "wilson" has ω² = sin² k + (mass + 1 - cos k)². "slac" is the Fourier series of k.
        reach: the longest hop of "slac". That one counts half, which damps the ripples of the cut.
    """
    beta, hop = PAULI_Z, PAULI_X @ PAULI_Z
    if derivative == "staggered":
        couplings = np.array([PAULI_X, (hop - PAULI_X) / 2])
    elif derivative == "wilson":
        couplings = np.array([beta, (hop - beta) / 2])
    elif derivative == "slac":
        distances = np.arange(1, positive_integer(reach, "reach") + 1)
        weights = -((-1.0) ** distances) / distances / np.where(distances == reach, 2, 1)
        couplings = np.multiply.outer(np.append(0, weights), hop)
    else:
        raise ValueError(f"derivative must be 'staggered', 'wilson' or 'slac', not {derivative!r}.")
    onsite = np.multiply.outer(np.arange(len(couplings)) == 0, beta)
    return chain(couplings + coupling(mass, "mass") * onsite)
