"""The eigenstates of a box that its reference and its single excitations contract onto."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.krylov import remnants_in_sector
from .._kernel.lanczos import largest_space
from .._kernel.sparse import SparseRows, norm_bound, pick
from .._lattices.patch import Patch
from .._lattices.points import Shape
from .._operators.terms import Terms, over_states, sparse_rows, strides
from .._runtime.batching import only_if
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.values import on_values
from .._sectors.charges import odd_states
from .._sectors.remnants import reached_states
from .._sectors.symmetries import locals_of, projector_on, symmetries_of
from .boxes import Sides, patch_of

DENSE = 1024
"""Up to this many states, a box's matrix may be diagonalized whole."""
_IN_SECTORS = 256
"""Above this many, its sectors are quicker where they can be known."""


class Model(NamedTuple):
    """The Hamiltonian about its reference, as one box sees it.

    First axes run over the sublattices, from that of the box's first block.
    """

    terms: Terms
    reference: Array
    """(sublattices, D)"""
    excitations: Array
    """(sublattices, slots, D)"""
    alternates: Array
    parity: Array | None


class Eigenstates(NamedTuple):
    """The vacuum, then the band, then zeros for the slots that are not used."""

    vectors: Array
    energies: Array
    vacuum_converged: Array
    band_converged: Array


def eigenstates(
    sides: Sides, shapes: tuple[Shape, ...], cell: tuple[int, ...], models: Any, active: Array
) -> list[Eigenstates]:
    """For each of the ``models``, a list. A block is a ``cell`` of sites with these sizes."""
    patch = patch_of(sides, shapes)
    if is_staged() or models[0].reference.shape[1] ** patch.sites <= _IN_SECTORS:
        return [_in_full_basis(patch, model, active) for model in models]
    return on_values(functools.partial(_in_sectors, patch, cell), models, active)


def sublattices_of(patch: Patch, alternates: Any) -> Any:
    """(blocks,)"""
    return np.array(patch.cells, np.int32) @ alternates % 2


def flattened(patch: Patch, terms: Terms) -> tuple[Patch, Terms]:
    """With a term for each sublattice and shape, each on all copies of its shape."""
    count = len(terms[0])
    patch = dataclasses.replace(patch, placements=count * patch.placements)
    return patch, tuple(term[own] for own in range(count) for term in terms)


def rows_on(patch: Patch, terms: Terms, model: Model) -> SparseRows:
    """The sum over the box of terms that have a first axis over the sublattices."""
    sublattices, phases = sublattices_of(patch, model.alternates), None
    if len(terms[0]) > 1:
        firsts = [np.array([copy[0] for copy in where], int) for where in patch.placements]
        phases = [sublattices[first] == own for own in range(2) for first in firsts]
    return sparse_rows(*flattened(patch, terms), model.parity, phases)


def on_each_block(operators: Array, state: Array, parity: Array | None) -> Array:
    """(blocks, count, N): each of the ``operators``, (blocks, count, D, D), on the state.

    Their parts that are odd in fermions pass the earlier blocks.
    """
    blocks, _, size, _ = operators.shape
    steps = strides(size, blocks)[:, None]
    digits = jnp.asarray(over_states(np.eye(blocks, dtype=int)[..., None] * np.arange(size)))
    others = jnp.arange(len(state), dtype=jnp.int32) - digits * steps
    found = jnp.zeros((*operators.shape[:2], len(state)), jnp.result_type(operators, state))
    for old in range(size):
        amplitudes = pick(state, others + old * steps)
        if parity is not None:
            own = pick(parity, digits)
            amplitudes *= jnp.where(own == parity[old], 1, jnp.cumprod(own, axis=0) * own)
        entries = jax.vmap(jax.vmap(pick, (0, None)))(operators[..., old], digits)
        found += entries * amplitudes[:, None]
    return found


def kept_states(patch: Patch, model: Model) -> Array:
    """(1 + blocks × slots, N): the reference, and the states with one block excited."""
    return _kept_states(sublattices_of(patch, model.alternates), model._replace(terms=()))


