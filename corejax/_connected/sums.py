"""The partial sums over connected clusters, for a Hamiltonian whose couplings may be traced."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._expansion.bands import Bands
from .._expansion.blocks import Layout
from .._expansion.limits import ConnectedSums, PartialSums, SeriesSums, UnitSums, in_users_units
from .._expansion.scheme import Expansion, Series
from .._lattices.units import shortest_loop
from .._operators.hamiltonian import (
    Hamiltonian,
    cell_in,
    geometry_of,
    sites_and_waves,
)
from .._operators.terms import Terms
from .._runtime.compiling import is_rehearsing
from .._runtime.jobs import spread
from .._runtime.programs import program
from .._runtime.recent import recent
from .batches import Work, on_lattice, work_of_series
from .bound_states import other_level
from .contributions import Contribution, Matrices
from .homogeneous import Polynomials, polynomials_of, rescaled, typical_members
from .matrices import (
    Cell,
    Couplings,
    Unperturbed,
    couplings_in,
    duals_of,
    known_couplings,
    matrices_of,
)
from .orders import orders_of
from .plan import (
    Members,
    Model,
    States,
    on_blocks_of,
    parts_of,
    states_at,
)
from .spans import plain, span_of, spans_of
from .tables import Space, largest_sector

_RESCALING = 2**24
"""Bytes, for a point that takes its series from another."""


class Found(NamedTuple):
    sums: PartialSums
    unperturbed: Unperturbed
    weight: Array
    """The least that a block's vacuum has in the exact one of a cluster."""
    other_level: Any = None
    """As from `other_level`, in units of the ``scale``."""


def model_of(h: Hamiltonian, scheme: Series | Expansion, probes: dict[str, Terms]) -> Model:
    spans, waves = spans_of(h), {name: rest for name, *rest in sites_and_waves(h)[1]}
    known = dict(spans.observables)
    return Model(
        geometry_of(h),
        scheme.block,
        spans,
        tuple(tuple(waves[name]) if name in waves else None for name in known),
        tuple(
            known[name] if terms is h.observables.get(name) else span_of(terms)
            for name, terms in sorted(probes.items())
        ),
        np.dtype(h.terms[0].dtype),
    )


def sums_of(
    h: Hamiltonian, scheme: Series | Expansion, probes: dict[str, Terms], distributed: bool = False
) -> Found:
    model, states, work, samples = _planned(h, scheme, probes)
    h, blocks, (parts, mixing, members, _) = plain(h), on_blocks_of(model), parts_of(model, *states)
    kinds = tuple(link.colours[0] for link in blocks.network[: blocks.sites.blocks])
    sites = len(Layout(model.geometry, blocks.block).places) // len(kinds)
    cell = Cell(kinds, states.bands, sites)
    couplings = couplings_in(h, [own for _, own in sorted(probes.items())], duals_of(model))
    matrices, unperturbed = matrices_of(cell, model.dtype, couplings, parts, mixing)

    def at_sample(sample: Couplings) -> tuple[Matrices, Contribution]:
        unit = matrices_of(cell, model.dtype, sample, parts, None)[0]
        return jax.device_get((unit, on_lattice(work, unit)))

    def polynomials() -> Polynomials:
        # In a thread of its own, that is run even while this one is traced.
        solved = [spread(at_sample, [sample], 1)[0] for sample in samples]
        return polynomials_of(model, solved, work.orders)

    if not samples or is_rehearsing():
        total = on_lattice(work, matrices, distributed)
    else:
        known = recent((model, states, work), polynomials)
        total = rescaled(known, matrices, couplings, members.creation)
    loop = work.kind == "units" and shortest_loop(tuple(link.blocks for link in work.network))
    static = isinstance(scheme, Series), loop, cell, blocks.block, tuple(sorted(probes))
    found = _in_cell(*static, h, unperturbed, members, total)
    return found._replace(other_level=other_level(blocks.network, states.bands, matrices))


def size_of_sums(h: Hamiltonian, scheme: Series | Expansion) -> tuple[int, int]:
    """About the bytes that each further point of a scan needs, and its largest sector."""
    *_, work, samples = _planned(h, scheme, {})
    return (_RESCALING, 1) if samples else (work.bytes, largest_sector(work.space, work.blocks))


