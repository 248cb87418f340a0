"""The eigenstates of a box that its reference and its single excitations contract onto."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.krylov import remnants_in_sector
from .._kernel.lanczos import largest_space
from .._kernel.sparse import SparseRows, norm_bound
from .._lattices.patch import Patch
from .._lattices.points import Shape
from .._operators.terms import Terms, sparse_rows
from .._runtime.batching import only_if
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.values import on_values
from .._sectors.charges import odd_states
from .._sectors.remnants import reached_states
from .._sectors.symmetries import locals_of, projector_on, symmetries_of
from .boxes import Sides, patch_of

T = TypeVar("T")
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
    """(states, N)"""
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


def kept_halves(patch: Patch, model: Model) -> tuple[Array, Array]:
    """The reference, and the states with one block excited: 1 + blocks × slots product states.

    Each is given by its factors on the two halves of the box.
    """
    return _kept_halves(sublattices_of(patch, model.alternates), model._replace(terms=()))


def kept_states(halves: Any) -> Any:
    """(states, N). It takes NumPy's arrays or JAX's."""
    return (halves[0][:, :, None] * halves[1][:, None]).reshape(len(halves[0]), -1)


@program()
def _kept_halves(sublattices: Array, model: Model) -> tuple[Array, Array]:
    states, excited = model.reference[sublattices], model.excitations[sublattices]
    blocks, slots, size = excited.shape
    if model.parity is not None:
        # A fermion that is made or removed passes those of the earlier blocks.
        own = model.parity[jnp.abs(states).argmax(axis=1)][:, None, None]
        excited *= jnp.where(model.parity == own, 1, jnp.cumprod(own, axis=0) * own)
    chosen = np.append(-1, np.repeat(np.arange(blocks), slots)) == np.arange(blocks)[:, None]
    every = jnp.pad(excited.reshape(-1, size), ((1, 0), (0, 0)))
    factors = jnp.where(chosen[..., None], every, states[:, None])
    first, second = (
        functools.reduce(lambda *pair: kept_states(pair), half, jnp.ones_like(every[:, :1]))
        for half in (factors[: blocks // 2], factors[blocks // 2 :])
    )
    return first, second


@program(static=1, derivative=False)
def _in_full_basis(patch: Patch, model: Model, active: Array) -> Eigenstates:
    def solve(model: Model) -> Eigenstates:
        rows, kept = rows_on(patch, model.terms, model), kept_states(kept_halves(patch, model)).T
        limit = 0 if len(kept) <= DENSE else largest_space(*kept.shape)
        vectors, found, ok = remnants_in_sector(rows, kept, None, norm_bound(rows), limit)
        order = _vacuum_first(jnp.abs(kept[:, 0].conj() @ vectors))
        return Eigenstates(
            vectors.T[order], found.energies[order], found.converged[order[0]] > 0, ok
        )

    return only_if(active, solve, model)


def _vacuum_first(overlaps: Any) -> Any:
    xp = overlaps.__array_namespace__()
    return xp.argsort(xp.arange(len(overlaps)) != xp.argmax(overlaps), stable=True)


def once_if_alike(function: Callable[[Any], T], items: Sequence[Any], noise: float) -> list[T]:
    """``function`` of each pytree of NumPy arrays, shared by those that differ by ``noise``."""

    def alike(first: Any, second: Any) -> bool:
        a, b = (np.concatenate(jax.tree.leaves(own), axis=None) for own in (first, second))
        return np.abs(a - b).max() <= noise

    found: list[T] = []
    for item in items:
        known = (own for earlier, own in zip(items, found, strict=False) if alike(earlier, item))
        found.append(next(known, None) or function(item))
    return found


def _in_sectors(patch: Patch, cell: tuple[int, ...], models: Any, active: Any) -> list[Eigenstates]:
    noise = tolerances(models[0].reference.dtype).symmetry
    return once_if_alike(lambda model: _solved(patch, cell, model, bool(active)), models, noise)


def _solved(patch: Patch, cell: tuple[int, ...], model: Any, active: bool) -> Eigenstates:
    size, dtype = model.reference.shape[1], model.reference.dtype
    shape = 1 + patch.sites * model.excitations.shape[1], size**patch.sites
    result: Any = np.zeros(shape, dtype), np.zeros(shape[0], np.finfo(dtype).dtype)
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
    halves = jax.device_get(kept_halves(patch, model))
    kept = kept_states([half[halves[0].any(axis=1) & halves[1].any(axis=1)] for half in halves])
    found = reached_states(own_patch, terms, symmetries, kept.T, None)
    complete = found is not None and found.complete.all()
    # A band that is lost must not take the vacuum with it.
    found = found or reached_states(own_patch, terms, symmetries, kept[:1].T, None)
    if found is None:
        return Eigenstates(*result, *failed)
    order = _vacuum_first(np.abs(kept[0].conj() @ found.vectors))
    for whole, part in zip(result, (found.vectors, found.energies), strict=True):
        np.take(part.T, order, axis=0, out=whole[: len(order)], mode="clip")
    converged: Any = found.converged[order[0]], np.bool_(complete)
    return Eigenstates(*result, *converged)
