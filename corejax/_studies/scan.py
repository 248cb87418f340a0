"""Flows over a grid of couplings."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

from .._description.hamiltonian import Hamiltonian, Observables, prepared
from .._kernel.devices import choose_device
from .._kernel.memory import dense_bytes
from .._kernel.precision import real_dtype
from .._kernel.status import MESSAGES, Status, is_bad_input, is_traced, warn_unless_ok
from .._renormalization.flow import DEFAULT_MAX_STEPS, run_flow
from .._renormalization.results import Flow
from .._renormalization.scheme import Scheme, check_scheme, largest_cluster, positive_integer
from .chunks import map_chunks, plan
from .grid import Family, Grid, as_grid

_BUILD_BYTES = 2**20
_BUILD_POINTS = 128
"""Hamiltonians are built this many at a time, or as many as fill _BUILD_BYTES."""


def scan(
    family: Family,
    grid: Any,
    scheme: Scheme,
    *,
    observables: Observables | None = None,
    history: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    precision: str | None = None,
    device: Any = None,
    fallback: bool = True,
    chunk: int | None = None,
    progress: bool = False,
) -> Flow:
    """Run `flow` at every point of a grid. The result's arrays have the grid's axes in front.

    A point that fails is flagged in ``status``, and leaves the others alone.

    Args:
        family: a function from couplings to a `Hamiltonian`, written with ``jax.numpy``.
        grid: the values of one coupling, as an array or a list. For several couplings, a
            tuple (by position) or a dict (by keyword) of those: every combination is run.
        chunk: points in one compiled call. By default it suits the device and its memory.
        progress: show a progress bar.

    The other arguments are those of `flow`.
    """
    grid, real = as_grid(grid), real_dtype(precision)
    static = (scheme, bool(history), positive_integer(max_steps, "max_steps"))
    chunk = None if chunk is None else positive_integer(chunk, "chunk")
    device = choose_device(device, fallback)

    # The family runs afresh in every scan. Only the flow is compiled and cached, so a family
    # that reads a changed variable is never stale, and a new family costs no compilation.
    def build(point: tuple[Any, ...]) -> Hamiltonian:
        h = prepared(grid.call(family, point), observables, real)
        check_scheme(h, scheme, iterated=True)
        return h

    with jax.default_device(device):
        sample = jax.vmap(build)(grid.points(np.zeros(1, int)))
        point_bytes = dense_bytes(largest_cluster(sample, scheme, True), sample.terms[0].dtype)
        chunk, workers = plan(device, grid.size, point_bytes, chunk)
        if is_traced(sample):
            every = grid.points(np.arange(grid.size))
            result = lax.map(lambda point: _point(*static, build(point)), every, batch_size=chunk)
            return _shaped(result, grid)

        each = min(_BUILD_POINTS, _BUILD_BYTES // sum(x.nbytes for x in jax.tree.leaves(sample)))
        inputs = _inputs(build, grid, chunk, chunk * max(1, each // chunk), device)
        result = _collected(map_chunks(_point, static, inputs, workers), grid.size, progress)

    if is_bad_input(result.status).all():
        raise ValueError(f"At every point of the grid, {MESSAGES[Status(result.status[0])]}.")
    result = jax.device_put(_shaped(result, grid), device)
    warn_unless_ok(result)
    return result


def _point(scheme: Scheme, history: bool, max_steps: int, h: Hamiltonian) -> Flow:
    return run_flow(h, scheme, history, max_steps)


def _inputs(
    build: Callable[[Any], Any], grid: Grid, chunk: int, batch: int, device: Any
) -> Iterator[Any]:
    """The grid's Hamiltonians in chunks of one size, so that no shape depends on the grid."""
    for start in range(0, grid.size, batch):
        numbers = np.arange(start, start + batch)
        built = jax.tree.map(np.array, jax.vmap(build)(grid.points(numbers % grid.size)))
        for leaf in jax.tree.leaves(built):
            leaf[numbers >= grid.size] = np.nan  # The flow spends nothing on bad input.
        for first in range(0, min(batch, grid.size - start), chunk):
            part = functools.partial(np.take, indices=np.arange(first, first + chunk), axis=0)
            yield jax.device_put(jax.tree.map(part, built), device)


def _collected(parts: Iterator[Any], size: int, progress: bool) -> Any:
    from tqdm.auto import tqdm

    leaves: list[np.ndarray] = []
    done = 0
    with tqdm(total=size, unit="point", disable=not progress) as bar:
        for part in parts:
            new, structure = jax.tree.flatten(part)
            leaves = leaves or [np.empty((size, *x.shape[1:]), x.dtype) for x in new]
            count = min(len(new[0]), size - done)
            for whole, piece in zip(leaves, new, strict=True):
                whole[done : done + count] = piece[:count]
            done += count
            bar.update(count)
    return jax.tree.unflatten(structure, leaves)


def _shaped(result: Any, grid: Grid) -> Any:
    return jax.tree.map(lambda x: x.reshape(grid.shape + x.shape[1:]), result)
