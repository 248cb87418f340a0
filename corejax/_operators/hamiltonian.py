"""A translation-invariant Hamiltonian, with the observables that go with it."""

import dataclasses
import functools
import html
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.boxes import Periodic, Size, box_of, closed_directions, states_in, unwrapped
from .._lattices.lattice import CHAIN, Geometry, Lattice, as_written, of_whole_cells
from .._lattices.patch import Patch
from .._runtime.checks import as_matrix, hermitian_statuses
from .._runtime.memory import require_bytes, require_room
from .._runtime.precision import cast
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag, is_traced
from .assembly import checked_terms, matrices_of
from .cells import Cell, Kind, MixedKinds, Species, as_seen_by, cell_of, species_of
from .coupling_names import named_couplings
from .ends import Ends, HadEnds, summed_ends, with_ends
from .expression import NUMBERS, Operator, fixed_parts, formula
from .flux import Flux, physical_part, with_penalty
from .formula import MOST_PRODUCTS, Formula, axes_of, natural_formula, own_formula, text_of
from .generic import Part, random_sum
from .pieces import sparse_sum
from .printing import wrapped
from .projection import in_operators, supports_of
from .sums import (
    added_with_parity,
    are_equal,
    common_cell,
    common_geometry,
    common_species,
    holds,
    on_shapes,
    real_number,
)
from .symmetry import Symmetry, breaks, known_array, resolved
from .terms import Terms, matrix, times
from .waves import Modulated, Wave, Waves, as_fractions, is_real

