"""The reasons for two small rings to contradict a flow, each beside its tolerance.

Energies are in units of the couplings: the sum of the norms of the regrouped, traceless terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.precision import tolerances
from .fixed_point import FixedPoint


class Claim(NamedTuple):
    """What the flow found."""

    kind: Array
    energy: Array
    """Per site of the terms, without their constant."""
    gap: Array
    round_off: Array
    """What that constant has cost the energy."""

    @property
    def disordered(self) -> Array:
        return self.kind == FixedPoint.DISORDERED

    @property
    def ordered(self) -> Array:
        return self.kind == FixedPoint.ORDERED

    @property
    def gapless(self) -> Array:
        return self.kind == FixedPoint.GAPLESS


class RingPair(NamedTuple):
    """What the rings show. The first axis runs from the smaller to the larger."""

    sites: np.ndarray
    energy: Array
    levels: Array

    @property
    def spacing(self) -> Array:
        return self.levels[:, 1]


class Symmetries(NamedTuple):
    """What the states show, as in `ring_levels`, and the odd ring between the two."""

    densities: tuple[Array, ...]
    """Of each level of the smaller, the larger and the odd ring."""
    biases: Array
    """Of each level of the larger."""
    odd_spacing: Array
    saturation: Array
    """The density of a fully polarized state."""
    reflects: Array
    """Whether the terms are their own mirror image."""


# A wrong phase.

_FAR_ABOVE = 2
"""A rough gap is off by less than this factor, and rings mostly overestimate the true one."""
_WELL_ABOVE = 1.5
"""In spacings. A level below that may be the lowest excitation of a longer ring."""


def gap_is_far_above(claim: Claim, spacing: Array) -> Array:
    return claim.disordered & (claim.gap > _FAR_ABOVE * spacing)


def gap_closes(claim: Claim, rings: RingPair, symmetries: Symmetries) -> Array:
    """One gapped ground state, where the rings' spacing is far smaller and falls as 1 / length."""
    closes = _merges(rings, 1)[1] & _is_unbiased(rings, symmetries, _WELL_ABOVE * rings.spacing[1])
    return gap_is_far_above(claim, rings.spacing[0]) & closes


_APART = (10, 25)
"""How many times higher the next level lies than a multiplet, on the smaller and the larger ring.

At the critical point of the Ising chain it is 8 on both.
"""


def has_low_multiplet(claim: Claim, levels: Array) -> Array:
    """On the smaller ring."""
    return (claim.disordered | claim.gapless) & jnp.any(_ends_multiplet(levels, _APART[0]))


def ground_states_merge(claim: Claim, rings: RingPair, symmetries: Symmetries) -> Array:
    """No order, where the same few levels of both rings merge faster than at any critical point.

    That rules out one ground state. It rules out a gapless chain if the gap above stays open.
    """
    small, large = (_ends_multiplet(*pair) for pair in zip(rings.levels, _APART, strict=True))
    ends = small & large & _merges(rings, 2)[1:-1]
    top = 1 + jnp.argmax(ends)
    several = _is_unbiased(rings, symmetries, rings.levels[1, top])
    gapped = _is_open(rings, rings.levels[:, top + 1]) & _fills_even_rings(symmetries)
    return jnp.any(ends) & ((claim.disordered & several) | (claim.gapless & gapped))


def _ends_multiplet(levels: Array, apart: float) -> Array:
    """For each excited level but the last."""
    return levels[2:] > jnp.maximum(apart * levels[1:-1], tolerances(levels.dtype).resolution)


def _merges(rings: RingPair, power: int) -> Array:
    """Whether each level comes down to the ground state at least as that power of 1 / length."""
    small, large = rings.levels
    return large <= small * float(rings.sites[0] / rings.sites[1]) ** power + _noise(rings)


def _is_unbiased(rings: RingPair, symmetries: Symmetries, up_to: Array) -> Array:
    """A bias, however weak, leaves one ground state, and makes false vacua of the others."""
    return jnp.all((rings.levels[1] > up_to) | (symmetries.biases <= _noise(rings)))


def _noise(rings: RingPair) -> float:
    return tolerances(rings.levels.dtype).degeneracy * int(rings.sites[1])


_CLEAR_GAP = 0.3
"""Below it, rings may converge as slowly as 1 / length."""
_GAPLESS_SPACING = 1.2
"""Over the length: a spacing that a gapless chain can keep from one tiny ring to the next."""
_SETTLED = 0.25
"""Of a gap: the most that it may still change, if it went on as 1 / length."""


