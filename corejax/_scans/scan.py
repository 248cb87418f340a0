"""Flows or solutions, over a grid of couplings."""

import dataclasses
import os
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._connected.sums import states_of_each
from .._expansion.each_box import SMALL
from .._expansion.scheme import is_connected
from .._flow.flow import DEFAULT_MAX_STEPS, admissible
from .._flow.jets import Jet, flow_jet, model_jet
from .._flow.rings import cross_checked
from .._operators.hamiltonian import Hamiltonian, Observables, sites_and_waves
from .._runtime.checks import positive_integer
from .._runtime.devices import all_devices, choose_device, placed
from .._runtime.hosts import gathered, own_points
from .._runtime.precision import real_dtype
from .._runtime.programs import driver
from .._runtime.progress import doing
from .._runtime.status import MESSAGES, Status, is_bad_input, is_traced, warn_unless_ok
from .._solve.solve import Method, size_of, solvable
from .._step.feasibility import flow_bytes, most_states
from .._step.scheme import Scheme
from .._step.traced_scheme import Schedule, for_values_alone, schedule_of
from .._thermal.solve import heatable, size_of_trace
from .._thermal.thermal import as_temperatures
from .checkpoint import named_leaves
from .chunks import batches, plan, repays_fusing
from .grid import Family, Grid, as_grid
from .padding import trimmed
from .results import Scan, on_grid
from .solved_points import solved_point
from .sweep import Sweep, run_sweep
from .thermal_points import thermal_point


def scan(
    family: Family,
    grid: Any,
    scheme: Scheme | Method,
    *,
    temperatures: Any = None,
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
) -> Any:
    """Run `flow` all over a grid, or `solve` for an `Expansion`, a `Series` or `Rings`.

    The result is a `Scan`, a `Solution` or a `Thermal`, whose arrays have the grid's axes in front.
    A point that fails is flagged in ``status``, and leaves the others alone.

    Args:
        family: a function from couplings to a `Hamiltonian`, written with ``jax.numpy``.
        grid: the values of one coupling, as an array or a list. For several couplings, a
            tuple (by position) or a dict (by keyword) of those: every combination is run.
            For a list of points, a `Points` or a table whose columns are the family's arguments.
        temperatures: to run `thermal` at these, with an `Expansion`. Points that differ only in a
            field which commutes with H share their spectra.
        derivatives: 1 or 2 to get ``Scan.first``, or ``Scan.second`` as well. A `Solution` has
            their bars too, in ``first_error`` and ``second_error``.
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
    if isinstance(scheme, Method) and history:
        raise ValueError("Only a flow takes steps, and has a history. Sums have partial_sums.")
    chunk = None if chunk is None else positive_integer(chunk, "chunk")
    checked: Any = solvable if isinstance(scheme, Method) else admissible
    if temperatures is not None:
        checked, temperatures = heatable, as_temperatures(temperatures, real)
    devices = all_devices() if device is None else [choose_device(device, fallback)]

    # The family runs afresh in every scan. Only the flow is compiled and cached, so a family
    # that reads a changed variable is never stale, and a new family costs no compilation.
    def model(point: Any) -> Hamiltonian:
        return checked(grid.call(family, tuple(point)), scheme, observables, real)

    def build(point: tuple[Any, ...]) -> Jet:
        return model_jet(model, jnp.stack(point), derivatives) if derivatives else (model(point),)

    def inputs(numbers: np.ndarray) -> Jet:
        return jax.vmap(build)(grid.points(numbers))

    with jax.default_device(devices[0]):
        sample = inputs(np.zeros(1, int))
        if isinstance(scheme, Method):
            solve: Any = solved_point if temperatures is None else thermal_point
            sized: Any = size_of if temperatures is None else size_of_trace
            sweep = Sweep(solve, (scheme, grid.single), temperatures, inputs, sample, grid.size)
            point_bytes, states = sized(jax.tree.map(lambda x: x[0], sample[0]), scheme)
        else:
            sweep = Sweep(_point, static, schedule_of(scheme, real), inputs, sample, grid.size)
            point_bytes, states = flow_bytes(sample[0], scheme), most_states(sample[0], scheme)
        point_bytes *= 1 + derivatives * len(grid.axes)
        if is_traced((sample, temperatures)):
            if checkpoint is not None or distributed:
                raise ValueError("A scan under jit, vmap or grad cannot checkpoint or distribute.")
            chunk = plan(devices[:1], grid.size, point_bytes, chunk, memory).chunk
            result = lax.map(
                lambda point: sweep.function(*sweep.static, sweep.shared, build(point)),
                grid.points(np.arange(grid.size)),
                batch_size=None if devices[0].platform == "cpu" else chunk,
            )
            return _finished(result, grid, family, scheme)

        identity = _identity(grid, scheme, sample, static, temperatures)
        wanted = own_points(grid.size, str(identity)) if distributed else np.arange(grid.size)
        # The sectors of a solution's large clusters fill a device, one point at a time.
        flows = not isinstance(scheme, Method)
        alone = not flows and states > SMALL
        chunk = chunk or (1 if alone else None)
        layout = plan(devices, len(wanted), point_bytes, chunk, memory, states, flows)
        fused = flows and repays_fusing(layout, grid.size)
        layout = layout._replace(fused=fused, workers=1 if alone else layout.workers)
        if layout.fused and not derivatives and devices[0].platform == "cpu":
            sweep = sweep._replace(shared=for_values_alone(sweep.shared))
        if batches(layout) and temperatures is None and is_connected(scheme):
            sweep = sweep._replace(kinds=lambda jets: states_of_each(jets[0], scheme))
        with doing("scan", shown=progress is None):
            result = run_sweep(sweep, wanted, layout, checkpoint, identity, progress)
    result = trimmed(gathered(result) if distributed else result)

    if is_bad_input(result.status).all():
        raise ValueError(f"At every point of the grid, {MESSAGES[Status(result.status.flat[0])]}.")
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
    return on_grid(Scan, result, single, derivatives)


def _identity(
    grid: Grid, scheme: Any, sample: Jet, static: tuple[Any, ...], temperatures: Any
) -> dict[str, Any]:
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
        "list of temperatures": None if temperatures is None else temperatures.tolist(),
    }


def _finished(result: Any, grid: Grid, family: Family, scheme: Any, device: Any = None) -> Any:
    result = jax.tree.map(lambda x: x.reshape(grid.shape + x.shape[1:]), result)
    result = result if device is None else placed(result, device)
    result = dataclasses.replace(result, scheme=scheme)
    object.__setattr__(result, "_axes", dict(zip(grid.labels(family), grid.axes, strict=True)))
    return result
