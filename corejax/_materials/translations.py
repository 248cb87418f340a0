"""Lattices of translations, and positions that they take to each other. Vectors are rows."""

import itertools

import numpy as np


def short_basis(generators: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Of all whole sums of the ``generators``, which count in whole ``vectors``. Shortest first."""
    rows, basis = [row for row in np.array(generators, int).reshape(-1, 3)], []
    # Euclid's algorithm leaves one row for each column.
    for column in range(3):
        while len(live := sorted((x for x in rows if x[column]), key=lambda x: abs(x[column]))) > 1:
            for row in live[1:]:
                row -= row[column] // live[0][column] * live[0]
        basis += live
        rows = [row for row in rows if not row[column]]
    metric, shortened = vectors @ vectors.T, True
    while shortened:
        shortened = False
        for row, other in itertools.permutations(basis, 2):
            # At exactly 1/2, as in a hexagonal lattice, round-off would swap two rows for ever.
            if abs(share := row @ metric @ other / (other @ metric @ other)) > 0.5001:
                row -= round(share) * other
                shortened = True
    basis.sort(key=lambda row: round(row @ metric @ row, 6))
    return np.array(basis, int).reshape(-1, 3)


def nearest(
    positions: np.ndarray, sites: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each fractional position: the closest of the sites, its cell, and how far it is."""
    apart = positions[..., None, :] - sites
    distances = np.linalg.norm((apart - apart.round()) @ vectors, axis=-1)
    numbers = distances.argmin(axis=-1)
    return numbers, (positions - sites[numbers]).round().astype(int), distances.min(axis=-1)
