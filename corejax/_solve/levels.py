"""The exact low levels of a finite chain or patch."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._exact.patches import PatchLevels, require_patch
from .._expansion.solution import spoiled
from .._lattices.boxes import Periodic, Size, closed_directions, states_in
from .._operators.flux import count_physical
from .._operators.hamiltonian import Hamiltonian, geometry_of, on_patch, prepared, with_only
from .._rings.bridge import Found, Problem, from_rings, patch_of, problem_of
from .._rings.scheme import checked_charges, require_charges, unit_of
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.precision import cast, real_dtype
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, warn_unless_ok
from .._sequences.numbers import Estimate, Number, measured
from .._step.cutoff import cutoff_status

_SAME_MOMENTUM = 1e-6
"""Room for a π that was typed with seven digits."""
_PADDED = 1000
"""Up to this count, missing levels are NaN, so that one count serves a range of sizes."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Levels(Reported):
    """The result of `levels`.

    Attributes:
        energies: (count,), rising, with each member of a multiplet.
        momenta: from -π to π, such that Σ exp(ikj) c†(j) creates k, where j counts cells. They are
            (count,) on a chain, and else have a last axis over the lattice's vectors. They are NaN
            along an open direction.
        status: a `Status` value.
    """

    energies: Array
    momenta: Array
    status: Array

    _messages = {
        Status.EMPTY_SECTOR: (
            "fewer states have these charges than were asked for, so the rest are NaN"
        ),
        Status.SOLVER_FAILED: (
            "the levels did not converge, or rest on couplings that are lost beside the largest; "
            "lower count or size, or bring the couplings within a factor of 1e9 (500 in float32)"
        ),
    }


class _Facts(NamedTuple):
    momenta: Any
    weights: Any
    """Of the states of one site, in the lowest level."""


def levels(
    hamiltonian: Hamiltonian,
    size: Size,
    count: int = 1,
    *,
    periodic: Periodic = False,
    charges: Mapping[str, float] | None = None,
    momentum: float | Sequence[float] | None = None,
) -> Levels:
    """The ``count`` lowest eigenvalues of ``hamiltonian.matrix(size, periodic=periodic)``.

    No such matrix is made. With a gauge field only the states that obey Gauss's law count, and an
    open chain has no flux at its ends. The energies have first derivatives.

    Args:
        size: the cells of a chain, or (cells, cells) of a patch.
        periodic: True for a ring or a torus, or one for each direction.
        charges: by the names of declared symmetries, which must be diagonal; as in ``{"N": 6}``.
        momentum: take only the levels with this one, in the form of `Levels.momenta`. Give 0
            for an open direction.
    """
    h, real = with_only(prepared(hamiltonian, None, real_dtype())), real_dtype()
    geometry, count = geometry_of(h), positive_integer(count, "count")
    require_charges(h, wanted := checked_charges(charges, "charges") or ())
    if geometry.is_chain:
        _require_chain(h, size := positive_integer(size, "size"), count, periodic)
    else:
        _require_patch(h, size, count)
    patch, terms = on_patch(hamiltonian, size, periodic)
    h = dataclasses.replace(h, terms=tuple(cast(term, real) for term in terms))
    closed = np.array(closed_directions(geometry, periodic))
    periods, sides = np.where(closed, size, 1), np.atleast_1d(size).tolist()
    patch = dataclasses.replace(patch, point_group=geometry.box_symmetries(sides, closed))
    goal = None if momentum is None else _checked_momentum(momentum, periods)

    with doing("levels"):
        problem = problem_of(h, wanted, geometry.is_chain and periodic is True)
        shape = (count,) if geometry.is_chain else (count, len(periods))
        failure = _Facts(np.full(shape, np.nan, real), np.zeros(len(h.terms[0]), real))
        build = functools.partial(patch_of, patch, periods.tolist())
        read = functools.partial(_lowest, shape, goal)
        found = from_rings(read, count, failure, problem, build=build)
        result = _finished(
            h, np.array([len(own) for own in patch.placements], real), problem, found
        )
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


