"""The references that mean-field theory offers, on the magnetic cells that are always tried.

This search can be traced. That of `magnetic_orders` goes on to larger cells and to spirals.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._evidence.product_states import Descent, descended
from .._evidence.term_bounds import most_gained
from .._lattices.points import Shape
from .._lattices.supercells import Supercell
from .._operators.terms import Terms
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .blocks import by_size, product_of
from .reference import Energy, Reference, energy_function, in_frame, stationary, tidy, uniform

_DESCENT, _MIXING = 200, 12
"""Steps of each kind."""
_RANDOM = 4
"""So many starts are random and real, and half as many complex."""
_SAME = 0.999
"""Two results of the descent are one state if they overlap by more. Order just below saturation
tilts a spin by little."""
_CLEARLY = 1.01
"""Closer to the mean-field transition, other states are all but as low."""
_ALIKE = 0.02
"""Two ground states give an observable the same value, to this share of its spectrum's width."""
AS_FAR_AS_A_DESCENT = 20
"""Times the resolution: states, or their `Marks`, that differ by less are the same."""


class Symmetric(NamedTuple):
    """The self-consistent state with every symmetry of the Hamiltonian."""

    reference: Reference
    energy: Array
    exists: Array
    """Whether it is the one ground state in its own mean field."""
    has_rivals: Array
    """False if it is proved to lie below every other product state, so that none need be sought."""


class Candidates(NamedTuple):
    lowest: Reference
    energy: Any
    """Of the lowest product state that was found."""
    symmetric: Reference
    """Mean-field theory often breaks a symmetry too soon. On a plateau it lacks translations."""
    has_symmetric: Any
    differ: Any
    degenerate: Any
    """Whether another state is as low as the lowest."""
    partner: Array
    """(D,): on the first sublattice, the one of those that is least like it."""
    domains: list[tuple[Reference, Any]]
    """For each observable: the one that makes it largest, and whether that beats the lowest."""
    doubt: Any
    """(2,): of a spiral, how far its energy and its pitch may be off."""
    compared: Any = np.False_
    """Whether cells of more than two sublattices were ranked with it."""
    undecided: Any = np.False_
    """Whether one of those is as low as the lowest, though no symmetry relates them."""


class Hint(NamedTuple):
    """An observable's part on one block."""

    matrix: Any
    angles: tuple[float, ...]

    def largest(self, waves: Any, among: Any, alike: float) -> Any:
        """Which states make it so, to that share of its spectrum's width; from their `wave_of`."""
        means, xp = (self.matrix.T * waves).sum(axis=(1, 2)), waves.__array_namespace__()
        values = abs(means) if any(self.angles) else means.real
        margin = alike * xp.ptp(xp.linalg.eigvalsh(self.matrix + self.matrix.conj().T)) / 2
        margin += 8 * np.finfo(values.dtype).eps * abs(values).max()
        return among & (values >= xp.where(among, values, -np.inf).max() - margin)


@program(static=1, derivative=False)
def wave_of(angles: tuple[float, ...], reference: Reference) -> Array:
    """The matrix whose trace with a block's operator is the mean of that wave of it."""
    single, against = ((0,) * (len(angles) + 1),), tuple(-x for x in angles)
    seen = jax.vmap(lambda x: in_frame((single,), (x,), reference, against)[0])(reference.densities)
    return (seen.diagonal() @ reference.sublattices.shares(len(seen), seen.real.dtype)).conj().T


class Marks(NamedTuple):
    """Of a product state, for a block. No symmetry changes them."""

    energy: Array
    squares: Array
    """The sum of the squares of the terms' energies."""
    fluctuations: Array
    """The weight with which the terms excite several blocks at once."""

    def are_like(self, other: "Marks") -> Array:
        noise = AS_FAR_AS_A_DESCENT * tolerances(self.energy.dtype).resolution
        return functools.reduce(
            operator.and_, (abs(a - b) <= noise for a, b in zip(self, other, strict=True))
        )


