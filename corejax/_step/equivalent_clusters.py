"""The clusters of one class, each turned to lie on the first."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.blocking import Blocking
from .._lattices.cluster_shapes import Cluster, Image, tile_order
from .._lattices.motions import Motion, action_of
from .._lattices.patch import Patch
from .._operators.hamiltonian import Hamiltonian, most_terms
from .._operators.mirror import Mirror, plain_mirror, pulled_matrix, pulled_states
from .._operators.waves import Wave, Waves
from .cluster_operators import Contracted, View, contracted
from .traced_scheme import Rules


class Blocks(NamedTuple):
    """What all the clusters of a step share."""

    h: Hamiltonian
    waves: Waves
    blocking: Blocking
    kept: Array
    parity: Array | None
    """Of the kept states."""
    old: dict[Motion, Mirror]
    new: dict[Motion, Mirror]
    """Each motion but the identity, on the old sites and on the new."""


def solve_class(
    blocks: Blocks, cluster: Cluster, rules: Rules, exact: bool, active: Array
) -> dict[int, Contracted]:
    """By the number of each cluster of the class, in its own order of the blocks."""
    views = [_view(blocks, cluster, image) for image in cluster.images]
    results = contracted(cluster.patch, len(cluster.images[0].blocks), views, rules, exact, active)
    found = {cluster.images[0].number: results[0]}
    for image, result in zip(cluster.images[1:], results[1:], strict=True):
        back = plain_mirror(result.hamiltonian[: rules.keep], blocks.parity).moving(
            np.argsort(image.blocks).tolist()
        )
        whole, observables = jax.tree.map(functools.partial(pulled_matrix, move=back), result[:2])
        found[image.number] = result._replace(hamiltonian=whole, observables=observables)
    return found


def _view(blocks: Blocks, cluster: Cluster, image: Image) -> View:
    h, motion = blocks.h, image.motion
    action = action_of(h._geometry.first(most_terms(h)), motion)
    mirror = plain_mirror(h.terms[0], h._parity)
    alike, signs = jnp.asarray(False), jnp.ones(blocks.kept.shape[1], mirror.signs.dtype)
    terms, observables, kept = h.terms, h.observables, blocks.kept
    if motion in blocks.old:
        old, new = blocks.old[motion], blocks.new[motion]
        terms = old.pulled(terms, action)
        observables = {name: old.pulled(own, action) for name, own in observables.items()}
        kept = pulled_states(kept, old.moving(tile_order(blocks.blocking.tile, motion)))
        alike, signs = new.holds, jnp.where(new.holds, new.signs, signs)
    elif cluster.reflection is not None:
        # The sectors must split the kept states too.
        mirror = blocks.old[cluster.reflection]._replace(holds=blocks.new[cluster.reflection].holds)

    def phases(name: str) -> list[Array] | None:
        firsts = [order.index(0) for _, order in action]
        wave = blocks.waves.get(name)
        return copy_phases(cluster.patch, image.cells, firsts, wave, h.terms[0])

    return View(
        terms, {n: (t, phases(n)) for n, t in observables.items()}, kept, mirror, alike, signs
    )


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
