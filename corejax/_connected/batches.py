"""The graphs of a sum, in batches that share a program; and their work, dealt to the devices."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._expansion.boxes import displacements
from .._lattices.connected import Clusters, Network, clusters_of
from .._runtime.devices import all_devices
from .._runtime.hosts import gathered, own_points
from .._runtime.jobs import spread
from .._runtime.memory import require_room
from .._runtime.programs import is_staged
from .._runtime.progress import doing
from .._runtime.recent import recent
from .._runtime.status import is_traced
from .._runtime.threads import cpu_cores
from .contributions import Contribution, Matrices, contributions
from .lattice_sums import Embeddings, embeddings_of, reach_of, summed
from .orders import most_blocks
from .tables import Graphs, Space, Tables, excited_by, graphs_of, largest_sector, tables_of

_AN_AMPLITUDE, _A_CUBE = 8e-8, 1.5e-10
"""Seconds for each of a wave operator's amplitudes, and for the cube of a matrix's size."""
_WORTH_A_PROGRAM, _WORTH_SHARING = 1.0, 0.05
"""The seconds that smaller graphs must save to get a program of their own, and those that the
largest must take to be shared among the cores or devices."""
_COPIES = 8
"""Of a graph's amplitudes."""


class Work(NamedTuple):
    """All that the batches depend on."""

    network: Network
    space: Space
    largest: tuple[int, ...]
    """The most blocks, or units, that contribute to each partial sum."""
    orders: int
    """To which each graph is solved; 1 is exactly."""
    dtype: np.dtype
    span: int = 0
    """Results are listed as far as so many blocks reach, even if smaller clusters give them all."""
    kind: str = "connected"
    """Of its clusters."""

    @property
    def blocks(self) -> int:
        """In the largest cluster."""
        return most_blocks(self.network, self.largest[-1], self.kind)

    def clusters(self) -> tuple[Clusters, ...]:
        with doing("listing clusters"):
            return clusters_of(self.network, self.largest[-1], self.kind)

    def amplitudes(self, blocks: int) -> int:
        """Of a graph's wave operator, or of its eigenstates."""
        states = largest_sector(self.space, blocks)
        return states * (states if self.orders == 1 else self.orders * blocks)

    def seconds(self, blocks: int) -> float:
        """About, for one graph."""
        count, each = len(self.space.bands), 3 if self.dtype.kind == "c" else 1
        if self.orders == 1:
            return each * _A_CUBE * largest_sector(self.space, blocks) ** 3 * (1 + count)
        return each * _AN_AMPLITUDE * self.amplitudes(blocks) * count

    @property
    def bytes(self) -> int:
        return _COPIES * self.amplitudes(self.blocks) * self.dtype.itemsize


class Batch(NamedTuple):
    tables: Tables
    graphs: Graphs
    embeddings: Embeddings


class _Effect(NamedTuple):
    """The most that one term of an operator does."""

    joined: int
    """Blocks that it can join to a cluster."""
    excited: int
    """How many more blocks it can excite."""
    vacua: int
    """Blocks that it finds in their vacuum, plus those that it leaves there."""

    @classmethod
    def of(cls, patterns: tuple[bytes, ...], d: int) -> "_Effect":
        every = (excited_by(pattern, d) for pattern in patterns if any(pattern))
        found = [(n - 1, np.abs(a - b).max(), (2 * n - a - b).max()) for a, b, n in every]
        return cls(*np.max([(0, 0, 0), *found], axis=0).tolist())


