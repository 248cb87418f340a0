"""A Hamiltonian as a formula."""

import re
import textwrap

import numpy as np

from .._lattices.lattice import Geometry
from .coupling_names import named_couplings
from .expression import signed_sum
from .factors import position_text
from .terms import Terms

_MOST_TERMS = 20
_MOST_PRODUCTS = 4096
_NEGLIGIBLE = 1e-10


def in_site_operators(geometry: Geometry, terms: Terms, fermions: bool) -> str | None:
    """The largest couplings, shortest terms first; None if there are too many to work out."""
    if terms[-1].size > _MOST_PRODUCTS:
        return None
    values = {
        name: float(value) for name, value in named_couplings(geometry, terms, fermions).items()
    }
    largest = max((abs(value) for name, value in values.items() if name != "1"), default=0)
    floor = max(_NEGLIGIBLE, 10 * float(np.finfo(terms[0].dtype).eps)) * largest
    names = [name for name, value in values.items() if not abs(value) <= floor]
    shown = set(sorted(names, key=lambda name: -abs(values[name]))[:_MOST_TERMS])

    def product(name: str) -> str:
        name = name.upper() if len(terms[0]) == 2 else name
        if geometry.is_chain:
            factors = enumerate(name if len(terms[0]) == 2 else name.split())
            return " ".join(f"{f}({position_text([i], 'j')})" for i, f in factors if f != "1")
        placed = re.findall(r"(\w+)\((.*?)\)", name)
        return " ".join(
            f"{f}({position_text(list(map(int, p.split(','))), 'xy')})" for f, p in placed
        )

    text = signed_sum((values[name], product(name)) for name in names if name in shown)
    return text + (
        f" + ({len(names) - len(shown)} smaller terms)" if len(names) > len(shown) else ""
    )


def wrapped(formula: str, index: str) -> str:
    """Broken into lines between the terms of the sum."""
    glued = formula.replace(" ", "\0").replace("\0+\0", " +\0").replace("\0-\0", " -\0")
    lines = textwrap.wrap(
        f"H\0=\0sum_{index}\0[{glued}]",
        96,
        subsequent_indent=(10 + len(index)) * " ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines).replace("\0", " ")
