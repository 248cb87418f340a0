"""The tensors of a site as operators for users, and the key that explains them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._lattices.lattice import Lattice
from .._tensors.gathering import Reading
from .._tensors.products import Images, Map, Sum
from .._tensors.site_tensors import Basis, Tensor, spin_text
from .expression import Operator, signed_sum
from .factors import Factor
from .sites import Site, spin_matrices
from .vectors import Vector

_CARTESIAN = {
    "x": np.array([-1, 0, 1]) / 2**0.5,
    "y": np.array([1j, 0, 1j]) / 2**0.5,
    "z": np.array([0, 1, 0]),
}
_ROUND_OFF = 1e-13


class EffectiveSite(Site):
    """Operators that end in x, y and z also form a vector, as in ``S(0)``."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not all(name + axis in self._matrices for axis in "xyz"):
            return super().__getattr__(name)
        return lambda *position: Vector(self._at(name + axis, *position) for axis in "xyz")


def named_site(basis: Basis, raising: np.ndarray, parity: np.ndarray) -> Site:
    """Scalars, spinors and vectors, by their usual components; and the whole spin."""
    matrices = {}
    for name, own, _, annihilates in (x for x in basis.tensors[1:] if not x.scalar):
        if len(own) == 1:
            matrices[name] = own[0]
        elif len(own) == 2:
            up, down = (own[1], -own[0]) if annihilates else own
            matrices |= {f"{name}_up": up, f"{name}_down": down}
        elif len(own) == 3:
            matrices |= {name + axis: np.tensordot(x, own, 1) for axis, x in _CARTESIAN.items()}
    matrices |= spin_matrices(raising) if raising.any() else {}
    return _site(EffectiveSite, matrices or {"one": basis.tensors[0].matrices[0]}, parity)


def operator_of(lattice: Lattice, basis: Basis, parity: np.ndarray) -> Callable[[Sum], Operator]:
    """In spherical components, which keep a real Hamiltonian real."""
    names = [list(_components(tensor)) for tensor in basis.tensors]
    pairs = (zip(own, x.matrices, strict=True) for own, x in zip(names, basis.tensors, strict=True))
    site = _site(Site, {name: matrix for own in pairs for name, matrix in own}, parity)

    def products(operator: Sum) -> Iterator[Any]:
        for (points, numbers), values in operator.items():
            for index in np.argwhere(np.abs(values) > _ROUND_OFF).tolist():
                each = zip(map(lattice.position, points), numbers, index, strict=True)
                factors = tuple(Factor(where, names[n][q], site) for where, n, q in each)
                yield factors, _tidy(values[tuple(index)]).item()

    return lambda operator: Operator(products(operator))


def legend_of(reading: Reading, axes: str) -> list[str]:
    """Which states the names stand for, and what the symmetries do to the operators."""
    states = "; ".join(_described(*pair) for pair in reading.basis.multiplets.items())
    generators = _generators([by for by in reading.maps if not by.conjugates])
    changes = [_on_each_site(reading.basis, by) for by in generators]
    lines = [f"states: {states}"] * bool(states)
    for by, text in zip(generators, changes, strict=True) if any(changes) else ():
        columns = np.transpose(by.element.matrix).tolist()
        moved = ", ".join(signed_sum(zip(column, axes, strict=True)) for column in columns)
        lines.append(f"images: ({', '.join(axes)}) -> ({moved})" + f" with {text}" * bool(text))
    return lines


def _site(kind: type[Site], matrices: dict[str, np.ndarray], parity: np.ndarray) -> Site:
    site = kind(**{name: _tidy(matrix) for name, matrix in matrices.items()})
    return site.with_fermions(parity < 0) if parity.min() < 0 else site


def _tidy(values: Any) -> np.ndarray:
    real, imaginary = (np.where(np.abs(x) > _ROUND_OFF, x, 0) for x in (values.real, values.imag))
    return real + 1j * imaginary if imaginary.any() else real


def _components(tensor: Tensor) -> Iterator[str]:
    size, name = len(tensor.matrices), tensor.name + tensor.scalar or "one"
    for twice in range(size - 1, -size, -2):
        yield name if size == 1 else f"{name}[{'-' * (twice < 0)}{spin_text(abs(twice) + 1)}]"


def _described(name: str, states: np.ndarray) -> str:
    """A mixture of basis states is shown by all that it holds."""
    held = np.flatnonzero(np.abs(states).max(axis=1) > 1e-6)
    spin = f", spin {spin_text(len(states.T))}" * (len(states.T) > 1)
    return f"{'mix of ' * (len(held) > len(states.T))}{' '.join(map(str, held))} ({name}{spin})"


def _generators(maps: list[Map]) -> list[Map]:
    """Rotations first, those by the smallest angles before the others."""

    def span(some: list[Map]) -> set[tuple[int, ...]]:
        one = np.array(maps[0].element.matrix)
        found, old = {tuple(one.flat)}, set[tuple[int, ...]]()
        while new := found - old:
            old |= new
            products = (np.reshape(x, one.shape) @ by.element.matrix for x in new for by in some)
            found |= {tuple(matrix.flat) for matrix in products}
        return found

    chosen: list[Map] = []
    for by in sorted(maps, key=lambda by: -len(span([by]))):
        if span([*chosen, by]) != span(chosen):
            chosen.append(by)
    return chosen


def _on_each_site(basis: Basis, by: Map) -> str:
    texts = [", ".join(_changes(basis, own)) for own in by.images]
    if len(set(texts)) == 1:
        return texts[0]
    return "; ".join(f"{text} from site {site}" for site, text in enumerate(texts) if text)


def _changes(basis: Basis, every: Images) -> Iterator[str]:
    for tensor, images in list(zip(basis.tensors, every, strict=True))[1:]:
        parts = [(np.round(x[0, 0], 6), basis.tensors[number].name) for number, x in images]
        if not tensor.scalar and not tensor.annihilates and signed_sum(parts) != tensor.name:
            yield f"{tensor.name} -> {signed_sum(parts)}"
