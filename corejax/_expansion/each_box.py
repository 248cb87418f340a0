"""The sums of each box, by the solver that suits its size.

Small boxes are diagonalized whole, sector by sector, and share two programs. In a large one only
the kept states are contracted, and they stay in their sectors unless a derivative or a batch needs
them. Inside ``jit`` the couplings and the reference are unknown. A small box then finds its charges
and its mirror as it runs, and a large one is one sector.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._exact.spectrum import AdaptedBasis, adapted_basis, plain_basis
from .._kernel.eigensolver import Spectrum
from .._kernel.sectors import one_sector
from .._kernel.sparse import densify
from .._lattices.points import Shape
from .._operators.terms import applying
from .._runtime.batching import possibly, select
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.progress import doing
from .._runtime.status import is_traced
from .._runtime.values import on_values
from .._step.equivalent_clusters import stacked
from .box_states import (
    TINY,
    Contracted,
    InSectors,
    States,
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
from .box_tables import Box, Model, box_of
from .boxes import Sides, order_of, patch_of

SMALL = 512
"""A box of up to so many states is diagonalized whole."""
_FADED = 0.5
"""An overlap of a band with its kept states. Past it, the sums of magnons that decay turn wild, and
their states take ten times as long to find."""
_ALWAYS_WITH_BANDS = 4
"""Fewer orders would leave their bars too wide to say anything."""
_PADDED_TO = TINY, SMALL, 2**12, 2**16
"""Boxes of up to so many states share their programs. Padding costs less than compiling would."""


Shapes = tuple[tuple[Shape, ...], ...]
"""Of the Hamiltonian, and of each observable."""


class View(NamedTuple):
    """The operators as a box sees them, after a permutation of the axes."""

    model: Model
    measured: Measured

    def on(self, box: Box) -> "View":
        """With sublattices for the padding of that box."""
        own = self.model.sublattices
        padded = own.__array_namespace__().pad(own, (len(box.present) - len(own), 0))
        return self._replace(model=self.model._replace(sublattices=padded))

    def without_bands(self, where: Any) -> "View":
        return self._replace(model=self.model._replace(excitations=self.model.excitations * ~where))


class Job(NamedTuple):
    sides: Sides
    view: int
    """Its number."""
    sublattices: Any
    """Of each block."""


class BoxPlan(NamedTuple):
    shapes: Shapes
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
    plan: BoxPlan, views: Sequence[View], jobs: Sequence[Job], active: Any, may_decay: Any
) -> list[BoxResult]:
    """For each job. The ``views`` lack the sublattices of the blocks.

    Bands that ``may_decay`` are not sought in larger boxes, once a box has all but lost them.
    """
    staged = is_staged()
    known = not staged and not is_traced((views, active, jobs))
    views, active = jax.device_get((views, active)) if known else (views, active)
    # Jobs that are alike may have different derivatives.
    same = _first_alike_jobs(views, jobs) if known else range(len(jobs))

    def program_of(number: int) -> tuple[int, ...]:
        """Small boxes go by their padded size, and come first."""
        if plan.states(sides := jobs[number].sides) <= SMALL:
            return 0, len(plan.box(sides).present)
        return 1, math.prod(sides), *sides

    def view_of(job: Job) -> View:
        model, measured = views[job.view]
        return View(model._replace(sublattices=job.sublattices), measured)

    found: dict[int, BoxResult] = {}
    distinct = sorted(dict.fromkeys(same), key=program_of)
    for (is_large, *_), alike in itertools.groupby(distinct, program_of):
        own = list(alike)
        boxes, seen = [jobs[i].sides for i in own], [view_of(jobs[i]) for i in own]
        alive: Any = None
        if is_large and order_of(boxes[0]) > _ALWAYS_WITH_BANDS and possibly(may_decay):
            alive = ~may_decay | _have_their_bands(found.values())
            alive = np.asarray(alive) if known else alive
            seen = [view.without_bands(~alive) for view in seen]
        with doing("box " + " × ".join(map(str, boxes[-1]))):
            if staged:
                results = _in_one_loop(plan, boxes, seen, active)
            elif not is_large:
                results = [_small(plan, *pair, active) for pair in zip(boxes, seen, strict=True)]
            elif known:
                results = [_in_sectors(plan, boxes[0], view, active) for view in seen]
            else:
                results = _with_derivatives(plan, boxes[0], seen, active)
        if alive is not None:
            results = [_unless(alive, result) for result in results]
        found |= dict(zip(own, results, strict=True))
    return [found[number] for number in same]


def _have_their_bands(results: Iterable[BoxResult]) -> Any:
    clear = (result.quality.band_overlap > _FADED for result in results)
    return functools.reduce(operator.and_, clear, np.True_)


def _unless(alive: Any, result: BoxResult) -> BoxResult:
    quality = result.quality
    return result._replace(quality=quality._replace(band_overlap=alive * quality.band_overlap))


def _first_alike_jobs(views: Sequence[View], jobs: Sequence[Job]) -> list[int]:
    """For each, the first with the same box, and the same operators on each block."""
    rows = len(views[0].model.reference)
    parts = [(view.model.terms, view.model[1:3], view.measured.observables) for view in views]
    every = [jax.tree.map(operator.itemgetter(i), own) for own in parts for i in range(rows)]
    kinds = np.reshape(_first_alike(every), (len(views), rows))
    keys = [(job.sides, kinds[job.view, job.sublattices].tobytes()) for job in jobs]
    return list(map(keys.index, keys))


def _first_alike(items: Sequence[Any]) -> list[int]:
    """For each pytree of NumPy arrays, the first that differs from it by round-off alone."""
    rows = [np.concatenate(jax.tree.leaves(item), axis=None) for item in items]
    noise = tolerances(jax.tree.leaves(items)[0].dtype).symmetry
    return [
        next((j for j in range(i) if np.abs(row - rows[j]).max() <= noise), i)
        for i, row in enumerate(rows)
    ]


def _small(plan: BoxPlan, sides: Sides, view: View, active: Any) -> BoxResult:
    box, real = plan.box(sides), np.finfo(view.model.reference.dtype).dtype
    padded, view = math.prod(plan.cell) ** len(box.present), view.on(box)

    def basis_of(model: Model, active: Any) -> AdaptedBasis:
        if not (active and model.is_finite()):
            return plain_basis(plan.states(sides), padded, real)
        cluster = cluster_of(patch_of(sides, plan.shapes[0]), plan.cell, model)
        return adapted_basis(cluster, padded)

    basis = on_values(basis_of, view.model, active) if padded > TINY else None
    # As two programs, a derivative does not diagonalize again. As one, a value is quicker.
    solve = _of_small_box if is_traced(view) else _in_one_program
    return solve(box, basis, view, active)


def _of_small_box(box: Box, basis: AdaptedBasis | None, view: View, active: Array) -> BoxResult:
    return _of_spectrum(box, view, from_spectrum(box, basis, view.model, active))


_in_one_program = program(optimize=1)(_of_small_box)


@program()
def _of_spectrum(box: Box, view: View, solved: tuple[Spectrum, States]) -> BoxResult:
    spectrum, (vectors, found) = solved
    rows = rows_at(box, view.model, jnp.arange(vectors.shape[1], dtype=jnp.int32))
    return _of_states(
        box, view, found, *followed(jnp.matmul, densify(rows), spectrum, vectors, found)
    )


def _in_one_loop(
    plan: BoxPlan, boxes: list[Sides], views: list[View], active: Any
) -> list[BoxResult]:
    """Inside ``jit``, where only a loop shares a program."""
    sides, is_large = boxes[0], plan.states(boxes[0]) > SMALL
    padded = (plan.box(own, ()) if is_large else plan.box(own) for own in boxes)
    items = [(box, view.on(box)) for box, view in zip(padded, views, strict=True)]

    def solve(box: Box, view: View, active: Array) -> Any:
        if not is_large:
            return from_spectrum(box, None, view.model, active)
        rows = sparse_rows_of(patch_of(sides, plan.shapes[0]), view.model)
        return in_full_basis(box, rows, view.model, active)

    def finish(box: Box, view: View, solved: Any) -> BoxResult:
        if is_large:
            return _of_large_box(sides, plan.shapes, view, solved)
        return _of_spectrum(box, view, solved)

    def turn(last: Any, pair: Any) -> tuple[Any, BoxResult]:
        """A box that looks like the one before takes its states, but keeps its own derivatives."""
        (box, view), is_new = pair
        solved = select(is_new, solve(box, view, active & is_new), last)
        return solved, finish(box, view, solved)

    stack, noise = stacked(items), tolerances(views[0].model.reference.dtype).symmetry
    rows = jnp.hstack(
        [x.reshape(len(items), -1) for x in jax.tree.leaves(lax.stop_gradient(stack))]
    )
    is_new = jnp.append(True, ~(jnp.abs(jnp.diff(rows, axis=0)).max(axis=1) <= noise))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *items[0], active))
    results = lax.scan(turn, blank, (stack, is_new))[1]
    return [jax.tree.map(operator.itemgetter(i), results) for i in range(len(items))]


def _of_states(box: Box, view: View, found: Contracted, states: Array, within: Array) -> BoxResult:
    first, second = (half.conj() for half in kept_halves(box, view.model))
    overlaps = states.reshape(-1, second.shape[1]) @ second.T
    overlaps = jnp.sum(overlaps.reshape(len(states), -1, len(first)) * first.T, axis=1).T
    return box_sums(box, *view, states[0], found, within, overlaps, lambda x: x @ states.conj().T)


def _in_sectors(plan: BoxPlan, sides: Sides, view: View, active: Any) -> BoxResult:
    view = view.on(box := plan.box(sides))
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

    states = on_values(embedded, [view.model for view in views], active)
    return [_of_large_box(sides, plan.shapes, *pair) for pair in zip(views, states, strict=True)]


@program(static=2)
def _of_large_box(sides: Sides, shapes: Shapes, view: View, states: States) -> BoxResult:
    patch, box = patch_of(sides, shapes[0]), box_of(sides, shapes, math.prod(sides))
    rows = sparse_rows_of(patch, view.model)
    vectors, found = states
    apply = applying(*by_sublattice(patch, view.model.terms))
    return _of_states(
        box, view, found, *followed(apply, rows.values, one_sector(rows), vectors, found)
    )
