"""What all the clusters of a step share: the kept states, and their symmetries."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._lattices.cluster_shapes import tile_order
from .._lattices.point_group import PointGroupElement
from .._operators.hamiltonian import Hamiltonian, parity_of
from .._operators.mirror import Mirror, find_mirror, inherited_mirror, plain_mirror
from .._operators.symmetry import Symmetry, carried
from .._operators.terms import digits, sparse_rows
from .cluster_solver import Problem
from .kept_options import InSectors
from .kept_states import Kept, kept_states
from .tiling import Tiling
from .traced_scheme import TracedScheme

_MIXED_PARITY = 1e-4
"""A kept state has one parity to round-off over its distance from the next level, or mixes both."""
_FIRST_SHIFT = 4
"""The k-th charge shifts a level by exp(-4 - k) of the couplings. That is small beside them, and no
whole numbers of the charges cancel each other's shifts."""


class Blocks(NamedTuple):
    kept: Kept
    symmetries: dict[str, Symmetry]
    parity: Array | None
    """Both on the kept states."""
    symmetric: Array
    """Whether the kept states have those."""
    old: dict[PointGroupElement, Mirror]
    new: dict[PointGroupElement, Mirror]
    """Each element of the point group but the identity, on the old sites and on the new."""


def blocks_of(tiling: Tiling, h: Hamiltonian, scheme: TracedScheme, active: Array) -> Blocks:
    old = {
        element: find_mirror(h.terms, tiling.action(element), parity_of(h), scheme.symmetry)
        for element in list(tiling.expansion.point_group)[1:]
    }
    block, reflection, _ = tiling.expansion.clusters[0]
    mirror = plain_mirror(h.terms[0], parity_of(h)) if reflection is None else old[reflection]
    problem = Problem(sparse_rows(block, h.terms, parity_of(h)), mirror, scheme.symmetry)
    kept = kept_states(h, block, problem, scheme, active)
    symmetries, parity, symmetric = _carried(h, block.sites, kept.states)
    new = {
        element: inherited_mirror(
            own, tile_order(tiling.blocking.tile, element), kept.states, parity
        )
        for element, own in old.items()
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
        parity, holds = jnp.sign(mean), holds & (jnp.abs(mean).min() > 1 - _MIXED_PARITY)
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
        lax.stop_gradient(q).astype(like.dtype) / math.exp(k)
        for k, q in enumerate(charges, _FIRST_SHIFT)
    )
