"""The exact low levels of a finite chain."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.solution import spoiled
from .._operators.ends import with_ends
from .._operators.hamiltonian import Hamiltonian, ends_of, geometry_of, prepared, with_only
from .._rings.bridge import Found, Problem, from_rings, problem_of
from .._rings.excitations import energy_of
from .._rings.numbers import Estimate, Number
from .._rings.open_chains import OpenChain
from .._rings.ring import Ring, Series
from .._rings.scheme import checked_charges, require_charges, unit_of
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.precision import cast, real_dtype
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, warn_unless_ok
from .._step.cutoff import cutoff_status

_OWN_MESSAGES = {
    Status.EMPTY_SECTOR: "fewer states have these charges than were asked for, so the rest are NaN",
    Status.SOLVER_FAILED: "the levels did not converge; lower count or size",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Levels(Reported):
    """The result of `levels`.

    Attributes:
        energies: (count,), rising, with each member of a multiplet.
        momenta: (count,), from -π to π, where a cell has length 1. They are NaN on an open chain.
        status: a `Status` value.
    """

    energies: Array
    momenta: Array
    status: Array

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        return _OWN_MESSAGES.get(pick(self.status)) or super()._describe(pick)


class _Facts(NamedTuple):
    momenta: Any
    weights: Any
    """Of the states of one cell, in the lowest level."""


def levels(
    hamiltonian: Hamiltonian,
    size: int,
    count: int = 1,
    *,
    periodic: bool = False,
    charges: Mapping[str, float] | None = None,
) -> Levels:
    """The ``count`` lowest eigenvalues of ``hamiltonian.matrix(size, periodic=periodic)``.

    No such matrix is made. With a gauge field only the states that obey Gauss's law count, and an
    open chain has no flux at its ends. The energies have first derivatives.

    Args:
        size: the cells of the chain.
        charges: by the names of declared symmetries, which must be diagonal; as in ``{"N": 6}``.
    """
    h = with_only(prepared(hamiltonian, None, real_dtype()))
    if not geometry_of(h).is_chain:
        raise ValueError("levels is for chains. For a patch, diagonalize h.sparse(size) in SciPy.")
    size, count = positive_integer(size, "size"), positive_integer(count, "count")
    require_charges(h, wanted := checked_charges(charges, "charges") or ())
    if not isinstance(periodic, bool):
        raise TypeError(f"periodic must be True or False, not {periodic!r}.")
    if periodic and size < max(2, len(h.terms)):
        raise ValueError(f"A ring must hold its terms. Use size={max(2, len(h.terms))} or more.")
    unit_of(h, None).require_room(size, "Lower size or count.", periodic, count)
    if not periodic:
        terms = with_ends(hamiltonian.terms, *ends_of(hamiltonian))
        h = dataclasses.replace(h, terms=tuple(cast(term, real_dtype()) for term in terms))

    with doing("levels"):
        problem, real = problem_of(h, wanted, periodic), real_dtype()
        failure = _Facts(np.full(count, np.nan, real), np.zeros(len(h.terms[0]), real))
        read = functools.partial(_read, size, count, periodic)
        result = _finished(size, periodic, h, problem, from_rings(read, count, failure, problem))
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


def _read(
    size: int, count: int, periodic: bool, series: Series, _: Any
) -> tuple[list[Estimate], _Facts]:
    chain, momenta = series.chain, np.full(count, np.nan)
    assert chain.wanted is not None
    if periodic:
        ring = Ring(chain, size)
        side = None if chain.parity is None else True
        found: list[Any] = ring.lowest_in(count, ring.sectors_with(chain.wanted, side))
        momenta[: len(found)] = [np.pi - (np.pi + x.momentum + 1e-12) % (2 * np.pi) for x in found]
    else:
        found = OpenChain(chain, size, chain.wanted).lowest(count)
    weights = found[0].density(1).diagonal().real / size if found else np.zeros(chain.d)
    numbers = [energy_of(level) for level in found] + (count - len(found)) * [Number(np.nan)]
    return [Estimate(number, 0) for number in numbers], _Facts(momenta, weights)


@program(static=2)
def _finished(size: int, periodic: bool, h: Hamiltonian, problem: Problem, found: Found) -> Levels:
    status = first_problem(
        problem.status,
        flag(~found.converged, Status.SOLVER_FAILED),
        flag(jnp.isnan(found.values).any(), Status.EMPTY_SECTOR),
        cutoff_status(h, [found.facts.weights[:, None]]),
    )
    copies = np.maximum(size - np.arange(len(h.terms)) * (not periodic), 0)
    constant = problem.constants @ copies.astype(problem.scale.dtype)
    energies = constant + lax.stop_gradient(problem.scale) * found.values
    return spoiled(Levels(energies, found.facts.momenta, status), h, ~found.converged)
