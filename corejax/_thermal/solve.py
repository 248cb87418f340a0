"""A `Thermal` from a fixed set of clusters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._connected.matrices import Couplings, couplings_in, duals_of
from .._connected.orders import orders_of
from .._connected.plan import in_precision, on_blocks_of
from .._connected.solve import scheme_with_blocks, with_cutoff, with_structure
from .._connected.spans import Spanned, Spans, plain
from .._connected.sums import model_of
from .._expansion.blocks import Layout
from .._expansion.boxes import displacements_of
from .._expansion.problem import probes_of
from .._expansion.scheme import Expansion
from .._lattices.units import shortest_loop
from .._operators.hamiltonian import (
    Hamiltonian,
    Observables,
    cell_in,
    flux_of,
    require_one,
    waves_of,
    with_only,
)
from .._operators.terms import Terms
from .._runtime.programs import program
from .._runtime.status import is_traced
from .cost import bytes_of, require_room
from .operators import Task
from .result import Curves, Thermal, ThermalSums
from .sums import Sums, sums_of
from .verdict import judged, unseen_loops, with_guards, without_susceptibilities


class Outline(NamedTuple):
    """What the programs need to know of a task."""

    layout: Layout
    blocks: int
    """In a cell."""
    sites: int
    """In those."""
    probes: tuple[tuple[str, Any], ...]
    """Each name, with the fields of its `Wave` if it is a modulated observable."""
    loop: int
    """The fewest blocks or units in one that no cluster holds; 0 for a chain or boxes."""
    unknown: tuple[str, ...]
    """The modulated observables on several sites, unless they repeat with the blocks."""


class _Fixed(NamedTuple):
    """With a first axis over the parts of H, but for the last."""

    constants: Any
    bonds: Any
    """The terms on two blocks, by colour."""
    copies: Any
    """Of each in a cell."""


def heatable(written: Any, scheme: Any, observables: Observables | None, real: Any) -> Hamiltonian:
    """The Hamiltonian as `thermal_of` takes it; an error unless ``scheme`` suits it."""
    if not isinstance(scheme, Expansion):
        raise TypeError(
            f"Temperatures need an Expansion, not {type(scheme).__name__}. Try "
            "Expansion(8, clusters='connected'), or the scheme that thermal(h, T) chooses."
        )
    if (scheme.bands, scheme.reference, scheme.cell) != (None, None, None):
        raise ValueError("A trace needs no reference state. Drop bands, reference and cell.")
    require_one(written)
    if flux_of(written):
        raise ValueError(
            "A trace over open clusters cannot keep to Gauss's law. Write the model in variables "
            "that solve it, or use levels for the spectrum of a ring."
        )
    return with_structure(written, observables, real)


def thermal_of(
    h: Hamiltonian, scheme: Expansion, temperatures: Array, operators: Any = None
) -> Thermal:
    """`thermal` with a scheme, which neither raises for bad numbers nor warns."""
    h = with_cutoff(h)
    task, outline, probes = planned(h, scheme, operators)
    given = couplings_in(h := plain(h), probes, duals_of(task.model))
    couplings, beta, cold = _inputs(given, temperatures)
    sums = sums_of(task, couplings, given.probes, beta, cold)
    result = _finished(outline, h, given, _fixed(task), temperatures, beta, sums)
    return dataclasses.replace(result, scheme=scheme_with_blocks(scheme, outline.layout.block))


def size_of_trace(h: Hamiltonian, scheme: Expansion) -> tuple[int, int]:
    """About how many bytes it needs, and the states of its largest cluster."""
    task = planned(with_cutoff(h), scheme, None)[0]
    require_room(task, 0)
    return bytes_of(task, 0, task.blocks), len(task.plan.space.odd) ** task.blocks


def planned(h: Hamiltonian, scheme: Expansion, operators: Any) -> tuple[Task, Outline, list[Terms]]:
    """The last are the operators on single sites, by name."""
    with jax.ensure_compile_time_eval():
        probes = probes_of(with_only(h), operators)
    if is_traced(probes):
        raise ValueError("operators cannot be traced. Scale their correlations afterwards.")
    blocking = on_blocks_of(model_of(h, scheme, {})).sites.blocking
    # A wave that does not repeat with the blocks differs from one copy of a graph to the next.
    waves = {n: x for n, x in waves_of(h).items() if x.on_blocks(blocking.vectors).turns.any()}
    with jax.ensure_compile_time_eval():
        modulated = probes_of(with_only(h, *waves), None)
    if both := modulated.keys() & probes.keys():
        raise ValueError(f"{min(both)!r} is a Modulated observable and an operator. Rename one.")
    model = model_of(h, scheme, probes := dict(sorted((probes | modulated).items())))
    own, responding = on_blocks_of(model), tuple(name in modulated for name in probes)
    orders = orders_of(own.network, own.sites.each * len(cell_in(h)), scheme)
    task = Task(model, responding, _moving(h, model.spans), scheme.clusters, orders)

    shapes, layout = tuple(link.blocks for link in own.network), Layout(model.geometry, own.block)
    loop = shortest_loop(shapes) if layout.dimensions > 1 and task.kind != "boxes" else 0
    outline = Outline(
        layout,
        own.sites.blocks,
        len(blocking.tile) * len(cell_in(h)),
        tuple(
            (n, (*waves[n].turns.tolist(), waves[n].period) if n in modulated else None)
            for n in probes
        ),
        loop and max(loop, orders[-1] + 1),
        tuple(sorted(waves.keys() - modulated.keys())),
    )
    return task, outline, list(probes.values())


def _moving(h: Hamiltonian, spans: Spans) -> tuple[int, ...]:
    """As in a `Task`. An observable that was known when it was written is a single part."""
    count = len(spans.terms.parts())
    found = list(range(count)) if isinstance(h, Spanned) else []
    for name, span in spans.observables:
        parts = range(count, count := count + len(span.parts()))
        if len(parts) > 1 and name in waves_of(h):
            raise ValueError(f"The Modulated observable {name!r} cannot be traced. Keep it fixed.")
        found += parts if len(parts) > 1 else []
    return tuple(found)


def _fixed(task: Task) -> _Fixed:
    own = on_blocks_of(task.model)
    none = np.zeros((len(own.constants), 1, 1))
    bonds = [x.matrices[0] for x in own.colours.get(2, [])] or [none]
    colours = [link.colours[0] for link in own.network if len(link.blocks) == 2]
    copies = np.bincount(np.array(colours, int), minlength=len(bonds))
    return in_precision(_Fixed(own.constants, np.stack(bonds, axis=1), copies), task.model.dtype)


@program()
def _inputs(given: Couplings, temperatures: Array) -> tuple[Array, Array, Array]:
    """All couplings, β at the temperatures and at their guards, and the largest that is asked."""
    beta = 1 / with_guards(temperatures.ravel(), given.size)
    cold = jnp.where(given.status == 0, beta[: temperatures.size].max(), 0)
    return jnp.concatenate([given.terms, *given.observables]), beta, jax.lax.stop_gradient(cold)


@program(static=1)
def _finished(
    outline: Outline,
    h: Hamiltonian,
    given: Couplings,
    fixed: _Fixed,
    temperatures: Array,
    beta: Array,
    sums: Sums,
) -> Thermal:
    layout, names, waves = outline.layout, sorted(h.observables), waves_of(h)
    ground = (sums.ground + (given.terms @ fixed.constants).real)[:, None] / outline.sites
    log, *rest = jnp.moveaxis(sums.totals, 1, 0) / outline.sites
    (slope, *means), (curvature, *responses) = rest[: len(rest) // 2], rest[len(rest) // 2 :]
    observables = {
        name: jnp.abs(x / beta) if name in waves else -x.real / beta
        for name, x in zip(names, means, strict=True)
    }
    susceptibilities = {name: x.real / beta for name, x in zip(names, responses, strict=True)}
    correlations = {}
    for (name, wave), own in zip(outline.probes, sums.probes, strict=True):
        own = own.reshape(len(own), -1, *2 * [outline.blocks], *own.shape[2:]).swapaxes(3, 4)
        own = own.reshape(*own.shape[:2], *2 * [len(layout.places)], -1)
        if wave is None:
            correlations[name] = (own / beta**2).transpose(4, 1, 2, 3, 0)
        else:
            phases = _phases(layout, own.shape[1], wave).astype(jnp.result_type(beta, 1j))
            total = jnp.einsum("orstb,rst->ob", own, phases).real
            susceptibilities[name] = total / beta / outline.sites
    log, slope = log.real, slope.real
    curves = Curves(
        ground - log / beta,
        ground - slope,
        log - beta * slope,
        beta**2 * curvature.real,
        observables,
        susceptibilities,
    )
    curves = jax.tree.map(jnp.transpose, curves)
    bonds = jnp.tensordot(given.terms, fixed.bonds, 1)
    unseen = unseen_loops(outline.loop, outline.sites * curves.entropy, bonds, fixed.copies)
    every = ThermalSums(
        curves,
        correlations,
        unseen,
        layout.geometry,
        layout.block,
        outline.sites,
        temperatures.ndim,
    )
    result = judged(h, every, temperatures, 1 / beta, given.status)
    return without_susceptibilities(h, result, dict.fromkeys(outline.unknown, True))


def _phases(layout: Layout, count: int, wave: tuple[int, ...]) -> np.ndarray:
    """(displacements, sites, sites): from one site's cell to the other's."""
    tile, (*turns, period) = np.array(layout.blocking.tile)[:, :-1], wave
    cells = np.repeat(tile, len(layout.places) // len(tile), axis=0)
    steps = displacements_of(layout.dimensions, count) @ layout.blocking.vectors
    return np.exp(2j * np.pi / period * (steps[:, None, None] + cells - cells[:, None]) @ turns)
