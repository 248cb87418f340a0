"""Whether a scheme can renormalize a Hamiltonian, and what memory that takes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._lattices.blocking import blocking_of, sites_in_block
from .._lattices.lattice import Geometry, require_shapes
from .._operators.assembly import require_terms
from .._operators.hamiltonian import Hamiltonian, geometry_of, most_terms
from .._runtime.memory import count_states, require_bytes, require_room
from .cluster_solver import require_solvable, solver_bytes
from .kept_options import DensityMatrix, Given, InSectors
from .scheme import Scheme

_SERIES_COPIES = 12
"""A rough count, of the wave operator: for a cluster's images, and for products of series."""


class _Stage(NamedTuple):
    """A scheme, and the lattice that it meets."""

    scheme: Scheme
    geometry: Geometry
    dimension: int
    terms: int

    @property
    def block(self) -> int:
        return sites_in_block(self.geometry.lattice, self.scheme.block)

    def states(self, blocks: int) -> int:
        return count_states(self.dimension, self.block * blocks)

    @property
    def cluster(self) -> tuple[str, int, int, int]:
        """The largest cluster's solver, states, kept states and entries in a row."""
        s = self.scheme
        shifts = sum(self.dimension ** len(shape) for shape in self.geometry.first(self.terms))
        entries = self.block * s.range * shifts // (4 * len(self.geometry.lattice.basis))
        kept = count_states(s.keep, s.range)
        return "dense" if s.time else s.solver, self.states(s.range), kept, entries

    def bytes(self, dtype: Any) -> int:
        """About what its largest cluster needs."""
        if not self.scheme.order:
            return solver_bytes(*self.cluster, dtype)
        _, states, kept, entries = self.cluster
        orders = self.scheme.order + 1
        numbers = states * (_SERIES_COPIES * orders * kept + 2 * entries) + 4 * (orders * kept) ** 2
        return numbers * np.dtype(dtype).itemsize

    @property
    def coarse(self) -> Geometry:
        return Geometry(
            blocking_of(self.geometry.lattice, self.scheme.block).coarse, self.scheme.diameter
        )


def flow_bytes(h: Hamiltonian, scheme: Scheme) -> int:
    """About how much memory one flow needs."""
    return max(stage.bytes(h.terms[0].dtype) for stage in _stages(h, scheme, True))


def most_states(h: Hamiltonian, scheme: Scheme) -> int:
    """Of any cluster in a flow."""
    return max(stage.states(stage.scheme.range) for stage in _stages(h, scheme, True))


def check_scheme(h: Hamiltonian, scheme: Any, iterated: bool) -> None:
    """Raise unless ``scheme`` can renormalize ``h``, once or again and again."""
    if not isinstance(scheme, Scheme):
        raise TypeError(f"Expected a Scheme(block, keep, range), not {type(scheme).__name__}.")
    if iterated and len(geometry_of(h).lattice.vectors) > 2:
        raise ValueError(
            "Flows are for chains and planes. Use solve(h) in 3D, or one step with renormalize."
        )
    if scheme.first and not iterated:
        raise ValueError("A single step cannot use first. Pass the scheme of that step alone.")
    for stage in _stages(h, scheme, iterated):
        _check_block(stage)
        if iterated and stage.scheme is scheme and stage.block == 1 and scheme.keep > 1:
            raise ValueError(
                "With block=1 the lattice never gets coarser, so a flow cannot end. "
                "Use a block of 2 or more, or take a single step with renormalize or first."
            )
        _check_choice(stage, h)
        what = f"A cluster of {stage.block * stage.scheme.range} sites"
        dtype, remedy = h.terms[0].dtype, "Lower block, range or keep."
        if stage.scheme.order:
            require_bytes(stage.bytes(dtype), stage.states(stage.scheme.range), what, remedy)
        else:
            require_solvable(*stage.cluster, dtype, what, remedy)
        require_room(stage.states(1), h.terms[0].dtype, "A block", "Use a smaller one.")
        _check_clusters(stage)
        _check_terms(stage)
        if iterated and stage.scheme is scheme and scheme.keep > 1:
            _check_repeatable(stage)


