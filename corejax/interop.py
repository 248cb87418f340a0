"""Exchange Hamiltonians with QuSpin, TeNPy and NetKet. Each is imported only when it is used."""

from ._front.interop import from_netket, from_quspin, from_tenpy, to_netket, to_quspin, to_tenpy

__all__ = ["from_netket", "from_quspin", "from_tenpy", "to_netket", "to_quspin", "to_tenpy"]
