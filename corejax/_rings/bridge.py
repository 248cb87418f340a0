"""Numbers from rings as JAX sees them: a call to the host, which returns their slopes too."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._exact.host_lanczos import Unconverged
from .._exact.patches import PatchLevels
from .._kernel.derivatives import distrust
from .._lattices.lattice import CHAIN
from .._lattices.patch import Patch
from .._operators.flux import Flux, physical_part
from .._operators.hamiltonian import (
    Hamiltonian,
    flux_of,
    input_status,
    parity_of,
    with_exact_parity,
)
from .._operators.regrouping import regroup
from .._operators.symmetry import charges_on_site, violation
from .._operators.terms import Terms
from .._runtime.callbacks import on_host
from .._runtime.checks import hermitian_part
from .._runtime.devices import cpu_device
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.status import Status, first_problem, flag, is_traced
from .._runtime.threads import blas_threads
from .._sequences.numbers import Estimate
from .._step.inputs import scaled
from .chain import Charges, chain_of
from .observables import Observable, Reading
from .ring import Series
from .scales import is_unresolved, unit_for, weakest_coupling
from .scheme import Named

Reader = Callable[[Any, list[Observable]], tuple[Sequence[Estimate], Any]]
"""From rings or a patch, some estimates; and a pytree of further facts without derivatives."""


class Problem(NamedTuple):
    """The Hamiltonian is ``constant + scale * terms``. Bad input has become zeros."""

    terms: Terms
    observables: tuple[Terms, ...]
    """In the order of their names."""
    parity: Array | None
    flux: Array | None
    wanted: Charges | None
    constants: Array
    """Of each term."""
    scale: Array
    status: Array
    largest: Array
    """Coupling, which is the ``scale`` unless others are far weaker."""
    weakest: Array
    """Coupling, as a share of the largest."""

    @property
    def constant(self) -> Array:
        return self.constants.sum()

    def cannot_resolve(self, energy: Array) -> Array:
        """Whether so small an energy may rest on couplings that are lost in round-off."""
        return is_unresolved(self.weakest, lax.stop_gradient(energy) / self.largest)


class Found(NamedTuple):
    values: Array
    errors: Array
    facts: Any
    converged: Array


def problem_of(h: Hamiltonian, wanted: Named | None = None, closed: bool = True) -> Problem:
    """For rings, or else for open chains, whose ends depend on how the terms are cut."""
    return _problem(wanted, closed, h)


@program(static=2)
def _problem(wanted: Named | None, closed: bool, h: Hamiltonian) -> Problem:
    status, parity, flux = input_status(h), parity_of(with_exact_parity(h)), flux_of(h)

    def sound(terms: Terms) -> Terms:
        return tuple(jnp.where(status == 0, term, 0) for term in terms)

    terms = physical_part(flux, tuple(map(hermitian_part, sound(h.terms))))
    weakest = weakest_coupling(terms)
    terms = regroup(CHAIN, terms) if closed and not flux else terms
    _, largest, own = scaled(Hamiltonian(terms, {}))
    charges, real, unit = None, largest.dtype, unit_for(weakest)
    if wanted is not None:
        used = [h.symmetries[name] for name, _ in wanted]
        of_site = jnp.array(list(map(charges_on_site, used)), real).reshape(-1, len(terms[0]))
        orders = jnp.array([symmetry.order for symmetry in used], jnp.int32)
        charges = Charges(of_site, orders, jnp.array([value for _, value in wanted], real))
        broken = (violation(x, own.terms) > tolerances(real).input for x in used)
        status = first_problem(status, *(flag(x, Status.BROKEN_SYMMETRY) for x in broken))
    return Problem(
        tuple(term / unit for term in own.terms),
        tuple(sound(h.observables[name]) for name in sorted(h.observables)),
        lax.stop_gradient(parity),
        jnp.array(flux, jnp.int32) if flux else None,
        lax.stop_gradient(charges),
        jnp.stack([jnp.trace(term).real / len(term) for term in terms]),
        largest * unit,
        status,
        largest,
        weakest,
    )


def series_of(problem: Any) -> Series:
    """Of a `Problem` whose numbers are known."""
    return Series(chain_of(*_in_numpy(problem), jax.device_get(problem.wanted)))


def patch_of(patch: Patch, periods: Sequence[int], problem: Any) -> tuple[PatchLevels, Charges]:
    """Likewise, with the charges that are wanted."""
    return PatchLevels(patch, periods, *_in_numpy(problem)), jax.device_get(problem.wanted)


def _in_numpy(problem: Any) -> tuple[list[np.ndarray], np.ndarray | None, float, Flux]:
    """Its terms, its parity, the size of their round-off, and its flux."""
    parity = None if problem.parity is None else np.asarray(problem.parity, float)
    noise = tolerances(problem.terms[0].dtype).symmetry * float(problem.largest / problem.scale)
    flux = () if problem.flux is None else tuple(map(tuple, np.asarray(problem.flux).tolist()))
    return _widest(problem.terms), parity, noise, flux


def from_rings(
    read: Reader,
    count: int,
    facts: Any,
    problem: Problem,
    waves: Sequence[float | None] = (),
    build: Callable[[Any], Any] = series_of,
) -> Found:
    """The ``count`` values that ``read`` gives, with first derivatives and NaN for higher ones.

    ``facts`` are those of a failure. ``build`` makes what is read from the known problem.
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
                found = _answer(*read(build(given), own), own, zeros if wanted else None)
                return jax.tree.map(_like, found, blank)
        return blank

    if is_staged():
        cpu_device("Under jit, the callback that solves rings and levels")
    found, slopes = on_host(host, blank, problem)
    return found._replace(values=_following(found.values, slopes, operators)) if wanted else found


def _answer(
    estimates: Sequence[Estimate], facts: Any, observables: list[Observable], zeros: Any
) -> tuple[Any, Any]:
    values, errors = np.array([(own.value, own.error) for own in estimates]).T
    found = Found(values, errors, facts, np.True_)  # type: ignore[arg-type]
    if zeros is None:
        return found, None
    by_terms, by_observables = slopes = jax.tree.map(lambda x: np.zeros(x.shape, _wide(x)), zeros)

    def add(totals: Any, row: int, weight: float, parts: list[np.ndarray]) -> None:
        for total, part in zip(totals, parts, strict=True):
            total[row] += weight * _like(part, total).T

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
    return [np.asarray(term, _wide(term)) for term in terms]


def _wide(array: Any) -> np.dtype:
    return np.result_type(array.dtype, np.float64)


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