Observables = Mapping[str, Any]
_STATIC = {"static": True}
LABELS = "_formula", "_species", "_ends"
"""Those that are saved."""
_SHOWN, _PRINTED_PRODUCTS, _PRINTED_ENTRIES = 20, 4096, 2**16
"""Printing shows so many couplings, if a term has so few products and entries that it is quick."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Hamiltonian:
    """A sum of local terms over an infinite lattice, as a pytree. Build it with `chain` or `on`.

    Hamiltonians add and subtract, and real numbers multiply and divide them. An `Operator` or a
    number in a sum counts once for every cell. The result keeps the observables, unscaled, and the
    declared symmetries that still hold.

    Attributes:
        terms: a matrix for each of the `shapes`. On a chain, ``terms[k - 1]``, (d^k, d^k), acts
            on every k neighbouring sites.
        observables: sums of the same form, by name.
        symmetries: the declared ones, by name.
    """

    terms: Terms
    observables: dict[str, Terms]
    symmetries: dict[str, Symmetry] = dataclasses.field(default_factory=dict)
    _parity: Array | None = None
    """(d,): -1 for the states with an odd number of fermions."""
    _geometry: Geometry = dataclasses.field(default=CHAIN, metadata=_STATIC)
    _cell: Cell = dataclasses.field(default=(), metadata=_STATIC)
    """Empty for one plain site."""
    _waves: tuple[tuple[str, tuple[int, ...], int], ...] = dataclasses.field(
        default=(), metadata=_STATIC
    )
    """(name, turns, period) of each modulated observable. Past period 2 it is not Hermitian."""
    _had_ends: HadEnds = dataclasses.field(default=HadEnds(), metadata=_STATIC)

    # These labels are no fields: they stay out of the pytree, and never outlive its terms.
    _formula: ClassVar[str | None] = None
    """As it was written."""
    _species: ClassVar[Species | None] = None
    _ends: ClassVar[Ends | None] = None
    _parts: ClassVar[Any] = None
    """For traced terms: a function that may give the fixed operators that they are a sum of."""

    # So that NumPy's numbers leave their sums and products with a Hamiltonian to it.
    __array_ufunc__: ClassVar[None] = None

    @classmethod
    def chain(
        cls, terms: Operator | Sequence[Any], *, observables: Observables | None = None
    ) -> "Hamiltonian":
        """The sum of an operator, or of a list of matrices, over all positions on a chain.

        Args:
            terms: an `Operator`, such as ``-p.X(0) * p.X(1) - field * p.Z(0)``. Or Hermitian
                matrices of d, d^2, d^3, ... rows: the k-th acts on every k neighbouring sites, with
                the leftmost as the first factor of ``kron``, and None skips a length.
            observables: by name, each in one of those forms, or `Modulated`. A flow gives their
                value per site.
        """
        if isinstance(terms, Operator):
            return _from_operator(terms, CHAIN, observables)
        h = _with_observables(cls(checked_terms(terms, "terms"), {}), observables)
        return labelled(h, _parts=functools.partial(_listed_parts, CHAIN, [tuple(terms)]))

    @classmethod
    def on(
        cls, lattice: Lattice, operator: Operator, *, observables: Observables | None = None
    ) -> "Hamiltonian":
        """The sum of an operator over all cells of a lattice, as in `chain`.

        If the sites of a cell are of different kinds, the terms act on whole cells, as on a chain.
        """
        if not isinstance(lattice, Lattice) or not isinstance(operator, Operator):
            raise TypeError(
                "Hamiltonian.on takes a Lattice and an Operator, as in "
                "on(lattices.square(), sum(p.X(*a) * p.X(*b) for a, b in lattice.bonds))."
            )
        try:
            cell_of(operator._products, Geometry(lattice))
        except MixedKinds:
            if len(lattice.basis) == 1:
                raise
            lattice = of_whole_cells(lattice)
        return _from_operator(operator, Geometry(lattice), observables)

    @property
    def lattice(self) -> Lattice | None:
        """None for a chain."""
        return None if self._geometry.is_chain else as_written(self._geometry.lattice)

    @property
    def shapes(self) -> tuple[tuple[tuple[int, ...], ...], ...]:
        """For each term, the positions that it acts on, in the order of ``kron``."""
        position = self._geometry.lattice.position
        return tuple(tuple(map(position, shape)) for shape in self._geometry.first(len(self.terms)))

    def with_symmetries(self, symmetries: Mapping[str, Symmetry]) -> "Hamiltonian":
        """The same Hamiltonian, with these symmetries declared as well, by name.

        Each is checked against the terms, and every step carries it to the new sites.
        """
        if not isinstance(symmetries, Mapping) or not all(isinstance(n, str) for n in symmetries):
            raise TypeError("symmetries must map names to symmetries: {'Sz': Symmetry.u1(charge)}.")
        place = self._geometry, cell_in(self)
        for symmetry in symmetries.values():
            if isinstance(operator := getattr(symmetry, "matrix", None), Operator):
                species_of(operator._products, self._geometry, self._species)
        new = {name: resolved(s, f"symmetries[{name!r}]", *place) for name, s in symmetries.items()}
        for name, symmetry in new.items():
            broken = breaks(self._geometry, symmetry, self.terms, self._parity)
            if not is_traced(broken) and broken:
                raise ValueError(
                    f"The terms break the symmetry {name!r}. Remove the coupling that does, or do "
                    "not declare it; find_symmetries lists those that hold."
                )
        return labelled(
            dataclasses.replace(self, symmetries=self.symmetries | new),
            **{label: getattr(self, label) for label in (*LABELS, "_parts")},
        )

    def couplings(self, operators: Observables | None = None) -> dict[str, Array]:
        """The coefficient of each product of site operators: "1", "z", "xx", "x1x", ...

        For two states a site the letters are Pauli matrices. For more they are generalized
        Gell-Mann matrices, set apart by spaces, as in "x0_2 z1". In a plane each has its position,
        as in "x(0,0) x(1,0)".

        Args:
            operators: your own by name, each written like an observable: ``{"J": S(0) @ S(1)}``.
                The result then has their coefficients by least squares, the constant "1", and
                "rest": the root mean square, per cell, of what they leave out.
        """
        if operators is not None:
            require_one(self)
            named = _with_observables(with_only(self), operators, "operators")
            if named._waves:
                raise ValueError("A Hamiltonian has no Modulated terms. Give plain operators.")
            return in_operators(self._geometry, self.terms, named.observables, self._parity)
        return named_couplings(self._geometry, self.terms, self._parity is not None)

    def formula(self, operators: Observables | None = None) -> Formula:
        """The couplings as a paper would list them, outside any trace.

        If the terms conserve a spin, each multiplet of a site becomes a spin, a boson or an
        electron, and the operators are their scalar products. Those that a rotation, a reflection
        or Hermitian conjugation relates share one coupling.

        Args:
            operators: your own instead, as in `couplings`.
        """
        require_one(self)
        if not _is_readable(self):
            raise ValueError(
                "A formula needs known and finite terms. Under jit, grad or vmap, take its "
                "operators outside, and pass them to couplings."
            )
        if operators is not None:
            found, given = self.couplings(operators), _with_observables(with_only(self), operators)
            place = functools.partial(supports_of, self._geometry, parity=self._parity)
            supports = {name: place(terms) for name, terms in given.observables.items()}
            return own_formula(self._geometry, operators, found, supports)
        if (natural := _natural(self, MOST_PRODUCTS)) is None:
            raise MemoryError(
                "These terms have too many products of site operators to name them all. Pass the "
                "operators that you want."
            )
        return natural

    def matrix(self, sites: Size, *, periodic: Periodic = False) -> Array:
        """The dense matrix on a chain of that many cells, or on a patch of (cells, cells).

        The first site is the first factor of ``kron``; in a patch, y runs faster than x.
        ``periodic`` closes every direction, or each on its own: (False, True) is a cylinder.
        """
        n = states_in(self._geometry, len(self.terms[0]), sites)
        require_room(n, self.terms[0].dtype, "That patch", "Use fewer sites.")
        return _matrix(*on_patch(self, sites, periodic), self._parity)

    def sparse(self, sites: Size, *, periodic: Periodic = False) -> Any:
        """`matrix` as a SciPy ``csr_array``."""
        n = states_in(self._geometry, len(self.terms[0]), sites)
        require_bytes(8 * n, n, "That patch", "Use fewer sites.", on_host=True)
        return sparse_sum(*on_patch(self, sites, periodic), known_parity(self))

    def __add__(self, other: Any) -> "Hamiltonian":
        return _sum(self, _as_hamiltonian(other, self))

    def __radd__(self, other: Any) -> "Hamiltonian":
        return self + other

    def __sub__(self, other: Any) -> "Hamiltonian":
        return _sum(self, -_as_hamiltonian(other, self))

    def __rsub__(self, other: Any) -> "Hamiltonian":
        return -self + other

    def __mul__(self, number: Any) -> "Hamiltonian":
        require_one(self)
        factor, ends = real_number(number), self._ends
        terms = _obeying(flux_of(self), times(factor, physical_part(flux_of(self), self.terms)))
        ends = ends and ends._replace(terms=times(factor, ends.terms))
        labels = {"_species": self._species, "_ends": ends, "_parts": lambda: _parts_of(self)}
        return labelled(dataclasses.replace(self, terms=terms), **labels)

    def __rmul__(self, number: Any) -> "Hamiltonian":
        return self * number

    def __truediv__(self, number: Any) -> "Hamiltonian":
        return self * (1 / real_number(number))

    def __pos__(self) -> "Hamiltonian":
        return self

    def __neg__(self) -> "Hamiltonian":
        return self * -1

    def __repr__(self) -> str:
        shapes = [getattr(term, "shape", None) for term in self.terms]
        lines = [f"Hamiltonian with terms of shapes {shapes}"]
        if self._formula:
            lines = [wrapped(self._formula, axes_of(self._geometry))]
        elif _is_readable(self) and self.terms[-1].size <= _PRINTED_ENTRIES:
            natural = _natural(self, _PRINTED_PRODUCTS)
            lines = lines if natural is None else [text_of(natural, _SHOWN)]
        for title, names in (("observables", self.observables), ("symmetries", self.symmetries)):
            lines += [f"{title}: {', '.join(names)}"] if names else []
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def labelled(h: Hamiltonian, **labels: Any) -> Hamiltonian:
    """A copy of ``h`` with those of its `LABELS`."""
    had_ends = HadEnds(h._had_ends.value or labels.get("_ends") is not None)
    h = dataclasses.replace(h, _had_ends=had_ends)
    for name, value in labels.items():
        # Known terms speak for themselves, and a function would keep them from being pickled.
        value = None if name == "_parts" and not is_traced(h.terms) else value
        object.__setattr__(h, name, value)
    return h


def prepared(h: Any, observables: Observables | None, real: np.dtype) -> Hamiltonian:
    """``h`` as a calculation takes it: with the call's observables, in its precision."""
    require_one(h)
    h = dataclasses.replace(_with_observables(h, observables), _had_ends=HadEnds())
    return jax.tree.map(lambda term: cast(term, real), h)


