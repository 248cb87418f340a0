"""What an operator has at open ends, beyond the copies of its terms.

Moving a part of a term into a shorter one leaves the infinite lattice as it was, but not an open
patch, where the shorter term has more copies.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._runtime.status import is_traced
from .terms import Terms, added


class Ends(NamedTuple):
    terms: tuple[Any, ...]
    """To add on an open patch. They cancel everywhere but at its ends."""
    exact: Any
    """Whether they are all that was moved."""


@dataclasses.dataclass(frozen=True)
class HadEnds:
    """Tells a Hamiltonian that has lost its `Ends`, as in ``jit``, from one that never had any.

    All instances are equal, so the two are the same kind of pytree.
    """

    value: bool = dataclasses.field(default=False, compare=False)


def with_ends(terms: Terms, ends: Ends | None, had: HadEnds) -> Terms:
    """The terms for an open patch, with a warning if its ends are not those of the model."""
    if ends is None:
        if had.value:
            _warn(
                "this Hamiltonian has lost its open ends, in jit, jax.tree.map or an old file. "
                "Take it straight from the result of renormalize, or from its import"
            )
        return terms
    if not is_traced(ends.exact) and not jnp.all(ends.exact):
        _warn(
            "a step began from regrouped terms, so the ends of an open patch are not quite those "
            "of the original model. For those, write its terms out and use regroup=False"
        )
    return tuple(term + end for term, end in zip(terms, ends.terms, strict=True))


def summed_ends(terms: Terms, *parts: tuple[Ends | None, HadEnds]) -> Ends | None:
    """Those of a sum with these terms. If a part has lost its ends, so has the sum."""
    known = [ends for ends, _ in parts if ends is not None]
    if not known or any(ends is None and had.value for ends, had in parts):
        return None
    total = Ends(tuple(map(jnp.zeros_like, terms)), True)
    for ends in known:
        total = Ends(added(total.terms, ends.terms), total.exact & ends.exact)
    return total


def _warn(text: str) -> None:
    warnings.warn(f"corejax: {text}.", RuntimeWarning, stacklevel=5)
