"""What the model files share."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import Lattice
from .._operators.expression import Operator
from .._operators.hamiltonian import Hamiltonian

# JAX remembers the precision in which it has traced an array, even after float64 is turned on or
# off. Arrays that outlast a call therefore have a type that this switch does not change.
PAULI_X = np.array([[0, 1], [1, 0]], np.int8)
PAULI_Z = np.array([[1, 0], [0, -1]], np.int8)


def coupling(value: Any, name: str) -> Array:
    """One real number, in the widest precision."""
    if jnp.ndim(value) or jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be one real number. Use scan for a grid of them.")
    return jnp.asarray(value, float)


Position = tuple[int, ...]


def sites_and_bonds(
    lattice: Lattice | None,
) -> tuple[Sequence[Position], Sequence[Sequence[Position]]]:
    """Of one cell; None stands for the chain."""
    if lattice is None:
        return [(0,)], [[(0,), (1,)]]
    if not isinstance(lattice, Lattice):
        raise TypeError("lattice must be None for a chain, or a Lattice such as lattices.square().")
    return lattice.sites, lattice.bonds


def total(operators: Iterable[Operator]) -> Operator:
    return sum(operators, Operator())


def summed_over(
    lattice: Lattice | None, operator: Operator, **observables: Operator
) -> Hamiltonian:
    if lattice is None:
        return Hamiltonian.chain(operator, observables=observables)
    return Hamiltonian.on(lattice, operator, observables=observables)
