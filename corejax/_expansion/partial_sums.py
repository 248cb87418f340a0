"""From the boxes about one reference to the partial sums of the infinite lattice."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.point_group import action_of
from .._lattices.points import Shape
from .._lattices.supercells import Supercell
from .._operators.mirror import plain_mirror
from .._operators.terms import Terms
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import is_traced
from .._runtime.threads import blas_threads
from .blocks import Layout
from .box_sums import BoxSums, Measured, Quality
from .box_tables import Model
from .boxes import (
    Sides,
    axis_permutations,
    boxes_up_to,
    displacements,
    largest_box,
    order_of,
    permuted_boxes,
    subtraction,
)
from .each_box import BoxPlan, Job, View, results_of
from .mean_field import about, can_split, excitations, pinned
from .reference import BRANCHES, Reference, energy_function, following, in_frame


class Plan(NamedTuple):
    """What is known of an expansion without its numbers."""

    layout: Layout
    orders: int
    slots: int
    """The most excitations of a block."""
    cell: tuple[int, ...]
    """The size of each site of a block."""
    shapes: tuple[Shape, ...]
    observable_shapes: tuple[tuple[Shape, ...], ...]
    waves: tuple[tuple[float, ...], ...]
    """The angles of each observable."""
    self_consistent: bool
    magnetic_cell: Supercell | None
    """If the scheme gives one."""

    @property
    def of_any_size(self) -> "Plan":
        """For the programs that all sizes can share."""
        return self._replace(orders=0)


class Operators(NamedTuple):
    """On the lattice of blocks, with a Hamiltonian of order one."""

    terms: Terms
    observables: tuple[Terms, ...]
    probes: Array
    parity: Array | None


class Sums(NamedTuple):
    """For a block, in the frame of the reference, with its *rows* for the sublattices."""

    totals: Array
    """(orders, 1 + observables)"""
    density: Array
    """(orders, rows, D, D), less that of the reference."""
    hopping: Array
    """(orders, rows, displacements, ...), like the next three; the rest is as in `BoxSums`."""
    squares: Array
    creation: Array
    """For a spiral, its rows and those of the correlations are the probes' `BRANCHES`."""
    correlations: Array
    bands: Array
    """How many slots are used."""
    whole: Array
    """Whether those cut no level."""
    splits: Array
    likeness: Array
    """Both as in `Magnons`."""
    quality: Quality
    """(orders,) each: the worst so far. The vacuum's overlap is the weight that one block has."""


class _Seen(NamedTuple):
    means: Array
    views: list[View]
    """One for each permutation of the axes."""
    reference: Reference
    bands: tuple[Array, Array, Array, Array]
    """As in `Sums`: their count, and the next three."""
    may_decay: Array
    """Whether they are magnons that can split."""
    lost: Array | None
    """For each probe, whether a spiral's `BRANCHES` leave out a part of it."""


def partial_sums(
    plan: Plan,
    operators: Operators,
    reference: Reference,
    bands: Array,
    sublattices: int,
    active: Array,
) -> tuple[Sums, Reference, Array]:
    """The sums; the reference with its derivatives; the `BoxResult.occupations` of the last box.

    There are at most so many ``sublattices``. ``bands`` is as in `excitations`. Unless ``active``,
    nothing is solved.
    """
    seen = _views(plan.of_any_size, sublattices, operators, reference, bands)
    dimensions, shapes = plan.layout.dimensions, (plan.shapes, *plan.observable_shapes)
    cell = reference.cell if is_traced(reference.cell) else np.asarray(reference.cell)
    jobs = [
        Job(sides, view, own)
        for sides, _, view in _oriented(dimensions, plan.orders)
        for own in Supercell(cell).reached(sublattices, _blocks(sides, view)).T
    ]
    boxes = BoxPlan(shapes, plan.cell, math.prod(largest_box(dimensions, plan.orders)))
    # The matrices are small, and idle BLAS threads would take cores from the sectors.
    with blas_threads(1):
        results = results_of(boxes, seen.views, jobs, active, seen.may_decay)
    found = [(result.sums, result.quality) for result in results]
    sums = _summed(plan.orders, seen._replace(views=[]), found)
    return sums, seen.reference, results[-1].occupations


@functools.cache
def _oriented(dimensions: int, orders: int) -> list[tuple[Sides, Sides, int]]:
    """Each box: with falling sides, as it lies, and the permutation that takes it there."""
    classes = (box for box in boxes_up_to(dimensions, orders) if list(box) == sorted(box)[::-1])
    return [(sides, *pair) for sides in classes for pair in permuted_boxes(sides).items()]


def _blocks(sides: Sides, permutation: int) -> np.ndarray:
    """(blocks, dimensions): where they lie."""
    matrix = axis_permutations(len(sides))[permutation].matrix
    return (np.array(list(np.ndindex(sides))) @ matrix).astype(np.int32)


