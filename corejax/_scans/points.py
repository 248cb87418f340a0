"""Couplings given point by point: in a `Points`, or in a table."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._runtime.status import is_traced


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Points:
    """A list of points to scan, in place of every combination of the couplings' values.

    ``Points([(1, 2), (1, 3)])`` has a row for each point, in the order of the model's arguments.
    By name, it takes a dict for each point, a dict of columns, or a table such as a DataFrame.
    """

    _columns: tuple[Any, ...]
    _names: tuple[str, ...] | None

    def __init__(self, rows: Any) -> None:
        if (names := column_names(rows)) is not None or isinstance(rows, Mapping):
            names = tuple(rows) if names is None else names
            columns = [rows[name] for name in names]
        else:
            names, columns = _transposed(rows)
        object.__setattr__(self, "_names", names)
        object.__setattr__(
            self, "_columns", tuple(c if is_traced(c) else np.asarray(c) for c in columns)
        )


def column_names(table: Any) -> tuple[str, ...] | None:
    """Of a DataFrame or a structured array, if it has them; None for anything else."""
    names = getattr(getattr(table, "dtype", None), "names", None)
    names = getattr(table, "column_names", getattr(table, "columns", names))
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    if len(set(names)) < len(names):
        raise ValueError(f"The table has two columns of one name: {list(names)}.")
    return tuple(names)


def _transposed(rows: Any) -> tuple[tuple[str, ...] | None, list[Any]]:
    try:
        rows = rows.to_numpy() if hasattr(rows, "to_numpy") else rows
        if getattr(rows, "ndim", None) == 2:
            return None, list(rows.T)
        rows = list(rows)
        if not rows or not all(isinstance(row, Mapping) for row in rows):
            return None, [list(column) for column in zip(*rows, strict=True)]
        if all(row.keys() == rows[0].keys() for row in rows):
            return tuple(rows[0]), [[row[name] for row in rows] for name in rows[0]]
    except (TypeError, ValueError):
        pass
    raise ValueError(
        "Points takes a row for each point, all with the same couplings, as in "
        "Points([(1, 2), (1, 3)]) or Points({'a': [1, 1], 'b': [2, 3]})."
    )
