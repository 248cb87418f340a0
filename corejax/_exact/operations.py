"""Symmetries that permute the product states of a cluster, up to phases."""

import functools
import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._operators.terms import halves

State = tuple[int, ...]
"""The state of each site."""
HALF = Fraction(1, 2)
"""Of a turn: the phase -1."""


class Operation(NamedTuple):
    """Site i lands on ``sites[i]``, and its state x becomes ``states[x]``.

    That gives a minus sign if ``flips[i][x]`` is 1, and another for each two fermions that pass.
    The whole is multiplied by exp(2πi ``phase``).
    """

    sites: tuple[int, ...]
    states: tuple[int, ...]
    flips: tuple[tuple[int, ...], ...]
    phase: Fraction = Fraction(0)

    @property
    def permutation(self) -> tuple[tuple[int, ...], ...]:
        """What it does, but for the phases."""
        return self.sites, self.states

    def after(self, first: "Operation") -> "Operation":
        flips = first.flips
        if any(map(any, self.flips)):
            flips = tuple(
                tuple(flip ^ self.flips[site][x] for flip, x in zip(row, first.states, strict=True))
                for row, site in zip(first.flips, first.sites, strict=True)
            )
        sites = tuple(self.sites[i] for i in first.sites)
        states = tuple(self.states[x] for x in first.states)
        return Operation(sites, states, flips, (self.phase + first.phase) % 1)

    def inverse(self) -> "Operation":
        sites, states = (tuple(np.argsort(x).tolist()) for x in self.permutation)
        flips = tuple(tuple(self.flips[i][x] for x in states) for i in sites)
        return Operation(sites, states, flips, -self.phase % 1)

    def times(self, phase: Fraction) -> "Operation":
        return self._replace(phase=(self.phase + phase) % 1)

    def image_of(self, state: State) -> State:
        return tuple(self.states[x] for _, x in sorted(zip(self.sites, state, strict=True)))

    def phase_on(self, state: State, odd: State) -> Fraction:
        """In turns. ``odd`` marks the fermionic states of a site."""
        landed = [site for site, x in zip(self.sites, state, strict=True) if odd[x]]
        minus = sum(a > b for a, b in itertools.combinations(landed, 2))
        minus += sum(row[x] for row, x in zip(self.flips, state, strict=True))
        return (self.phase + HALF) % 1 if minus % 2 else self.phase

    def images(self, codes: np.ndarray) -> np.ndarray:
        """Of the product states with these codes."""
        d, n, step = len(self.states), len(self.sites), self.sites[0]
        if self.permutation == rotation(n, d, step).permutation:
            # The last digits go to the front. This needs no table, however long the chain.
            rest = codes // d**step
            return rest + (codes - rest * d**step) * d ** (n - step) if step else codes
        first, second = images_of_halves(self.sites, self.states)
        high = codes // len(second)
        return first.take(high) + second.take(codes - high * len(second))


def identity(sites: int, d: int) -> Operation:
    return rotation(sites, d, 0)


@functools.lru_cache(maxsize=1024)
def rotation(sites: int, d: int, step: int) -> Operation:
    """The translation of a ring."""
    landing = tuple((i + step) % sites for i in range(sites))
    return Operation(landing, tuple(range(d)), sites * (d * (0,),))


def site_strides(d: int, sites: int) -> np.ndarray:
    """What one unit of each site's state adds to a code, in a type that holds all codes."""
    return d ** np.arange(sites, dtype=np.int32 if d**sites < 2**31 else np.int64)[::-1]


def digits_of(codes: np.ndarray, d: int, sites: int) -> np.ndarray:
    """(sites, codes): the state of each site."""
    found = codes // site_strides(d, sites)[:, None]
    found[1:] -= d * found[:-1]
    return found


@functools.lru_cache(maxsize=1024)
def images_of_halves(sites: tuple[int, ...], states: State) -> list[np.ndarray]:
    """For the states of each half of the sites, their part of the image's code."""
    strides = site_strides(len(states), len(sites))
    return halves(np.outer(strides[list(sites)], states).astype(strides.dtype))


def signs_of(group: Sequence[Operation], odd: State, codes: np.ndarray) -> np.ndarray:
    """(group, codes): the signs from the flips and the fermions, without the ``phase``."""
    minus, states = np.zeros((len(group), len(codes)), np.int8), np.zeros((0, 0), np.int16)
    if any(odd) or any(any(map(any, operation.flips)) for operation in group):
        states = digits_of(codes, len(odd), len(group[0].sites)).astype(np.int16)
    fermions = np.array(odd, np.float32)[states] if any(odd) else None
    for row, (sites, _, flips, _) in zip(minus, group, strict=True):
        for site in np.flatnonzero(np.any(flips, axis=1)):
            row ^= np.array(flips[site], np.int8).take(states[site])
        if fermions is not None:
            passing = np.triu(np.greater.outer(sites, sites)).astype(np.float32)
            row ^= np.einsum("ij,ij->j", passing @ fermions, fermions).astype(np.int32) & 1
    return 1 - 2 * minus


def acting_on_all(operation: Operation, odd: State) -> tuple[np.ndarray, np.ndarray]:
    """The image of each product state, and its sign."""
    codes = np.arange(len(odd) ** len(operation.sites))
    return operation.images(codes), signs_of([operation], odd, codes)[0]


def factors_of(phases: Sequence[Fraction]) -> np.ndarray:
    """exp(2πi phase) of each; real if they all are."""
    factors = np.exp(2j * np.pi * np.array(phases, float))
    return factors if any(2 * phase % 1 for phase in phases) else factors.real