def require_one(h: Any) -> None:
    if not isinstance(h, Hamiltonian):
        hint = "Call the model with its couplings" if callable(h) else "Use Hamiltonian.chain"
        if module := {"BosonChain": "bosons", "FermionChain": "fermions"}.get(type(h).__name__):
            hint = f"Use {module}.renormalize or cluster_sum for that"
        hint = "Pass its .hamiltonian" if hasattr(h, "hamiltonian") else hint
        raise TypeError(f"Expected a Hamiltonian, not {type(h).__name__}. {hint}.")
    if jnp.ndim(h.terms[0]) != 2:
        raise ValueError("This Hamiltonian is a batch. Use jax.vmap or scan to go over it.")


def input_status(h: Hamiltonian) -> Array:
    statuses, waves = hermitian_statuses(h.terms), waves_of(h)
    for name, terms in h.observables.items():
        found = hermitian_statuses(terms)
        if not is_real(waves.get(name)):
            found = [flag(status == Status.NOT_FINITE, Status.NOT_FINITE) for status in found]
        statuses += found
    for symmetry in h.symmetries.values():
        statuses.append(
            flag(breaks(h._geometry, symmetry, h.terms, h._parity), Status.BROKEN_SYMMETRY)
        )
    return first_problem(*statuses)


def on_patch(h: Hamiltonian, size: Any, periodic: Any) -> tuple[Patch, Terms]:
    """The patch that a user asks for, and the terms to sum over it."""
    patch = box_of(h._geometry, len(h.terms), size, periodic)
    closed = all(closed_directions(h._geometry, periodic))
    terms = h.terms if closed else with_ends(h.terms, h._ends, h._had_ends)
    return unwrapped(patch, terms), terms


