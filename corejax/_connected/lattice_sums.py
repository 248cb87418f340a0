"""From the graphs' contributions to those of a cell of the infinite lattice."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._expansion.boxes import displacements
from .._kernel.sparse import pick
from .._lattices.connected import Clusters
from .._runtime.programs import program
from .contributions import Contribution


class Embeddings(NamedTuple):
    """Of a list of graphs. Each of the last three lists the same pairs of their blocks."""

    totals: Any
    """(graphs, orders): the weight of each."""
    sources: Any
    """By graph, its order, and the two blocks."""
    targets: Any
    """By order, displacement, and the two blocks' numbers in their cells."""
    weights: Any


def reach_of(clusters: Sequence[Clusters], span: int) -> int:
    """The `displacements` of so many orders hold all in a cluster, even of ``span`` blocks."""
    cells, size = clusters[-1].blocks[..., :-1], clusters[-1].size
    longest = max(np.abs(cells - own[:, None]).sum(axis=-1).max() for own in cells.swapaxes(0, 1))
    return 1 + int(longest) * max(1, -((1 - span) // max(1, size - 1)))


def embeddings_of(
    clusters: Sequence[Clusters],
    largest: Sequence[int],
    solved: int,
    reach: int,
    cell: int,
    real: np.dtype,
) -> Embeddings:
    """For the graphs as `graphs_of` lists them. Each order takes up to its ``largest`` size.

    The graphs are ``solved`` to as many orders, or exactly, to one that serves them all.
    """
    padded = clusters[-1].size
    steps = displacements(clusters[0].blocks.shape[2] - 1, reach)
    strides = (2 * reach) ** np.arange(steps.shape[1])[::-1]
    numbers = np.zeros(2 * (steps @ strides).max() + 1, np.int64)
    numbers[steps @ strides] = np.arange(len(steps))
    places, first, totals, found = len(steps) * cell**2, 0, [], []
    for own in clusters:
        codes, kinds, size = own.blocks[..., :-1] @ strides, own.blocks[..., -1], own.size
        targets = (numbers[codes[:, None] - codes[..., None]] * cell + kinds[..., None]) * cell
        pairs = padded * np.arange(size)[:, None] + np.arange(size)
        keys = (own.numbers[:, None, None] * padded**2 + pairs) * places + targets + kinds[:, None]
        # Sets of one weight are counted first, since a plain sort is several times as fast.
        labels = own.members * (own.touching.max() + 1) + own.touching
        _, firsts, ranks = np.unique(labels, return_index=True, return_inverse=True)
        keys, counts = np.unique(keys * len(firsts) + ranks[:, None, None], return_counts=True)
        distinct, alike = np.unique(keys // len(firsts), return_inverse=True)
        graphs, pairs, targets = np.unravel_index(distinct, (own.kinds, padded**2, places))
        weights = [own.weights(most) for most in largest]
        totals.append(np.transpose([np.bincount(own.numbers, x) for x in weights]))
        for order, each in enumerate(weights):
            if each.any():
                sources = ((first + graphs) * solved + order % solved) * padded**2 + pairs
                summed = np.bincount(alike, counts * each[firsts][keys % len(firsts)])
                found.append((sources, order * places + targets, summed))
        first += own.kinds
    sources, targets, summed = map(np.concatenate, zip(*found, strict=True))
    lists = sources.astype(np.int32), targets.astype(np.int32), summed.astype(real)
    return Embeddings(np.vstack(totals).astype(real), *lists)


@program(static=2, optimize=1)
def summed(
    steps: int, cell: int, embeddings: list[Embeddings], found: list[Contribution]
) -> Contribution:
    """Over all batches. The two axes over blocks become the displacement and each one's number."""
    parts = (_of_batch(steps, cell, *pair) for pair in zip(embeddings, found, strict=True))
    every = jax.tree.map(lambda *x: jnp.stack(x), *parts)
    total = jax.tree.map(lambda x: x.sum(axis=0), every)
    return total._replace(lost=every.lost.any(axis=0), weight=every.weight.min(axis=0))


def _of_batch(steps: int, cell: int, embeddings: Embeddings, found: Contribution) -> Contribution:
    orders, counts = embeddings.totals.shape[1], embeddings.totals != 0

    def by_displacement(values: Array) -> Array:
        rest = values.shape[4:]
        rows = pick(values.reshape(np.prod(values.shape[:4]), *rest), embeddings.sources)
        rows *= embeddings.weights.reshape(-1, *len(rest) * [1])
        total = jax.ops.segment_sum(rows, embeddings.targets, orders * steps * cell**2)
        return total.reshape(orders, steps, cell, cell, *rest)

    return Contribution(
        jnp.sum(embeddings.totals[..., None] * found.totals, axis=0),
        jnp.any(counts & found.lost, axis=0),
        jnp.where(counts, found.weight, 1).min(axis=0),
        *map(by_displacement, (found.hopping, found.creation, found.correlations)),
    )
