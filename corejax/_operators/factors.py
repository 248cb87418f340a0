"""One named operator on one site, and products of them."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple


class Factor(NamedTuple):
    position: tuple[int, ...]
    """The cell's coordinates, then the site within it if there are several."""
    name: str
    site: Any
    """The `Site` that knows the name."""
    adjoint: bool = False

    @property
    def matrix(self) -> Any:
        matrix = self.site._matrices[self.name]
        return matrix.conj().T if self.adjoint else matrix

    @property
    def is_odd(self) -> bool:
        return self.name in self.site._odd_operators

    def text(self, origin: str) -> str:
        return f"{self.name}{'^H' if self.adjoint else ''}({position_text(self.position, origin)})"

    def __str__(self) -> str:
        return self.text("")


Product = tuple[Factor, ...]


def position_text(position: Sequence[int], origin: str) -> str:
    """``origin`` has a letter for each coordinate that counts from a variable."""
    pairs = itertools.zip_longest(position, origin[: len(position)], fillvalue="")
    return ",".join(f"{x}{i:+}" if x and i else str(x or i) for i, x in pairs)
