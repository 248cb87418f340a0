"""Observables in the ground states of rings, and how they follow a change of the Hamiltonian."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._exact.host_lanczos import RESIDUAL, without
from .._sequences.lengths import FEWEST, density_limit
from .._sequences.numbers import Estimate, Number, measured
from .chain import on_every_site, window_of
from .energy import at_best_filling
from .ring import Level, Ring, Series
from .verdict import Verdict

_ROUND_OFF = 30 * RESIDUAL
"""Of an observable of order one: the residual of a state, over its distance from the next."""
_PARTNERS = 3
"""A triplet."""


class Observable(NamedTuple):
    terms: Sequence[np.ndarray]
    wavevector: float | None


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """The largest value in any mixture of the ground states; if modulated, the largest modulus."""

    observable: Observable
    grounds: list[Level]
    vacua: list[Level] | None = None
    """The levels that they are sums of, if a weak term has selected them."""

    @property
    def value(self) -> float:
        return self._best[0]

    def own_slopes(self) -> list[np.ndarray]:
        """By the observable's terms, as in `Level.slopes`."""
        ring, states = self.grounds[0].ring, np.array([x.state() for x in self.grounds])
        sites = len(self.observable.terms)
        parts = map(ring.densities, self._best[1] @ states, states, len(states) * [sites])
        return [np.sum(own, axis=0) for own in zip(*parts, strict=True)]

    def slopes(self) -> list[np.ndarray]:
        """By the Hamiltonian's terms: first-order perturbation theory for each ground state."""
        ring, states = self.grounds[0].ring, np.array([x.state() for x in self.grounds])
        window = on_every_site(ring.chain.frame.conj().T, window_of(self.observable.terms))
        weights, basis = self._best[1], ring.orbits.states
        sites = range(len(self.observable.terms))
        pushes = np.add(
            weights @ [basis.applied(window, sites, x) for x in states],
            weights.conj().T @ [basis.applied(window.conj().T, sites, x) for x in states],
        )
        frozen = self.vacua or self.grounds
        parts = [
            ring.densities(_resolved(level, push, frozen), x, len(ring.chain.terms))
            for level, push, x in zip(self.grounds, pushes, states, strict=True)
        ]
        return [-ring.length * np.sum(own, axis=0) for own in zip(*parts, strict=True)]

    @functools.cached_property
    def _linked(self) -> np.ndarray:
        """Whether the momenta of two ground states differ by the wavevector."""
        momenta = np.array([level.momentum for level in self.grounds])
        misses = momenta[:, None] - momenta + (self.observable.wavevector or 0)
        return np.abs(np.sin(misses / 2)) < 1e-6

    def matrix(self) -> np.ndarray:
        """Between the ground states, for one cell."""
        terms, ring = self.observable.terms, self.grounds[0].ring
        states = [level.state() for level in self.grounds]
        densities = [[ring.densities(b, a, len(terms))[-1] for b in states] for a in states]
        return self._linked * np.einsum("abij,ji->ab", densities, window_of(terms))

    @functools.cached_property
    def _best(self) -> tuple[float, np.ndarray]:
        """The value, and the weight in it of each element of the `matrix`."""
        largest = max(np.linalg.eigvals(matrix := self.matrix()), key=abs)
        phase = 1 if self.observable.wavevector is None else np.exp(-1j * np.angle(largest))
        values, vectors = np.linalg.eigh(phase * matrix + (phase * matrix).conj().T)
        best = vectors[:, -1]
        return float(values[-1] / 2), phase * self._linked * np.outer(best.conj(), best)


def observable_limit(series: Series, verdict: Verdict, observable: Observable) -> Estimate:
    """NaN if the ground states are not known, or too few rings hold its terms."""
    lengths = [n for n in verdict.lengths if n >= len(observable.terms)]
    if not verdict.grounds or len(lengths) < FEWEST:
        return Estimate(Number(np.nan), np.nan)

    def read(grounds: list[Level], vacua: list[Level] | None = None) -> Number:
        reading = Reading(observable, grounds, vacua)
        return measured(reading.value, reading)

    def on(ring: Ring) -> Number:
        if verdict.pinning is not None:
            return read(verdict.pinning.ground_states(ring), ring.lowest(verdict.grounds))
        if not verdict.free:
            return read(ring.lowest(verdict.grounds))
        return at_best_filling(ring, 2, lambda level: read([level]))

    size = np.abs(window_of(observable.terms)).max()
    limit = density_limit(lengths, [on(series[n]) for n in lengths], size / lengths[-1])
    unseen = _unseen_order(series[lengths[-1]], observable) if verdict.gap.value == 0 else 0
    return limit._replace(error=limit.error + unseen + size * (_ROUND_OFF + verdict.unsettled))


def _unseen_order(ring: Ring, observable: Observable) -> float:
    """What it would gain if the lowest excitations were ground states of a longer ring."""
    ground, *others = ring.lowest(_PARTNERS + 1)
    sizes = (np.abs(Reading(observable, [ground, x]).matrix()) for x in others if _is_partner(x))
    return float(max((max(own[0, 1], own[1, 0]) for own in sizes), default=0))


def _is_partner(level: Level) -> bool:
    """Another ground state would differ in a symmetry, or else be the lowest excitation."""
    ground, first = level.ring.lowest(2)
    return level is first or level.sector != ground.sector


def _resolved(level: Level, push: np.ndarray, grounds: list[Level]) -> np.ndarray:
    """(H - E)⁻¹ on the part of ``push`` that has the level's momentum and is no ground state.

    It is NaN if that part reaches another level of the same energy.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    ring, (_, _, k), total = level.ring, level.sector, np.zeros(len(push), complex)
    floor = RESIDUAL * np.linalg.norm(push)
    for charge in ring.orbits.by_charge:
        family = ring.family(sector := level.sector._replace(charge=charge))
        basis, characters = family.basis, family.characters(k)
        clear = without(basis.absent(characters), [x.vector for x in grounds if x.sector == sector])
        if np.linalg.norm(part := clear(basis.projected(characters, push) + 0j)) <= 100 * floor:
            continue
        matrix = family.block(k).matrices(characters)
        shifted = LinearOperator(
            matrix.shape, lambda x, m=matrix, c=clear: c(m @ x - level.energy * x), dtype=complex
        )
        with np.errstate(all="ignore"):
            found, failed = cg(shifted, part, rtol=0, atol=floor, maxiter=1000)
        sound = not failed and np.linalg.norm(found) < 1e5 * np.linalg.norm(part)
        total += basis.embedded(characters, found) if sound else np.nan
    return total
