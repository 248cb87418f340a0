"""Rules for choosing remnant states, and the flags of the default, on random chains."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
from common import report

import corejax as cj
import exact
from reference import kron, open_chain, random_chain, regroup

SEEDS = range(2000, 2200)
"""Others than those on which the bounds of the check against rings were set."""
RULE_CHAINS = 60
THRESHOLDS = (0.1, 0.2, 0.3)


@functools.cache
def gapped_chains() -> tuple[list[list[np.ndarray]], np.ndarray]:
    """The chains whose gap is clear and settled; and their energy, gap, scale and bond's share."""
    chains, rows = [], []
    for terms in map(random_chain, SEEDS):
        small, large = exact.ring(terms, 10), exact.ring(terms, 12)
        if large[1] > 0.3 and abs(small[1] / large[1] - 1) < 0.02:
            traceless = [t - np.trace(t) / len(t) * np.eye(len(t)) for t in regroup(terms)]
            chains.append(terms)
            field, bond = (np.linalg.norm(term, 2) for term in traceless)
            rows.append([*large, field + bond, bond / field])
    return chains, np.array(rows)


def contract(h: np.ndarray, kept: np.ndarray, largest: bool, symmetric: bool) -> np.ndarray:
    """For a spectrum without degeneracies."""
    energies, vectors = np.linalg.eigh(h)
    overlaps = kept.conj().T @ vectors
    rest, chosen = overlaps.copy(), []
    for _ in kept.T:
        sizes = np.linalg.norm(rest, axis=0)
        n = np.argmax(sizes if largest or sizes.max() < 0.2 else sizes >= 0.2)
        rest -= np.outer(rest[:, n], rest[:, n].conj() @ rest) / sizes[n] ** 2
        chosen = sorted([*chosen, n])
    left, _, right = np.linalg.svd(overlaps[:, chosen])
    frame = left @ right if symmetric else np.linalg.qr(overlaps[:, chosen])[0]
    return frame * energies[chosen] @ frame.conj().T


def flow(terms: list[np.ndarray], **rule: bool) -> tuple[float, float]:
    """Energy and gap at block 3, keep 2, range 3, read off a ring once the sites barely couple."""
    sites = 1
    while sites < 3**8:
        terms, new, sites = regroup(terms), [], 3 * sites
        kept = np.linalg.eigh(open_chain(terms, 3))[1][:, :2]
        for blocks in (1, 2, 3):
            whole = contract(open_chain(terms, 3 * blocks), kron(*[kept] * blocks), **rule)
            new.append(whole - open_chain(new, blocks) if new else whole)
        terms = regroup(new)
        constant = np.trace(terms[0]).real / 2
        energy, gap = exact.ring([terms[0] - constant * np.eye(2), *terms[1:]], 6)
        if max(np.abs(term - np.diag(np.diag(term))).max() for term in terms) < 0.01 * gap:
            break
    return (energy + constant) / sites, gap


def misses(found: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The errors of the energy and the gap, and where either is beyond its bound."""
    energy, gap = (
        np.abs(found[:, 0] - rows[:, 0]) / rows[:, 2],
        np.abs(found[:, 1] / rows[:, 1] - 1),
    )
    return energy, gap, ~((energy <= 3e-4) & (gap <= 0.06))


def rules() -> None:
    """Overlap rules in NumPy, against rings of 12 sites"""
    chains, rows = (part[:RULE_CHAINS] for part in gapped_chains())
    print(f"  rule | misses in {len(chains)} | median error of the energy | of the gap")
    for largest in (False, True):
        for symmetric in (False, True):
            found = np.array([flow(t, largest=largest, symmetric=symmetric) for t in chains])
            energy, gap, bad = misses(found, rows)
            name = ("largest overlap" if largest else "threshold") + ", symmetric" * symmetric
            print(
                f"  {name} | {bad.sum()} | {np.median(energy):.0e} | {np.median(gap):.1%}",
                flush=True,
            )


def thresholds() -> None:
    """The library's threshold and flags, against rings of 12 sites"""
    chains, rows = gapped_chains()
    onsite, bond = (jnp.stack(terms) for terms in zip(*chains, strict=True))

    def family(number: jnp.ndarray) -> cj.Hamiltonian:
        return cj.Hamiltonian.chain([onsite[number.astype(int)], bond[number.astype(int)]])

    print(f"  min_overlap | misses in {len(chains)} | flagged | silent misses | median gap error")
    warnings.simplefilter("ignore", RuntimeWarning)
    for threshold in THRESHOLDS:
        result = cj.scan(family, range(len(chains)), cj.Scheme(3, 2, 3, min_overlap=threshold))
        energy, gap, bad = misses(np.transpose([result.energy, result.gap]), rows)
        ok = np.asarray(result.ok)
        counts = f"{bad.sum()} | {(~ok).sum()} | {(bad & ok).sum()}"
        print(f"  {threshold} | {counts} | {np.nanmedian(gap):.1%}", flush=True)
        if threshold == cj.Scheme().min_overlap:
            default = ok, energy, gap
    ok, energy, gap = default
    report("at the default, the share that is flagged", 1 - ok.mean(), most=0.1)
    weak = rows[:, 3] <= 1
    report(f"  of the {weak.sum()} whose bond is no stronger than their field", 1 - ok[weak].mean())
    report("  the worst energy that is ok, over the coupling scale", energy[ok].max(), most=3e-4)
    report("  the worst gap that is ok", gap[ok].max(), most=0.06)
