"""The structure of a step, which is worked out before any number is."""

from typing import NamedTuple

from .._lattices.blocking import Block, Blocking, blocking_of
from .._lattices.cluster_shapes import Clusters, expansion_of
from .._lattices.groups import Groups
from .._lattices.lattice import Geometry
from .._lattices.point_group import Action, PointGroupElement, action_of


class Tiling(NamedTuple):
    """A lattice whose operators have up to ``terms`` terms, cut into blocks and clusters."""

    geometry: Geometry
    terms: int
    block: Block | Groups
    range: int
    diameter: float | None

    @property
    def blocking(self) -> Blocking:
        return blocking_of(self.geometry.lattice, self.block)

    @property
    def expansion(self) -> Clusters:
        return expansion_of(self.geometry, self.terms, self.blocking, self.range, self.diameter)

    def action(self, element: PointGroupElement) -> Action:
        """On the terms of the old lattice."""
        return action_of(self.geometry.first(self.terms), element)
