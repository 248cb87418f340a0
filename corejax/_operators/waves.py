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

from .._runtime.status import is_traced

_LONGEST_PERIOD = 1000
_FINEST = 720720
"""A wavevector of no shorter period is rounded to this one, which all up to 16 divide."""


@dataclasses.dataclass(frozen=True, eq=False)
class Modulated:
    """The observable Σ_j exp(i ``wavevector`` j) O_j. A flow gives its modulus per site.

    Attributes:
        terms: the observable O_0, as in `Hamiltonian.chain`. O_j is the same, moved by j cells.
        wavevector: the phase from cell to cell; in a plane or in space, one for each coordinate or
            one for all. The default, π, makes it staggered. For a Cartesian vector q, such as a
            solution's ``wavevector``, pass ``numpy.dot(lattice.vectors, q)``.
    """

    terms: Any
    wavevector: float | tuple[float, float] = math.pi

    def __post_init__(self) -> None:
        as_fractions(self.wavevector, None)


def as_fractions(wavevector: Any, dimensions: int | None) -> tuple[tuple[int, ...], int]:
    """(turns, period), with ``wavevector`` = 2π turns / period. None takes any dimension."""
    if isinstance(wavevector, np.ndarray | Array) and not is_traced(wavevector):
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
    if period <= _LONGEST_PERIOD and np.allclose(exact, np.array(found, float), 0, 1e-10):
        return tuple(int(fraction * period) % period for fraction in found), period
    for part, share in zip(parts, exact, strict=True):
        # As with 3.14 for π: an order at the wavevector that was meant would go unseen.
        near, places = (
            fractions.Fraction(share).limit_denominator(12),
            len(f"{part:.12g}".partition(".")[2]),
        )
        if 1 < places < 6 and abs(2 * math.pi * near - part) < 10.0**-places:
            raise ValueError(
                f"wavevector={wavevector} looks like a rounded 2π × {near}. Write it as "
                "2 * np.pi * turns / period."
            )
    turns = [round(x * _FINEST) % _FINEST for x in exact]
    common = math.gcd(_FINEST, *turns)
    return tuple(x // common for x in turns), _FINEST // common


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
        if self.period > _LONGEST_PERIOD:
            return jnp.exp(
                2j * np.pi / self.period * jnp.asarray(self.along(cells), like.real.dtype)
            )
        roots = np.exp(2j * np.pi * np.arange(self.period) / self.period)
        if self.period <= 2:
            return jnp.asarray(roots.real, like.real.dtype)[self.along(cells)]
        return jnp.asarray(roots, jnp.result_type(like, 1j))[self.along(cells)]


Waves = dict[str, Wave]
"""By name, for the modulated observables alone."""


def is_real(wave: Wave | None) -> bool:
    """Whether its phases are signs at most, so that the observable is Hermitian."""
    return wave is None or wave.period <= 2
