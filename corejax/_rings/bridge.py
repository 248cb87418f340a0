"""Numbers from rings as JAX sees them: a call to the host, which returns their slopes too."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._lattices.lattice import CHAIN
from .._operators.hamiltonian import Hamiltonian, input_status, parity_of, with_exact_parity
from .._operators.regrouping import regroup
from .._operators.terms import Terms
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.status import is_traced
from .._runtime.threads import blas_threads
from .._runtime.values import on_values
from .._step.inputs import scaled
from .chain import chain_of
from .lanczos import Unconverged
from .numbers import Estimate
from .observables import Observable, Reading
from .ring import Series

Reader = Callable[[Series, list[Observable]], tuple[Sequence[Estimate], Any]]
"""From the rings, some estimates; and a pytree of further facts, which have no derivative."""


class Problem(NamedTuple):
    """The Hamiltonian is ``constant + scale * terms``. Bad input has become zeros."""

    terms: Terms
    observables: tuple[Terms, ...]
    """In the order of their names."""
    parity: Array | None
    constant: Array
    scale: Array
    status: Array


class Found(NamedTuple):
    values: Array
    errors: Array
    facts: Any
    converged: Array


@program()
def problem_of(h: Hamiltonian) -> Problem:
    status, parity = input_status(h), parity_of(with_exact_parity(h))

    def sound(terms: Terms) -> Terms:
        return tuple(jnp.where(status == 0, term, 0) for term in terms)

    terms = regroup(CHAIN, tuple(map(hermitian_part, sound(h.terms))))
    constant, scale, own = scaled(Hamiltonian(terms, {}))
    observables = tuple(sound(h.observables[name]) for name in sorted(h.observables))
    return Problem(own.terms, observables, lax.stop_gradient(parity), constant, scale, status)


def series_of(problem: Any) -> Series:
    """Of a `Problem` whose numbers are known."""
    parity = None if problem.parity is None else np.asarray(problem.parity, float)
    noise = tolerances(problem.terms[0].dtype).symmetry
    return Series(chain_of(_widest(problem.terms), parity, noise))


def from_rings(
    read: Reader,
    count: int,
    facts: Any,
    problem: Problem,
    waves: Sequence[float | None] = (),
    series: Series | None = None,
) -> Found:
    """The ``count`` values that ``read`` gives, with first derivatives and NaN for higher ones.

    ``facts`` are those of a failure. A ``series`` that is known already saves its time.
    """
    operators, real = (problem.terms, problem.observables), problem.scale.dtype
    wanted = is_traced(operators)
    nothing = np.full(count, np.nan, real)
    zeros = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), operators)
    blank = Found(nothing, nothing, facts, np.False_), zeros if wanted else None  # type: ignore[arg-type]

    def host(given: Problem) -> Any:
        own = [
            Observable(*pair) for pair in zip(map(_widest, given.observables), waves, strict=True)
        ]
        # The sectors share the cores, and BLAS would only compete.
        with contextlib.suppress(Unconverged), blas_threads(1):
            if not given.status:
                rings = series_of(given) if series is None else series
                found = _answer(*read(rings, own), own, zeros if wanted else None)
                return jax.tree.map(_like, found, blank)
        return blank

    if is_staged():
        call = functools.partial(jax.pure_callback, vmap_method="sequential")
        found, slopes = call(host, blank, lax.stop_gradient(problem))
    else:
        found, slopes = on_values(host, problem)
    return found._replace(values=_following(found.values, slopes, operators)) if wanted else found


def _answer(
    estimates: Sequence[Estimate], facts: Any, observables: list[Observable], zeros: Any
) -> tuple[Any, Any]:
    values, errors = np.array([(own.value, own.error) for own in estimates]).T
    found = Found(values, errors, facts, np.True_)  # type: ignore[arg-type]
    if zeros is None:
        return found, None
    by_terms, by_observables = slopes = jax.tree.map(lambda x: np.zeros(x.shape, complex), zeros)

    def add(totals: Any, row: int, weight: float, parts: list[np.ndarray]) -> None:
        for total, part in zip(totals, parts, strict=True):
            total[row] += weight * part.T

    slopes_of = functools.cache(lambda source: source.slopes())
    for row, estimate in enumerate(estimates):
        source: Any
        for source, weight in estimate.number.slopes().items():
            add(by_terms, row, weight, slopes_of(source))
            if isinstance(source, Reading):
                (number,) = (i for i, x in enumerate(observables) if x is source.observable)
                add(by_observables[number], row, weight, source.own_slopes())
    return found, slopes


def _widest(terms: Terms) -> list[np.ndarray]:
    return [np.asarray(term, np.result_type(term.dtype, np.float64)) for term in terms]


def _like(value: Any, blank: np.ndarray) -> np.ndarray:
    return np.asarray(value if np.iscomplexobj(blank) else np.real(value), blank.dtype)


@program()
def _following(values: Array, slopes: Any, operators: Any) -> Array:
    """``values``, as linear functions of the operators."""
    values, slopes = lax.stop_gradient((values, jax.tree.leaves(slopes)))
    unknown = jnp.isnan(values + sum(own.sum(axis=(1, 2)).real for own in slopes))
    for own, x in zip(slopes, jax.tree.leaves(operators), strict=True):
        values += jnp.sum(jnp.nan_to_num(own) * (x - lax.stop_gradient(x)), axis=(1, 2)).real
    return distrust(distrust(values, operators, unknown), operators, True, order=2)
