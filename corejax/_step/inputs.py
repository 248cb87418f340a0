"""A Hamiltonian in the form that a step takes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._operators.hamiltonian import Hamiltonian, input_status, is_hermitian, waves_of
from .._operators.regrouping import regroup
from .._operators.terms import Terms, largest_entry, without_constant
from .._runtime.checks import hermitian_part
from .kept_options import Given, InSectors
from .traced_scheme import Rules, Schedule


class Scaled(NamedTuple):
    """``constant + scale * h``, with traceless terms whose largest entry is 1, or all zero."""

    constant: Array
    scale: Array
    h: Hamiltonian


def scaled(h: Hamiltonian) -> Scaled:
    """Take out the constant and the unit, so that every tolerance is relative.

    A step is homogeneous in H, so the unit needs no derivative.
    """
    constant, terms = without_constant(h.terms)
    scale = largest_entry(lax.stop_gradient(terms))
    scale = jnp.where(scale > 0, scale, 1)
    return Scaled(
        constant.real, scale, dataclasses.replace(h, terms=tuple(t / scale for t in terms))
    )


def admitted(h: Hamiltonian, schedule: Schedule) -> tuple[Hamiltonian, Array]:
    """``h`` with the types that its steps will give it, and its status. Bad input becomes zeros."""
    status, waves = input_status(h), waves_of(h)
    base = jnp.result_type(h.terms[0], *(1j for rules in schedule if _complex_states(h, rules)))
    parity = None if h._parity is None else jnp.sign(lax.stop_gradient(h._parity))

    def tidy(terms: Terms, name: str | None = None, hermitian: bool = True) -> Terms:
        kind = jnp.result_type(terms[0], base, 1 if hermitian else 1j)
        terms = tuple(map(hermitian_part, terms)) if hermitian else terms
        terms = tuple(jnp.where(status == 0, term, 0).astype(kind) for term in terms)
        return regroup(
            h._geometry,
            terms,
            parity,
            schedule[0].regroup,
            None if name is None else waves.get(name),
        )

    new = dataclasses.replace(
        h,
        terms=tidy(h.terms),
        observables={
            n: tidy(terms, n, is_hermitian(waves, n)) for n, terms in h.observables.items()
        },
        symmetries=jax.tree.map(lambda m: m.astype(jnp.result_type(m, base)), h.symmetries),
        _parity=parity,
    )
    return new, status


def _complex_states(h: Hamiltonian, rules: Rules) -> bool:
    """Whether a real Hamiltonian would keep complex states."""
    if isinstance(rules.states, InSectors):
        used = [h.symmetries[name] for name, _ in rules.states.charges]
        return any(symmetry.order > 2 or jnp.iscomplexobj(symmetry.matrix) for symmetry in used)
    return isinstance(rules.states, Given) and isinstance(rules.states.vectors[0][0], complex)
