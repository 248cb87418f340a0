"""What the model files share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

PAULI_X = np.array([[0.0, 1.0], [1.0, 0.0]])
PAULI_Z = np.diag([1.0, -1.0])
XX = np.kron(PAULI_X, PAULI_X)
ZZ = np.kron(PAULI_Z, PAULI_Z)
YY = -XX @ ZZ


def coupling(value: Any, name: str) -> Array:
    """One real number, in the widest precision."""
    if jnp.ndim(value) or jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be one real number. Use scan for a grid of them.")
    return jnp.asarray(value, float)
