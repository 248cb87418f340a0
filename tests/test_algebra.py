"""Random expressions in every kind of site, against matrices built in plain NumPy."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
from corejax.sites import Boson, Clock, Electron, Fermion, Pauli, Rotor, Site, Spin
from reference import X, Y, Z, kron

chain, p, S = cj.Hamiltonian.chain, Pauli(), Spin(1 / 2).S
LOWER = np.array([[0, 1], [0, 0]])


def spin(s):
    m = np.arange(s, -s - 1, -1)
    up = np.sqrt((s - m) * (s + m + 1)) * np.eye(len(m), k=1)
    return {"Sx": (up + up.T) / 2, "Sy": 0.5j * (up.T - up), "Sz": np.diag(m), "Sp": up, "Sm": up.T}


def electron(size):
    """Empty, up, down, and c†↑ c†↓ on empty."""
    up, down = np.zeros((2, 4, 4))
    up[0, 1] = up[2, 3] = down[0, 2] = 1
    down[1, 3] = -1
    found = {"c_up": up, "c_down": down, "cdag_up": up.T, "cdag_down": down.T}
    found |= {"n": np.diag([0, 1, 1, 2]), "n_up": up.T @ up, "Sp": up.T @ down}
    return {name: matrix[:size, :size] for name, matrix in found.items()}


def boson(frequency):
    a = np.diag(np.sqrt([1, 2]), 1)
    phi, pi = (a + a.T) / np.sqrt(2 * frequency), 1j * np.sqrt(frequency / 2) * (a.T - a)
    return {"a": a, "adag": a.T, "n": a.T @ a, "phi": phi, "pi": pi}


OWN = {
    "f": np.array([[0, 1, 0], [2j, 0, 3], [0, 1, 0]]),
    "b": np.array([[1, 0, 2], [0, 3, 0], [1j, 0, 0]]),
}
ROOTS = np.exp(2j * np.pi * np.arange(3) / 3)

# Each site, its matrices, and the fermions in each of its states.
KINDS = [
    (Pauli(), {"X": X, "Y": Y, "Z": Z}, [0, 0]),
    (Spin(1 / 2), spin(1 / 2), [0, 0]),
    (Spin(1), spin(1), [0, 0, 0]),
    (Clock(3), {"Z": np.diag(ROOTS), "X": np.eye(3)[[2, 0, 1]]}, [0, 0, 0]),
    (Fermion(), {"c": LOWER, "cdag": LOWER.T, "n": np.diag([0, 1])}, [0, 1]),
    (Electron(), electron(4), [0, 1, 1, 2]),
    (Electron(double=False), electron(3), [0, 1, 1]),
    (Boson(3, 1.7), boson(1.7), [0, 0, 0]),
    (Rotor(1), {"E": np.diag([1, 0, -1]), "U": np.eye(3, k=1)}, [0, 0, 0]),
    (Site(**OWN).with_fermions([0, 1, 2]), OWN, [0, 1, 2]),
]
NUMBERS = st.sampled_from(
    [2, -1, 0.3, np.float64(-0.7), 0.5j, np.complex128(1 - 1j), jnp.array(1.5)]
)


def in_numpy(kinds, site, name):
    """With its Jordan-Wigner string, if it changes the parity."""
    signs = [np.diag((-1) ** np.array(counts)) for _, _, counts in kinds]
    matrix = kinds[site][1][name]
    odd = not np.allclose(signs[site] @ matrix @ signs[site], matrix)
    others = [sign if odd and i < site else np.abs(sign) for i, sign in enumerate(signs)]
    return kron(*others[:site], matrix, *others[site + 1 :])


def expressions(kinds, positions):
    """Pairs of an operator and its matrix."""

    def leaf(site, name):
        return getattr(kinds[site][0], name)(*positions[site]), in_numpy(kinds, site, name)

    def combined(inner):
        return st.one_of(
            st.builds(lambda a, b: (a[0] + b[0], a[1] + b[1]), inner, inner),
            st.builds(lambda a, b: (a[0] - b[0], a[1] - b[1]), inner, inner),
            st.builds(lambda a, b: (a[0] * b[0], a[1] @ b[1]), inner, inner),
            st.builds(
                lambda a, b, x: (x * a[0] @ b[0], complex(x) * a[1] @ b[1]), inner, inner, NUMBERS
            ),
            st.builds(
                lambda a, x: (x - a[0] / x, complex(x) * np.eye(len(a[1])) - a[1] / complex(x)),
                inner,
                NUMBERS,
            ),
            st.builds(
                lambda a, n: (a[0] ** n, np.linalg.matrix_power(a[1], n)), leaves, st.integers(0, 3)
            ),
            inner.map(lambda a: (-a[0].dagger(), -a[1].conj().T)),
        )

    leaves = st.sampled_from([(i, name) for i, kind in enumerate(kinds) for name in kind[1]])
    leaves = leaves.map(lambda pair: leaf(*pair))
    # Times zero, this tells the expression of every site.
    frame = sum(0 * leaf(i, next(iter(kind[1])))[0] ** 2 for i, kind in enumerate(kinds))
    return st.recursive(leaves, combined, max_leaves=8).map(lambda a: (a[0] + frame, a[1]))


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: repr(kind[0]))
@given(st.data())
def test_expressions_in_one_kind_of_site(kind, data):
    found, expected = data.draw(expressions(3 * [kind], [(0,), (1,), (2,)]))
    assert_allclose(found.matrix(3), expected, atol=1e-10)


@given(st.sampled_from(KINDS), st.sampled_from(KINDS), st.data())
def test_expressions_in_a_cell_of_two_kinds(first, second, data):
    found, expected = data.draw(expressions(2 * [first, second], list(np.ndindex(2, 2))))
    assert_allclose(found.matrix(2), expected, atol=1e-10)


@pytest.mark.slow
@given(st.sampled_from(KINDS), st.booleans(), st.booleans(), st.booleans(), st.data())
def test_random_products_summed_over_a_patch(kind, plane, closed_x, closed_y, data):
    size = ((2, 3) if len(kind[2]) < 4 else (2, 2)) if plane else (4,)
    closed, cells = (closed_x, closed_y)[: len(size)], list(np.ndindex(size))
    offsets = st.sampled_from([(0, 0), (0, 1), (1, 0)] if plane else [(0,), (1,), (2,)])
    factors = data.draw(
        st.lists(st.tuples(st.sampled_from(list(kind[1])), offsets), min_size=1, max_size=4)
    )
    signs = np.diag((-1) ** np.array(kind[2]))
    odd = [f for f in factors if not np.allclose(signs @ kind[1][f[0]] @ signs, kind[1][f[0]])]
    factors += odd[: len(odd) % 2]
    # In a plane a diagonal is shared between two corners, and a rectangle holds both or neither.
    product = (1 + 0.5j) * functools.reduce(
        operator.mul, (getattr(kind[0], name)(*offset) for name, offset in factors)
    )
    expected = np.zeros(2 * [len(kind[2]) ** len(cells)], complex)
    for start in np.ndindex(*np.add(size, 2)):
        start = np.subtract(start, 2)
        if any(c and x < 0 for c, x in zip(closed, start, strict=True)):
            continue
        where = [tuple(np.where(closed, (start + o) % size, start + o)) for _, o in factors]
        if set(where) <= set(cells):
            pairs = zip(where, factors, strict=True)
            matrices = (
                in_numpy(len(cells) * [kind], cells.index(x), name) for x, (name, _) in pairs
            )
            expected += (1 + 0.5j) * functools.reduce(np.matmul, matrices)
    total = product + product.dagger()
    h = cj.Hamiltonian.on(cj.lattices.square(), total) if plane else chain(total)
    assert_allclose(
        h.sparse(size, periodic=closed).toarray(), expected + expected.conj().T, atol=1e-10
    )
    assert_allclose(h.matrix(size, periodic=closed), expected + expected.conj().T, atol=1e-10)


@pytest.mark.slow
@given(st.sampled_from([0.5, 1]), st.data())
def test_random_vectors(s, data):
    kinds, site = 3 * [(None, spin(s), int(2 * s + 1) * [0])], Spin(s)
    tensor = np.arange(9.0).reshape(3, 3) - 3
    epsilon = np.cross(np.eye(3)[:, None], np.eye(3))

    def leaf(j):
        return site.S(j), np.array([in_numpy(kinds, j, name) for name in ("Sx", "Sy", "Sz")])

    def crossed(a, b):
        return np.einsum("ijk,jab,kbc->iac", epsilon, a, b, optimize=True)

    def combined(v):
        return st.one_of(
            st.builds(lambda a, b: (a[0] + b[0], a[1] + b[1]), v, v),
            st.builds(lambda a, b: (sum([a[0], -b[0]]) - a[0] / 2, a[1] / 2 - b[1]), v, v),
            st.builds(lambda a, x: (x * a[0] * x, complex(x) ** 2 * a[1]), v, NUMBERS),
            st.builds(lambda a, b: (a[0].cross(b[0]), crossed(a[1], b[1])), v, v),
            st.builds(lambda a, b: (b[0][2] * a[0] * b[0][0], b[1][2] @ a[1] @ b[1][0]), v, leaves),
            v.map(lambda a: (tensor @ a[0], np.tensordot(tensor, a[1], 1))),
            v.map(lambda a: (a[0] @ jnp.asarray(tensor), np.tensordot(tensor.T, a[1], 1))),
            v.map(
                lambda a: (
                    tensor[0] * a[0].dagger(),
                    tensor[0, :, None, None] * a[1].conj().swapaxes(1, 2),
                )
            ),
        )

    leaves = st.integers(0, 2).map(leaf)
    (a, first), (b, second) = (
        data.draw(st.recursive(leaves, combined, max_leaves=3)) for _ in "ab"
    )
    for found, expected in (
        (a @ b, (first @ second).sum(axis=0)),
        (np.dot(a, b), (first @ second).sum(axis=0)),
        (a**2, (first @ first).sum(axis=0)),
        (a[:2] @ b[:2], (first @ second)[:2].sum(axis=0)),
        ([1, 0, 2] @ a, first[0] + 2 * first[2]),
        (np.cross(a, b)[1], crossed(first, second)[1]),
    ):
        assert_allclose(found.matrix(3), expected, atol=1e-9 * (1 + np.abs(expected).max()))


def test_the_total_spin_of_a_pair():
    total = S(0) + S(1)
    for square in (np.dot(total, total), total @ total):
        assert_allclose(np.linalg.eigvalsh(square.matrix(2)), [0, 2, 2, 2], atol=1e-14)


def test_an_exchange_and_a_field_with_traced_couplings():
    def family(j):
        return chain(j * S(0) @ S(1) - jnp.array([j, 0, 1]) @ S(0) + S(0) @ (0, 0, j))

    onsite, bond = jax.jit(jax.jacfwd(family))(0.5).terms
    assert_allclose(onsite, (Z - X) / 2)
    assert_allclose(bond, cj.models.heisenberg().terms[1])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: S(0) * S(1), TypeError, r"S\(0\) @ S\(1\)"),
        (lambda: S(0) + 1, TypeError, "scalar product"),
        (lambda: p.Z(0) + S(0), TypeError, "scalar product"),
        (lambda: S(0) @ 2, TypeError, "vector of 3"),
        (lambda: S(0) @ [1, 2], ValueError, "3 and 2 components"),
        (lambda: S(0) ** 3, ValueError, "even powers"),
        (lambda: S(0)[:2].cross(S(1)[:2]), ValueError, "three components"),
    ],
)
def test_what_vectors_cannot_do(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Spin(1 / 2).Sz, Fermion().n),
        (Boson(2).n, Fermion().n),
        (p.Z, Boson(2).n),
        (Spin(1).Sz, Electron(double=False).n),
        (Spin(3 / 2).Sz, Electron().Sz),
        (Rotor(1).E, Boson(3).n),
    ],
)
def test_two_kinds_of_one_size_are_not_one_site(first, second):
    plane = cj.lattices.honeycomb()
    for call in (
        lambda: (first(0) * second(0)).matrix(1),
        lambda: chain(first(0) + second(1)),
        lambda: chain(first(0), observables={"o": second(0)}),
        lambda: cj.flow(chain(first(0)), cj.Scheme(), observables={"o": second(0)}),
        lambda: chain(first(0)).with_symmetries({"q": cj.Symmetry.u1(second(0))}),
        lambda: cj.Hamiltonian.on(plane, first(0, 0, 0) * second(1, 0, 0)),
    ):
        with pytest.raises(ValueError, match=r"cell of two sites.*\(0, 1\)"):
            call()
    expected = kron(first(0).matrix(1), second(0).matrix(1))
    assert_allclose(chain(first(0, 0) * second(0, 1)).terms[0], expected)
    assert_allclose(cj.Hamiltonian.on(plane, first(0, 0, 0) * second(0, 0, 1)).terms[0], expected)


def test_other_names_for_one_site_still_mix():
    own = Site(m=np.diag([2, 3]))
    assert_allclose((p.X(0) * Spin(1 / 2).Sz(0) * Clock(2).X(0)).matrix(1), -Z / 2)
    assert_allclose((own.m(0) * Fermion().n(0)).matrix(1), np.diag([0, 3]))
    assert_allclose((own.m(0) * p.Z(0)).matrix(1), np.diag([2, -3]))


def test_the_three_site_term_of_the_manual_is_second_order_in_the_hubbard_model():
    e, u = Electron(double=False), 1e4
    flips = e.cdag_up(0) * e.Sm(1) * e.c_down(2) + e.cdag_down(0) * e.Sp(1) * e.c_up(2)
    stays = e.cdag_up(0) * e.n_down(1) * e.c_up(2) + e.cdag_down(0) * e.n_up(1) * e.c_down(2)
    three = (flips - stays) / u
    model = cj.models.t_j(4 / u).matrix(3) + chain(three + three.dagger()).matrix(3)
    exact = np.linalg.eigvalsh(cj.models.hubbard(u).matrix(3))[:27]
    # The term is of order 1 / u, and the next of order 1 / u².
    assert_allclose(np.linalg.eigvalsh(model), exact, rtol=0, atol=20 / u**2)
