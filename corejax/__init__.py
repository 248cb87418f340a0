"""The contractor renormalization group (CORE) for quantum lattices, in JAX."""

import os as _os

import jax as _jax

from . import bosons, interop, kept, lattices, models, plot, sites
from ._description.hamiltonian import Hamiltonian
from ._description.symmetry import Symmetry
from ._description.waves import Modulated
from ._front.export import save_csv
from ._front.storage import load, save
from ._kernel.contraction import Contraction, contract
from ._kernel.diagnostics import Diagnostics
from ._kernel.status import Status
from ._renormalization.cluster_sum import ClusterSum, cluster_sum
from ._renormalization.fixed_point import FixedPoint
from ._renormalization.flow import flow
from ._renormalization.renormalize import renormalize
from ._renormalization.results import Flow, Renormalization
from ._renormalization.scheme import Scheme
from ._studies.convergence import Convergence, converge
from ._studies.critical import CriticalPoint, critical_point
from ._studies.detection import find_symmetries
from ._studies.extrapolation import Extrapolation, extrapolate
from ._studies.inverse import CouplingFit, fit_couplings
from ._studies.points import Points
from ._studies.power_law import PowerLaw, fit_power_law
from ._studies.scan import Scan, scan
from ._version import __version__

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__all__ = [
    "ClusterSum",
    "Contraction",
    "Convergence",
    "CouplingFit",
    "CriticalPoint",
    "Diagnostics",
    "Extrapolation",
    "FixedPoint",
    "Flow",
    "Hamiltonian",
    "Modulated",
    "Points",
    "PowerLaw",
    "Renormalization",
    "Scan",
    "Scheme",
    "Status",
    "Symmetry",
    "__version__",
    "bosons",
    "cluster_sum",
    "contract",
    "converge",
    "critical_point",
    "extrapolate",
    "find_symmetries",
    "fit_couplings",
    "fit_power_law",
    "flow",
    "interop",
    "kept",
    "lattices",
    "load",
    "models",
    "plot",
    "renormalize",
    "save",
    "save_csv",
    "scan",
    "sites",
]
