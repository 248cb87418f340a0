"""Excitations that the bands lack, such as a bound pair, as far as one link can show them."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.connected import Network
from .._operators.terms import strides
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .contributions import Matrices

_LARGEST = 1024
"""The states of a link that is searched."""
_OF_THE_BANDS = 0.7
"""The least weight of single excitations in a state that counts as one. A pair that is as low as
they are takes a third of it; the Shastry-Sutherland triplon still has 0.8 at J′ = 0.63."""


@program(static=2, derivative=False)
def other_level(
    network: Network, bands: tuple[int, ...], matrices: Matrices
) -> tuple[Array, Array]:
    """The lowest such level above the vacuum, or infinity; and whether any is as low as the bands.

    The blocks around a link stay in their vacua, and give it a mean field.
    """
    size, cell = matrices.energies.shape[1], sum(len(link.blocks) == 1 for link in network)
    groups = [list(same) for _, same in itertools.groupby(network[cell:], lambda x: len(x.blocks))]
    own = matrices.energies[np.array([link.colours[0] for link in network[:cell]])]
    fields, stacks = own[:, :, None] * np.eye(size, dtype=own.dtype), []
    for same, colours in zip(groups, matrices.couplings, strict=True):
        terms = colours[np.array([link.colours[0] for link in same])]
        blocks = np.array([[point[-1] for point in link.blocks] for link in same])
        singles = np.outer(strides(size, blocks.shape[1]), np.arange(size))
        means = terms[:, singles[:, :, None], singles[:, None]]
        fields = fields.astype(means.dtype).at[blocks].add(means)
        stacks.append((terms, blocks, means))

    def of_link(link: tuple[Array, Any, Array]) -> Array:
        matrix, blocks, means = link
        for i, field in enumerate(fields[blocks] - means):
            before, after = (np.eye(size**n, dtype=own.dtype) for n in (i, len(means) - 1 - i))
            matrix += jnp.kron(jnp.kron(before, field), after)
        levels, states = jnp.linalg.eigh(matrix)
        weights = jnp.abs(states) ** 2
        vacuum = weights[0].argmax()
        in_bands = weights[np.outer(strides(size, len(means)), bands).ravel()].sum(axis=0)
        levels = jnp.where(np.arange(len(levels)) == vacuum, jnp.inf, levels - levels[vacuum])
        is_band = in_bands > _OF_THE_BANDS
        return jnp.stack([jnp.where(x, levels, jnp.inf).min() for x in (~is_band, is_band)])

    found = [lax.map(of_link, stack) for stack in stacks if stack[0].shape[1] <= _LARGEST]
    others, band = jnp.vstack([jnp.full(2, jnp.inf, own.dtype), *found]).T
    return others.min(), others.min() < band.min() + tolerances(own.dtype).resolution
