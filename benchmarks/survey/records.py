"""What the survey holds about a chain, and the seeds of its families."""

import zlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import corejax as cj


class Chain(NamedTuple):
    """An infinite chain, with answers that owe nothing to the library's solvers.

    The energy is per site: a ladder's is per spin. The gap is the lowest excitation at any charge
    and momentum. In an ordered phase that may be one kink; in a dimerized one, solitons come in
    pairs. The errors are those of the reference.
    """

    name: str
    kind: str  # "spin-1/2", "spin-1", "ladder" or "fermion"
    tuning: bool  # Whether constants may be set on it. The other half tests them.
    build: Callable[[], "cj.Hamiltonian"]
    energy: float
    energy_error: float
    gap: float
    gap_error: float
    phase: str  # "disordered", "ordered", "dimerized", "gapless" or "unknown"
    source: str


class Answer(NamedTuple):
    """The last fields of a `Chain`."""

    energy: float
    energy_error: float
    gap: float
    gap_error: float
    phase: str
    source: str


def draws(family: str, count: int) -> Iterator[tuple[str, bool, int, np.random.Generator]]:
    """Name, half, case and generator of each member. Both halves get each case in turn."""
    seed = zlib.crc32(family.encode())
    for i in range(count):
        yield f"{family}/{i}", i % 2 == 0, i // 2, np.random.default_rng([seed, i])


def sign(rng: np.random.Generator) -> float:
    return float(rng.choice([-1, 1]))
