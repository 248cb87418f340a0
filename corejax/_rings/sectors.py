"""The states of a ring with one charge and one momentum, and the Hamiltonian between them.

A shift moves the last site to the front, across the seam. A basis state is the sum over the shifts
of a product state, and is named by the smallest code among them.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._operators.chain_states import ChainStates
from .chain import Chain, Charges

Charge = tuple[int, ...]
_AT_ONCE = 2**20
"""States that are searched together."""


class Sector(NamedTuple):
    charge: Charge
    flipped: bool
    """Whether a fermion changes its sign at the seam."""
    wave: int
    """The momentum is 2π / length times this, plus the share of any twist."""


class Orbits:
    """The product states of a ring, gathered by the shift."""

    def __init__(self, chain: Chain, length: int) -> None:
        self.chain, self.length, d = chain, length, chain.d
        self.basis = ChainStates(d, chain.flux, length, closed=True)
        self.size = self.basis.size
        pieces = range(0, self.size, _AT_ONCE)
        shifts = [np.concatenate([self._firsts(start) for start in pieces])]
        for _ in range(length - 1):
            shifts.append(self._shifted(shifts[-1]))
        self.states = np.stack(shifts)
        """(length, orbits): the code of each first state after that many shifts."""
        self.periods = length // np.sum(self.states == self.states[0], axis=0)
        self.places = np.empty(self.size, np.int32)
        """For each product state: length times its orbit, plus its shifts."""
        for j, states in enumerate(self.states):
            places = length * np.arange(len(states), dtype=np.int32) + j
            self.places[self.basis.numbers(states)] = places

        totals = sum(chain.charges[:, states % d] for states in self.states)
        orders = chain.orders[:, None]
        totals = np.where(orders, totals % np.maximum(orders, 1), totals)
        by_charge = np.lexsort([np.arange(totals.shape[1]), *totals])
        cuts = 1 + np.flatnonzero(np.diff(totals[:, by_charge]).any(axis=0))
        self.members = {tuple(totals[:, own[0]].tolist()): own for own in np.split(by_charge, cuts)}
        self.numbers = np.empty(len(by_charge), np.int32)
        """Of each orbit, among those of its charge."""
        for own in self.members.values():
            self.numbers[own] = np.arange(len(own))

    @functools.cached_property
    def lowest_diagonals(self) -> dict[Charge, float]:
        """For each charge, the energy of its best product state. Its lowest level is no higher."""
        diagonal = self.chain.window.diagonal().real
        rest = self.chain.d**self.length // len(diagonal)
        energies: Any = sum(diagonal[states // rest] for states in self.states)
        return {charge: float(energies[own].min()) for charge, own in self.members.items()}

    def is_odd(self, charge: Charge) -> bool:
        """Whether its number of fermions is."""
        parity = self.chain.parity
        return parity is not None and bool(parity[self._sample(charge)].prod() < 0)

    def total_of(self, charges: Charges, charge: Charge) -> np.ndarray:
        """The chain's own charges generate all others, so they fix those."""
        return np.sum(charges.of_site[:, self._sample(charge)], axis=1)

    def _sample(self, charge: Charge) -> np.ndarray:
        """The sites of one of its states."""
        return self.states[:, self.members[charge][0]] % self.chain.d

    def _shifted(self, states: np.ndarray) -> np.ndarray:
        rest = states // self.chain.d
        return rest + (states - rest * self.chain.d) * self.chain.d ** (self.length - 1)

    def _firsts(self, start: int) -> np.ndarray:
        states = shifted = self.basis.codes(start, start + _AT_ONCE)
        for _ in range(self.length - 1):
            shifted = self._shifted(shifted)
            first = shifted >= states
            states, shifted = states[first], shifted[first]
        return states


