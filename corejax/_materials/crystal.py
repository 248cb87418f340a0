"""The magnetic ions of a crystal, with its symmetry."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._runtime.checks import positive_number
from .bonds import Bond, Bonds, Link, Orbit, Sites, allowed_by, classes_of, orbit_of
from .ions import Ion
from .structures import Atom, Structure, atoms_of, cell_of, found_symmetry, of_group, read_cif
from .translations import nearest
from .units import whole

_TOLERANCE = 0.02
"""Å. It covers a position of 1/3 that is written as 0.333."""
_OVERLAP = 1.0
"""Å. No two magnetic ions are so close."""
_TYPED = 0.2
"""Å. A position that is typed names the ion within this of it."""
_FULL = 0.995
"""An occupancy that rounds to 1.00."""


class Crystal:
    """The magnetic ions of a primitive cell, with the symmetry of the whole crystal.

    Get one from `from_cif`, `from_space_group` or `from_ase`. Their ``ions`` map the label of a
    site, or an element, to an `Ion`. All other atoms count only for the symmetry. Positions are
    equal within their ``tolerance``, in Å. A magnetic site that is partly occupied is refused,
    unless they may ``assume_full`` sites.

    Attributes:
        space_group: its symbol.
        cell: (3, 3), the vectors of the cell that was given, in Å. Positions, directions and
            (h, k, l) refer to it. Tensors are Cartesian: x lies along a, and z along c*. For ASE,
            the axes are its own.
        primitive: likewise, those of a primitive cell.
        positions: (sites, 3), in fractions of the ``cell``.
        labels, ions: of each site.
    """

    def __init__(
        self, structure: Structure, listed: list[tuple[Atom, Ion]], tolerance: float
    ) -> None:
        self.space_group, self.cell, self.primitive, rotations, translations = structure
        self._to_primitive = (self.cell @ np.linalg.inv(self.primitive)).round()
        self._atoms: list[Atom] = []
        self.ions: tuple[Ion, ...] = ()
        found = np.zeros((0, 3))
        for atom, ion in listed:
            own = atom.position @ self._to_primitive
            images = own @ rotations + translations
            # An atom on a special position is moved exactly there.
            _, cells, distances = nearest(images, own[None], self.primitive)
            own = (images - cells)[distances < 2 * tolerance].mean(axis=0)
            for number, image in enumerate([own, *own @ rotations + translations]):
                if not self._is_known(image, atom, found, 2 * tolerance):
                    inside = (image @ np.linalg.inv(self._to_primitive) + 1e-6) % 1 - 1e-6
                    found = np.vstack([found, inside @ self._to_primitive if number else image])
                    self._atoms.append(atom)
                    self.ions += (ion,)
        images, cells, _ = nearest(found @ rotations + translations[:, None], found, self.primitive)
        self._sites = Sites(self.primitive, found, rotations, images, cells)
        self.positions = (found @ np.linalg.inv(self._to_primitive)).round(12) + 0.0
        self.labels = tuple(atom.label for atom in self._atoms)
        self._classes: dict[str, tuple[Link, Orbit]] = {}

    @classmethod
    def from_cif(
        cls,
        path: str | os.PathLike[str],
        ions: Mapping[str, Ion],
        *,
        block: str | None = None,
        space_group: str | int | None = None,
        assume_full: bool = False,
        tolerance: float = _TOLERANCE,
    ) -> "Crystal":
        """From a CIF file. If that is written in P1, the symmetry is found from its atoms.

        Args:
            block: the name after ``data_``, if the file holds several structures.
            space_group: in place of the file's, as in `from_space_group`.
        """
        return cls._of(*read_cif(path, block, space_group), ions, assume_full, tolerance)

    @classmethod
    def from_space_group(
        cls,
        space_group: str | int,
        cell: Any,
        sites: Mapping[str, Any],
        ions: Mapping[str, Ion],
        *,
        tolerance: float = _TOLERANCE,
    ) -> "Crystal":
        """From the tables. Only the magnetic sites are needed.

        Args:
            space_group: a number, or a symbol in any setting, such as "P21/n" or "R-3m". One with
                two origins needs its choice, as in "Fd-3m:2".
            cell: (a, b, c, α, β, γ), in Å and degrees.
            sites: by label, one position of each, as in ``{"Cu1": (0, 0, 0.25)}``.
        """
        pairs = sites.items() if isinstance(sites, Mapping) else ()
        atoms = [
            Atom(str(label), re.sub(r"[^A-Za-z].*", "", str(label)), whole(x, f"{label!r}"), 1.0)
            for label, x in pairs
        ]
        if not atoms or any(atom.position.shape != (3,) for atom in atoms):
            raise ValueError("sites must map each label to one position: {'Cu1': (0, 0, 0.25)}.")
        vectors = cell_of(cell)
        return cls._of(vectors, atoms, of_group(space_group, vectors), ions, False, tolerance)

    @classmethod
    def from_ase(
        cls,
        atoms: Any,
        ions: Mapping[str, Ion],
        *,
        assume_full: bool = False,
        tolerance: float = _TOLERANCE,
    ) -> "Crystal":
        """From an ``ase.Atoms``. Its symmetry is found, so keep the atoms that are not magnetic."""
        return cls._of(*atoms_of(atoms), None, ions, assume_full, tolerance)

    def bonds(self, distance: float) -> Bonds:
        """The classes of bonds up to that length in Å, as a dict of `Bond` that prints as a table.

        They are named J1, J2, ... by their length, and J3a, J3b, ... if they are equally long.
        """
        found, back = Bonds(), np.linalg.inv(self._to_primitive)
        longest = positive_number(distance, "distance") or 0
        for name, (link, orbit) in classes_of(self._sites, self.cell, longest).items():
            i, j, cell = link
            found[name] = Bond(
                float(np.linalg.norm(self._sites.span(link))),
                (self.labels[i], self.labels[j]),
                tuple(self.positions[i].tolist()),
                tuple(((self.positions[j] + cell @ back).round(12) + 0.0).tolist()),
                sum(own[:2].count(i) for own in orbit.links),
                len(orbit.links),
                allowed_by(orbit.projector),
            )
        return found

    def __repr__(self) -> str:
        counts = ", ".join(f"{self.labels.count(x)} {x}" for x in dict.fromkeys(self.labels))
        return f"<Crystal {self.space_group}, with {counts} in a primitive cell>"

    @classmethod
    def _of(
        cls,
        cell: np.ndarray,
        atoms: list[Atom],
        structure: Structure | None,
        ions: Any,
        assume_full: bool,
        tolerance: float,
    ) -> "Crystal":
        tolerance = positive_number(tolerance, "tolerance") or _TOLERANCE
        given = ions.values() if isinstance(ions, Mapping) else ()
        if not given or not all(isinstance(ion, Ion) for ion in given):
            raise TypeError("ions must map labels or elements to an Ion: {'Cu': Ion(0.5, 'Cu2+')}.")
        names = list(dict.fromkeys(name for atom in atoms for name in atom[:2]))
        if unknown := [key for key in ions if key not in names]:
            raise ValueError(f"The crystal has no {unknown[0]!r}. Its atoms are {names}.")
        keys = [next((name for name in atom[:2] if name in ions), None) for atom in atoms]
        listed = [(atom, ions[key]) for atom, key in zip(atoms, keys, strict=True) if key]
        for atom, _ in listed:
            if atom.occupancy < _FULL and not assume_full:
                raise ValueError(
                    f"The magnetic site {atom.label} has an occupancy of {atom.occupancy:g}, and "
                    "disorder cannot be solved. Pass assume_full=True to fill it, or leave it out."
                )
        if structure is None:
            kinds = [(x.element, x.occupancy, key) for x, key in zip(atoms, keys, strict=True)]
            structure = found_symmetry(cell, atoms, kinds, tolerance)
        return cls(structure, listed, tolerance)

    def _is_known(
        self, position: np.ndarray, atom: Atom, sites: np.ndarray, tolerance: float
    ) -> bool:
        if not len(sites):
            return False
        number, _, distance = nearest(position, sites, self.primitive)
        other = self._atoms[number]
        if distance < _OVERLAP and (distance > tolerance or other.element != atom.element):
            raise ValueError(
                f"{other.label} and {atom.label} lie {distance:.2f} Å apart. Of a shared or split "
                "site, choose one ion. Else check the position, its digits, and the group's origin."
            )
        return bool(distance < _OVERLAP)


def sites_of(crystal: Crystal) -> Sites:
    return crystal._sites


def class_of(crystal: Crystal, key: Any) -> Orbit:
    """From the name of a class of bonds, or from the positions of the two ends of one."""
    sites = crystal._sites
    if not isinstance(key, str):
        ends = whole(key, f"The bond {key!r}")
        if ends.shape != (2, 3):
            raise ValueError(f"A bond is a name such as 'J1', or two positions; not {key!r}.")
        numbers, cells, off = nearest(ends @ crystal._to_primitive, sites.positions, sites.vectors)
        link = int(numbers[0]), int(numbers[1]), tuple((cells[1] - cells[0]).tolist())
        if off.max() > _TYPED or not sites.span(link).any():
            raise ValueError(f"{key!r} are not two magnetic ions. crystal.bonds lists positions.")
        return orbit_of(sites, link)
    if (parts := re.fullmatch(r"J([1-9]\d*)[a-z]*", key)) is None:
        raise ValueError(f"No bond is named {key!r}. They are J1, J2, ..., as crystal.bonds lists.")
    longest, shell = 3.0, re.compile(f"J{parts[1]}[a-z]*")
    while not (names := list(filter(shell.fullmatch, crystal._classes))):
        crystal._classes = classes_of(sites, crystal.cell, longest := 1.3 * longest)
    if key not in names:
        raise ValueError(f"No bond is named {key!r}. Those of that length are {names}.")
    return crystal._classes[key][1]


def sites_named(crystal: Crystal, key: Any) -> list[int]:
    """The first of each class of sites with that label or element; of all classes for None."""
    firsts, atoms = np.unique(crystal._sites.images.min(axis=0)).tolist(), crystal._atoms
    if not (found := [i for i in firsts if key is None or key in atoms[i][:2]]):
        raise ValueError(f"No magnetic site is named {key!r}, only {sorted({*crystal.labels})}.")
    return found
