"""From a plan and its couplings to the operators that perturb each cluster."""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np

from .._connected.orders import most_blocks
from .._connected.plan import Model, on_blocks_of
from .._kernel.multilinear import Taylor
from .._lattices.connected import MOST_SETS, Clusters, clusters_of
from .._runtime.precision import tolerances
from .._runtime.progress import doing
from .correlations import on_one_and_two
from .plan import Plan, plan_of
from .spectra import BRA, KET, Operators
from .traces import Direction

_COLDER = 16
"""Spectra serve temperatures down to the couplings' size over a power of this."""
_WITHOUT_PAIRS = 4
"""Without probes, so many times more sets fit in a few gigabytes."""
_BITS = 40
"""Couplings that agree to so many share their spectra."""


class Task(NamedTuple):
    """All that the sums depend on, but for numbers."""

    model: Model
    responding: tuple[bool, ...]
    """As in `plan_of`."""
    moving: tuple[int, ...]
    """The parts of the `Split` whose couplings may have a derivative."""
    kind: str
    orders: tuple[int, ...]
    """Both as in `most_blocks`."""

    @property
    def plan(self) -> Plan:
        return plan_of(self.model, self.responding)

    @property
    def blocks(self) -> int:
        """In the largest cluster."""
        return most_blocks(self.plan.network, self.orders[-1], self.kind)

    @property
    def blocks_in_cell(self) -> int:
        return on_blocks_of(self.model).sites.blocks

    @property
    def sites_of_probes(self) -> int:
        """In a block."""
        return next((x.shape[2] for x in self.plan.probes), 0)

    @property
    def is_complex(self) -> bool:
        arrays = *self.plan.split.rests, self.plan.split.fields, *self.plan.probes
        return self.model.dtype.kind == "c" or any(map(np.iscomplexobj, arrays))

    def clusters(self) -> tuple[Clusters, ...]:
        most = MOST_SETS * (1 if self.responding else _WITHOUT_PAIRS)
        with doing("listing clusters"):
            return clusters_of(self.plan.network, self.orders[-1], self.kind, most)

    def shifting(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each observable has a rest, and each part that moves."""
        has_rest, owners = self.plan.split.has_rest, self.plan.split.owners
        return (owners[1:] & has_rest).any(axis=1), has_rest[list(self.moving)]


def directions_of(task: Task, order: int) -> dict[int, Direction]:
    observables, couplings = (np.append(0, x * x.cumsum()) for x in task.shifting())
    by_couplings = {4 << n: Direction(2 + n, couplings) for n in range(order)}
    return dict.fromkeys((BRA, KET), Direction(0, observables)) | by_couplings


def operators_at(
    task: Task, order: int, couplings: Any, probes: list[Any], cold: Any
) -> tuple[Operators, Taylor]:
    """The rests; and the fields, with all `directions_of` the variables."""
    xp, real, plan = cold.__array_namespace__(), cold.dtype, task.plan
    rests, fields, owners = plan.split
    moves = np.eye(len(fields), dtype=real)[list(task.moving)]
    directions = directions_of(task, order)

    def cast(x: np.ndarray) -> Any:
        return xp.asarray(x, np.result_type(real, 1j) if x.dtype.kind == "c" else real)

    def on_axes(weights: Any, *axes: int) -> Any:
        return xp.expand_dims(weights, [i for i in range(2 + order) if i not in axes])

    # What multiplies each part, in each coefficient of the expansion.
    weights = {KET: on_axes(owners[1:] * couplings, 0)}
    for bit, (axis, _) in list(directions.items())[2:]:
        weights[bit] = on_axes(cast(owners[0] * moves), axis)
        if (changes := owners[1:, None] * moves).any():
            weights[BRA | bit] = weights[KET | bit] = on_axes(cast(changes), 0, axis)

    own = owners[0] * couplings
    hamiltonian, field = [xp.tensordot(own, cast(x), 1) for x in rests], own @ cast(fields)
    if task.model.dtype.kind != "c":
        hamiltonian = [x.real for x in hamiltonian]
    shifts, zeeman = {}, {0: on_axes(field.real)}
    for key, whole in weights.items():
        axes, live = {x.axis: x.places for bit, x in directions.items() if bit & key}, whole
        for axis, places in axes.items():
            live = xp.take(live, np.flatnonzero(places[1:]), axis=axis)
        if live.size:
            shifts[key] = [xp.tensordot(live, cast(x), 1) for x in rests]
        zeeman[key] = xp.pad(whole, [(int(i in axes), 0) for i in range(whole.ndim)]) @ cast(fields)
    zeeman[BRA] = zeeman[KET].conj()

    every = [
        xp.tensordot(x, cast(y), 1).swapaxes(0, 1) for x, y in zip(probes, plan.probes, strict=True)
    ]
    responding = [x for x, responds in zip(every, task.responding, strict=True) if responds]
    others = [
        on_one_and_two(x, plan.space.odd)
        for x, responds in zip(every, task.responding, strict=True)
        if not responds
    ]
    singles, pairs = ([x[i] for x in others] for i in range(2))
    tie = _tie(hamiltonian, order, cold)
    return Operators(hamiltonian, shifts, responding, singles, pairs, tie), zeeman


def fingerprint(operators: Operators, graphs: Any) -> bytes:
    """Equal for operators that differ by round-off, as the rests do from one field to the next."""
    found = hashlib.blake2b(repr(jax.tree.structure(operators)).encode())
    for x in jax.tree.leaves((operators, graphs)):
        # The factor keeps plain numbers, such as 1/2, away from where the unit jumps.
        unit = 2.0 ** np.ceil(np.log2(np.pi * float(np.abs(x).max(initial=0)) or 1))
        found.update(
            f"{x.shape}{unit}".encode() + (np.round(x / unit * 2.0**_BITS) + 0.0).tobytes()
        )
    return found.digest()


def _tie(hamiltonian: list[Any], order: int, cold: Any) -> Any:
    """To take levels δ apart as one errs by (βδ)², and to part them by ε/(βδ)^(1 + order)."""
    xp, eps = cold.__array_namespace__(), np.finfo(cold.dtype).eps
    size = xp.stack([xp.abs(x).max() for x in hamiltonian]).max()
    steps = xp.floor(xp.log(xp.maximum(size * cold, 1)) / np.log(_COLDER) + 1e-3)
    share = float(eps) ** (1 / (3 + order)) / _COLDER**steps
    return xp.asarray(size * xp.maximum(share, 100 * tolerances(cold.dtype).degeneracy), cold.dtype)
