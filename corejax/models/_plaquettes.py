"""The square Heisenberg antiferromagnet with strong and weak plaquettes."""

from jax.typing import ArrayLike

from .._lattices.lattice import Lattice
from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Spin
from .._operators.symmetry import Symmetry
from ._common import coupling, total


def plaquettes(between: ArrayLike, plaquette: ArrayLike = 1) -> Hamiltonian:
    """Σ S·S on the square lattice, with bonds ``between`` its 2 × 2 plaquettes, which are cells.

    Sites 0 to 3 go anticlockwise round a plaquette. The spin is declared as the symmetry "S".
    """
    S = Spin(1 / 2).S
    strong = [((0, 0, a), (0, 0, (a + 1) % 4)) for a in range(4)]
    weak = [((0, 0, 1), (1, 0, 0)), ((0, 0, 2), (1, 0, 3))]
    weak += [((0, 0, 3), (0, 1, 0)), ((0, 0, 2), (0, 1, 1))]
    lattice = Lattice([(2, 0), (0, 2)], strong + weak, [(0, 0), (1, 0), (1, 1), (0, 1)])
    h = coupling(plaquette, "plaquette") * total(S(*a) @ S(*b) for a, b in strong)
    h += coupling(between, "between") * total(S(*a) @ S(*b) for a, b in weak)
    return Hamiltonian.on(lattice, h).with_symmetries({"S": Symmetry.su2(S(0, 0, 0))})
