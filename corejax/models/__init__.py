"""Built-in model families: functions from couplings to a `Hamiltonian`."""

from ._free_field import free_field
from ._ising import ising, ising_exact
from ._xxz import heisenberg, xxz

__all__ = ["free_field", "heisenberg", "ising", "ising_exact", "xxz"]
