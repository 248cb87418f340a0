"""Ground states of infinite chains as uniform matrix product states, by the VUMPS iteration.

A tensor's axes are (left, site, right). All are complex, since a real chain can order along y.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigs, gmres

Array = np.ndarray
Map = Callable[[Array], Array]


class Bond(NamedTuple):
    """H is the sum over neighbours of Σ_a first[a] ⊗ second[a], with Hermitian factors."""

    first: Array
    second: Array

    @classmethod
    def of(cls, matrix: Array) -> "Bond":
        d = round(len(matrix) ** 0.5)
        units = np.eye(d * d).reshape(-1, d, d)
        basis = ((1 + 1j) * units + (1 - 1j) * units.mT).reshape(d * d, -1) / 2
        pairs = matrix.reshape(d, d, d, d).transpose(0, 2, 1, 3).reshape(d * d, -1)
        u, s, v = np.linalg.svd((basis.conj() @ pairs @ basis.conj().T).real)
        kept = s > 1e-12
        return cls(*((x[kept] @ basis).reshape(-1, d, d) for x in ((u * s).T, v)))


class State(NamedTuple):
    """The mixed canonical form: left · centre = centre · right."""

    left: Array
    centre: Array
    right: Array

    @property
    def size(self) -> int:
        return len(self.centre)

    @property
    def site(self) -> Array:
        return self.left @ self.centre


def tall(a: Array) -> Array:
    return a.reshape(-1, a.shape[-1])


def wide(a: Array) -> Array:
    return a.reshape(len(a), -1)


def mirror(a: Array) -> Array:
    return np.ascontiguousarray(a.transpose(2, 1, 0))


def act(operators: Array, a: Array) -> Array:
    return operators[:, None] @ a


def noise(rng: np.random.Generator, *shape: int) -> Array:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def polar(matrix: Array) -> Array:
    u, _, v = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u @ v


def complement(a: Array) -> Array:
    """The columns that complete a left isometry to a unitary."""
    return np.linalg.qr(tall(a), mode="complete")[0][:, a.shape[-1] :]


def lanczos(apply: Map, start: Array, steps: int, tolerance: float) -> tuple[float, Array, float]:
    """The lowest eigenvalue, its vector, and the norm of the residual."""
    steps = min(steps, start.size)
    basis = np.empty((steps + 1, start.size), complex)
    basis[0] = start.ravel() / np.linalg.norm(start)
    diagonal, off = [], []
    for n in range(1, steps + 1):
        w = apply(basis[n - 1].reshape(start.shape)).ravel()
        diagonal.append(np.vdot(basis[n - 1], w).real)
        w = w - diagonal[-1] * basis[n - 1] - (off[-1] * basis[n - 2] if off else 0)
        w -= (basis[:n] @ w.conj()).conj() @ basis[:n]
        off.append(np.linalg.norm(w))
        if n % 4 == 0 or n == steps or off[-1] < 1e-12:
            values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, off[:-1], check_finite=False)
            residual = off[-1] * abs(vectors[-1, 0])
            if residual < max(tolerance, 1e-12):
                break
        basis[n] = w / off[-1]
    return values[0], (vectors[:, 0] @ basis[:n]).reshape(start.shape), residual


class Half(NamedTuple):
    """The Hamiltonian of a half chain, less its mean, as (bra, ket) matrices."""

    block: Array  # On the states of the half chain.
    grown: Array  # On those and the next site.
    energy: float


def half(bond: Bond, a: Array, centre: Array, tolerance: float, guess: Half | None = None) -> Half:
    """The left half. The right one is the left half of the mirrored chain."""
    n, d, _ = a.shape
    dagger, one, density = tall(a).conj().T, np.eye(n), centre @ centre.conj().T
    edge = dagger @ act(bond.first, a).reshape(-1, n * d, n)
    link = np.tensordot(edge, bond.second, (0, 0)).transpose(0, 2, 1, 3).reshape(n * d, -1)
    source = dagger @ link @ tall(a)
    energy = np.vdot(density, source).real

    def apply(x: Array) -> Array:
        x = x.reshape(n, n)
        return (x - dagger @ (x @ wide(a)).reshape(-1, n) + np.vdot(density, x) * one).ravel()

    block = gmres(
        LinearOperator((n * n, n * n), apply, dtype=complex),
        (source - energy * one).ravel(),
        None if guess is None else guess.block.ravel(),
        rtol=0,
        atol=tolerance,
        restart=40,
        maxiter=5,
    )[0].reshape(n, n)
    block = (block + block.conj().T) / 2
    return Half(block, link + np.kron(block - energy * one, np.eye(d)), energy)


def halves(
    bond: Bond, state: State, tolerance: float, guesses: tuple = (None, None)
) -> tuple[Half, Half]:
    """The right half's ``grown`` multiplies a wide tensor from the right."""
    n, d, _ = state.right.shape
    left = half(bond, state.left, state.centre, tolerance, guesses[0])
    right = half(Bond(*bond[::-1]), mirror(state.right), state.centre.T, tolerance, guesses[1])
    grown = right.grown.reshape(n, d, n, d).transpose(3, 2, 1, 0).reshape(n * d, -1)
    return left, right._replace(grown=grown)


