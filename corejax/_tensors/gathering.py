"""A sum of products as a few named scalars, each gathered with its images under the symmetries."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._lattices.lattice import Lattice, point_group_of, width_of
from .._lattices.points import Shape
from .point_group import symmetry_of, unitaries_of
from .products import Map, Product, Sum, add, differ, exchange_sign, expanded, mapped
from .scalars import scalars_of
from .site_tensors import Basis, bases_of

_SAME = 1e-6
"""Named operators are of order one, and are either equal or far apart."""


class Gathered(NamedTuple):
    """A scalar with its adjoint and its images."""

    text: str
    """Of the first, with ``{i}`` for the position of its i-th point."""
    points: Shape
    hermitian: bool
    copies: int
    """In a cell, without the adjoints."""
    operator: Sum


class Reading(NamedTuple):
    basis: Basis
    constant: float
    terms: list[tuple[float, Gathered]]
    maps: list[Map]
    """The symmetries."""
    rest: float


def reading_of(
    lattice: Lattice,
    shapes: tuple[Shape, ...],
    terms: Sequence[np.ndarray],
    raising: np.ndarray,
    parity: np.ndarray,
    floor: float,
    tolerance: float,
    most: int,
    of_groups: bool,
    as_boson: bool,
) -> Reading | None:
    """The shortest way to write terms of order one; None if one has over the ``most`` products.

    Couplings up to the ``floor`` are round-off, and so is an asymmetry up to the ``tolerance``.
    """
    found = []
    for basis in bases_of(raising, parity, as_boson):
        if (operator := expanded(shapes, terms, basis, parity, floor, most)) is None:
            continue
        constant, maps = operator.pop(((), ()), np.zeros(())), list[Map]()
        for element in point_group_of(lattice):
            unitaries = unitaries_of(shapes, terms, raising, element, of_groups)
            maps += symmetry_of(operator, basis, element, unitaries, tolerance) or ()
        named, rest = _gathered(lattice, operator, basis, maps, floor, tolerance)
        found.append(Reading(basis, float(constant.real), named, maps, rest))
    return min(found, key=_length, default=None)


def _length(reading: Reading) -> tuple[int, int, float]:
    letters = sum(len(term.text) for _, term in reading.terms)
    return len(reading.terms), letters, round(sum(abs(value) for value, _ in reading.terms), 6)


def _gathered(
    lattice: Lattice, operator: Sum, basis: Basis, maps: list[Map], floor: float, tolerance: float
) -> tuple[list[tuple[float, Gathered]], float]:
    """Short terms come first. Of equivalent places, that with the fewest products is named.

    There the largest product comes first, since its images may hold the smaller ones.
    """
    counts = collections.Counter(points for points, _ in operator)
    widths = {points: round(width_of(lattice, points), 6) for points in counts}

    def precedence(product: Product) -> tuple:
        points, numbers = product
        size = float(f"{np.abs(operator.get(product, 0)).max():.6g}")
        return len(points), widths.get(points, np.inf), counts[points], -size, points, numbers

    left, named, values = dict(operator), {}, collections.defaultdict[tuple, float](float)
    for first in sorted(operator, key=precedence):
        if np.abs(left[first]).max() <= (floor if left[first] is operator[first] else tolerance):
            continue
        products, tried, terms = {first}, set[Product](), list[Gathered]()
        # More products are named only while the symmetries mix them, and something is left.
        while product := min(products - tried, key=precedence, default=None):
            tried.add(product)
            for term in _candidates(product, basis, maps):
                products |= set(term.operator)
                columns = _columns([x.operator for x in (*terms, term)], products, basis)
                if np.linalg.matrix_rank(columns, _SAME) > len(terms):
                    terms.append(term)
            columns = _columns([left, *(x.operator for x in terms)], products, basis)
            fit = np.linalg.lstsq(columns[:, 1:], columns[:, 0])[0]
            if np.abs(columns[:, 0] - columns[:, 1:] @ fit).max() <= tolerance:
                break
        for value, term in zip(fit.tolist(), terms, strict=True):
            if abs(value) > floor:
                named[term[:2]] = term
                values[term[:2]] += value
                for own, coefficients in term.operator.items():
                    add(left, own, -value * coefficients)
    rest = float(np.sqrt(sum(np.sum(np.abs(own) ** 2) for own in left.values())))
    return [(values[key], term) for key, term in named.items()], rest


def _candidates(product: Product, basis: Basis, maps: list[Map]) -> Iterator[Gathered]:
    """The scalars of a product, and i times those, unless their images cancel them."""
    for text, coefficients in _scalars(product, basis):
        images = [mapped({product: coefficients}, by, basis.odd) for by in maps]
        for phase in (1, 1j):
            total, own, same = Sum(), {product: phase * coefficients}, []
            for by, image in zip(maps, images, strict=True):
                image = {x: (np.conj(phase) if by.conjugates else phase) * image[x] for x in image}
                same.append(product in image and not differ(own, image, _SAME))
                for other, values in image.items():
                    add(total, other, values)
            total = {x: y / sum(same) for x, y in total.items() if np.abs(y).max() > _SAME}
            # The first two maps are the identity and the conjugation.
            copies = len(maps) // sum(same) // (2 - same[1])
            if total:
                yield Gathered("i " * (phase != 1) + text, product[0], same[1], copies, total)


def _scalars(product: Product, basis: Basis) -> Iterator[tuple[str, np.ndarray]]:
    numbers = product[1]
    tensors = [basis.tensors[number] for number in numbers]
    sizes, sites = [len(x.matrices) for x in tensors], range(len(tensors))
    plain = [i for i in sites if sizes[i] == 1]
    coupled = sorted({*sites} - {*plain}, key=lambda i: (sizes[i], tensors[i].annihilates, i))
    names = [f"{x.name}({{{i}}})" for i, x in enumerate(tensors)]
    after = [names[i] if i in plain else f"{tensors[i].scalar}({{{i}}})" for i in sites]
    after = [name for name in after if name[0] != "("]
    for scalar in scalars_of(tuple(sizes[i] for i in coupled)):
        written = [coupled[i] for i in scalar.order] + plain
        array = scalar.array.reshape([sizes[i] for i in written]).transpose(np.argsort(written))
        text = " ".join([scalar.text.format(*(names[i] for i in coupled)), *after]).strip()
        yield text, array * exchange_sign(i for i in written if basis.odd[numbers[i]])


def _columns(operators: list[Sum], products: set[Product], basis: Basis) -> np.ndarray:
    """Their real and imaginary coefficients of these products, as a column for each."""
    rows = []
    for product in sorted(products):
        zeros = np.zeros([len(basis.tensors[number].matrices) for number in product[1]])
        rows.append([own.get(product, zeros).ravel() for own in operators])
    whole = np.hstack(rows).T
    return np.vstack([whole.real, whole.imag])
