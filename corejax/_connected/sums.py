"""The partial sums over connected clusters, for a Hamiltonian whose couplings may be traced."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.bands import Bands
from .._expansion.blocks import Layout
from .._expansion.boxes import displacements
from .._expansion.problem import FEWEST_ORDERS
from .._expansion.quantities import PartialSums, SeriesSums, modulus
from .._expansion.scheme import Expansion, Series
from .._kernel.derivatives import distrust, eigenbasis
from .._operators.hamiltonian import (
    Hamiltonian,
    cell_in,
    geometry_of,
    input_status,
    sites_and_waves,
    waves_of,
)
from .._operators.terms import Terms, largest_entry, spread
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.status import Status, first_problem, flag
from .._runtime.values import on_values
from .batches import Work, batches_of, solved, work_of_series
from .bound_states import other_level
from .contributions import Contribution, Matrices
from .lattice_sums import Embeddings, summed
from .plan import (
    Members,
    Mixing,
    Model,
    Parts,
    in_precision,
    on_blocks_of,
    parts_of,
    slots_of,
    states_at,
)
from .spans import couplings_of, dual_basis, plain, span_of, spans_of
from .tables import Space


class Unperturbed(NamedTuple):
    """A cell's blocks without the couplings between them."""

    energy: Array
    scale: Array
    """The width of a block's spectrum, which is the unit of the `Matrices`."""
    vacua: Array
    """(blocks, D)"""
    occupations: Array
    """(D, blocks): the same as probabilities."""
    status: Array
    whole: Array
    """Whether the bands cut no level."""


class Found(NamedTuple):
    sums: PartialSums
    unperturbed: Unperturbed
    weight: Array
    """The least that a block's vacuum has in the exact one of a cluster."""
    other_level: Any = None
    """As from `other_level`, in units of the ``scale``."""


class _Cell(NamedTuple):
    """What the programs need to know of a plan."""

    kinds: tuple[int, ...]
    """Of each block."""
    bands: tuple[int, ...]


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


def sums_of(h: Hamiltonian, scheme: Series | Expansion, probes: dict[str, Terms]) -> Found:
    model, h = model_of(h, scheme, probes), plain(h)
    blocks, slots = on_blocks_of(model), slots_of(model, scheme.bands)
    order, bands = states_at(model, scheme.bands, known_couplings(model, h))
    parts, mixing, members, space = parts_of(model, order, bands, slots)
    batches, reach = batches_of(work := _work(model, space, scheme, len(cell_in(h))))
    cell = _Cell(tuple(link.colours[0] for link in blocks.network[: blocks.sites.blocks]), bands)
    listed = [own for _, own in sorted(probes.items())]
    matrices, unperturbed = _matrices(cell, h, listed, _duals(model), parts, mixing)
    found = solved(work, batches, matrices)
    embeddings = [batch.embeddings for batch in batches]
    static = cell, reach, blocks.block, tuple(sorted(probes))
    whole = _on_lattice(*static, h, unperturbed, members, embeddings, found)
    return whole._replace(other_level=other_level(blocks.network, bands, matrices))


def work_of(h: Hamiltonian, scheme: Series | Expansion) -> Work:
    model = model_of(h, scheme, {})
    states = states_at(model, scheme.bands, known_couplings(model, h))
    space = parts_of(model, *states, slots_of(model, scheme.bands))[-1]
    return _work(model, space, scheme, len(cell_in(h)))