@program(static=2)
def _views(
    plan: Plan, sublattices: int, operators: Operators, given: Reference, bands: Array
) -> _Seen:
    terms, observables, probes, parity = operators
    parity, lost = lax.stop_gradient(parity), None
    if plan.self_consistent:
        given = following(energy_function(plan.shapes, terms), given, parity)
    states = given.states if jnp.iscomplexobj(terms[0]) else given.states.real
    reference = given._replace(states=states[:sublattices])
    if (spiral := reference.spiral) is not None:
        parts = jnp.stack([spiral.part(probes, change) for change in BRANCHES], axis=1)
        missed = jnp.abs(parts.sum(axis=1) - probes).max(axis=(1, 2, 3))
        lost = missed > tolerances(missed.dtype).resolution * jnp.abs(probes).max(axis=(1, 2, 3))
        probes = parts.reshape(-1, *probes.shape[1:])

    def cut_up(shapes: tuple[Shape, ...], own: Terms, angles: Any) -> tuple[Array, Terms]:
        return about(shapes, in_frame(shapes, own, reference, angles), reference, parity)

    every = plan.shapes, *plan.observable_shapes
    pairs = map(cut_up, every, (terms, *observables), (None, *plan.waves))
    means, (cut, *others) = zip(*pairs, strict=True)
    found = excitations(plan.shapes, cut, reference, plan.slots, bands)
    splits = can_split(plan.shapes, *lax.stop_gradient((cut, reference, found)))
    if plan.layout.dimensions > 1:
        cut = pinned(plan.shapes, cut, reference, reference.ordered)
    site = plain_mirror(terms[0], parity)

    def view(permutation: Any) -> View:
        def permuted(shapes: tuple[Shape, ...], own: Terms) -> Terms:
            action = action_of(shapes, permutation)
            pulled = jax.vmap(lambda one: site.pulled(one, action))(own)
            # A permutation changes which block of a shape is its first.
            firsts = [min(map(permutation, shape))[:-1] for shape in shapes]
            rows = reference.sublattices.reached(sublattices, firsts)
            return tuple(x[first] for x, first in zip(pulled, rows, strict=True))

        own, *rest = map(permuted, every, (cut, *others))
        model = Model(own, reference.states, found.states, None, parity)
        return View(model, Measured(tuple(rest), probes))

    views = list(map(view, axis_permutations(plan.layout.dimensions)))
    creators = found.states[..., None] * reference.states[:, None, None].conj()
    creators = lax.stop_gradient(creators.astype(given.states.dtype))
    creators = creators.reshape(sublattices * plan.slots, -1)
    likeness = jnp.pad(creators.conj() @ creators.T, (0, (len(states) - sublattices) * plan.slots))
    facts = found.used, found.whole, splits, likeness
    return _Seen(jnp.stack(means), views, given, facts, splits & given.ordered, lost)


@program(static=1)
def _summed(orders: int, seen: _Seen, found: list[tuple[BoxSums, Quality]]) -> Sums:
    """``found`` runs over the boxes and the sublattices on which they start."""
    reference, means = seen.reference, seen.means
    (dimensions, _), rows, cell = reference.cell.shape, len(reference.states), reference.sublattices
    oriented = _oriented(dimensions, orders)
    origins, real = len(found) // len(oriented), means.real.dtype
    number = {tuple(step): i for i, step in enumerate(displacements(dimensions, orders).tolist())}
    boxes = [box for _, box, _ in oriented for _ in range(origins)]
    starts, steps, firsts, owners = [], [], [], []
    for i, (sides, _, permutation) in enumerate(oriented):
        blocks = _blocks(sides, permutation)
        apart = (blocks - blocks[:, None]).reshape(-1, dimensions).tolist()
        for origin in range(origins):
            starts += np.repeat(blocks, len(blocks), axis=0).tolist()
            steps += [number[tuple(step)] for step in apart]
            firsts += len(apart) * [origin]
            owners += len(apart) * [i * origins + origin]
    sums, qualities = zip(*found, strict=True)
    columns = list(map(boxes_up_to(dimensions, orders).index, boxes))
    weights = subtraction(dimensions, orders).cumsum(axis=0)[:, columns].astype(real)
    weights *= np.arange(len(boxes)) % origins < cell.size
    own = cell.number(np.array(starts, np.int32) + cell.first(origins)[np.array(firsts)])
    places = (own * len(number) + np.array(steps, np.int32)) * len(boxes)
    places += np.array(owners, np.int32)

    def by_displacement(*parts: Array) -> Array:
        unpadded = (x[-n:, -n:] for x, n in zip(parts, map(math.prod, boxes), strict=True))
        pairs = jnp.concatenate([x.reshape(len(x) ** 2, *x.shape[2:]) for x in unpadded])
        every = jax.ops.segment_sum(pairs, places, rows * len(number) * len(boxes))
        every = every.reshape(rows, len(number), len(boxes), *pairs.shape[1:])
        return jnp.tensordot(weights, every, (1, 2)).astype(jnp.result_type(pairs, 1j))

    def by_branch(values: Array) -> Array:
        if seen.lost is None:
            return values
        values = values.reshape(*values.shape[:3], len(seen.lost), len(BRANCHES), *values.shape[4:])
        turned = jnp.moveaxis(values[:, 0], 3, 1)
        turned = jnp.pad(turned, [(0, 0), (0, rows - len(BRANCHES)), *4 * [(0, 0)]])
        values = jnp.where(reference.pitch.any(), turned, values[:, :, :, :, 0])
        return jnp.where(seen.lost[:, None, None], jnp.nan, values)

    totals = means + weights @ jnp.stack([own.totals for own in sums]) / cell.size.astype(real)
    hopping, squares, *probed = jax.tree.map(by_displacement, *(own[2:] for own in sums))
    density = jnp.tensordot(weights, jnp.stack([own.density for own in sums]), 1)
    density = density[:, np.arange(rows, dtype=np.int32) % cell.size]
    quality = jax.tree.map(lambda *parts: jnp.stack(parts), *qualities)
    roots = (2 / np.prod(boxes, axis=1)).astype(real)
    quality = lax.stop_gradient(quality._replace(vacuum_overlap=quality.vacuum_overlap**roots))
    so_far = np.arange(1, orders + 1)[:, None] >= list(map(order_of, boxes))
    worst = jax.tree.map(lambda x: jnp.where(so_far, x, x[0]).min(axis=1), quality)
    kind = jnp.result_type(totals, 1j)
    creation, correlations = map(by_branch, probed)
    own = totals.astype(kind), density.astype(kind), hopping, squares, creation, correlations
    return Sums(*own, *seen.bands, worst)