def marks_of(shapes: tuple[Shape, ...], terms: Terms, reference: Reference) -> Marks:
    (rows, size), sums = reference.states.shape, jnp.zeros((), reference.states.real.dtype)
    for places, stack in by_size(shapes, terms):
        factors = reference.at(places[:, :, None] + reference.sublattices.first(rows))
        image = product_of(factors) @ stack.mT
        # What is left on each block, when all the others are found in their states.
        alone, rest = list[Array](), image
        for state in factors.conj()[..., None]:
            rest = rest.reshape(len(stack), rows, size, -1)
            alone = [
                (x.reshape(*rest.shape[:3], size, -1) * state[:, :, None]).sum(3) for x in alone
            ]
            alone, rest = [*alone, rest], jnp.sum(rest * state, axis=2)
        energy = rest[..., 0].real
        several = _squared(image) - sum(map(_squared, alone)) + (len(places) - 1) * energy**2
        sums += jnp.stack([energy, energy**2, several]).sum(axis=1)
    return Marks(*sums @ reference.sublattices.shares(rows, sums.dtype))


def _squared(vectors: Array) -> Array:
    return (vectors * vectors.conj()).real.reshape(*vectors.shape[:2], -1).sum(axis=2)


def symmetric_state(shapes: tuple[Shape, ...], terms: Terms, parity: Array | None) -> Symmetric:
    energy, size, real = energy_function(shapes, terms), len(terms[0]), terms[0].real.dtype
    blank = uniform(jnp.zeros(size, jnp.result_type(real, 1j)), len(shapes[0][0]) - 1)
    disorder = jnp.stack(2 * [jnp.eye(size, dtype=blank.states.dtype) / size])
    densities, reference = self_consistent(energy, disorder, blank)
    reference, resolution = stationary(energy, reference, parity), tolerances(real).resolution
    levels, vectors = jnp.linalg.eigh(_fields(energy, reference.densities, reference)[0])
    gap = jnp.append(levels, jnp.inf)[1] - levels[0]
    exists = jnp.abs(jnp.vdot(vectors[:, 0], reference.states[0])) > 1 - resolution
    # If the density has stayed mixed, a state picked from it breaks a symmetry.
    exists &= (gap > resolution) & (jnp.vdot(densities[0], densities[0]).real > 0.75)
    is_lowest = exists & (gap > _CLEARLY * sum(most_gained(term, size) for term in terms[1:]))
    return Symmetric(reference, energy(reference.densities, reference), exists, ~is_lowest)


