"""The blocks that a model's couplings suggest."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._lattices.blocking import Block, blocking_of
from .._lattices.groups import Groups, joined_by
from .._lattices.lattice import Geometry
from .._lattices.points import Shape
from .blocks import Sites, on_blocks, pieces_of, single

_LARGEST = 32
"""The states of a block that nobody has asked for."""


def sites_of(geometry: Geometry, block: Block | Groups, parity: np.ndarray, noise: float) -> Sites:
    return Sites(geometry, blocking_of(geometry.lattice, block), parity, noise)


def found_blocks(
    geometry: Geometry, parts: Sequence[Sequence[np.ndarray]], parity: np.ndarray, noise: float
) -> Groups:
    """Single sites, or the pieces that the strongest bonds join, or the bonds of any one strength.

    If the Hamiltonian is its one part, the blocks are those with the largest gap for their
    couplings to others. Else the couplings are unknown: of the blocks with a gap, those of
    several sites are preferred, and of those the ones within a cell.
    """
    lattice, singles = geometry.lattice, joined_by(geometry.lattice, [])
    assert singles is not None
    weights = 1 + np.random.default_rng(0).random(len(parts))
    terms: Any = [
        sum(w * x for w, x in zip(weights, own, strict=True)) for own in zip(*parts, strict=True)
    ]
    terms = [term + np.conj(term).T for term in terms]
    bonds: dict[float, list[Shape]] = {}
    for points, matrix in pieces_of(sites_of(geometry, singles, parity, noise), terms):
        if len(points) == 2:
            bonds.setdefault(float(f"{np.linalg.norm(matrix):.5g}"), []).append(points)
    classes = [bonds[strength] for strength in sorted(bonds, reverse=True)]
    tried = (joined_by(lattice, own) for own in [*classes, *itertools.accumulate(classes)])
    small = [x for x in tried if x is not None and len(parity) ** len(x.blocks[0]) <= _LARGEST]

    def merit(groups: Groups) -> tuple[float, ...]:
        sites = sites_of(geometry, groups, parity, noise)
        found = on_blocks(sites, [terms])
        own = [found.pop(single(sites, i), np.zeros((1, 2, 2)))[0] for i in range(sites.blocks)]
        gap = min(np.diff(np.linalg.eigvalsh(x)[:2]).sum() for x in own)
        if len(parts) == 1:
            return (
                gap * sites.blocks / (noise + sum(np.linalg.norm(x[0], 2) for x in found.values())),
            )
        return gap > noise**0.5, sites.each > 1, not np.array(sites.blocking.tile)[:, :-1].any()

    return max(dict.fromkeys([singles, *small]), key=merit) if small else singles
