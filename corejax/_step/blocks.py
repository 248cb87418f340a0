"""What all the clusters of a step share: the kept states, and their symmetries."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._lattices.cluster_shapes import tile_order
from .._lattices.motions import Motion
from .._operators.hamiltonian import Hamiltonian, parity_of
from .._operators.mirror import Mirror, find_mirror, inherited_mirror, plain_mirror
from .._operators.symmetry import Symmetry, carried
from .._operators.terms import digits, sparse_rows
from .cluster_solver import Problem
from .kept_options import InSectors
from .kept_states import Kept, kept_states
from .tiling import Tiling
from .traced_scheme import TracedScheme


class Blocks(NamedTuple):
    kept: Kept
    symmetries: dict[str, Symmetry]
    parity: Array | None
    """Both on the kept states."""
    symmetric: Array
    """Whether the kept states have those."""
    old: dict[Motion, Mirror]
    new: dict[Motion, Mirror]
    """Each motion but the identity, on the old sites and on the new."""


def blocks_of(tiling: Tiling, h: Hamiltonian, scheme: TracedScheme, active: Array) -> Blocks:
    old = {
        motion: find_mirror(h.terms, tiling.action(motion), parity_of(h), scheme.symmetry)
        for motion in list(tiling.expansion.motions)[1:]
    }
    block, reflection, _ = tiling.expansion.clusters[0]
    mirror = plain_mirror(h.terms[0], parity_of(h)) if reflection is None else old[reflection]
    problem = Problem(sparse_rows(block, h.terms, parity_of(h)), mirror, scheme.symmetry)
    kept = kept_states(h, block, problem, scheme, active)
    symmetries, parity, symmetric = _carried(h, block.sites, kept.states)
    new = {
        motion: inherited_mirror(own, tile_order(tiling.blocking.tile, motion), kept.states, parity)
        for motion, own in old.items()
    }
    return Blocks(kept, symmetries, parity, symmetric, old, new)


def _carried(
    h: Hamiltonian, sites: int, kept: Array
) -> tuple[dict[str, Symmetry], Array | None, Array]:
    """The symmetries and the fermion parity of the kept states, and whether they have them."""
    symmetries, parity, holds = {}, None, jnp.asarray(True)
    for name, symmetry in h.symmetries.items():
        symmetries[name], closed = carried(symmetry, sites, kept)
        holds &= closed
    if (old := parity_of(h)) is not None:
        signs = old[digits(len(old), sites)].prod(axis=1)
        mean = signs @ jnp.abs(lax.stop_gradient(kept)) ** 2
        parity, holds = jnp.sign(mean), holds & (jnp.abs(mean).min() > 1 - 1e-4)
    return symmetries, parity, holds


def charge_shift(symmetries: dict[str, Symmetry], scheme: TracedScheme, like: Array) -> Any:
    """A multiple of the charges that choose the kept states, to add to a site while it is solved.

    It changes no eigenstate, and parts the levels of other charges that would seem to interfere.
    """
    names = (
        [name for name, _ in scheme.states.charges] if isinstance(scheme.states, InSectors) else []
    )
    charges = [symmetries[name].matrix.real for name in names if not symmetries[name].order]
    return sum(
        lax.stop_gradient(q).astype(like.dtype) / math.exp(k) for k, q in enumerate(charges, 4)
    )
