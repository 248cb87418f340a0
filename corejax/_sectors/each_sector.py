"""The remnant states in each sector of a cluster, by the quickest solver that converges there."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._kernel.krylov import Found, remnants_in_sector
from .._kernel.lanczos import largest_space, stored_bytes, stored_vectors
from .._kernel.sparse import SparseRows
from .._runtime.jobs import spread
from .._runtime.memory import dense_bytes
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.recent import recent
from .._runtime.threads import SHORT_PRODUCT
from .basis import capacity_for
from .by_recursion import WIDEST, remnants_by_recursion
from .charges import Space
from .embedding import Embedding, embedding_of
from .hops import Hops, Table, rows_of, table_for
from .splitting import Sector

_LONG = 2048
Solved = tuple[np.ndarray, Found, bool]
"""As from `remnants_in_sector`, with padding."""


class Part(NamedTuple):
    """The kept states in one sector."""

    sector: Sector
    embedding: Embedding
    kept: np.ndarray
    """(size, rank), orthonormal."""


class Cluster(NamedTuple):
    space: Space
    hops: Hops
    matrices: Any
    min_overlap: Any
    bound: np.floating
    """No eigenvalue is larger in size."""
    dense: int
    """A sector of up to this size is diagonalized whole."""

    def table(self, sector: Sector) -> Table:
        capacity = capacity_for(_padded(sector))
        return table_for(self.space, sector, self.hops, capacity, self.bound.dtype)

    def embeddings(self, sectors: Sequence[Sector], job_bytes: int) -> list[Embedding]:
        def make(sector: Sector) -> Embedding:
            return embedding_of(self.space, sector, self.table(sector).basis)

        key = self.space, tuple(sectors), self.bound.dtype
        return recent(key, lambda: spread(make, sectors, job_bytes))

    def limit(self, sector: Sector, columns: int) -> int:
        """The most vectors of its Krylov space; 0 if it needs none."""
        return 0 if sector.size <= self.dense else largest_space(_padded(sector), columns)

    def job_bytes(self, sectors: Sequence[Sector], kept: np.ndarray) -> int:
        largest, m = max(sectors, key=_padded), kept.shape[1]
        size, limit = _padded(largest), self.limit(largest, m)
        vectors = stored_vectors(size, m, limit, kept.dtype) + 4 * len(self.hops.own)
        krylov = (size * vectors + 4 * limit**2) * kept.itemsize
        # The recursion keeps its blocks until they no longer fit.
        krylov = max(krylov, stored_bytes(size * limit * kept.itemsize))
        return kept.nbytes + (krylov if limit else dense_bytes(size, kept.dtype))


def in_each_part(cluster: Cluster, parts: Sequence[Part], job_bytes: int) -> list[Solved]:
    """First all that may run side by side, then the rest."""
    most = max(part.kept.shape[1] for part in parts)

    def solve(quickly: bool, number: int) -> Any:
        sector, _, kept = parts[number]
        size, rank, limit = _padded(sector), kept.shape[1], cluster.limit(sector, most)
        if quickly and (rank > WIDEST if limit else size > SHORT_PRODUCT):
            return None
        columns = _columns(size, rank) if quickly and limit else most
        start: Any = np.pad(kept, ((0, size - len(kept)), (0, columns - rank)))
        with doing(f"sector {number + 1}/{len(parts)}", anywhere=True):
            changes, table = int(cluster.hops.changes.max()) + 1, cluster.table(sector)
            rows = rows_of(size, changes, table, cluster.hops, cluster.matrices)
            problem = rows, start, cluster.min_overlap, cluster.bound
            if quickly and limit:
                return remnants_by_recursion(*problem, limit)
            return jax.device_get(_solved(limit, *problem))

    found = spread(functools.partial(solve, True), range(len(parts)), job_bytes)
    if left := [number for number, own in enumerate(found) if own is None]:
        sectors = (parts[number].sector for number in left)
        longest = max(cluster.limit(sector, most) or _padded(sector) for sector in sectors)
        rest = iter(spread(functools.partial(solve, False), left, job_bytes, longest))
        found = [own or next(rest) for own in found]
    return found


def _columns(size: int, rank: int) -> int:
    """For the recursion, where four cost no more than two. One is worth a program if it is long."""
    return 1 if rank == 1 and size > _LONG else rank + -rank % 4


def _padded(sector: Sector) -> int:
    """Its size, rounded up by at most an eighth, so that sectors share programs."""
    step = max(32, 2 ** (sector.size.bit_length() - 4))
    return -(-sector.size // step) * step


@program(static=1, derivative=False, optimize=1)
def _solved(
    limit: int, rows: SparseRows, kept: Array, min_overlap: Any, bound: Any
) -> tuple[Array, Found, Array]:
    return remnants_in_sector(rows, kept, min_overlap, bound, limit)
