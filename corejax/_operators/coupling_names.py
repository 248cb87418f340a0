"""Couplings by name: the expansion of a term in products of site operators."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import Geometry
from .._lattices.points import Shape, shape_of
from .._runtime.precision import full_precision
from .._runtime.status import is_traced
from .factors import position_text
from .terms import Terms


def site_basis(d: int) -> dict[str, np.ndarray]:
    """The identity and the generalized Gell-Mann matrices: for d = 2, the Pauli matrices."""
    unit = np.eye(d)
    basis: dict[str, np.ndarray] = {"1": unit}
    for i, j in itertools.combinations(range(d), 2):
        step = np.outer(unit[i], unit[j])
        basis[f"x{i}_{j}"] = step + step.T
        basis[f"y{i}_{j}"] = 1j * (step.T - step)
    for j in range(1, d):
        basis[f"z{j}"] = np.diag(unit[:j].sum(axis=0) - j * unit[j]) * np.sqrt(2 / (j * (j + 1)))
    return {name[0]: m for name, m in basis.items()} if d == 2 else basis


@full_precision
def named_couplings(geometry: Geometry, terms: Terms, fermions: bool) -> dict[str, Array]:
    """The coefficient of each product on the infinite lattice. Terms may have leading axes."""
    # There is an operation for each product, and NumPy has none of them to compile.
    xp: Any = jnp if is_traced(terms) else np
    d, real = terms[0].shape[-1], terms[0].real.dtype
    basis = site_basis(d)
    dual = np.array([m / np.trace(m @ m) for m in basis.values()], np.result_type(real, 1j))
    couplings: dict[str, Array] = {}
    for shape, term in zip(geometry.first(len(terms)), terms, strict=True):
        batch = term.shape[:-2]
        values = xp.asarray(term)[..., None, :, :]
        for rest in (d**k for k in reversed(range(len(shape)))):
            values = values.reshape(*batch, -1, d, rest, d, rest)
            values = xp.einsum("aji,...cirjs->...cars", dual, values)
        columns = xp.moveaxis(values.reshape(*batch, -1).real, -1, 0)
        products = itertools.product(basis, repeat=len(shape))
        for factors, value in zip(products, columns, strict=True):
            name = _name(geometry, shape, factors, d, fermions)
            couplings[name] = couplings[name] + value if name in couplings else value
    arrays = [*couplings.values()]
    return dict(zip(couplings, arrays if xp is jnp else jax.device_put(arrays), strict=True))


def _name(
    geometry: Geometry, shape: Shape, factors: tuple[str, ...], d: int, fermions: bool
) -> str:
    acting = [i for i, factor in enumerate(factors) if factor != "1"]
    if not acting:
        return "1"
    between = range(acting[0], acting[-1] + 1)
    if geometry.is_chain:
        return ("" if d == 2 else " ").join(factors[i] for i in between)
    # Between two fermion operators, even the identity says which sites the string passes.
    shown = between if fermions else acting
    positions = map(geometry.lattice.position, shape_of(shape[i] for i in shown))
    return " ".join(
        f"{factors[i]}({position_text(p, '')})" for i, p in zip(shown, positions, strict=True)
    )
