"""Where length times gap is the same on all rings: Nightingale's phenomenological renormalization.

That product grows with the length above one ground state, and falls where a second one comes down.
"""

import functools

import numpy as np
from jax import Array

from .._exact.search import TIE
from .._operators.hamiltonian import Hamiltonian, sites_in_cell
from .._rings.bridge import from_rings, problem_of
from .._rings.excitations import above
from .._rings.ring import Series
from .._rings.scheme import Rings, longest_of
from .._sequences.numbers import Estimate, Number, combined
from .._sequences.tails import power_tail

_RINGS = 4
_POWER = 3
"""Of 1 / length, with which the growth vanishes at an Ising transition."""
_FALLEN = 0.9
"""A product that falls by more from ring to ring is far into the other phase."""


def growth_of(h: Hamiltonian, scheme: Rings) -> tuple[Array, Array, Array]:
    """(4,): the limit of that growth, and three rivals; whether it is near or above 0; a status."""
    longest, problem = longest_of(h, scheme) // 2 * 2, problem_of(h)
    lengths = list(range(longest, max(len(h.terms), 2) - 1, -2))[_RINGS - 1 :: -1]
    if len(lengths) < _RINGS:
        least = sites_in_cell(h) * (longest + 2 * (_RINGS - len(lengths)))
        raise ValueError(f"A transition needs {_RINGS} even rings. Use sites={least} or more.")
    found = from_rings(functools.partial(_read, lengths), 4, np.False_, problem)
    return found.values, found.facts, problem.status


def _read(lengths: list[int], series: Series, _: object) -> tuple[list[Estimate], bool]:
    products = [combined([n], [above(series[n], 1, 1).number]) for n in lengths]
    growths = [combined([-1, 1], products[i : i + 2]) for i in range(_RINGS - 1)]

    def limit(i: int) -> Number:
        tail = power_tail((lengths[i] + 1) / (lengths[i] - 1), _POWER)
        return combined([-tail, 1 + tail], growths[i - 1 : i + 1])

    near = products[-1].value > max(_FALLEN * products[-2].value, TIE**0.5)
    limits = (limit(2), limit(1), growths[2], growths[1]) if near else 4 * (Number(np.nan),)
    return [Estimate(own, 0) for own in limits], near