def check_reach(longest: int, block: int, reach: int) -> None:
    # Range 1 asks for isolated blocks outright. It is computed, and flagged.
    needed = 1 + -(-(longest - 1) // block)
    if 1 < reach < needed:
        raise ValueError(
            f"A term on {longest} sites can touch {needed} blocks of {block}, so "
            f"range={reach} would drop it. Use range={needed}, or a larger block."
        )


def _stages(h: Hamiltonian, scheme: Scheme, iterated: bool) -> Iterator[_Stage]:
    lattice = geometry_of(h), h.terms[0].shape[-1], most_terms(h)
    # The last scheme meets what came before it, and then its own result.
    for one in (*scheme.first, *(1 + (iterated and scheme.keep > 1)) * [scheme]):
        yield (stage := _Stage(one, *lattice))
        lattice = stage.coarse, one.keep, len(stage.coarse.shapes(one.range))


def _check_clusters(stage: _Stage) -> None:
    scheme, remedy = stage.scheme, "Lower range or keep."
    if not stage.geometry.is_chain:
        require_shapes(stage.coarse, scheme.range, str(scheme), "Lower range, or set a diameter.")
    require_terms(stage.coarse, scheme.keep, scheme.range, "The longest new term", remedy)


def _check_terms(stage: _Stage) -> None:
    scheme, lattice = stage.scheme, stage.geometry.lattice
    if stage.geometry.is_chain:
        return check_reach(stage.terms, stage.block, scheme.range)
    blocking, clusters = blocking_of(lattice, scheme.block), set(stage.coarse.shapes(scheme.range))
    for shape in stage.geometry.first(stage.terms) if scheme.range > 1 else ():
        if missing := set(blocking.touched(shape)) - clusters:
            needed = max(map(len, missing))
            remedy = f"range={needed}" if needed > scheme.range else "a larger diameter"
            raise ValueError(
                f"A term on {list(map(lattice.position, shape))} can touch {needed} blocks that "
                f"form no cluster of this scheme, which would drop it. Use {remedy}."
            )


def _check_repeatable(stage: _Stage) -> None:
    if stage.coarse.lattice != stage.geometry.lattice:
        raise ValueError(
            "These blocks form a lattice of another kind or shape, so the step cannot be repeated. "
            "Use renormalize or keep=1, or put this scheme in the first of one for the new lattice."
        )


def _check_block(stage: _Stage) -> None:
    if stage.scheme.keep > stage.states(1):
        raise ValueError(
            f"keep={stage.scheme.keep} is more than the {stage.states(1)} states of a block of "
            f"{stage.block} site(s). Lower keep, or enlarge the block."
        )


def _check_choice(stage: _Stage, h: Hamiltonian) -> None:
    choice = stage.scheme.states
    if isinstance(choice, Given) and len(choice.vectors) != stage.states(1):
        raise ValueError(
            f"The given vectors have {len(choice.vectors)} entries, but a block has "
            f"{stage.states(1)} states. To use them in one step alone, put their scheme in first."
        )
    if isinstance(choice, DensityMatrix):
        what = "The cluster of the density matrix"
        require_room(stage.states(choice.blocks), h.terms[0].dtype, what, "Use fewer blocks.")
    if isinstance(choice, InSectors):
        for name, charges in choice.charges:
            check_charges(h, name, charges)


def check_charges(h: Hamiltonian, name: str, charges: tuple[float, ...]) -> None:
    if name not in h.symmetries:
        raise ValueError(
            f"{name!r} is none of the declared symmetries {list(h.symmetries)}. "
            "Declare it with Hamiltonian.with_symmetries."
        )
    if h.symmetries[name].order and any(charge % 1 for charge in charges):
        raise ValueError(f"The charges under {name!r} must be whole numbers, not {charges}.")
