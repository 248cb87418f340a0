"""A result as a table, with a row for each point of a batch."""

import dataclasses
import html
from collections.abc import Container, Mapping
from typing import Any

import jax
import numpy as np

Columns = dict[str, np.ndarray]
_MOST_ROWS = 12
_MOST_COLUMNS = 24


def columns_of(name: str, value: Any, shape: tuple[int, ...]) -> Columns:
    """A column for each number that ``value`` holds beyond the batch's axes ``shape``."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.repr)
        value = {field: getattr(value, field) for field in names if not field.startswith("_")}
    elif isinstance(value, tuple | list):
        value = value._asdict() if hasattr(value, "_asdict") else dict(enumerate(value))
    if isinstance(value, Mapping):
        parts = (columns_of(f"{name}.{key}".lstrip("."), v, shape) for key, v in value.items())
        return {key: column for part in parts for key, column in part.items()}
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return {}
    array: Any = np.asarray(value)
    return {
        name + (str(list(index)) if index else ""): array[(..., *index)].ravel()
        + array.dtype.type(0)
        for index in np.ndindex(array.shape[len(shape) :])
    }


def free_name(name: str, prefix: str, taken: Container[str]) -> str:
    """The name, with the prefix before it if it is taken."""
    while name in taken:
        name = prefix + name
    return name


def as_text(columns: Columns) -> str:
    """Of columns of strings."""
    padded = [[x.rjust(max(map(len, (n, *own)))) for x in (n, *own)] for n, own in columns.items()]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def as_html(title: str, columns: Columns, notes: list[str], most: int = _MOST_ROWS) -> str:
    """One point is listed downwards; a long batch is shown by its ends."""
    count = len(next(iter(columns.values())))
    half = most // 2
    shown = range(count) if count <= most else [*range(half), None, *range(-half, 0)]
    names = list(columns)[:_MOST_COLUMNS]
    table = [names] + [["…" if i is None else _cell(columns[n][i]) for n in names] for i in shown]
    rows = []
    for i, row in enumerate(zip(*table, strict=True) if count == 1 else table):
        tags = ["th" if (j if count == 1 else i) == 0 else "td" for j in range(len(row))]
        cells = (f"<{t}>{html.escape(text)}</{t}>" for t, text in zip(tags, row, strict=True))
        rows.append(f"<tr>{''.join(cells)}</tr>")
    if len(columns) > len(names):
        notes = [f"and {len(columns) - len(names)} more numbers", *notes]
    footer = "<br>".join(map(html.escape, notes))
    return f"<b>{html.escape(title)}</b><table>{''.join(rows)}</table><small>{footer}</small>"


def _cell(value: Any) -> str:
    return f"{value:.9g}" if isinstance(value, np.inexact) else str(value)


def with_bar(value: Any, error: Any) -> str:
    """To the second digit of the bar."""
    value, error = float(value), float(error)
    if not np.isfinite(value + error) or error <= 0:
        return f"{value:.9g}"
    places = 1 - int(np.floor(np.log10(error)))
    if not (rounded := round(value, places)):
        return f"0 +- {error:.2g}"
    digits = int(np.floor(np.log10(abs(rounded)))) + places + 1
    return f"{rounded:#.{min(digits, 16)}g}".rstrip(".") + f" +- {error:.2g}"
