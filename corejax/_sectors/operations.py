"""Symmetries that permute the basis states of a cluster, up to signs."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .._operators.terms import digits, halves, strides

State = tuple[int, ...]
"""The state of each site."""


class Operation(NamedTuple):
    """Site i lands on ``sites[i]``, and its state x becomes ``states[x]``.

    That gives a minus sign if ``flips[i][x]`` is 1, and another for each two fermions that pass.
    """

    sites: tuple[int, ...]
    states: tuple[int, ...]
    flips: tuple[tuple[int, ...], ...]

    @property
    def move(self) -> tuple[tuple[int, ...], ...]:
        """What it does, but for the signs."""
        return self.sites, self.states

    def after(self, first: "Operation") -> "Operation":
        flips = (
            tuple(flip ^ self.flips[site][x] for flip, x in zip(own, first.states, strict=True))
            for own, site in zip(first.flips, first.sites, strict=True)
        )
        sites = tuple(self.sites[i] for i in first.sites)
        return Operation(sites, tuple(self.states[x] for x in first.states), tuple(flips))

    def inverse(self) -> "Operation":
        sites, states = (tuple(np.argsort(x).tolist()) for x in self.move)
        flips = tuple(tuple(self.flips[i][x] for x in states) for i in sites)
        return Operation(sites, states, flips)

    def negated(self) -> "Operation":
        return self._replace(flips=(tuple(1 - flip for flip in self.flips[0]), *self.flips[1:]))

    def on(self, state: State, odd: State) -> tuple[State, int]:
        """The image, and 1 for a minus sign. ``odd`` marks the fermionic states of a site."""
        image = tuple(self.states[x] for _, x in sorted(zip(self.sites, state, strict=True)))
        landed = [site for site, x in zip(self.sites, state, strict=True) if odd[x]]
        passed = sum(a > b for a, b in itertools.combinations(landed, 2))
        return image, (passed + sum(own[x] for own, x in zip(self.flips, state, strict=True))) % 2

    def by_halves(self, odd: State) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For the states of each half of the sites, a part of the image and a mask of bits.

        The parts add up. There is a minus sign if the masks share an odd number of bits.
        """
        n, d, sites = len(self.sites), len(self.states), np.array(self.sites)
        images = halves(np.outer(strides(d, n)[sites], self.states))
        cut, passing = n - n // 2, np.triu(sites[:, None] > sites).astype(int)
        parts = slice(cut), slice(cut, n)
        fermions = [np.array(odd)[digits(d, count)] for count in (cut, n - cut)]
        first, second = (
            (flips + np.sum(own @ passing[part, part] * own, axis=1)) % 2
            for flips, own, part in zip(halves(np.array(self.flips)), fermions, parts, strict=True)
        )
        bits = 4 << np.arange(n - cut)
        across = fermions[0] @ passing[parts] % 2
        return images, [across @ bits + 2 + first, fermions[1] @ bits + 2 * second + 1]

    def on_all(self, odd: State, states: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The image of each of these basis states, by default all, and its sign."""
        images, masks = by_halves(self, odd)
        states = np.arange(len(images[0]) * len(images[1])) if states is None else states
        first, second = np.divmod(states, len(images[1]))
        minus = np.bitwise_count(masks[0][first] & masks[1][second]) % 2
        return images[0][first] + images[1][second], 1 - 2 * minus.astype(np.int8)

    def fixed_states(self) -> int:
        """How many basis states it maps on themselves."""
        count, left, states = 1, set(self.sites), np.array(self.states)
        while left:
            site, turned = left.pop(), states
            while (site := self.sites[site]) in left:
                left.remove(site)
                turned = states[turned]
            count *= int(np.sum(turned == np.arange(len(states))))
        return count


by_halves = functools.lru_cache(maxsize=2048)(Operation.by_halves)


def identity(sites: int, d: int) -> Operation:
    return Operation(tuple(range(sites)), tuple(range(d)), sites * (d * (0,),))
