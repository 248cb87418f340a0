"""The kinds of ground state that `solve` tells apart."""

import enum


class Phase(enum.IntEnum):
    """The values of a `Solution`'s ``phase``."""

    UNKNOWN = 0
    """The clusters are too small to tell."""
    DISORDERED = 1
    """One ground state below a gap. That includes the Haldane phase."""
    ORDERED = 2
    """Several ground states, which an operator on one site tells apart."""
    DIMERIZED = 3
    """Several ground states of a chain that differ in their bonds alone."""
    GAPLESS = 4
    """No gap can be told from zero, and no order is seen."""
