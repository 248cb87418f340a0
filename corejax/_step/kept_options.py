"""Other ways to choose the states that a block keeps, for ``Scheme(states=...)``."""

import dataclasses
import numbers
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._runtime.checks import as_matrix, positive_integer
from .._runtime.precision import tolerances
from .._runtime.status import MESSAGES, Status, is_traced


@dataclasses.dataclass(frozen=True, init=False)
class InSectors:
    """The lowest states with given charges under the Hamiltonian's declared symmetries.

    ``InSectors({"Sz": [0.5, -0.5]})`` keeps the lowest state of each of two sectors. Each list has
    an entry for each kept state, and a sector that is repeated gives its next state. Under Z_n
    the charge k stands for the eigenvalue exp(2πik/n), so an odd state has charge 1.
    """

    charges: tuple[tuple[str, tuple[float, ...]], ...]

    def __init__(self, charges: Mapping[str, Sequence[float]]) -> None:
        try:
            pairs = tuple(
                (name, tuple(map(float, values))) for name, values in dict(charges).items()
            )
        except (TypeError, ValueError):
            pairs = ()
        halves = all(2 * value % 1 == 0 for _, values in pairs for value in values)
        if len({len(values) for _, values in pairs}) != 1 or not halves:
            raise ValueError(
                "InSectors takes, for each symmetry by name, a list with the whole or half charge "
                f"of each kept state, as in {{'Sz': [0.5, -0.5]}}; not {charges!r}."
            )
        object.__setattr__(self, "charges", tuple(sorted(pairs)))


@dataclasses.dataclass(frozen=True)
class DensityMatrix:
    """The states of largest weight in the middle block of a larger cluster.

    Attributes:
        blocks: in that cluster. In a plane it is the most compact one, in all its orientations.
        targets: how many of its lowest states are mixed with equal weights. The count grows to
            take in a whole multiplet.
    """

    blocks: int = 3
    targets: int = 1

    def __post_init__(self) -> None:
        for name in ("blocks", "targets"):
            object.__setattr__(self, name, positive_integer(getattr(self, name), name))
        if self.blocks == 1:
            raise ValueError("A density matrix needs a cluster of 2 or more blocks.")


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Given:
    """The orthonormal columns of ``vectors``, (states of a block, keep), as they are."""

    vectors: tuple[tuple[numbers.Number, ...], ...]

    def __init__(self, vectors: Any) -> None:
        if is_traced(vectors):
            raise TypeError("Given vectors are part of the scheme, and cannot be traced.")
        matrix = as_matrix(vectors, "vectors")
        error = np.abs(matrix.conj().T @ matrix - np.eye(matrix.shape[1])).max()
        if not error <= tolerances(matrix.dtype).input:
            raise ValueError(f"vectors: {MESSAGES[Status.NOT_ORTHONORMAL]}. Each is a column.")
        if np.finfo(matrix.dtype).bits < 64:
            left, _, right = np.linalg.svd(matrix + np.float64(0), full_matrices=False)
            matrix = left @ right
        object.__setattr__(self, "vectors", tuple(map(tuple, matrix.tolist())))

    def __repr__(self) -> str:
        checksum = zlib.crc32(repr(self.vectors).encode())
        return f"Given(<{len(self.vectors)} x {len(self.vectors[0])}, checksum {checksum:08x}>)"


Choice = InSectors | DensityMatrix | Given


def count_of(choice: Choice | None) -> int | None:
    """How many states the choice names, if it names them."""
    if isinstance(choice, InSectors):
        return len(choice.charges[0][1])
    return len(choice.vectors[0]) if isinstance(choice, Given) else None
