"""Flows over a grid of couplings."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._description.hamiltonian import Hamiltonian, Observables
from .._kernel.devices import choose_device
from .._kernel.precision import real_dtype
from .._kernel.status import MESSAGES, Status, is_bad_input, is_traced, warn_unless_ok
from .._renormalization.flow import DEFAULT_MAX_STEPS, admissible
from .._renormalization.results import Flow
from .._renormalization.rules import schedule_of
from .._renormalization.scheme import Scheme, flow_bytes, positive_integer
from .chunks import map_chunks, plan
from .grid import Family, Grid, as_grid
from .jets import Jet, flow_jet, model_jet

_BUILD_BYTES = 2**20
_BUILD_POINTS = 128
"""Hamiltonians are built this many at a time, or as many as fill _BUILD_BYTES."""


class Derivatives(NamedTuple):
    energy: Array
    gap: Array
    observables: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scan(Flow):
    """The result of `scan`: a `Flow` whose arrays have the grid's axes in front."""

    _first: Derivatives | None = dataclasses.field(repr=False)
    _second: Derivatives | None = dataclasses.field(repr=False)

    @property
    def first(self) -> Derivatives:
        """The first derivatives of ``.energy``, ``.gap`` and ``.observables``.

        For a tuple or dict of n couplings, a last axis of n runs over them, in their order.
        """
        if self._first is None:
            raise ValueError("First derivatives were not computed. Pass derivatives=1.")
        return self._first

    @property
    def second(self) -> Derivatives:
        """The second derivatives; for n couplings, with two last axes of n."""
        if self._second is None:
            raise ValueError("Second derivatives were not computed. Pass derivatives=2.")
        return self._second


def scan(
    family: Family,
    grid: Any,
    scheme: Scheme,
    *,
    derivatives: int = 0,
    observables: Observables | None = None,
    history: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    precision: str | None = None,
    device: Any = None,
    fallback: bool = True,
    chunk: int | None = None,
    progress: bool = False,
) -> Scan:
    """Run `flow` at every point of a grid. The result's arrays have the grid's axes in front.

    A point that fails is flagged in ``status``, and leaves the others alone.

    Args:
        family: a function from couplings to a `Hamiltonian`, written with ``jax.numpy``.
        grid: the values of one coupling, as an array or a list. For several couplings, a
            tuple (by position) or a dict (by keyword) of those: every combination is run.
        derivatives: 1 or 2 to get ``Scan.first``, or ``Scan.second`` as well.
        chunk: points in one compiled call. By default it suits the device and its memory.
        progress: show a progress bar.

    The other arguments are those of `flow`.
    """
    grid, real = as_grid(grid), real_dtype(precision)
    static = (scheme, bool(history), positive_integer(max_steps, "max_steps"), grid.single)
    if not isinstance(derivatives, int) or derivatives not in (0, 1, 2):
        raise ValueError(
            f"derivatives is the highest order wanted: 0, 1 or 2, not {derivatives!r}."
        )
    if derivatives and any(axis.dtype.kind == "c" for axis in grid.axes):
        raise ValueError("Derivatives need real couplings. Scan the real and imaginary parts.")
    chunk = None if chunk is None else positive_integer(chunk, "chunk")
    device = choose_device(device, fallback)

    # The family runs afresh in every scan. Only the flow is compiled and cached, so a family
    # that reads a changed variable is never stale, and a new family costs no compilation.
    def model(point: Any) -> Hamiltonian:
        return admissible(grid.call(family, tuple(point)), scheme, observables, real)

    def build(point: tuple[Any, ...]) -> Jet:
        return model_jet(model, jnp.stack(point), derivatives) if derivatives else (model(point),)

    with jax.default_device(device):
        sample = jax.vmap(build)(grid.points(np.zeros(1, int)))
        h = sample[0]
        point_bytes = flow_bytes(h, scheme)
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


def _point(scheme: Scheme, history: bool, max_steps: int, single: bool, jet: Jet) -> Scan:
    schedule = schedule_of(scheme, jet[0].terms[0].real.dtype)
    result, *derivatives = flow_jet(schedule, history, max_steps, jet)
    result = dataclasses.replace(result, scheme=scheme)
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    tensors = [Derivatives(d.energy, d.gap, d.observables) for d in derivatives]
    if single:
        tensors = jax.tree.map(lambda tensor: tensor.reshape(()), tensors)
    first, second = (*tensors, None, None)[:2]
    return Scan(**fields, _first=first, _second=second)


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
    with tqdm(total=size, desc="compiling", unit="point", disable=not progress) as bar:
        for part in parts:
            new, structure = jax.tree.flatten(part)
            leaves = leaves or [np.empty((size, *x.shape[1:]), x.dtype) for x in new]
            count = min(len(new[0]), size - done)
            for whole, piece in zip(leaves, new, strict=True):
                whole[done : done + count] = piece[:count]
            done += count
            bar.set_description("scanning", refresh=False)
            bar.update(count)
    return jax.tree.unflatten(structure, leaves)


def _shaped(result: Any, grid: Grid) -> Any:
    return jax.tree.map(lambda x: x.reshape(grid.shape + x.shape[1:]), result)
