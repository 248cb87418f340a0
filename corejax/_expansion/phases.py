"""The choice between the references that mean-field theory offers.

Mean-field theory orders too soon. So a symmetric reference is kept for as long as its own expansion
has a gap, unless the lowest one, expanded too, has a lower energy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.batching import constant, only_if, possibly, select
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.progress import doing
from .._runtime.status import is_traced
from .._sequences.orders import critical_gap, limit_of
from .._step.equivalent_clusters import each, stacked
from .bands import Bands, best_settled, energies, lowest_angles
from .partial_sums import Operators, Plan, Sums, partial_sums
from .problem import of_small_boxes
from .reference import Candidates, Hint, Reference, Symmetric, candidates, symmetric_state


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
    is_broken: Any
    """Whether it is one of several that are equally low."""
    partner: Array
    """(2, D): another of those."""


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
    no: Any = np.False_
    return Candidates(own.reference, own.reference, own.exists, no, no, own.reference.states, [])


@program(static=1, derivative=False, optimize=1)
def _searched(plan: Plan, operators: Operators, symmetric: Symmetric) -> Candidates:
    pairs = zip(operators.observables, plan.waves, strict=True)
    hints = [Hint(terms[0], wave) for terms, wave in pairs]
    return candidates(plan.shapes, operators.terms, operators.parity, hints, symmetric)


def expanded(
    plan: Plan, operators: Operators, reference: Reference, bands: Any, active: Any
) -> Expanded:
    """``bands`` is as in `excitations`."""
    alternating, is_complex = _traits(reference)
    real = not jnp.iscomplexobj(operators.terms[0])
    if real and not is_staged() and possibly(is_complex):
        operators, real = _complex(operators), False
    sums, occupations = partial_sums(
        plan, operators, reference, bands, 1 + possibly(alternating), active
    )
    is_real = not any(map(jnp.iscomplexobj, (operators.terms[0], operators.probes)))
    return Expanded(
        sums, reference, occupations, np.bool_(is_real), is_complex if real else np.False_
    )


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
    broken = _breaks_symmetry(found, symmetric)
    tried = _with_domains(plan, operators, tried, found, broken)
    return tried, Order(symmetric, broken, found.partner)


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


def bands_of(own: Expanded) -> Bands:
    sums = own.sums
    orders = jnp.sum((sums.quality.band_overlap > 0) & (sums.bands > 0), dtype=jnp.int32)
    return Bands(sums.hopping, own.reference.alternates, sums.bands, orders)


def gaps_of(bands: Bands) -> tuple[Array, Array]:
    """(orders,): the partial sums at the band's minimum; and the angles of that."""
    angles = lowest_angles(bands, best_settled(bands))
    return energies(bands, angles)[0], angles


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
    closed = has_closed(gaps, bands, 0)
    closing = (critical_gap(gaps, noise, len(bands.alternates))[:2] < 0).all()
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
def _breaks_symmetry(found: Candidates, symmetric: Array) -> Array:
    return ~symmetric & found.degenerate


@program(derivative=False)
def _contest(found: Candidates, active: Array) -> Array:
    return found.has_symmetric & found.differ & active


@program(derivative=False)
def _traits(reference: Reference) -> tuple[Array, Array]:
    """Whether it alternates, and whether it is complex."""
    imaginary = jnp.abs(reference.states.imag).max()
    return reference.alternates.any(), imaginary > tolerances(imaginary.dtype).resolution


@program()
def _complex(operators: Operators) -> Operators:
    return jax.tree.map(lambda x: x + 0j, operators)._replace(parity=operators.parity)
