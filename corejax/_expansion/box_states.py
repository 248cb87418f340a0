"""The eigenstates of a box that its reference and its single excitations contract onto."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._exact.charges import odd_states
from .._exact.cluster import Cluster
from .._exact.reached import Reached, reached_states
from .._exact.spectrum import AdaptedBasis, basis_at_run_time, plain_basis, whole_spectrum
from .._exact.symmetries import locals_of, projector_on, symmetries_of
from .._kernel.derivatives import Levels, follow
from .._kernel.eigensolver import Spectrum
from .._kernel.krylov import (
    Found,
    KrylovResolvent,
    in_whole_spectrum,
    read_remnants,
    remnants_by_recursion,
    remnants_in_sector,
)
from .._kernel.lanczos import largest_space
from .._kernel.recursion import WIDEST
from .._kernel.sectors import Involution
from .._kernel.sparse import SparseRows, norm_bound, pick
from .._lattices.patch import Patch
from .._operators.terms import Terms, digits, exchange_signs, fronted, sparse_rows, strides
from .._runtime.batching import only_if, select
from .._runtime.precision import full_precision, tolerances
from .._runtime.programs import program
from .._runtime.rules import with_rule
from .box_tables import Box, Model
from .real_frames import Frames, in_real_frames

DENSE = 1024
"""Up to this many states, a box's matrix may be diagonalized whole."""
TINY = 96
"""A box of up to so many states gains nothing from sectors."""
_WHOLE_SPECTRUM = 256
"""A box of up to so many states is searched for excitations that the bands lack."""


class Contracted(NamedTuple):
    """The vacuum, then the band, then zeros for the slots that are not used."""

    energies: Any
    used: Any
    vacuum_converged: Any
    band_converged: Any
    spectrum: Any
    """The box's lowest two levels and its highest; infinity unless it has few states."""


States = tuple[Any, Contracted]
"""(kept, N): over all product states; and the rest."""


