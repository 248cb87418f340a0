"""Diagonalize a cluster with the cheapest solver that its symmetry allows."""

import functools

import jax.numpy as jnp

from .._description.operators import Patch, Terms, matrix, sparse_rows
from .._description.symmetry import Symmetry, sector_capacities, sectors_of
from .._kernel.batching import lazy_switch
from .._kernel.eigensolver import Sectors, Spectrum, solve_dense, solve_in_sectors

_SMALL = 64
"""Up to this many states, sectors save less time than they take to compile."""


def diagonalize(patch: Patch, terms: Terms, symmetry: Symmetry, *, pure: bool = False) -> Spectrum:
    """The spectrum of ``terms`` on ``patch``, without derivatives.

    The sizes of the sectors are only known as the flow runs, so a solver is compiled for
    each likely size. ``pure`` asks for eigenvectors that each lie in one sector.
    """
    dimension = len(terms[0])
    states = dimension**patch.sites
    if not symmetry or (states <= _SMALL and not pure):
        return solve_dense(matrix(patch, terms))
    sectors = sectors_of(symmetry, patch)
    if states <= _SMALL:
        return _in_sectors(patch, states, (terms, sectors))
    capacities = sector_capacities(dimension, patch)
    solvers = [functools.partial(_in_sectors, patch, c) for c in (*capacities, states)]
    if not pure:
        solvers[-1] = functools.partial(_whole, patch)
    too_small = jnp.sum(sectors.sizes[0] > jnp.array(capacities), dtype=jnp.int32)
    return lazy_switch(too_small, solvers, (terms, sectors))


def _in_sectors(patch: Patch, capacity: int, operand: tuple[Terms, Sectors]) -> Spectrum:
    return solve_in_sectors(sparse_rows(patch, operand[0]), operand[1], capacity)


def _whole(patch: Patch, operand: tuple[Terms, Sectors]) -> Spectrum:
    return solve_dense(matrix(patch, operand[0]))
