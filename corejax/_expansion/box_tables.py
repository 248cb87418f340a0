"""A box as data, so that boxes of one size share their programs.

A smaller box is padded in front with blocks that stay in their first state. Its states are then
those of the padded box with the lowest codes.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.patch import Patch
from .._lattices.points import Shape
from .._operators.terms import Terms, front_orders
from .boxes import Sides, patch_of


class Model(NamedTuple):
    """The Hamiltonian about its reference, as one box sees it.

    First axes run over the sublattices.
    """

    terms: tuple[Any, ...]
    reference: Any
    """(sublattices, D)"""
    excitations: Any
    """(sublattices, slots, D)"""
    sublattices: Any
    """(blocks,): that of each, after those of any padding."""
    parity: Any

    def is_finite(self) -> bool:
        """Only for NumPy's arrays. Symmetries cannot be read from terms with a NaN."""
        return all(np.isfinite(x).all() for x in jax.tree.leaves(self))


class Copies(NamedTuple):
    """Of an operator's terms of one size. There is room for one of each term on each block."""

    orders: Any
    """(copies, blocks): the blocks of each copy, and then the others."""
    terms: Any
    """(copies,): which term it is, or -1 for none."""


class Box(NamedTuple):
    present: Any
    """(blocks,): false for the padding."""
    mirror: Any
    """(blocks,): where each lands when all axes are reversed."""
    copies: tuple[tuple[Copies, ...], ...]
    """For the Hamiltonian and for each observable, by rising size as far as any could fit."""

    def matrices(self, number: int, terms: Terms, sublattices: Any) -> list[tuple[Any, Array]]:
        """For that operator's terms of each size: the ``orders``, and the matrix of each copy.

        The terms have a first axis over the sublattices, of which each block has one.
        """
        found, sublattices = [], jnp.asarray(sublattices)
        sizes = itertools.groupby(terms, lambda term: term.shape)
        for (orders, which), (_, alike) in zip(self.copies[number], sizes, strict=False):
            stack = jnp.stack(list(alike))
            chosen = stack[which, sublattices[orders[:, 0]]]
            found.append((orders, jnp.where((which >= 0)[:, None, None], chosen, 0)))
        return found


@functools.lru_cache(maxsize=1024)
def box_of(sides: Sides, shapes: tuple[tuple[Shape, ...], ...], blocks: int) -> Box:
    """Padded to so many ``blocks``, for operators with these ``shapes``."""
    patches = [patch_of(sides, own) for own in shapes]
    padding = blocks - patches[0].sites

    def copies_of(patch: Patch, shapes: tuple[Shape, ...]) -> tuple[Copies, ...]:
        found, pairs = [], zip(shapes, patch.placements, strict=True)
        for size, alike in itertools.groupby(pairs, lambda pair: len(pair[0])):
            if size > blocks:
                break
            every = [where for _, where in alike]
            listed = [(np.add(x, padding), i) for i, where in enumerate(every) for x in where]
            listed += (blocks * len(every) - len(listed)) * [((), -1)]
            places, terms = zip(*listed, strict=True)
            found.append(Copies(front_orders(blocks, places), np.array(terms, np.int32)))
        return tuple(found)

    mirror = np.r_[:padding, np.add(patches[0].mirror, padding)].astype(np.int32)
    return Box(np.arange(blocks) >= padding, mirror, tuple(map(copies_of, patches, shapes)))
