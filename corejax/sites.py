"""Sites and their operators, for writing a Hamiltonian as on paper."""

from ._description.expression import Operator
from ._description.sites import Clock, Pauli, Site, Spin

__all__ = ["Clock", "Operator", "Pauli", "Site", "Spin"]