@program()
def _kept_states(sublattices: Array, model: Model) -> Array:
    states, excited = model.reference[sublattices], model.excitations[sublattices]
    product = functools.reduce(jnp.kron, states)
    singles = on_each_block(
        excited[..., None] * states[:, None, None].conj(), product, model.parity
    )
    return jnp.vstack([product, singles.reshape(-1, len(product))])


@program(static=1, derivative=False)
def _in_full_basis(patch: Patch, model: Model, active: Array) -> Eigenstates:
    def solve(model: Model) -> Eigenstates:
        rows, kept = rows_on(patch, model.terms, model), kept_states(patch, model).T
        limit = 0 if len(kept) <= DENSE else largest_space(*kept.shape)
        vectors, found, ok = remnants_in_sector(rows, kept, None, norm_bound(rows), limit)
        order = _vacuum_first(jnp.abs(kept[:, 0].conj() @ vectors))
        return Eigenstates(
            vectors[:, order], found.energies[order], found.converged[order[0]] > 0, ok
        )

    return only_if(active, solve, model)


def _vacuum_first(overlaps: Any) -> Any:
    xp = overlaps.__array_namespace__()
    return xp.argsort(xp.arange(len(overlaps)) != xp.argmax(overlaps), stable=True)


def _in_sectors(patch: Patch, cell: tuple[int, ...], models: Any, active: Any) -> list[Eigenstates]:
    """Models that look the same share their solution."""

    def alike(first: Model, second: Model) -> bool:
        pairs = zip(*map(jax.tree.leaves, (first, second)), strict=True)
        return all(
            np.abs(a - b).max() <= tolerances(first.reference.dtype).symmetry for a, b in pairs
        )

    found: list[Eigenstates] = []
    for model in models:
        known = (own for earlier, own in zip(models, found, strict=False) if alike(earlier, model))
        found.append(next(known, None) or _solved(patch, cell, model, bool(active)))
    return found


def _solved(patch: Patch, cell: tuple[int, ...], model: Any, active: bool) -> Eigenstates:
    size, dtype = model.reference.shape[1], model.reference.dtype
    shape = size**patch.sites, 1 + patch.sites * model.excitations.shape[1]
    result: Any = np.zeros(shape, dtype), np.zeros(shape[1], np.finfo(dtype).dtype)
    failed: Any = np.False_, np.False_
    if not active or not all(np.isfinite(x).all() for x in jax.tree.leaves(model)):
        return Eigenstates(*result, *failed)

    sublattices = sublattices_of(patch, model.alternates)
    placements = tuple(
        tuple(copy for copy in where if sublattices[copy[0]] == own)
        for own in range(len(model.reference))
        for where in patch.placements
    )
    own_patch = dataclasses.replace(patch, placements=placements)
    terms = locals_of(own_patch, flattened(patch, model.terms)[1], tolerances(dtype).symmetry)
    # The sectors must split the reference, and the excitations.
    projectors = [
        [
            projector_on(x.T, copies)
            for x, copies in zip(states, placements[:: len(patch.placements)], strict=True)
        ]
        for states in (model.reference[:, None], model.excitations)
    ]
    symmetries = symmetries_of(
        own_patch, [terms, *projectors], odd_states(size, model.parity), cell
    )
    kept = np.asarray(kept_states(patch, model))
    found = reached_states(own_patch, terms, symmetries, kept[kept.any(axis=1)].T, None)
    complete = found is not None and found.complete.all()
    # A band that is lost must not take the vacuum with it.
    found = found or reached_states(own_patch, terms, symmetries, kept[:1].T, None)
    if found is None:
        return Eigenstates(*result, *failed)
    order = _vacuum_first(np.abs(kept[0].conj() @ found.vectors))
    for whole, part in zip(result, (found.vectors, found.energies), strict=True):
        whole[..., : len(order)] = part[..., order]
    converged: Any = found.converged[order[0]], np.bool_(complete)
    return Eigenstates(*result, *converged)
