"""The rotations and reflections of an operator, with what they do to the states of a site.

The states of an effective site are those of a block, which may be odd under an element, or mix.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .._lattices.point_group import PointGroupElement, action_of, is_closed
from .._lattices.points import Shape
from .products import Map, Sum, differ, map_of, mapped
from .site_tensors import Basis
from .spin import multiplets_of

_ALL_SIGNS_UP_TO = 6
_MOST_SIGNS = 64
"""Of those that differ between sites. Each try maps the operator anew, for every element."""
_LARGEST_SITE = 16
"""The search for a unitary has an unknown for each pair of a site's states."""
_SOLVES = 1e-7
"""A singular value below this is round-off of the terms. The unitary is checked afterwards."""


def unitaries_of(
    shapes: tuple[Shape, ...],
    terms: Sequence[np.ndarray],
    raising: np.ndarray,
    element: PointGroupElement,
    may_differ: bool,
) -> Iterator[Sequence[np.ndarray]]:
    """Those on the sites of a cell that might make the element a symmetry, the plainest first.

    Their signs ``may_differ`` between blocks: a mirror along one dimer turns the other round.
    """
    projectors = [states @ states.conj().T for states in multiplets_of(raising)]
    count = len(projectors) if len(projectors) <= _ALL_SIGNS_UP_TO else 1
    flips = [
        np.eye(len(raising)) - 2 * np.tensordot(chosen, projectors[1:count], 1)
        for chosen in itertools.product((0, 1), repeat=count - 1)
    ]
    sites = len(element.origins)
    yield from (sites * [flip] for flip in flips)
    if may_differ and len(flips) ** sites <= _MOST_SIGNS:
        yield from itertools.product(flips, repeat=sites)
    if len(raising) <= _LARGEST_SITE and is_closed(shapes, element):
        turn = _intertwiner(shapes, terms, raising, element)
        yield from () if turn is None else (sites * [flip @ turn] for flip in flips)


def symmetry_of(
    operator: Sum,
    basis: Basis,
    element: PointGroupElement,
    unitaries: Iterator[Sequence[np.ndarray]],
    tolerance: float,
) -> tuple[Map, Map] | None:
    """The first that leaves the operator as it is: alone, and with Hermitian conjugation."""
    by_size = [
        {x: own for x, own in operator.items() if len(x[0]) == size}
        for size in sorted({len(points) for points, _ in operator})
    ]
    for each in unitaries:
        plain = map_of(basis, element, each)
        if not any(differ(own, mapped(own, plain, basis.odd), tolerance) for own in by_size):
            return plain, map_of(basis, element, each, conjugates=True)
    return None


def _intertwiner(
    shapes: tuple[Shape, ...],
    terms: Sequence[np.ndarray],
    raising: np.ndarray,
    element: PointGroupElement,
) -> np.ndarray | None:
    """A generic one that turns the trace of each squared term down to one site into its image's."""
    d = len(raising)

    def traced(number: int, site: int) -> np.ndarray:
        rows = terms[number].reshape(d**site, d, -1)
        return np.einsum("aib,ajb->ij", rows, rows.conj()) / len(terms[number])

    pairs = [(raising, raising), (raising.conj().T, raising.conj().T)]
    for number, (image, order) in enumerate(action_of(shapes, element)):
        pairs += [(traced(number, i), traced(image, j)) for i, j in enumerate(order)]
    rows = np.vstack([np.kron(np.eye(d), a.T) - np.kron(b, np.eye(d)) for a, b in pairs])
    _, misses, axes = np.linalg.svd(rows, full_matrices=False)
    exact = axes[misses < _SOLVES]
    generic = exact.conj().T @ exact @ np.random.default_rng(0).normal(size=d * d)
    left, sizes, right = np.linalg.svd(generic.reshape(d, d))
    return left @ right if sizes[-1] > _SOLVES else None
