"""Pure SU(2) gauge theory on a chain of plaquettes, in the basis of spin networks.

A site is a rung with its two vertices. Its state has the spins of the rung and of the four links
that meet it, all doubled here, so that they are whole numbers.
"""

import functools
import itertools
import math
import numbers

import numpy as np
from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Site
from .._runtime.memory import require_room
from .._runtime.precision import real_dtype
from ._common import coupling

Links = tuple[int, int]
"""The upper and the lower one."""


def su2_gauge(x: ArrayLike = 1, cutoff: float = 1) -> Hamiltonian:
    """H = Σ_links j(j + 1) - x Σ_plaquettes Tr U, with j up to ``cutoff``, per plaquette.

    The observable "plaquette" is Tr U.
    """
    if not isinstance(cutoff, numbers.Real) or not 0 < cutoff < 1e4 or 2 * cutoff % 1:
        raise ValueError(f"cutoff must be 1/2, 1, 3/2, ..., as a plain number; not {cutoff!r}.")
    site = _site(round(2 * cutoff))
    rise = site.send_alike(0) * site.receive_alike(1)
    rise += site.send_opposed(0) * site.receive_opposed(1)
    plaquette = rise + rise.dagger()
    h = site.electric(0) - coupling(x, "x") * plaquette
    return Hamiltonian.chain(h, observables={"plaquette": plaquette})


@functools.lru_cache(maxsize=4)
def _site(cutoff: int) -> Site:
    """A plaquette raises its upper link, and its lower one alike or opposed; or undoes that."""
    require_room(cutoff**6, real_dtype(), "A plaquette", "Lower cutoff.")
    spins = range(cutoff + 1)
    # With an odd sum, half a unit of flux would run along the whole chain.
    fluxes = [(a, b) for a in spins for b in spins if (a + b) % 2 == 0]
    states = [
        (left, rung, right)
        for left, rung, right in itertools.product(fluxes, spins, fluxes)
        if all(_meet(a, rung, b) for a, b in zip(left, right, strict=True))
    ]
    require_room(len(states) ** 2, real_dtype(), "A plaquette", "Lower cutoff.")
    mirror = [states.index(state[::-1]) for state in states]
    matrices = {}
    for name, lower in (("alike", 1), ("opposed", -1)):
        half = np.zeros(2 * [len(states)])
        for (old, (outer, rung, links)), step in itertools.product(enumerate(states), (1, -1)):
            if (new := (outer, rung + step, (links[0] + 1, links[1] + lower))) in states:
                half[states.index(new), old] = _half_plaquette(outer, rung, links, *new[1:])
        signs = np.array([(-1) ** (sum(links) + (lower + 3) // 2) for *_, links in states])
        matrices[f"send_{name}"] = half * signs
        matrices[f"receive_{name}"] = half[np.ix_(mirror, mirror)]
    every = np.array([(*left, rung, *right) for left, rung, right in states])
    electric = every * (every + 2) / 4 @ [0.5, 0.5, 1, 0.5, 0.5]
    site = Site(electric=np.diag(electric), **matrices).with_cutoff((every == cutoff).any(axis=1))
    return site.with_flux(*np.transpose([(fluxes.index(a), fluxes.index(b)) for a, _, b in states]))


def _half_plaquette(outer: Links, rung: int, links: Links, new_rung: int, new: Links) -> float:
    """The factor of one rung's two vertices."""
    size = math.sqrt((rung + 1) * (new_rung + 1))
    for spectator, a, b in zip(outer, links, new, strict=True):
        size *= ((a + 1) * (b + 1)) ** 0.25 * _six_j(spectator, a, rung, 1, new_rung, b)
    return size * (1 - (sum(outer) + rung + new_rung - 1) % 4)


def _meet(a: int, b: int, c: int) -> bool:
    return abs(a - b) <= c <= a + b and (a + b + c) % 2 == 0


def _six_j(a: int, b: int, c: int, d: int, e: int, f: int) -> float:
    """By Racah's sum."""
    vertices = (a, b, c), (a, e, f), (d, b, f), (d, e, c)
    lows = [sum(vertex) // 2 for vertex in vertices]
    highs = [(a + b + d + e) // 2, (a + c + d + f) // 2, (b + c + e + f) // 2]
    squared = math.prod(
        math.prod(math.factorial(low - j) for j in vertex) / math.factorial(low + 1)
        for low, vertex in zip(lows, vertices, strict=True)
    )
    return math.sqrt(squared) * sum(
        (1 - 2 * (t % 2))
        * math.factorial(t + 1)
        / math.prod(math.factorial(abs(t - bound)) for bound in lows + highs)
        for t in range(max(lows), min(highs) + 1)
    )