def generic_terms(h: Hamiltonian) -> list[np.ndarray] | None:
    """With just the symmetries that the terms have at every value of their traced couplings.

    Those are known for what is built from operators and from known Hamiltonians, and else None.
    """
    parts = _parts_of(h)
    return random_sum(parts, h._geometry.first(len(h.terms)), h.terms) if parts else None


def fixed_terms(h: Hamiltonian) -> list[list[np.ndarray]] | None:
    """The operators that traced terms are a sum of, if they are known as in `generic_terms`."""
    zeros = dict(
        zip(h._geometry.first(len(h.terms)), (np.zeros(x.shape) for x in h.terms), strict=True)
    )
    return [[part.get(*pair) for pair in zeros.items()] for part in _parts_of(h) or ()] or None


def _parts_of(*every: Hamiltonian) -> list[Part] | None:
    found: list[Part] = []
    for h in every:
        parts = h._parts() if h._parts else _listed_parts(h._geometry, [h.terms])
        ends = [] if h._ends is None else _listed_parts(h._geometry, [h._ends.terms])
        if parts is None or ends is None:
            return None
        found += parts + ends
    return found


def _listed_parts(geometry: Geometry, lists: Sequence[Sequence[Any]]) -> list[Part] | None:
    if is_traced(lists):
        return None
    pairs = (zip(geometry.first(len(terms)), terms, strict=True) for terms in lists)
    return [{shape: as_matrix(x, "term") for shape, x in own if x is not None} for own in pairs]