def _work(model: Model, space: Space, scheme: Series | Expansion, merged: int) -> Work:
    """So many sites are ``merged`` in one of the Hamiltonian's."""
    network, each = on_blocks_of(model).network, on_blocks_of(model).sites.each * merged
    if isinstance(scheme, Series):
        return work_of_series(network, space, scheme.order, model.dtype)
    if scheme.sites < (least := each * max(FEWEST_ORDERS, 1 + len(network[-1].blocks))):
        raise ValueError(
            f"With sites={scheme.sites}, the clusters are too few to hold these terms and to give "
            f"an error bar. Use sites={least} or more."
        )
    return Work(network, space, tuple(range(1, scheme.sites // each + 1)), 1, model.dtype)


def known_couplings(model: Model, h: Hamiltonian) -> np.ndarray | None:
    """Those of the first member of any batch that are finite; None inside ``jit``."""
    found = []
    if not is_staged():
        on_values(lambda terms: found.append(np.concatenate(terms, axis=None)), h.terms)
    return next((x @ dual_basis(model.spans.terms) for x in found if np.isfinite(x).all()), None)


@functools.lru_cache(maxsize=16)
def _duals(model: Model) -> list[np.ndarray]:
    spans = model.spans.terms, *dict(model.spans.observables).values(), *model.probes
    return in_precision(list(map(dual_basis, spans)), model.dtype)


@program(static=1)
def _matrices(
    cell: _Cell,
    h: Hamiltonian,
    probes: list[Terms],
    duals: list[Any],
    parts: Parts,
    mixing: Mixing | None,
) -> tuple[Matrices, Unperturbed]:
    """Bad input becomes zeros."""
    status, count = input_status(h), len(h.observables)
    every = h.terms, *(h.observables[name] for name in sorted(h.observables)), *probes
    own, *others = (
        jnp.where(status == 0, couplings_of(*pair), 0) for pair in zip(duals, every, strict=True)
    )

    def combined(couplings: Array, part: Array, like: Terms) -> Array:
        total = jnp.tensordot(couplings, part, 1)
        # A block's states are real if the Hamiltonian is.
        return total if jnp.iscomplexobj(like[0]) or jnp.iscomplexobj(h.terms[0]) else total.real

    fields, *couplings = (
        combined(own, x, h.terms).astype(h.terms[0].dtype) for x in (parts.fields, *parts.couplings)
    )
    observables = [
        jnp.stack(list(map(combined, others, same, every[1:])))
        if count
        else jnp.zeros((0, *like.shape), like.dtype)
        for like, *same in zip([fields, *couplings], *parts.observables, strict=True)
    ]
    probed: Any = map(combined, others[count:], parts.probes, probes)
    sites = round(np.log(fields.shape[1]) / np.log(len(h.terms[0])))
    none = jnp.zeros((0, len(fields), sites, *fields.shape[1:]), fields.dtype)
    creators = jnp.concatenate([none, *map(combined, others[count:], parts.creators, probes)])
    probed = jnp.concatenate([none, *(x[None] for x in probed)])
    matrices = Matrices(fields, couplings, observables, probed, creators)
    vacua = parts.states[:, :, 0]
    if mixing is not None:
        changes = _eigenstates(fields, mixing)
        matrices = _turned(matrices, changes, mixing.kinds)
        vacua = jnp.einsum("kab,kb->ka", parts.states, changes[:, :, 0])

    levels = matrices.energies.diagonal(0, 1, 2).real
    above = levels - levels[:, :1]
    scale = lax.stop_gradient(jnp.ptp(levels, axis=1).max())
    has_levels = scale > tolerances(scale.dtype).symmetry * spread(h.terms)
    scale = jnp.where(has_levels, scale, 1)
    above, tie = has_levels * above / scale, tolerances(scale.dtype).resolution
    rest = np.delete(np.arange(levels.shape[1]), [0, *cell.bands])
    apart = jnp.abs(above[:, rest, None] - above[:, None, list(cell.bands)])
    vacua = lax.stop_gradient(vacua[np.array(cell.kinds)]).astype(jnp.result_type(scale, 1j))
    unperturbed = Unperturbed(
        levels[np.array(cell.kinds), 0].sum() + (own @ parts.constants).real,
        scale,
        vacua,
        jnp.abs(vacua.T) ** 2,
        first_problem(status, flag(~(above[:, 1:].min() > tie), Status.POOR_REFERENCE)),
        jnp.all(apart > tie),
    )
    couplings = [x / scale for x in matrices.couplings]
    return matrices._replace(energies=above, couplings=couplings), unperturbed


def _eigenstates(fields: Array, mixing: Mixing) -> Array:
    """(kinds, D, D), as columns. Where two of one class are degenerate, they have no derivative."""

    def of_kind(own: tuple[Array, Array, Array]) -> Array:
        field, classes, order = own
        width = 4 * lax.stop_gradient(jnp.abs(field).sum(axis=1).max())
        apart = field + jnp.diag(jnp.where(width > 0, width, 1) * classes).astype(field.dtype)
        tolerance = tolerances(field.dtype).input
        steps = jnp.diff(jnp.linalg.eigvalsh(lax.stop_gradient(apart)))
        states = eigenbasis(apart, tolerance)[:, order] * (classes[:, None] == classes)
        return distrust(states, field, steps.min() <= tolerance * steps.sum())

    return lax.map(of_kind, (fields, mixing.classes, mixing.order))


def _turned(matrices: Matrices, changes: Array, kinds: list[Array]) -> Matrices:
    def turned(change: Array, own: Array) -> Array:
        return change.conj().mT @ own @ change

    every = [functools.reduce(jax.vmap(jnp.kron), changes[own.T]) for own in kinds]
    return Matrices(
        turned(changes, matrices.energies),
        list(map(turned, every[1:], matrices.couplings)),
        list(map(turned, every, matrices.observables)),
        turned(changes[:, None], matrices.probes),
        turned(changes[:, None], matrices.creators),
    )


@program(static=4, optimize=1)
def _on_lattice(
    cell: _Cell,
    reach: int,
    block: Any,
    probes: tuple[str, ...],
    h: Hamiltonian,
    unperturbed: Unperturbed,
    members: Members,
    embeddings: list[Embeddings],
    found: list[Contribution],
) -> Found:
    geometry, count, scale = geometry_of(h), len(cell.kinds), unperturbed.scale
    points = len(Layout(geometry, block).blocking.tile)
    axes, sites = len(geometry.lattice.vectors), points * len(cell_in(h))
    steps, is_series = len(displacements(axes, reach)), found[0].totals.shape[1] > 1
    parts = (summed(*pair, steps, count) for pair in zip(embeddings, found, strict=True))
    every = jax.tree.map(lambda *x: jnp.stack(x), *parts)
    totals, hopping, creation, correlations = (
        x.sum(axis=0).cumsum(axis=0) if is_series else x.sum(axis=0)
        for x in (every.totals, every.hopping, every.creation, every.correlations)
    )
    hopping = _of_members(hopping[..., None], members.hopping)[..., 0]
    creation = _of_members(creation, members.creation)

    def in_cell(values: Array, order: str, *shape: int) -> Array:
        """With the blocks' numbers in the last two axes, and one sublattice."""
        values = jnp.einsum(order, values).reshape(len(values), 1, steps, *shape)
        return values.astype(jnp.result_type(scale, 1j))

    # The bands go by slot and then by block, so that those which are used come first.
    slots, tolerance = count * len(members.hopping), tolerances(scale.dtype)
    whole = jnp.cumprod(~every.lost.any(axis=0)) * (unperturbed.status == 0)
    bands = Bands(
        scale * in_cell(hopping, "orijab->oraibj", slots, slots),
        jnp.zeros(axes, jnp.int32),
        jnp.int32(count * len(cell.bands)),
        (whole[-1] * len(whole) if is_series else whole.sum()).astype(jnp.int32),
    )
    values = dict(zip(sorted(h.observables), totals[:, 1:].T / sites, strict=True))
    noise = {name: largest_entry(lax.stop_gradient(h.observables[name])) for name in values}
    energy = (scale * totals[:, 0].real + unperturbed.energy) / sites
    sums = (SeriesSums if is_series else PartialSums)(
        energy=energy,
        gap=jnp.full_like(energy, jnp.nan),
        observables={n: modulus(x) if n in waves_of(h) else x.real for n, x in values.items()},
        bands=bands,
        creation={
            name: in_cell(creation[:, :, :, :, i], "orijat->oraijt", slots, points)
            for i, name in enumerate(probes)
        },
        correlations={
            name: in_cell(correlations[:, :, :, :, i], "orijst->orisjt", points, points)
            for i, name in enumerate(probes)
        },
        noise=(
            tolerance.input * scale,
            {n: tolerance.input * jnp.where(x > 0, x, 1) for n, x in noise.items()},
        ),
        is_real=jnp.asarray(not jnp.iscomplexobj(creation) and not jnp.iscomplexobj(hopping)),
        geometry=geometry,
        block=block,
        sites=sites,
    )
    return Found(sums, unperturbed, every.weight.min())


def _of_members(values: Array, numbers: Array) -> Array:
    """Along the two axes before the last."""
    *front, first, second, last = values.shape
    rows = values.reshape(*front, first * second, last)
    return jnp.concatenate([rows, jnp.zeros((*front, 1, last), rows.dtype)], -2)[..., numbers, :]
