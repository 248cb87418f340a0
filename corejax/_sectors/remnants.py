"""The eigenstates of a large cluster that its kept states reach, sector by sector.

Programs solve the sectors. NumPy takes states there and back, and makes their images.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._kernel.krylov import in_order_of_acceptance
from .._lattices.patch import Patch
from .._tensors.spin import rest_of_multiplets
from .basis import half_for
from .charges import Space, classes_of
from .each_sector import Cluster, Part, Solved, in_each_part
from .hops import Hops, hops_of
from .splitting import sectors_of
from .symmetries import Local, Symmetries

_DENSE, _DENSE_FOR_MANY, _MANY = 384, 4096, 64
"""A sector is diagonalized whole up to the first size; with so many kept states, to the second."""
_SPARSE = 0.15
"""The share of its entries up to which a term is sparse."""


class Reached(NamedTuple):
    """Remnant states, along the last axis."""

    vectors: np.ndarray
    energies: np.ndarray
    overlaps: np.ndarray
    refused: np.ndarray
    """The largest overlap that was passed over in the sector of each."""
    converged: np.ndarray
    complete: np.ndarray
    """Whether all of its sector has converged, so that the choice of states is certain."""


def reached_states(
    patch: Patch,
    terms: Sequence[Local],
    symmetries: Symmetries,
    kept: np.ndarray,
    min_overlap: Any,
    only_krylov: bool = False,
) -> Reached | None:
    """One for each column of ``kept``, whose span has the ``symmetries``; None if that fails."""
    space, real, bound = symmetries.space, kept.real.dtype, bound_of(terms)
    hops = _hops(space, patch, tuple(_pattern(term.matrix) for term in terms))
    dense = 0 if only_krylov else _DENSE_FOR_MANY if kept.shape[1] >= _MANY else _DENSE
    matrices = tuple(term.matrix for term in terms)
    threshold = None if min_overlap is None else real.type(min_overlap)
    cluster = Cluster(space, hops, matrices, threshold, real.type(bound), dense)

    present: Any = kept.any(axis=1)
    classes, squares = classes_of(space), np.sum(np.abs(kept[present]) ** 2, axis=1)
    weights = np.bincount(classes.of_all()[present], squares, len(classes.counts))
    sectors = [sector for sector in sectors_of(symmetries) if weights[sector.charge] > 0.5]
    parts, needed = [], cluster.job_bytes(sectors, kept)
    for sector, basis in zip(sectors, cluster.embeddings(sectors, needed), strict=True):
        projected = basis.projected(kept, present)
        shares, axes = np.linalg.eigh(projected.conj().T @ projected)
        if shares[-1] > 0.5:
            parts.append(Part(sector, basis, projected @ axes[:, shares > 0.5]))
    parts.sort(key=lambda part: -part.kept.size)

    states = _in_full_basis(parts, in_each_part(cluster, parts, needed), len(kept))
    if not (states.overlaps > 0).all():
        return None
    if symmetries.raising is not None:
        states = _joined([states, *_multiplets(symmetries.raising, states, min_overlap, bound)])
    return states if len(states.energies) == kept.shape[1] else None


def bound_of(terms: Sequence[Local]) -> float:
    """No eigenvalue of their sum is larger in size."""
    return sum(len(term.copies) * np.abs(term.matrix).sum(axis=1).max() for term in terms)


def runs_of(states: Reached, min_overlap: Any, bound: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The states that one pass accepts from one level, in their order; and the level of each."""
    found = in_order_of_acceptance(states.energies, states.overlaps, min_overlap, 2 * bound)
    return np.split(found[0], 1 + np.flatnonzero(np.diff(found[1:]).any(axis=0))), found[1]


def _pattern(matrix: np.ndarray) -> bytes:
    """The entries that count. Unless it is sparse all do, so that a flow's steps share them."""
    return ((matrix != 0) | (np.count_nonzero(matrix) > _SPARSE * matrix.size)).tobytes()


@functools.lru_cache(maxsize=64)
def _hops(space: Space, patch: Patch, terms: tuple[bytes, ...]) -> Hops:
    counted = [np.frombuffer(own, bool).reshape(math.isqrt(len(own)), -1) for own in terms]
    ends = np.cumsum([own.size for own in counted])
    patterns = [
        own * np.arange(end, end - own.size, -1).reshape(own.shape)
        for own, end in zip(counted, ends, strict=True)
    ]
    return hops_of(space, patch, patterns, half_for(space))


def _in_full_basis(parts: Sequence[Part], solved: Sequence[Solved], size: int) -> Reached:
    """The states of each sector, and their images."""
    ends = np.cumsum([len(part.sector.images) * part.kept.shape[1] for part in parts])
    rows, numbers = np.zeros((ends[-1], size), solved[0][0].dtype), []
    for part, (vectors, found, ok), room in zip(
        parts, solved, np.split(rows, ends[:-1]), strict=True
    ):
        used, rank = part.kept.shape
        part.embedding.write(vectors[:used, :rank], room)
        own = found.energies, found.overlaps, found.refused, found.converged > 0, np.full(rank, ok)
        numbers += len(part.sector.images) * [[x[:rank] for x in own]]
    return Reached(rows.T, *map(np.concatenate, zip(*numbers, strict=True)))


def _joined(parts: Sequence[Reached]) -> Reached:
    return Reached(*(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)))


def _multiplets(
    raising: np.ndarray, states: Reached, min_overlap: Any, bound: float
) -> Iterator[Reached]:
    for run in runs_of(states, min_overlap, bound)[0]:
        for vectors in rest_of_multiplets(raising, states.vectors[:, run]):
            yield Reached(vectors, *(x[run[: vectors.shape[1]]] for x in states[1:]))
