"""Everything about a series that is no coupling. It is made in NumPy, once for a family."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._expansion.scheme import Series
from .._lattices.blocking import Block
from .._lattices.connected import Network, clusters_of
from .._lattices.groups import Groups
from .._lattices.lattice import Geometry
from .._operators.waves import Wave
from .._runtime.precision import tolerances
from .._runtime.recent import recent
from . import levels
from .blocks import Sites, coloured, on_blocks, on_each_site, single
from .choice import found_blocks, sites_of
from .lattice_sums import Embeddings, embeddings_of, reach_of
from .spans import Span, Spans
from .tables import Graphs, Space, Tables, graphs_of, sector_sizes, tables_of

_SLOTS = 4
"""Unless asked, a block has at most so many bands, or two for each of its sites."""
_PROGRAMS, _SMALL, _SHRINKING = 3, 1024, 3
"""Graphs share at most so many programs. Smaller ones get their own if it has so many times fewer
states, and the other more than a small number."""


class Model(NamedTuple):
    """All that the plan depends on, but for the choice of a block's vacuum."""

    geometry: Geometry
    block: Block | Groups | None
    spans: Spans
    waves: tuple[tuple[tuple[int, ...], int] | None, ...]
    """For each observable, the fields of its `Wave`."""
    probes: tuple[Span, ...]
    dtype: np.dtype


class OnBlocks(NamedTuple):
    block: Block | Groups
    sites: Sites
    network: Network
    colours: levels.Colours
    basis: levels.Basis
    constants: np.ndarray
    """(parts,): what each adds to the energy of all states of a cell's blocks."""
    fields: np.ndarray
    """(kinds, parts, D, D): the rest of a block's own Hamiltonian, in the ``basis``."""
    charges: np.ndarray
    """Those of U(1) symmetries, in the ``basis``."""


class Parts(NamedTuple):
    """As `Matrices`, with a first axis over the parts of each operator, and before any mixing."""

    fields: Any
    couplings: list[Any]
    observables: list[list[Any]]
    probes: list[Any]
    constants: Any
    """(parts,), as in `OnBlocks`."""
    states: Any
    """(kinds, D, D): the states of each kind of block, over its sites, as columns."""


class Mixing(NamedTuple):
    """Of the states of a class, where the couplings decide that."""

    classes: Any
    order: Any
    """(kinds, D) both: the class of each state, and its place when those rise."""
    kinds: list[Any]
    """(colours, size) for each size of link: those of each colour's blocks."""


class Batch(NamedTuple):
    """Graphs that share a program."""

    tables: Tables
    graphs: Graphs
    embeddings: Embeddings


@functools.lru_cache(maxsize=16)
def on_blocks_of(model: Model) -> OnBlocks:
    geometry, block, spans, waves, probes, dtype = model
    parity, noise = 1.0 - 2 * np.array(spans.odd), tolerances(dtype).symmetry
    if block is None:
        block = 1 if geometry.is_chain else found_blocks(geometry, spans.terms.parts(), parity, noise)
    sites = sites_of(geometry, block, parity, noise)
    if sites.size == 1:
        raise ValueError("A site has one state, so there is nothing to solve. Read h.couplings().")
    every = [span.parts() for span in (spans.terms, *spans.observables)]
    operators = [
        on_blocks(sites, parts, wave and Wave(np.array(wave[0]), wave[1]))
        for parts, wave in zip(every, (None, *waves), strict=True)
    ]
    # A constant lies on one block of a cell, which must not set that apart from the others.
    constants = np.zeros(len(every[0]))
    for shape in {single(sites, i) for i in range(sites.blocks)} & operators[0].keys():
        means = np.trace(operators[0][shape], axis1=1, axis2=2) / sites.size
        operators[0][shape] -= means[:, None, None] * np.eye(sites.size)
        constants = constants + means
    probed = [on_each_site(sites, span.parts()) for span in probes]
    network, colours = coloured(sites, operators, probed, list(map(len, every)))
    basis = levels.basis_of(colours[1], sites.block_parity, dtype.kind == "c", noise)
    turned = levels.in_basis(basis, colours)
    orders, charges = levels.charges_of(turned, basis.classes, noise)
    fields = np.array([kind.matrices[0] for kind in turned[1]])
    return OnBlocks(
        block, sites, network, colours, basis, constants, fields, charges[np.equal(orders, 0)]
    )


def slots_of(model: Model, scheme: Series) -> int:
    """The most bands that a block can have."""
    sites = on_blocks_of(model).sites
    if (scheme.bands or 0) >= sites.size:
        raise ValueError(f"A block has only {sites.size - 1} excited states. Ask for fewer bands.")
    return scheme.bands or min(sites.size - 1, max(_SLOTS, 2 * sites.each))


