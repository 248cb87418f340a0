"""The operators of a site, as irreducible tensors under its spin, with the field's names.

Without a spin, each state is a singlet, and each operator a scalar.
"""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .spin import clebsch_gordan, multiplets_of, raising_of

_MOST_VACUA = 3
_PAULI = {"x": [[0, 1], [1, 0]], "y": [[0, -1j], [1j, 0]], "z": [[1, 0], [0, -1]]}
_LADDER = {"p": [[0, 1], [0, 0]], "m": [[0, 0], [1, 0]], "z": _PAULI["z"]}


class Tensor(NamedTuple):
    name: str
    matrices: np.ndarray
    """(2k + 1, d, d): its spherical components, from q = k down."""
    scalar: str = ""
    """A second factor, such as a pseudo-spin."""
    annihilates: bool = False


class Basis(NamedTuple):
    tensors: tuple[Tensor, ...]
    """With the identity, which comes first, they span the operators of a site."""
    multiplets: dict[str, np.ndarray]
    """The states of each, by its name in words."""
    odd: tuple[bool, ...]
    """For each tensor, whether it changes the number of fermions by an odd one."""


def bases_of(raising: np.ndarray, parity: np.ndarray, as_boson: bool = False) -> Iterator[Basis]:
    """The ways to name a site's operators that are worth a try. Two states may be ``as_boson``."""
    multiplets = multiplets_of(raising)
    kinds = [(len(x.T), bool(parity @ np.abs(x[:, 0]) ** 2 < 0)) for x in multiplets]
    if len(kinds) == 2 and kinds[0] == kinds[1] and not as_boson:
        found = [_with_pseudo_spin(multiplets, matrices) for matrices in (_PAULI, _LADDER)]
    elif sorted(kinds) == [(1, False), (1, False), (2, True)]:
        empty, full, single = sorted(multiplets, key=lambda x: len(x.T))
        found = [_electrons(empty, single, sign * full) for sign in (1, -1)]
    else:
        vacua = [i for i, kind in enumerate(kinds) if kind == (1, False)]
        tried: Sequence[int | None] = vacua[: _MOST_VACUA if raising.any() else 1] or [None]
        found = [_particles(multiplets, kinds, vacuum) for vacuum in tried]
    for tensors, named in found:
        tensors = [Tensor("", np.eye(len(parity))[None]), *tensors]
        flips = np.outer(parity, parity) < 0
        odd = (bool(np.abs(x.matrices[0] * flips).max() > 1e-3) for x in tensors)
        yield Basis(tuple(tensors), named, tuple(odd))


