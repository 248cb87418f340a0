"""A Hamiltonian in the form that a step takes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._operators.hamiltonian import (
    Hamiltonian,
    declared_spin,
    geometry_of,
    input_status,
    parity_of,
    waves_of,
    with_exact_parity,
)
from .._operators.regrouping import regroup
from .._operators.terms import Terms, largest_entry, without_constant
from .._operators.waves import is_real
from .._runtime.checks import hermitian_part
from .kept_options import Given, InSectors
from .traced_scheme import Schedule, TracedScheme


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
    base = jnp.result_type(h.terms[0], *(1j for scheme in schedule if _complex_states(h, scheme)))
    h = with_exact_parity(h)

    def tidy(terms: Terms, name: str | None = None, hermitian: bool = True) -> Terms:
        kind = jnp.result_type(terms[0], base, 1 if hermitian else 1j)
        terms = tuple(map(hermitian_part, terms)) if hermitian else terms
        terms = tuple(jnp.where(status == 0, term, 0).astype(kind) for term in terms)
        return regroup(
            geometry_of(h),
            terms,
            parity_of(h),
            schedule[0].regroup,
            None if name is None else waves.get(name),
        )

    new = dataclasses.replace(
        h,
        terms=tidy(h.terms),
        observables={
            n: tidy(terms, n, is_real(waves.get(n))) for n, terms in h.observables.items()
        },
        symmetries=jax.tree.map(lambda m: m.astype(jnp.result_type(m, base)), h.symmetries),
    )
    return new, status


def _complex_states(h: Hamiltonian, scheme: TracedScheme) -> bool:
    """Whether a real Hamiltonian would keep complex states."""
    if jnp.iscomplexobj(declared_spin(h)):
        return True
    if isinstance(scheme.states, InSectors):
        used = [h.symmetries[name] for name, _ in scheme.states.charges]
        return any(symmetry.order > 2 or jnp.iscomplexobj(symmetry.matrix) for symmetry in used)
    return isinstance(scheme.states, Given) and isinstance(scheme.states.vectors[0][0], complex)
