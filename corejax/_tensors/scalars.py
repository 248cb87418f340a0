"""The ways to couple a few tensors to a scalar, each with its name."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .site_tensors import signs_of, spin_text
from .spin import clebsch_gordan


class Coupled(NamedTuple):
    text: str
    """With ``{i}`` for the i-th tensor."""
    order: tuple[int, ...]
    """The tensors, as they stand in the text."""
    array: np.ndarray
    """The weight of their components, in that order, after a first axis over its own."""


@functools.cache
def scalars_of(sizes: tuple[int, ...]) -> list[Coupled]:
    """Products of pairs first, then one tensor after another. They are complete, or more.

    ``sizes`` has the number of components of each tensor.
    """
    leaves = [Coupled(f"{{{i}}}", (i,), np.eye(size)) for i, size in enumerate(sizes)]
    pairs = list(_paired(leaves))
    return pairs + list(_in_turn(leaves)) if len(leaves) > 2 else pairs


def _paired(parts: list[Coupled]) -> Iterator[Coupled]:
    if not parts:
        yield Coupled("", (), np.ones(1))
    for i, partner in enumerate(parts[1:], 1):
        if len(partner.array) == len(parts[0].array):
            pair = _coupled(parts[0], partner, 1)
            for rest in _paired(parts[1:i] + parts[i + 1 :]):
                text = f"({pair.text}) {rest.text}" if rest.text else pair.text
                text = f"({pair.text}) ({rest.text})" if len(rest.order) == 2 else text
                array = np.multiply.outer(pair.array, rest.array[0])
                yield Coupled(text, pair.order + rest.order, array)


def _in_turn(parts: list[Coupled]) -> Iterator[Coupled]:
    first, second, *rest = parts
    for size in sorted(clebsch_gordan(len(first.array), len(second.array))):
        if rest:
            yield from _in_turn([_coupled(first, second, size), *rest])
        elif size == 1:
            yield _coupled(first, second, 1)


def _coupled(first: Coupled, second: Coupled, size: int) -> Coupled:
    sizes, a, b = (len(first.array), len(second.array), size), first.text, second.text
    weights, text = clebsch_gordan(*sizes[:2])[size], f"[{a} {b}]^{spin_text(size)}"
    if 1 in sizes[:2]:
        text = f"({a}) {b}"
    elif size == 1:
        weights, text = np.diag(signs_of(sizes[0]))[None, :, ::-1], f"{a}.{b}"
    elif sizes == (3, 3, 3):
        weights, text = -1j * 2**0.5 * weights, f"({a} x {b})"
    elif sizes == (2, 2, 3):
        weights, text = 2**0.5 * weights, f"({a} sigma {b})"
    array = np.tensordot(np.tensordot(weights, first.array, (1, 0)), second.array, (1, 0))
    return Coupled(text, first.order + second.order, array)
