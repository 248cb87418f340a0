"""A Hamiltonian as a few named couplings."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lattices.lattice import Geometry, shortest_bond, width_of
from .._runtime.checks import positive_integer
from .._runtime.precision import tolerances
from .._tensors.gathering import Gathered, Reading, reading_of
from .._tensors.spin import is_spin, raising_operator
from .charges import uniform_charges
from .expression import Operator, signed_parts
from .factors import position_text
from .natural_sites import legend_of, named_site, operator_of
from .printing import aligned, as_latex, in_lines
from .sites import Site

MOST_PRODUCTS = 20_000
"""Of a term. Naming takes about a millisecond for each."""
_LARGEST_SITE = 32
"""The change of basis has a row for each pair of a site's states."""
_FEW_TERMS = 4
"""`_SLACK` covers the round-off of so many. The pyrochlore's 57 leave about ten times as much."""
_SLACK = 10
"""The terms of a step have up to so many times the round-off of their input."""


class Line(NamedTuple):
    name: str
    value: float
    distance: float
    text: str
    """With positions that count from a variable."""


class Formula:
    """A Hamiltonian as a constant plus named operators, from `Hamiltonian.formula`.

    It prints as a sum, with a key to its symbols, and a notebook typesets it. Braces hold an
    operator with its adjoint and its images under the lattice's symmetries. To keep a formula,
    save its Hamiltonian.

    Attributes:
        couplings: the coefficient of each operator, by its name.
        constant: for each cell.
        rest: the size of what these leave out. Unless you chose the operators, it is round-off.
        distances: by name, the largest one within each operator, where the shortest bond is 1.
    """

    def __init__(
        self,
        axes: str,
        constant: float,
        lines: Sequence[Line],
        rest: float,
        parts: Callable[[], tuple[dict[str, Any], Site | None]],
        legend: Sequence[str],
        own: bool = False,
    ) -> None:
        self.couplings: dict[str, float] = {line.name: line.value for line in lines}
        self.distances: dict[str, float] = {line.name: line.distance for line in lines}
        self.constant: float = constant
        self.rest: float = rest
        self._axes, self._lines, self._legend, self._own = axes, lines, legend, own
        self._parts = functools.cache(parts)

    @property
    def operators(self) -> dict[str, Any]:
        """By name, with all their images. Give them to `Hamiltonian.couplings` for derivatives."""
        return self._parts()[0]

    @property
    def site(self) -> Site | None:
        """With the operators that the names use, to write your own; None if you gave operators."""
        return self._parts()[1]

    def latex(self, terms: int | None = None) -> str:
        """For a displayed equation, with that many of the largest ``terms``; by default all."""
        most = len(self._lines) if terms is None else positive_integer(terms, "terms")
        shown, hidden = self._largest(most)
        parts = [as_latex(part, self._own) for part in self._signed(shown)]
        return aligned(parts + [r"+ \dots"] * hidden, self._axes)

    def __repr__(self) -> str:
        return text_of(self, len(self._lines))

    def _repr_latex_(self) -> str:
        return f"$${self.latex(20)}$$"

    def _signed(self, lines: list[Line]) -> list[str]:
        return list(signed_parts([(self.constant, ""), *((x.value, x.text) for x in lines)]))

    def _largest(self, count: int) -> tuple[list[Line], bool]:
        """In their own order; and whether there are more."""
        chosen = set(sorted(self._lines, key=lambda line: -abs(line.value))[:count])
        return [line for line in self._lines if line in chosen], count < len(self._lines)


def text_of(formula: Formula, most: int) -> str:
    """With that many of the largest terms."""
    shown, hidden = formula._largest(most)
    parts = formula._signed(shown) + [f"+ ({len(formula.couplings) - most} smaller terms)"] * hidden
    return "\n".join([in_lines(parts, formula._axes), *formula._legend])


def axes_of(geometry: Geometry) -> str:
    return "j" if geometry.is_chain else "xyz"[: len(geometry.lattice.vectors)]


def spin_in(terms: Sequence[Any], parity: np.ndarray, declared: Any) -> np.ndarray:
    """S+ on a site: the ``declared`` one, or one that the terms conserve, or else zero.

    A declared one is no spin after a step that cut a multiplet, or after arithmetic on the pytree.
    """
    tolerance, up = tolerances(terms[0].dtype), None if declared is None else np.asarray(declared)
    if up is None or not (np.isfinite(up).all() and is_spin(up, tolerance.resolution)):
        scaled = (term.astype(terms[0].dtype) for term in _scaled(terms)[2] if term.any())
        up = raising_operator([(term, tolerance.input) for term in scaled], (parity < 0).tolist())
        # Its phase is a rotation about z, which would turn the states of a plain site too.
        up = np.zeros(2 * parity.shape) if up is None else up / np.sign(up[up != 0][0])
    return up + np.float64(0)


