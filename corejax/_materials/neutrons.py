"""What a neutron spectrometer sees of the bands.

The weight of a band is (γ r₀ / 2)² Σ_α |<band|M⊥_α(Q)|0>|² for each ion, where M(Q) is the sum of
f(Q) exp(i Q·r) g·S over the ions, and M⊥ its part across Q.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._expansion.limits import Part, PartialSums, SeriesSums, root_of
from .._expansion.problem import FEWEST_ORDERS
from .._expansion.quantities import Quantities
from .._expansion.scheme import Expansion, Series
from .._expansion.solution import Solution
from .._expansion.spectra import every_band, weights_at
from .._lattices.lattice import as_written
from .._operators.expression import Operator, total
from .._operators.hamiltonian import Hamiltonian
from .._runtime.checks import positive_integer
from .._runtime.programs import program
from .._runtime.status import Reported, is_traced
from .._solve.solve import solve
from .ions import Ion, form_factor_of
from .spin_model import SpinModel
from .units import CROSS_SECTION, as_hkl, whole

_PROBES = "Sp", "Sm", "Sz"
_SPIN = np.array([[0.5, 0.5, 0], [-0.5j, 0.5j, 0], [0, 0, 1]])
"""Sx, Sy and Sz in the `_PROBES`, which are real and have a charge."""
_WIDTH = np.sqrt(8 * np.log(2))
"""The full width at half maximum of a Gaussian, in standard deviations."""
_WIDEST, _OF_THE_INTENSITY = 0.2, 0.1
"""A map shows no bars. It warns if the bands whose bars exceed the first share of their energy hold
the second share of its intensity. Both are conventions; the first is the default of `fit`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scatterers:
    """The ions of the model's cell."""

    moments: Any
    """(orientations, sites, 3, 3): g·S in the `_PROBES`. The orientations' intensities add.

    It is None for a field without a direction."""
    unit: float = dataclasses.field(metadata={"static": True})
    """Of the model's energy, in meV."""
    ions: tuple[Ion, ...] = dataclasses.field(metadata={"static": True})
    cell: Any = dataclasses.field(metadata={"static": True})
    """The crystal's. This and the next two, from the `Arrangement`, are rows in tuples."""
    translations: Any = dataclasses.field(metadata={"static": True})
    positions: Any = dataclasses.field(metadata={"static": True})

    def momenta(self, hkl: np.ndarray) -> np.ndarray:
        return 2 * np.pi * hkl @ np.linalg.inv(self.cell).T


def scatterers_of(model: SpinModel, field: Any, along: Any) -> Scatterers:
    frames = model.frame(direction := model.direction(along, field))[None]
    if model.is_isotropic and direction is None:
        # Nothing chooses the axis of an order. These give the mean over all rotations of the spins.
        frames = np.eye(9).reshape(9, 3, 3) / np.sqrt(3)
    moments: Any = sum(x * (tensors @ frames[:, None] @ _SPIN) for x, tensors in model.g_tensors())
    moments = None if direction is not None and along is None else moments
    rows = model.crystal.cell, model.arrangement.translations, model.arrangement.positions
    return Scatterers(
        moments, model.unit, tuple(model.ions), *(tuple(map(tuple, x.tolist())) for x in rows)
    )


def probes_of(model: SpinModel) -> dict[str, Operator]:
    sites = list(zip(model.spins, model.arrangement.sites, strict=True))
    return {name: total(getattr(x, name)(*at) for x, at in sites) for name in _PROBES}


