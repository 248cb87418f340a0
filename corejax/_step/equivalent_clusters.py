"""Isomorphic clusters, each relabelled to lie on the first of its class.

One program then serves them all. If the terms and the kept states look the same from two of them,
so does the solution, and it is reused. That is seen in the numbers, so it holds under ``jit`` too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.sparse import pick
from .._lattices.cluster_shapes import Cluster, blocks_in
from .._lattices.patch import Patch
from .._operators.mirror import Mirror, plain_mirror, pulled_each, pulled_kept
from .._operators.terms import Terms
from .._operators.waves import Wave
from .._runtime.precision import tolerances
from .blocks import Blocks
from .tiling import Tiling


class View(NamedTuple):
    """A cluster that lies on the first of its class. Those of a class share a first axis."""

    terms: Terms
    """One for each of the patch's placements."""
    kept: Array
    """(blocks, states, keep)"""
    mirror: Mirror
    alike: Array
    """Whether an earlier one has the same solution."""
    source: Array
    """The number of that one, or else its own."""

    @property
    def products(self) -> Any:
        """(N, m): of the kept states."""
        kron: Any = np.kron if isinstance(self.kept, np.ndarray) else jnp.kron
        return functools.reduce(kron, list(self.kept))


def views_of(
    tiling: Tiling, cluster: Cluster, blocks: Blocks, terms: Terms, symmetric: Array
) -> View:
    """Unless ``symmetric``, each is solved on its own."""
    images, old = cluster.images, blocks.old
    owners, orders = zip(*(blocks_in(tiling.blocking, x.points) for x in images), strict=True)
    signs = pick(old.signs, np.array([image.element for image in images]))
    kinds = np.array(owners)[..., -1]
    kept = pulled_kept(blocks.kept.states, kinds, np.array(orders), signs, old.parity)
    terms = relabelled(cluster, blocks, terms)

    def matches(others: np.ndarray) -> Array:
        own, states = lax.stop_gradient((terms, kept))
        flat, tolerance = [x.reshape(len(x), -1) for x in own], tolerances(kept.dtype)
        entries, theirs = jnp.concatenate(flat, axis=1), states[others]
        outside = states - theirs @ (theirs.conj().mT @ states)
        same = jnp.abs(entries - entries[others]).max(axis=1) <= tolerance.symmetry
        return symmetric & same & (jnp.abs(outside).max(axis=(1, 2, 3)) <= tolerance.input)

    source = numbers = jnp.arange(len(images), dtype=jnp.int32)
    twins = np.array([image.twin for image in images], np.int32)
    if len(images) > 1:
        source = jnp.where(matches(0 * twins), 0, source) if twins.any() else source
        source = jnp.where(matches(twins), source[twins], source)

    mirror = plain_mirror(terms[0][0], old.parity)
    mirrors = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(images), *x.shape)), mirror)
    if (element := cluster.reflection) is not None:
        # The sectors must split the kept states too.
        mirrors = mirrors._replace(
            signs=mirrors.signs.at[0].set(old.signs[element]),
            holds=(numbers == 0) & blocks.new.holds[element],
        )
    return View(terms, kept, mirrors, source != numbers, source)


def relabelled(cluster: Cluster, blocks: Blocks, terms: Terms) -> Terms:
    """An operator's terms as each image has them, with a first axis over those."""
    signs = pick(blocks.old.signs, np.array([image.element for image in cluster.images]))
    return tuple(
        term
        for stack in pulled_each(terms, cluster.actions, signs, blocks.old.parity)
        for term in stack.swapaxes(0, 1)
    )


def turned_back(
    tiling: Tiling, cluster: Cluster, blocks: Blocks, matrices: Array
) -> dict[int, Array]:
    """By the number of each cluster of the class, its matrix in its own order of the blocks."""
    every = (blocks_in(tiling.blocking, image.points)[0] for image in cluster.images)
    actions = [((i, tuple(map(own.index, sorted(own)))),) for i, own in enumerate(every)]
    signs = jnp.ones((len(actions), blocks.kept.states.shape[-1]), matrices.real.dtype)
    (found,) = pulled_each(tuple(matrices), actions, signs, blocks.parity)
    return {image.number: own for image, own in zip(cluster.images, found[:, 0], strict=True)}


def mapped(function: Callable[[Any], Any], stack: Any) -> Any:
    """``function`` of each member of the first axis, compiled once for all."""
    if len(jax.tree.leaves(stack)[0]) > 1:
        return lax.map(function, stack)
    return jax.tree.map(lambda x: x[None], function(member(stack, 0)))


def each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`mapped` for a list."""
    results = mapped(function, stacked(items))
    return [member(results, i) for i in range(len(items))]


def member(stack: Any, number: Any) -> Any:
    return jax.tree.map(lambda x: x[number], stack)


def stacked(items: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *items)


def copy_phases(
    patch: Patch, cells: Any, firsts: Sequence[int], wave: Wave | None, like: Array
) -> list[Array] | None:
    """For each term, the wave at that site of each copy which ``firsts`` names."""
    if wave is None:
        return None
    starts = (
        [copy[i] for copy in where] for where, i in zip(patch.placements, firsts, strict=False)
    )
    return [wave.phase(np.array(cells)[sites], like) for sites in starts]
