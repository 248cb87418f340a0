"""The product states of least energy, on every magnetic cell of up to six cells.

By the variational principle each bounds the energy from above, however far its search has come.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.points import Shape
from .._lattices.supercells import Supercell, alternating, supercells
from .._operators.terms import Terms, digits
from .._runtime.precision import tolerances

SAME_STATE = 0.99
"""Two states of a site count as one if they overlap by more."""
_FIRST_STEPS = 20
"""Every start goes so far downhill, and only the best of each magnetic cell goes on."""
_EFFORTS = (6, 12, 120), (6, 4, 50), (4, 2, 30), (2, 2, 20), (1, 1, 0)
"""The largest magnetic cell, the starts on each, and the further steps. Large terms get less."""
_SHIFTS = 1e-3, 1e6
"""The range of the inverse length of a step. At the upper end, no step goes downhill."""
_MOST_PRODUCTS = 1e9
"""Of two numbers, in a search. That is under a second."""
_SHOWN = 24
"""A message lists the amplitudes of a state that has no more."""


class ProductStates(NamedTuple):
    """The best one on each of the `magnetic_cells`."""

    energies: Array
    """(magnetic cells,), for one cell of the lattice."""
    states: Array
    """(magnetic cells, sites, d). The sites beyond a magnetic cell's own mean nothing."""
    is_simple: Array
    """Whether the state is in fact uniform, or alternates between two sublattices."""

    def best(self, tie: Array) -> int:
        """The number of the smallest magnetic cell that has the lowest state, outside any trace."""
        return int(np.argmax(self.energies <= self.energies.min() + tie))

    def in_words(self, number: int, dimensions: int, unit: str, sites: int) -> str:
        """A cell is called a ``unit``, and has that many ``sites``."""
        energies, states, _ = map(np.asarray, self)
        every = magnetic_cells(dimensions)[: len(energies)]
        count = len(every[number].cells)
        text = (
            f"the best periodic product state has the energy {energies[number] / sites:.7g}, and "
        )
        text += f"repeats over {count} {unit}s" if count > 1 else "is uniform"
        if count > 1 and dimensions > 1:
            text += f" along {' and '.join(map(str, every[number].vectors))}"
        own = states[number].reshape(len(every[-1].cells), -1, states.shape[-1])[:count]
        own = own.reshape(-1, states.shape[-1])
        if own.size > _SHOWN:
            return text
        pivots = np.take_along_axis(own, np.abs(own).round(2).argmax(axis=1)[:, None], axis=1)
        own = (own * np.abs(pivots) / pivots).round(2) + 0
        listed = (
            "(" + ", ".join(f"{x if x.imag else x.real:g}" for x in state) + ")" for state in own
        )
        return f"{text}, in the states {', '.join(listed)}"


def magnetic_cells(dimensions: int, largest: int = _EFFORTS[0][0]) -> list[Supercell]:
    return [own for cells in range(1, largest + 1) for own in supercells(dimensions, cells)]


def best_product_states(
    shapes: tuple[Shape, ...], terms: Terms, parity: Array | None
) -> ProductStates:
    """For terms of order one, of which the first are those on each site of a cell."""
    dimensions, d = len(shapes[0][0]) - 1, len(terms[0])
    basis, entries = sum(len(shape) == 1 for shape in shapes), sum(term.size for term in terms)

    def is_cheap(largest: int, starts: int, steps: int) -> bool:
        copies = largest * len(magnetic_cells(dimensions, largest))
        return entries * copies * (starts * _FIRST_STEPS + steps) <= _MOST_PRODUCTS

    largest, starts, steps = next((own for own in _EFFORTS if is_cheap(*own)), _EFFORTS[-1])
    tables = _tables(shapes, largest)
    stacks = stacks_of(shapes, terms, parity)
    levels = lax.map(jnp.linalg.eigh, stacks[0])
    onsite = jax.tree.map(lambda x: x[np.arange(largest * basis) % basis], levels)

    def downhill(steps: int, copies: Any, counts: Any, states: Any) -> Descent:
        energy = functools.partial(product_energy, stacks, copies, counts)
        return descended(energy, onsite, states, steps)

    shape = len(tables.counts), starts, largest * basis, d, 2
    random = np.random.default_rng(0).normal(size=shape).astype(terms[0].real.dtype)
    counts = tables.counts.astype(random.dtype)
    first = jax.vmap(jax.vmap(functools.partial(downhill, _FIRST_STEPS), (None, None, 0)))(
        tables.copies, counts, random[..., 0] + 1j * random[..., 1]
    )
    best = first.states[np.arange(len(counts)), first.energy.argmin(axis=1)]
    found = jax.vmap(functools.partial(downhill, steps))(tables.copies, counts, best)

    twins = found.states[np.arange(len(counts))[:, None, None], tables.twins]
    overlaps = jnp.abs(jnp.sum(twins.conj() * found.states[:, None], axis=-1))
    is_simple = (overlaps > SAME_STATE).all(axis=2).any(axis=1)
    return ProductStates(found.energy / counts.sum(axis=1), found.states, is_simple)


class Descent(NamedTuple):
    states: Array
    energy: Array
    gradient: Array

    @property
    def squared_gradient(self) -> Array:
        return jnp.sum((self.gradient * self.gradient.conj()).real, axis=(-2, -1))

    @property
    def doubt(self) -> Array:
        """How much lower the energy might still get, down a valley of curvature 1e-4."""
        squares = self.squared_gradient
        return jnp.minimum(1e4 * squares, tolerances(squares.dtype).resolution)


