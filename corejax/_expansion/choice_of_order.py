"""The choice among larger magnetic cells and spirals, which needs the numbers themselves.

Mean-field theory proposes states, and the sums over small boxes rank those that it cannot.
"""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from .._evidence.bounds import Evidence
from .._evidence.product_states import ProductStates, magnetic_cells
from .._lattices.supercells import Supercell, within
from .._runtime.batching import constant, possibly
from .._runtime.precision import tolerances
from .._runtime.progress import doing
from .._runtime.status import is_traced
from .._runtime.values import on_values
from .candidates import Candidates
from .domains import domains_of
from .goldstone import axis_of, hermitian_basis
from .magnetic_orders import Landscape, State, cells_near_the_lowest
from .partial_sums import Operators, Plan
from .phases import expanded, hints_of, keeps_its_gap
from .problem import of_small_boxes
from .reference import MOST_SUBLATTICES, Reference, Spiral

_RIVALS = 3
"""So many states are summed, of those that second order favours."""
_STENCIL, _LONGEST_STEP = 0.05, 0.3
"""Angles, in the search for a spiral's pitch."""
_OF_SHIFT = 0.5
"""The bars hold this share of how far the pitch has moved, and of the energy that it gained. The
small boxes give those roughly."""


def among_all_orders(
    plan: Plan,
    operators: Operators,
    found: Candidates,
    evidence: tuple[Evidence, ProductStates],
    generators: Array,
) -> Candidates:
    """Outside ``jit``. The ``generators`` are those of `generators_of`."""
    choose = functools.partial(_chosen, plan, is_traced(operators))
    given = constant(operators) if is_traced(operators) else operators, found, *evidence, generators
    wide, is_new = on_values(choose, *(given if is_traced(given) else jax.device_get(given)))
    if possibly(is_new):
        return wide
    return found._replace(compared=wide.compared, undecided=wide.undecided)


def _chosen(
    plan: Plan,
    traced: bool,
    operators: Operators,
    found: Candidates,
    evidence: Evidence,
    products: ProductStates,
    generators: np.ndarray,
) -> tuple[Candidates, np.bool_]:
    """In the shapes that suit any order; and whether its references are new."""
    rows = max(MOST_SUBLATTICES, len(found.lowest.states))
    if not np.isfinite(generators).all():
        # This member of a batch is bad input.
        return _padded(found, rows), np.False_
    landscape = Landscape(plan.shapes, operators.terms, operators.parity, rows)
    rotations = hermitian_basis(generators[0])
    is_magnet = operators.parity is None and plan.layout.dimensions > 1
    axis = axis_of(rotations, plan.layout.dimensions) if is_magnet else None
    references, is_new = [found.lowest, *(own for own, _ in found.domains)], False
    with doing("magnetic order"):
        if states := _low_states(plan, landscape, found, evidence, products, axis):
            classes, simple = landscape.favoured(states)[:_RIVALS], states[0]
            best, compared, undecided = _ranked(plan, operators, landscape, classes)
            found = found._replace(compared=np.bool_(compared), undecided=np.bool_(undecided))
            is_lower = bool(best[0].marks.energy < simple.marks.energy - landscape.tie)
            if is_new := is_lower or not best[0].is_like(simple):
                found, references = _with_lowest(plan, operators, landscape, found, best, traced)
        if is_new or (found.differ and len(rotations)):
            chosen = domains_of(hints_of(plan, operators), references, rotations, axis)
            if is_new or any(number >= len(references) for number in chosen.numbers):
                is_new, found = True, chosen.within(found, landscape.exact)
        if states and axis and len(rotations) == 1:
            plateau = landscape.plateau(best[0], axis)
            if plateau and keeps_its_gap(of_small_boxes(plan), operators, plateau):
                is_new, yes = True, np.True_
                found = found._replace(symmetric=plateau, has_symmetric=yes, differ=yes)
    return _padded(found, rows), np.bool_(is_new)


def _low_states(
    plan: Plan,
    landscape: Landscape,
    found: Candidates,
    evidence: Evidence,
    products: ProductStates,
    axis: Spiral | None,
) -> list[State]:
    """From the lowest candidate on; none unless a larger cell or a spiral can rival that."""
    states, dimensions, given = list[State](), plan.layout.dimensions, plan.magnetic_cell
    if given is not None and given.size > 2:
        cells = within(given)
        states = landscape.on_cells(cells, [None] * len(cells))
    elif given is None and evidence.larger_cell()[1]:
        numbers = cells_near_the_lowest(products.energies, dimensions)
        cells = [magnetic_cells(dimensions)[number] for number in numbers]
        states = landscape.on_cells(cells, list(products.states[numbers]))
    for state in [] if axis is None else landscape.spirals(axis):
        if (spiral := state.reference.spiral) is None:
            continue
        fits = given is None or (state.period > 1 and given.holds(Supercell(spiral.cell)))
        if fits and (states or state.marks.energy < found.energy - landscape.tie):
            states.append(state)
    return states and [landscape.settled(found.lowest.with_rows(landscape.rows)), *states]