def _from_site(site: Array, centre: Array) -> State:
    phase = polar(centre).conj().T
    left, right = polar(tall(site)) @ phase, phase @ polar(wide(site))
    return State(left.reshape(site.shape), centre, right.reshape(site.shape))


def random_state(rng: np.random.Generator, size: int, d: int) -> State:
    return _from_site(noise(rng, size, d, size), np.eye(size) / size**0.5 + 0j)


def _step(state: State, left: Half, right: Half, tolerance: float) -> State:
    dagger = tall(state.left).conj().T
    block = dagger @ left.grown @ tall(state.left)

    def on_site(x: Array) -> Array:
        return (left.grown @ tall(x)).ravel() + (wide(x) @ right.grown).ravel()

    def on_centre(x: Array) -> Array:
        across = wide(state.left @ x) @ right.grown
        return dagger @ across.reshape(-1, len(x)) + block @ x

    site = lanczos(on_site, state.site, 24, tolerance)[1]
    return _from_site(site, lanczos(on_centre, state.centre, 24, tolerance)[1])


def relax(bond: Bond, state: State, steps: int, tolerance: float) -> tuple[State, float]:
    """The state after at most so many steps, and how far it is from stationary."""
    error, sides = 1e-3, (None, None)
    for _ in range(steps):
        sides = halves(bond, state, error / 100, sides)
        state = _step(state, *sides, error / 30)
        shifted = state.centre @ wide(state.right)
        error = float(np.linalg.norm(wide(state.site) - shifted)) + 1e-11
        if error < tolerance:
            break
    return state, error


def expand(bond: Bond, state: State, size: int) -> State:
    """Add the bond states to which the Hamiltonian couples most strongly."""
    n, d, _ = state.left.shape
    null_left, null_right = complement(state.left), complement(mirror(state.right))
    first = null_left.conj().T @ act(bond.first, state.site).reshape(-1, n * d, n)
    second = null_right.conj().T @ act(bond.second, mirror(state.right)).reshape(-1, n * d, n)
    u, s, v = np.linalg.svd((first @ second.mT).sum(0))
    more = min(size - n, int(np.sum(s > 1e-8)))

    def pad(a: Array, columns: Array) -> Array:
        wider = np.concatenate([a, columns.reshape(n, d, more)], axis=2)
        return np.pad(wider, ((0, more), (0, 0), (0, 0)))

    left = pad(state.left, null_left @ u[:, :more])
    right = mirror(pad(mirror(state.right), null_right @ v[:more].T))
    return State(left, np.pad(state.centre, (0, more)), right)


def truncate(state: State, size: int, least: float = 1e-7) -> State:
    """Keep the largest Schmidt values."""
    u, s, v = np.linalg.svd(state.centre)
    n = min(size, int(np.sum(s > least)))
    site = np.tensordot(u[:, :n].conj().T, state.site, 1) @ v[:n].conj().T
    return _from_site(site, np.diag(s[:n] / np.linalg.norm(s[:n])) + 0j)


def translate(state: State) -> State:
    """Move a chain of merged pairs by half a pair, at the same bond dimension."""
    n, d = state.size, round(state.left.shape[1] ** 0.5)
    u, s, _ = np.linalg.svd(state.site.reshape(n * d, d * n))
    second = (u[:, :n].conj().T @ state.left.reshape(n * d, -1)).reshape(n * d, n)
    site = (second @ (u[:, :n] * s[:n]).reshape(n, -1)).reshape(state.left.shape)
    # The right bond is in the same left Schmidt basis as the left one, so the centre is diagonal.
    return _from_site(site, np.diag(s[:n] / np.linalg.norm(s[:n])) + 0j)


def pair_density(state: State) -> Array:
    """The density matrix of two neighbours in the state that ``left`` alone defines.

    Its energy is an upper bound even if the iteration has not converged.
    """
    a, n = state.left, state.size
    fixed = state.centre @ state.centre.conj().T
    back = wide(a).conj().T
    if n > 1:
        transfer = LinearOperator(
            (n * n, n * n), lambda x: wide(a @ x.reshape(n, n)) @ back, dtype=complex
        )
        fixed = eigs(transfer, 1, which="LR", v0=fixed.ravel(), tol=1e-13)[1].reshape(n, n)
    pair = (tall(a) @ wide(a)).reshape(n, -1, n)
    return np.tensordot(pair @ (fixed / np.trace(fixed)), pair.conj(), ((0, 2), (0, 2)))
