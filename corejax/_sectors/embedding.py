"""States between the full basis of a cluster and that of a sector."""

from typing import NamedTuple

import jax
import numpy as np

from .basis import Basis
from .charges import Space
from .splitting import Sector


class Embedding(NamedTuple):
    """A basis state of a sector, or of an image of it, sums its members with their signs."""

    members: np.ndarray
    signs: np.ndarray
    """(images, group, size) both. Where an operation fixes a member, that comes again."""
    roots: np.ndarray
    """(size,), as in `Basis`."""

    def projected(self, states: np.ndarray, present: np.ndarray) -> np.ndarray:
        """(size, m), from (N, m). Only the rows that are marked as ``present`` are not zero."""
        found = np.zeros((len(self.roots), states.shape[1]), states.dtype)
        reached = np.flatnonzero(present[self.members[0]].any(axis=0))
        members, signs = self.members[0][:, reached], self.signs[0][:, reached, None]
        found[reached] = self.roots[reached, None] * np.mean(signs * states[members], axis=0)
        return found

    def write(self, states: np.ndarray, rows: np.ndarray) -> None:
        """The columns of ``states`` and then their images, into ``rows`` of zeros."""
        amplitudes = states.T / self.roots
        for row, (image, state) in zip(
            rows, np.ndindex(len(self.members), len(amplitudes)), strict=True
        ):
            row[self.members[image]] = self.signs[image] * amplitudes[state]


def embedding_of(space: Space, sector: Sector, basis: Basis) -> Embedding:
    states, roots = jax.device_get(basis)
    states, roots = states[roots > 0], roots[roots > 0]
    orbits = (operation.on_all(space.odd, states) for operation in sector.group)
    members, signs = map(np.array, zip(*orbits, strict=True))
    moved = (operation.on_all(space.odd, members) for operation in sector.images)
    images, turns = map(np.array, zip(*moved, strict=True))
    return Embedding(images.astype(np.int32), turns * signs, roots)
