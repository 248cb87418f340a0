"""A translation-invariant Hamiltonian, with the observables that go with it."""

import dataclasses
import html
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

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
from .._kernel.precision import cast, full_precision, real_dtype, tolerances
from .._kernel.status import Status, first_problem, flag, is_traced
from .bosons import BosonChain
from .chain import open_chain, regroup
from .expression import Cell, Operator, cell_of, chain_terms, formula
from .names import named_couplings
from .operators import Terms, largest_entry, matrix, spread
from .printing import in_site_operators, wrapped
from .symmetry import Symmetry, resolved, violation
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
        symmetries: the declared ones, by name.
    """

    terms: Terms
    observables: dict[str, Terms]
    symmetries: dict[str, Symmetry] = dataclasses.field(default_factory=dict)
    _cell: Cell = dataclasses.field(default=(), metadata=_STATIC)
    """The sites that make up one of the terms' sites, if there are several."""
    _waves: tuple[tuple[str, int, int], ...] = dataclasses.field(default=(), metadata=_STATIC)
    """(name, turns, period) of each modulated observable. Past period 2 it is not Hermitian."""
    _formula: ClassVar[str | None] = None
    """As it was written. It is no field, so that it does not outlive a change of the terms."""

    @classmethod
    def chain(
        cls, terms: Operator | Sequence[Any], *, observables: Observables | None = None
    ) -> "Hamiltonian":
        """The sum of an operator, or of a list of matrices, over all positions on a chain.

        Args:
            terms: an `Operator`, such as ``-p.X(0) * p.X(1) - field * p.Z(0)``. Or Hermitian
                matrices of d, d^2, d^3, ... rows: the k-th acts on every k neighbouring sites, with
                the leftmost as the first factor of ``kron``, and None skips a length.
            observables: by name, each in one of those forms, or `Modulated`. A flow gives their
                value per site.
        """
        if not isinstance(terms, Operator):
            return _with_observables(cls(_checked_terms(terms, "terms"), {}), observables)
        cell = cell_of(terms)
        matrices = _checked_terms(chain_terms(terms, cell), "terms", int(np.prod(cell)))
        h = _with_observables(cls(matrices, {}, _cell=cell if len(cell) > 1 else ()), observables)
        return h._written(formula(terms, "j"))

    def with_symmetries(self, symmetries: Mapping[str, Symmetry]) -> "Hamiltonian":
        """The same Hamiltonian, with these symmetries declared as well, by name.

        Each is checked against the terms, and every step carries it to the new sites.
        """
        if not isinstance(symmetries, Mapping) or not all(isinstance(n, str) for n in symmetries):
            raise TypeError("symmetries must map names to symmetries: {'Sz': Symmetry.u1(charge)}.")
        cell = self._cell or (len(self.terms[0]),)
        new = {name: resolved(s, f"symmetries[{name!r}]", cell) for name, s in symmetries.items()}
        for name, symmetry in new.items():
            broken = _breaks(symmetry, self.terms)
            if not is_traced(broken) and broken:
                raise ValueError(
                    f"The terms break the symmetry {name!r}. Remove the coupling that does, or do "
                    "not declare it; find_symmetries lists those that hold."
                )
        return dataclasses.replace(self, symmetries=self.symmetries | new)._written(self._formula)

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
        concrete = all(
            isinstance(term, Array | np.ndarray) and term.ndim == 2 for term in self.terms
        )
        concrete = concrete and not is_traced(self.terms)
        text = self._formula or (in_site_operators(self.terms) if concrete else None)
        shapes = [getattr(term, "shape", None) for term in self.terms]
        lines = [wrapped(text) if text else f"Hamiltonian with terms of shapes {shapes}"]
        for title, names in (("observables", self.observables), ("symmetries", self.symmetries)):
            lines += [f"{title}: {', '.join(names)}"] if names else []
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _written(self, text: str | None) -> "Hamiltonian":
        object.__setattr__(self, "_formula", text)
        return self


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
    return first_problem(*statuses, *([_symmetry_status(h)] if h.symmetries else []))


def _symmetry_status(h: Hamiltonian) -> Array:
    broken = [_breaks(symmetry, h.terms) for symmetry in h.symmetries.values()]
    return flag(jnp.array(broken, bool).any(), Status.BROKEN_SYMMETRY)


def longest_term(h: Hamiltonian) -> int:
    return max(len(terms) for terms in (h.terms, *h.observables.values()))


def sites_in_cell(h: Hamiltonian) -> int:
    return max(len(h._cell), 1)


def waves_of(h: Hamiltonian) -> Waves:
    return {name: Wave(np.int32(turns), period) for name, turns, period in h._waves}


def is_hermitian(waves: Waves, name: str | None) -> bool:
    return name is None or name not in waves or waves[name].period <= 2


def with_only(h: Hamiltonian, *names: str) -> Hamiltonian:
    """``h`` without its other observables."""
    observables = {name: h.observables[name] for name in names}
    waves = tuple(wave for wave in h._waves if wave[0] in names)
    return dataclasses.replace(h, observables=observables, _waves=waves)


@jax.jit
@full_precision
def _breaks(symmetry: Symmetry, terms: Terms) -> Array:
    terms = jax.lax.stop_gradient(terms)
    round_off = 16 * jnp.finfo(terms[0].dtype).eps * largest_entry(terms)
    allowed = tolerances(terms[0].dtype).input * spread(terms) + round_off
    return violation(symmetry, regroup(terms)) > allowed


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
        if isinstance(terms, Operator):
            terms = chain_terms(terms, cell_of(terms, h._cell or (len(h.terms[0]),)))
        new[name] = _checked_terms(terms, f"observables[{name!r}]", len(h.terms[0]))
    return dataclasses.replace(h, observables=new, _waves=tuple(sorted(waves)))


def _checked_terms(terms: Any, name: str, dimension: int | None = None) -> Terms:
    if not isinstance(terms, list | tuple):
        raise TypeError(
            f"{name} must be a list of matrices, such as [onsite, bond] or [None, bond], or an "
            f"Operator; not {type(terms).__name__}."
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
