"""The ground states of open chains. Their differences are the paper's single-state sums.

A gap leaves those an error of exp(-2 length / ξ), where a ring has exp(-length / ξ).
"""

import dataclasses

import numpy as np

from .._exact.patches import PatchLevel, PatchLevels
from .._lattices.lattice import CHAIN
from .chain import on_every_site
from .ring import Ring


@dataclasses.dataclass(frozen=True, eq=False)
class OpenLevel:
    level: PatchLevel
    frame: np.ndarray
    """As `Chain.frame`."""

    @property
    def energy(self) -> float:
        return self.level.energy

    def slopes(self) -> list[np.ndarray]:
        """As for a `Level`."""
        return [on_every_site(self.frame, own) for own in self.level.slopes()]


def opened(ring: Ring) -> OpenLevel | None:
    """The lowest level of the ring's sites without the seam, at the filling of its ground state."""
    if ring.opened is None:
        chain, patch = ring.chain, CHAIN.box([ring.length], len(ring.chain.terms))
        levels = PatchLevels(patch, [1], chain.terms, None, chain.noise, chain.flux)
        found = levels.lowest(1, ring.filled(ring.filling(ring.ground)).are_those_of)
        ring.opened = [OpenLevel(level, chain.frame) for level in found]
        ring.work += 2 * levels.work
        levels.forget()
    return (*ring.opened, None)[0]
