"""A model on its blocks, apart from its couplings. It is made in NumPy, once for a family."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._expansion.problem import most_bands
from .._lattices.blocking import Block
from .._lattices.connected import Network
from .._lattices.groups import Groups
from .._lattices.lattice import Geometry
from .._operators.waves import Wave
from .._runtime.checks import require_two_states
from .._runtime.precision import tolerances
from .._tensors.spin import raising_operator
from . import levels
from .blocks import Colour, Sites, coloured, on_blocks, on_each_site, single
from .choice import found_blocks, sites_of
from .spans import Span, Spans
from .tables import Space

_WEAK = 0.01
"""Under ``jit``, the share of the other couplings that a field is taken to have."""


class Model(NamedTuple):
    """All that the plan depends on, but for the choice of a block's vacuum."""

    geometry: Geometry
    block: Block | Groups | None
    spans: Spans
    waves: tuple[tuple[tuple[int, ...], int] | None, ...]
    """For each observable, the fields of its `Wave`."""
    probes: tuple[Span, ...]
    dtype: np.dtype


class BlockModel(NamedTuple):
    block: Block | Groups
    sites: Sites
    network: Network
    colours: levels.Colours
    basis: levels.Basis
    constants: np.ndarray
    """(parts,): what each adds to the energy of all states of a cell's blocks."""
    fields: np.ndarray
    """(kinds, parts, D, D): the rest of a block's own Hamiltonian, in the ``basis``."""
    without_fields: np.ndarray
    """(D, D): that projector, in the ``basis``."""


class Parts(NamedTuple):
    """As `Matrices`, with a first axis over the parts of each operator, and before any mixing."""

    fields: Any
    couplings: list[Any]
    observables: list[list[Any]]
    probes: list[Any]
    creators: list[Any]
    """For each probe, with a second axis over those that it gives."""
    constants: Any
    """(parts,), as in `BlockModel`."""
    states: Any
    """(kinds, D, D): the states of each kind of block, over its sites, as columns."""


class Mixing(NamedTuple):
    """Of the states of a class, where the couplings decide that."""

    classes: Any
    order: Any
    """(kinds, D) both: the class of each state, and its place when those rise."""
    kinds: list[Any]
    """(colours, size) for each size of link: those of each colour's blocks."""


class Members(NamedTuple):
    """Where each band finds its amplitudes among those that were computed, flattened; or -1.

    Of a multiplet only the highest member is solved. The others hop alike.
    """

    hopping: Any
    """(slots, slots)"""
    creation: Any
    """(probes, slots)"""


@functools.lru_cache(maxsize=16)
def on_blocks_of(model: Model) -> BlockModel:
    geometry, block, spans, waves, probes, dtype = model
    parity, noise = 1.0 - 2 * np.array(spans.odd), tolerances(dtype).symmetry
    if block is None:
        block = (
            1 if geometry.is_chain else found_blocks(geometry, spans.terms.parts(), parity, noise)
        )
    sites = sites_of(geometry, block, parity, noise)
    require_two_states(sites.size)
    every = [span.parts() for span in (spans.terms, *dict(spans.observables).values())]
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
    projector = levels.without_fields(charges[np.equal(orders, 0)])
    return BlockModel(block, sites, network, colours, basis, constants, fields, projector)


class States(NamedTuple):
    """Of the blocks, as from `chosen_states`."""

    order: levels.Order
    bands: tuple[int, ...]
    slots: int
    """The most bands that a block can have."""


def states_at(model: Model, bands: int | None, couplings: np.ndarray | None) -> States:
    """The vacuum and the bands. Unknown ``couplings`` are taken to be positive, and fields weak."""
    own, is_complex = on_blocks_of(model), model.dtype.kind == "c"
    if couplings is None:
        matrices = np.array([levels.sample_of(parts, is_complex) for parts in own.fields])
    else:
        matrices = np.tensordot(couplings, own.fields, (0, 1))
    energies = levels.energies_of(own.basis, matrices)
    bare = energies @ own.without_fields
    energies = bare + _WEAK * (energies - bare) if couplings is None else energies
    tie = tolerances(model.dtype).resolution * np.ptp(energies, axis=1).max()
    slots = most_bands(own.sites.size, own.sites.each, bands)
    return States(*levels.chosen_states(energies, bare, own.basis.odd, bands, slots, tie), slots)


