"""Ground states of open chains, whose differences are the paper's single-state sums.

A gap leaves them an error of exp(-2 length / ξ), where a ring has exp(-length / ξ).
"""

import dataclasses

import numpy as np

from .chain import on_every_site
from .lanczos import next_level
from .ring import Ring


@dataclasses.dataclass(frozen=True, eq=False)
class OpenLevel:
    energy: float
    vector: np.ndarray
    states: np.ndarray
    """The product states of its charge."""
    ring: Ring

    def slopes(self) -> list[np.ndarray]:
        """As for a `Level`."""
        chain, whole = self.ring.chain, np.zeros(self.ring.orbits.size, self.vector.dtype)
        whole[self.states] = self.vector

        def summed(sites: int) -> np.ndarray:
            places = range(self.ring.length - sites + 1)
            cuts = (whole.reshape(chain.d**j, chain.d**sites, -1) for j in places)
            rows = (cut.swapaxes(0, 1).reshape(chain.d**sites, -1) for cut in cuts)
            return on_every_site(chain.frame, np.sum([x @ x.conj().T for x in rows], axis=0))

        return [summed(sites + 1) for sites in range(len(chain.terms))]


def opened(ring: Ring) -> OpenLevel:
    """The lowest level of the ring's sites without the seam, at the filling of its ground state."""
    ring.opened = ring.opened or _solved(ring)
    return ring.opened


def _solved(ring: Ring) -> OpenLevel:
    import scipy.sparse

    d, orbits, goal = ring.chain.d, ring.orbits, ring.filling(ring.ground)
    members = [own for charge, own in orbits.members.items() if (ring.counts(charge) == goal).all()]
    states = np.unique(orbits.states[:, np.concatenate(members)])
    numbers, rows = np.empty(orbits.size, np.int32), np.arange(len(states), dtype=np.int32)
    numbers[states] = rows
    parts = []
    for sites, term in enumerate(ring.chain.terms, 1):
        for rest in (d**j for j in range(ring.length - sites + 1)):
            seen = states // rest % len(term)
            own = scipy.sparse.csr_array(term)[seen].tocoo()
            reached = states[own.row] + (own.col - seen[own.row]) * rest
            parts.append(
                scipy.sparse.csr_array((own.data, (own.row, numbers[reached])), 2 * rows.shape)
            )
    matrix = sum(parts[1:], parts[0])
    ring.work += 2 * matrix.nnz
    found = next_level(matrix, rows[:0], [], np.inf)
    assert found is not None
    return OpenLevel(*found, states, ring)
