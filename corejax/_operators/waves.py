"""Observables whose sign or phase changes from site to site."""

import cmath
import dataclasses
import fractions
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LONGEST_PERIOD = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Modulated:
    """The observable Σ_j exp(i ``wavevector`` j) O_j. A flow gives its modulus per site.

    Attributes:
        terms: the observable O_0, as in `Hamiltonian.chain`. O_j is the same, moved by j cells.
        wavevector: 2π times a fraction; in two dimensions, one for each coordinate or one for
            both. The default, π, makes it staggered.
    """

    terms: Any
    wavevector: float | tuple[float, float] = math.pi

    def __post_init__(self) -> None:
        as_fractions(self.wavevector, None)


def as_fractions(wavevector: Any, dimensions: int | None) -> tuple[tuple[int, ...], int]:
    """(turns, period), with ``wavevector`` = 2π turns / period. None takes any dimension."""
    if isinstance(wavevector, np.ndarray):
        wavevector = wavevector.tolist()
    parts = wavevector if isinstance(wavevector, tuple | list) else (dimensions or 1) * [wavevector]
    plain = all(isinstance(part, numbers.Real) and math.isfinite(part) for part in parts)
    if not plain or dimensions not in (None, len(parts)):
        raise TypeError(
            f"wavevector must be a plain number for each dimension, not {wavevector!r}. "
            "It cannot be traced."
        )
    exact = [float(part) / (2 * math.pi) for part in parts]
    found = [fractions.Fraction(x).limit_denominator(_LONGEST_PERIOD) for x in exact]
    period = math.lcm(*(fraction.denominator for fraction in found))
    if period > _LONGEST_PERIOD or not np.allclose(exact, np.array(found, float), 0, 1e-10):
        raise ValueError(
            f"wavevector={wavevector} does not repeat within {_LONGEST_PERIOD} sites. "
            "Write it as 2 * np.pi * turns / period."
        )
    return tuple(int(fraction * period) % period for fraction in found), period


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wave:
    """The phase exp(2πi turns·cell / period). Integers keep it exact in a flow."""

    turns: Any
    """(dimensions,)"""
    period: int = dataclasses.field(metadata={"static": True})

    def along(self, cells: Any) -> Any:
        """The turns over each of these translations, (..., dimensions)."""
        return (cells.astype(np.int32) * self.turns).sum(axis=-1, dtype=np.int32) % self.period

    def on_blocks(self, vectors: Any) -> "Wave":
        return Wave(self.along(np.array(vectors)), self.period)

    def at(self, cell: Sequence[int]) -> complex:
        """The phase as a plain number, outside a flow; real if it is a sign."""
        turns = sum(int(n) * x for n, x in zip(self.turns, cell, strict=True)) % self.period
        root = cmath.exp(2j * math.pi * turns / self.period)
        return root if 2 * turns % self.period else root.real

    def phase(self, cells: Any, like: Array) -> Array:
        """In the precision of ``like``; real if it is a sign."""
        roots = np.exp(2j * np.pi * np.arange(self.period) / self.period)
        if self.period <= 2:
            return jnp.asarray(roots.real, like.real.dtype)[self.along(cells)]
        return jnp.asarray(roots, jnp.result_type(like, 1j))[self.along(cells)]


Waves = dict[str, Wave]
"""By name, for the modulated observables alone."""


def is_real(wave: Wave | None) -> bool:
    """Whether its phases are signs at most, so that the observable is Hermitian."""
    return wave is None or wave.period <= 2
