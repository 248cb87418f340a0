"""The lowest levels of several sectors, on the host. Each is solved only while it may hold one."""

import abc
import functools
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._runtime.progress import doing
from .._runtime.threads import cpu_cores
from .basis import Basis
from .host_lanczos import DENSE, next_level
from .matrices import Matrices

_IN_THREADS = 2000
"""Smaller sectors spend their time in Python, which runs one thread at a time."""
_USUAL_STEPS = 120
"""A matrix that takes more Lanczos steps, as a narrow band does, counts as that much more work."""
TIE = 1e-9
"""Levels this close, in the couplings' units, are degenerate."""


class Block(NamedTuple):
    """The Hamiltonian in one sector."""

    basis: Basis
    matrices: Matrices
    characters: np.ndarray


class _Level(Protocol):
    @property
    def energy(self) -> float: ...


S = TypeVar("S", bound=Hashable)
L = TypeVar("L", bound=_Level)


class LevelSearch(abc.ABC, Generic[S, L]):
    def __init__(self, name: str) -> None:
        self._name, self.work = name, 0
        """The entries of all matrices that have been solved."""
        self._pairs: dict[S, list[tuple[float, np.ndarray]]] = {}
        self._found: dict[S, list[L]] = {}
        self._floors: dict[S, float] = {}
        """No level that is still to be found lies below."""

    @abc.abstractmethod
    def block(self, sector: S) -> Block: ...

    @abc.abstractmethod
    def _levels(self, energy: float, vector: np.ndarray, sector: S) -> dict[S, list[L]]:
        """That eigenstate and its images under symmetries, by the sectors that count them."""

    @abc.abstractmethod
    def _is_likely(self, sector: S) -> bool:
        """Low levels tend to have the momentum 0 or π, and the other sectors then end early."""

    def _partners(self, sector: S) -> list[S]:
        """The sectors that share its levels, itself among them. The first is solved for all."""
        return [sector]

    def lowest_in(self, count: int, sectors: Sequence[S]) -> list[L]:
        while True:
            levels = [level for sector in sectors for level in self._found.get(sector, ())]
            levels = sorted(levels, key=lambda level: level.energy)[:count]
            ceiling = levels[-1].energy if len(levels) == count else np.inf
            if not (left := [sector for sector in sectors if self._floor(sector) < ceiling - TIE]):
                return levels
            likely = [x for x in left if x not in self._floors and self._is_likely(x)]
            self._extend(likely or left, ceiling)

    def level(self, sector: S, number: int) -> L | None:
        """Counted from 0 within the sector."""
        while len(self._found.get(sector, ())) <= number and self._floor(sector) < np.inf:
            self._extend([sector], np.inf)
        return (*self._found.get(sector, ())[number:], None)[0]

    def _floor(self, sector: S) -> float:
        return self._floors.get(sector, -np.inf)

    def _extend(self, sectors: list[S], ceiling: float) -> None:
        """One more level for each, unless it lies above the ceiling."""
        jobs = list(dict.fromkeys(self._partners(sector)[0] for sector in sectors))
        blocks, solve = list(map(self.block, jobs)), functools.partial(self._solve, ceiling)
        if max(block.basis.size for block in blocks) < _IN_THREADS:
            steps = list(map(solve, jobs, blocks))
        else:
            pool = ThreadPoolExecutor(cpu_cores(), "corejax-sector")
            with doing(self._name):
                try:
                    steps = list(pool.map(solve, jobs, blocks))
                finally:
                    pool.shutdown(cancel_futures=True)
        sizes = [block.matrices.entries for block in blocks]
        self.work += int(np.dot(sizes, np.maximum(np.divide(steps, _USUAL_STEPS), 1)))

    def _solve(self, ceiling: float, sector: S, block: Block) -> int:
        """It returns the number of Lanczos steps."""
        (basis, matrices, characters), known = block, self._pairs.setdefault(sector, [])
        matrix, absent, steps = matrices(characters), basis.absent(characters), 0
        if basis.size <= DENSE or basis.size - len(absent) <= 2 * len(known):
            present = np.delete(np.eye(basis.size), absent, axis=1)
            if known:
                # The rest of the spectrum, on the complement of what is known.
                vectors = np.array([vector for _, vector in known]).T
                present = present @ np.linalg.svd(present.T @ vectors)[0][:, len(known) :]
            energies, vectors = np.linalg.eigh(present.conj().T @ (matrix @ present))
            new, floor = list(zip(energies.tolist(), (present @ vectors).T, strict=True)), np.inf
        else:
            pair, steps = next_level(matrix, absent, [vector for _, vector in known], ceiling)
            new, floor = ([pair], pair[0]) if pair else ([], ceiling)
        known += new
        self._floors.update(dict.fromkeys(self._partners(sector), floor))
        for pair in new:
            for image, levels in self._levels(*pair, sector).items():
                self._found.setdefault(image, []).extend(levels)
        return steps