def work_of_series(network: Network, space: Space, order: int, dtype: np.dtype) -> Work:
    """A process must find each block of its cluster in the vacuum once, and leave it there once.

    Only the excitation's first and last block are spared one of those. If each term takes only one
    dimer between singlet and triplet, as in the Shastry-Sutherland model, a block gains two orders.
    """
    term, observable = (_Effect.of(x, len(space.odd)) for x in (space.couplings, space.observables))
    # What has been excited must be brought back by the orders that are left.
    most = max(1 + term.excited * (order // 2), (term.excited * order + observable.excited) // 2)
    largest = [
        min(
            1 + k * term.joined + observable.joined,
            (k * term.vacua + max(2, observable.vacua)) // 2,
        )
        for k in range(order + 1)
    ]
    largest[-1] = max(largest[-1], len(network[-1].blocks))
    span = 1 + order * term.joined + observable.joined
    return Work(network, space._replace(most_excited=most), tuple(largest), order + 1, dtype, span)


def on_lattice(work: Work, matrices: Matrices, distributed: bool = False) -> Contribution:
    """That of a cell of the infinite lattice, as from `summed`."""
    batches, reach = _batches(work)
    cell, dimensions = (
        sum(len(x.blocks) == 1 for x in work.network),
        len(work.network[0].blocks[0]) - 1,
    )
    found = (_on_all_hosts if distributed else _solved)(work, batches, matrices)
    return summed(
        len(displacements(dimensions, reach)), cell, [x.embeddings for x in batches], found
    )


def _batches(work: Work) -> tuple[list[Batch], int]:
    """And the reach of their displacements."""
    _, space, largest, orders, dtype, span, _ = work

    def make() -> tuple[list[Batch], Any]:
        if orders == 1:
            what = f"A cluster of {work.blocks} blocks"
            require_room(largest_sector(space, work.blocks), dtype, what, "Lower sites.")
        ends = [len(clusters := work.clusters())]
        for end in range(len(clusters) - 1, 0, -1):
            padded, plain = (work.seconds(clusters[i - 1].size) for i in (ends[0], end))
            if sum(own.kinds for own in clusters[:end]) * (padded - plain) > _WORTH_A_PROGRAM:
                ends.insert(0, end)
        reach, cell, found = reach_of(clusters, span), len(clusters[0].numbers), []
        for first, last in zip([0, *ends], ends, strict=False):
            graphs, places = graphs_of(own := clusters[first:last])
            embeddings = embeddings_of(own, largest, orders, reach, cell, np.finfo(dtype).dtype)
            with jax.ensure_compile_time_eval():
                tables, embeddings = jax.device_put((tables_of(space, places), embeddings))
            found.append(Batch(tables, graphs, embeddings))
        return found, np.int32(reach)

    found, reach = recent(work, make)
    return found, int(reach)


def _on_all_hosts(work: Work, batches: list[Batch], matrices: Matrices) -> list[Contribution]:
    """Each process solves its share of the largest graphs, and all the smaller ones."""
    *smaller, last = batches
    count, numbers = len(last.graphs.kinds), np.concatenate(jax.tree.leaves(matrices), axis=None)
    rows = own_points(count, repr((work, numbers.astype(np.complex64).tobytes())))
    own = jax.tree.map(operator.itemgetter(rows if len(rows) else [0]), last.graphs)
    *found, share = jax.device_get(_solved(work, [*smaller, last._replace(graphs=own)], matrices))
    places = np.minimum(np.arange(count) // jax.process_count(), len(share.lost) - 1)
    return [*found, gathered(jax.tree.map(operator.itemgetter(places), share))]


def _solved(work: Work, batches: list[Batch], matrices: Matrices) -> list[Contribution]:
    def solve(job: tuple[Tables, Graphs]) -> Contribution:
        with doing(f"clusters of {job[1].kinds.shape[1]} blocks", anywhere=True):
            return contributions(work.orders, *job, matrices)

    count, blocks = batches[-1].graphs.kinds.shape
    if is_staged() or is_traced(matrices) or count * work.seconds(blocks) < _WORTH_SHARING:
        return [solve((batch.tables, batch.graphs)) for batch in batches]
    # The largest graphs are cut into equal shares, of which the last may repeat some.
    devices, (*smaller, (tables, graphs, _)) = all_devices(), batches
    shares = max(len(devices), cpu_cores() if devices[0].platform == "cpu" else 1)
    rows = np.resize(np.arange(count), (shares, -(-count // shares)))
    jobs = [(tables, jax.tree.map(operator.itemgetter(own), graphs)) for own in rows]
    jobs += [(batch.tables, batch.graphs) for batch in smaller]
    longest = largest_sector(work.space, blocks)
    found = spread(lambda job: jax.device_get(solve(job)), jobs, work.bytes, longest)
    return [*found[shares:], jax.tree.map(lambda *x: np.concatenate(x)[:count], *found[:shares])]