def _parts_in(operator: Operator, geometry: Geometry, cell: Cell) -> list[Part] | None:
    return _listed_parts(geometry, [matrices_of(x, geometry, cell) for x in fixed_parts(operator)])


def geometry_of(h: Hamiltonian) -> Geometry:
    return h._geometry


def parity_of(h: Hamiltonian) -> Array | None:
    """(d,): -1 for the states with an odd number of fermions; None without fermions."""
    return h._parity


def known_parity(h: Hamiltonian) -> np.ndarray:
    """As `parity_of`, in NumPy, and ones without fermions."""
    odd = np.zeros(len(h.terms[0]), bool) if h._parity is None else np.asarray(h._parity) < 0
    return 1.0 - 2 * odd


def known_odd_states(h: Hamiltonian) -> tuple[int, ...]:
    """1 where `parity_of` is -1. Where that is traced, the kinds of the sites must tell."""
    if not is_traced(h._parity):
        return tuple((known_parity(h) < 0).astype(int).tolist())
    parity = functools.reduce(np.kron, (kind.parity for kind in cell_in(h)))
    if parity.min() > 0:
        raise ValueError("The fermions of this effective model are traced. Take its step outside.")
    return tuple((parity < 0).astype(int).tolist())


def declared_spin(h: Hamiltonian) -> Array | None:
    """S+ on a site, under the first SU(2) that is declared."""
    return next((own.raising for own in h.symmetries.values() if own.raising is not None), None)


def most_terms(h: Hamiltonian) -> int:
    return max(len(terms) for terms in (h.terms, *h.observables.values()))


def cell_in(h: Hamiltonian) -> Cell:
    return h._cell or (Kind(h.terms[0].shape[-1]),)


def sites_in_cell(h: Hamiltonian) -> int:
    return len(cell_in(h)) * len(h._geometry.lattice.basis)


def states_at_cutoff(h: Hamiltonian) -> np.ndarray:
    """(d,)"""
    return functools.reduce(np.logical_or.outer, (k.marks(k.edge) for k in cell_in(h))).ravel()


def flux_of(h: Hamiltonian) -> Flux:
    return cell_in(h)[0].flux


def waves_of(h: Hamiltonian) -> Waves:
    return {name: Wave(np.array(turns, np.int32), period) for name, turns, period in h._waves}


def with_exact_parity(h: Hamiltonian) -> Hamiltonian:
    """Arithmetic on the pytree, as for a derivative, must not scale or move the parity."""
    parity = None if h._parity is None else jnp.sign(jax.lax.stop_gradient(h._parity))
    return dataclasses.replace(h, _parity=parity)


def with_waves(h: Hamiltonian, waves: Waves) -> Hamiltonian:
    listed = ((name, tuple(wave.turns.tolist()), wave.period) for name, wave in waves.items())
    return dataclasses.replace(h, _waves=tuple(listed))


def without_cell(h: Hamiltonian) -> Hamiltonian:
    """With its cell as one plain site, unless that would hide a cutoff."""
    return h if states_at_cutoff(h).any() else dataclasses.replace(h, _cell=())


def has_cell(h: Hamiltonian) -> bool:
    """Whether a site of the terms is made of several, of fermions, or has a cutoff."""
    return bool(h._cell)


def sites_and_waves(h: Hamiltonian) -> tuple[Any, Any]:
    """As plain values, by which a checkpoint knows its model."""
    return [kind if kind.flux else kind[:3] for kind in h._cell], h._waves


def ends_of(h: Hamiltonian) -> tuple[Ends | None, HadEnds]:
    return h._ends, h._had_ends


