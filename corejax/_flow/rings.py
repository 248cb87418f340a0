"""A check of a gapped flow against the exact solution of two small rings.

Where the correlation length is short, small rings are nearly exact. They then expose what a flow
cannot see itself, such as an excitation that is bound to the open ends of its clusters.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._lattices.lattice import CHAIN, motions_of
from .._lattices.motions import action_of
from .._operators.hamiltonian import Hamiltonian, has_cell, parity_of
from .._operators.mirror import find_mirror
from .._operators.regrouping import regroup
from .._operators.terms import Terms, sparse_rows
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag
from .._step.cluster_solver import Problem, diagonalize
from .._step.inputs import scaled
from .._step.traced_scheme import TracedScheme
from .fixed_point import FixedPoint
from .result import Flow

_SITES = (6, 8)
_GAP_ERROR = 0.055
_ENERGY_ERROR = 2.8e-4
"""Relative to the couplings. Both leave room for the rings' own error."""
_CLEAR_GAP = 0.3
"""Relative to the couplings. Below it, rings may converge as slowly as 1 / length."""
_FAST, _SLOW = 0.6, (2, 4)
"""The larger ring's own error, in units of its difference from the smaller.

Slow is for the energy and the gap, which at a critical point have 1.3 and 3.
"""


def cross_checked(result: Flow, h: Hamiltonian, first: TracedScheme) -> Flow:
    """``result``, flagged where the rings contradict it, if its scheme should be that accurate."""
    if (
        not isinstance(first.block, int)
        or parity_of(h) is not None
        or has_cell(h)
        or len(h.terms[0]) != 2
    ):
        return result
    accurate = first.range >= 3 and first.block * first.range > _SITES[-1] and first.keep > 1
    if not accurate or first.contractor != "limit" or 2 * len(h.terms) > _SITES[0]:
        return result
    numbers = h.terms, result.energy, result.gap, result.fixed_point, result.status
    return dataclasses.replace(result, status=_status(*numbers))


@program(derivative=False)
def _status(terms: Terms, energy: Array, gap: Array, kind: Array, status: Array) -> Array:
    ordered = kind == FixedPoint.ORDERED
    active = (status == 0) & (ordered | (kind == FixedPoint.DISORDERED))
    constant, scale, h = scaled(
        Hamiltonian(regroup(CHAIN, tuple(jnp.where(active, t, 0) for t in terms)), {})
    )
    energy, gap = (energy - constant) / scale, gap / scale
    size = sum(jnp.abs(jnp.linalg.eigvalsh(term)).max() for term in h.terms)
    true = jnp.asarray(True)
    mirror = find_mirror(
        h.terms, action_of(CHAIN.first(len(terms)), motions_of(CHAIN.lattice)[1]), None, true
    )

    def solved(sites: int) -> Array:
        patch = CHAIN.box([sites], len(terms), periodic=True)
        levels = diagonalize(
            patch, Problem(sparse_rows(patch, h.terms), mirror, true), active
        ).energies
        return jnp.stack([levels[0] / sites, levels[1] - levels[0]])

    small, large = map(solved, _SITES)
    clear = ~ordered & (jnp.minimum(gap, large[1]) >= _CLEAR_GAP * size)
    # A state whose energy grows with the ring, such as a false vacuum, is no local excitation.
    clear &= jnp.array([True, False]) | (large[1] <= small[1]) | (gap <= large[1])
    own_error = jnp.where(clear, _FAST, jnp.array(_SLOW, scale.dtype)) * jnp.abs(large - small)
    round_off = 8 * jnp.finfo(scale.dtype).eps * jnp.abs(constant) / scale
    allowed = jnp.stack(
        [_ENERGY_ERROR * size + round_off, _GAP_ERROR * jnp.where(ordered, size, large[1])]
    )
    # On a ring, an ordered phase has a second ground state in place of a gap.
    miss = jnp.abs(jnp.stack([energy, jnp.where(ordered, 0, gap)]) - large)
    wrong = active & jnp.any(miss > jnp.maximum(allowed, own_error))
    return first_problem(status, flag(wrong, Status.RINGS_DISAGREE))
