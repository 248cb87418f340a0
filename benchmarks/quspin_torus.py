"""The baseline for tori. It prints QuSpin's seconds and energy for 6 x 4 spins at Sz = k = 0."""

import json
import time

import numpy as np
from quspin.basis import spin_basis_general
from quspin.operators import hamiltonian

if __name__ == "__main__":
    start, sites = time.perf_counter(), np.arange(24).reshape(6, 4)
    shifts = [np.roll(sites, -1, axis).ravel() for axis in (0, 1)]
    basis = spin_basis_general(24, Nup=12, pauli=False, kx=(shifts[0], 0), ky=(shifts[1], 0))
    terms = [
        [name, [[weight, i, int(j)] for shift in shifts for i, j in enumerate(shift)]]
        for name, weight in (("+-", 0.5), ("-+", 0.5), ("zz", 1.0))
    ]
    checks = dict.fromkeys(("check_symm", "check_herm", "check_pcon"), False)
    matrix = hamiltonian(terms, [], basis=basis, dtype=np.float64, **checks)
    energy = matrix.eigsh(k=1, which="SA", return_eigenvectors=False)[0]
    print(json.dumps([time.perf_counter() - start, energy]))
