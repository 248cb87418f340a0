"""Results as CSV tables."""

import csv
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._operators.hamiltonian import Hamiltonian
from .._runtime.drafts import replacing
from .._runtime.status import Reported, is_traced
from .._runtime.tables import Columns
from .._solve.block_levels import BlockLevels


def save_csv(path: str | os.PathLike[str], value: Any) -> None:
    """Write a result with a row for each point, or a Hamiltonian with a row for each coupling.

    The table is for other programs. Only `save` writes what `load` reads.
    """
    if not isinstance(value, Reported | BlockLevels | Hamiltonian) or is_traced(value):
        raise TypeError(
            "save_csv(path, value) takes a result or a Hamiltonian, outside jit; "
            f"not this {type(value).__name__}."
        )
    if isinstance(value, Hamiltonian):
        couplings = value.couplings()
        columns = {
            "operator": np.array(list(couplings)),
            "coupling": np.array(list(couplings.values())),
        }
    else:
        columns = value._columns()
    write_columns(Path(path).expanduser(), columns)


def write_columns(path: Path, columns: Columns) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        writer.writerows(zip(*columns.values(), strict=True))


def _as_text(name: str) -> str:
    """With an apostrophe before it if a spreadsheet would run it as a formula."""
    return "'" * name.lstrip().startswith(("=", "+", "-", "@")) + name