def signs_of(size: int) -> np.ndarray:
    """Those of a scalar product A.B = Σ sign A(q) B(-q): (-1)^q, or for spinors (-1)^(k - q)."""
    return (-1.0) ** (np.arange(size) + size // 2 * (size % 2))


def spin_text(size: int) -> str:
    return str(Fraction(size - 1, 2))


_Named = tuple[list[Tensor], dict[str, np.ndarray]]


def _with_pseudo_spin(multiplets: list[np.ndarray], matrices: dict) -> _Named:
    frame, size = np.hstack(multiplets), len(multiplets[0].T)

    def on_site(pseudo: np.ndarray, spin: np.ndarray) -> np.ndarray:
        return np.array([frame @ np.kron(pseudo, own) @ frame.conj().T for own in spin])

    spins = _multipoles(size)
    tensors = [Tensor(name, on_site(np.eye(2), own)) for name, own in spins.items()]
    for axis, matrix in matrices.items():
        name = f"T{axis}" if spins else axis.upper() if axis in "xyz" else f"S{axis}"
        tensors.append(Tensor(name, on_site(np.array(matrix), np.eye(size)[None])))
        tensors += [Tensor(n, on_site(np.array(matrix), own), name) for n, own in spins.items()]
    return tensors, dict(zip(("Tz = 1", "Tz = -1"), multiplets, strict=True)) if spins else {}


def _electrons(empty: np.ndarray, single: np.ndarray, full: np.ndarray) -> _Named:
    first, second = _transition(single, empty, 2), -(2**0.5) * _transition(full, single, 2)
    double = _transition(full, full, 1)
    tensors = [
        Tensor("n", _transition(single, single, 1) + 2 * double),
        Tensor("D", double),
        Tensor("S", single @ _multipoles(2)["S"] @ single.conj().T),
        *_with_adjoint("cdag", "c", first + second),
        *_with_adjoint("cdag_n", "c_n", second),
        *_with_adjoint("ddag", "d", _transition(full, empty, 1)),
    ]
    return tensors, {"empty": empty, "c": single, "d": full}


def _particles(
    multiplets: list[np.ndarray], kinds: list[tuple[int, bool]], vacuum: int | None
) -> _Named:
    """Each multiplet is a hard-core particle, which is made from the ``vacuum`` if there is one."""
    usual = {(1, False): "b", (1, True): "c", (2, True): "c", (3, False): "t"}
    order = sorted(range(len(kinds)), key=lambda i: i != vacuum)
    letters = ["" if i == vacuum else usual.get(kinds[i], "a") for i in order]
    counts = collections.Counter(letters)
    named = {
        letter + (str(letters[: n + 1].count(letter)) if counts[letter] > 1 else ""): multiplets[i]
        for n, (letter, i) in enumerate(zip(letters, order, strict=True))
    }
    several_spins = sum(size > 1 for size, _ in kinds) > 1
    tensors = [
        Tensor(f"n_{name}" if len(named) > 2 else "n", _transition(states, states, 1))
        for name, states in list(named.items())[1:]
    ]
    for (old, before), (new, after) in itertools.combinations(named.items(), 2):
        sizes = list(clebsch_gordan(len(before.T), len(after.T)))
        for size in sorted(sizes):
            rank = f"_{spin_text(size).replace('/', 'o')}" if len(sizes) > 1 else ""
            names = (f"{new}dag_{old}", f"{old}dag_{new}") if old else (f"{new}dag", new)
            tensors += _with_adjoint(
                names[0] + rank, names[1] + rank, _transition(after, before, size)
            )
    for name, states in named.items():
        for pole, own in _multipoles(len(states.T)).items():
            tensors.append(
                Tensor(pole + f"_{name}" * several_spins, states @ own @ states.conj().T)
            )
    return tensors, {name or "empty": x for name, x in named.items()} if len(named) > 1 else {}


def _transition(after: np.ndarray, before: np.ndarray, size: int) -> np.ndarray:
    """The tensor of that many components whose entries are Clebsch-Gordan coefficients."""
    coefficients = clebsch_gordan(len(before.T), size)[len(after.T)]
    return after @ coefficients.transpose(2, 0, 1) @ before.conj().T


def _with_adjoint(creator: str, annihilator: str, matrices: np.ndarray) -> list[Tensor]:
    """With the signs that make creator.annihilator the sum over all components."""
    adjoint = (signs_of(len(matrices))[:, None, None] * matrices.conj().swapaxes(1, 2))[::-1]
    return [Tensor(creator, matrices), Tensor(annihilator, adjoint, annihilates=True)]


@functools.cache
def _multipoles(size: int) -> dict[str, np.ndarray]:
    """The spin, and the traceless symmetric parts of its powers."""
    up = raising_of(size)
    spin = np.array([-up / 2**0.5, (up @ up.T - up.T @ up) / 2, up.T / 2**0.5])
    found, power = {}, spin
    for rank in range(1, size):
        found[{1: "S", 2: "Q"}.get(rank, f"Q{rank}")] = power
        top = clebsch_gordan(len(power), 3)[len(power) + 2]
        power = np.einsum("qab,aij,bjk->qik", top, power, spin, optimize=True)
    return found
