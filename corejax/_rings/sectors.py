"""The sectors of a ring: a charge, a boundary condition and a momentum.

The translation moves the last site to the front, across the seam, where its state takes a phase.
Fermions are treated as spins, so the seam carries their boundary condition too.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._exact.basis import Basis, Orbits
from .._exact.hops import Hops, hops_of
from .._exact.matrices import Matrices
from .._exact.operations import rotation
from .._exact.product_states import chain_states
from .._exact.search import Block
from .chain import Chain, Charges

Charge = tuple[int, ...]


class Sector(NamedTuple):
    charge: Charge
    flipped: bool
    """Whether a fermion changes its sign at the seam."""
    k: int
    """The momentum is 2π / length times this, plus the share of any twist."""


class RingOrbits:
    """The product states of a ring, gathered by the translations and sorted by their charges."""

    def __init__(self, chain: Chain, length: int) -> None:
        self.chain, self.length, d = chain, length, chain.d
        self.states = chain_states(length, d * (0,), chain.flux, closed=True)
        every = Orbits(self.states, [rotation(length, d, step) for step in range(length)])
        # Among the translations of a state, each site is the last one once.
        totals = sum(chain.charges[:, codes % d] for codes in every.members)
        orders = chain.orders[:, None]
        totals = np.where(orders, totals % np.maximum(orders, 1), totals)
        by_charge = np.lexsort([np.arange(totals.shape[1]), *totals])
        parts = np.split(by_charge, 1 + np.flatnonzero(np.diff(totals[:, by_charge]).any(axis=0)))
        charges = (tuple(totals[:, part[0]].tolist()) for part in parts)
        self.by_charge = dict(zip(charges, every.split(parts), strict=True))
        self.hops = functools.cache(self._hops)

    @functools.cached_property
    def lowest_diagonals(self) -> dict[Charge, float]:
        """For each charge, the energy of its best product state. Its lowest level is no higher."""
        diagonal = self.chain.window.diagonal().real
        rest = self.chain.d**self.length // len(diagonal)
        return {
            charge: float(diagonal[orbits.members // rest].sum(axis=0).min())
            for charge, orbits in self.by_charge.items()
        }

    def is_odd(self, charge: Charge) -> bool:
        """Whether its number of fermions is."""
        parity = self.chain.parity
        return parity is not None and bool(parity[self._sample(charge)].prod() < 0)

    def total_of(self, charges: Charges, charge: Charge) -> np.ndarray:
        """The chain's own charges generate all others, so they fix those."""
        return np.sum(charges.of_site[:, self._sample(charge)], axis=1)

    def twist(self, flipped: bool) -> Any:
        return self.chain.twist * self.chain.parity if flipped else self.chain.twist

    def _sample(self, charge: Charge) -> np.ndarray:
        """The sites of one of its states."""
        return self.by_charge[charge].members[:, 0] % self.chain.d

    def _hops(self, flipped: bool) -> tuple[Hops, list[np.ndarray]]:
        """And their terms: the window, and its twisted copies across the seam."""
        window, length, d, twist = self.chain.window, self.length, self.chain.d, self.twist(flipped)
        reach = len(self.chain.terms)
        copies = [tuple((start + i) % length for i in range(reach)) for start in range(length)]
        terms, placements = [window], [copies]
        for crossed in range(1, reach) if (twist != 1).any() else ():
            phases = np.repeat(functools.reduce(np.kron, crossed * [twist]), d ** (reach - crossed))
            terms.append(phases.conj()[:, None] * window * phases)
            placements.append([copies.pop()])
        return hops_of(length, d * (0,), terms, [tuple(own) for own in placements]), terms


class Family:
    """The sectors of one charge and one seam, which differ in their momenta."""

    def __init__(self, ring: RingOrbits, charge: Charge, flipped: bool) -> None:
        orbits, twist = ring.by_charge[charge], ring.twist(flipped)
        phases = np.ones((ring.length + 1, 1), twist.dtype)
        if (twist != 1).any():
            crossing = twist[orbits.members % ring.chain.d]
            phases = np.cumprod(np.vstack([np.ones_like(crossing[:1]), crossing]), axis=0)
        self.basis = Basis(orbits, np.broadcast_to(phases[:-1], orbits.members.shape))
        self.length, self.offset = ring.length, float(np.angle(phases[-1, 0]) / (2 * np.pi))
        self.is_real = np.isrealobj(ring.chain.window) and np.isrealobj(twist)
        self._matrices = functools.cache(lambda: Matrices(self.basis, *ring.hops(flipped)))

    def momentum(self, k: int) -> float:
        return 2 * np.pi * (k + self.offset) / self.length

    def opposite(self, k: int) -> int:
        """Its image under time reversal; itself if that is no symmetry."""
        return (-k - round(2 * self.offset)) % self.length if self.is_real else k

    def characters(self, k: int) -> np.ndarray:
        powers = np.exp(1j * self.momentum(k) * np.arange(self.length))
        return powers.real if self.is_real and self.opposite(k) == k else powers

    def block(self, k: int) -> Block:
        return Block(self.basis, self._matrices(), self.characters(k))
