"""From the boxes about one reference to the partial sums of the infinite lattice."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.point_group import action_of
from .._lattices.points import Shape
from .._operators.mirror import plain_mirror
from .._operators.terms import Terms
from .._runtime.programs import program
from .._runtime.threads import blas_threads
from .blocks import Layout
from .box_states import Model
from .box_sums import BoxSums, Measured, Quality
from .boxes import (
    axis_permutations,
    boxes_up_to,
    displacements,
    largest_box,
    order_of,
    permuted_boxes,
    subtraction,
)
from .each_box import BoxPlan, View, results_of
from .mean_field import about, excitations
from .reference import Reference, energy_function, following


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
    waves: tuple[tuple[int, ...] | None, ...]
    """For each observable: as `Reference.alternates`; or None if no reference has its period."""
    self_consistent: bool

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
    """For a block. Axes of two run over sublattices, and the next over the `displacements`."""

    totals: Array
    """(orders, 1 + observables)"""
    density: Array
    """(orders, 2, D, D), less that of the reference."""
    hopping: Array
    """(orders, 2, displacements, ...), like the next two; the rest is as in `BoxSums`."""
    creation: Array
    correlations: Array
    bands: Array
    """How many slots are used."""
    whole: Array
    """Whether those cut no level."""
    quality: Quality
    """(orders,) each: the worst so far. The vacuum's overlap is the weight that one block has."""


def partial_sums(
    plan: Plan,
    operators: Operators,
    reference: Reference,
    bands: Array,
    sublattices: int,
    active: Array,
) -> tuple[Sums, Array]:
    """The sums about that reference; and the `BoxResult.occupations` of the last box.

    ``bands`` is as in `excitations`. Unless ``active``, nothing is solved.
    """
    means, views, count, whole = _views(plan.of_any_size, sublattices, operators, reference, bands)
    dimensions, shapes = plan.layout.dimensions, (plan.shapes, *plan.observable_shapes)
    jobs = [
        (sides, sublattices * permutation + origin)
        for sides in _classes(dimensions, plan.orders)
        for permutation in permuted_boxes(sides).values()
        for origin in range(sublattices)
    ]
    boxes = BoxPlan(shapes, plan.cell, math.prod(largest_box(dimensions, plan.orders)))
    # The matrices are small, and idle BLAS threads would take cores from the sectors.
    with blas_threads(1):
        results = results_of(boxes, views, jobs, active)
    found = [(result.sums, result.quality) for result in results]
    sums, quality = _summed(dimensions, plan.orders, means, found, reference.alternates)
    return Sums(*sums, count, whole, quality), results[-1].occupations


def _classes(dimensions: int, orders: int) -> list[tuple[int, ...]]:
    """One of the boxes that differ only in the order of their sides."""
    return [box for box in boxes_up_to(dimensions, orders) if list(box) == sorted(box)[::-1]]


@program(static=2)
def _views(
    plan: Plan, sublattices: int, operators: Operators, reference: Reference, bands: Array
) -> tuple[Array, list[View], Array, Array]:
    """The means; a view for each permutation of the axes and sublattice; and the bands' count."""
    terms, observables, probes, parity = operators
    parity = lax.stop_gradient(parity)
    if plan.self_consistent:
        reference = following(energy_function(plan.shapes, terms), reference, parity)
    states, alternates = reference
    states = states if jnp.iscomplexobj(terms[0]) else states.real

    def signs(wave: tuple[int, ...] | None) -> Array:
        staggered = wave is not None and (np.array(wave) == alternates).all()
        uniform = wave is not None and not any(wave)
        return jnp.where(uniform, 1, staggered * np.array([1, -1], np.int8))[:, None, None]

    site = plain_mirror(terms[0], parity)
    every = [
        (shapes, tuple(signs(wave).astype(term.dtype) * term for term in own))
        for shapes, own, wave in zip(
            (plan.shapes, *plan.observable_shapes),
            (terms, *observables),
            ((0,), *plan.waves),
            strict=True,
        )
    ]
    permutations = axis_permutations(plan.layout.dimensions)
    cut = [about(shapes, own, Reference(states, alternates), parity) for shapes, own in every]
    found = excitations(plan.shapes, cut[0][1], Reference(states, alternates), plan.slots, bands)

    def view(permutation: Any, origin: int) -> View:
        def permuted(shapes: tuple[Shape, ...], own: Terms) -> Terms:
            action = action_of(shapes, permutation)
            pulled = jax.vmap(lambda one: site.pulled(one, action))(own)
            # A permutation changes which block of a shape is its first.
            firsts = (np.array(min(map(permutation, shape))[:-1], np.int32) for shape in shapes)
            return tuple(
                x[(order + first @ alternates) % 2] for x, first in zip(pulled, firsts, strict=True)
            )

        order = (origin + np.arange(sublattices)) % 2
        own, *others = (
            permuted(shapes, parts) for (shapes, _), (_, parts) in zip(every, cut, strict=True)
        )
        seen: Any = np.array(permutation.matrix, np.int32) @ alternates
        model = Model(own, states[order], found.states[order], seen, parity)
        return View(model, Measured(tuple(others), probes))

    views = [
        view(permutation, origin) for permutation in permutations for origin in range(sublattices)
    ]
    return jnp.stack([mean for mean, _ in cut]), views, found.used, found.whole


