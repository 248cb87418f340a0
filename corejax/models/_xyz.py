"""The spin-1/2 XYZ chain."""

from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Spin
from ._common import coupling


def xyz(jx: ArrayLike, jy: ArrayLike, jz: ArrayLike) -> Hamiltonian:
    """H = Σ [jx SxSx + jy SySy + jz SzSz], in spin operators S = σ/2."""
    s = Spin(1 / 2)
    return Hamiltonian.chain(
        coupling(jx, "jx") * s.Sx(0) * s.Sx(1)
        + coupling(jy, "jy") * s.Sy(0) * s.Sy(1)
        + coupling(jz, "jz") * s.Sz(0) * s.Sz(1)
    )
