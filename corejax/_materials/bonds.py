"""Bonds in classes by symmetry, and the couplings that a class allows.

An operation that takes one bond to another turns its tensor J into R J Rᵀ, and transposes that if
it swaps the ends. A site is a bond of length zero, so g-tensors and anisotropies go the same way.
"""

import dataclasses
import itertools
import string
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._operators.expression import signed_sum
from .._runtime.tables import as_text

Link = tuple[int, int, tuple[int, ...]]
"""From a site of cell 0 to a site in that primitive cell."""
EPSILON = np.array([[np.cross(a, b) for b in np.eye(3)] for a in np.eye(3)])
"""``EPSILON @ D`` is the tensor of D·(S × S')."""
_ONE_SHELL = 2e-3
"""Å. Classes whose lengths differ by less share a number, and get letters."""
_MOST_LINKS = 20000
"""Sorting so many takes about a second. It ends the search for a name such as J999."""
_ROUND_OFF = 1e-12
"""Products of a few rotations are exact to well within this."""


class Sites(NamedTuple):
    """The magnetic ones of a primitive cell, with the space group."""

    vectors: np.ndarray
    positions: np.ndarray
    """In fractions of those."""
    rotations: np.ndarray
    """As in a `Structure`."""
    images: np.ndarray
    cells: np.ndarray
    """(operations, sites) both: the site that each goes to, and its cell."""

    @property
    def turns(self) -> np.ndarray:
        """The rotations, for Cartesian columns."""
        return cleaned(np.linalg.solve(self.vectors, self.rotations @ self.vectors).mT)

    def span(self, link: Link) -> np.ndarray:
        """Cartesian, from its start to its end."""
        return (self.positions[link[1]] + link[2] - self.positions[link[0]]) @ self.vectors


class Orbit(NamedTuple):
    """The images of one link."""

    links: list[Link]
    """Each once, as `upright` has it."""
    maps: np.ndarray
    """(links, 3, 3, 3, 3): from a tensor on the link itself to its allowed part on each."""
    projector: np.ndarray
    """(3, 3, 3, 3): on the tensors that are allowed."""


def cleaned(x: np.ndarray) -> np.ndarray:
    """Of numbers of order one. A zero that is exact keeps the charges conserved."""
    return np.where(np.abs(x - x.round()) < _ROUND_OFF, x.round(), x) + 0.0


def upright(link: Link) -> tuple[Link, bool]:
    """The same for both its directions; and whether that is the other one."""
    back = link[1], link[0], tuple(-x for x in link[2])
    return (back, True) if back < link else (link, False)


def orbit_of(sites: Sites, link: Link) -> Orbit:
    i, j, cell = link
    steps = np.array(cell) @ sites.rotations + sites.cells[:, j] - sites.cells[:, i]
    ends = sites.images[:, i].tolist(), sites.images[:, j].tolist(), map(tuple, steps.tolist())
    maps: dict[Link, list[np.ndarray]] = {}
    for image, turn in zip(zip(*ends, strict=True), sites.turns, strict=True):
        image, swapped = upright(image)
        both = np.einsum("ac,bd->abcd", turn, turn)
        maps.setdefault(image, []).append(both.swapaxes(0, 1) if swapped else both)
    means = {image: cleaned(np.mean(own, axis=0)) for image, own in maps.items()}
    own, swapped = upright(link)
    projector = means[own].swapaxes(0, 1) if swapped else means[own]
    return Orbit(list(means), np.array(list(means.values())), projector)


def classes_of(sites: Sites, cell: np.ndarray, longest: float) -> dict[str, tuple[Link, Orbit]]:
    """Up to that length, by name: one link of each, with its images.

    Of equally long ones, that comes first whose middle is closest to another magnetic ion.
    """
    in_cell, seen, found = np.linalg.inv(cell), set[Link](), list[Any]()
    links = list(_links(sites, longest + 2 * _ONE_SHELL))
    around = {
        i: np.array([sites.span(x) for x in own])
        for i, own in itertools.groupby(links, lambda x: x[0])
    }
    for link in sorted(links, key=lambda x: (x[0], *(-sites.span(x) @ in_cell).round(3))):
        if upright(link)[0] not in seen:
            seen.update((orbit := orbit_of(sites, link)).links)
            span = sites.span(link)
            middle = np.linalg.norm(around[link[0]] - span / 2, axis=1).min()
            found.append((np.linalg.norm(span), round(middle, 2), len(found), link, orbit))
    shells: list[list[Any]] = []
    for own in sorted(found):
        if not shells or own[0] > shells[-1][0][0] + _ONE_SHELL:
            shells.append([])
        shells[-1].append(own)
    return {
        f"J{number}{letter * (len(shell) > 1)}": own[3:]
        for number, shell in enumerate(shells, 1)
        if shell[0][0] <= longest + _ONE_SHELL
        for letter, own in zip(_letters(), sorted(shell, key=lambda x: x[1:3]), strict=False)
    }