def descended(energy: Callable[[Array], Array], onsite: Any, states: Array, steps: int) -> Descent:
    """Gradient descent for the ``states`` of some sites, (sites, d).

    ``onsite`` has the levels and eigenvectors of each site's own term, which damp its high states.
    """
    levels, vectors = onsite

    def look(states: Array) -> Descent:
        states /= jnp.sqrt(jnp.sum((states * states.conj()).real, axis=1, keepdims=True))
        value, slopes = jax.value_and_grad(energy)(states)
        images = slopes.conj() / 2
        along = jnp.sum(states.conj() * images, axis=1, keepdims=True)
        return Descent(states, value, images - states * along)

    def advance(carry: tuple[Descent, Array, Array]) -> tuple[Descent, Array, Array]:
        old, shift, step = carry
        parts = jnp.sum(old.gradient[..., None] * vectors.conj(), axis=-2)
        parts /= levels - levels[..., :1] + shift
        new = look(old.states - jnp.sum(vectors * parts[:, None], axis=-1))
        lower = new.energy < old.energy
        best = jax.tree.map(lambda a, b: jnp.where(lower, a, b), new, old)
        return best, jnp.clip(shift * jnp.where(lower, 0.8, 3), *_SHIFTS), step + 1

    def unfinished(carry: tuple[Descent, Array, Array]) -> Array:
        """A step gains about the gradient's square, which must show in the energy."""
        best, shift, step = carry
        moves = (best.squared_gradient > jnp.finfo(levels.dtype).eps) & (shift < _SHIFTS[1])
        return (step == 0) | (moves & (step <= steps))

    one = jnp.ones((), levels.dtype)
    # The first turn only evaluates the start.
    start = Descent(states, jnp.inf * one, jnp.zeros_like(states))
    return lax.while_loop(unfinished, advance, (start, one, jnp.int32(0)))[0]


def stacks_of(shapes: tuple[Shape, ...], terms: Terms, parity: Array | None) -> list[Array]:
    """The terms of each size in one array, as they act in product states."""
    groups = itertools.groupby(zip(shapes, terms, strict=True), lambda pair: len(pair[0]))
    return [jnp.stack([x for _, x in same]) * _parity_kept(parity, size) for size, same in groups]


def product_energy(stacks: list[Array], copies: list[Any], counts: Any, states: Array) -> Array:
    """The sum over cells, each with its count, of the copies of the terms that start there.

    The terms are Hermitian, so one product gives the gradient too; but no higher derivative.
    """
    total: Any = 0
    for stack, places in zip(stacks, copies, strict=True):
        product, *others = jnp.moveaxis(states[places], 2, 0)
        for factor in others:
            product = (product[..., None] * factor[..., None, :]).reshape(*factor.shape[:2], -1)
        image = lax.stop_gradient(jnp.einsum("sab,csb->csa", stack, product))
        twice = 2 * product - lax.stop_gradient(product)
        total += counts @ jnp.sum(image.conj() * twice, axis=(1, 2)).real
    return jnp.asarray(total)


def _parity_kept(parity: Array | None, sites: int) -> Any:
    """1 for the entries of a term that keep the fermion parity of each site.

    With those alone, a superposition of even and odd states acts as their mixture.
    """
    if parity is None:
        return 1
    signs = parity[digits(len(parity), sites)]
    return (signs[:, None] == signs).all(axis=-1)


class _Tables(NamedTuple):
    """The first axis runs over magnetic cells, which are padded to one size."""

    copies: list[np.ndarray]
    """For the shapes of each size, (magnetic cells, cells, shapes, points): the sites of a copy."""
    counts: np.ndarray
    """(magnetic cells, cells): 1 for its own cells, and 0 for the padding."""
    twins: np.ndarray
    """(magnetic cells, patterns, sites): the first like site, if the state alternated that way."""


@functools.lru_cache(maxsize=64)
def _tables(shapes: tuple[Shape, ...], largest: int) -> _Tables:
    dimensions, basis = len(shapes[0][0]) - 1, sum(len(shape) == 1 for shape in shapes)
    every = magnetic_cells(dimensions, largest)

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, largest - len(array)), *(array.ndim - 1) * [(0, 0)]])

    def twins(own: Supercell, pattern: tuple[int, ...]) -> np.ndarray:
        simple = Supercell(alternating(pattern))
        sublattices = simple.number(own.cells) * own.holds(simple)
        first = np.equal.outer(sublattices, sublattices).argmax(axis=1)
        cells = np.append(first, np.arange(len(first), largest))
        return (basis * cells[:, None] + np.arange(basis)).ravel()

    groups = [list(same) for _, same in itertools.groupby(shapes, len)]
    copies = [
        np.array([padded(np.stack([own.copies(x, basis) for x in group], 1)) for own in every])
        for group in groups
    ]
    patterns = list(itertools.product((0, 1), repeat=dimensions))
    return _Tables(
        [own.astype(np.int32) for own in copies],
        np.array([padded(np.ones(len(own.cells))) for own in every]),
        np.array([[twins(own, pattern) for pattern in patterns] for own in every], np.int32),
    )
