"""Clusters of blocks, and the subtraction that leaves their connected terms."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from .operators import Patch, Terms, matrix


@dataclasses.dataclass(frozen=True)
class Cluster:
    """Connected blocks. A lattice lists its clusters from the single block upwards."""

    fine: Patch
    """The sites, numbered block after block, with the terms of the old lattice."""
    coarse: Patch
    """The blocks as sites of the new lattice, with the embeddings of each earlier cluster."""


def connected_terms(
    clusters: Sequence[Cluster],
    wholes: Sequence[Any],
    embed: Callable[[Patch, Terms], Any] = matrix,
) -> Terms:
    """From a renormalized operator on each cluster, subtract what its subclusters explain.

    ``embed`` sums terms over their placements on a patch.
    """
    terms: Terms = (wholes[0],)
    for cluster, whole in zip(clusters[1:], wholes[1:], strict=True):
        terms += (whole - embed(cluster.coarse, terms),)
    return terms
