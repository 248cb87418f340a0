"""The operators of a magnet, on the lattice of its `Arrangement`."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._operators.expression import Operator, total
from .._operators.hamiltonian import Hamiltonian, Observables
from .._operators.sites import Spin
from .._operators.vectors import Vector
from .._runtime.status import is_traced
from .arrangement import arranged
from .bonds import cleaned, orbit_of
from .couplings import Coupling, coupling_of
from .crystal import Crystal, class_of, sites_named, sites_of
from .units import TESLA, size_of, whole


class SpinModel:
    """A *direction* is a Cartesian unit vector, or None if there is no field."""

    def __init__(
        self, crystal: Crystal, unit: str, exchange: Any, dm: Any, anisotropy: Any, g: Any
    ) -> None:
        self.crystal, self.unit = crystal, size_of("energy", unit)
        self._terms = [*_on_bonds(crystal, "exchange", exchange), *_on_bonds(crystal, "dm", dm)]
        self._terms += _on_sites(crystal, "anisotropy", anisotropy)
        self._g = _on_sites(crystal, "g", g)
        given = {link[0] for own in self._g if own.parts for link in own.orbit.links}
        if without := set(range(len(crystal.ions))) - given:
            raise ValueError(f"g gives no value for {crystal.labels[min(without)]}, or zero.")
        patterns = [own.pattern for own in (*self._terms, *self._g)]
        self.arrangement = arranged(sites_of(crystal), list(crystal.ions), patterns)
        self.ions = [crystal.ions[i] for i in self.arrangement.originals]
        self.spins = [Spin(ion.spin) for ion in self.ions]
        self.is_isotropic = all(own.is_scalar for own in self._terms)
        self.has_no_axes = self.is_isotropic and all(own.is_scalar for own in self._g)

    def direction(self, along: Any, field: Any) -> np.ndarray | None:
        has_field = is_traced(field) or np.any(field)
        if along is None and has_field and not self.has_no_axes:
            raise ValueError(
                "This magnet is anisotropic, so a field needs its direction in along=(u, v, w). "
                "The susceptibility of a powder is that of field=0."
            )
        own = np.eye(3)[2] if along is None else self.unit_vector(along)
        return own if has_field else None

    def unit_vector(self, along: Any) -> np.ndarray:
        steps = whole(along, "along")
        if steps.shape != (3,) or not steps.any():
            raise ValueError(f"along must be a direction (u, v, w) of the cell, not {along!r}.")
        return cleaned((own := steps @ self.crystal.cell) / np.linalg.norm(own))

    def frame(self, direction: np.ndarray | None) -> np.ndarray:
        """The spins' axes as columns. With isotropic couplings z follows the field, to keep Sz."""
        if direction is None or not self.is_isotropic:
            return np.eye(3)
        across = np.eye(3)[np.abs(direction).argmin()]
        across = (own := across - direction * (across @ direction)) / np.linalg.norm(own)
        return np.transpose([across, np.cross(direction, across), direction])

    def g_tensors(self) -> list[tuple[Any, np.ndarray]]:
        """Numbers, each with the (sites, 3, 3) that it scales. A traced one comes once."""
        found: dict[int, Any] = {}
        for own in self._g:
            marks = np.equal.outer(self.arrangement.originals, [x[0] for x in own.orbit.links])
            for x, tensors in own.parts:
                found[id(x)] = x, np.tensordot(marks, tensors, 1) + found.get(id(x), (0, 0))[1]
        return list(found.values())

    def moment(self, direction: np.ndarray) -> tuple[Any, Operator]:
        """A number and an operator, whose product is the sum of direction·g·S over a cell.

        If it can, the number takes all that is traced: a traced observable has no known symmetry.
        """
        numbers, tensors = zip(*self.g_tensors(), strict=True)
        rows = cleaned(direction @ np.array(tensors) @ self.frame(direction))
        largest = max(rows, key=np.linalg.norm)
        shares = np.tensordot(rows, largest) / (np.sum(largest**2) or 1)
        if np.allclose(np.multiply.outer(shares, largest), rows, 0, 1e-12):
            return sum(map(operator.mul, numbers, shares)), self._summed(largest)
        return 1.0, total(map(operator.mul, numbers, map(self._summed, rows)))

    def hamiltonian(
        self, field: Any, direction: np.ndarray | None, observables: Observables | None = None
    ) -> Hamiltonian:
        parts, ends = [self._nothing()], self.arrangement.ends
        for own in self._terms:
            links = [(n, ends[link]) for n, link in enumerate(own.orbit.links) if link in ends]
            for number, tensors in own.parts:
                parts.append(number * total(self._bilinear(tensors[n], *x) for n, x in links))
        parts += [Operator() + x.spoiler for x in (*self._terms, *self._g) if is_traced(x.spoiler)]
        if direction is not None:
            factor, moment = self.moment(direction)
            parts.append(TESLA / self.unit * field * factor * moment)
        if self.arrangement.lattice is None:
            return Hamiltonian.chain(total(parts), observables=observables)
        return Hamiltonian.on(self.arrangement.lattice, total(parts), observables=observables)

    def _spin(self, position: tuple[int, ...]) -> Vector:
        return self.spins[position[-1] if len(self.spins) > 1 else 0].S(*position)

    def _summed(self, vectors: np.ndarray) -> Operator:
        """Σ vector·S over the sites of a cell."""
        spins = list(map(self._spin, self.arrangement.sites))
        return total(vectors[i, a] * spins[i][a] for i, a in np.argwhere(vectors)) + self._nothing()

    def _bilinear(self, tensor: np.ndarray, start: Any, end: Any) -> Operator:
        # On one site, the antisymmetric part would be a field.
        tensor = (tensor + tensor.T) / 2 if start == end else tensor
        left, right = self._spin(start), self._spin(end)
        return total(tensor[a, b] * left[a] * right[b] for a, b in np.argwhere(tensor))

    def _nothing(self) -> Operator:
        """It tells the kind of each site, even of one without a coupling."""
        return total(0 * self._spin(position)[2] for position in self.arrangement.sites)


def _on_bonds(crystal: Crystal, kind: str, given: Any) -> list[Coupling]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{kind} must be a dict by bond, as in {{'J1': ...}}; not {given!r}.")
    return _once_each(kind, [(key, x, class_of(crystal, key)) for key, x in (given or {}).items()])


def _on_sites(crystal: Crystal, kind: str, given: Any) -> list[Coupling]:
    if not isinstance(given, Mapping):
        given = {} if given is None else {None: given}
    named = [(i, value) for key, value in given.items() for i in sites_named(crystal, key)]
    orbits = {i: orbit_of(sites_of(crystal), (i, i, (0, 0, 0))) for i, _ in named}
    return _once_each(kind, [(crystal.labels[i], value, orbits[i]) for i, value in named])


def _once_each(kind: str, given: list[Any]) -> list[Coupling]:
    """From the name, the value and the orbit of each."""
    seen: dict[Any, Any] = {}
    for name, _, orbit in given:
        if (link := min(orbit.links)) in seen:
            raise ValueError(
                f"{kind} has {seen[link]} and {name}, which symmetry relates. Drop one."
            )
        seen[link] = name
    return [coupling_of(kind, str(name), value, orbit) for name, value, orbit in given]
