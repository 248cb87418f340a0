"""The irreducible representations of the point groups of a chain and of a plane."""

from collections.abc import Sequence

import numpy as np

from .lattice import Lattice
from .point_group import PointGroupElement


def characters_of(
    lattice: Lattice, point_group: Sequence[PointGroupElement]
) -> dict[str, np.ndarray]:
    """By Mulliken's label, the weight of each element of the group in the projector.

    Without mirrors, two complex representations that are conjugates form one E.
    """
    vectors, order = np.array(lattice.vectors), len(point_group)
    matrices = np.array([np.linalg.solve(vectors, own.matrix @ vectors) for own in point_group])
    signs = np.linalg.det(matrices).round()
    if order == 2 and signs.min() < 0:
        return {"even": np.ones(2) / 2, "odd": signs / 2}
    mirrors, n = signs.min() < 0, int(np.sum(signs > 0))
    # That of a rotation, or twice that of a mirror's line.
    angles = np.arctan2(matrices[:, 0, 1 % len(vectors)], matrices[:, 0, 0]).round(12)
    if mirrors:
        angles = np.where(signs < 0, angles - min(angles[signs < 0], key=abs), angles)
    found = {}
    for turns in range(n // 2 + 1):
        wave = np.cos(turns * angles) / order
        if 0 < 2 * turns < n:
            found["E" + str(turns) * (n > 4)] = (4 if mirrors else 2) * wave * (signs > 0)
        elif mirrors:
            letter = "B" if turns else "A"
            found |= {f"{letter}1": wave, f"{letter}2": signs * wave}
        else:
            found["B" if turns else "A"] = wave
    return found
