"""Crystals, their files, and the couplings that their symmetry allows."""

import itertools

import ase.build
import ase.io
import ase.spacegroup
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import corejax as cj
from corejax._materials.ions import form_factor_of
from corejax._materials.translations import short_basis
from corejax.materials import Crystal, Ion, Magnet

CU, CUBE = {"Cu": Ion(0.5, "Cu2+")}, (8.0, 8.0, 8.0, 90, 90, 90)
PYROCHLORE = Crystal.from_space_group("Fd-3m:2", CUBE, {"Cu": (0, 0, 0)}, CU)
CIF = """\
data_dimers
_publ_author_name 'A. Author'
_cell_length_a 5.7107
_cell_length_b 5.7107
_cell_length_c 21.4438
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 120
_symmetry_space_group_name_H-M 'R -3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Ba1 0 0 0 1
Mn1 0 0 0.40708 1
O1 0 0 0.328 1
"""
MN = {"Mn": Ion(1, "Mn4+")}


def from_text(folder, text, ions=MN, encoding="utf-8", **options):
    (path := folder / "crystal.cif").write_bytes(text.encode(encoding))
    return Crystal.from_cif(path, ions, **options)


def table(crystal, distance):
    rows = crystal.bonds(distance).items()
    return [(n, round(x.distance, 2), x.neighbours, x.count, len(x.allowed)) for n, x in rows]


def test_the_bonds_of_ba3mn2o8(tmp_path):
    """Stone et al. call them J0 to J4."""
    found = table(from_text(tmp_path, CIF), 7.4)
    assert [row[1:3] for row in found] == [(3.99, 1), (4.57, 3), (5.71, 6), (6.96, 6), (7.31, 3)]
    cell, site = (5.7107, 5.7107, 21.4438, 90, 90, 120), {"Mn": (0, 0, 0.40708)}
    crystal = Crystal.from_space_group(166, cell, site, MN)
    assert table(crystal, 7.4) == found and len(crystal.positions) == 2
    assert repr(crystal.bonds(4)).split()[9:14] == ["J1", "3.985", "Mn-Mn", "1", "1"]


def test_the_pyrochlore_bond_has_four_couplings():
    bonds = PYROCHLORE.bonds(5.7)
    assert bonds["J1"].form == "exchange [[A, C, 0], [C, A, 0], [0, 0, B]], dm (D, -D, 0)"
    assert [(n, x.neighbours, len(x.allowed)) for n, x in bonds.items()] == [
        *(("J1", 6, 4), ("J2", 12, 6), ("J3a", 6, 4), ("J3b", 6, 4))
    ]
    # As is usual, J3a passes through a third ion.
    assert_allclose(np.add(bonds["J3a"].start, bonds["J3a"].end) / 2, bonds["J1"].end)


def test_a_bond_with_a_centre_of_inversion_has_no_dm_vector():
    crystal = Crystal.from_space_group("P-1", (4, 5, 6, 80, 85, 95), {"Cu": (0.1, 0.2, 0.1)}, CU)
    for name, bond in crystal.bonds(5.5).items():
        middle = np.add(bond.start, bond.end)
        if np.allclose(middle, middle.round()):
            assert len(bond.allowed) == 6 and (bond.allowed == bond.allowed.mT).all()
            with pytest.raises(ValueError, match="allows no Dzyaloshinskii-Moriya"):
                Magnet(crystal, {}, dm={name: (0, 0.1, 0)}, unit="K")
        else:
            assert len(bond.allowed) == 9
    assert {len(x.allowed) for x in crystal.bonds(5.5).values()} == {6, 9}


def tensors_of(magnet):
    """By the Cartesian vector of each bond and its first site, for spins 1/2."""
    h, found = magnet.hamiltonian(), {}
    vectors, basis = np.array(h.lattice.vectors), np.array(h.lattice.basis)
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    for shape, term in zip(h.shapes, h.terms, strict=True):
        if len(shape) == 2:
            a, b = (np.array(x[:3]) @ vectors + basis[sum(x[3:])] for x in shape)
            tensor = np.einsum("aij,bkl,jlik->ab", pauli, pauli, np.reshape(term, 4 * [2])).real
            found[tuple(a), tuple(b)] = tensor
    return found


def test_the_pyrochlores_images_are_those_of_the_literature():
    """Ross et al., Phys. Rev. X 1, 021002, give J01 and J02 in terms of J1 to J4."""
    j1, j2, j3, j4 = 0.3, -0.7, 1.1, 0.2
    # Their sites lie at (1, 1, 1), (1, -1, -1) and (-1, 1, -1) from the middle of a tetrahedron.
    corners = (np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1)]) - 1) / 8
    first = [[j2, j4, j4], [-j4, j1, j3], [-j4, j3, j1]]
    second = [[j1, -j4, j3], [j4, j2, j4], [j3, -j4, j1]]
    magnets = [
        Magnet(PYROCHLORE, {(tuple(corners[0]), tuple(end)): tensor}, unit="meV")
        for end, tensor in zip(corners[1:], (first, second), strict=True)
    ]
    for a, b in zip(*(x.hamiltonian().terms for x in magnets), strict=True):
        assert_allclose(a, b, atol=1e-14)


