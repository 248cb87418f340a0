"""What all the clusters of a step share: the kept states, and their symmetries."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.cluster_shapes import blocks_in
from .._operators.hamiltonian import Hamiltonian, parity_of
from .._operators.mirror import Mirror, find_mirrors, inherited_mirrors, plain_mirror
from .._operators.symmetry import Symmetry, carried
from .._operators.terms import digits, sparse_rows
from .._runtime.precision import tolerances
from .cluster_solver import Problem
from .kept_options import InSectors
from .kept_states import Kept, kept_states, of_all_blocks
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
    old: Mirror
    new: Mirror
    """With a first axis over the point group: its elements on the old sites, and on the new."""


def blocks_of(tiling: Tiling, h: Hamiltonian, scheme: TracedScheme, active: Array) -> Blocks:
    blocking, elements, parity = tiling.blocking, list(tiling.expansion.point_group), parity_of(h)
    old = find_mirrors(h.terms, list(map(tiling.action, elements)), parity, scheme.symmetry)
    found = []
    for kind, (block, _, element, *_) in enumerate(tiling.expansion.blocks):
        mirror = plain_mirror(h.terms[0], parity)
        if element is not None:
            mirror = Mirror(old.signs[element], old.holds[element], parity)
        problem = Problem(sparse_rows(block, h.terms, parity), mirror, scheme.symmetry)
        found.append(kept_states(h, block, kind, problem, scheme, active))
    kept = of_all_blocks(found)
    symmetries, parity, symmetric = _carried(h, blocking.each, kept.states)
    landed = (blocks_in(blocking, list(map(element, blocking.tile))) for element in elements)
    owners, orders = map(np.array, zip(*landed, strict=True))
    new = inherited_mirrors(old, owners[..., -1], orders, kept.states, parity)
    return Blocks(kept, symmetries, parity, symmetric, old, new)


def _carried(
    h: Hamiltonian, sites: int, kept: Array
) -> tuple[dict[str, Symmetry], Array | None, Array]:
    """The symmetries and the fermion parity of the kept states, and if all blocks have those."""
    symmetries, parity, holds = {}, None, jnp.asarray(True)
    for name, symmetry in h.symmetries.items():
        every, closed = zip(*(carried(symmetry, sites, own) for own in kept), strict=True)
        symmetries[name], holds = every[0], holds & jnp.stack(closed).all()
        for first, *others in zip(*map(jax.tree.leaves, every), strict=True):
            for other in others:
                holds &= jnp.abs(other - first).max() <= tolerances(kept.dtype).resolution
    if (old := parity_of(h)) is not None:
        signs = old[digits(len(old), sites)].prod(axis=1)
        mean = signs @ jnp.abs(lax.stop_gradient(kept)) ** 2
        parity = jnp.sign(mean[0])
        holds &= (parity * mean).min() > 1 - _MIXED_PARITY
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
