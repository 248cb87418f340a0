"""What the survey holds about a model, and the seeds of its families."""

import zlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

if TYPE_CHECKING:
    import corejax as cj

Rng = np.random.Generator


class Problem(NamedTuple):
    """A model on an infinite lattice, with answers that owe nothing to the library's solvers.

    The energy is per site: a ladder's is per spin. The gap is the lowest excitation at any charge
    and momentum. In an ordered chain that may be one kink; in a dimerized one, solitons come in
    pairs. It is 0 if the order breaks a continuous symmetry, and if the ground state is
    macroscopically degenerate. The errors are those of the reference.
    """

    name: str
    kind: str  # Chains: "spin-1/2", "spin-1", "ladder", "fermion", "competing". Else "2D", "3D".
    tuning: bool  # Whether constants may be set on it. The other half tests them.
    build: Callable[[], "cj.Hamiltonian"]
    energy: float
    energy_error: float
    gap: float
    gap_error: float
    phase: str  # "disordered", "ordered", "dimerized", "gapless", "degenerate" or "unknown"
    source: str
    frustrated: bool = False  # Only planes and 3D are told apart by this.


class Answer(NamedTuple):
    """The fields of a `Problem` that are to be found."""

    energy: float
    energy_error: float
    gap: float
    gap_error: float
    phase: str
    source: str


class Case(NamedTuple):
    """A model, which has a method ``build``, and the way to its answer."""

    model: Any
    answer: Callable[[], Answer]
    frustrated: bool = False


Families = dict[Callable[[Rng, int], Case], int]
"""Each draws the case of a given number, and has so many members."""


def draws(family: str, count: int) -> Iterator[tuple[str, bool, int, Rng]]:
    """Name, half, case and generator of each member. Both halves get each case in turn."""
    seed = zlib.crc32(family.encode())
    for i in range(count):
        yield f"{family}/{i}", i % 2 == 0, i // 2, np.random.default_rng([seed, i])


def cases(families: Families) -> Iterator[tuple[str, bool, Case]]:
    """Name, half and case of each member."""
    for family, count in families.items():
        for name, tuning, case, rng in draws(family.__name__, count):
            yield name, tuning, family(rng, case)


def sign(rng: Rng) -> float:
    return float(rng.choice([-1, 1]))


def small_field(rng: Rng) -> float:
    """Of either sign, from 1e-5 to 1e-2."""
    return sign(rng) * 10 ** rng.uniform(-5, -2)


def any_axes(rng: Rng) -> np.ndarray:
    """A rotation of the spins. Half are about y, which keeps matrices real."""
    if rng.uniform() < 0.5:
        return Rotation.from_quat(rng.normal(size=4)).as_matrix()
    return Rotation.from_rotvec([0, rng.uniform(0.3, 2.8), 0]).as_matrix()
