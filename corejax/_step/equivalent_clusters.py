"""Clusters that a rotation or a reflection maps on each other, each turned to lie on the first.

One program then serves them all. If the Hamiltonian and the kept states look the same from both,
so does the solution, and it is reused.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.cluster_shapes import Cluster, Image, tile_order
from .._lattices.patch import Patch
from .._operators.mirror import Mirror, plain_mirror, pulled_matrix, pulled_states
from .._operators.terms import Terms
from .._operators.waves import Wave
from .blocks import Blocks
from .tiling import Tiling


class View(NamedTuple):
    """A cluster, turned to lie on the first of its class."""

    terms: Terms
    kept: Array
    mirror: Mirror
    alike: Array
    """Whether it equals the first, once each kept state is multiplied by its entry of ``signs``."""
    signs: Array


def views_of(
    tiling: Tiling, cluster: Cluster, blocks: Blocks, terms: Terms, parity: Array | None
) -> list[View]:
    def view(image: Image) -> View:
        mirror, kept = plain_mirror(terms[0], parity), blocks.kept.states
        alike, signs = jnp.asarray(False), jnp.ones(kept.shape[1], mirror.signs.dtype)
        if image.element in blocks.old:
            old, new = blocks.old[image.element], blocks.new[image.element]
            kept = pulled_states(kept, old.moving(tile_order(tiling.blocking.tile, image.element)))
            alike, signs = new.holds, jnp.where(new.holds, new.signs, signs)
        elif cluster.reflection is not None:
            # The sectors must split the kept states too.
            holds = blocks.new[cluster.reflection].holds
            mirror = blocks.old[cluster.reflection]._replace(holds=holds)
        return View(turned(tiling, image, blocks, terms), kept, mirror, alike, signs)

    return list(map(view, cluster.images))


def turned(tiling: Tiling, image: Image, blocks: Blocks, terms: Terms) -> Terms:
    if image.element not in blocks.old:
        return terms
    return blocks.old[image.element].pulled(terms, tiling.action(image.element))


def turned_back(cluster: Cluster, blocks: Blocks, matrices: Sequence[Array]) -> dict[int, Array]:
    """By the number of each cluster of the class, its matrix in its own order of the blocks."""
    found = {cluster.images[0].number: matrices[0]}
    for image, matrix in zip(cluster.images[1:], matrices[1:], strict=True):
        site = plain_mirror(blocks.kept.states.T, blocks.parity)
        found[image.number] = pulled_matrix(matrix, site.moving(np.argsort(image.blocks).tolist()))
    return found


def each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``function`` of each item, compiled once for all."""
    if len(items) == 1:
        return [function(items[0])]
    results = lax.map(function, stacked(items))
    return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(items))]


def stacked(items: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *items)


def copy_phases(
    patch: Patch,
    cells: tuple[tuple[int, ...], ...],
    firsts: list[int],
    wave: Wave | None,
    like: Array,
) -> list[Array] | None:
    """For each term, the wave at that site of each copy which ``firsts`` names."""
    if wave is None:
        return None
    starts = (
        [copy[i] for copy in where] for where, i in zip(patch.placements, firsts, strict=True)
    )
    return [wave.phase(np.array(cells)[sites], like) for sites in starts]
