"""The choice between the references that mean-field theory offers.

Mean-field theory orders too soon. So a symmetric reference is kept for as long as its own expansion
has a gap, unless the lowest one, expanded too, has a lower energy.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.supercells import Supercell, alternating, within
from .._runtime.batching import constant, only_if, possibly, select
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.progress import doing
from .._runtime.status import is_traced
from .._sequences.orders import critical_gap, limit_of
from .._step.equivalent_clusters import each, stacked
from .bands import Bands, best_settled, energies, lowest_angles
from .candidates import Candidates, Hint, Symmetric, candidates, symmetric_state
from .partial_sums import Operators, Plan, Sums, partial_sums
from .problem import of_small_boxes
from .reference import BRANCHES, Reference

_SMOOTH_ORDERS, _DEEP = 5, 0.1
"""Frustration makes the sums of a gap swing. If one of the first lies so far below zero, as a share
of the very first, the gap has closed. Later ones may have met other states."""


class Expanded(NamedTuple):
    sums: Sums
    reference: Reference
    occupations: Array
    """Of the states of each block, in the last box."""
    is_real: Any
    needs_complex: Any
    """Whether the reference is complex, and the arithmetic could not be."""


class Order(NamedTuple):
    """What mean-field theory says of the reference that was used."""

    is_symmetric: Any
    """Whether it is `Candidates.symmetric`."""
    is_broken: Any
    """Whether it is one of several that are equally low."""
    partner: Any
    energy: Any
    doubt: Any
    compared: Any
    undecided: Any
    """These five are as in `Candidates`."""

    @classmethod
    def of_given(cls, reference: Reference) -> "Order":
        no, zero = np.False_, np.zeros((), reference.states.real.dtype)
        return cls(no, no, reference.states[0], zero, np.zeros(2, zero.dtype), no, no)


class _Verdict(NamedTuple):
    gapped: Array
    not_closed: Array
    """Whether the partial sums of the gap have stayed above zero."""
    energy: Array
    error: Array


@program(static=1, derivative=False)
def symmetric_of(plan: Plan, operators: Operators) -> Symmetric:
    return symmetric_state(plan.shapes, operators.terms, operators.parity)


def candidates_of(plan: Plan, operators: Operators, own: Symmetric | None = None) -> Candidates:
    own = own or symmetric_of(plan.of_any_size, operators)
    if possibly(own.has_rivals):
        return _searched(plan.of_any_size, operators, own)
    return _alone(own)


@program(derivative=False)
def _alone(own: Symmetric) -> Candidates:
    reference, no = own.reference, jnp.asarray(False)
    return Candidates(
        reference,
        own.energy,
        reference,
        own.exists,
        no,
        no,
        reference.states[0],
        [],
        jnp.zeros(2, own.energy.dtype),
    )


def hints_of(plan: Plan, operators: Operators) -> list[Hint]:
    return [Hint(x[0], wave) for x, wave in zip(operators.observables, plan.waves, strict=True)]


@program(static=1, derivative=False, optimize=1)
def _searched(plan: Plan, operators: Operators, symmetric: Symmetric) -> Candidates:
    patterns = list(itertools.product((0, 1), repeat=plan.layout.dimensions))
    cells = (
        within(plan.magnetic_cell) if plan.magnetic_cell else map(Supercell, alternating(patterns))
    )
    own = operators.terms, operators.parity, hints_of(plan, operators), symmetric
    return candidates(plan.shapes, tuple(cells), *own)


def expanded(
    plan: Plan, operators: Operators, reference: Reference, bands: Any, active: Any
) -> Expanded:
    """``bands`` is as in `excitations`."""
    sublattices, reference = _without_padding(reference)
    is_complex = _is_complex(reference)
    real = not jnp.iscomplexobj(operators.terms[0])
    if real and not is_staged() and possibly(is_complex):
        operators, real = _complex(operators), False
    sums, reference, occupations = partial_sums(
        plan, operators, reference, bands, sublattices, active
    )
    is_real = not any(map(jnp.iscomplexobj, (operators.terms[0], operators.probes)))
    return Expanded(
        sums, reference, occupations, np.bool_(is_real), is_complex if real else np.False_
    )


def _without_padding(reference: Reference) -> tuple[int, Reference]:
    """The most sublattices in any batch; and only the rows, and the spiral, that it needs."""
    if is_staged():
        return len(reference.states), reference
    sizes, counts, turns = _needs(reference)
    sublattices, rows = (1 + sum(map(possibly, own)) for own in (sizes, counts))
    spiral = reference.spiral if possibly(turns) else None
    states = reference.states if rows == len(reference.states) else reference.states[:rows]
    return sublattices, reference._replace(states=states, spiral=spiral)


@program(derivative=False)
def _needs(reference: Reference) -> tuple[list[Array], list[Array], Array]:
    """Whether the sublattices, and the rows, are more than one, two, and so on."""
    size, turns = reference.sublattices.size, reference.pitch.any()
    period = size if reference.spiral is None else Supercell(reference.spiral.cell).size
    rows = jnp.maximum(period, jnp.where(turns, len(BRANCHES), 2))
    counts = range(1, len(reference.states))
    return [size > n for n in counts], [rows > n for n in counts], turns


def keeps_its_gap(plan: Plan, operators: Operators, reference: Reference) -> bool:
    """Whether the partial sums of the gap stay above zero, outside any trace."""
    return bool(_verdict(expanded(plan, operators, reference, np.int32(-1), np.True_)).not_closed)


def in_its_phase(
    plan: Plan, operators: Operators, found: Candidates, bands: Any, active: Array
) -> tuple[Expanded, Order]:
    contest, symmetric, tried = _contest(found, active), found.has_symmetric, None
    if possibly(contest):
        fixed, wanted = constant(operators), bands or np.int32(-1)
        trials = [(found.symmetric, wanted), (found.lowest, np.int32(0))]

        def both(operand: Any) -> list[_Verdict]:
            fixed, trials = operand
            return each(
                lambda own: _verdict(expanded(plan, fixed, own[0], own[1], np.True_)), trials
            )

        if is_staged():
            first, second = only_if(contest, both, (fixed, trials))
        else:
            with doing("symmetric reference"):
                # Deep in an ordered phase its large boxes are slow, and small ones can tell.
                for size in dict.fromkeys((of_small_boxes(plan), plan)):
                    first = second = _verdict(tried := expanded(size, fixed, *trials[0], contest))
                    if not possibly(first.not_closed):
                        break
            if possibly(first.gapped):
                second = _verdict(expanded(plan, fixed, *trials[1], first.gapped))
        symmetric = _stays_symmetric(found, contest, first, second)
    if is_traced((operators, symmetric)) or not (tried is not None and bands and symmetric):
        reference = select(symmetric, found.symmetric, found.lowest)
        tried = expanded(plan, operators, reference, bands, active)
    is_one_of_several, broken = _breaks_symmetry(found, symmetric)
    tried = _with_domains(plan, operators, tried, found, is_one_of_several)
    return tried, Order(
        symmetric, broken, found.partner, found.energy, found.doubt, found.compared, found.undecided
    )


def _with_domains(
    plan: Plan, operators: Operators, own: Expanded, found: Candidates, broken: Array
) -> Expanded:
    """Each observable takes the ground state that makes it largest. The first has ``own``."""

    def totals(domain: tuple[Reference, Array]) -> Array:
        other = expanded(plan, operators, domain[0], np.int32(0), broken)
        return _if_sound(other)

    def if_needed(domain: tuple[Reference, Array]) -> Array:
        return lax.cond(broken & domain[1], totals, lambda _: own.sums.totals, domain)

    domains, others = found.domains[1:], list[Any]()
    if domains and is_staged():
        others = list(lax.map(if_needed, stacked(domains)))
    elif domains and possibly(broken):
        others = [totals(x) if possibly(x[1]) else own.sums.totals for x in domains]
    if not others:
        return own
    merged = _merged(own.sums.totals, others, [needed for _, needed in domains], broken)
    return own._replace(sums=own.sums._replace(totals=merged))


@program()
def _if_sound(own: Expanded) -> Array:
    return jnp.where(
        own.needs_complex | ~own.sums.quality.converged.all(), jnp.nan, own.sums.totals
    )


@program()
def _merged(totals: Array, others: list[Array], needed: list[Array], broken: Array) -> Array:
    # The columns begin with the energy and the first observable.
    for column, (other, wanted) in enumerate(zip(others, needed, strict=True), 2):
        totals = jnp.where(broken & wanted & (np.arange(totals.shape[1]) == column), other, totals)
    return totals


def is_beaten(plan: Plan, operators: Operators, symmetric: Array) -> Array:
    """Whether the ``symmetric`` reference is used, though the lowest gives a lower energy."""
    found = candidates_of(plan, operators)
    contest = _contest(found, symmetric)
    if not possibly(contest):
        return contest
    own, rival = (
        _verdict(expanded(plan, operators, reference, np.int32(0), contest))
        for reference in (found.symmetric, found.lowest)
    )
    return _beaten(contest, own, rival)


@program(derivative=False)
def if_ordered(given: Reference, symmetric: Symmetric) -> Reference:
    """A user's reference counts as ordered, unless it is the symmetric one."""
    fidelity = jnp.abs(given.states.conj() @ symmetric.reference.states[0]).min()
    return given._replace(
        ordered=~symmetric.exists | (fidelity < 1 - tolerances(fidelity.dtype).resolution)
    )


