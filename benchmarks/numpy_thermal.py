"""The baseline for temperatures: the square Heisenberg model in NumPy, in sectors of Sz.

It solves each graph once, takes eigenvalues alone, and leaves out the sectors below Sz = 0.
"""

import collections
import itertools
import math

import numpy as np
from scipy_series import graphs_of_sets


class Heisenberg:
    def __init__(self, largest):
        self.weights = collections.defaultdict(float)
        for sites, bonds, _, others in graphs_of_sets(largest):
            more = range(1 - len(sites), largest + 1 - len(sites))
            each = [(-1) ** m * math.comb(others - 1, m) if m >= 0 else 0 for m in more]
            self.weights[len(sites), bonds] += np.array(each)
        # S·S is half the exchange of two spins, less a quarter.
        self.exchanges = {}
        for size in range(1, largest + 1):
            codes = np.arange(2**size)
            for down in range(size // 2 + 1):
                own = codes[np.bitwise_count(codes) == down]
                self.exchanges[size, down] = {
                    (a, b): own.searchsorted(own ^ ((own >> a ^ own >> b) & 1) * (2**a + 2**b))
                    for a, b in itertools.combinations(range(size), 2)
                }

    def sums(self, coupling, temperatures):
        """(orders, 4, temperatures): ln Z, the energy, the heat capacity and χ."""
        beta, total = 1 / np.asarray(temperatures), 0
        for (size, bonds), weights in self.weights.items():
            energies, spins = [], []
            for down in range(size // 2 + 1):
                rows = np.arange(math.comb(size, down))
                matrix = np.zeros(2 * rows.shape)
                for bond in bonds:
                    matrix[rows, self.exchanges[size, down][bond]] += coupling / 2
                energies.append(np.linalg.eigvalsh(matrix) - coupling * len(bonds) / 4)
                spins.append(np.full(len(rows), size / 2 - down))
            e, m = np.concatenate(energies), np.concatenate(spins)
            factors = np.exp(-np.outer(e - e.min(), beta))
            z, *moments = (1 + (m > 0)) * np.array([e**0, e, e**2, m**2]) @ factors
            first, second, spin = moments / z
            own = np.log(z) - beta * e.min(), first, beta**2 * (second - first**2), beta * spin
            total = total + np.multiply.outer(weights, own)
        return total
