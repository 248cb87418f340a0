"""Conserved charges, from the changes that a Hamiltonian makes in the occupations of states."""

from collections.abc import Iterable

import numpy as np

from .terms import digits


def conserved(changes: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The integer weights, as rows, whose sum over each row of ``changes`` vanishes.

    That is, modulo their order, which comes first: n for Z_n, and 0 for U(1). They generate all.
    """
    n = changes.shape[1]
    rest, columns, orders = changes.astype(object), np.eye(n, dtype=int).astype(object), []
    # Integer row and column operations leave a diagonal. Python's integers cannot overflow in them.
    for k in range(n):
        order = 0
        while not order and len(rest := rest[rest.any(axis=1).astype(bool)]):
            sizes = np.abs(rest).astype(float)
            row, column = divmod(int(np.where(sizes, sizes, np.inf).argmin()), n)
            for array in (rest, columns):
                array[:, [k, column]] = array[:, [column, k]]
            multiples = rest[row] // rest[row, k] * (np.arange(n) > k)
            for array in (rest, columns):
                _subtract(array, array[:, k], multiples)
            pivot = rest[row].copy()
            _subtract(rest, rest[:, k] // pivot[k], pivot)
            if rest[:, k].any() or pivot[k + 1 :].any():
                rest[row] = pivot
            else:
                order = abs(pivot[k])
        orders.append(order)
    kept = [k for k, order in enumerate(orders) if order != 1]
    return [orders[k] for k in kept], columns.T[kept].astype(int)


def uniform_charges(
    d: int, terms: Iterable[tuple[int, np.ndarray]]
) -> tuple[list[int], np.ndarray]:
    """As `conserved`, for weights that are alike on all sites. Each term comes after its sites."""
    orders, charges = conserved(np.unique(np.vstack(changes_by(d, terms)), axis=0))
    return orders, np.pad(charges, ((0, 0), (1, 0)))


def changes_by(d: int, terms: Iterable[tuple[int, np.ndarray]]) -> list[np.ndarray]:
    """Those that the entries of the terms make in the `occupations`, as rows."""
    changes = [np.zeros((1, d - 1), int)]
    for sites, term in terms:
        changes.append(np.unique(np.subtract(*occupations(d, sites)[np.argwhere(term).T]), axis=0))
    return changes


def occupations(d: int, sites: int) -> np.ndarray:
    """(N, d - 1): in each product state, how many sites are in each state but the first."""
    return np.asarray(np.eye(d, dtype=int)[digits(d, sites)].sum(axis=1)[:, 1:])


def _subtract(array: np.ndarray, column: np.ndarray, row: np.ndarray) -> None:
    """Their outer product, in place."""
    i, j = np.flatnonzero(column), np.flatnonzero(row)
    array[np.ix_(i, j)] -= np.outer(column[i], row[j])
