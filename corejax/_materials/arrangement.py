"""The smallest lattice that holds the bonds which have a coupling.

Heisenberg exchange may repeat sooner than the crystal, and uncoupled layers or chains need fewer
dimensions. Both make the clusters far cheaper. Only the kinds of coupling decide, not their sizes.
"""

from typing import Any, NamedTuple

import numpy as np

from .._lattices.lattice import Lattice
from .bonds import Link, Sites, upright
from .translations import nearest, short_basis

_SAME_PLACE = 1e-3
"""Å. A smaller shift changes no intensity that can be measured."""
Pattern = dict[Link, np.ndarray]
"""For each link of a class, whatever must be equal on two for their couplings to be."""


class Arrangement(NamedTuple):
    lattice: Lattice | None
    """None for a chain of single sites."""
    originals: list[int]
    """The crystal's site that each of its own is."""
    translations: np.ndarray
    positions: np.ndarray
    """Its vectors and its sites, in space."""
    ends: dict[Link, Any]
    """The two positions of each of the crystal's links, but for those that repeat another."""

    @property
    def sites(self) -> tuple[tuple[int, ...], ...]:
        return ((0,),) if self.lattice is None else self.lattice.sites


def arranged(sites: Sites, kinds: list[Any], patterns: list[Pattern]) -> Arrangement:
    """Sites of different ``kinds`` are not alike."""
    shifts = _translations(sites, kinds, patterns)
    firsts, count = np.min(shifts, axis=0), len(shifts)
    originals, numbers = np.unique(firsts, return_inverse=True)
    # From here on, steps count in these smaller vectors.
    vectors = sites.vectors / count
    offsets = (count * (sites.positions - sites.positions[firsts])).round().astype(int)
    links: dict[Link, tuple[Link, Link]] = {}
    for link in sorted({x for own in patterns for x in own}, key=lambda x: _length(sites, x)):
        i, j, cell = link
        step = count * np.array(cell) + offsets[j] - offsets[i]
        own = int(numbers[i]), int(numbers[j]), tuple(step.tolist())
        links.setdefault(upright(own)[0], (link, own))

    # The shortest bonds come to lie within the cell, and the others then span the translations.
    pieces, moves = np.arange(len(originals)), np.zeros((len(originals), 3), int)
    for _, (i, j, step) in links.values():
        if pieces[i] != pieces[j]:
            moves[pieces == pieces[j]] += step + moves[i] - moves[j]
            pieces[pieces == pieces[j]] = pieces[i]
    steps = np.array([step + moves[i] - moves[j] for _, (i, j, step) in links.values()])
    translations = short_basis(steps, vectors) @ vectors
    positions = sites.positions[originals] @ sites.vectors + moves @ vectors

    # A chain's sites would be its whole cells, so one of several gets a second, empty direction.
    rank = len(translations)
    spare = np.linalg.svd(translations)[2][rank:] * np.linalg.norm(sites.vectors)
    translations = np.vstack([translations, spare])[: max(rank, 1 + (len(originals) > 1))]
    cells = (steps.reshape(-1, 3) @ vectors @ np.linalg.pinv(translations)).round().astype(int)
    keep = len(translations) + (len(originals) > 1)
    ends = {
        link: ((*len(cell) * [0], i)[:keep], (*cell, j)[:keep])
        for (link, (i, j, _)), cell in zip(links.values(), cells.tolist(), strict=True)
    }
    lattice = _lattice(translations, positions, [x for x in ends.values() if x[0] != x[1]])
    return Arrangement(lattice, originals.tolist(), translations, positions, ends)


def _length(sites: Sites, link: Link) -> tuple[float, Link]:
    return round(float(np.linalg.norm(sites.span(link))), 3), link


def _translations(sites: Sites, kinds: list[Any], patterns: list[Pattern]) -> list[np.ndarray]:
    """Those that the couplings have, as the site that each goes to."""
    found = []
    for shift in sites.positions - sites.positions[0]:
        images, cells, off = nearest(sites.positions + shift, sites.positions, sites.vectors)

        def keeps(own: Pattern, link: Link, images: Any = images, cells: Any = cells) -> bool:
            i, j, cell = link
            image, swapped = upright((images[i], images[j], tuple(cell + cells[j] - cells[i])))
            tensors = own[link].swapaxes(0, 1) if swapped else own[link]
            return image in own and np.allclose(own[image], tensors)

        alike = off.max() < _SAME_PLACE and [kinds[i] for i in images] == kinds
        if alike and all(keeps(own, link) for own in patterns for link in own):
            found.append(images)
    return found


def _lattice(translations: np.ndarray, positions: np.ndarray, bonds: list[Any]) -> Lattice | None:
    if len(translations) == 1:
        return None
    axes = np.eye(3)
    if len(translations) == 2:
        axes, triangle = np.linalg.qr(translations.T)
        axes = axes * np.sign(triangle.diagonal())
    # A lattice needs a bond, even if its ions are free.
    return Lattice(translations @ axes, bonds or [((0, 0, 0), (1, 0, 0))], positions @ axes)
