"""Choices of the states that a block keeps, for ``Scheme(states=...)``."""

from ._step.kept_options import DensityMatrix, Given, InSectors

__all__ = ["DensityMatrix", "Given", "InSectors"]