class Scattering(NamedTuple):
    """At Cartesian Q, (points, 3). Each gives (points, bands), with NaN for the absent bands."""

    scatterers: Scatterers
    sums: PartialSums

    def energies(self, part: Part, q: np.ndarray) -> Array:
        sums, k = self.sums, self._in_lattice(q)
        if sums.bands.hopping.shape[0] >= FEWEST_ORDERS:
            return self.scatterers.unit * every_band(part, sums, k)
        *_, first, last = jnp.moveaxis(every_band(Part.SUMS, sums, k), -1, 0)
        # For a series, that is ω² to first order: the harmonic theory.
        harmonic = root_of(first * (2 * last - first))
        return self.scatterers.unit * (harmonic if isinstance(sums, SeriesSums) else last)

    def intensities(self, part: Part, q: np.ndarray) -> Array:
        own, sums, lengths = self.scatterers, self.sums, np.linalg.norm(q, axis=1)
        if own.moments is None:
            raise ValueError("Intensities in a field need its direction, in along=(u, v, w).")
        layout = sums.layout
        merged = np.arange(len(layout.places) // len(layout.blocking.tile))
        tile = np.repeat(layout.blocking.tile, len(merged), axis=0)
        sites = tile[:, -1] + np.resize(merged, len(tile))
        places = tile[:, :-1] @ own.translations + np.array(own.positions)[sites]
        factors = {ion: form_factor_of(ion, lengths) for ion in own.ions}
        waves = np.transpose([factors[own.ions[i]] for i in sites]) * np.exp(1j * q @ places.T)

        # At Q = 0 it is the mean over all directions.
        unit = q / np.where(lengths > 0, lengths, 1)[:, None]
        across = np.eye(3) - unit[:, None] * unit[..., None]
        across *= np.where(lengths > 0, 1, np.sqrt(2 / 3))[:, None, None]
        is_short = sums.bands.hopping.shape[0] < FEWEST_ORDERS
        numbers = self._in_lattice(q), across, waves, own.moments[:, sites]
        found = _weights(Part.SUMS if is_short else part, sums, *numbers)
        return CROSS_SECTION * (found[..., -1] if is_short else found)

    def _in_lattice(self, q: np.ndarray) -> Any:
        vectors = as_written(self.sums.geometry.lattice).vectors
        k = np.linalg.solve(vectors, self.scatterers.translations @ q.T).T
        return k.astype(self.sums.energy.dtype)


@program(static=1)
def _weights(
    part: Part, sums: PartialSums, k: Array, across: Array, waves: Array, moments: Array
) -> Array:
    creation = jnp.concatenate([sums.creation[name] for name in _PROBES], axis=-1)
    sums = dataclasses.replace(
        sums, creation={"": creation}, correlations={"": sums.correlations["Sz"]}
    )
    factors = jnp.einsum("qab,qt,otbp->qoapt", across, waves, moments).astype(creation.dtype)
    return weights_at(part, sums, k, factors.reshape(len(k), -1, creation.shape[-1]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spectrum(Reported):
    """The result of `Magnet.spectrum`: single excitations at zero temperature, with no continuum.

    Energies are in meV. ``hkl`` has a last axis over (h, k, l) of the crystal's cell. Intensities
    are for one magnetic ion and unpolarized neutrons, without k'/k and the Debye-Waller factor.

    Attributes:
        solution: that of `solve`, in the magnet's own unit.
        status: its `Status`.
    """

    solution: Solution
    status: Array
    _scatterers: Scatterers = dataclasses.field(repr=False)

    @property
    def errors(self) -> Any:
        """The bars of the bands, as ``errors.energies(hkl)`` and ``errors.intensities(hkl)``."""
        return _View(self, Part.ERROR)

    def energies(self, hkl: Any) -> Array:
        """With a last axis over the bands, rising."""
        return _View(self, Part.VALUE).energies(hkl)

    def intensities(self, hkl: Any) -> Array:
        """Of each band, in barn/sr, with the form factor and the polarization factor."""
        return _View(self, Part.VALUE).intensities(hkl)

    def broadened(self, hkl: Any, energies: Any, resolution: Any) -> Array:
        """In barn/(sr meV), with a last axis over the ``energies``.

        ``resolution`` is the full width at half maximum of a Gaussian: one, or one for each energy.
        It warns if much of the intensity lies in bands with wide bars.
        """
        q = self._scatterers.momenta(as_hkl(whole(hkl, "hkl")))
        return self._broadened([q[..., None, :]], energies, resolution)[0]

    def powder(
        self, momenta: Any, energies: Any, resolution: Any, *, directions: int = 1000
    ) -> Array:
        """As `broadened`, at lengths of Q in 1/Å: the mean over so many evenly spread directions.

        A resolution that is fine beside the bands' width needs more of them, or it shows grain.
        """
        lengths, count = whole(momenta, "momenta"), positive_integer(directions, "directions")
        if (lengths < 0).any():
            raise ValueError("The momenta of a powder are lengths, and cannot be negative.")
        # Fibonacci's spiral.
        z, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
        sphere = np.c_[np.sqrt(1 - z**2)[:, None] * np.c_[np.cos(angles), np.sin(angles)], z]
        rows = self._broadened([x * sphere for x in lengths.ravel()], energies, resolution)
        return jnp.stack(rows).reshape(lengths.shape + rows[0].shape)

    def _broadened(self, every: list[np.ndarray], energies: Any, resolution: Any) -> list[Array]:
        """For each array of Cartesian Q, the mean over its last axis of points."""
        at, full = whole(energies, "energies"), whole(resolution, "resolution")
        if at.ndim > 1 or full.shape not in ((), at.shape) or (full <= 0).any():
            raise ValueError("Give a list of energies, and one resolution above zero, or one each.")
        view, widths, found, doubts = _View(self, Part.VALUE), full / _WIDTH, [], []
        for q in every:
            bands, weights = (view.at(x, q) for x in (Scattering.energies, Scattering.intensities))
            shapes = jnp.exp(-(((bands[..., None] - at.ravel()) / widths) ** 2) / 2) / widths
            own = jnp.sum(weights[..., None] * shapes, axis=-2).mean(axis=-2) / np.sqrt(2 * np.pi)
            found.append(own.reshape((*q.shape[:-2], *at.shape)))
            if not is_traced(own):
                bars = self.errors.at(Scattering.energies, q)
                doubts.append([weights, bars > np.maximum(full.max(), _WIDEST * bands)])
        every_weight, is_doubtful = np.array(doubts).swapaxes(0, 1) if doubts else np.zeros((2, 1))
        if (
            doubtful := np.sum(every_weight * is_doubtful)
        ) > _OF_THE_INTENSITY * every_weight.sum():
            warnings.warn(
                f"corejax: {doubtful / every_weight.sum():.0%} of this intensity is that of bands "
                "whose bars exceed the resolution and a fifth of their energy; see "
                "errors.energies, and take larger clusters",
                RuntimeWarning,
                stacklevel=3,
            )
        return found

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        return self.solution._describe(pick)


@dataclasses.dataclass(frozen=True, repr=False)
class _View:
    """One `Part` of a spectrum's numbers."""

    _spectrum: Spectrum
    _part: Part

    def energies(self, hkl: Any) -> Array:
        return self.at(Scattering.energies, self._momenta(hkl))

    def intensities(self, hkl: Any) -> Array:
        return self.at(Scattering.intensities, self._momenta(hkl))

    def at(self, function: Callable[..., Array], q: np.ndarray) -> Array:
        solution = self._spectrum.solution
        if solution.status.ndim:
            raise ValueError("This spectrum is a batch. Call its methods inside the vmap.")
        assert solution._sums is not None
        scattering = Scattering(self._spectrum._scatterers, solution._sums)
        found = function(scattering, self._part, q.reshape(-1, 3))
        found = Quantities(solution._sums, self._part).of_bands(found, 1, folded=True)
        # A weight that all but vanishes may be extrapolated below zero.
        found = jnp.maximum(found, 0) if function is Scattering.intensities else found
        return found.reshape(*q.shape[:-1], -1)

    def _momenta(self, hkl: Any) -> np.ndarray:
        return self._spectrum._scatterers.momenta(as_hkl(whole(hkl, "hkl")))


def require_bands(scheme: Any) -> None:
    if not isinstance(scheme, Series | Expansion) or scheme.bands == 0:
        raise TypeError(f"Bands need a Series, or an Expansion that has some; not {scheme!r}.")


def spectrum_of(model: SpinModel, h: Hamiltonian, scheme: Any, field: Any, along: Any) -> Spectrum:
    if scheme is not None:
        require_bands(scheme)
    solution = solve(h, scheme, operators=probes_of(model))
    if solution._sums is None:
        raise ValueError(
            f"solve chose a scheme without intensities: {solution.message}. Pass a Series or an "
            "Expansion. If no product state is near, as in a Haldane chain, solve the magnet's "
            "hamiltonian with Rings(sites, excitation={}) for the energies."
        )
    return Spectrum(solution, solution.status, scatterers_of(model, field, along))
