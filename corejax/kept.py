"""Choices of the states that a block keeps, for ``Scheme(states=...)``."""

from ._renormalization.choices import DensityMatrix, Given, InSectors

__all__ = ["DensityMatrix", "Given", "InSectors"]
