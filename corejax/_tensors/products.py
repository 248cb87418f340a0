"""An operator on the infinite lattice as a sum of products of tensors, one on each site."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._lattices.point_group import PointGroupElement
from .._lattices.points import Point, Shape, shape_of
from .site_tensors import Basis

Product = tuple[Shape, tuple[int, ...]]
"""The sites, and the number of the tensor on each. Fermions stand in that order."""
Sum = dict[Product, np.ndarray]
"""The coefficients, with an axis over the components of each tensor."""
Images = list[list[tuple[int, np.ndarray]]]
"""For each tensor, those that it turns into, with the matrix between their components."""
_ROUND_OFF = 1e-9
"""A smaller entry of the map between two tensors, which are of order one, is taken for zero."""


class Map(NamedTuple):
    """A point-group element, with or without Hermitian conjugation."""

    element: PointGroupElement
    images: list[Images]
    """For each site of a cell."""
    conjugates: bool = False


def expanded(
    shapes: Sequence[Shape],
    terms: Sequence[np.ndarray],
    basis: Basis,
    parity: np.ndarray,
    floor: float,
    most: int,
) -> Sum | None:
    """Without the products below the ``floor``; None if a term has more than the ``most``."""
    parts, found = _parts(basis), Sum()
    owners = np.concatenate([np.full(len(x.matrices), i) for i, x in enumerate(basis.tensors)])
    for shape, term in zip(shapes, terms, strict=True):
        values = coefficients_of(term, _stacked(basis), np.array(basis.odd)[owners], parity)
        present = np.unique(owners[np.argwhere(np.abs(values) > floor / 10)], axis=0)
        if len(present) > most:
            return None
        for numbers in present.tolist():
            acting = [i for i, number in enumerate(numbers) if number]
            points = shape_of(shape[i] for i in acting) if acting else ()
            own = values[tuple(parts[number] if number else 0 for number in numbers)]
            add(found, (points, tuple(numbers[i] for i in acting)), np.asarray(own))
    return {product: own for product, own in found.items() if np.abs(own).max() > floor}


def add(total: Sum, product: Product, coefficients: np.ndarray) -> None:
    total[product] = total[product] + coefficients if product in total else coefficients


def map_of(
    basis: Basis,
    element: PointGroupElement,
    unitaries: Sequence[np.ndarray],
    conjugates: bool = False,
) -> Map:
    """The one that turns each site of a cell with its unitary."""
    known = {id(own): own for own in unitaries}
    images = {key: _images(basis, own, conjugates) for key, own in known.items()}
    return Map(element, [images[id(own)] for own in unitaries], conjugates)


def _images(basis: Basis, unitary: np.ndarray, conjugates: bool) -> Images:
    stacked, parts = _stacked(basis), _parts(basis)
    turned = unitary @ stacked @ unitary.conj().T
    turned = turned.conj().swapaxes(1, 2) if conjugates else turned
    flat = (x.reshape(len(stacked), -1).T for x in (stacked, turned))
    whole = np.linalg.solve(*flat).T
    sizes = np.abs(whole)
    for axis in (0, 1):
        sizes = np.maximum.reduceat(sizes, [part.start for part in parts], axis)
    return [
        [(b, whole[part, parts[b]]) for b in np.flatnonzero(row > _ROUND_OFF).tolist() if b]
        for part, row in zip(parts, sizes, strict=True)
    ]


def mapped(operator: Sum, by: Map, odd: Sequence[bool]) -> Sum:
    found = Sum()
    for (points, numbers), coefficients in operator.items():
        moved: list[Point] = [by.element(point) for point in points]
        order = sorted(range(len(moved)), key=moved.__getitem__)
        written = order[::-1] if by.conjugates else order
        coefficients = coefficients.conj() if by.conjugates else coefficients
        coefficients = coefficients * exchange_sign(i for i in written if odd[numbers[i]])
        each = (by.images[point[-1]][number] for point, number in zip(points, numbers, strict=True))
        for images in itertools.product(*each):
            own = coefficients
            for _, matrix in images:
                own = own.reshape(len(matrix), -1).T @ matrix
            own = own.reshape(coefficients.shape).transpose(order)
            add(found, (shape_of(moved), tuple(images[i][0] for i in order)), own)
    return found


def exchange_sign(places: Iterable[int]) -> int:
    """Of fermion operators that are brought from this order into a rising one."""
    return (-1) ** sum(a > b for a, b in itertools.combinations(places, 2))


def differ(first: Sum, second: Sum, tolerance: float) -> bool:
    return any(np.abs(first.get(x, 0) - second.get(x, 0)).max() > tolerance for x in first | second)


def coefficients_of(
    term: np.ndarray, stacked: np.ndarray, odd: np.ndarray, parity: np.ndarray
) -> np.ndarray:
    """(d², ..., d²), in the ``stacked`` operators of a site, some of which are ``odd``.

    In a term, a site has a factor of the parity for each fermion operator after it.
    """
    d = len(parity)
    sites = round(math.log(len(term), d))
    duals = [
        np.linalg.inv((stacked * parity ** (odd ^ before)[:, None, None]).reshape(d * d, -1))
        for before in (False, True)[: 1 + odd.any()]
    ]
    values, so_far = term[None], np.zeros(1, bool)
    for rest in (d**k for k in reversed(range(sites))):
        values = values.reshape(-1, d, rest, d, rest).transpose(0, 2, 4, 1, 3)
        even, *others = (values.reshape(len(so_far), -1, d * d) @ dual for dual in duals)
        values = np.where(so_far[:, None, None], others[0], even) if others else even
        values, so_far = values.swapaxes(1, 2), np.logical_xor.outer(so_far, odd).ravel()
    return values.reshape(sites * (d * d,))


def _stacked(basis: Basis) -> np.ndarray:
    return np.concatenate([tensor.matrices for tensor in basis.tensors])


def _parts(basis: Basis) -> list[slice]:
    ends = np.cumsum([0] + [len(tensor.matrices) for tensor in basis.tensors]).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(ends)))