def states_of_each(batch: Hamiltonian, scheme: Any) -> list[States]:
    """The blocks' vacuum and bands in each member. Under ``vmap``, all get those of the first."""
    each = [jax.tree.map(operator.itemgetter(i), batch) for i in range(len(batch.terms[0]))]
    model = model_of(each[0], scheme, {})
    return [states_at(model, scheme.bands, known_couplings(model, h)) for h in each]


def work_of(h: Hamiltonian, scheme: Series | Expansion) -> Work:
    return _planned(h, scheme, {})[2]


def _planned(
    h: Hamiltonian, scheme: Series | Expansion, probes: dict[str, Terms]
) -> tuple[Model, States, Work, list[Couplings]]:
    """The last are the members of a family whose series serve all others, if there are any."""
    model = model_of(h, scheme, probes)
    states = states_at(model, scheme.bands, known_couplings(model, h))
    work = _work(model, parts_of(model, *states)[-1], scheme, len(cell_in(h)))
    samples = typical_members(model, states, scheme.order) if isinstance(scheme, Series) else []
    return model, states, work, samples


def _work(model: Model, space: Space, scheme: Series | Expansion, merged: int) -> Work:
    """So many sites are ``merged`` in one of the Hamiltonian's."""
    network, each = on_blocks_of(model).network, on_blocks_of(model).sites.each * merged
    if isinstance(scheme, Series):
        return work_of_series(network, space, scheme.order, model.dtype)
    largest = orders_of(network, each, scheme)
    return Work(network, space, largest, 1, model.dtype, kind=scheme.clusters)


@program(static=5)
def _in_cell(
    is_series: bool,
    loop: int,
    cell: Cell,
    block: Any,
    probes: tuple[str, ...],
    h: Hamiltonian,
    unperturbed: Unperturbed,
    members: Members,
    every: Contribution,
) -> Found:
    """Only a sum over units has a ``loop``."""
    geometry, count, scale = geometry_of(h), len(cell.kinds), unperturbed.scale
    layout, steps = Layout(geometry, block), every.hopping.shape[1]
    axes, points = layout.dimensions, len(layout.places)
    sites = len(layout.blocking.tile) * len(cell_in(h))
    totals, hopping, creation, correlations = (
        x.cumsum(axis=0) if is_series else x
        for x in (every.totals, every.hopping, every.creation, every.correlations)
    )
    hopping = _of_members(hopping[..., None], members.hopping)[..., 0]
    creation = _of_members(creation, members.creation)

    def in_cell(values: Array, order: str, *shape: int) -> Array:
        """With the blocks' numbers in the last two axes, and one sublattice."""
        values = jnp.einsum(order, values).reshape(len(values), 1, steps, *shape)
        return values.astype(jnp.result_type(scale, 1j))

    # The bands go by slot and then by block, so that those which are used come first.
    slots = count * len(members.hopping)
    whole = jnp.cumprod(~every.lost) * (unperturbed.status == 0)
    bands = Bands(
        scale * in_cell(hopping, "orijab->oraibj", slots, slots),
        jnp.eye(axes, dtype=jnp.int32),
        jnp.int32(count * len(cell.bands)),
        (whole[-1] * len(whole) if is_series else whole.sum()).astype(jnp.int32),
        jnp.zeros(axes, scale.dtype),
    )
    exact = functools.partial(UnitSums, loop=loop) if loop else ConnectedSums
    sums = in_users_units(
        SeriesSums if is_series else exact,
        h,
        (scale, unperturbed.energy),
        totals,
        bands=bands,
        creation={
            name: in_cell(creation[:, :, :, :, i], "orijat->oraijt", slots, points)
            for i, name in enumerate(probes)
        },
        correlations={
            name: in_cell(correlations[:, :, :, :, i], "orijst->orisjt", points, points)
            for i, name in enumerate(probes)
        },
        is_real=jnp.asarray(not jnp.iscomplexobj(creation) and not jnp.iscomplexobj(hopping)),
        block=block,
        sites=sites,
    )
    return Found(sums, unperturbed, every.weight.min())


def _of_members(values: Array, numbers: Array) -> Array:
    """Along the two axes before the last."""
    *front, first, second, last = values.shape
    rows = values.reshape(*front, first * second, last)
    return jnp.concatenate([rows, jnp.zeros((*front, 1, last), rows.dtype)], -2)[..., numbers, :]
