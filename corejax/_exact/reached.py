"""The eigenstates of a large cluster that its kept states reach. They stay in their sectors."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._kernel.krylov import in_order_of_acceptance
from .._runtime.devices import is_on_cpu
from .._runtime.jobs import spread
from .._runtime.progress import doing
from .._tensors.spin import rest_of_multiplets
from .charges import classes_of
from .cluster import Cluster, Embedding, Rows
from .remnants import SectorProblem, job_bytes, longest_product, quick_remnants, robust_remnants
from .sectors import Sector

_DENSE, _DENSE_FOR_MANY, _MANY = 384, 4096, 64
"""A sector is diagonalized whole up to the first size; with so many kept states, to the second."""
_SIDE_BY_SIDE = 2**15, 2**22
"""The bytes of a block of vectors for which a CPU solves several sectors at once. Smaller ones
spend their time in Python. Larger ones are split over the cores, and need all the room."""


class _Part(NamedTuple):
    """Some of the states: the ``vectors``, (orbits, count), in an image of a sector."""

    embedding: Embedding
    image: int
    vectors: np.ndarray


@dataclasses.dataclass(frozen=True)
class Reached:
    """Remnant states. Each array has an entry for each."""

    size: int
    """Of the full basis."""
    parts: Sequence[_Part]
    energies: np.ndarray
    overlaps: np.ndarray
    refused: np.ndarray
    """The largest overlap that was passed over in its sector."""
    converged: np.ndarray
    complete: np.ndarray
    """Whether all of its sector has converged, so that the choice of states is certain."""

    def overlaps_with(self, rows: Rows) -> np.ndarray:
        """(rows, states): <row|state>. Only one sector's states at a time leave it."""
        found = []
        for embedding, image, vectors in self.parts:
            states = np.zeros((vectors.shape[1], self.size), vectors.dtype)
            for vector, state in zip(vectors.T, states, strict=True):
                embedding.write(vector, image, state)
            if isinstance(rows, tuple):
                first, second = (half.conj() for half in rows)
                parts = states.reshape(len(states), -1, second.shape[1]) @ second.T
                found.append(np.einsum("sak,ka->ks", parts, first))
            else:
                found.append((rows[:, : self.size] @ states.conj().T).conj())
        return np.hstack(found)

    def embed(self, chosen: Sequence[int] | np.ndarray, states: np.ndarray) -> np.ndarray:
        """Write those states into the first rows of zeros, over all product states."""
        every = [(part, vector) for part in self.parts for vector in part.vectors.T]
        for state, (part, vector) in zip(states, (every[i] for i in chosen), strict=False):
            part.embedding.write(vector, part.image, state)
        return states


def reached_states(
    cluster: Cluster, kept: Rows, min_overlap: Any, only_krylov: bool = False
) -> Reached | None:
    """One for each of the ``kept`` states, whose span has the symmetries; None if that fails."""
    count = len(kept[0] if isinstance(kept, tuple) else kept)
    dense = 0 if only_krylov else _DENSE_FOR_MANY if count >= _MANY else _DENSE
    threshold = None if min_overlap is None else cluster.bound.dtype.type(min_overlap)
    problems = []
    for sector in _sectors_with(cluster, kept):
        projected = cluster.embedding(sector).projected(kept)
        shares, axes = np.linalg.eigh(projected.conj().T @ projected)
        if shares[-1] > 0.5:
            start = projected @ axes[:, shares > 0.5]
            problems.append(SectorProblem(cluster, sector, start, threshold, len(start) <= dense))
    problems.sort(key=lambda problem: -problem.kept.size)

    parts, numbers = [], []
    for problem, (vectors, found, ok) in zip(problems, _solved(problems), strict=True):
        (size, rank), embedding = problem.kept.shape, cluster.embedding(problem.sector)
        every = (
            found.energies,
            found.overlaps,
            found.refused,
            found.converged > 0,
            np.full(rank, ok),
        )
        for image in range(len(embedding.members)):
            parts.append(_Part(embedding, image, vectors[:size, :rank]))
            numbers.append([x[:rank] for x in every])
    states = Reached(
        cluster.space.d**cluster.space.sites,
        parts,
        *map(np.concatenate, zip(*numbers, strict=True)),
    )
    if not (states.overlaps > 0).all():
        return None
    if cluster.symmetries.raising is not None:
        states = _with_multiplets(cluster, states, min_overlap)
    return states if len(states.energies) == count else None


def runs_of(states: Reached, min_overlap: Any, bound: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """The states that one pass accepts from one level, in their order; and the level of each."""
    found = in_order_of_acceptance(states.energies, states.overlaps, min_overlap, 2 * bound)
    return np.split(found[0], 1 + np.flatnonzero(np.diff(found[1:]).any(axis=0))), found[1]


def _sectors_with(cluster: Cluster, kept: Rows) -> Iterator[Sector]:
    """Those of the charges that the kept states have."""
    if isinstance(kept, tuple):
        squares = np.abs(kept[0].T) ** 2 @ np.abs(kept[1]) ** 2
    else:
        squares = np.einsum("ij,ij->j", kept.conj(), kept).real
    classes = classes_of(cluster.space)
    weights = np.bincount(classes.of_all(), squares.ravel(), len(classes.counts))
    return (sector for sector in cluster.sectors() if weights[sector.charge] > 0.5)


def _solved(problems: list[SectorProblem]) -> list[Any]:
    """First by the quick solvers, side by side; then by the robust one where those gave up."""

    def solve(solver: Any, number: int) -> Any:
        with doing(f"sector {number + 1}/{len(problems)}", anywhere=True):
            return solver(problems[number])

    quick, jobs = functools.partial(solve, quick_remnants), range(len(problems))
    largest = max(problem.kept.nbytes for problem in problems)
    if is_on_cpu() and not _SIDE_BY_SIDE[0] < largest < _SIDE_BY_SIDE[1]:
        found = list(map(quick, jobs))
    else:
        found = spread(quick, jobs, job_bytes(problems))
    if left := [number for number, solution in enumerate(found) if solution is None]:
        # With one width, these share their programs.
        width = max(problems[number].kept.shape[1] for number in left)
        robust = functools.partial(solve, functools.partial(robust_remnants, width))
        longest = longest_product([problems[number] for number in left])
        rest = iter(spread(robust, left, job_bytes(problems), longest))
        found = [solution or next(rest) for solution in found]
    return found


def _with_multiplets(cluster: Cluster, states: Reached, min_overlap: Any) -> Reached:
    """Raising and lowering give the other members, over all product states."""
    size, raising, parts = states.size, cluster.symmetries.raising, []
    assert raising is not None
    ones = np.ones(size, cluster.bound.dtype)
    whole = Embedding(np.arange(size, dtype=np.int32)[None, None], ones[None, None], ones)
    sources = list(range(len(states.energies)))
    for run in runs_of(states, min_overlap, cluster.bound)[0]:
        members = states.embed(run, np.zeros((len(run), size), states.parts[0].vectors.dtype))
        for vectors in rest_of_multiplets(raising, members.T):
            parts.append(vectors)
            sources += run[: vectors.shape[1]].tolist()
    numbers = (getattr(states, field.name)[sources] for field in dataclasses.fields(states)[2:])
    return Reached(size, [*states.parts, _Part(whole, 0, np.hstack(parts))], *numbers)
