"""The paper's calculations, made with the public functions and set beside its numbers."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import bosons, models
from .._expansion.cluster_sum import cluster_sum
from .._fits.critical import critical_point
from .._fits.extrapolation import extrapolate
from .._fits.power_law import fit_power_law
from .._flow.flow import flow
from .._operators.waves import Modulated
from .._runtime.status import Status
from .._scans.results import Scan
from .._scans.scan import scan
from .._step.renormalize import renormalize
from .._step.scheme import Scheme
from . import published

_SIX_DECIMALS = 1e-6
"""The paper divides energies that it has rounded to six decimals, and prints seven."""


class Row(NamedTuple):
    name: str
    published: str
    ours: float
    tolerance: float | None = None
    """By default, one unit of the last digit that the paper prints."""

    @property
    def difference(self) -> float:
        return float(self.ours) - float(self.published)

    @property
    def allowed(self) -> float:
        return self.tolerance or 10.0 ** -len(self.published.partition(".")[2])

    @property
    def agrees(self) -> bool:
        return abs(self.difference) <= self.allowed


class Ising(NamedTuple):
    """The Ising chain in the paper's scheme."""

    grid: np.ndarray
    result: Scan
    critical: float

    @property
    def ordered(self) -> tuple[np.ndarray, np.ndarray]:
        """λ and the magnetization, where the exponent is fitted."""
        window = (self.grid > 0.505) & (self.grid < 0.955)
        return self.grid[window], np.asarray(self.result.observables["magnetization"])[window]

    def exponents(self, critical: float) -> np.ndarray:
        """The paper's p(λ)."""
        grid, magnetization = self.ordered
        return np.log(magnetization) / np.log(_distance(grid, critical))


def solve_ising() -> Ising:
    scheme, grid = Scheme(3, 2, 3, regroup=False), np.linspace(0, 1, 101)
    critical = _usable(critical_point(models.ising, (0.4, 0.6), scheme), "value")
    return Ising(grid, scan(models.ising, grid, scheme), float(critical))


def comparisons(ising: Ising) -> Iterator[tuple[str, list[Row]]]:
    yield "Table I: free field, one state a site", list(_free_field_rows())
    yield "Table II: free field, one oscillator a block", list(_coupling_rows())
    yield "Table III and its section: Heisenberg chain, one state a block", list(_cluster_rows())
    yield "Heisenberg chain, two states a block", list(_heisenberg_rows())
    yield "Ising chain", list(_ising_rows(ising))


def disagreements(ising: Ising) -> Iterator[tuple[str, str, str]]:
    """Statements of the paper that we do not find: the subject, its words and ours."""
    field = models.free_field()
    errors = cluster_sum(field, 1, max(published.TABLE_I)).partial_sums - field.energy
    power = np.log(errors[-2] / errors[-1]) / np.log(len(errors) / (len(errors) - 1))
    yield "power with which the error in Table I falls", published.ERROR_POWER, f"{power:.2f}"
    stable = np.flatnonzero(masses_squared()[:9] > 0) + 1
    ours = ", ".join(map(str, stable)) + ", ..."
    yield "numbers of terms with a positive squared mass", published.STABLE_TERMS, ours
    p = ising.exponents(ising.critical)
    ours = f"{p.mean():.3f} over all fitted points; {p[0]:.3f} at the nearest"
    yield "mean of p at the flow's critical coupling", published.MEAN_EXPONENT, ours


def masses_squared() -> np.ndarray:
    """m²(r) of the massless field for r = 1 to 20, with the exact couplings cut off at r."""
    return 2 * np.cumsum(_couplings(20, exact=True))


def _couplings(reach: int, exact: bool) -> np.ndarray:
    """Of the massless field after one step. Every even range leaves it unstable."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "corejax: a mode has a negative")
        result = bosons.renormalize(models.free_field(), 2, reach, exact=exact)
    good = int(result.status) in (Status.OK, Status.UNSTABLE)
    return np.asarray(result.chain.couplings) * (1 if good else np.nan)


def _usable(result: Any, name: str) -> np.ndarray:
    """A flagged result becomes NaN, and so a miss."""
    return np.where(result.ok, getattr(result, name), np.nan)


def _distance(lam: Any, critical: Any) -> Any:
    return 1 - jnp.tan(jnp.pi * critical / 2) ** 2 / jnp.tan(jnp.pi * lam / 2) ** 2


def _free_field_rows() -> Iterator[Row]:
    sums = _usable(cluster_sum(models.free_field(), 1, max(published.TABLE_I)), "partial_sums")
    limit = float(extrapolate(sums).value)
    for n, (energy, error) in published.TABLE_I.items():
        yield Row(f"energy, n = {n}", energy, sums[n - 1])
        yield Row(f"error, n = {n}", error, sums[n - 1] - limit)
    yield Row("energy, extrapolated", published.FREE_FIELD_ENERGY, limit)


def _coupling_rows() -> Iterator[Row]:
    for reach, values in published.TABLE_II.items():
        ours = _couplings(len(values), exact=reach is None)
        for s, value in enumerate(values):
            yield Row(f"alpha_{s}, r = {reach or 'infinity'}", value, ours[s])


def _cluster_rows() -> Iterator[Row]:
    for block, energies in published.CLUSTER_ENERGIES.items():
        result = cluster_sum(models.heisenberg(), block, len(energies))
        whole, connected, sums = (
            _usable(result, name) for name in ("cluster_energies", "connected", "partial_sums")
        )
        for i, energy in enumerate(energies):
            sites = block * (i + 1)
            where = f"{sites} sites, block {block}"
            yield Row(f"ground state, {where}", energy, whole[i])
            yield Row(f"connected term, {where}", published.CONNECTED_TERMS[block][i], connected[i])
            value = published.TABLE_III[sites][0] if block == 2 else published.THREE_SITE_SUMS[i]
            yield Row(f"cluster sum, {where}", value, sums[i], _SIX_DECIMALS)
            if block == 2:
                value = published.TABLE_III[sites][1]
                yield Row(f"energy per site, {where}", value, whole[i] / sites, _SIX_DECIMALS)


def _heisenberg_rows() -> Iterator[Row]:
    h, scheme = models.heisenberg(), Scheme(3, 2, 2, regroup=False)
    levels = np.linalg.eigvalsh(renormalize(h, scheme).hamiltonian.matrix(2))
    for (name, value), level in zip(published.SIX_SITE_LEVELS.items(), levels, strict=False):
        yield Row(f"six-site {name}", value, level)
    result = flow(h, scheme, observables={"staggered": Modulated([np.diag([0.5, -0.5])])})
    yield Row("energy", published.HEISENBERG_ENERGY, float(_usable(result, "energy")))
    yield Row("gap", "0", float(result.gap), _SIX_DECIMALS)
    yield Row("staggered magnetization", "0", float(result.observables["staggered"]), _SIX_DECIMALS)


def _ising_rows(ising: Ising) -> Iterator[Row]:
    # At range 3, destinations alternate over this distance.
    yield Row("critical coupling", published.ISING_CRITICAL, ising.critical, 5e-5)
    fit = fit_power_law(*ising.ordered, 0.5, distance=_distance, amplitude=1)
    yield Row("fitted coupling", published.FITTED_CRITICAL, float(_usable(fit, "critical")))
    # The paper does not say at which λ it took p.
    p = ising.exponents(round(float(fit.critical), 3))
    for (name, value), ours in zip(published.FITTED_EXPONENTS.items(), (min, max), strict=True):
        yield Row(f"{name} p with that coupling", value, ours(p), 1e-3)
