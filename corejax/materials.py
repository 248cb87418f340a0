"""Real magnets: crystals, laboratory units, neutron intensities, and fits to measurements."""

from ._materials.bonds import Bond
from ._materials.bulk import Thermodynamics
from ._materials.crystal import Crystal
from ._materials.fit import fit
from ._materials.fit_result import Fit
from ._materials.ions import Ion
from ._materials.magnet import Magnet
from ._materials.measurements import Measurement
from ._materials.neutrons import Spectrum

__all__ = [
    "Bond",
    "Crystal",
    "Fit",
    "Ion",
    "Magnet",
    "Measurement",
    "Spectrum",
    "Thermodynamics",
    "fit",
]