def _letters() -> Iterator[str]:
    for length in itertools.count(1):
        yield from map("".join, itertools.product(string.ascii_lowercase, repeat=length))


def _links(sites: Sites, longest: float) -> Iterator[Link]:
    """In both directions."""
    count = len(sites.positions)
    if count**2 * 4 * longest**3 / abs(np.linalg.det(sites.vectors)) > _MOST_LINKS:
        raise ValueError(f"There are too many bonds within {longest:.3g} Å. Ask for shorter ones.")
    reach = np.ceil(longest * np.linalg.norm(np.linalg.inv(sites.vectors), axis=0) + 0.5)
    cells = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach.astype(int)))))
    for i, j in np.ndindex(count, count):
        apart = sites.positions[j] - sites.positions[i]
        own = cells - apart.round().astype(int)
        lengths = np.linalg.norm((apart + own) @ sites.vectors, axis=1)
        yield from ((i, j, tuple(x)) for x in own[(lengths > 0) & (lengths <= longest)].tolist())


def allowed_by(projector: np.ndarray) -> np.ndarray:
    """(couplings, 3, 3): symmetric tensors, then antisymmetric. Each is 1 where the rest are 0."""
    units = np.eye(9).reshape(3, 3, 3, 3)
    pairs = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)
    symmetric = [np.maximum(units[a, b], units[b, a]) for a, b in pairs]
    found = []
    for tensors in np.array(symmetric), EPSILON:
        rows = np.einsum("abcd,kcd->kab", projector, tensors).reshape(-1, 9)
        ranks = [np.linalg.matrix_rank(rows[: n + 1], 1e-6) for n in range(len(rows))]
        free = np.flatnonzero(np.diff(ranks, prepend=0))
        places = tensors.reshape(-1, 9).argmax(axis=1)[free]
        found.append(np.linalg.solve(rows[free][:, places], rows[free]))
    return cleaned(np.vstack(found)).reshape(-1, 3, 3)


def form_of(allowed: np.ndarray) -> tuple[str, str]:
    """With a letter for each coupling: the symmetric tensor, and the vector of the rest."""

    def entry(coefficients: np.ndarray) -> str:
        return signed_sum(zip(coefficients.round(6), string.ascii_uppercase, strict=False))

    symmetric, vector = (allowed + allowed.mT) / 2, np.tensordot(EPSILON, allowed.T, 2) / -2
    rows = (f"[{', '.join(map(entry, row))}]" for row in np.moveaxis(symmetric, 0, -1))
    return f"[{', '.join(rows)}]", f"({', '.join(map(entry, vector))})"


@dataclasses.dataclass(frozen=True, eq=False)
class Bond:
    """One bond of a class. A tensor or a vector that is given for the class is that of this bond.

    Attributes:
        distance: in Å.
        ions: the labels of its two ends.
        start, end: in fractions of the crystal's ``cell``.
        neighbours: how many such bonds meet at its start.
        count: how many a primitive cell has.
        allowed: (couplings, 3, 3), a basis of the exchange tensors that its symmetry allows.
    """

    distance: float
    ions: tuple[str, str]
    start: tuple[float, ...]
    end: tuple[float, ...]
    neighbours: int
    count: int
    allowed: np.ndarray = dataclasses.field(repr=False)

    @property
    def form(self) -> str:
        """The exchange and the Dzyaloshinskii-Moriya vector that are allowed, in letters."""
        return "exchange {}, dm {}".format(*form_of(self.allowed))


class Bonds(dict[str, Bond]):
    """The classes by name. It prints as a table."""

    def __repr__(self) -> str:
        def place(position: tuple[float, ...]) -> str:
            return f"({', '.join(f'{round(x, 4) + 0:g}' for x in position)})"

        titles = "name", "Å", "ions", "neighbours", "a cell", "couplings", "from", "to"
        rows = [
            (name, f"{x.distance:.3f}", "-".join(x.ions), x.neighbours, x.count, len(x.allowed))
            + (place(x.start), place(x.end))
            for name, x in self.items()
        ]
        columns: Any = {title: [str(row[i]) for row in rows] for i, title in enumerate(titles)}
        return as_text(columns)
