"""A table of a block's levels, from which to choose the states to keep."""

import dataclasses
import itertools
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from .._exact.patches import PatchLevel, PatchLevels, require_patch
from .._lattices.blocking import Block, block_or_groups, blocking_of, sites_in_block
from .._lattices.cluster_shapes import roundest
from .._lattices.groups import Groups
from .._operators.formula import spin_in
from .._operators.hamiltonian import (
    Hamiltonian,
    declared_spin,
    geometry_of,
    input_status,
    known_parity,
    prepared,
)
from .._operators.pieces import sparse_sum
from .._operators.terms import spread
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.memory import count_states, require_room
from .._runtime.precision import real_dtype, tolerances
from .._runtime.progress import doing
from .._runtime.status import is_traced
from .._runtime.tables import Columns, as_html, as_text
from .._runtime.threads import blas_threads
from .._step.kept_options import Given
from .block_labels import REPRESENTATION, SPIN, in_multiplets, rows_of

_MOST_GROUND_STATES = 64


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BlockLevels:
    """The result of `block_levels`, which prints as a table. Each array has an entry for each row.

    A row holds the states of one energy that share all their labels.

    Attributes:
        energies: rising.
        counts: how many states each row has.
        spins: the total spin; NaN if the terms conserve none.
        charges: under each declared symmetry by name, as in `kept.InSectors`. NaN stands where the
            states of a row differ in it, as those of a multiplet do in Sz.
        representations: Mulliken's label under the block's rotations and reflections. B1 is even
            under the mirror nearest to the x axis. On a chain they are "even" and "odd".
        weights: the share of each row in the reduced density matrix of the larger cluster.
    """

    energies: np.ndarray
    counts: np.ndarray
    spins: np.ndarray
    charges: dict[str, np.ndarray]
    representations: tuple[str, ...]
    weights: np.ndarray
    _vectors: tuple[np.ndarray, ...]

    def kept(self, rows: Iterable[int]) -> Given:
        """The states of these rows, in their order, for ``Scheme(states=...)``.

        Each multiplet runs from m = s down, with Condon and Shortley's phases.
        """
        chosen = list(rows) if isinstance(rows, Iterable) else []
        inside = all(isinstance(i, int | np.integer) and 0 <= i < len(self.counts) for i in chosen)
        if not chosen or not inside or len(set(chosen)) < len(chosen):
            raise ValueError(
                f"rows must list different numbers from 0 to {len(self.counts) - 1}, not {rows!r}."
            )
        return Given(np.hstack([self._vectors[i] for i in chosen]))

    def __repr__(self) -> str:
        return as_text(self._columns())

    def _repr_html_(self) -> str:
        return as_html("BlockLevels", self._columns(), [], len(self.counts))

    def _columns(self) -> Columns:
        def halves(values: Any) -> list[str]:
            return ["" if np.isnan(x) else str(Fraction(float(x))) for x in values]

        columns: dict[str, Any] = {
            "row": range(len(self.counts)),
            "energy": [f"{x + 0.0:.6f}" for x in np.round(self.energies, 6)],
            "states": self.counts.tolist(),
            "keep": np.cumsum(self.counts).tolist(),
            "spin": halves(self.spins),
            **{f"[{name}]": halves(values) for name, values in self.charges.items()},
            "symmetry": self.representations,
            "weight": [f"{x:.4f}" for x in np.abs(self.weights)],
        }
        texts = {name: np.array(list(map(str, values))) for name, values in columns.items()}
        return {name: values for name, values in texts.items() if any(values)}


def block_levels(
    hamiltonian: Hamiltonian, block: Block | Groups, count: int = 8, *, blocks: int = 2
) -> BlockLevels:
    """The ``count`` lowest levels of a block, with their labels and weights, outside any trace.

    Good states to keep end below a gap, and hold nearly all the weight.

    Args:
        block: as in `Scheme`. Of `Groups`, the first is taken.
        blocks: the weights are those in the ground states of the most compact cluster of so many.
    """
    h, block = prepared(hamiltonian, None, real_dtype()), block_or_groups(block)
    count, blocks = positive_integer(count, "count"), positive_integer(blocks, "blocks")
    if is_traced(h):
        raise ValueError("block_levels is for known couplings, outside jit, grad and vmap.")
    geometry = geometry_of(h)
    raise_if_bad_input(input_status(h), "hamiltonian")
    d, sites = len(h.terms[0]), sites_in_block(geometry.lattice, block)
    require_room(count_states(d, sites), h.terms[0].dtype, "A block", "Use a smaller one.")
    require_patch(d, sites * blocks, 1, "Lower blocks.")

    with doing("block_levels"):
        blocking, terms = blocking_of(geometry.lattice, block), tuple(map(np.asarray, h.terms))
        patch = geometry.patch(blocking.tile[:sites], len(terms))
        matrix = sparse_sum(patch, terms, known_parity(h))
        raising = spin_in(terms, known_parity(h), declared_spin(h))
        rows = list(itertools.islice(rows_of(h, blocking, matrix, raising), count))
        density = _density(h, block, blocks)

    def column(label: Any) -> np.ndarray:
        return np.array([row.labels.get(label, np.nan) for row in rows])

    return BlockLevels(
        np.array([row.energy for row in rows]),
        np.array([len(row.states.T) for row in rows]),
        column(SPIN),
        {name: column(name) for name in h.symmetries},
        tuple(row.labels.get(REPRESENTATION, "") for row in rows),
        np.array([np.vdot(row.states, density @ row.states).real for row in rows]),
        tuple(in_multiplets(raising, row.states) for row in rows),
    )


def _density(h: Hamiltonian, block: Block | Groups, blocks: int) -> np.ndarray:
    """As `kept.DensityMatrix` takes it, with one target."""
    scale, parts = float(spread(h.terms)) or 1, []
    terms = [np.asarray(x - x[0, 0] * np.eye(len(x))) / (scale + np.float64(0)) for x in h.terms]
    tolerance = tolerances(h.terms[0].dtype)
    for patch, middles in roundest(geometry_of(h), len(terms), block, blocks):
        periods = len(patch.cells[0]) * [1]
        cluster = PatchLevels(patch, periods, terms, known_parity(h), tolerance.symmetry)
        with blas_threads(1):
            ground = _ground_states(cluster, tolerance.resolution)
        places = np.arange(patch.sites).reshape(blocks, -1)[middles].tolist()
        parts.append(sum(level.density(places) for level in ground) / len(ground) / len(places))
    return np.asarray(np.mean(parts, axis=0))


def _ground_states(cluster: PatchLevels, tolerance: float) -> list[PatchLevel]:
    for count in range(2, _MOST_GROUND_STATES + 2):
        found = cluster.lowest(count)
        ground = [level for level in found if level.energy <= found[0].energy + tolerance]
        if len(ground) < count:
            return ground
    raise ValueError(
        f"The cluster has over {_MOST_GROUND_STATES} ground states, so its weights say little. "
        "Add a coupling that lifts them, or change blocks."
    )