class Family:
    """The sectors of one charge and one seam, which differ in their momenta."""

    def __init__(self, orbits: Orbits, charge: Charge, flipped: bool) -> None:
        self.orbits, self.length, chain = orbits, orbits.length, orbits.chain
        self.members = orbits.members[charge]
        self.periods = orbits.periods[self.members]
        twist = chain.twist * chain.parity if flipped else chain.twist
        crossing = twist[orbits.states[:, self.members] % chain.d]
        self.phases = np.cumprod(np.vstack([np.ones_like(crossing[:1]), crossing]), axis=0)
        """(length + 1, states): what each first state has taken after that many shifts."""
        self.offset = float(np.angle(self.phases[-1, 0]) / (2 * np.pi))
        self.is_real = np.isrealobj(chain.window) and np.isrealobj(twist)

    def momentum(self, wave: int) -> float:
        return 2 * np.pi * (wave + self.offset) / self.length

    def opposite(self, wave: int) -> int:
        """The wave of its mirror image under time reversal; itself if that is no symmetry."""
        return (-wave - round(2 * self.offset)) % self.length if self.is_real else wave

    def absent(self, wave: int) -> np.ndarray:
        """The orbits that are too short to have this momentum."""
        short = np.flatnonzero(self.periods < self.length)
        periods = self.periods[short]
        return short[np.abs(self._powers(wave, periods) - self.phases[periods, short]) > 1e-6]

    def matrix(self, wave: int) -> Any:
        """A ``csr_array``, in which the rows and columns that are `absent` mean nothing."""
        import scipy.sparse

        values, shifts, columns, starts = self.entries
        values = values * self._powers(wave, np.arange(1 - self.length, self.length))[shifts]
        return scipy.sparse.csr_array((values, columns, starts), 2 * (len(self.members),))

    def embedded(self, wave: int, vector: np.ndarray) -> np.ndarray:
        """In the product basis."""
        amplitudes = self._amplitudes(wave) * vector
        whole = np.zeros(self.orbits.size, amplitudes.dtype)
        whole[self._numbers()] = amplitudes
        return whole

    def projected(self, wave: int, whole: np.ndarray) -> np.ndarray:
        """The adjoint of `embedded`."""
        parts = self._amplitudes(wave).conj() * whole[self._numbers()]
        return parts.sum(axis=0) * self.periods / self.length

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Their values at momentum 0, their shifts and their columns; and where each row starts."""
        orbits, length, window = self.orbits, self.length, self.orbits.chain.window
        rest, count = orbits.chain.d**length // len(window), len(self.members)
        old, new = np.nonzero(window - np.diag(window.diagonal()))
        # Each row begins with its diagonal, as a change of nothing.
        firsts = 1 + np.searchsorted(old, np.arange(len(window) + 1))
        steps, values = np.append(0, (new - old) * rest), np.append(0, window[old, new])
        states = orbits.states[:, self.members].T[:, np.r_[0, :length]]
        seen = states // rest
        begins, counts = firsts[seen], np.diff(firsts)[seen]
        begins[:, 0], counts[:, 0] = 0, 1
        ends = counts.cumsum()
        starts = np.append(0, ends[length :: length + 1]).astype(np.int32)

        def each(array: np.ndarray) -> np.ndarray:
            return np.repeat(array.ravel(), counts.ravel())

        hops = each((begins.ravel() - ends + counts.ravel()).astype(np.int32))
        hops += np.arange(len(hops), dtype=np.int32)
        reached = orbits.basis.numbers(each(states) + steps[hops])
        reached, shifts = np.divmod(orbits.places[reached], length)
        columns, own = orbits.numbers[reached], np.r_[0, :length].astype(np.int8)
        weights = (self.phases[:-1] / np.sqrt(self.periods)).T
        values = values[hops] * weights.ravel()[length * columns + shifts] / each(weights[:, own])
        values[starts[:-1]] = window.diagonal()[seen[:, 1:]].sum(axis=1)
        shifts = each(np.tile(own, count)) - shifts.astype(np.int8)
        shifts[starts[:-1]] = 0
        return values, shifts + np.int8(length - 1), columns, starts

    def _numbers(self) -> np.ndarray:
        return self.orbits.basis.numbers(self.orbits.states[:, self.members])

    def _powers(self, wave: int, exponents: np.ndarray) -> np.ndarray:
        """Of the eigenvalue of the shift."""
        powers = np.exp(1j * self.momentum(wave) * exponents)
        return powers.real if self.is_real and self.opposite(wave) == wave else powers

    def _amplitudes(self, wave: int) -> np.ndarray:
        turns = self._powers(wave, -np.arange(self.length))[:, None]
        return turns * self.phases[:-1] / np.sqrt(self.periods)
