"""Taylor expansions that are linear in each of a few variables. NumPy's arrays or JAX's.

Their coefficients are mixed derivatives. A second derivative by one thing takes two variables.
"""

import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any

Taylor = dict[int, Any]
"""By the set of variables, as bits; 0 is the constant. What is missing is zero. The arrays
broadcast, so a variable can have an axis of its own, which runs over many directions."""


def collected(terms: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """The sum of those with each key."""
    found: dict[Any, Any] = {}
    for key, term in terms:
        found[key] = found[key] + term if key in found else term
    return found


def coefficient(a: Taylor, b: Taylor, key: int, times: Callable[..., Any] = operator.mul) -> Any:
    """One of the product's; None if it is zero."""
    pairs = ((x, b[key - s]) for s, x in a.items() if s & key == s and key - s in b)
    return collected((key, times(*pair)) for pair in pairs).get(key)


def product(a: Taylor, b: Taylor) -> Taylor:
    pairs = itertools.product(a.items(), b.items())
    return collected((s | t, x * y) for (s, x), (t, y) in pairs if not s & t)


def subsets(keys: Iterable[int]) -> list[int]:
    """Of all the variables in these keys, rising, without the empty one."""
    every = 0
    for key in keys:
        every |= key
    return [key for key in range(1, every + 1) if key & every == key]


def exponential(a: Taylor) -> Taylor:
    """This is how moments follow from cumulants."""
    found = {0: a[0].__array_namespace__().exp(a[0])}
    for key in subsets(a):
        if (term := coefficient(_with_first_of(key, a), found, key)) is not None:
            found[key] = term
    return found


def logarithm(a: Taylor) -> Taylor:
    """And cumulants from moments."""
    moments, found = {key: x / a[0] for key, x in a.items() if key}, Taylor()
    for key in subsets(a):
        rest = coefficient(_with_first_of(key, found), moments, key)
        if rest is not None or key in moments:
            found[key] = moments.get(key, 0) - (0 if rest is None else rest)
    return {0: a[0].__array_namespace__().log(a[0]), **found}


def _with_first_of(key: int, a: Taylor) -> Taylor:
    return {s: x for s, x in a.items() if s & key & -key}
