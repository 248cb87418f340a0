"""Flows over a grid of couplings."""

import dataclasses
import os
import zlib
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._flow.flow import DEFAULT_MAX_STEPS, admissible
from .._flow.jets import Jet, flow_jet, model_jet
from .._flow.result import Flow
from .._flow.rings import cross_checked
from .._operators.hamiltonian import Hamiltonian, Observables, sites_and_waves
from .._runtime.checks import positive_integer
from .._runtime.devices import all_devices, choose_device
from .._runtime.precision import real_dtype
from .._runtime.programs import driver
from .._runtime.progress import doing
from .._runtime.status import MESSAGES, Status, is_bad_input, is_traced, warn_unless_ok
from .._runtime.tables import Columns, columns_of
from .._step.feasibility import flow_bytes, most_states
from .._step.scheme import Scheme
from .._step.traced_scheme import Schedule, for_values_alone, schedule_of
from .checkpoint import named_leaves
from .chunks import plan, repays_fusing
from .grid import Family, Grid, as_grid
from .hosts import gathered, own_points
from .sweep import Sweep, run_sweep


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
    _axes: ClassVar[dict[str, Any] | None] = None
    """No field, since its arrays have other shapes than the rest."""

    @property
    def grid(self) -> dict[str, Any]:
        """The values of each coupling, by name, in the order of the axes; or at each point."""
        if self._axes is None:
            raise ValueError(
                "This scan has lost its grid, by passing through jit or jax.tree.map. "
                "Use the result of scan itself."
            )
        return self._axes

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

    def _is_list(self) -> bool:
        """Whether several couplings share the one axis of a list of points."""
        return sum(map(np.ndim, (self._axes or {}).values())) > self.status.ndim

    def _columns(self) -> Columns:
        axes, shape = self._axes or {}, self.status.shape
        points: Any = map(np.ravel, axes.values())
        points = points if self._is_list() else np.meshgrid(*points, indexing="ij")
        columns = {name: values.ravel() for name, values in zip(axes, points, strict=True)}
        # A coupling may share its name with a result.
        own = super()._columns() | columns_of(
            "", {"first": self._first, "second": self._second}, shape
        )
        return {f"grid.{n}" if n in own else n: values for n, values in columns.items()} | own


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
    progress: bool | None = None,
    memory: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
) -> Scan:
    """Run `flow` at every point of a grid. The result's arrays have the grid's axes in front.

    A point that fails is flagged in ``status``, and leaves the others alone.

    Args:
        family: a function from couplings to a `Hamiltonian`, written with ``jax.numpy``.
        grid: the values of one coupling, as an array or a list. For several couplings, a
            tuple (by position) or a dict (by keyword) of those: every combination is run.
            For a list of points, a `Points` or a table whose columns are the family's arguments.
        derivatives: 1 or 2 to get ``Scan.first``, or ``Scan.second`` as well.
        chunk: points in one compiled call on a device. By default it suits ``memory``.
        progress: True for a bar, or plain lines in a log; False for silence. By default a long
            scan shows one line on a terminal, like any long call.
        device: one device to use. By default the grid is spread over all the local ones.
        memory: the bytes that the points under way may take on a device; by default half of all.
        checkpoint: a folder that gets each point as it is finished. The same call resumes from it.
        distributed: share the grid among the processes of ``jax.distributed``. Each must make the
            same call, and each gets the whole result.

    The other arguments are those of `flow`.
    """
    grid, real = as_grid(grid, family), real_dtype(precision)
    static = (bool(history), positive_integer(max_steps, "max_steps"), grid.single)
    _check_options(grid, derivatives, memory)
    chunk = None if chunk is None else positive_integer(chunk, "chunk")
    devices = all_devices() if device is None else [choose_device(device, fallback)]

    # The family runs afresh in every scan. Only the flow is compiled and cached, so a family
    # that reads a changed variable is never stale, and a new family costs no compilation.
    def model(point: Any) -> Hamiltonian:
        return admissible(grid.call(family, tuple(point)), scheme, observables, real)

    def build(point: tuple[Any, ...]) -> Jet:
        return model_jet(model, jnp.stack(point), derivatives) if derivatives else (model(point),)

    def inputs(numbers: np.ndarray) -> Jet:
        return jax.vmap(build)(grid.points(numbers))

    with jax.default_device(devices[0]):
        sample = inputs(np.zeros(1, int))
        schedule = schedule_of(scheme, real)
        point_bytes = flow_bytes(sample[0], scheme) * (1 + derivatives * len(grid.axes))
        if is_traced(sample):
            if checkpoint is not None or distributed:
                raise ValueError("A scan under jit, vmap or grad cannot checkpoint or distribute.")
            chunk = plan(devices[:1], grid.size, point_bytes, chunk, memory).chunk
            result = lax.map(
                lambda point: _point(*static, schedule, build(point)),
                grid.points(np.arange(grid.size)),
                batch_size=None if devices[0].platform == "cpu" else chunk,
            )
            return _finished(result, grid, family, scheme)

        identity = _identity(grid, scheme, sample, static)
        wanted = own_points(grid.size, str(identity)) if distributed else np.arange(grid.size)
        layout = plan(
            devices, len(wanted), point_bytes, chunk, memory, most_states(sample[0], scheme)
        )
        layout = layout._replace(fused=repays_fusing(layout, grid.size))
        if layout.fused and not derivatives and devices[0].platform == "cpu":
            schedule = for_values_alone(schedule)
        sweep = Sweep(_point, static, schedule, inputs, sample, grid.size)
        with doing("scan", shown=progress is None):
            result = run_sweep(sweep, wanted, layout, checkpoint, identity, progress)
    result = gathered(result) if distributed else result

    if is_bad_input(result.status).all():
        raise ValueError(f"At every point of the grid, {MESSAGES[Status(result.status[0])]}.")
    result = _finished(result, grid, family, scheme, devices[0])
    warn_unless_ok(result)
    return result


