"""The contractor renormalization group (CORE) for quantum lattices, in JAX."""

import os as _os

import jax as _jax

from . import bosons, fermions, interop, kept, lattices, materials, models, plot, sites
from ._expansion.cluster_sum import ClusterSum, cluster_sum
from ._expansion.scheme import Expansion, Series
from ._expansion.solution import Solution
from ._files.csv_table import save_csv
from ._files.storage import load, save
from ._fits.convergence import Convergence, converge
from ._fits.critical import CriticalPoint, critical_point
from ._fits.extrapolation import Extrapolation, extrapolate
from ._fits.inverse import CouplingFit, fit_couplings
from ._fits.power_law import PowerLaw, fit_power_law
from ._flow.fixed_point import FixedPoint
from ._flow.flow import flow
from ._flow.result import Flow
from ._operators.formula import Formula
from ._operators.hamiltonian import Hamiltonian
from ._operators.symmetry import Symmetry
from ._operators.waves import Modulated
from ._rings.scheme import Rings
from ._runtime.cache import cache_programs
from ._runtime.diagnostics import Diagnostics
from ._runtime.phase import Phase
from ._runtime.status import Status
from ._scans.find_symmetries import find_symmetries
from ._scans.points import Points
from ._scans.results import Scan
from ._scans.scan import scan
from ._solve.block_levels import BlockLevels, block_levels
from ._solve.levels import Levels, levels
from ._solve.solve import solve
from ._step.check import StepCheck
from ._step.contract import Contraction, contract
from ._step.renormalize import renormalize
from ._step.result import Renormalization
from ._step.scheme import Scheme
from ._thermal.result import Thermal
from ._thermal.thermal import thermal
from ._version import __version__

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__all__ = [
    "BlockLevels",
    "ClusterSum",
    "Contraction",
    "Convergence",
    "CouplingFit",
    "CriticalPoint",
    "Diagnostics",
    "Expansion",
    "Extrapolation",
    "FixedPoint",
    "Flow",
    "Formula",
    "Hamiltonian",
    "Levels",
    "Modulated",
    "Phase",
    "Points",
    "PowerLaw",
    "Renormalization",
    "Rings",
    "Scan",
    "Scheme",
    "Series",
    "Solution",
    "Status",
    "StepCheck",
    "Symmetry",
    "Thermal",
    "__version__",
    "block_levels",
    "bosons",
    "cache_programs",
    "cluster_sum",
    "contract",
    "converge",
    "critical_point",
    "extrapolate",
    "fermions",
    "find_symmetries",
    "fit_couplings",
    "fit_power_law",
    "flow",
    "interop",
    "kept",
    "lattices",
    "levels",
    "load",
    "materials",
    "models",
    "plot",
    "renormalize",
    "save",
    "save_csv",
    "scan",
    "sites",
    "solve",
    "thermal",
]
