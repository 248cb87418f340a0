"""The evidence that needs the numbers themselves: spirals, tori, and the words of a message.

It runs where `solve` chooses the scheme, and to explain a flag.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._connected.known import known_blocks
from .._evidence import tori
from .._evidence.bounds import Evidence, evidence_from, product_states_of
from .._evidence.product_states import ProductStates, magnetic_cells
from .._evidence.spirals import best_spiral
from .._expansion.problem import plan_of, problem_of
from .._expansion.reference import period_in
from .._expansion.scheme import Expansion, is_connected
from .._expansion.solution import Solution
from .._expansion.verdict import LEAST_WEIGHT
from .._lattices.supercells import Supercell
from .._operators.hamiltonian import Hamiltonian, geometry_of, parity_of, sites_in_cell
from .._runtime.phase import Phase
from .._runtime.progress import doing
from .._runtime.status import Status

_FINITE_SIZE = 0.6
"""A torus may differ from the infinite lattice by this share of the energy of the fluctuations. The
4 × 4 Heisenberg torus does so by 0.2, and the cubic one of 16 spins by 0.5."""
_SMALL_TORUS = 12
"""One of fewer sites is in effect a ring, whose share grows as 1 / sites². Sites of many states
leave no other, and that of 5 plaquettes of the U(1) gauge theory is off by 2.7."""
_SURE = 3
"""And by so many bars."""
_SECOND_TORUS = 2**12
"""Its states. It has a multiple of three cells, for the orders that fit on no even torus."""


@dataclasses.dataclass(frozen=True)
class CrossChecks:
    """The evidence outside any trace, on the cells of a model or on the blocks of a scheme."""

    model: tori.Model
    products: ProductStates
    evidence: Evidence
    unit: str
    """What a cell of the ``model`` is called."""
    sites: int
    """In one of those."""

    @classmethod
    def of(cls, h: Hamiltonian, scheme: Any = None, probes: Any = None) -> "CrossChecks":
        """Without a sum over clusters it takes single sites, which is cheap for any model."""
        geometry = geometry_of(h)
        if is_connected(scheme):
            vectors, shapes, blocked, signs, each, _ = known_blocks(h, scheme)
            model = tori.model_of(vectors, shapes, blocked, signs)
            searched = _searched(shapes, blocked, signs if signs.min() < 0 else None)
            return cls(model, *searched, "cell", each * model.basis)
        if not isinstance(scheme, Expansion):
            shapes = geometry.first(len(h.terms))
            model = tori.model_of(geometry.lattice.vectors, shapes, h.terms, parity_of(h))
            # Most shapes of a long term hold nothing.
            used = [i for i, x in enumerate(shapes) if len(x) == 1 or x in model.shapes]
            used = list(range(len(shapes))) if geometry.is_chain else used
            own = tuple(shapes[i] for i in used), tuple(h.terms[i] for i in used)
            return cls(model, *_searched(*own, parity_of(h)), "cell", sites_in_cell(h))
        plan = plan_of(h, scheme)
        problem = problem_of(plan.layout, h, probes or {})
        scaled, _, _, parity = problem.operators
        constant, scale = jax.device_get((problem.constant, problem.scale))
        terms = [scale * np.asarray(term) for term in scaled]
        terms[0] = terms[0] + constant * np.eye(len(terms[0]), dtype=scale.dtype)
        model = tori.model_of(plan.layout.vectors, plan.shapes, terms, parity)
        unit = "cell" if scheme.block is None else "block"
        return cls(model, *_searched(plan.shapes, tuple(terms), parity), unit, len(plan.cell))

    @functools.cached_property
    def spiral(self) -> tuple[float, np.ndarray]:
        return best_spiral(self.model)

    def best_product_state(self) -> str:
        best = self.products.best(self.evidence.tie)
        return self.products.in_words(best, len(self.model.vectors), self.unit, self.sites)

    def objection(self, result: Solution, most_states: int) -> str | None:
        """To the result of a sum over clusters, in words."""
        return self._of_spirals(result) or self._of_tori(result, most_states)

    def _of_spirals(self, result: Solution) -> str | None:
        """As with a larger magnetic cell, only a gap lets a reference stand against a lower one."""
        energy, phases = self.spiral
        rival = self.sites * (result.energy - result.energy_error)
        assert result._sums is not None
        is_plateau = result.gap > result.gap_error and result._sums.bands.sublattices.size > 2
        if not (result.phase == Phase.DISORDERED or is_plateau or result._sums.bands.pitch.any()):
            rival = max(rival, self.evidence.upper)
        if not energy < rival - self.evidence.tie:
            return None
        wavevector = tuple((np.linalg.solve(self.model.vectors, phases).round(3) + 0).tolist())
        return f"a spiral of wavevector {wavevector} has the energy {energy / self.sites:.7g}"

    def _of_tori(self, result: Solution, most_states: int) -> str | None:
        assert result._sums is not None
        bands, states = result._sums.bands, np.asarray(result.reference)
        cell = period_in(*map(np.asarray, (bands.cell, bands.pitch)))
        repeats = cell.size > 1 or not bands.pitch.any()
        energy, error, mean_field = (
            self.sites * float(x)
            for x in (result.energy, result.energy_error, result._sums.energy[0])
        )
        if connected := is_connected(result.scheme):
            mean_field = float(self.evidence.upper)
        for torus in self._tori(cell, most_states):
            fits, sites = repeats and torus.holds(cell), self.sites * len(torus.cells)
            share = _FINITE_SIZE * max(1, _SMALL_TORUS / sites) ** 2
            slack = share * abs(energy - mean_field) + _SURE * error + self.evidence.tie
            with doing(f"torus of {sites} sites"):
                product = states[cell.number(torus.cells)] if fits else ()
                found = tori.ground_state(self.model, torus, product, connected)
            name = f"a torus of {sites} sites"
            if found.energy < energy - slack or (fits and found.energy > energy + slack):
                return f"{name} has the energy {found.energy / self.sites:.7g}"
            # A broken symmetry spreads the reference over about as many states as there are sites.
            if (
                fits
                and found.weight < LEAST_WEIGHT ** (self.model.basis * len(torus.cells)) / sites
            ):
                return f"the ground state of {name} has almost no part of the reference"
            # Boxes look for bound states themselves.
            shift = abs(result._sums.gap[0] - result.gap) if connected else np.inf
            if (
                found.gap
                < result.gap - share * shift - _SURE * result.gap_error - self.evidence.tie
            ):
                return f"{name} has an excitation at {found.gap:.4g}, below the bands"
        return None

    def solution(
        self, h: Hamiltonian, scheme: Any, status: Status, most_states: int
    ) -> tuple[Solution, str]:
        """From the evidence alone, with a bar that covers its bounds; and an account of that."""
        lower, upper = self.evidence.lower, np.fmin(self.evidence.upper, self.spiral[0])
        energy, source = upper, "the upper one"
        cell = magnetic_cells(len(self.model.vectors))[self.products.best(self.evidence.tie)]
        roundest = functools.partial(tori.roundest_torus, self.model, most_states)
        torus = roundest(lambda own: own.holds(cell)) or roundest(lambda _: True)
        own = np.nan if torus is None else tori.ground_state(self.model, torus).energy
        if torus is not None and lower <= own <= upper + self.evidence.tie:
            energy, source = own, f"that of a torus of {self.sites * len(torus.cells)} sites"
        error = max(energy - lower, upper - energy) + self.evidence.noise
        text = (
            f"the energy lies between the bounds {lower / self.sites:.7g} and "
            f"{upper / self.sites:.7g}, and is given as {source}"
        )
        real, axes = h.terms[0].real.dtype.type, len(self.model.vectors)
        nan, unknown = real(np.nan), dict.fromkeys(h.observables, real(np.nan))
        fields: Any = (
            *(real(energy / self.sites), real(error / self.sites), nan, nan),
            *(np.full((axes,) * (axes > 1), nan), unknown, unknown, None),
            *(np.int32(status), np.int32(0), None, scheme),
        )
        return jax.device_put(
            Solution(*fields, wavevector=fields[4], wavevector_error=fields[3])
        ), text

    def _tori(self, cell: Supercell, most_states: int) -> Iterator[Any]:
        first = tori.roundest_torus(self.model, most_states, lambda x: x.holds(cell))
        most_states = min(most_states, _SECOND_TORUS)
        second = tori.roundest_torus(self.model, most_states, lambda x: len(x.cells) % 3 == 0)
        return filter(None, dict.fromkeys((first, second)))


def _searched(shapes: Any, terms: Any, parity: Any) -> tuple[ProductStates, Evidence]:
    found = product_states_of(shapes, terms, parity)
    return jax.device_get((found, evidence_from(shapes, terms, found.energies, found.is_simple)))