def _ranked(
    plan: Plan, operators: Operators, landscape: Landscape, classes: list[list[State]]
) -> tuple[list[State], bool, bool]:
    """The class whose sums lie lowest at the last two orders; ``compared``; ``undecided``.

    Where the sums are equal, as for classical spins or uncoupled layers, they compare nothing.
    """
    if len(classes) == 1 or all(x[0].marks.fluctuations <= landscape.tie for x in classes):
        return classes[0], len(classes) == 1, False
    references = [landscape.exact(_simplest(own)[0].reference) for own in classes]
    for size in dict.fromkeys((of_small_boxes(plan), plan)):
        sums = np.array([_last_sums(size, operators, own) for own in references])
        excess = sums - sums[sums.sum(axis=1).argmin()]
        equal = (np.abs(excess) <= landscape.tie).all(axis=1)
        if decided := (excess[~equal] > 0).all():
            break
    return classes[equal.argmax()], not decided or equal.sum() == 1, not decided


def _last_sums(plan: Plan, operators: Operators, reference: Reference) -> np.ndarray:
    """(2,), of the energy."""
    sums = expanded(plan, operators, reference, np.int32(0), np.True_).sums
    return np.asarray(sums.totals)[-2:, 0].real


def _simplest(states: list[State]) -> list[State]:
    """A spiral needs the boxes of one sublattice alone."""
    return [state for state in states if state.reference.spiral is not None] or states


def _with_lowest(
    plan: Plan,
    operators: Operators,
    landscape: Landscape,
    found: Candidates,
    states: list[State],
    traced: bool,
) -> tuple[Candidates, list[Reference]]:
    """The candidates if those ``states`` are the lowest; and the references to choose from."""
    # Only round-off makes a tie, so that the weakest field selects its state.
    energy = min(state.marks.energy for state in states)
    ceiling = energy + 10 * tolerances(energy.dtype).input
    states = _simplest([state for state in states if state.marks.energy <= ceiling])
    references, doubt = [state.reference for state in states], 0 * found.doubt
    if states[0].period == 1 and references[0].spiral is not None:
        first, doubt = _with_best_pitch(plan, operators, landscape, references[0])
        references = [first]
    elif traced:
        # A derivative may break the symmetry on which the frame of a spiral rests.
        references = list(map(landscape.on_its_cell, references))
    energy, yes = np.minimum(energy, found.energy), np.True_
    return found._replace(energy=energy, differ=yes, degenerate=yes, doubt=doubt), references


def _with_best_pitch(
    plan: Plan, operators: Operators, landscape: Landscape, given: Reference
) -> tuple[Reference, Any]:
    """Fluctuations change it. With the `Candidates.doubt`."""
    given = landscape.exact(given, any_pitch=True)
    spiral, dimensions = given.spiral, len(given.cell)
    assert spiral is not None

    def moved(step: np.ndarray) -> Reference:
        pitch = (spiral.pitch + step).astype(spiral.pitch.dtype)
        return landscape.exact(given._replace(spiral=spiral._replace(pitch=pitch)))

    units, pairs = np.eye(dimensions), list(itertools.combinations(range(dimensions), 2))
    steps = [0 * units[0], *units, *-units, *(units[a] + units[b] for a, b in pairs)]
    small = of_small_boxes(plan)
    centre, *others = (_last_sums(small, operators, moved(_STENCIL * x)) for x in steps)
    up, down, across = np.split(np.array(others) - centre, [dimensions, 2 * dimensions])
    curvature = np.diag((up + down).mean(axis=1))
    for (a, b), own in zip(pairs, across, strict=True):
        curvature[a, b] = curvature[b, a] = (own - up[a] - up[b]).mean()
    curvatures, axes = np.linalg.eigh(curvature)
    slopes = axes.T @ (up - down) / 2
    least = np.abs(slopes).max(axis=1) * _STENCIL / _LONGEST_STEP + landscape.tie
    curvatures = np.maximum(curvatures, least)
    step = -slopes.mean(axis=1) / curvatures
    gain = (slopes**2 / curvatures[:, None]).sum(axis=0).max() / 2
    drift = _STENCIL * (
        np.linalg.norm(np.diff(slopes).ravel() / curvatures) + _OF_SHIFT * np.linalg.norm(step)
    )
    return moved(_STENCIL * axes @ step), np.array([_OF_SHIFT * gain, drift], spiral.pitch.dtype)


def _padded(found: Candidates, rows: int) -> Candidates:
    def padded(reference: Reference) -> Reference:
        (_, size), dimensions = reference.states.shape, len(reference.cell)
        zeros = np.zeros(max(size, dimensions), reference.states.real.dtype)
        unit = np.eye(size, dtype=reference.states.dtype)
        straight = Spiral(unit, zeros[:size], zeros[:dimensions], reference.cell)
        return reference.with_rows(rows)._replace(spiral=reference.spiral or straight)

    return found._replace(
        lowest=padded(found.lowest),
        symmetric=padded(found.symmetric),
        domains=[(padded(own), needed) for own, needed in found.domains],
    )
