"""The model that a command runs: a built-in one by name, or a function in the user's file."""

import contextlib
import functools
import inspect
import runpy
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import lattices, models
from .._expansion.moments import spin_of
from .._operators.hamiltonian import Hamiltonian, cell_in, geometry_of, require_one
from .._scans.grid import Family


class Model(NamedTuple):
    family: Family
    name: str
    title: str
    coupling: str
    symbol: str
    interval: tuple[float, float] = (0, 1)
    bracket: tuple[float, float] | None = None
    exact: Callable[[np.ndarray], Any] | None = None


_BUILT_IN = (
    Model(
        models.ising, "ising", "Ising chain", "lambda", "λ", (0, 1), (0.4, 0.6), models.ising_exact
    ),
    Model(models.xxz, "xxz", "XXZ chain", "delta", "Δ", (0, 2), (0.5, 2)),
)
SOLVABLE = [
    name
    for name in models.__all__
    if inspect.signature(getattr(models, name)).return_annotation is Hamiltonian
]


def find_model(text: str, settings: Sequence[str]) -> Model:
    """``settings`` fix the function's other couplings, each as NAME=VALUE."""
    for model in _BUILT_IN:
        if text == model.name:
            if settings:
                raise ValueError(f"{text} has one coupling, so there is nothing to --set.")
            return model
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"Unknown model {text!r}. Give ising, xxz or FILE.py:FUNCTION.")
    function, fixed = _function_in(Path(file).expanduser(), name), dict(map(_setting, settings))
    free = [
        parameter for parameter in inspect.signature(function).parameters if parameter not in fixed
    ]
    if not free:
        raise ValueError(
            f"{name} has no coupling left to vary. Give it an argument that is not --set."
        )
    try:
        inspect.signature(function).bind(**{free[0]: 0}, **fixed)
    except TypeError as error:
        raise ValueError(
            f"{name}: {error}. Fix each other coupling with --set NAME=VALUE."
        ) from None
    return Model(functools.partial(_call, function, free[0], fixed), name, name, free[0], free[0])


def find_hamiltonian(text: str, settings: Sequence[str], lattice: str | None) -> Any:
    """A built-in model or a function in a file, at the couplings that ``settings`` give."""
    file, _, name = text.rpartition(":")
    if not name.isidentifier() or (not file and name not in SOLVABLE):
        raise ValueError(
            f"Unknown model {text!r}. Give FILE.py:FUNCTION, or one of {', '.join(SOLVABLE)}."
        )
    function = _function_in(Path(file).expanduser(), name) if file else getattr(models, name)
    fixed: dict[str, Any] = dict(map(_setting, settings))
    fixed |= {"lattice": getattr(lattices, lattice)()} if lattice else {}
    try:
        inspect.signature(function).bind(**fixed)
    except TypeError as error:
        known = ", ".join(inspect.signature(function).parameters) or "none"
        raise ValueError(
            f"{name}: {error}. Give each coupling with --set NAME=VALUE; it has {known}."
        ) from None
    return _built(function, fixed)


def total_spin(h: Any, axis: str) -> list[np.ndarray]:
    """As an observable. Each site has the spin that `Solution.moment` gives it."""
    require_one(h)
    total = np.zeros((1, 1))
    for own in (spin_of(kind)["xyz".index(axis)] for kind in cell_in(h)):
        total = np.kron(total, np.eye(len(own))) + np.kron(np.eye(len(total)), own)
    return len(geometry_of(h).lattice.basis) * [total]


def _call(function: Family, coupling: str, fixed: dict[str, float], value: Any) -> Any:
    return _built(function, {coupling: value, **fixed})


def _built(function: Family, couplings: dict[str, Any]) -> Any:
    try:
        return function(**couplings)
    except (TypeError, ValueError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(f"The model raised {type(error).__name__}: {error}") from error


def _function_in(path: Path, name: str) -> Family:
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    # As for a script, so that the file can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path), run_name=path.stem + "_model")
    except (Exception, SystemExit) as error:
        # Before Python 3.11.4, the zero bytes of UTF-16 give a ValueError.
        unreadable = isinstance(error, SyntaxError) or "null bytes" in str(error)
        hint = " The file must be Python source, saved as UTF-8." * unreadable
        raise ValueError(f"Running {path} raised {type(error).__name__}: {error}.{hint}") from error
    if not callable(names.get(name)):
        known = [key for key, value in names.items() if inspect.isfunction(value)]
        raise ValueError(f"{path} has no function {name}. It has: {', '.join(known) or 'none'}.")
    return names[name]


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    # A whole number stays one, since it may be a position or a number of states.
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return name.strip(), kind(value)
    raise ValueError(f"--set takes NAME=VALUE with a number, as in j2=0.5; not {text!r}.")