def _require_chain(h: Hamiltonian, size: int, count: int, periodic: Any) -> None:
    if not isinstance(periodic, bool):
        raise TypeError(f"periodic must be True or False, not {periodic!r}.")
    if periodic and size < max(2, len(h.terms)):
        raise ValueError(f"A ring must hold its terms. Use size={max(2, len(h.terms))} or more.")
    unit = unit_of(h, None)
    unit.require_room(size, "Lower size.", periodic)
    _require_levels(count, count_physical(unit.states, unit.flux, size, periodic))
    unit.require_room(size, "Lower size or count.", periodic, count)


def _require_patch(h: Hamiltonian, size: Any, count: int) -> None:
    geometry = geometry_of(h)
    cells = ", ".join(len(geometry.lattice.vectors) * ["cells"])
    if np.shape(size) != (len(geometry.lattice.vectors),):
        raise ValueError(f"On this lattice, size must be ({cells}), not {size!r}.")
    sides, d = [positive_integer(n, "size") for n in size], len(h.terms[0])
    _require_levels(count, states_in(geometry, d, sides))
    require_patch(d, math.prod(sides) * len(geometry.lattice.basis), count, "Lower size or count.")


def _require_levels(count: int, states: int) -> None:
    if count > max(states, _PADDED):
        raise ValueError(f"There are only {states} levels at this size, not {count}. Lower count.")


def _checked_momentum(momentum: Any, periods: np.ndarray) -> np.ndarray:
    parts = momentum.tolist() if isinstance(momentum, np.ndarray | np.generic) else momentum
    parts = parts if isinstance(parts, tuple | list) else [parts]
    if len(parts) != len(periods) or not all(isinstance(x, numbers.Real) for x in parts):
        raise ValueError(f"momentum must be {len(periods)} plain number(s), not {momentum!r}.")
    if (periods == 1).all():
        raise ValueError("Only a ring, a cylinder or a torus has a momentum. Pass periodic.")
    if not _is_at(np.multiply(parts, periods), 0, _SAME_MOMENTUM * periods.max()):
        steps = ", ".join(f"2π/{n}" if n > 1 else "0" for n in periods)
        raise ValueError(f"With this size, momentum must be a multiple of ({steps}).")
    return np.array(parts, float)


def _is_at(momentum: Any, goal: Any, tolerance: float = _SAME_MOMENTUM) -> bool:
    return goal is None or bool((np.abs(_folded(momentum - goal)) <= tolerance).all())


def _folded(momentum: Any) -> Any:
    """Above -π, and up to π."""
    return momentum - 2 * np.pi * np.ceil((momentum - np.pi - 1e-12) / (2 * np.pi))


def _lowest(
    shape: tuple[int, ...], goal: Any, known: tuple[PatchLevels, Any], _: Any
) -> tuple[list[Estimate], _Facts]:
    (patch, wanted), momenta = known, np.full(shape, np.nan)
    # A translation gives the wave exp(ikj) the phase exp(-ik).
    found = patch.lowest(shape[0], wanted.are_those_of, lambda phases: _is_at(-phases, goal))
    momenta[: len(found)] = (
        _folded(-np.reshape([x.momentum for x in found], (-1, *shape[1:]))) + 0.0
    )
    weights = found[0].occupations() / patch.patch.sites if found else np.zeros(len(patch.odd))
    values = [measured(level.energy, level) for level in found]
    values += (shape[0] - len(found)) * [Number(np.nan)]
    return [Estimate(value, 0) for value in values], _Facts(momenta, weights)


@program()
def _finished(h: Hamiltonian, copies: Any, problem: Problem, found: Found) -> Levels:
    constant = problem.constants @ lax.stop_gradient(copies)
    energies = constant + lax.stop_gradient(problem.scale) * found.values
    size = jnp.ptp(energies) if len(energies) > 1 else jnp.abs(energies[0])
    status = first_problem(
        problem.status,
        flag(~found.converged | problem.cannot_resolve(size), Status.SOLVER_FAILED),
        flag(jnp.isnan(found.values).any(), Status.EMPTY_SECTOR),
        cutoff_status(h, [found.facts.weights[:, None]]),
    )
    return spoiled(Levels(energies, found.facts.momenta, status), h, ~found.converged)
