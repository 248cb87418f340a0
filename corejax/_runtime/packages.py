"""The optional packages, imported when they are first needed."""

import importlib
from typing import Any


def package(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = "physics-tenpy" if module == "tenpy" else module.partition(".")[0]
        extra = "materials" if name in ("gemmi", "periodictable", "spglib") else "interop"
        raise ImportError(
            f"This needs {name}. Install it, or corejax's {extra!r} extra."
        ) from error
