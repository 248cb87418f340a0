"""A crystal structure with its symmetry, from a CIF file, a space group or ASE.

gemmi reads the files and knows the space groups by name. spglib finds a group that is not given.
"""

import os
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._runtime.packages import package
from .translations import nearest, short_basis
from .units import whole

_STRAIN = 5e-3
"""How far a cell may be from the shape that its group asks for, as a share of its squared sides."""
_CELL = [f"_cell_length_{x}" for x in "abc"] + [
    f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")
]


class Atom(NamedTuple):
    label: str
    element: str
    position: np.ndarray
    """In fractions of the cell that was given."""
    occupancy: float


class Structure(NamedTuple):
    group: str
    cell: np.ndarray
    primitive: np.ndarray
    """Both as rows, in Å."""
    rotations: np.ndarray
    translations: np.ndarray
    """Fractions x of the primitive cell go to x @ rotation + translation."""


def read_cif(
    path: str | os.PathLike[str], name: str | None, space_group: Any
) -> tuple[np.ndarray, list[Atom], Structure | None]:
    """The cell and the atoms of the block of that ``name``. A file in P1 leaves its group open."""
    gemmi = package("gemmi")
    # Only names and remarks hold other letters than ASCII's, and the syntax allows them nowhere.
    text = unicodedata.normalize("NFKC", Path(path).read_text("utf-8-sig", "replace"))
    text = text.replace("\N{MINUS SIGN}", "-").encode("ascii", "replace").decode()
    header = "" if re.search(r"^\s*data_", text, re.I | re.M) else "data_unnamed "
    try:
        # Databases repeat tags, which matters only for those of the structure.
        document = gemmi.cif.read_string(header + text, check_level=0)
    except (ValueError, RuntimeError) as error:
        cause = str(error).replace("string:", "line ")
        raise ValueError(f"{path} breaks the syntax of CIF, at {cause}. Mend it there.") from None
    blocks = [x for x in document if len(x.find_values("_atom_site_fract_x"))]
    if not blocks:
        raise ValueError(f"{path} lists no atoms: it has no _atom_site_fract_x.")
    if len(chosen := [x for x in blocks if name in (None, x.name)]) != 1:
        names = [x.name for x in blocks]
        raise ValueError(f"{path} holds the structures {names}. Name just one in block=.")
    (block,) = chosen
    tags = [tag.lower() for x in block for tag in (x.loop.tags if x.loop else (x.pair or ())[:1])]
    if twice := [tag for tag in (*_CELL, "_atom_site_fract_x") if tags.count(tag) > 1]:
        raise ValueError(f"{path} has {twice[0]} twice. Give each structure its own data_ line.")

    numbers = [
        gemmi.cif.as_number(block.find_value(tag) or ("90" if "angle" in tag else "?"))
        for tag in _CELL
    ]
    if np.isnan(numbers).any():
        raise ValueError(f"{path} gives no number for {_CELL[np.isnan(numbers).argmax()]}.")
    cell, small = cell_of(numbers), gemmi.make_small_structure_from_block(block)
    atoms = [Atom(x.label, x.element.name, np.array(x.fract.tolist()), x.occ) for x in small.sites]
    axes = [len(block.find_values(f"_atom_site_{x}")) for x in ("label", "fract_y", "fract_z")]
    if not all(axes):
        raise ValueError(f"{path} needs _atom_site_label, and _atom_site_fract_x, _y and _z.")
    for atom in atoms:
        if np.isnan([*atom.position, atom.occupancy]).any():
            raise ValueError(f"In {path}, the position or occupancy of {atom.label} is no number.")

    if space_group is not None:
        return cell, atoms, of_group(space_group, cell)
    code = block.find_value("_space_group_IT_coordinate_system_code") or ""
    named = small.spacegroup_hm or small.spacegroup_number
    if small.symops or small.spacegroup_hall:
        structure = _of_operations(str(named or "unnamed"), _listed(path, small), cell)
    elif named:
        origin = gemmi.cif.as_string(code) if code else ""
        structure = of_group(f"{named}:{origin}" if origin in ("1", "2") else named, cell)
    else:
        raise ValueError(f"{path} names no space group. Give it in space_group=.")
    is_open = len(structure.rotations) == 1 and np.isclose(*np.abs(np.linalg.det(structure[1:3])))
    return cell, atoms, None if is_open else structure


def _listed(path: Any, small: Any) -> Any:
    gemmi = package("gemmi")
    try:
        if not small.symops:
            return gemmi.symops_from_hall(small.spacegroup_hall)
        operations = {gemmi.Op(x).wrap() for x in small.symops}
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"A symmetry operation in {path} cannot be read: {error}.") from None
    named = gemmi.find_spacegroup_by_name(small.spacegroup_hm, small.cell.alpha, small.cell.gamma)
    is_closed = {(a * b).wrap() for a in operations for b in operations} == operations
    if not is_closed or (named is not None and len(named.operations()) > len(operations)):
        raise ValueError(
            f"The {len(operations)} symmetry operations in {path} are not the whole of its group. "
            "Complete them, or give space_group=."
        )
    return sorted(operations, key=lambda x: x.triplet())


def cell_of(given: Any) -> np.ndarray:
    """From (a, b, c, α, β, γ), with x along a and y in the plane of a and b."""
    numbers = whole(given, "The cell")
    if numbers.shape == (6,) and (numbers > 0).all() and numbers[3:].max() > np.pi:
        alpha, beta, gamma = np.cos(np.radians(numbers[3:])).round(15)
        cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
        if np.linalg.det(cosines) > 1e-6:
            return numbers[:3, None] * np.linalg.cholesky(cosines)
    raise ValueError(
        "A cell is (a, b, c, α, β, γ), with lengths in Å and angles in degrees that span a volume; "
        f"not {numbers.tolist()}."
    )


