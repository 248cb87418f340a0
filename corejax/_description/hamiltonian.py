"""A translation-invariant Hamiltonian, with the observables that go with it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.checks import (
    as_matrix,
    hermitian_part,
    hermitian_statuses,
    raise_if_bad_input,
    require_square,
)
from .._kernel.memory import require_room
from .._kernel.precision import cast, real_dtype
from .._kernel.status import Status, first_problem, flag
from .bosons import BosonChain
from .chain import open_chain
from .names import named_couplings
from .operators import Terms, matrix
from .waves import Modulated, Wave, Waves, as_fraction

Observables = Mapping[str, Any]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Hamiltonian:
    """A sum of local terms over an infinite lattice, as a pytree. Build it with `chain`.

    Attributes:
        terms: ``terms[k - 1]``, (d^k, d^k), acts on every k neighbouring sites.
        observables: sums of the same form, by name.
    """

    terms: Terms
    observables: dict[str, Terms]
    _waves: tuple[tuple[str, int, int], ...] = dataclasses.field(default=(), metadata=_STATIC)
    """(name, turns, period) of each modulated observable. Past period 2 it is not Hermitian."""

    @classmethod
    def chain(
        cls, terms: Sequence[Any], *, observables: Observables | None = None
    ) -> "Hamiltonian":
        """The chain whose k-th matrix acts on every k neighbouring sites.

        Args:
            terms: Hermitian matrices of d, d^2, d^3, ... rows, with the leftmost site as the
                first factor of ``kron``. None stands for a length without a term.
            observables: lists of the same form or `Modulated` ones, by name. A flow gives their
                value per site.
        """
        return _with_observables(cls(_checked_terms(terms, "terms"), {}), observables)

    def couplings(self) -> dict[str, Array]:
        """The coefficient of each product of site operators: "1", "z", "xx", "x1x", ...

        For two states a site the letters are Pauli matrices. For more they are generalized
        Gell-Mann matrices, set apart by spaces, as in "x0_2 z1".
        """
        return named_couplings(self.terms)

    def matrix(self, sites: int) -> Array:
        """The dense matrix, (d^sites, d^sites), of the terms that fit on an open chain."""
        if not isinstance(sites, int | np.integer) or sites < 1:
            raise ValueError(f"sites must be a whole number of 1 or more, not {sites!r}.")
        require_room(
            len(self.terms[0]) ** int(sites), self.terms[0].dtype, "That chain", "Use fewer sites."
        )
        return matrix(open_chain(sites, len(self.terms)), self.terms)

    def __repr__(self) -> str:
        shapes = [getattr(term, "shape", None) for term in self.terms]
        return f"Hamiltonian(terms of shapes {shapes}, observables {list(self.observables)})"


def prepared(h: Any, observables: Observables | None, real: np.dtype) -> Hamiltonian:
    """``h`` as a calculation takes it: with the call's observables, in its precision."""
    if not isinstance(h, Hamiltonian):
        hint = "Call the model with its couplings" if callable(h) else "Use Hamiltonian.chain"
        if isinstance(h, BosonChain):
            hint = "Use bosons.renormalize or cluster_sum for that"
        raise TypeError(f"Expected a Hamiltonian, not {type(h).__name__}. {hint}.")
    if jnp.ndim(h.terms[0]) != 2:
        raise ValueError("This Hamiltonian is a batch. Use jax.vmap or scan to go over it.")
    return jax.tree.map(lambda term: cast(term, real), _with_observables(h, observables))


def input_status(h: Hamiltonian) -> Array:
    statuses, waves = hermitian_statuses(h.terms), waves_of(h)
    for name, terms in h.observables.items():
        found = hermitian_statuses(terms)
        statuses += (
            found
            if is_hermitian(waves, name)
            else [flag(s == Status.NOT_FINITE, Status.NOT_FINITE) for s in found]
        )
    return first_problem(*statuses)


def waves_of(h: Hamiltonian) -> Waves:
    return {name: Wave(np.int32(turns), period) for name, turns, period in h._waves}


def is_hermitian(waves: Waves, name: str | None) -> bool:
    return name is None or name not in waves or waves[name].period <= 2


def with_only(h: Hamiltonian, *names: str) -> Hamiltonian:
    """``h`` without its other observables."""
    observables = {name: h.observables[name] for name in names}
    waves = tuple(wave for wave in h._waves if wave[0] in names)
    return dataclasses.replace(h, observables=observables, _waves=waves)


def _with_observables(h: Hamiltonian, observables: Observables | None) -> Hamiltonian:
    if observables is None:
        return h
    if not isinstance(observables, Mapping) or not all(isinstance(n, str) for n in observables):
        raise TypeError("observables must map names to lists of terms, as in {'m': [sigma_x]}.")
    new, waves = dict(h.observables), [wave for wave in h._waves if wave[0] not in observables]
    for name, terms in observables.items():
        if isinstance(terms, Modulated):
            waves.append((name, *as_fraction(terms.wavevector)))
            terms = terms.terms
        new[name] = _checked_terms(terms, f"observables[{name!r}]", len(h.terms[0]))
    return dataclasses.replace(h, observables=new, _waves=tuple(sorted(waves)))


def _checked_terms(terms: Any, name: str, dimension: int | None = None) -> Terms:
    if not isinstance(terms, list | tuple):
        raise TypeError(
            f"{name} must be a list of matrices, such as [onsite, bond] or [None, bond], "
            f"not {type(terms).__name__}."
        )
    given = {k: as_matrix(t, f"{name}[{k}]") for k, t in enumerate(terms) if t is not None}
    if not given:
        raise ValueError(f"{name} holds no matrix. Give at least one; it may be zero.")
    first = min(given)
    d = dimension or round(len(given[first]) ** (1 / (first + 1)))
    for k, term in given.items():
        reason = (
            f": it acts on {k + 1} site(s) of {d} states. The k-th matrix acts on k sites; "
            "put None for a length without a term"
        )
        require_square(term, f"{name}[{k}]", d ** (k + 1), reason)

    real = real_dtype()
    matrices, statuses = _tidied(list(given.values()), real)
    for k, status in zip(given, statuses, strict=True):
        raise_if_bad_input(status, f"{name}[{k}]")
    tidy = dict(zip(given, matrices, strict=True))
    return tuple(
        tidy[k] if k in tidy else jnp.zeros((d ** (k + 1),) * 2, matrices[0].dtype)
        for k in range(max(given) + 1)
    )


@jax.jit(static_argnums=1)
def _tidied(matrices: list[Array], real: np.dtype) -> tuple[list[Array], list[Array]]:
    """Matrices of one type, without the asymmetry that their own precision explains.

    Any larger asymmetry stays, for the calculation to flag.
    """
    statuses = hermitian_statuses(matrices)
    matrices = [cast(m, real) for m in matrices]
    dtype = jnp.result_type(*matrices)
    tidy = [
        jnp.where(status == 0, hermitian_part(m), m).astype(dtype)
        for m, status in zip(matrices, statuses, strict=True)
    ]
    return tidy, statuses
