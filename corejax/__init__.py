"""The contractor renormalization group (CORE) for quantum lattices, in JAX."""

import os as _os

import jax as _jax

from . import models
from ._description.hamiltonian import Hamiltonian
from ._kernel.contraction import Contraction, contract
from ._kernel.status import Status
from ._renormalization.fixed_point import FixedPoint
from ._renormalization.flow import flow
from ._renormalization.renormalize import renormalize
from ._renormalization.results import Flow, Renormalization
from ._renormalization.scheme import Scheme
from ._studies.critical import CriticalPoint, critical_point
from ._studies.inverse import CouplingFit, fit_couplings
from ._studies.power_law import PowerLaw, fit_power_law
from ._studies.scan import Scan, scan
from ._version import __version__

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__all__ = [
    "Contraction",
    "CouplingFit",
    "CriticalPoint",
    "FixedPoint",
    "Flow",
    "Hamiltonian",
    "PowerLaw",
    "Renormalization",
    "Scan",
    "Scheme",
    "Status",
    "__version__",
    "contract",
    "critical_point",
    "fit_couplings",
    "fit_power_law",
    "flow",
    "models",
    "renormalize",
    "scan",
]
