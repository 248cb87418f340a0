"""The lowest levels of several sectors. Each is solved only as far as it may hold one."""

import abc
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from .._runtime.progress import doing
from .._runtime.threads import cpu_cores
from .lanczos import DENSE, next_level
from .sectors import Sector

_IN_THREADS = 2000
"""Smaller sectors spend their time in Python, which runs one thread at a time."""
_USUAL_STEPS = 120
"""A matrix that takes more Lanczos steps, as a narrow band does, counts as that much more work."""
TIE = 1e-9
"""Levels this close, in the couplings' units, are degenerate."""


class _Level(Protocol):
    @property
    def energy(self) -> float: ...
    @property
    def vector(self) -> np.ndarray: ...


L = TypeVar("L", bound=_Level)


class Search(abc.ABC, Generic[L]):
    def __init__(self, name: str) -> None:
        self._name, self.work = name, 0
        """The entries of all matrices that have been solved."""
        self._found: dict[Sector, list[L]] = {}
        self._floors: dict[Sector, float] = {}
        """No level that is still to be found lies below."""

    @abc.abstractmethod
    def family(self, sector: Sector) -> Any:
        """The sectors that differ from it in their momenta alone, as a `Family` has them."""

    @abc.abstractmethod
    def _level(self, energy: float, vector: np.ndarray, sector: Sector) -> L: ...

    @abc.abstractmethod
    def _is_likely(self, sector: Sector) -> bool:
        """Low levels tend to have the momentum 0 or π, and the other sectors then end early."""

    def lowest_in(self, count: int, sectors: list[Sector]) -> list[L]:
        while True:
            levels = [level for sector in sectors for level in self._found.get(sector, ())]
            levels = sorted(levels, key=lambda level: level.energy)[:count]
            ceiling = levels[-1].energy if len(levels) == count else np.inf
            if not (left := [own for own in sectors if self._floor(own) < ceiling - TIE]):
                return levels
            new = [own for own in left if own not in self._floors]
            likely = [own for own in new if self._is_likely(own)]
            self._extend(likely or left, ceiling)

    def level(self, sector: Sector, number: int) -> L | None:
        """Counted from 0 within the sector."""
        while len(self._found.get(sector, ())) <= number and self._floor(sector) < np.inf:
            self._extend([sector], np.inf)
        return (*self._found.get(sector, ())[number:], None)[0]

    def _floor(self, sector: Sector) -> float:
        return self._floors.get(sector, -np.inf)

    def _extend(self, sectors: list[Sector], ceiling: float) -> None:
        """One more level for each, unless it lies above the ceiling."""
        mirrored = {own: own._replace(wave=self.family(own).opposite(own.wave)) for own in sectors}
        jobs = list(dict.fromkeys(min(pair) for pair in mirrored.items()))
        sizes = [len(self.family(sector).entries[0]) for sector in jobs]
        solve = functools.partial(self._solve, ceiling=ceiling)
        if max(len(self.family(sector).members) for sector in jobs) < _IN_THREADS:
            steps = list(map(solve, jobs))
        else:
            pool = ThreadPoolExecutor(cpu_cores(), "corejax-ring")
            with doing(self._name):
                try:
                    steps = list(pool.map(solve, jobs))
                finally:
                    pool.shutdown(cancel_futures=True)
        self.work += int(np.dot(sizes, np.maximum(np.divide(steps, _USUAL_STEPS), 1)))

    def _solve(self, sector: Sector, ceiling: float) -> int:
        """It returns the number of Lanczos steps."""
        family, known = self.family(sector), self._found.setdefault(sector, [])
        matrix, absent = family.matrix(sector.wave), family.absent(sector.wave)
        if len(family.members) <= DENSE:
            present = np.delete(np.eye(len(family.members)), absent, axis=1)
            energies, vectors = np.linalg.eigh(present.T @ (matrix @ present))
            new, floor = list(zip(energies.tolist(), (present @ vectors).T, strict=True)), np.inf
            steps = 0
        else:
            pair, steps = next_level(matrix, absent, [level.vector for level in known], ceiling)
            new, floor = ([pair], pair[0]) if pair else ([], ceiling)
        known += [self._level(*pair, sector) for pair in new]
        self._floors[sector] = floor
        if (image := sector._replace(wave=family.opposite(sector.wave))) != sector:
            images = [self._level(energy, vector.conj(), image) for energy, vector in new]
            self._found.setdefault(image, []).extend(images)
            self._floors[image] = floor
        return steps
