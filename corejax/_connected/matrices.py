"""From a Hamiltonian's terms to the matrix of each colour, between the blocks' eigenstates."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust, eigenbasis
from .._operators.hamiltonian import (
    Hamiltonian,
    input_status,
)
from .._operators.terms import Terms, spread
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.status import Status, first_problem, flag
from .._runtime.values import on_values
from .contributions import Matrices
from .plan import (
    Mixing,
    Model,
    Parts,
    in_precision,
)
from .spans import dual_basis


class Unperturbed(NamedTuple):
    """A cell's blocks without the couplings between them."""

    energy: Array
    scale: Array
    """The width of a block's spectrum, which is the unit of the `Matrices`."""
    vacua: Array
    """(blocks, D)"""
    status: Array
    whole: Array
    """Whether the bands cut no level."""


class Cell(NamedTuple):
    """What the programs need to know of a plan."""

    kinds: tuple[int, ...]
    """Of each block."""
    bands: tuple[int, ...]
    sites: int
    """In a block."""


class Couplings(NamedTuple):
    """The weight of each part of each operator. Bad input becomes zeros."""

    terms: Any
    observables: list[Any]
    probes: list[Any]
    status: Any
    size: Any
    """Of the Hamiltonian's largest entry."""


def known_couplings(model: Model, h: Hamiltonian) -> np.ndarray | None:
    """Those of the first member of any batch that are finite; None inside ``jit``."""
    found = []
    if not is_staged():
        on_values(lambda terms: found.append(np.concatenate(terms, axis=None)), h.terms)
    return next((x @ dual_basis(model.spans.terms) for x in found if np.isfinite(x).all()), None)


@functools.lru_cache(maxsize=16)
def duals_of(model: Model) -> list[np.ndarray]:
    spans = model.spans.terms, *dict(model.spans.observables).values(), *model.probes
    return in_precision(list(map(dual_basis, spans)), model.dtype)


@program()
def couplings_in(h: Hamiltonian, probes: list[Terms], duals: list[Any]) -> Couplings:
    status, count = input_status(h), len(h.observables)
    every = h.terms, *(h.observables[name] for name in sorted(h.observables)), *probes
    own, *others = (
        jnp.where(status == 0, jnp.concatenate([x.ravel() for x in terms]) @ dual, 0)
        for terms, dual in zip(every, duals, strict=True)
    )
    return Couplings(own, others[:count], others[count:], status, spread(h.terms))


@program(static=2)
def matrices_of(
    cell: Cell, dtype: np.dtype, given: Couplings, parts: Parts, mixing: Mixing | None
) -> tuple[Matrices, Unperturbed]:
    def stacked(couplings: list[Array], every: Any, *shape: int) -> Array:
        found = (jnp.tensordot(*pair, 1) for pair in zip(couplings, every, strict=True))
        return jnp.concatenate(
            [jnp.zeros((0, *shape), dtype), *(x.reshape(-1, *shape) for x in found)]
        )

    terms = (jnp.tensordot(given.terms, x, 1) for x in (parts.fields, *parts.couplings))
    fields, *couplings = ((x if dtype.kind == "c" else x.real).astype(dtype) for x in terms)
    observables = [
        stacked(given.observables, same, *like.shape)
        for like, *same in zip([fields, *couplings], *parts.observables, strict=True)
    ]
    shape = len(fields), cell.sites, *fields.shape[1:]
    probes, creators = (stacked(given.probes, x, *shape) for x in (parts.probes, parts.creators))
    matrices = Matrices(fields, couplings, observables, probes, creators)
    vacua = parts.states[:, :, 0]
    if mixing is not None:
        changes = _eigenstates(fields, mixing)
        matrices = _turned(matrices, changes, mixing.kinds)
        vacua = jnp.einsum("kab,kb->ka", parts.states, changes[:, :, 0])

    levels = matrices.energies.diagonal(0, 1, 2).real
    above = levels - levels[:, :1]
    scale = lax.stop_gradient(jnp.ptp(levels, axis=1).max())
    has_levels = scale > tolerances(scale.dtype).symmetry * given.size
    scale = jnp.where(has_levels, scale, 1)
    above, tie = has_levels * above / scale, tolerances(scale.dtype).resolution
    rest = np.delete(np.arange(levels.shape[1]), [0, *cell.bands])
    apart = jnp.abs(above[:, rest, None] - above[:, None, list(cell.bands)])
    vacua = lax.stop_gradient(vacua[np.array(cell.kinds)]).astype(jnp.result_type(scale, 1j))
    unperturbed = Unperturbed(
        levels[np.array(cell.kinds), 0].sum() + (given.terms @ parts.constants).real,
        scale,
        vacua,
        first_problem(given.status, flag(~(above[:, 1:].min() > tie), Status.POOR_REFERENCE)),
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