@functools.lru_cache(maxsize=16)
def parts_of(
    model: Model, order: levels.Order, bands: tuple[int, ...], slots: int
) -> tuple[Parts, Mixing | None, Members, Space]:
    own, rows = on_blocks_of(model), np.arange(len(order))[:, None]
    colours, noise = levels.in_basis(own.basis, own.colours, order), own.sites.noise
    classes, odd = own.basis.classes[rows, order], own.basis.odd[rows, order]
    if np.ptp((odd != odd[:, :1]).sum(axis=1)):
        raise ValueError(
            "These blocks differ in how many of their excitations are fermions. Use boxes."
        )
    observables = range(1, 1 + len(model.spans.observables))
    probes = range(observables.stop, observables.stop + len(model.probes))

    def stacks(number: int, sizes: Any) -> list[np.ndarray]:
        return [np.stack([x.matrices[number] for x in colours[size]], axis=1) for size in sizes]

    def patterns(numbers: Any, sizes: Any) -> tuple[bytes, ...]:
        return tuple(
            levels.pattern_of(colours[n], numbers, classes, noise).tobytes() for n in sizes
        )

    (fields, *couplings), states = stacks(0, colours), own.basis.states[rows, :, order].mT
    probed = [stacks(number, [1])[0] for number in probes]
    orders, charges = levels.charges_of(colours, classes, noise)
    solved, creators, members = _solved_bands(model, states, bands, slots, probed)
    every = [stacks(number, colours) for number in observables]
    parts = Parts(fields, couplings, every, probed, creators, own.constants, states)
    created = [Colour((k,), [x[:, :, k] for x in creators]) for k in range(len(order))]
    space = Space(
        tuple((odd[0] != odd[0, 0]).astype(int).tolist()),
        tuple(orders),
        tuple(map(tuple, charges.tolist())),
        solved,
        patterns([0], list(colours)[1:]),
        patterns(observables, colours),
        patterns(probes, [1])[0],
        levels.pattern_of(created, range(len(creators)), classes, noise).tobytes(),
    )
    kinds = [np.array([x.kinds for x in same], np.int32) for same in colours.values()]
    mixing = Mixing(classes.astype(np.int32), np.array(order, np.int32), kinds)
    return in_precision(parts, model.dtype), None if own.basis.is_fixed else mixing, members, space


def _solved_bands(
    model: Model, states: np.ndarray, bands: tuple[int, ...], slots: int, probes: list[np.ndarray]
) -> tuple[tuple[int, ...], list[np.ndarray], Members]:
    """Those that must be, with the `Parts.creators`. A block has these ``states``."""
    own, used = on_blocks_of(model), np.arange(slots) < len(bands)
    noise = tolerances(model.dtype).input
    terms = [(x, own.sites.noise) for part in model.spans.terms.parts() for x in part if x.any()]
    raising = raising_operator(terms, model.spans.odd) if own.basis.is_fixed else None
    ladder = None
    if raising is not None:
        every = on_each_site(own.sites, [len(model.geometry.lattice.basis) * [raising]])
        raising = states.conj().mT @ every[single(own.sites, 0)][0].sum(axis=0) @ states
        ladder = levels.ladder_of(raising, bands, noise)
    if ladder is None or raising is None:
        numbers = len(bands) * np.arange(max(slots, len(probes)))[:, None] + np.arange(slots)
        hopping = np.where(used[:, None] & used, numbers[:slots], -1)
        members = Members(hopping, np.where(used, numbers[: len(probes)], -1))
        return bands, [x[:, None] for x in probes], jax.tree.map(np.int32, members)

    # S⁺ leaves the vacuum alone, so <highest|S⁺ O|0> = <highest|[S⁺, O]|0>.
    highest, up = int(ladder[0, 0].argmax()), raising[:, None]
    spins = (up @ up.conj().mT - up.conj().mT @ up).diagonal(0, 2, 3).real
    fits = np.abs(spins[..., None] - spins[..., None, :] - spins[0, 0, highest]) < 0.5
    creators, creation = [], np.full((len(probes), slots), -1, np.int32)
    for probe, numbers in zip(probes, creation, strict=True):
        found = []
        for member, norms in enumerate(np.linalg.norm(ladder, axis=2)):
            if np.abs(probe * fits).max() > noise:
                numbers[member] = creation.max() + 1
                found.append(probe * fits / norms[:, None, None, None])
            probe = up @ probe - probe @ up
        creators.append(np.stack(found, axis=1) if found else probe[:, None][:, :0])
    return (highest,), creators, Members(np.diag(used).astype(np.int32) - 1, creation)


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    real = np.finfo(dtype).dtype

    def cast(x: np.ndarray) -> np.ndarray:
        return x.astype(np.result_type(real, np.complex64)) if x.imag.any() else x.real.astype(real)

    return jax.tree.map(cast, tree)