GROUPS = {
    "P21/c": (5, 6, 7, 90, 100, 90),
    "Pnma": (7, 6, 8, 90, 90, 90),
    "I-42m": (7, 7, 8, 90, 90, 90),
    "R-3": (9, 9, 6, 90, 90, 120),
    "P6122": (6, 6, 12, 90, 90, 120),
    "P213": (7, 7, 7, 90, 90, 90),
}


@pytest.mark.parametrize("group", GROUPS)
def test_the_hamiltonian_has_the_symmetry_that_ase_lists(group):
    crystal = Crystal.from_space_group(group, GROUPS[group], {"Cu": (0.13, 0.38, 0.17)}, CU)
    rng, bonds = np.random.default_rng(0), dict(list(crystal.bonds(7).items())[:4])
    exchange = {
        n: np.tensordot(rng.normal(size=len(x.allowed)), x.allowed, 1) for n, x in bonds.items()
    }
    found = tensors_of(Magnet(crystal, exchange, unit="meV"))
    assert len(found) == sum(x.count for x in bonds.values())
    found |= {(b, a): x.T for (a, b), x in found.items()}
    ends, tensors = np.array(list(found)), np.array(list(found.values()))
    to_cell, to_primitive = np.linalg.inv(crystal.cell), np.linalg.inv(crystal.primitive)
    listed = {"P21/c": 14, "Pnma": 62, "I-42m": 121, "R-3": 148, "P6122": 178, "P213": 198}
    for rotation, shift in ase.spacegroup.Spacegroup(listed[group]).get_symop():
        turn = (to_cell @ rotation.T @ crystal.cell).T
        moved = (ends @ to_cell @ rotation.T + shift) @ crystal.cell
        steps = (moved[:, None, 0] - ends[:, 0]) @ to_primitive
        spans = np.diff(moved, axis=1) - np.diff(ends, axis=1)[:, 0]
        images = (np.abs(steps - steps.round()) + np.abs(spans)).sum(axis=-1).argmin(axis=1)
        assert_allclose(tensors[images], turn @ tensors @ turn.T, atol=1e-12)
    first = next(iter(bonds.values()))
    span = np.subtract(first.end, first.start) @ crystal.cell
    own = tensors[np.isclose(np.diff(ends, axis=1)[:, 0], span).all(axis=1)]
    assert np.isclose(own, next(iter(exchange.values()))).all(axis=(1, 2)).any()


def test_a_dm_vector_is_the_antisymmetric_part():
    by_vector = Magnet(PYROCHLORE, {"J1": 1}, dm={"J1": (0.2, -0.2, 0)}, unit="K")
    tensor = [[1, 0, 0.2], [0, 1, 0.2], [-0.2, -0.2, 1]]
    by_tensor = Magnet(PYROCHLORE, {"J1": tensor}, unit="K")
    assert_allclose(*(x.hamiltonian().terms[-1] for x in (by_vector, by_tensor)), atol=1e-15)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"exchange": {"J1": (1, 2, 3)}}, r"forbids.*\[\[A, C, 0\], \[C, A, 0\], \[0, 0, B\]\]"),
        ({"dm": {"J1": (0, 0, 1e-6)}}, r"forbids.*dm \(D, -D, 0\)"),
        ({"anisotropy": 1}, r"forbids.*\[\[A, B, B\]"),
        ({"g": (2, 2, 2.2)}, "forbids that g"),
        ({"g": {"Fe": 2}}, "No magnetic site is named 'Fe'"),
        ({"exchange": {"J3": 1}}, r"\['J3a', 'J3b'\]"),
        ({"exchange": {"J0": 1}}, "J1, J2"),
        ({"exchange": {"J999": 1}}, "too many bonds"),
        ({"exchange": {"J1": 1, ((0, 0, 0), (0, 0.25, 0.25)): 2}}, "symmetry relates"),
        ({"exchange": {((0, 0, 0), (0.1, 0, 0)): 1}}, "not two magnetic ions"),
        ({"exchange": {"J1": [1, 2]}}, "3 × 3"),
        ({"exchange": {"J1": 1j}}, "no finite real number"),
        ({"unit": "eV"}, "'meV', 'K'"),
    ],
)
def test_a_coupling_that_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Magnet(PYROCHLORE, **{"exchange": {}, "unit": "K"} | options)


