"""Sites and their operators, for writing a Hamiltonian as on paper."""

from ._operators.expression import Operator
from ._operators.sites import Boson, Clock, Electron, Fermion, Pauli, Rotor, Site, Spin

__all__ = ["Boson", "Clock", "Electron", "Fermion", "Operator", "Pauli", "Rotor", "Site", "Spin"]
