"""Built-in model families: functions from couplings to a `Hamiltonian`."""

from ._bilinear_biquadratic import bilinear_biquadratic
from ._dimers import bilayer, columnar_dimers, dimerized, shastry_sutherland
from ._free_dirac import free_dirac
from ._free_field import free_field
from ._gauge import u1_gauge, z2_gauge
from ._hubbard import hubbard, t_j
from ._ising import ising, ising_exact, transverse_ising
from ._j1j2 import j1j2
from ._ladder import ladder
from ._phi4 import phi4
from ._plaquettes import plaquettes
from ._potts import potts
from ._qcd import qcd
from ._schwinger import schwinger
from ._su2_gauge import su2_gauge
from ._xxz import heisenberg, xxz
from ._xy import xy
from ._xyz import xyz

__all__ = [
    "bilayer",
    "bilinear_biquadratic",
    "columnar_dimers",
    "dimerized",
    "free_dirac",
    "free_field",
    "heisenberg",
    "hubbard",
    "ising",
    "ising_exact",
    "j1j2",
    "ladder",
    "phi4",
    "plaquettes",
    "potts",
    "qcd",
    "schwinger",
    "shastry_sutherland",
    "su2_gauge",
    "t_j",
    "transverse_ising",
    "u1_gauge",
    "xxz",
    "xy",
    "xyz",
    "z2_gauge",
]