def with_only(h: Hamiltonian, *names: str) -> Hamiltonian:
    """``h`` without its other observables."""
    observables = {name: h.observables[name] for name in names}
    waves = tuple(wave for wave in h._waves if wave[0] in names)
    return dataclasses.replace(h, observables=observables, _waves=waves)


def _is_readable(h: Hamiltonian) -> bool:
    plain = not is_traced(h) and all(getattr(term, "ndim", 0) == 2 for term in h.terms)
    return plain and all(np.isfinite(term).all() for term in h.terms)


def _natural(h: Hamiltonian, most: int) -> Formula | None:
    of_groups = h._had_ends.value and len(h._geometry.lattice.basis) > 1
    return natural_formula(h._geometry, h.terms, known_parity(h), declared_spin(h), most, of_groups)


@program(static=1)
def _matrix(patch: Patch, terms: Terms, parity: Array | None) -> Array:
    return matrix(patch, terms, parity)


def from_matrices(matrices: Sequence[Any], geometry: Geometry, cell: Cell) -> Hamiltonian:
    parity = functools.reduce(np.kron, (kind.parity for kind in cell))
    terms = checked_terms(matrices, "terms", geometry, len(parity))
    if any(kind.flux for kind in cell):
        if len(cell) > 1 or not geometry.is_chain:
            raise ValueError(
                "A site with flux must be the whole cell of a chain. Merge the cell into one Site; "
                "in a plane, use variables that solve Gauss's law."
            )
        terms = with_penalty(cell[0].flux, terms)
    return Hamiltonian(
        terms,
        {},
        _parity=known_array(parity) if parity.min() < 0 else None,
        _geometry=geometry,
        _cell=() if cell == (Kind(len(parity)),) else cell,
    )


def on_new_sites(
    geometry: Geometry, terms: Terms, symmetries: dict[str, Symmetry], parity: Array | None
) -> Hamiltonian:
    """What a step makes, unchecked."""
    return Hamiltonian(terms, {}, symmetries, parity, geometry)


def _from_operator(
    operator: Operator, geometry: Geometry, observables: Observables | None
) -> Hamiltonian:
    cell = cell_of(operator._products, geometry)
    h = from_matrices(matrices_of(operator, geometry, cell), geometry, cell)
    species = species_of(operator._products, geometry)
    return labelled(
        _with_observables(labelled(h, _species=species), observables),
        _formula=formula(operator, axes_of(geometry)),
        _species=species,
        _parts=functools.partial(_parts_in, operator, geometry, cell),
    )


def _as_hamiltonian(other: Any, h: Hamiltonian) -> Hamiltonian:
    """What is to be added to ``h``, summed over the same cells."""
    require_one(h)
    if isinstance(other, NUMBERS):
        constant = _as_hamiltonian(Operator([((), real_number(other))]), h)
        return labelled(
            dataclasses.replace(constant, symmetries=h.symmetries), _parts=constant._parts
        )
    if not isinstance(other, Operator):
        require_one(other)
        return other
    other = other if other._products else Operator([((), 0.0)])
    products, geometry, cell = other._products, Geometry(h._geometry.lattice), cell_in(h)
    seen = cell_of(products, geometry, as_seen_by(products, geometry, cell))
    matrices = matrices_of(other, geometry, seen)
    parts = functools.partial(_parts_in, other, geometry, seen)
    by_shape = {
        s: m for s, m in zip(geometry.first(len(matrices)), matrices, strict=True) if m is not None
    }
    # An effective model keeps its diameter if the operator fits within it.
    if by_shape.keys() <= set(shapes := h._geometry.shapes(max(map(len, by_shape)))):
        geometry, matrices = h._geometry, list(map(by_shape.get, shapes))
    # A formula's operators take a cell of several sites for one.
    summed = from_matrices(matrices, geometry, seen if len(seen) == len(cell) else cell)
    return labelled(summed, _species=species_of(products, geometry, h._species), _parts=parts)


