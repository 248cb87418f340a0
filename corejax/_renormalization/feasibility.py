"""Whether a scheme can renormalize a Hamiltonian, and what memory that takes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from .._description.chain import blocks_touched
from .._description.hamiltonian import Hamiltonian, longest_term
from .._kernel.memory import require_room
from .choices import DensityMatrix, Given, InSectors
from .scheme import Scheme
from .solver import require_solvable, solver_bytes

_COUNTED_SITES = 10_000
"""Larger clusters are sized as this one, since even their number of states is costly."""


class _Stage(NamedTuple):
    """A scheme, and the lattice that it meets."""

    scheme: Scheme
    dimension: int
    longest: int

    def states(self, blocks: int) -> int:
        return self.dimension ** min(self.scheme.block * blocks, _COUNTED_SITES)

    @property
    def cluster(self) -> tuple[str, int, int, int]:
        """The largest cluster's solver, states, kept states and entries in a row."""
        s = self.scheme
        blocks, longest = (min(n, _COUNTED_SITES) for n in (s.range, self.longest))
        entries = s.block * s.range * self.dimension**longest // 2
        return "dense" if s.time else s.solver, self.states(s.range), s.keep**blocks, entries


def flow_bytes(h: Hamiltonian, scheme: Scheme) -> int:
    """About how much memory one flow needs."""
    return max(solver_bytes(*stage.cluster, h.terms[0].dtype) for stage in _stages(h, scheme, True))


def check_scheme(h: Hamiltonian, scheme: Any, iterated: bool) -> None:
    """Raise unless ``scheme`` can renormalize ``h``, once or again and again."""
    if not isinstance(scheme, Scheme):
        raise TypeError(f"Expected a Scheme(block, keep, range), not {type(scheme).__name__}.")
    if scheme.first and not iterated:
        raise ValueError("A single step cannot use first. Pass the scheme of that step alone.")
    stages = list(_stages(h, scheme, iterated))
    _check_block(stages[0])
    if iterated and scheme.block == 1 and scheme.keep > 1:
        raise ValueError(
            "With block=1 the lattice never gets coarser, so a flow cannot end. "
            "Use a block of 2 or more, or take a single step with renormalize or first."
        )
    for stage in stages:
        _check_block(stage)
        _check_choice(stage, h)
        check_reach(stage.longest, stage.scheme.block, stage.scheme.range)
        what = f"A cluster of {stage.scheme.block * stage.scheme.range} sites"
        require_solvable(*stage.cluster, h.terms[0].dtype, what, "Lower block, range or keep.")
        require_room(stage.states(1), h.terms[0].dtype, "A block", "Use a smaller one.")


def check_reach(longest: int, block: int, reach: int) -> None:
    # Range 1 asks for isolated blocks outright. It is computed, and flagged.
    needed = blocks_touched(longest, block)
    if 1 < reach < needed:
        raise ValueError(
            f"A term on {longest} sites can touch {needed} blocks of {block}, so "
            f"range={reach} would drop it. Use range={needed}, or a larger block."
        )


def _stages(h: Hamiltonian, scheme: Scheme, iterated: bool) -> Iterator[_Stage]:
    lattice = h.terms[0].shape[-1], longest_term(h)
    # The last scheme meets what came before it, and then its own result.
    for one in (*scheme.first, *(1 + iterated) * [scheme]):
        yield _Stage(one, *lattice)
        lattice = one.keep, one.range


def _check_block(stage: _Stage) -> None:
    if stage.scheme.keep > stage.states(1):
        raise ValueError(
            f"keep={stage.scheme.keep} is more than the {stage.states(1)} states of a block of "
            f"{stage.scheme.block} site(s). Lower keep, or enlarge the block."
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
            if name not in h.symmetries:
                raise ValueError(
                    f"{name!r} is none of the declared symmetries {list(h.symmetries)}. "
                    "Declare it with Hamiltonian.with_symmetries."
                )
            if h.symmetries[name].order and any(charge % 1 for charge in charges):
                raise ValueError(
                    f"The charges under {name!r} must be whole numbers, not {charges}."
                )
