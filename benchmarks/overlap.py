"""How the overlap threshold affects the gap of random chains, against exact rings.

Run it from the repository's root: python benchmarks/overlap.py
It takes about ten minutes on two cores.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import corejax as cj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import random_chain  # noqa: E402

SEEDS = range(150)
THRESHOLDS = (0.03, 0.1, 0.15, 0.2, 0.25, 0.3)


def ring(terms: list[np.ndarray], sites: int) -> tuple[float, float]:
    """The energy per site and the gap of a closed chain."""
    shift = np.arange(2**sites).reshape(2, -1).T.ravel()
    part = sum(
        scipy.sparse.kron(t, scipy.sparse.identity(2**sites // len(t))) for t in terms
    ).tocsr()
    total = 0 * part
    for _ in range(sites):
        total, part = total + part, part[shift][:, shift]
    start = np.random.default_rng(0).normal(size=2**sites)
    levels = np.sort(scipy.sparse.linalg.eigsh(total, 3, which="SA", tol=1e-8, v0=start)[0])
    return levels[0] / sites, levels[1] - levels[0]


def main() -> None:
    chains, exact = [], []
    for terms in map(random_chain, SEEDS):
        small, large = ring(terms, 10), ring(terms, 12)
        if large[1] > 0.3 and abs(small[1] / large[1] - 1) < 0.02:
            chains.append(terms)
            exact.append(large)
    onsite, bond = (np.stack(terms) for terms in zip(*chains, strict=True))
    energy, gap = np.transpose(exact)

    def family(number: float) -> cj.Hamiltonian:
        pick = number == np.arange(len(chains))[:, None, None]
        return cj.Hamiltonian.chain([(pick * onsite).sum(axis=0), (pick * bond).sum(axis=0)])

    print(f"{len(chains)} of {len(SEEDS)} chains are clearly gapped. Errors are of ok results.")
    print("min_overlap  flagged  gap off by >6%  by >25%  median gap error  median energy error")
    warnings.simplefilter("ignore", RuntimeWarning)
    for threshold in THRESHOLDS:
        result = cj.scan(family, range(len(chains)), cj.Scheme(3, 2, 3, min_overlap=threshold))
        ok = np.asarray(result.ok)
        miss = np.abs(result.gap / gap - 1)[ok]
        print(
            f"{threshold:11} {(~ok).sum():8} {(miss > 0.06).sum():15} {(miss > 0.25).sum():8}"
            f" {np.median(miss):17.1%} {np.median(np.abs(result.energy - energy)[ok]):20.0e}"
        )


if __name__ == "__main__":
    main()
