"""The subtraction that leaves a cluster's connected term."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from .._lattices.cluster_shapes import Clusters
from .._lattices.patch import Patch
from .._operators.terms import Terms, matrix
from .._operators.waves import Wave
from .equivalent_clusters import copy_phases


def connected_terms(
    clusters: Sequence[Any], wholes: Sequence[Any], embed: Callable[[Any, Terms], Any]
) -> Terms:
    """From a renormalized operator on each cluster, subtract what its subclusters explain.

    ``embed`` sums the earlier terms over their embeddings in a cluster.
    """
    terms: Terms = (wholes[0],)
    for cluster, whole in zip(clusters[1:], wholes[1:], strict=True):
        terms += (whole - embed(cluster, terms),)
    return terms


def connected_operator(
    expansion: Clusters, wholes: dict[int, Array], parity: Array | None, wave: Wave | None
) -> Terms:
    """From an operator's matrix on each cluster, by the cluster's number."""

    def embed(patch: Patch, terms: Terms) -> Any:
        if patch.sites == 1:
            return 0
        return matrix(
            patch, terms, parity, copy_phases(patch, patch.cells, len(terms) * [0], wave, terms[0])
        )

    return connected_terms(expansion.coarse, [wholes[n] for n in sorted(wholes)], embed)