def of_group(name: Any, cell: np.ndarray) -> Structure:
    a, b, c = cell / np.linalg.norm(cell, axis=1, keepdims=True)
    text = str(name).replace("_", "").replace("\N{MINUS SIGN}", "-")
    if text.isdecimal() and 1 <= int(text) <= 230:
        text = package("gemmi").find_spacegroup_by_number(int(text)).hm
    group = package("gemmi").find_spacegroup_by_name(text, *np.degrees(np.arccos([b @ c, a @ b])))
    if group is None or text.isdecimal():
        raise ValueError(
            f"{name!r} is no space group. Give its number, or a symbol such as 'P21/c' or 'R-3m'."
        )
    if group.ext == "1" and not re.search(r":\s*1$", text):
        raise ValueError(
            f"The space group {group.hm} has two choices of origin. Pass space_group="
            f"'{group.hm}:2' if the origin is a centre of inversion, and else '{group.hm}:1'."
        )
    return _of_operations(group.xhm(), group.operations(), cell)


def _of_operations(name: str, operations: Any, cell: np.ndarray) -> Structure:
    seitz = np.array([x.float_seitz() for x in operations])
    rotations, shifts = seitz[:, :3, :3].mT, seitz[:, :3, 3]
    centrings = shifts[(rotations == np.eye(3)).all(axis=(1, 2))]
    count = len(centrings)
    basis = short_basis((count * np.vstack([np.eye(3), centrings])).round(), cell) / count
    inverse = np.linalg.inv(basis)
    rotations, firsts = np.unique((basis @ rotations @ inverse).round(), axis=0, return_index=True)
    return _ideal(Structure(name, cell, basis @ cell, rotations, shifts[firsts] @ inverse))


def atoms_of(atoms: Any) -> tuple[np.ndarray, list[Atom]]:
    """Of an ``ase.Atoms``."""
    if not hasattr(atoms, "get_scaled_positions"):
        raise TypeError(f"Expected an ase.Atoms, not {type(atoms).__name__}.")
    if atoms.cell.rank < 3:
        raise ValueError("These atoms have no cell in space. Set one, with vacuum for a layer.")
    # ASE lists only the commonest element of a shared site, and keeps the shares apart.
    shares = atoms.info.get("occupancy", {})
    kinds = atoms.arrays.get("spacegroup_kinds", np.arange(len(atoms)))
    return np.array(atoms.cell), [
        Atom(element, element, position, share)
        for symbol, position, kind in zip(
            atoms.get_chemical_symbols(), atoms.get_scaled_positions(), kinds, strict=True
        )
        for element, share in shares.get(str(kind), {symbol: 1.0}).items()
    ]


def found_symmetry(
    cell: np.ndarray, atoms: list[Atom], kinds: list[Any], tolerance: float
) -> Structure:
    """Atoms are alike if their ``kinds`` are. Those that share a site count as one."""
    spglib, positions = package("spglib"), np.array([atom.position for atom in atoms])
    shared: dict[int, list[str]] = {}
    for i, position in enumerate(positions):
        distances = nearest(positions, position[None], cell)[2]
        shared.setdefault(int(np.argmax(distances < tolerance)), []).append(repr(kinds[i]))
    types = np.unique([str(sorted(x)) for x in shared.values()], return_inverse=True)[1]
    with warnings.catch_warnings():
        # Some versions announce at each call that later ones will raise.
        warnings.simplefilter("ignore", DeprecationWarning)
        whole_cell = cell, positions[list(shared)], types
        small = spglib.standardize_cell(whole_cell, True, True, tolerance)
        found = small and spglib.get_symmetry_dataset(small, tolerance)
    if not found:
        raise ValueError("spglib finds no symmetry of these atoms. Try another tolerance.")
    # spglib may move the origin.
    first = positions[list(shared)][types == small[2][0]] @ cell @ np.linalg.inv(small[0])
    every = positions[list(shared)] @ cell @ np.linalg.inv(small[0])

    def miss(origin: np.ndarray) -> float:
        pairs = ((every[types == n] - origin, small[1][small[2] == n]) for n in set(types))
        return max(nearest(*pair, small[0])[2].max() for pair in pairs)

    origin, rotations = min(first - small[1][0], key=miss), found.rotations.mT
    shifts = found.translations + origin - origin @ rotations
    return _ideal(Structure(found.international, cell, small[0], rotations, shifts))


def _ideal(structure: Structure) -> Structure:
    """Without the strain that rounded lengths leave, so that each rotation is orthogonal."""
    group, cell, primitive, rotations, translations = structure
    multiples, metric = (cell @ np.linalg.inv(primitive)).round(), primitive @ primitive.T
    given, mean = (
        multiples @ x @ multiples.T for x in (metric, (rotations @ metric @ rotations.mT).mean(0))
    )
    if (np.abs(mean - given) > _STRAIN * np.sqrt(np.outer(*2 * [given.diagonal()]))).any():
        raise ValueError(
            f"The cell lacks the shape of the space group {group}. Check its lengths, its angles "
            "and the group's setting."
        )
    cell = np.linalg.cholesky(mean) @ np.linalg.solve(np.linalg.cholesky(cell @ cell.T), cell)
    primitive = np.linalg.solve(multiples, cell)
    return Structure(group, cell, primitive, rotations.astype(int), translations)
