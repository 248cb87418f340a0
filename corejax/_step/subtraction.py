"""The subtraction that leaves a cluster's connected term."""

from collections.abc import Callable, Sequence
from typing import Any

from .._operators.terms import Terms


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
