"""Built-in model families: functions from couplings to a `Hamiltonian`."""

from ._ising import ising, ising_exact
from ._xxz import heisenberg, xxz

__all__ = ["heisenberg", "ising", "ising_exact", "xxz"]
