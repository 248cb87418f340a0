"""CORE on a plane in plain NumPy, every cluster on its own. It shares no code with the library."""

import itertools

import numpy as np

from reference import contract, kron


def embedded(matrix, where, sites, odd=None):
    """``matrix`` on the sites ``where`` of a larger set; ``odd`` marks fermionic states."""
    d = round(len(matrix) ** (1 / len(where)))
    order = [*where, *(site for site in range(sites) if site not in where)]
    states = np.array(list(itertools.product(range(d), repeat=sites)))
    index = states[:, order] @ d ** np.arange(sites)[::-1]
    signs = np.ones(len(states))
    for i, j in itertools.combinations(range(sites), 2) if odd is not None else ():
        if order[i] > order[j]:
            signs *= 1 - 2 * (odd[states[:, order[i]]] & odd[states[:, order[j]]])
    return (
        np.outer(signs, signs)
        * np.kron(matrix, np.eye(d ** (sites - len(where))))[np.ix_(index, index)]
    )


def on_points(terms, points, odd=None):
    """The sum of every copy of each term, {shape: matrix}, that fits on the points."""
    total = 0
    for shape, matrix in terms.items():
        for start in points:
            there = [tuple(np.add(p, start) - shape[0]) for p in shape]
            if set(there) <= set(points):
                total = total + embedded(matrix, list(map(points.index, there)), len(points), odd)
    return total


def on_blocks(terms, block, keep, blocks, odd=None):
    """The levels that the kept states of rectangular blocks at those positions contract onto."""
    tile = list(np.ndindex(block))
    kept = np.linalg.eigh(on_points(terms, tile, odd))[1][:, :keep]
    points = [tuple(np.multiply(b, block) + p) for b in blocks for p in tile]
    return contract(on_points(terms, points, odd), kron(*len(blocks) * [kept]))[1]
