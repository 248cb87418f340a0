"""Built-in model families: functions from couplings to a `Hamiltonian`."""

from ._bilinear_biquadratic import bilinear_biquadratic
from ._free_field import free_field
from ._ising import ising, ising_exact
from ._j1j2 import j1j2
from ._ladder import ladder
from ._potts import potts
from ._xxz import heisenberg, xxz
from ._xy import xy
from ._xyz import xyz

__all__ = [
    "bilinear_biquadratic",
    "free_field",
    "heisenberg",
    "ising",
    "ising_exact",
    "j1j2",
    "ladder",
    "potts",
    "xxz",
    "xy",
    "xyz",
]
