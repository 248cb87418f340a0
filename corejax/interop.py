"""Exchange Hamiltonians with QuSpin, TeNPy and NetKet. Each is imported only when it is used."""

from ._interop.exports import to_netket, to_quspin, to_tenpy
from ._interop.netket import from_netket
from ._interop.quspin import from_quspin
from ._interop.tenpy import from_tenpy

__all__ = ["from_netket", "from_quspin", "from_tenpy", "to_netket", "to_quspin", "to_tenpy"]