def states_at(
    model: Model, scheme: Series, couplings: np.ndarray | None
) -> tuple[levels.Order, tuple[int, ...]]:
    """The vacuum and the bands. Unknown ``couplings`` are taken to be positive, and fields weak."""
    own, is_complex = on_blocks_of(model), model.dtype.kind == "c"
    if couplings is None:
        matrices = np.array([levels.sample_of(parts, is_complex) for parts in own.fields])
    else:
        matrices = np.tensordot(couplings, own.fields, (0, 1))
    energies = levels.energies_of(own.basis, matrices)
    bare = levels.without_fields(energies, own.charges)
    energies = bare + (energies - bare) / 100 if couplings is None else energies
    tie = tolerances(model.dtype).resolution * np.ptp(energies, axis=1).max()
    slots = slots_of(model, scheme)
    return levels.chosen_states(energies, bare, own.basis.odd, scheme.bands, slots, tie)


@functools.lru_cache(maxsize=16)
def parts_of(
    model: Model, order: levels.Order, bands: tuple[int, ...]
) -> tuple[Parts, Mixing | None, Space]:
    own, rows = on_blocks_of(model), np.arange(len(order))[:, None]
    colours, noise = levels.in_basis(own.basis, own.colours, order), own.sites.noise
    classes, odd = own.basis.classes[rows, order], own.basis.odd[rows, order]
    observables = range(1, 1 + len(model.spans.observables))
    probes = range(observables.stop, observables.stop + len(model.probes))

    def stacks(number: int, sizes: Any) -> list[np.ndarray]:
        return [np.stack([x.matrices[number] for x in colours[size]], axis=1) for size in sizes]

    def patterns(numbers: Any, sizes: Any) -> tuple[bytes, ...]:
        return tuple(levels.pattern_of(colours[n], numbers, classes, noise).tobytes() for n in sizes)

    fields, *couplings = stacks(0, colours)
    parts = Parts(
        fields,
        couplings,
        [stacks(number, colours) for number in observables],
        [stacks(number, [1])[0] for number in probes],
        own.constants,
        own.basis.states[rows, :, order].mT,
    )
    orders, charges = levels.charges_of(colours, classes, noise)
    space = Space(
        tuple((odd[0] != odd[0, 0]).astype(int).tolist()),
        tuple(orders),
        tuple(map(tuple, charges.tolist())),
        bands,
        patterns([0], list(colours)[1:]),
        patterns(observables, colours),
        *patterns(probes, [1]),
    )
    kinds = [np.array([x.kinds for x in same], np.int32) for same in colours.values()]
    mixing = Mixing(classes.astype(np.int32), np.array(order, np.int32), kinds)
    return in_precision(parts, model.dtype), None if own.basis.is_fixed else mixing, space


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    real = np.finfo(dtype).dtype

    def cast(x: np.ndarray) -> np.ndarray:
        return x.astype(np.result_type(real, np.complex64)) if x.imag.any() else x.real.astype(real)

    return jax.tree.map(cast, tree)


def cluster_sizes(network: Network, space: Space, order: int) -> list[int]:
    """The most blocks that contribute to each order."""
    sizes = sorted({len(link.blocks) for link in network})

    def joined(patterns: tuple[bytes, ...]) -> int:
        """How many more blocks a term can join to a cluster."""
        pairs = zip(sizes[::-1], patterns[::-1], strict=False)
        return next((size - 1 for size, pattern in pairs if any(pattern)), 0)

    return [1 + k * joined(space.couplings) + joined(space.observables) for k in range(order + 1)]


def batches_of(network: Network, space: Space, order: int, real: np.dtype) -> tuple[list[Batch], int]:
    """And the reach of their displacements."""

    def make() -> tuple[list[Batch], Any]:
        largest = cluster_sizes(network, space, order)
        clusters = clusters_of(network, largest[-1])
        ends = [len(clusters)]
        for size in range(len(clusters) - 1, 0, -1):
            last = sector_sizes(space, ends[0])
            if len(ends) < _PROGRAMS and last > max(_SMALL, _SHRINKING * sector_sizes(space, size)):
                ends.insert(0, size)
        reach, found = reach_of(clusters), []
        for first, last in zip([0, *ends], ends, strict=False):
            graphs, places = graphs_of(own := clusters[first:last])
            embeddings = embeddings_of(own, largest, reach, len(clusters[0].numbers), real)
            found.append(Batch(tables_of(space, places), graphs, embeddings))
        with jax.ensure_compile_time_eval():
            return jax.device_put(found), np.int32(reach)

    found, reach = recent((network, space, order, real), make)
    return found, int(reach)