@program(static=2)
def _summed(
    dimensions: int,
    orders: int,
    means: Array,
    found: list[tuple[BoxSums, Quality]],
    alternates: Array,
) -> tuple[BoxSums, Quality]:
    """``found`` runs over the classes of boxes, their orientations and the sublattices."""
    permuted = [
        (sides, *pair)
        for sides in _classes(dimensions, orders)
        for pair in permuted_boxes(sides).items()
    ]
    sublattices = len(found) // len(permuted)
    number = {tuple(step): i for i, step in enumerate(displacements(dimensions, orders).tolist())}
    boxes: list[tuple[int, ...]] = []
    starts, steps, origins, owners = [], [], [], []
    for sides, box, permutation in permuted:
        cells = (
            np.array(list(np.ndindex(sides))) @ axis_permutations(dimensions)[permutation].matrix
        )
        for origin in range(sublattices):
            starts += np.repeat(cells, len(cells), axis=0).tolist()
            steps += [
                number[tuple(step)]
                for step in (cells - cells[:, None]).reshape(-1, dimensions).tolist()
            ]
            origins += len(cells) ** 2 * [origin]
            owners += len(cells) ** 2 * [len(boxes)]
            boxes.append(box)
    sums, qualities = zip(*found, strict=True)
    columns = list(map(boxes_up_to(dimensions, orders).index, boxes))
    weights = subtraction(dimensions, orders).cumsum(axis=0)[:, columns].astype(means.real.dtype)
    own = (np.array(starts, np.int32) @ alternates + np.array(origins, np.int32)) % 2
    places = own * len(number) + np.array(steps, np.int32)

    def by_displacement(*parts: Array) -> Array:
        unpadded = (x[-n:, -n:] for x, n in zip(parts, map(math.prod, boxes), strict=True))
        pairs = jnp.concatenate([x.reshape(len(x) ** 2, *x.shape[2:]) for x in unpadded])
        every = jax.ops.segment_sum(
            pairs, places * len(boxes) + np.array(owners, np.int32), 2 * len(number) * len(boxes)
        )
        every = every.reshape(2, len(number), len(boxes), *pairs.shape[1:])
        return jnp.tensordot(weights, every, (1, 2)).astype(jnp.result_type(pairs, 1j))

    totals = means + weights @ jnp.stack([own.totals for own in sums]) / sublattices
    rest = jax.tree.map(by_displacement, *(own[2:] for own in sums))
    # A box counts the sublattices from its first block. If there is one, it stands for both.
    parts = [own.density[:: -1 if i % sublattices else 1] for i, own in enumerate(sums)]
    density = jnp.tensordot(weights, jnp.stack(parts), 1)
    density = density if sublattices > 1 else density + density[:, ::-1]
    quality = jax.tree.map(lambda *parts: jnp.stack(parts), *qualities)
    roots = (2 / np.prod(boxes, axis=1)).astype(weights.dtype)
    quality = lax.stop_gradient(quality._replace(vacuum_overlap=quality.vacuum_overlap**roots))
    so_far = np.arange(1, orders + 1)[:, None] >= list(map(order_of, boxes))
    worst = jax.tree.map(lambda x: jnp.where(so_far, x, x[0]).min(axis=1), quality)
    kind = jnp.result_type(totals, 1j)
    return BoxSums(totals.astype(kind), density.astype(kind), *rest), worst
