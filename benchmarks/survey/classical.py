"""Classical Ising models in planes and in 3D, solved by enumerating magnetic cells."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from math import prod

import numpy as np
from graphs import (
    CUBIC,
    FCC,
    HONEYCOMB,
    KAGOME,
    PYROCHLORE,
    SECOND,
    SQUARE,
    TRIANGULAR,
    Lattice,
    along,
    links,
    points,
)
from records import Answer, Case, Rng, any_axes, sign, small_field
from spins import Point, SpinModel, Z, field, ising
from tori import Torus, matrix

_LARGEST_CLUSTER = 4
"""Of flipped spins. The models lie far from any transition, so walls are dear."""


def _magnetic_cells(dimensions: int, most: int) -> Iterator[np.ndarray]:
    """The periods of each one of up to so many cells, smallest first, in Hermite normal form."""
    above = np.triu_indices(dimensions, 1)
    for diagonal in sorted(product(range(1, most + 1), repeat=dimensions), key=prod):
        if prod(diagonal) <= most:
            for entries in product(*(range(diagonal[column]) for column in above[1])):
                periods = np.diag(diagonal)
                periods[above] = entries
                yield periods


def _cheapest_flip(model: SpinModel, torus: Torus, state: int) -> float:
    """Of a connected cluster of spins, in the infinite lattice that repeats the torus's state."""
    origin = torus.cells[0]
    fields, bonds = defaultdict(float), defaultdict(list)
    for coupling, factors in model.terms:
        ends = [point for _, point in factors]
        if len(ends) == 1:
            fields[ends[0][-1]] += coupling
        else:
            for a, b in (ends, ends[::-1]):
                bonds[a[-1]].append((coupling, np.subtract(b, (*a[:-1], 0))))

    @cache
    def spin(point: Point) -> int:
        return 1 - 2 * (state >> torus.number(point, origin) & 1)

    @cache
    def neighbours(point: Point) -> list[tuple[Point, float]]:
        return [(tuple((step + (*point[:-1], 0)).tolist()), j) for j, step in bonds[point[-1]]]

    def cost(cluster: frozenset[Point]) -> float:
        def local_field(a: Point) -> float:
            outside = (j * spin(b) for b, j in neighbours(a) if b not in cluster)
            return fields[a[-1]] + sum(outside)

        return -2 * sum(spin(a) * local_field(a) for a in cluster)

    sizes = [{frozenset([(*cell, site)]) for cell in torus.cells for site in range(model.sites)}]
    while len(sizes) < _LARGEST_CLUSTER:
        sizes.append(
            {c | {b} for c in sizes[-1] for a in c for b, _ in neighbours(a) if b not in c}
        )
    return min(cost(cluster) for clusters in sizes for cluster in clusters)


def enumerated(model: SpinModel, degenerate: bool) -> Answer:
    """The best state on cells of up to 12 sites, or 8 in 3D. It may be known to be degenerate."""
    dimensions, energy = len(model.lattice.vectors), np.inf
    for periods in _magnetic_cells(dimensions, (12 if dimensions == 2 else 8) // model.sites):
        torus = Torus(periods, model.sites)
        energies = matrix(model, periods).diagonal() / torus.size
        if energies.min() < energy - 1e-12:
            energy, best = float(energies.min()), torus
            states = np.flatnonzero(energies < energy + 1e-12)
    if degenerate:
        return Answer(energy, 1e-12, 0.0, 0.0, "degenerate", "enumeration")
    phase = "ordered" if len(states) > 1 else "disordered"
    gap = _cheapest_flip(model, best, int(states[0]))
    return Answer(energy, 1e-12, gap, 1e-12, phase, "enumeration")


def ising_model(lattice: Lattice, first: float, second: float = 0, h: float = 0) -> SpinModel:
    """Σ J ZZ over first and second neighbours, less h Σ Z."""
    terms = ising(first, links(lattice)) + ising(second, SECOND.get(lattice, []))
    return SpinModel(terms + field(Z, -h, points(lattice)), lattice)


def _case(model: SpinModel, frustrated: bool, degenerate: bool = False) -> Case:
    return Case(model, partial(enumerated, model, degenerate), frustrated)


def collinear(rng: Rng, case: int) -> Case:
    """Néel order along any axis in a field; Néel order and a ferromagnet that small fields pin."""
    if case == 0:
        model = ising_model(SQUARE, 1, h=rng.uniform(0.3, 2.5))._replace(axes=any_axes(rng))
    elif case == 1:
        h, (a, b) = small_field(rng), points(HONEYCOMB)
        model = ising_model(HONEYCOMB, 1).plus(field(Z, h, [a]) + field(Z, -h, [b]))
    else:
        model = ising_model(CUBIC, -1, h=small_field(rng))
    return _case(model, False)


def stripes(rng: Rng, case: int) -> Case:
    """Along x and along y, as a stronger bond decides; and the layers of the fcc lattice."""
    if case == 2:
        return _case(ising_model(FCC, 1, -rng.uniform(0.1, 0.5)), True)
    model = ising_model(SQUARE, sign(rng), rng.uniform(0.7, 1.2))
    model = model.plus(ising(rng.uniform(0.05, 0.3), along((case, 1 - case))))
    return _case(model._replace(axes=any_axes(rng)) if case else model, True)


def sublattices(rng: Rng, case: int) -> Case:
    """Triangular plateaux: at 1/3 along any axis, at 1/3 in a small field, and at 1/2."""
    if case == 0:
        model = ising_model(TRIANGULAR, 1, h=rng.uniform(1, 5))._replace(axes=any_axes(rng))
    elif case == 1:
        model = ising_model(TRIANGULAR, 1, h=small_field(rng))
    else:
        model = ising_model(TRIANGULAR, 1, rng.uniform(0.15, 0.3), rng.uniform(5.8, 6.4))
    return _case(model, True)


def degenerate(rng: Rng, case: int) -> Case:
    """The triangular antiferromagnet, the kagome one on its plateau at 1/3, and spin ice."""
    lattice, j = (TRIANGULAR, KAGOME, PYROCHLORE)[case], rng.uniform(0.5, 2)
    model = ising_model(lattice, j, h=j * rng.uniform(0.5, 3.5) * (case == 1))
    return _case(model._replace(axes=any_axes(rng)) if case == 0 else model, True, True)


FAMILIES = {collinear: 6, stripes: 6, sublattices: 6, degenerate: 6}
