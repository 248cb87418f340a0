"""The low levels of open chains. The differences of their lowest are the paper's single-state sums.

A gap leaves those an error of exp(-2 length / ξ), where a ring has exp(-length / ξ).
"""

import dataclasses
from typing import Any

import numpy as np

from .._operators.chain_states import ChainStates
from .chain import Chain, Charges, on_every_site
from .lanczos import DENSE, next_level
from .ring import Ring


class OpenChain:
    """The states with the ``wanted`` charges, and the Hamiltonian between them."""

    def __init__(self, chain: Chain, length: int, wanted: Charges) -> None:
        self.chain, self.length = chain, length
        self.basis = ChainStates(chain.d, chain.flux, length, closed=False)
        totals = (self.basis.totals(own.astype(np.float32)) for own in wanted.of_site)
        self.members = np.flatnonzero(np.ones(self.basis.size, bool) & wanted.hold(totals))
        self.matrix = self._matrix()

    def lowest(self, count: int) -> list["OpenLevel"]:
        """With each member of a multiplet. There may be fewer."""
        if len(self.members) <= max(DENSE, 2 * count):
            energies, vectors = np.linalg.eigh(self.matrix.toarray())
            return [OpenLevel(*x, self) for x in zip(energies[:count], vectors.T, strict=False)]
        levels: list[OpenLevel] = []
        while len(levels) < count:
            found, _ = next_level(self.matrix, self.members[:0], [x.vector for x in levels], np.inf)
            assert found is not None
            levels.append(OpenLevel(*found, self))
        return levels

    def _matrix(self) -> Any:
        import scipy.sparse

        d, codes, size = self.chain.d, self.basis.codes()[self.members], len(self.members)
        numbers = np.empty(self.basis.size, np.int32)
        numbers[self.members] = np.arange(size)
        total = scipy.sparse.csr_array((size, size))
        for sites, term in enumerate(map(scipy.sparse.csr_array, self.chain.terms), 1):
            for rest in (d**j for j in range(self.length - sites + 1)):
                seen = codes // rest % d**sites
                own = term[seen].tocoo()
                reached = self.basis.numbers(codes[own.row] + (own.col - seen[own.row]) * rest)
                total += scipy.sparse.csr_array(
                    (own.data, (own.row, numbers[reached])), total.shape
                )
        return total


@dataclasses.dataclass(frozen=True, eq=False)
class OpenLevel:
    energy: float
    vector: np.ndarray
    owner: OpenChain

    def density(self, sites: int) -> np.ndarray:
        """On so many neighbours, summed over their places, in the user's basis."""
        basis, chain = self.owner.basis, self.owner.chain
        whole = np.zeros(basis.size, self.vector.dtype)
        whole[self.owner.members] = self.vector
        parts = (basis.density(whole, whole, sites, j) for j in range(basis.length - sites + 1))
        return on_every_site(chain.frame, sum(parts, np.zeros_like(chain.terms[sites - 1])))

    def slopes(self) -> list[np.ndarray]:
        """As for a `Level`."""
        return [self.density(sites + 1) for sites in range(len(self.owner.chain.terms))]


def opened(ring: Ring) -> OpenLevel | None:
    """The lowest level of the ring's sites without the seam, at the filling of its ground state."""
    if ring.opened is None:
        own = OpenChain(ring.chain, ring.length, ring.filled(ring.filling(ring.ground)))
        ring.work += 2 * own.matrix.nnz
        ring.opened, own.matrix = own.lowest(1), None
    return (*ring.opened, None)[0]