def self_consistent(energy: Energy, densities: Array, like: Reference) -> tuple[Array, Reference]:
    """An iteration that can break no symmetry of the ``densities`` that it starts from.

    It gives density matrices, and the ground states in their fields.
    """

    def advance(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        levels, vectors = lax.map(jnp.linalg.eigh, _fields(energy, carry[0], like))
        ground = levels <= levels[:, :1] + tolerances(levels.dtype).resolution
        ground = (ground / ground.sum(axis=1, keepdims=True)).astype(levels.dtype)
        return (carry[0] + (vectors * ground[:, None]) @ vectors.conj().mT) / 2, vectors[:, :, 0]

    densities, states = lax.fori_loop(0, _MIXING, advance, (densities, like.states))
    return densities, like._replace(states=states)


def candidates(
    shapes: tuple[Shape, ...],
    cells: tuple[Supercell, ...],
    terms: Terms,
    parity: Array | None,
    hints: list[Hint],
    symmetric: Symmetric,
) -> Candidates:
    """Of states with one energy, the lowest is that which the first of the ``hints`` prefers.

    The ``cells`` rise in size.
    """
    energy, onsite, rows = energy_function(shapes, terms), terms[0], max(2, int(cells[-1].size))
    real = onsite.real.dtype
    kind, resolution = jnp.result_type(real, 1j), tolerances(real).resolution
    own = _starts(rows, len(onsite), [hint.matrix for hint in hints]).astype(kind)
    vectors = np.repeat(np.array([cell.vectors for cell in cells], np.int32), len(own), axis=0)
    starts = Reference(tidy(jnp.tile(own, (len(cells), 1, 1)), parity), vectors, None)
    ends = jax.vmap(functools.partial(_descended, energy, jnp.linalg.eigh(onsite)))(starts)
    found = Reference(ends.states, jnp.asarray(vectors), jnp.ones(len(vectors), bool))
    # Only round-off makes a tie, so that the weakest field selects its state.
    tied = ends.energy - ends.doubt <= ends.energy.min() + tolerances(real).input

    def picked(number: Array) -> Reference:
        return jax.tree.map(lambda x: x[number], found)

    waves = (jax.vmap(functools.partial(wave_of, hint.angles))(found) for hint in hints)
    largest = [hint.largest(own, tied, _ALIKE) for hint, own in zip(hints, waves, strict=True)]
    first = preferred(tied, largest)
    lowest = picked(first)
    domains = [(picked(jnp.argmax(own)), ~own[first]) for own in largest]
    fidelities = jnp.abs(jnp.sum(found.states.conj() * lowest.states, axis=-1)).min(axis=1)
    partner = found.states[jnp.where(tied, fidelities, 2).argmin(), 0]
    undecided: Any = np.False_
    if rows > 2:
        marks = jax.vmap(functools.partial(marks_of, shapes, terms))(found)
        undecided = jnp.any(tied & ~marks.are_like(Marks(*(x[first] for x in marks))))

    lowest = stationary(energy, lowest, parity)
    low = energy(lowest.densities, lowest)
    degenerate = jnp.any(tied & (fidelities < _SAME)) | (lowest.sublattices.size > 1)
    differ = ~symmetric.exists | (low < symmetric.energy - resolution)
    return Candidates(
        lowest._replace(ordered=differ),
        low,
        symmetric.reference.with_rows(rows),
        symmetric.exists,
        differ,
        degenerate,
        partner,
        domains,
        jnp.zeros(2, real),
        np.bool_(rows > 2),
        undecided,
    )


def preferred(among: Any, largest: list[Any]) -> Any:
    """The number of the first state that makes the observables ``largest``, one after another."""
    for own in largest:
        among = among & (own | ~(among & own).any())
    return among.argmax()


def _starts(rows: int, size: int, hints: list[Array]) -> Array:
    """(starts, rows, D). Of equal results the earliest is taken, so the simplest come first."""
    pairs: list[Any] = []
    for hint in hints:
        low, high = jnp.linalg.eigh(hermitian_part(hint))[1].T[np.array([0, -1])]
        pairs += [jnp.stack([high, low]), jnp.stack([low, high])]
    ends, waves = np.eye(size)[[0, -1]], np.power.outer([1.0, -1.0], np.arange(size))
    random = np.random.default_rng(0).normal(size=(2 * _RANDOM, rows, size))
    plain = [x[np.arange(rows) % 2] for x in (*pairs, ends, ends[::-1], waves, waves[::-1])]
    return jnp.stack(
        [*plain, *random[:_RANDOM], *(random[_RANDOM::2] + 1j * random[_RANDOM + 1 :: 2])]
    )


def _fields(energy: Energy, densities: Array, reference: Reference) -> Array:
    """The mean-field Hamiltonian of each sublattice."""
    count = reference.sublattices.size
    slopes = jax.grad(energy)(densities, reference)[np.arange(len(densities)) % count]
    return count.astype(slopes.dtype) * slopes.mT


def _descended(energy: Energy, onsite: Any, start: Reference) -> Descent:
    def with_states(states: Array) -> Reference:
        return start._replace(states=states).with_rows(len(states))

    end = descended(
        lambda x: energy(with_states(x).densities, start), onsite, start.states, _DESCENT
    )
    return end._replace(states=with_states(end.states).states)
