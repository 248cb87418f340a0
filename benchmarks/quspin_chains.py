"""The baseline for large clusters. It prints QuSpin's seconds and energies for open XXZ chains."""

import json
import sys
import time

import numpy as np
from quspin.basis import spin_basis_1d
from quspin.operators import hamiltonian


def ground_state(sites: int, delta: float) -> tuple[float, float]:
    """The seconds to solve it, and the energy, in the one sector that has the ground state."""
    sign = (-1) ** (sites // 2)
    basis = spin_basis_1d(sites, Nup=sites // 2, pblock=sign, zblock=sign, pauli=False)
    terms = [
        [name, [[weight, j, j + 1] for j in range(sites - 1)]]
        for name, weight in (("+-", 0.5), ("-+", 0.5), ("zz", delta))
    ]
    checks = dict.fromkeys(("check_symm", "check_herm", "check_pcon"), False)
    matrix = hamiltonian(terms, [], basis=basis, dtype=np.float64, **checks)
    start = time.perf_counter()
    energy = matrix.eigsh(k=1, which="SA", return_eigenvectors=False)[0]
    return time.perf_counter() - start, energy


if __name__ == "__main__":
    print(json.dumps([ground_state(sites, float(sys.argv[1])) for sites in range(4, 25, 2)]))
