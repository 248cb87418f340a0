"""A crystal with its couplings."""

from collections.abc import Mapping
from typing import Any

from .._expansion.scheme import Expansion, Series
from .._operators.hamiltonian import Hamiltonian
from .._runtime.status import is_traced, warn_unless_ok
from .bulk import Thermodynamics, thermodynamics_of
from .crystal import Crystal
from .neutrons import Spectrum, spectrum_of
from .spin_model import SpinModel
from .units import whole


class Magnet:
    """A `Crystal` with its couplings, which may be traced.

    H = Σ [S·J·S' + D·(S × S')] + Σ [S·A·S + μ_B B·g·S], with each bond counted once. A coupling
    goes to all images of its bond or site. One that symmetry forbids is refused; inside ``jit``
    it gives NaN. A tensor is Cartesian: three numbers for a diagonal one, or 3 × 3.

    A ``field`` B is in tesla. It lies ``along`` the direction [u, v, w] of the crystal's cell,
    which a magnet without any anisotropy needs only for intensities.

    Args:
        exchange: J, a number or a tensor, by bond. A bond is a name from `Crystal.bonds`, or the
            positions of its two ends.
        unit: that of J, D and A: "meV", "K", "1/cm" or "THz".
        dm: the Dzyaloshinskii-Moriya vector D, by bond.
        anisotropy: A, a tensor, or the number before Sz²; or a dict of those by label or element.
            A tensor is that of the site as it is listed.
        g: a number or a tensor, or a dict, likewise.
    """

    def __init__(
        self,
        crystal: Crystal,
        exchange: Mapping[Any, Any],
        *,
        unit: str,
        dm: Mapping[Any, Any] | None = None,
        anisotropy: Any = None,
        g: Any = 2.0,
    ) -> None:
        if not isinstance(crystal, Crystal):
            raise TypeError(f"Expected a Crystal, not {type(crystal).__name__}.")
        self._model = SpinModel(crystal, unit, exchange, dm, anisotropy, g)

    def hamiltonian(self, field: Any = 0, along: Any = None) -> Hamiltonian:
        """In the magnet's ``unit``, on the smallest lattice that holds its couplings.

        Uncoupled layers become a plane, and so on. If the couplings are isotropic, the spins' axes
        are turned so that the field lies along z.
        """
        if not is_traced(field) and whole(field, "field").ndim:
            raise ValueError("field is one number, in tesla. Give its direction in along.")
        return self._model.hamiltonian(field, self._model.direction(along, field))

    def spectrum(
        self, scheme: Series | Expansion | None = None, *, field: Any = 0, along: Any = None
    ) -> Spectrum:
        """The bands above the ground state, as neutrons see them. ``scheme`` is that of `solve`."""
        return spectrum_of(self._model, self.hamiltonian(field, along), scheme, field, along)

    def thermal(
        self,
        temperatures: Any,
        scheme: Expansion | None = None,
        *,
        field: Any = 0,
        along: Any = None,
        budget: float | None = None,
    ) -> Thermodynamics:
        """The susceptibility, magnetization, heat capacity and entropy, by `corejax.thermal`.

        Args:
            temperatures: in K, one or a list.
            field: one or a list.
            along: without it, the susceptibility in zero field is that of a powder.
        """
        given = {"temperatures": temperatures, "field": field}
        kelvin, tesla = (x if is_traced(x) else whole(x, name) for name, x in given.items())
        result = thermodynamics_of(self._model, scheme, budget, kelvin, tesla, along)
        warn_unless_ok(result)
        return result


def model_in(magnet: Any) -> SpinModel:
    if not isinstance(magnet, Magnet):
        raise TypeError(f"The family must return a Magnet, not {type(magnet).__name__}.")
    return magnet._model
