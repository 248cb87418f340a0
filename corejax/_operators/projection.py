"""A Hamiltonian as a sum of operators that the user names."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import Geometry
from .._lattices.points import Shape, shape_of
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import is_traced
from .regrouping import identity_on
from .terms import Terms

_TAKEN = "1", "rest"


def in_operators(
    geometry: Geometry, terms: Terms, operators: dict[str, Terms], parity: Array | None
) -> dict[str, Array]:
    if not operators or any(name in operators for name in _TAKEN):
        raise ValueError(
            'Give at least one operator, and call none "1" or "rest": those come with the result.'
        )
    found, independent = _projected(geometry, terms, tuple(operators.values()), parity)
    if not is_traced(independent) and not independent.all():
        raise ValueError(
            f"Summed over the lattice, {list(operators)[independent.argmin()]!r} is a constant "
            "plus a combination of the operators before it. Leave it out."
        )
    return dict(zip(["1", *operators, "rest"], found, strict=True))


def supports_of(geometry: Geometry, terms: Terms, parity: Array | None) -> list[Shape]:
    """The sets of sites on which the operator acts."""
    sizes = {shape: size for shape, size in _sizes(geometry, terms, parity).items() if shape}
    floor = tolerances(terms[0].dtype).input * max(sizes.values())
    return [shape for shape, size in sizes.items() if size >= floor]


@program(static=1)
def _sizes(geometry: Geometry, terms: Terms, parity: Array | None) -> dict[Shape, Array]:
    return {shape: jnp.abs(own).max() for shape, own in _pieces(geometry, terms, parity).items()}


@program(static=1)
def _projected(
    geometry: Geometry, terms: Terms, operators: tuple[Terms, ...], parity: Array | None
) -> tuple[list[Array], Array]:
    """The constant, the coefficients and the norm of the rest; and which operators add anything."""
    target, *named = every = [_pieces(geometry, own, parity) for own in (terms, *operators)]
    shapes = sorted({shape for own in every for shape in own if shape})
    d, dtype = len(terms[0]), jnp.result_type(*terms, *(own[0] for own in operators))

    def flat(pieces: dict[Shape, Array]) -> Array:
        blocks = (pieces.get(s, jnp.zeros(2 * [d ** len(s)], dtype)) for s in shapes)
        whole = jnp.concatenate([block.ravel() / len(block) ** 0.5 for block in blocks])
        return jnp.append(whole.real, whole.imag) if dtype.kind == "c" else whole

    columns, wanted = jnp.stack([*map(flat, named)], axis=1), flat(target)
    constants = jnp.stack([own[()].real.sum() for own in every])
    frame, triangle = jnp.linalg.qr(jnp.pad(columns, ((0, len(named)), (0, 0))))
    sizes = jnp.hypot(jnp.linalg.norm(columns, axis=0), constants[1:])
    independent = jnp.abs(jnp.diagonal(triangle)) > tolerances(dtype).input * sizes
    values = jnp.linalg.solve(triangle, wanted @ frame[: len(wanted)])
    values = values * jnp.where(independent.all(), 1, np.nan)
    squared = jnp.sum((wanted - columns @ values) ** 2)
    # The root has no slope at zero, and that must not spoil the slopes of the coefficients.
    rest = jnp.sqrt(jnp.where(squared == 0, 1, squared)) * (squared != 0)
    return [constants[0] - constants[1:] @ values, *values, rest], independent


def _pieces(geometry: Geometry, terms: Terms, parity: Array | None) -> dict[Shape, Array]:
    """By the sites that it acts on, each part with no trace on any of them.

    Unlike terms, these are fixed by the sum over the lattice, and are orthogonal.
    """
    pieces = dict(zip(geometry.first(len(terms)), terms, strict=True))
    for size in range(max(map(len, pieces)), 0, -1):
        for shape in [shape for shape in pieces if len(shape) == size]:
            for i in range(size):
                part, whole = identity_on(pieces[shape], len(terms[0]), size, i, parity)
                rest = shape_of(shape[:i] + shape[i + 1 :]) if size > 1 else ()
                pieces[shape], pieces[rest] = pieces[shape] - whole, pieces.get(rest, 0) + part
    return pieces