def bands_of(own: Expanded) -> Bands:
    sums = own.sums
    orders = jnp.sum((sums.quality.band_overlap > 0) & (sums.bands > 0), dtype=jnp.int32)
    return Bands(sums.hopping, own.reference.cell, sums.bands, orders, own.reference.pitch)


def gaps_of(bands: Bands) -> tuple[Array, Array]:
    """(orders,): the partial sums at the band's minimum; and the angles of that."""
    angles = lowest_angles(bands, best_settled(bands))
    return energies(bands, angles[None])[0, 0], angles


def has_closed(gaps: Array, bands: Bands, depth: Any, complete: int = 2) -> Array:
    """Whether the partial sums fall steadily to that share of the first below zero.

    Those from the second up to the order that is ``complete`` lack some terms, and do not count.
    """
    falling, orders = (
        jnp.cumprod(jnp.diff(gaps, prepend=gaps[:1]) <= 0) > 0,
        1 + np.arange(len(gaps)),
    )
    counts = ((orders == 1) | (orders >= complete)) & (orders <= bands.orders)
    return jnp.any(falling & counts & (gaps < -depth * jnp.abs(gaps[0])))


@program(derivative=False)
def _verdict(own: Expanded) -> _Verdict:
    bands, totals = bands_of(own), own.sums.totals[:, 0].real
    gaps, noise = gaps_of(bands)[0], tolerances(totals.dtype).input
    early = np.arange(len(gaps)) < jnp.minimum(bands.orders, _SMOOTH_ORDERS)
    closed = has_closed(gaps, bands, 0) | jnp.any(early & (gaps < -_DEEP * gaps[0]))
    closing = (critical_gap(gaps, noise, bands.dimensions)[:2] < 0).all()
    gapped = ~closed & ~(closing & (bands.orders == len(gaps))) & own.sums.quality.converged.all()
    return _Verdict(gapped, ~closed, *limit_of(totals, noise))


@program(derivative=False)
def _beaten(contest: Array, first: _Verdict, second: _Verdict) -> Array:
    return contest & (second.energy + second.error < first.energy - first.error)


@program(derivative=False)
def _stays_symmetric(found: Candidates, contest: Array, first: _Verdict, second: _Verdict) -> Array:
    beaten = _beaten(contest, first, second)
    return jnp.where(contest, first.gapped & ~beaten, found.has_symmetric)


@program(derivative=False)
def _breaks_symmetry(found: Candidates, symmetric: Array) -> tuple[Array, Array]:
    """Whether the reference is the lowest and has domains; and whether that or a plateau."""
    lowest = ~symmetric & found.degenerate
    return lowest, lowest | (symmetric & found.symmetric.ordered)


@program(derivative=False)
def _contest(found: Candidates, active: Array) -> Array:
    return found.has_symmetric & found.differ & active


@program(derivative=False)
def _is_complex(reference: Reference) -> Array:
    imaginary = jnp.abs(reference.states.imag).max()
    return (imaginary > tolerances(imaginary.dtype).resolution) | reference.pitch.any()


@program()
def _complex(operators: Operators) -> Operators:
    return jax.tree.map(lambda x: x + 0j, operators)._replace(parity=operators.parity)