def gap_is_clear(claim: Claim, spacing: Array) -> Array:
    return (claim.ordered | claim.gapless) & (spacing >= _CLEAR_GAP)


def gap_stays_open(claim: Claim, rings: RingPair, symmetries: Symmetries) -> Array:
    """Order or no gap, where the rings have one ground state below a clear and settled gap.

    Correlations that do not fit the rings make the spacing erratic, and on two it can seem settled.
    So the odd ring must show it as well.
    """
    gapped = _is_open(rings, rings.spacing) & _fills_every_ring(symmetries)
    return gap_is_clear(claim, symmetries.odd_spacing) & gapped


def _is_open(rings: RingPair, gaps: Array) -> Array:
    (small, large), (short, long) = gaps, rings.sites.tolist()
    settled = jnp.abs(large - small) * short / (long - short) <= _SETTLED * large
    return settled & (gaps.min() >= max(_CLEAR_GAP, _GAPLESS_SPACING / short))


_SAME_CHARGE = 0.01
"""Per site. One more particle on any of these rings makes ten times that."""


def filling_forbids_gap(claim: Claim, rings: RingPair, symmetries: Symmetries) -> Array:
    """Lieb, Schultz and Mattis: one gapped ground state has the same charge a site on any ring.

    On a frustrated ring it need not be the lowest state, so any of the low ones will do. But no
    ring frustrates a saturated state: if one has a level below it, so has the infinite chain.
    """
    grounds = jnp.stack([ring[:1] for ring in symmetries.densities])
    found = jnp.stack([_is_same(ring, grounds).any(axis=1) for ring in symmetries.densities])
    saturated = _is_same(_even_densities(rings, symmetries), symmetries.saturation)
    above = jnp.where(saturated, rings.levels, jnp.inf).min(axis=1).max()
    unstable = above > tolerances(above.dtype).resolution
    possible = found.all(axis=0) & ~(unstable & _is_same(grounds[:, 0], symmetries.saturation))
    return claim.disordered & ~jnp.any(possible)


_CROSSED = 0.9
"""The ratio of the two levels below is 1 at the transition, and small rings miss that by a few per
cent: rings of 4 and 6 put the end of the J1-J2 chain's gapless phase at 0.25, for 0.2412."""


def neutral_level_is_lowest(claim: Claim, levels: Array, densities: Array) -> Array:
    """No gap, where a half-filled ring has a neutral excitation well below the charged ones."""
    neutral = _is_same(densities[1:], 0)
    lowest, charged = (jnp.where(x, levels[1:], levels[-1]).min() for x in (neutral, ~neutral))
    crossed = lowest + tolerances(levels.dtype).resolution < _CROSSED * charged
    return claim.gapless & _is_same(densities[0], 0) & ~neutral.all() & crossed


def umklapp_opens_gap(claim: Claim, rings: RingPair, symmetries: Symmetries) -> Array:
    """Level spectroscopy, for sites of two states: dimer or Néel order, however small its gap.

    In a Luttinger liquid, a charge costs 1 / 4K and a transfer across the Fermi sea costs K, in the
    same unit. At half filling the liquid is stable only for K >= 1/2, where the charge is lower.
    Without a mirror symmetry, a twist that does not fit the ring can lower the transfer as well.
    """
    each = zip(rings.levels, _even_densities(rings, symmetries), strict=True)
    small, large = (neutral_level_is_lowest(claim, *ring) for ring in each)
    return small & large & symmetries.reflects


def order_lacks_partner(claim: Claim, rings: RingPair, symmetries: Symmetries) -> Array:
    """Order, where the lowest excitations carry a charge, and the neutral ones fall behind.

    A chain breaks no continuous symmetry, unless its ground states are exactly degenerate. So on a
    ring that fits the order, a partner with the ground state's charge comes down to meet it.
    """
    levels, even = rings.levels[:, 1:], _even_densities(rings, symmetries)
    partners = jnp.where(_is_same(even[:, 1:], even[:, :1]), levels, levels[:, -1:]).min(axis=1)
    split = rings.spacing.min() > tolerances(levels.dtype).resolution
    small, large = partners / jnp.where(split, rings.spacing, 1)
    behind = (small > _WELL_ABOVE) & (large > small)
    return claim.ordered & split & behind & _fills_even_rings(symmetries)


