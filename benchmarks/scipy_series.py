"""The baseline for series: the gap of one model on the square lattice, in SciPy.

It solves each graph once, in the one sector that the vacuum and one excitation each need.
"""

import collections
import functools
import itertools
import math

import numpy as np
import scipy.sparse

_STEPS = (1, 0), (0, 1), (-1, 0), (0, -1)


def _around(sites):
    return {(x + a, y + b) for x, y in sites for a, b in _STEPS}.difference(sites)


def _connected_sets(largest):
    level = {((0, 0),)}
    for size in range(1, largest + 1):
        yield from level
        grown = (sorted((*own, new)) for own in level for new in _around(own))
        if size < largest:
            level = {tuple((x - own[0][0], y - own[0][1]) for x, y in own) for own in grown}


@functools.cache
def _labelled(size, bonds):
    """The bonds in a numbering that isomorphic graphs nearly always share, and that numbering."""
    near = [[b if a == i else a for a, b in bonds if i in (a, b)] for i in range(size)]
    colours = size * [0]
    while len(set(colours)) < size:
        marks = [(colours[i], *sorted(colours[j] for j in near[i])) for i in range(size)]
        if len(set(marks)) == len(set(colours)):
            tied = max(mark for mark in marks if marks.count(mark) > 1)
            marks[marks.index(tied)] += (size,)
        colours = list(map(sorted(set(marks)).index, marks))
    return tuple(sorted(tuple(sorted((colours[a], colours[b]))) for a, b in bonds)), colours


def graphs_of_sets(largest):
    """Each connected set, with its bonds and its sites' numbers in those, and how many touch it."""
    for sites in _connected_sets(largest):
        number = {x: i for i, x in enumerate(sites)}
        pairs = (
            (i, number.get((x + a, y + b))) for (x, y), i in number.items() for a, b in _STEPS[:2]
        )
        bonds = tuple(pair for pair in pairs if pair[1] is not None)
        yield sites, *_labelled(len(sites), bonds), len(_around(sites))


class Gap:
    """A block has those ``levels`` and ``charges``, modulo ``period``. State 1 is the band's."""

    def __init__(self, order, bond, levels, charges, period, sign):
        """``sign`` is the phase from block to block, at the band's minimum."""
        self.order, weights = order, collections.defaultdict(float)
        for sites, bonds, places, others in graphs_of_sets(order + 1):
            size = len(sites)
            phases = np.empty(size)
            phases[places] = [sign ** (x + y) for x, y in sites]
            more = range(1 - size, order + 2 - size)
            each = [(-1) ** m * math.comb(others - 1, m) if m >= 0 else 0 for m in more]
            weights[size, bonds] += np.multiply.outer(each, np.outer(phases, phases))

        d, self.graphs = len(levels), []
        sectors = functools.cache(lambda size, state: self._sector(size, state, charges, period))

        @functools.cache
        def term(size, state, pair):
            codes, digits, strides = sectors(size, state)
            local, parts = digits[list(pair)].T @ (d, 1), []
            for row, column in np.argwhere(bond):
                (rows,) = np.nonzero(local == row)
                step = np.subtract(divmod(column, d), divmod(row, d)) @ strides[list(pair)]
                columns = np.searchsorted(codes, codes[rows] + step)
                parts.append((np.full(len(rows), bond[row, column]), rows, columns))
            values, *where = map(np.concatenate, zip(*parts, strict=True))
            return scipy.sparse.csr_array((values, where), 2 * [len(codes)])

        for (size, bonds), weight in weights.items():
            problems = []
            for state in 0, 1:
                codes, digits, strides = sectors(size, state)
                zero = scipy.sparse.csr_array(2 * (len(codes),))
                coupling = sum((term(size, state, pair) for pair in bonds), zero)
                rows = np.searchsorted(codes, strides if state else [0])
                problems.append((coupling, np.take(levels, digits).sum(axis=0), rows))
            self.graphs.append((weight, problems))

    @staticmethod
    def _sector(size, state, charges, period):
        digits = np.array(list(itertools.product(range(len(charges)), repeat=size))).T
        inside = (np.take(charges, digits).sum(axis=0) - charges[state]) % period == 0
        return np.flatnonzero(inside), digits[:, inside], len(charges) ** np.arange(size)[::-1]

    def terms(self, unit):
        """Of the series, if the levels are in this ``unit``."""
        total = np.zeros(self.order + 1)
        for weight, problems in self.graphs:
            vacuum, band = (self._bloch(v, unit * energies, rows) for v, energies, rows in problems)
            total += np.sum(weight * (band - vacuum * np.eye(band.shape[1])), axis=(1, 2))
        return total

    def _bloch(self, coupling, energies, rows):
        distance = energies[rows[0]] - energies
        resolvent = np.divide(1, distance, np.zeros_like(distance), where=np.abs(distance) > 1e-9)
        omega, h = [np.zeros((len(energies), len(rows)))], []
        omega[0][rows] = np.eye(len(rows))
        for k in range(self.order):
            image = coupling @ omega[-1]
            h.append(image[rows])
            if k < self.order - 1:
                for earlier in range(k):
                    image -= omega[k - earlier] @ h[earlier]
                omega.append(resolvent[:, None] * image)
        return np.array([energies[rows[0]] * np.eye(len(rows)), *h])


def ising(order):
    x = np.array([[0, 1], [1, 0]])
    return Gap(order, -np.kron(x, x), [0.0, 2.0], [0, 1], 2, 1)


def bilayer(order):
    root = 0.5**0.5
    states = np.array([[0, root, -root, 0], [1, 0, 0, 0], [0, root, root, 0], [0, 0, 0, 1]])
    spin = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    spins = [
        states @ x @ states.T for s in spin for x in (np.kron(s, np.eye(2)), np.kron(np.eye(2), s))
    ]
    bond = sum(np.kron(x, x) for x in spins).real.round(12)
    # Sz, and the parity of the number of triplets, in one number.
    return Gap(order, bond, [0.0, 1.0, 1.0, 1.0], [0, 51, 50, 49], 100, -1)
