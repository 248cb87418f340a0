"""Compute the points of a grid outside any trace: in chunks, and with a checkpoint if asked."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime.progress import counting
from .checkpoint import Checkpoint, restore
from .chunks import Plan, map_chunks, result_types

_BUILD_BYTES = 2**20
_BUILD_POINTS = 128
"""Inputs are built this many at a time, or as many as fill _BUILD_BYTES."""


class Sweep(NamedTuple):
    """Point n is ``function(*static, shared, its input)``."""

    function: Callable[..., Any]
    static: tuple[Any, ...]
    shared: Any
    inputs: Callable[[np.ndarray], Any]
    """The inputs of the points with these numbers, as a batch."""
    sample: Any
    """The inputs of one point, as a batch."""
    size: int
    kinds: Callable[[Any], Sequence[Hashable]] | None = None
    """Of each point in a batch of inputs, if a chunk must hold only points of one kind."""


def run_sweep(
    sweep: Sweep,
    wanted: np.ndarray,
    plan: Plan,
    folder: Any,
    identity: dict[str, Any],
    progress: bool | None,
) -> Any:
    """NumPy arrays over the whole grid, of which the ``wanted`` rows are filled."""
    with contextlib.ExitStack() as stack:
        store, missing, lock = None, wanted, threading.Lock()
        if folder is not None:
            store = stack.enter_context(Checkpoint(folder, identity, sweep.sample))
            records = _records_of(store, sweep, plan.width)
            missing = functools.reduce(np.setdiff1d, (own["number"] for own in records), wanted)
        report = stack.enter_context(counting(len(wanted), len(wanted) - len(missing), progress))

        # This compiles, so all that can be refused or shown comes before it.
        shapes = result_types(sweep.function, sweep.static, sweep.shared, sweep.sample, plan)
        results = jax.tree.map(lambda s: np.zeros((sweep.size, *s.shape), s.dtype), shapes)
        if store is not None:
            store = store.prepare_for(results)
            for own in records:
                restore(results, own)

        def deliver(label: tuple[np.ndarray, Any], part: Any) -> None:
            numbers, inputs = label
            if store is not None:
                store.append(numbers, inputs, part)
            with lock:
                for whole, piece in zip(*map(jax.tree.leaves, (results, part)), strict=True):
                    whole[numbers] = piece[: len(numbers)]
                report(len(numbers))

        parts = _chunks(sweep, missing, plan.width)
        chunks = ((own, own[1]) for part in parts for own in _by_kind(sweep, *part))
        map_chunks(sweep.function, sweep.static, sweep.shared, chunks, deliver, plan)
    return results


def _records_of(store: Checkpoint, sweep: Sweep, width: int) -> list[np.ndarray]:
    """The checkpoint's points, or an error if they are those of another model."""
    records = store.records()
    for own in records:
        for i, (numbers, inputs) in enumerate(_chunks(sweep, own["number"], width)):
            store.require_same_model(own[i * width : i * width + len(numbers)], inputs)
    return records


def _chunks(sweep: Sweep, numbers: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, Any]]:
    """Numbers and inputs. All inputs have one size, so that no shape depends on the grid."""
    each = min(_BUILD_POINTS, _BUILD_BYTES // sum(x.nbytes for x in jax.tree.leaves(sweep.sample)))
    batch = width * max(1, each // width)
    for start in range(0, len(numbers), batch):
        real = numbers[start : start + batch]
        built = jax.tree.map(np.asarray, sweep.inputs(np.resize(real, batch)))
        for first in range(0, len(real), width):
            rows = np.arange(first, min(first + width, len(real)))
            yield real[rows], _taken(built, rows, width)


def _by_kind(sweep: Sweep, numbers: np.ndarray, inputs: Any) -> Iterator[tuple[np.ndarray, Any]]:
    if sweep.kinds is None:
        yield numbers, inputs
        return
    kinds = sweep.kinds(inputs)
    for kind in dict.fromkeys(kinds[: len(numbers)]):
        rows = np.flatnonzero([own == kind for own in kinds[: len(numbers)]])
        yield numbers[rows], _taken(inputs, rows, len(kinds))


def _taken(inputs: Any, rows: np.ndarray, width: int) -> Any:
    """Filled up with NaN, since a flow spends nothing on bad input."""
    inputs = jax.tree.map(lambda x: x[np.resize(rows, width)], inputs)
    for leaf in jax.tree.leaves(inputs):
        leaf[len(rows) :] = np.nan
    return inputs
