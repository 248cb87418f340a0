"""The sums of each box, by the solver that suits its size.

Small boxes are diagonalized whole, sector by sector, and share two programs. In a large one only
the kept states are contracted, and they stay in their sectors unless a derivative or a batch needs
them. Inside ``jit`` the couplings and the reference are unknown, so a box is one sector there.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._exact.spectrum import AdaptedBasis, adapted_basis, plain_basis
from .._kernel.sectors import one_sector
from .._kernel.sparse import densify
from .._lattices.points import Shape
from .._operators.terms import applying
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.progress import doing
from .._runtime.status import is_traced
from .._runtime.values import on_values
from .._step.equivalent_clusters import each
from .box_states import (
    Contracted,
    InSectors,
    Model,
    by_sublattice,
    cluster_of,
    followed,
    from_spectrum,
    in_full_basis,
    kept_halves,
    rows_at,
    sparse_rows_of,
)
from .box_sums import BoxResult, Measured, box_sums
from .box_tables import Box, box_of
from .boxes import Sides, patch_of

_TINY, SMALL = 96, 512
"""The states of a box that gains nothing from sectors, and of one that is diagonalized whole."""
_PADDED_TO = _TINY, SMALL, 2**12, 2**16
"""Boxes of up to so many states share their programs. Padding costs less than compiling would."""


class View(NamedTuple):
    """The operators as a box sees them, after a permutation of the axes and from one sublattice."""

    model: Model
    measured: Measured


class BoxPlan(NamedTuple):
    shapes: tuple[tuple[Shape, ...], ...]
    """Of the Hamiltonian, and of each observable."""
    cell: tuple[int, ...]
    """The size of each site of a block."""
    largest: int
    """The most blocks in any box."""

    def states(self, sides: Sides) -> int:
        return math.prod(self.cell) ** math.prod(sides)

    def box(self, sides: Sides, steps: Sequence[int] = _PADDED_TO) -> Box:
        blocks, size = math.prod(sides), math.prod(self.cell)
        room = (int(math.log(states + 0.5, size)) for states in steps)
        padded = next((count for count in room if count >= blocks), blocks)
        # For a large box the padding takes time, and is worth it only for a program that is there.
        padded = padded if size**padded <= SMALL else min(padded, self.largest)
        return box_of(sides, self.shapes, padded)


def results_of(
    plan: BoxPlan, views: Sequence[View], jobs: Sequence[tuple[Sides, int]], active: Any
) -> list[BoxResult]:
    """For each box with the number of its view."""
    known = not is_traced((views, active)) and not is_staged()
    # Views that are alike may have different derivatives.
    same = _first_alike(views := jax.device_get(views)) if known else range(len(views))
    distinct = dict.fromkeys((sides, same[number]) for sides, number in jobs)

    def program_of(job: tuple[Sides, int]) -> tuple[int, ...]:
        """Small boxes go by their padded size, and come first."""
        if plan.states(job[0]) <= SMALL:
            return 0, len(plan.box(job[0]).present)
        return 1, math.prod(job[0]), *job[0]

    found: dict[tuple[Sides, int], BoxResult] = {}
    for (is_large, *_), alike in itertools.groupby(sorted(distinct, key=program_of), program_of):
        own = list(alike)
        boxes, seen = [sides for sides, _ in own], [views[number] for _, number in own]
        with doing("box " + " × ".join(map(str, boxes[-1]))):
            if not is_large:
                results = _small(plan, boxes, seen, active, known)
            elif known:
                results = [_in_sectors(plan, boxes[0], view, active) for view in seen]
            else:
                results = _with_derivatives(plan, boxes[0], seen, active)
        found |= dict(zip(own, results, strict=True))
    return [found[sides, same[number]] for sides, number in jobs]


def _first_alike(items: Sequence[Any]) -> list[int]:
    """For each pytree of NumPy arrays, the first that differs from it by round-off alone."""
    rows = [np.concatenate(jax.tree.leaves(item), axis=None) for item in items]
    noise = tolerances(jax.tree.leaves(items)[0].dtype).symmetry
    return [
        next((j for j in range(i) if np.abs(row - rows[j]).max() <= noise), i)
        for i, row in enumerate(rows)
    ]


def _small(
    plan: BoxPlan, boxes: list[Sides], views: list[View], active: Any, known: bool
) -> list[BoxResult]:
    """Boxes that are padded to one size."""
    padded = math.prod(plan.cell) ** len(plan.box(boxes[0]).present)
    real = np.finfo(views[0].model.reference.dtype).dtype

    def in_sectors(sides: Sides, model: Model, active: Any) -> AdaptedBasis:
        if not (active and model.is_finite()):
            return plain_basis(plan.states(sides), padded, real)
        return adapted_basis(cluster_of(patch_of(sides, plan.shapes[0]), plan.cell, model), padded)

    def basis_of(sides: Sides, model: Model) -> AdaptedBasis:
        if padded <= _TINY or is_staged():
            return plain_basis(plan.states(sides), padded, real)
        basis = functools.partial(in_sectors, sides)
        return basis(model, active) if known else on_values(basis, model, active)

    def solve(item: tuple[Box, AdaptedBasis, View]) -> BoxResult:
        return _of_small_box(item[0], item[1], item[2], active)

    pairs = zip(boxes, views, strict=True)
    items = [(plan.box(sides), basis_of(sides, view.model), view) for sides, view in pairs]
    # Inside jit, only a loop shares a program.
    return each(solve, items) if is_staged() else list(map(solve, items))


@program(optimize=1)
def _of_small_box(box: Box, basis: AdaptedBasis, view: View, active: Array) -> BoxResult:
    spectrum, (vectors, found) = from_spectrum(box, basis, view.model, active)
    rows = rows_at(box, view.model, jnp.arange(vectors.shape[1], dtype=jnp.int32))
    return _of_states(
        box, view, found, *followed(jnp.matmul, densify(rows), spectrum, vectors, found)
    )


def _of_states(box: Box, view: View, found: Contracted, states: Array, within: Array) -> BoxResult:
    first, second = (half.conj() for half in kept_halves(box, view.model))
    overlaps = states.reshape(-1, second.shape[1]) @ second.T
    overlaps = jnp.sum(overlaps.reshape(len(states), -1, len(first)) * first.T, axis=1).T
    return box_sums(box, *view, states[0], found, within, overlaps, lambda x: x @ states.conj().T)


def _in_sectors(plan: BoxPlan, sides: Sides, view: View, active: Any) -> BoxResult:
    box = plan.box(sides)
    states = InSectors(patch_of(sides, plan.shapes[0]), box, plan.cell, view.model, active)
    (vacuum,), found = states.embedded(1), states.contracted
    within = np.diag(found.energies).astype(vacuum.dtype)
    return box_sums(box, *view, vacuum, found, within, states.overlaps, states.projected)


def _with_derivatives(
    plan: BoxPlan, sides: Sides, views: list[View], active: Any
) -> list[BoxResult]:
    """Or in a batch, whose members may differ in their sectors."""
    patch, box = patch_of(sides, plan.shapes[0]), plan.box(sides, ())

    def embedded(models: list[Model], active: Any) -> list[tuple[np.ndarray, Contracted]]:
        found: list[Any] = []
        for model, first in zip(models, _first_alike(models), strict=True):
            if first == len(found):
                states = InSectors(patch, box, plan.cell, model, active)
                found.append((states.embedded(len(states.overlaps)), states.contracted))
            else:
                found.append(found[first])
        return found

    solve = functools.partial(_of_large_box, sides, plan.shapes)
    if is_staged():
        return each(lambda view: solve(view, active, None), views)
    states = on_values(embedded, [view.model for view in views], active)
    return [solve(view, active, own) for view, own in zip(views, states, strict=True)]


@program(static=2)
def _of_large_box(
    sides: Sides, shapes: tuple[tuple[Shape, ...], ...], view: View, active: Array, states: Any
) -> BoxResult:
    patch, box = patch_of(sides, shapes[0]), box_of(sides, shapes, math.prod(sides))
    rows = sparse_rows_of(patch, view.model)
    vectors, found = states or in_full_basis(box, rows, view.model, active)
    apply = applying(*by_sublattice(patch, view.model.terms))
    return _of_states(
        box, view, found, *followed(apply, rows.values, one_sector(rows), vectors, found)
    )
