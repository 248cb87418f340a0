"""What `solve` aims at when it chooses a scheme, and what it may spend."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._expansion.scheme import Expansion, Series
from .._expansion.solution import Solution


@dataclasses.dataclass
class Budget:
    """In seconds."""

    whole: float
    spent: float = 0

    @property
    def left(self) -> float:
        return self.whole - self.spent

    def spend(self, seconds: float) -> None:
        self.spent += seconds


class Goal(NamedTuple):
    energy: float
    size: float
    """Of the couplings."""

    def missed_by(self, result: Solution) -> float:
        """As a factor. A gap converges as the root of the energy, and a bound on one far slower."""
        power = 1 / 4 if result.gap <= result.gap_error else 1 / 2
        gap = result.gap_error / (self.size * (self.energy / self.size) ** power)
        return float(np.nan_to_num(np.max([result.energy_error / self.energy, gap]), nan=np.inf))


def in_words(result: Solution) -> str:
    scheme = result.scheme
    if isinstance(scheme, Series):
        return f"from a series to order {scheme.order}"
    if isinstance(scheme, Expansion) and scheme.clusters != "boxes":
        return clusters_in_words(scheme)
    if not isinstance(scheme, Expansion):
        step = f", after a step that keeps {scheme.step.keep} states a cell" if scheme.step else ""
        return f"from rings of up to {scheme.sites} sites{step}"
    block = "cell" if scheme.block is None else f"block of {scheme.block} cells"
    bands = int(jax.device_get(result._sums and result._sums.bands.used))
    return (
        f"{clusters_in_words(scheme)}, with one state and "
        f"{bands} excitation{'s' * (bands != 1)} kept for each {block}"
    )


def clusters_in_words(scheme: Expansion) -> str:
    kind = "boxes" if scheme.clusters == "boxes" else "connected clusters"
    made_of = " of corner-sharing units," * (scheme.clusters == "units")
    return f"from {kind}{made_of} of up to {scheme.sites} sites"
