"""The anisotropic XY chain in a field."""

from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Pauli
from ._common import coupling


def xy(anisotropy: ArrayLike, field: ArrayLike = 0) -> Hamiltonian:
    """H = -Σ [(1 + γ)/2 σxσx + (1 - γ)/2 σyσy + field σz], in Pauli matrices.

    For γ > 0 it is ordered below field = 1. The observable "magnetization" is σx.
    """
    p, gamma = Pauli(), coupling(anisotropy, "anisotropy")
    bond = (1 + gamma) / 2 * p.X(0) * p.X(1) + (1 - gamma) / 2 * p.Y(0) * p.Y(1)
    h = -bond - coupling(field, "field") * p.Z(0)
    return Hamiltonian.chain(h, observables={"magnetization": p.X(0)})
