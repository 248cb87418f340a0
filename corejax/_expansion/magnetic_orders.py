"""The product states of least energy on larger magnetic cells, and spirals; in NumPy and SciPy.

Frustration often leaves many states with one energy. Each is moved along its valley to where the
terms excite it most, since second-order perturbation theory favours that: order by disorder.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._evidence.product_states import magnetic_cells
from .._lattices.points import Shape
from .._lattices.supercells import Supercell, within
from .._operators.terms import Terms
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .candidates import AS_FAR_AS_A_DESCENT, Marks, marks_of, self_consistent
from .reference import Reference, Spiral, energy_function, period_of, stationary

_STARTS, _SPIRAL_STARTS = 3, 6
"""Random ones, on each cell and for spirals."""
_NUDGES = 0.05, 0.002
"""The weights of the fluctuations beside the energy. The second is tried where the first has pulled
a state out of its valley."""
_KICK = 0.05
"""Of the amplitudes of a state that may lie on a saddle."""
_PURE = 0.9
"""Of a state in a density that has settled on it. One that flips to and fro keeps two thirds."""
_STEPS = 200
_ROUGH, _MOST_CELLS = 1e-3, 33
"""How far the search of the evidence may stop short; and as many cells as a plane has."""
_MOST_PRODUCTS = 2e7
"""The entries of the terms, times the descents. Large terms get fewer of those."""


class State(NamedTuple):
    """A stationary one, on its smallest cell."""

    reference: Reference
    marks: Marks

    @property
    def period(self) -> int:
        """In blocks; 1 for a spiral that repeats over no small cell."""
        spiral = self.reference.spiral
        return int(Supercell(self.reference.cell if spiral is None else spiral.cell).size)

    def is_like(self, other: "State") -> bool:
        """Whether a symmetry may relate them."""
        return self.period == other.period and bool(self.marks.are_like(other.marks))


@dataclasses.dataclass(frozen=True)
class Landscape:
    """The mean-field energy of one model, whose states on cells have so many ``rows``."""

    shapes: tuple[Shape, ...]
    terms: Terms
    parity: Any
    rows: int

    @property
    def tie(self) -> float:
        return tolerances(self.terms[0].dtype).resolution

    def on_cells(self, cells: list[Supercell], known: list[np.ndarray | None]) -> list[State]:
        """From the states that are ``known`` there, and from random ones: real first."""
        random, size = np.random.default_rng(0), len(self.terms[0])
        room = max(3, int(_MOST_PRODUCTS // sum(term.size for term in self.terms)))
        starts = []
        for attempt in range(_STARTS + 1):
            for cell, states in zip(cells, known, strict=True):
                real, imaginary = random.normal(size=(2, self.rows, size))
                own = states if attempt == 1 else real + 1j * imaginary * (attempt > 1)
                if own is not None:
                    own = own[np.arange(self.rows) % cell.size].astype(self._complex)
                    starts.append(Reference(own, np.array(cell.vectors, np.int32), np.True_))
        return [self.settled(self._downhill(start, 0)) for start in starts[:room]]

    def spirals(self, axis: Spiral) -> list[State]:
        random, (size, _) = np.random.default_rng(0), axis.axes.shape
        found = []
        for _ in range(_SPIRAL_STARTS):
            state = (random.normal(size=(1, size, 2)) @ (1, 1j)).astype(self._complex)
            pitch = random.uniform(-np.pi, np.pi, len(axis.cell)).astype(axis.pitch.dtype)
            start = Reference(state, axis.cell, np.True_, axis._replace(pitch=pitch))
            found.append(self.settled(self._downhill(start, 0)))
        return found

    def favoured(self, states: Iterable[State]) -> list[list[State]]:
        """The lowest, in classes that no symmetry relates; the most favoured first."""
        states = list(states)
        ceiling, classes = min(x.marks.energy for x in states) + self.tie, list[list[State]]()
        for state in (x for x in states if x.marks.energy <= ceiling):
            if not any(state.is_like(own[0]) for own in classes):
                state = next((x for x in self._nudged(state) if x.marks.energy <= ceiling), state)
            if (own := next((x for x in classes if state.is_like(x[0])), None)) is None:
                classes.append(own := [])
            own.append(state)
        top = max(own[0].marks.fluctuations for own in classes)
        steps = [round(float(top - x[0].marks.fluctuations) / self._alike) for x in classes]
        return [classes[i] for i in np.lexsort(([x[0].period for x in classes], steps))]

    def plateau(self, state: State, axis: Spiral) -> Reference | None:
        """Another state next to that one: symmetric about the axis, and with sublattices."""
        reference = self.on_its_cell(state.reference)
        found, is_pure = _dephased(self.shapes, self.terms, reference, axis)
        own = self.settled(jax.device_get(found))
        is_another = is_pure and own.period > 1 and not own.is_like(state)
        return self.exact(own.reference) if is_another else None

    def settled(self, reference: Reference) -> State:
        """On the smallest cell, where states that are all but equal become so."""
        spiral = reference.spiral
        if spiral is not None:
            period, pitch = period_of(spiral.pitch)
            reference = reference._replace(spiral=spiral._replace(pitch=pitch, cell=period))
            weights = np.abs(reference.states[0] @ spiral.axes.conj()) ** 2
            turns = weights @ (spiral.charges - weights @ spiral.charges) ** 2 > self.tie
            if turns and np.abs(np.sin(pitch)).max() > self.tie:
                return State(reference, self._marks(reference))
            reference = self.on_its_cell(reference)
        states, whole = reference.states, reference.sublattices
        alike = np.abs(states.conj() @ states.T) > 1 - self._alike
        kinds = alike.argmax(axis=0)[: whole.size]
        for cell in within(whole):
            own = kinds[whole.number(cell.first(self.rows))]
            if (own[cell.number(whole.cells)] == kinds).all():
                break
        reference = Reference(states[own], np.array(cell.vectors, np.int32), np.True_)
        return State(reference, self._marks(reference))

    def on_its_cell(self, reference: Reference) -> Reference:
        """A spiral that repeats, as a state on sublattices."""
        if reference.spiral is None:
            return reference
        cell = reference.spiral.cell
        return Reference(reference.at(Supercell(cell).first(self.rows)), cell, np.True_)

    def exact(self, reference: Reference, any_pitch: bool = False) -> Reference:
        """To round-off, which a descent does not reach."""
        reference = reference.with_rows(max(2, reference.sublattices.size))
        found = _stationary(self.shapes, self.terms, self.parity, reference, np.bool_(any_pitch))
        return jax.device_get(found).with_rows(self.rows)

    @property
    def _alike(self) -> float:
        return AS_FAR_AS_A_DESCENT * self.tie

    @property
    def _complex(self) -> np.dtype:
        return np.result_type(self.terms[0].dtype, np.complex64)

    def _nudged(self, state: State) -> Iterator[State]:
        """A spiral that repeats may leave its form, and keeps it if it stays where it is."""
        start = state.reference
        if start.spiral is not None and state.period > 1:
            start = self.on_its_cell(start)
            noise = np.random.default_rng(0).normal(0, _KICK, (*start.states.shape, 2)) @ (1, 1j)
            start = start._replace(states=start.states + noise.astype(self._complex))
        for weight in _NUDGES if state.marks.fluctuations > self.tie else ():
            moved = self.settled(self._downhill(self._downhill(start, weight), 0))
            yield state if moved.is_like(state) else moved

    def _marks(self, reference: Reference) -> Marks:
        return Marks(*np.asarray(self._at(reference, _packed(reference), 0)[2]))

    def _at(self, like: Reference, x: np.ndarray, weight: float) -> Any:
        real = self.terms[0].real.dtype
        return _objective(self.shapes, self.terms, like, x.astype(real), real.type(weight))

    def _downhill(self, start: Reference, weight: float) -> Reference:
        from scipy.optimize import minimize

        mask = np.ones(start.states.shape)
        if self.parity is not None:
            mask = 1.0 * (self.parity == self.parity[np.abs(start.states).argmax(axis=1), None])
        free = _packed(start._replace(states=mask + 1j * mask)) != 0

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes, _ = self._at(start, x, weight)
            return float(value), np.asarray(slopes, float) * free

        # A state must come out coplanar well within the resolution, for its boxes to be real.
        options = {"maxiter": _STEPS, "ftol": 0, "gtol": self.tie / 500, "maxcor": 30, "maxls": 8}
        end = minimize(objective, _packed(start) * free, (), "L-BFGS-B", True, options=options)
        return _unpacked(start, end.x.astype(start.states.real.dtype))


def cells_near_the_lowest(energies: Any, dimensions: int) -> np.ndarray:
    """The numbers of the `magnetic_cells` that are worth a closer look, from rough energies."""
    sizes = [own.size for own in magnetic_cells(dimensions)[: len(energies)]]
    excess = (energies - energies.min()) / _ROUGH
    return np.lexsort((excess, sizes, excess > 1))[: min(_MOST_CELLS, (excess <= 1).sum())]


def _packed(reference: Reference) -> np.ndarray:
    pitch = () if reference.spiral is None else reference.spiral.pitch
    return np.concatenate([reference.states.real, reference.states.imag, pitch], axis=None)


def _unpacked(like: Reference, x: Any) -> Reference:
    real, imaginary = x[: 2 * like.states.size].reshape(2, *like.states.shape)
    states = (real + 1j * imaginary) / (real**2 + imaginary**2).sum(axis=1, keepdims=True) ** 0.5
    spiral = like.spiral and like.spiral._replace(pitch=x[2 * like.states.size :])
    return like._replace(states=states, spiral=spiral)


@program(static=1, derivative=False, optimize=1)
def _objective(
    shapes: tuple[Shape, ...], terms: Terms, like: Reference, x: Any, weight: Any
) -> Any:
    def objective(x: Array) -> tuple[Array, Array]:
        marks = marks_of(shapes, terms, _unpacked(like, x))
        return marks.energy - weight * marks.fluctuations, jnp.stack(marks)

    (value, marks), slopes = jax.value_and_grad(objective, has_aux=True)(x)
    return value, slopes, marks


@program(static=1, derivative=False)
def _stationary(
    shapes: tuple[Shape, ...], terms: Terms, parity: Any, reference: Reference, any_pitch: Any
) -> Reference:
    return stationary(energy_function(shapes, terms), reference, parity, any_pitch)


@program(static=1, derivative=False)
def _dephased(
    shapes: tuple[Shape, ...], terms: Terms, reference: Reference, axis: Spiral
) -> tuple[Reference, Array]:
    """And whether its mean field has settled on pure states."""
    energy = energy_function(shapes, terms)
    densities, found = self_consistent(energy, axis.part(reference.densities, 0), reference)
    return found, (jnp.sum(densities * found.densities.conj(), axis=(1, 2)).real > _PURE).all()