def test_a_traced_coupling_that_symmetry_forbids_is_not_dropped():
    def term(x):
        return Magnet(PYROCHLORE, {"J1": [1.0, x, 2.0]}, unit="K").hamiltonian().terms

    with pytest.raises(ValueError, match="forbids"):
        jax.jvp(term, (1.5,), (1.0,))
    finite = jax.jit(lambda x: jax.numpy.isfinite(term(x)[0]).all())
    assert finite(1.0) and not finite(1.5)


def test_the_lattice_is_the_smallest_that_holds_the_couplings():
    """Tilted octahedra double the cell of a square lattice, but only a DM vector sees that."""
    crystal = Crystal.from_space_group(
        "Bmab", (5.36, 5.36, 13.1, 90, 90, 90), {"Cu": (0, 0, 0)}, CU
    )
    plain = Magnet(crystal, {"J1": 1}, unit="meV").hamiltonian().lattice
    assert (len(plain.vectors), len(plain.basis), len(plain.bonds)) == (2, 1, 2)
    vector = np.einsum(
        "abc,ab->c", np.cross(np.eye(3)[:, None], np.eye(3)), crystal.bonds(4)["J1"].allowed[-1]
    )
    canted = Magnet(crystal, {"J1": 1}, dm={"J1": vector}, unit="meV").hamiltonian().lattice
    assert (len(canted.vectors), len(canted.basis), len(canted.bonds)) == (2, 2, 4)
    chains = Crystal.from_space_group("Pmmm", (3, 6, 7, 90, 90, 90), {"Cu": (0, 0, 0)}, CU)
    assert Magnet(chains, {"J1": 1}, unit="K").hamiltonian().lattice is None


@settings(max_examples=50)
@given(st.lists(st.tuples(*3 * [st.integers(-6, 6)]), min_size=1, max_size=5))
def test_a_short_basis_spans_the_same_translations(rows):
    basis, rank = short_basis(rows, np.diag([1, 2, 3.5])), np.linalg.matrix_rank(rows)
    assert len(basis) == rank
    if rank:
        steps = np.linalg.lstsq(basis.T, np.transpose(rows))[0].T
        assert_allclose(steps.round() @ basis, rows, atol=1e-9)
        minors = [round(np.linalg.det(x)) for x in itertools.combinations(steps, rank)]
        assert np.gcd.reduce(minors) == 1


@pytest.mark.parametrize(
    "text, encoding",
    [
        (CIF.replace("\n", "\r\n"), "utf-8-sig"),
        (CIF.replace("'A. Author'", "Müller"), "utf-8"),
        (CIF.replace("A. Author", "Néel"), "latin-1"),
        (CIF.replace("5.7107", "5.7107(3)").replace("0.40708", "0.40708(12)"), "ascii"),
        (CIF.replace("0.40708", "−0.59292"), "utf-8"),
        (CIF.replace("0.328 1", "0.328 0.93(2)"), "ascii"),
        (CIF.replace("data_dimers\n", ""), "ascii"),
        (CIF + "_publ_author_name 'B. Author'\n", "ascii"),
        ("data_global\n_journal_year 2008\n" + CIF, "ascii"),
        (
            CIF.replace("_symmetry_space_group_name_H-M 'R -3 m'", "_space_group_IT_number 166"),
            "ascii",
        ),
        (CIF.replace("H-M 'R -3 m'", "Hall '-R 3 2\"'"), "ascii"),
        (CIF.replace("Mn1 0 0 0.40708", "Mn1 0.333 0.667 0.073747"), "ascii"),
    ],
    ids=lambda x: str(len(x)),
)
def test_a_cif_file_as_people_have_it(tmp_path, text, encoding):
    expected = table(from_text(tmp_path, CIF), 7.4)
    assert table(from_text(tmp_path, text, encoding=encoding), 7.4) == expected


