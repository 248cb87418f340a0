"""Observables whose sign or phase changes from site to site."""

import dataclasses
import fractions
import math
import numbers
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
        terms: the observable O, as in `Hamiltonian.chain`; j is the first site of a term, or
            its first cell if a cell has several sites.
        wavevector: 2π times a fraction. The default, π, makes it staggered.
    """

    terms: Any
    wavevector: float = math.pi

    def __post_init__(self) -> None:
        as_fraction(self.wavevector)


def as_fraction(wavevector: Any) -> tuple[int, int]:
    """(turns, period), with ``wavevector`` = 2π turns / period."""
    if not isinstance(wavevector, numbers.Real) or not math.isfinite(wavevector):
        raise TypeError(
            f"wavevector must be a plain number, not {wavevector!r}. It cannot be traced."
        )
    exact = float(wavevector) / (2 * math.pi)
    fraction = fractions.Fraction(exact).limit_denominator(_LONGEST_PERIOD)
    if abs(fraction - exact) > 1e-10:
        raise ValueError(
            f"wavevector={wavevector} does not repeat within {_LONGEST_PERIOD} sites. "
            "Write it as 2 * np.pi * turns / period."
        )
    return fraction.numerator % fraction.denominator, fraction.denominator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wave:
    """The phase exp(2πi turns / period) from site to site. Integers keep it exact in a flow."""

    turns: Any
    period: int = dataclasses.field(metadata={"static": True})

    def times(self, sites: Any) -> "Wave":
        """The phase over that many sites."""
        return Wave(self.turns * sites % self.period, self.period)

    def phase(self, like: Array) -> Array:
        """In the precision of ``like``; real if it is a sign."""
        roots = np.exp(2j * np.pi * np.arange(self.period) / self.period)
        if self.period <= 2:
            return jnp.asarray(roots.real, like.real.dtype)[self.turns]
        return jnp.asarray(roots, jnp.result_type(like, 1j))[self.turns]


Waves = dict[str, Wave]
"""By name, for the modulated observables alone."""


def phase_of(waves: Waves, name: str | None, like: Array, sites: int = 1) -> Array | None:
    return None if name is None or name not in waves else waves[name].times(sites).phase(like)