def kept_halves(box: Box, model: Model) -> tuple[Any, Any]:
    """The reference, and the states with one block excited: 1 + blocks × slots product states.

    Each is given by its factors on the two halves of the box. It takes NumPy's arrays or JAX's.
    """
    xp, sublattices = model.reference.__array_namespace__(), model.sublattices
    excited = model.excitations[sublattices] * box.present[:, None, None]
    blocks, slots, size = excited.shape
    states = xp.where(box.present[:, None], model.reference[sublattices], np.arange(size) == 0)
    if model.parity is not None:
        # A fermion that is made or removed passes those of the earlier blocks.
        parity = xp.where(box.present, model.parity[xp.abs(states).argmax(axis=1)], 1)
        parity = parity[:, None, None]
        excited *= xp.where(model.parity == parity, 1, xp.cumprod(parity, axis=0) * parity)
    chosen = np.append(-1, np.repeat(np.arange(blocks), slots)) == np.arange(blocks)[:, None]
    every = xp.pad(excited.reshape(-1, size), ((1, 0), (0, 0)))
    factors = xp.where(chosen[..., None], every, states[:, None])
    first, second = (
        functools.reduce(_products, half, xp.ones_like(every[:, :1]))
        for half in (factors[: blocks // 2], factors[blocks // 2 :])
    )
    return first, second


def _products(first: Any, second: Any) -> Any:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def rows_at(box: Box, model: Model, codes: Array) -> SparseRows:
    """The rows of those product states, in a box that is small enough to list them all."""
    d, blocks, parts = model.reference.shape[1], len(box.present), []
    states = pick(digits(d, blocks), codes).T
    for orders, terms in box.matrices(0, model.terms, model.sublattices):
        count, size, _ = terms.shape
        sites = orders[:, : round(math.log(size, d))]
        local = jnp.sum(pick(states, sites) * strides(d, sites.shape[1])[:, None], 1, np.int32)
        steps = jnp.sum(
            pick(strides(d, blocks), sites)[:, None] * digits(d, sites.shape[1]), 2, np.int32
        )
        local += size * np.arange(count, dtype=np.int32)[:, None]
        columns = (codes - pick(steps.ravel(), local))[:, None] + steps[..., None]
        values = pick(terms.reshape(-1, size), local).swapaxes(1, 2)
        if model.parity is not None:
            signs = exchange_signs(model.parity, jnp.argsort(orders, axis=1))
            values *= signs[:, None, codes] * jax.vmap(pick)(signs, columns)
        parts.append((columns.reshape(-1, len(codes)), values.reshape(-1, len(codes))))
    return SparseRows(*map(jnp.concatenate, zip(*parts, strict=True)))


def sparse_rows_of(patch: Patch, model: Model) -> SparseRows:
    sublattices, phases = model.sublattices, None
    if len(model.reference) > 1:
        firsts = [np.array([copy[0] for copy in where], int) for where in patch.placements]
        phases = [
            sublattices[first] == own for own in range(len(model.reference)) for first in firsts
        ]
    return sparse_rows(*by_sublattice(patch, model.terms), model.parity, phases)


def by_sublattice(patch: Patch, terms: Terms) -> tuple[Patch, Terms]:
    """With a term for each sublattice and shape, each on all copies of its shape."""
    count = len(terms[0])
    patch = dataclasses.replace(patch, placements=count * patch.placements)
    return patch, tuple(term[own] for own in range(count) for term in terms)


@program(derivative=False, optimize=1)
def from_spectrum(
    box: Box, basis: AdaptedBasis | None, model: Model, active: Any
) -> tuple[Spectrum, States]:
    """For a small box, without derivatives. Without a ``basis``, its sectors are found here."""

    def solve(operand: tuple[Box, Any, Model]) -> tuple[Spectrum, States]:
        box, basis, model = operand
        d, count = model.reference.shape[1], model.reference.shape[1] ** box.present.sum()
        states = jnp.arange(d ** len(box.present), dtype=jnp.int32)
        if basis is None and len(states) <= TINY:
            basis = plain_basis(count, len(states), model.reference.real.dtype)
        elif basis is None:
            images, signs = fronted(d, model.parity, box.mirror)
            signs = jnp.ones(len(states), model.reference.real.dtype) if signs is None else signs
            basis = basis_at_run_time(rows_at(box, model, states), count, Involution(images, signs))
        spectrum = whole_spectrum(functools.partial(rows_at, box, model), basis)
        kept = _products(*kept_halves(box, model)).T
        ends = spectrum.energies[jnp.array([0, 1, count - 1])]
        read = functools.partial(read_remnants, None, 2 * jnp.abs(ends).max())
        searched = (box.present.sum() > 1) & (count <= _WHOLE_SPECTRUM)
        ends = jnp.where(searched, ends, jnp.inf)
        return spectrum, _ordered(kept, *in_whole_spectrum(spectrum, kept, read), ends)

    return only_if(active, solve, (box, basis, model))


def in_full_basis(box: Box, rows: SparseRows, model: Model, active: Any) -> States:
    """For a large box whose symmetries are not known, without derivatives."""

    def solve(operand: tuple[SparseRows, Model]) -> States:
        (rows, model), bound = operand, norm_bound(operand[0])
        kept = _products(*kept_halves(box, model)).T
        limit = 0 if len(kept) <= DENSE else largest_space(*kept.shape)

        def robust(own: tuple[SparseRows, Array, Array]) -> tuple[Array, Found, Array]:
            return remnants_in_sector(*own[:2], None, own[2], limit)

        if limit and kept.shape[1] <= WIDEST:
            found = remnants_by_recursion(rows, kept, bound, limit)
            found = select(found[2], found, only_if(~found[2], robust, (rows, kept, bound)))
        else:
            found = robust((rows, kept, bound))
        return _ordered(kept, *found, jnp.full(3, jnp.inf, bound.dtype))

    return only_if(active, solve, (rows, model._replace(terms=())))


def _ordered(kept: Array, vectors: Array, found: Found, ok: Array, spectrum: Array) -> States:
    order = _vacuum_first(jnp.abs(kept[:, 0].conj() @ vectors))
    used, converged = found.overlaps[order] > 0, found.converged[order[0]] > 0
    return vectors.T[order], Contracted(found.energies[order], used, converged, ok, spectrum)


def _vacuum_first(overlaps: Any) -> Any:
    xp = overlaps.__array_namespace__()
    return xp.argsort(xp.arange(len(overlaps)) != xp.argmax(overlaps), stable=True)


class InSectors:
    """For a large box of NumPy's arrays, with every symmetry that the box has about its reference.

    A block is a ``cell`` of sites with these sizes. The ``box`` may be padded.
    """

    def __init__(
        self, patch: Patch, box: Box, cell: tuple[int, ...], model: Model, active: Any
    ) -> None:
        self._dtype = model.reference.dtype
        self._size = model.reference.shape[1] ** len(box.present)
        count, real = 1 + len(box.present) * model.excitations.shape[1], np.finfo(self._dtype).dtype
        self._states: Reached | None = None
        self._frames: Frames | None = None
        self.overlaps = np.zeros((count, count), self._dtype)
        """<kept|state>"""
        energies, used = np.zeros(count, real), np.zeros(count, bool)
        ends = np.full(3, np.inf, real)
        self.contracted = Contracted(energies, used, np.False_, np.False_, ends)
        if not (active and model.is_finite()):
            return
        own = Box(box.present[box.present], None, ())
        model = model._replace(sublattices=model.sublattices[box.present])
        plain = model
        if (found := in_real_frames(patch, model)) is not None:
            self._frames, plain, model = found
        cluster, halves = cluster_of(patch, cell, plain), kept_halves(own, plain)
        (rows,) = np.nonzero(halves[0].any(axis=1) & halves[1].any(axis=1))
        kept = halves[0][rows], halves[1][rows]
        states = reached_states(cluster, kept, None)
        complete = np.bool_(states is not None and states.complete.all())
        # A band that is lost must not take the vacuum with it.
        self._states = states = states or reached_states(cluster, (kept[0][:1], kept[1][:1]), None)
        if states is None:
            return
        first, second = kept_halves(own, model)
        overlaps = states.overlaps_with((first[rows], second[rows]))
        self._order = order = _vacuum_first(np.abs(overlaps[0]))
        rows[1:] += count - len(halves[0])
        self.overlaps[rows, : len(order)] = overlaps[:, order]
        energies[: len(order)], used[: len(order)] = states.energies[order], True
        self.contracted = Contracted(energies, used, states.converged[order[0]], complete, ends)

    def embedded(self, count: int) -> np.ndarray:
        """(count, N): the first states, over all product states."""
        zeros = np.zeros((count, self._size), self._dtype)
        if self._states is None:
            return zeros
        states = self._states.embed(self._order[:count], zeros)
        return states if self._frames is None else self._frames.applied(states)

    def projected(self, rows: Any) -> np.ndarray:
        """(rows, kept): <state|row>."""
        found = np.zeros((len(rows), len(self.overlaps)), np.result_type(rows.dtype, self._dtype))
        if self._states is not None:
            rows = rows if self._frames is None else self._frames.inverse.applied(np.asarray(rows))
            found[:, : len(self._order)] = self._states.overlaps_with(rows).conj()[:, self._order]
        return found


def cluster_of(patch: Patch, cell: tuple[int, ...], model: Model) -> Cluster:
    sublattices = model.sublattices[-patch.sites :].tolist()
    placements = tuple(
        tuple(copy for copy in where if sublattices[copy[0]] == own)
        for own in range(len(model.reference))
        for where in patch.placements
    )
    singles, matrices = placements[:: len(patch.placements)], by_sublattice(patch, model.terms)[1]
    patch = dataclasses.replace(patch, placements=placements)
    terms = locals_of(patch, matrices, tolerances(model.reference.dtype).symmetry)
    # The sectors must split the reference, and the excitations.
    projectors = [
        [projector_on(x.T, copies) for x, copies in zip(states, singles, strict=True)]
        for states in (model.reference[:, None], model.excitations)
    ]
    odd = odd_states(model.reference.shape[1], model.parity)
    return Cluster(terms, symmetries_of(patch, [terms, *projectors], odd, cell))


def followed(
    apply: Callable[..., Array], values: Array, operator: Any, vectors: Array, found: Contracted
) -> tuple[Array, Array]:
    """The states as functions of H, with the band as one subspace; and H within each.

    H is ``apply(values, states)``, and the ``operator`` of a `KrylovResolvent`.
    Derivatives are taken over all product states, so one that breaks a symmetry is like any other.
    """
    (columns, found), n = lax.stop_gradient((vectors.T, found)), vectors.shape[1]
    groups = jnp.where(found.used, np.arange(len(vectors)) > 0, 2).astype(jnp.int32)
    resolvent = KrylovResolvent(
        lax.stop_gradient(operator), columns, found.energies, groups, (n,) * (n > DENSE)
    )
    states = follow(apply, values, Levels(columns, groups, resolvent))
    return states.T, _within(apply, values, states, found.energies)


@with_rule(static=1)
def _within(apply: Callable[..., Array], values: Array, states: Array, energies: Array) -> Array:
    return jnp.diag(energies).astype(states.dtype)


@_within.defjvp
@full_precision
def _within_jvp(apply: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Hellmann and Feynman, so the first derivative of an energy needs none of the states."""
    return _within(apply, *primals), primals[1].conj().T @ apply(tangents[0], primals[1])