def _even_densities(rings: RingPair, symmetries: Symmetries) -> Array:
    """Of each of the ``levels``."""
    return jnp.stack([ring[: rings.levels.shape[1]] for ring in symmetries.densities[:2]])


def _is_same(density: Array, other: Array | float) -> Array:
    return jnp.abs(density - other) <= _SAME_CHARGE


def _fills_even_rings(symmetries: Symmetries) -> Array:
    small, large, _ = symmetries.densities
    return _is_same(small[0], large[0])


def _fills_every_ring(symmetries: Symmetries) -> Array:
    _, large, odd = symmetries.densities
    return _is_same(odd[0], large[0]) & _fills_even_rings(symmetries)


# An absurd energy.

_FAST, _SLOW_ENERGY, _SLOW_GAP = 0.6, 2, 4
"""The larger ring's own error, in units of its difference from the smaller.

At a critical point, rings of 6 and 8 sites have 1.3 for the energy and 3 for the gap.
"""
_ABSURD = 0.1
"""Rough flows miss by a few hundredths."""


def energy_is_far_from(claim: Claim, energy: Array) -> Array:
    return jnp.abs(claim.energy - energy) > _ABSURD + claim.round_off


def energy_is_absurd(claim: Claim, rings: RingPair) -> Array:
    """It is far from both rings, and further than their own difference allows.

    An order that fits neither ring costs them a defect, of up to twice the couplings.
    """
    below = rings.energy[1] - claim.energy
    frustrated = claim.ordered & (below > 0) & (below <= 2 / float(rings.sites[1]))
    far = jnp.all(energy_is_far_from(claim, rings.energy))
    return far & ~frustrated & _misses_energy(claim, rings, 0, _SLOW_ENERGY)


# A rough result, from a scheme that should do better.

_ENERGY_ERROR, _GAP_ERROR = 2.8e-4, 0.055
"""Both leave room for the rings' own error."""
_GAPLESS_ERROR = 5e-3
"""No range holds all correlations of a gapless chain, so its energy is rougher."""
_CASIMIR = 1
"""Of the spacing: how far a gapless ring's whole energy may be off, even if two rings agree."""


def gapped_energy_is_rough(claim: Claim, rings: RingPair) -> Array:
    """Where the correlation length is short, small rings are nearly exact."""
    own = jnp.where(_converge_fast(claim, rings), _FAST, _SLOW_ENERGY)
    return (claim.ordered | claim.disordered) & _misses_energy(claim, rings, _ENERGY_ERROR, own)


def gap_is_rough(claim: Claim, rings: RingPair) -> Array:
    """Rings lack the open ends to which the excitations of a cluster can bind."""
    small, large = rings.spacing
    # A state whose energy grows with the ring, such as a false vacuum, is no local excitation.
    fast = _converge_fast(claim, rings) & ((large <= small) | (claim.gap <= large))
    own_error = jnp.where(fast, _FAST, _SLOW_GAP) * jnp.abs(large - small)
    # On a ring, an ordered phase has a second ground state in place of a gap.
    miss = jnp.abs(jnp.where(claim.ordered, 0, claim.gap) - large)
    allowed = jnp.maximum(_GAP_ERROR * jnp.where(claim.ordered, 1, large), own_error)
    return (claim.ordered | claim.disordered) & (miss > allowed)


def gapless_energy_is_off(claim: Claim, rings: RingPair) -> Array:
    casimir = _CASIMIR * jnp.max(rings.spacing / rings.sites.astype(rings.spacing.dtype))
    return claim.gapless & _misses_energy(claim, rings, _GAPLESS_ERROR + casimir, _SLOW_ENERGY)


def gapless_energy_is_rough(claim: Claim, rings: RingPair, symmetries: Symmetries) -> Array:
    """The difference of two rings measures their error only if they have the same filling."""
    return gapless_energy_is_off(claim, rings) & _fills_even_rings(symmetries)


def _converge_fast(claim: Claim, rings: RingPair) -> Array:
    return claim.disordered & (jnp.minimum(claim.gap, rings.spacing[1]) >= _CLEAR_GAP)


def _misses_energy(
    claim: Claim, rings: RingPair, allowed: Array | float, own: Array | float
) -> Array:
    small, large = rings.energy
    error = jnp.maximum(allowed + claim.round_off, own * jnp.abs(large - small))
    return jnp.abs(claim.energy - large) > error