def _check_options(grid: Grid, derivatives: Any, memory: Any) -> None:
    if not isinstance(derivatives, int) or derivatives not in (0, 1, 2):
        raise ValueError(
            f"derivatives is the highest order wanted: 0, 1 or 2, not {derivatives!r}."
        )
    if derivatives and any(axis.dtype.kind == "c" for axis in grid.axes):
        raise ValueError("Derivatives need real couplings. Scan the real and imaginary parts.")
    if memory is not None and not (isinstance(memory, int | float) and 0 < memory < np.inf):
        raise ValueError(f"memory must be a number of bytes, such as 4e9; not {memory!r}.")


@driver(static=3)
def _point(history: bool, max_steps: int, single: bool, schedule: Schedule, jet: Jet) -> Scan:
    result, *derivatives = flow_jet(history, max_steps, schedule, jet)
    result = cross_checked(result, jet[0], schedule[0])
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    tensors = [Derivatives(d.energy, d.gap, d.observables) for d in derivatives]
    if single:
        tensors = jax.tree.map(lambda tensor: tensor.reshape(()), tensors)
    first, second = (*tensors, None, None)[:2]
    return Scan(**fields, _first=first, _second=second)


def _identity(grid: Grid, scheme: Scheme, sample: Jet, static: tuple[Any, ...]) -> dict[str, Any]:
    """What makes two scans the same one, apart from the entries of their Hamiltonians."""
    h = sample[0]
    shapes = {name: leaf.shape[1:] for name, leaf in named_leaves(h).items()}
    symmetries = {name: (s.order, s.reflects) for name, s in h.symmetries.items()}
    axes = [(x.shape, zlib.crc32(x.astype("<c16").tobytes())) for x in map(np.asarray, grid.axes)]
    return {
        "scheme": repr(scheme),
        "grid": [axes, "points"] if grid.paired else axes,
        "model": (shapes, symmetries, h.shapes, h.lattice and h.lattice.bonds, *sites_and_waves(h)),
        "set of options": (*static, len(sample) - 1, h.terms[0].real.dtype.name),
    }


def _finished(result: Scan, grid: Grid, family: Family, scheme: Scheme, device: Any = None) -> Scan:
    result = jax.tree.map(lambda x: x.reshape(grid.shape + x.shape[1:]), result)
    result = result if device is None else jax.device_put(result, device)
    result = dataclasses.replace(result, scheme=scheme)
    object.__setattr__(result, "_axes", dict(zip(grid.labels(family), grid.axes, strict=True)))
    return result