def natural_formula(
    geometry: Geometry,
    terms: Sequence[Any],
    parity: np.ndarray,
    declared: Any,
    most: int,
    of_groups: bool,
) -> Formula | None:
    """None if a term has more than the ``most`` products.

    The sites of a step ``of_groups`` are bosons, if they have two states and conserve their number.
    """
    if len(parity) > _LARGEST_SITE:
        return None
    lattice, tolerance = geometry.lattice, tolerances(terms[0].dtype)
    (constant, scale, scaled), raising = _scaled(terms), spin_in(terms, parity, declared)
    # A large constant leaves its round-off in the couplings, and each term adds to that.
    lost = float(np.finfo(terms[0].dtype).eps) * abs(constant) * max(1, len(terms) / _FEW_TERMS)
    floor = tolerance.symmetry + lost / scale
    floor = floor * (_SLACK if np.finfo(terms[0].dtype).bits >= 64 else 1)
    allowed = _SLACK * max(floor, tolerance.input)
    shapes = geometry.first(len(terms))
    if len(parity) == 1:
        return Formula(axes_of(geometry), constant, [], 0, lambda: ({}, None), [])
    entries = ((len(shape), np.abs(x) > floor) for shape, x in zip(shapes, scaled, strict=True))
    as_boson = of_groups and len(parity) == 2 and uniform_charges(2, entries)[0] == [0]
    settings = floor, allowed, most, of_groups, as_boson
    reading = reading_of(lattice, shapes, scaled, raising, parity, *settings)
    if reading is None:
        return None
    lines = [_line(geometry, scale * value, term) for value, term in reading.terms]
    constant += scale * reading.constant
    left_out = [f"rest: {scale * reading.rest:.3g}"] if reading.rest > _SLACK * allowed else []
    return Formula(
        axes_of(geometry),
        constant * (abs(constant) > scale * floor) + 0.0,
        lines,
        scale * reading.rest,
        functools.partial(_parts, geometry, reading, lines, raising, parity),
        legend_of(reading, axes_of(geometry)) + left_out,
    )


def own_formula(
    geometry: Geometry,
    operators: Mapping[str, Any],
    found: Mapping[str, Any],
    supports: Mapping[str, Sequence[Any]],
) -> Formula:
    """From the couplings of a user's operators, and the sets of sites that each acts on."""
    lines = [
        Line(n, float(found[n]), max(_distance(geometry, x) for x in supports[n]), f"O[{n}]")
        for n in operators
    ]
    rest, given = float(found["rest"]), dict(operators)
    legend = [f"rest: {rest:.3g}"]
    return Formula(
        axes_of(geometry), float(found["1"]), lines, rest, lambda: (given, None), legend, own=True
    )


def _scaled(terms: Sequence[Any]) -> tuple[float, float, list[np.ndarray]]:
    """The constant, the unit, and traceless terms of order one."""
    wide = [np.asarray(term) + np.float64(0) for term in terms]
    constants = [float(np.trace(term).real) / len(term) for term in wide]
    rest = [term - own * np.eye(len(term)) for term, own in zip(wide, constants, strict=True)]
    scale = max(float(np.abs(term).max()) for term in rest) or 1
    return sum(constants), scale, [term / scale for term in rest]


def _line(geometry: Geometry, value: float, term: Gathered) -> Line:
    def placed(origin: str) -> str:
        positions = map(geometry.lattice.position, term.points)
        text = term.text.format(*(position_text(position, origin) for position in positions))
        return text if term.hermitian else f"{text} + h.c."

    images = term.copies - 1
    text = placed(axes_of(geometry)) + f" + {images} image{'s' * (images > 1)}" * (images > 0)
    text = f"{{{text}}}" if " + " in text else text
    return Line(placed(""), value, _distance(geometry, term.points), text)


def _distance(geometry: Geometry, points: Any) -> float:
    return round(width_of(geometry.lattice, points) / shortest_bond(geometry.lattice), 9)


def _parts(
    geometry: Geometry, reading: Reading, lines: list[Line], raising: np.ndarray, parity: np.ndarray
) -> tuple[dict[str, Operator], Site]:
    build = operator_of(geometry.lattice, reading.basis, parity)
    pairs = zip(lines, reading.terms, strict=True)
    operators = {line.name: build(term.operator) for line, (_, term) in pairs}
    return operators, named_site(reading.basis, raising, parity)
