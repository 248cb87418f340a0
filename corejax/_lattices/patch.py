"""A finite piece of a lattice."""

import dataclasses

Placements = tuple[tuple[int, ...], ...]
"""The sites of each copy of one term."""


@dataclasses.dataclass(frozen=True)
class Patch:
    """Finitely many sites, and where each term fits on them.

    Site 0 is the most significant digit of a basis state's index, as in ``kron``.
    """

    sites: int
    placements: tuple[Placements, ...]
    mirror: tuple[int, ...]
    """The image of each site under the patch's reflection."""
    cells: tuple[tuple[int, ...], ...]
    """The cell of each site."""
    point_group: tuple[tuple[int, ...], ...] = ()
    """As ``mirror``, for each rotation and reflection that maps the patch on itself."""


def within_blocks(patch: Patch, block: int) -> Patch:
    """The patch without the terms between its blocks of that many sites."""
    placements = tuple(
        tuple(copy for copy in where if len({site // block for site in copy}) == 1)
        for where in patch.placements
    )
    return dataclasses.replace(patch, placements=placements)


def block_of(patch: Patch, sites: range) -> Patch:
    """Those sites alone, numbered from zero."""
    placements = tuple(
        tuple(tuple(i - sites[0] for i in copy) for copy in where if set(copy) <= set(sites))
        for where in patch.placements
    )
    return dataclasses.replace(patch, sites=len(sites), placements=placements)