@pytest.mark.parametrize(
    "text, message",
    [
        (CIF.replace("0.40708 1", "0.40708 0.9"), "Mn1 has an occupancy of 0.9.*assume_full"),
        (CIF.replace("0.40708", "?"), "Mn1 is no number"),
        (CIF.replace("0.40708", "0,40708"), "Mn1 is no number"),
        (CIF.replace("0.40708", "0.49"), "0.43 Å apart"),
        (CIF.replace("_cell_length_c 21.4438\n", ""), "no number for _cell_length_c"),
        (CIF.replace("_cell_angle_gamma 120\n", ""), "lacks the shape"),
        (CIF.replace("_symmetry_space_group_name_H-M 'R -3 m'\n", ""), "names no space group"),
        (CIF.replace("R -3 m", "F d -3 m"), "two choices of origin"),
        (CIF.replace("R -3 m", "Q 7"), "no space group"),
        (
            CIF + "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-x,-y,-z\n",
            "not the whole of its group",
        ),
        (CIF + "loop_\n_symmetry_equiv_pos_as_xyz\nx,y\n", "cannot be read"),
        (CIF.replace("O1 0 0", "O1 0"), "syntax of CIF, at line 10"),
        (CIF + CIF.replace("dimers", "cold"), r"\['dimers', 'cold'\]"),
        (CIF + CIF, "just one"),
        (CIF + CIF.replace("data_dimers", ""), "_cell_length_a twice"),
        (CIF.replace("Mn1", "Fe1"), "no 'Mn'.*'Fe1'"),
        ("", "lists no atoms"),
    ],
    ids=lambda x: x if len(x) < 60 else "",
)
def test_a_cif_file_that_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        from_text(tmp_path, text)


def test_the_remedies_for_a_cif_file(tmp_path):
    text = CIF.replace("0.40708 1", "0.40708 0.9").replace("R -3 m", "?")
    options = {"block": "dimers", "assume_full": True, "space_group": "R-3m"}
    crystal = from_text(
        tmp_path, text + CIF.replace("dimers", "cold"), {"Mn1": MN["Mn"]}, **options
    )
    assert table(crystal, 5) == table(from_text(tmp_path, CIF), 5)


def test_ase_and_a_file_in_p1_give_the_symmetry_of_all_atoms(tmp_path):
    """The spinel's oxygen, a noisy supercell, a turn and another origin change nothing."""
    sites = [(1 / 8, 1 / 8, 1 / 8), (0.5, 0.5, 0.5), (0.261, 0.261, 0.261)]
    atoms = ase.spacegroup.crystal(
        ["Mg", "Cu", "O"], sites, spacegroup=227, setting=2, cellpar=CUBE
    )
    atoms = atoms.repeat((2, 1, 1))
    atoms.rotate(17, (1, 2, 3), rotate_cell=True)
    atoms.translate((0.3, 0.1, 0.7))
    atoms.rattle(2e-4, seed=1)
    ase.io.write(tmp_path / "spinel.cif", atoms)
    for crystal in Crystal.from_ase(atoms, CU), Crystal.from_cif(tmp_path / "spinel.cif", CU):
        assert crystal.space_group == "Fd-3m" and table(crystal, 5.7) == table(PYROCHLORE, 5.7)
        assert_allclose(np.linalg.norm(crystal.cell, axis=1), [16, 8, 8])
    # Without its ligands, this bond would have a centre of inversion.
    blende = ase.build.bulk("CuCl", "zincblende", 5.4)
    assert "dm (0, 0, 0)" not in Crystal.from_ase(blende, CU).bonds(4)["J1"].form


def test_ase_remembers_a_partial_occupancy(tmp_path):
    (tmp_path / "a.cif").write_text(CIF.replace("0.40708 1", "0.40708 0.8"))
    with pytest.raises(ValueError, match="occupancy of 0.8"):
        Crystal.from_ase(ase.io.read(tmp_path / "a.cif"), MN)


def test_form_factors():
    q = np.array([0, 2.0, 5.0])
    s2 = (q / 4 / np.pi) ** 2
    # From the International Tables, volume C: <j0> and <j2> of Yb3+, whose Landé factor is 8/7.
    j0 = 0.0416, 16.0949, 0.2849, 7.8341, 0.6961, 2.6725, -0.0229
    j2 = 0.157 * np.exp(-18.5553 * s2) + 0.8484 * np.exp(-6.5403 * s2)
    j2 = s2 * (j2 + 0.888 * np.exp(-2.0367 * s2) + 0.0318)
    expected = form_factor_of(Ion(0.5, j0), q) + 0.75 * j2
    assert_allclose(form_factor_of(Ion(0.5, "Yb3+"), q), expected, atol=1e-4)
    assert_allclose(form_factor_of(Ion(1, lambda q: 1 / (1 + q)), q), 1 / (1 + q))
    for own, message in [("Mn5+", "only for Mn0\\+"), ("Ir4+", "Ir4\\+. Name"), ("mn", "'Cu2\\+'")]:
        with pytest.raises(ValueError, match=message):
            Ion(1, own)
    with pytest.raises(ValueError, match="1 at Q = 0"):
        Ion(1, (2, 1, 0))


def test_the_plot_of_the_bonds():
    ax = cj.plot.bonds(PYROCHLORE, 3, ax=Figure().add_subplot(projection="3d"))
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["J1, 2.83 Å", "Cu"]
    assert_allclose(np.linalg.norm(np.diff(ax.collections[1]._segments3d, axis=1), axis=-1), 8**0.5)
