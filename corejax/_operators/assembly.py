"""From what users write, matrices or an `Operator`, to the terms of a lattice."""

import contextlib
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import CHAIN, Geometry, require_shapes
from .._lattices.points import Point, Shape, moved
from .._runtime.checks import (
    as_matrix,
    hermitian_part,
    hermitian_statuses,
    raise_if_bad_input,
    require_square,
)
from .._runtime.memory import count_states, dense_bytes, require_bytes, require_room
from .._runtime.precision import cast, real_dtype
from .._runtime.programs import is_staged, program
from .._runtime.status import Status, is_traced
from .cells import Cell, summed
from .expression import Operator
from .factors import Factor, Product
from .terms import Terms
from .waves import Wave

_LARGEST_HULL = 6
LONGEST_TERM = 14
"""On a chain. With two states a site, one more would pass the largest dense matrix."""


def matrices_of(
    operator: Operator, geometry: Geometry, cell: Cell, wave: Wave | None = None
) -> list[Any]:
    """A matrix or None for each shape. Each product goes to the smallest shapes that hold it.

    If several do, as for a diagonal of the square lattice, they share it. A product that is moved
    to cell zero keeps the phase that the ``wave`` has where it was written.
    """
    d = math.prod(kind.size for kind in cell)
    by_shape: dict[Shape, list[tuple[Product, Any]]] = {}
    for factors, coefficient in operator._products.items():
        if sum(factor.is_odd for factor in factors) % 2:
            raise ValueError(
                f"{' '.join(map(str, factors))} has an odd number of fermion operators."
            )
        points = [_point(factor, geometry) for factor in factors]
        if geometry.is_chain and points:
            require_length(d, points[-1][0] - points[0][0] + 1)
        hulls = hulls_of(geometry, tuple(sorted(set(points))))
        for shape, numbers in hulls:
            within = (geometry.split(f.position)[1] for f in factors)
            local = tuple(
                factor._replace(position=(numbers[point], *rest))
                for factor, point, rest in zip(factors, points, within, strict=True)
            )
            share: complex = 1 / len(hulls)
            if wave is not None and points:
                share *= wave.at(moved(shape[numbers[points[0]]], points[0][:-1], -1)[:-1])
            by_shape.setdefault(shape, []).append((local, coefficient * share))
    size = max(map(len, by_shape))
    require_terms(geometry, d, size, "The sum of these terms", "Use shorter ones.")
    return [
        summed(by_shape[shape], cell, len(shape)) if shape in by_shape else None
        for shape in geometry.shapes(size)
    ]


def require_length(d: int, cells: int) -> None:
    """Raise unless a term on that many neighbours of a chain can be held."""
    what = f"A term that spans {cells} site(s)"
    remedy = "Use a shorter one: cut a long-range coupling off after a few sites."
    require_room(count_states(d, cells), real_dtype(), what, remedy)
    if cells > LONGEST_TERM:
        raise MemoryError(f"{what} is past the limit of {LONGEST_TERM}. {remedy}")


def require_terms(geometry: Geometry, d: int, size: int, what: str, remedy: str) -> None:
    """Raise unless there is room for a matrix on every shape of up to ``size`` sites."""
    needed = sum(dense_bytes(d ** len(shape), real_dtype()) for shape in geometry.shapes(size))
    require_bytes(needed // 2, d**size, what, remedy)
    require_room(d**size, real_dtype(), what, remedy)


def checked_terms(
    terms: Any,
    name: str,
    geometry: Geometry = CHAIN,
    dimension: int | None = None,
    hermitian: bool = True,
    stay_known: bool = False,
) -> Terms:
    """To ``stay_known`` means that matrices which are not traced can be read under ``jit``."""
    if not isinstance(terms, list | tuple):
        raise TypeError(
            f"{name} must be a list of matrices, such as [onsite, bond] or [None, bond], or an "
            f"Operator; not {type(terms).__name__}."
        )
    given = {k: as_matrix(t, f"{name}[{k}]") for k, t in enumerate(terms) if t is not None}
    if not given:
        raise ValueError(f"{name} holds no matrix. Give at least one; it may be zero.")
    sizes = [len(shape) for shape in geometry.shapes(len(geometry.first(max(given) + 1)[-1]))]
    first = min(given)
    d = dimension or round(len(given[first]) ** (1 / sizes[first]))
    for k, term in given.items():
        reason = (
            f": it acts on {sizes[k]} site(s) of {d} states. On a chain the k-th matrix acts on "
            "k sites; put None for a length without a term"
        )
        require_square(term, f"{name}[{k}]", d ** sizes[k], reason)

    raises, known = not is_staged(), stay_known and not is_traced(given)
    with jax.ensure_compile_time_eval() if known and not raises else contextlib.nullcontext():
        matrices, statuses = _tidied(real_dtype(), list(given.values()))
        tidy = dict(zip(given, matrices, strict=True))
        found = tuple(
            tidy[k] if k in tidy else jnp.zeros(2 * [d**size], matrices[0].dtype)
            for k, size in enumerate(sizes)
        )
    for k, status in zip(given, statuses, strict=True):
        if raises and not is_traced(status) and (hermitian or int(status) == Status.NOT_FINITE):
            raise_if_bad_input(status, f"{name}[{k}]")
    return found


@program(static=1)
def _tidied(real: np.dtype, matrices: list[Array]) -> tuple[list[Array], list[Array]]:
    """Matrices of one type, without the asymmetry that their own precision explains.

    Any larger asymmetry stays, for the calculation to flag.
    """
    statuses = hermitian_statuses(matrices)
    matrices = [cast(m, real) for m in matrices]
    dtype = jnp.result_type(*matrices)
    tidy = [
        jnp.where(status == 0, hermitian_part(m), m).astype(dtype)
        for m, status in zip(matrices, statuses, strict=True)
    ]
    return tidy, statuses


def _point(factor: Factor, geometry: Geometry) -> Point:
    return geometry.lattice.point(geometry.split(factor.position)[0])


@functools.lru_cache(maxsize=1024)
def hulls_of(geometry: Geometry, points: tuple[Point, ...]) -> list[tuple[Shape, dict[Point, int]]]:
    """The smallest connected sets that hold the points: each shape, and their places in it."""
    if not points:
        return [(geometry.shapes(1)[0], {})]
    for size in itertools.count(len(points)):
        if size > _LARGEST_HULL and not geometry.is_chain:
            where = list(map(geometry.lattice.position, points))
            raise ValueError(
                f"No {_LARGEST_HULL} connected sites hold {where}. "
                "Add a bond between them to the lattice."
            )
        require_shapes(geometry, size, "A term on that many sites", "Use a shorter one.")
        found = []
        for shape in geometry.shapes(size)[len(geometry.shapes(size - 1)) :]:
            for start in (start for start in shape if start[-1] == points[0][-1]):
                there = [moved(moved(point, points[0][:-1], -1), start[:-1]) for point in points]
                if set(there) <= set(shape):
                    found.append((shape, dict(zip(points, map(shape.index, there), strict=True))))
        if found:
            break
    return found
