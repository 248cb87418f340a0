"""What is known of a model before its couplings are: the fixed operators that it is a sum of.

Two bonds are alike only if they are so in each of those. A derivative along an anisotropy is
therefore not lost where the anisotropy vanishes.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._operators.hamiltonian import Hamiltonian, fixed_terms, known_odd_states
from .._runtime.status import is_traced

_MOST_ENTRIES = 1200
"""Of traced matrices of which nothing is known, so that each entry is a coupling of its own."""


class Span(NamedTuple):
    """Operators with terms of these ``sizes``, as a plain value."""

    sizes: tuple[int, ...]
    entries: bytes
    """(operators, entries), complex."""

    def parts(self) -> list[list[np.ndarray]]:
        ends = np.cumsum(np.square(self.sizes))
        rows = np.frombuffer(self.entries, complex).reshape(-1, ends[-1])
        rows = rows if rows.imag.any() else rows.real
        return [
            [x.reshape(n, n) for x, n in zip(np.split(row, ends[:-1]), self.sizes, strict=True)]
            for row in rows
        ]


class Spans(NamedTuple):
    terms: Span
    observables: tuple[tuple[str, Span], ...]
    """With their names, sorted."""
    odd: tuple[int, ...]
    """1 for the states of a site with an odd number of fermions."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Spanned(Hamiltonian):
    """A Hamiltonian that keeps its `Spans` through any transformation. Users never see one."""

    spans: Any = dataclasses.field(default=None, metadata={"static": True})


def spanned(h: Hamiltonian, written: Hamiltonian) -> Hamiltonian:
    """``h`` is the prepared form of that which was ``written``. Known terms need no more."""
    return Spanned(**_fields(h), spans=spans_of(h, written)) if is_traced(h) else h


def with_observable(h: Hamiltonian, name: str, terms: Any) -> Hamiltonian:
    """One of known ``terms``, whose name sorts last."""
    h = dataclasses.replace(h, observables=h.observables | {name: terms})
    if not isinstance(h, Spanned):
        return h
    observables = *h.spans.observables, (name, span_of(terms))
    return dataclasses.replace(h, spans=h.spans._replace(observables=observables))


def plain(h: Hamiltonian) -> Hamiltonian:
    return Hamiltonian(**_fields(h))


def spans_of(h: Hamiltonian, written: Hamiltonian | None = None) -> Spans:
    if isinstance(h, Spanned):
        return h.spans._replace(
            observables=tuple(x for x in h.spans.observables if x[0] in h.observables)
        )
    terms = span_of(h.terms, fixed_terms(written) if written and is_traced(h.terms) else None)
    observables = tuple((name, span_of(h.observables[name])) for name in sorted(h.observables))
    return Spans(terms, observables, known_odd_states(h))


def span_of(terms: Sequence[Any], parts: Sequence[Sequence[Any]] | None = None) -> Span:
    sizes = tuple(len(term) for term in terms)
    if parts is None and not is_traced(terms):
        parts = [terms]
    if parts is None:
        if (count := sum(n * n for n in sizes)) > _MOST_ENTRIES:
            raise ValueError(
                "A series must know which traced couplings are equal or zero. Build the "
                "Hamiltonian from operators inside the function that is transformed, and keep "
                "observables fixed."
            )
        rows = np.eye(count, dtype=complex)
    else:
        rows = np.array([np.concatenate(jax.device_get(own), axis=None) for own in parts], complex)
        rows = np.where(np.isfinite(rows), rows, 0)
    largest = np.abs(rows).max(axis=1, keepdims=True)
    return Span(sizes, (rows / np.where(largest > 0, largest, 1)).tobytes())


@functools.lru_cache(maxsize=64)
def dual_basis(span: Span) -> np.ndarray:
    """(entries, operators): it takes flattened terms to their couplings."""
    return np.linalg.pinv([np.concatenate(part, axis=None) for part in span.parts()])


def _fields(h: Hamiltonian) -> dict[str, Any]:
    return {field.name: getattr(h, field.name) for field in dataclasses.fields(Hamiltonian)}