def _sum(a: Hamiltonian, b: Hamiltonian) -> Hamiltonian:
    geometry = common_geometry([(h._geometry, most_terms(h)) for h in (a, b)])
    cell = common_cell(cell_in(a), cell_in(b))
    species = common_species(a._species or {}, b._species or {})
    a, b = (_in_geometry(h, geometry) for h in (a, b))
    parts = ((physical_part(flux_of(h), h.terms), h._parity) for h in (a, b))
    terms, parity = added_with_parity(*parts)
    terms = _obeying(cell[0].flux, terms)
    symmetries = {
        name: own
        for h, other in ((b, a), (a, b))
        for name, own in h.symmetries.items()
        if other.symmetries.get(name) is own
        or holds(geometry, own, generic_terms(other), other._parity)
    }
    whole = Hamiltonian(
        terms,
        a.observables | b.observables,
        symmetries,
        parity,
        geometry,
        () if cell == (Kind(len(terms[0])),) else cell,
        tuple(sorted({*a._waves, *b._waves})),
        HadEnds(a._had_ends.value or b._had_ends.value),
    )
    whole = with_only(whole, *(name for name in whole.observables if _agree_on(name, a, b)))
    ends = summed_ends(terms, ends_of(a), ends_of(b))
    return labelled(whole, _species=species, _ends=ends, _parts=lambda: _parts_of(a, b))


def _in_geometry(h: Hamiltonian, geometry: Geometry) -> Hamiltonian:
    moved = functools.partial(on_shapes, h._geometry, new=geometry)
    observables = {name: moved(terms) for name, terms in h.observables.items()}
    new = dataclasses.replace(h, terms=moved(h.terms), observables=observables, _geometry=geometry)
    ends = h._ends and h._ends._replace(terms=moved(h._ends.terms))
    return labelled(new, _ends=ends, _parts=lambda: _parts_of(h))


def _agree_on(name: str, a: Hamiltonian, b: Hamiltonian) -> bool:
    """Whether that name stands for one observable alone. If not, it warns."""
    if name not in a.observables or name not in b.observables:
        return True
    same_wave = with_only(a, name)._waves == with_only(b, name)._waves
    if not (agree := same_wave and are_equal(a.observables[name], b.observables[name])):
        warnings.warn(
            f"corejax: the observable {name!r} differs between the two Hamiltonians, so their sum "
            "has none of that name. Pass the one that you mean in observables.",
            RuntimeWarning,
            stacklevel=5,
        )
    return agree


def _obeying(flux: Flux, terms: Terms) -> Terms:
    """The penalty for breaking Gauss's law is no coupling: each sum or multiple gets its own."""
    return with_penalty(flux, terms) if flux else terms


def _with_observables(
    h: Hamiltonian, observables: Observables | None, title: str = "observables"
) -> Hamiltonian:
    if observables is None:
        return h
    if not isinstance(observables, Mapping) or not all(isinstance(n, str) for n in observables):
        raise TypeError(
            f"{title} must map names to operators or lists of terms: {{'m': [sigma_x]}}."
        )
    new, waves = dict(h.observables), [wave for wave in h._waves if wave[0] not in observables]
    for name, terms in observables.items():
        wave = None
        if isinstance(terms, Modulated):
            turns, period = as_fractions(terms.wavevector, len(h._geometry.lattice.vectors))
            waves.append((name, turns, period))
            terms, wave = terms.terms, Wave(turns, period)
        if isinstance(terms, Operator):
            cell = cell_of(
                terms._products, h._geometry, as_seen_by(terms._products, h._geometry, cell_in(h))
            )
            species_of(terms._products, h._geometry, h._species)
            terms = matrices_of(terms, h._geometry, cell, wave)
        what = f"{title}[{name!r}]"
        new[name] = checked_terms(
            terms, what, h._geometry, len(h.terms[0]), is_real(wave), stay_known=True
        )
    return dataclasses.replace(h, observables=new, _waves=tuple(sorted(waves)))
