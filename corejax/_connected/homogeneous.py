"""A family whose couplings only scale the blocks' levels by a, and the terms between them by b.

Order k of its series goes as (b / a)ᵏ. So its graphs are solved once, for all points of a scan and
for all derivatives.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.programs import program
from .contributions import Contribution, Matrices
from .levels import Order
from .matrices import Couplings
from .plan import Model, on_blocks_of, parts_of


@functools.lru_cache(maxsize=16)
def typical_member(
    model: Model, order: Order, bands: tuple[int, ...], slots: int
) -> Couplings | None:
    """A member with that vacuum, if the model is such a family."""
    (parts, mixing, *_), real = parts_of(model, order, bands, slots), np.finfo(model.dtype).dtype
    count, measured = len(parts.fields), [*(x[0] for x in parts.observables), *parts.probes]
    if count == 1 or mixing is not None or not parts.couplings or any(len(x) > 1 for x in measured):
        return None
    levels = parts.fields.diagonal(0, 2, 3)
    above = (levels - levels[..., :1]).reshape(count, -1)
    between = np.hstack([x.reshape(count, -1) for x in parts.couplings])
    noise = 10 * on_blocks_of(model).sites.noise
    is_hermitian = all(
        np.abs(x - x.conj().mT).max() <= noise for x in (parts.fields, *parts.couplings)
    )
    if not is_hermitian or any(np.linalg.matrix_rank(x, noise) != 1 for x in (above, between)):
        return None
    weights = 1 + np.random.default_rng(0).random(count, real)
    ones = (len(own) * [np.ones(1, real)] for own in (parts.observables, parts.probes))
    terms = weights * np.sign((weights @ above).real.sum()).astype(real)
    return Couplings(terms, next(ones), next(ones), np.int32(0), real.type(1))


@program()
def rescaled(
    sample: Matrices, known: Contribution, own: Matrices, couplings: Couplings, creators: Array
) -> Contribution:
    """From the series that is ``known`` for the ``sample``. ``creators`` are `Members.creation`."""

    def factor(unit: list[Array], multiple: list[Array]) -> Array:
        x, y = (jnp.concatenate([part.ravel() for part in parts]) for parts in (unit, multiple))
        return jnp.vdot(x, y).real / jnp.vdot(x, x).real

    a, b = factor([sample.energies], [own.energies]), factor(sample.couplings, own.couplings)
    ratio, one = b / jnp.where(a == 0, 1, a), jnp.ones(1, a.dtype)
    powers = jnp.stack([ratio**k for k in range(len(known.totals))])

    def scaled(values: Array, factors: Array) -> Array:
        return (powers * (values * factors[..., None, None]).T).T

    probes = jnp.concatenate([one[:0], *couplings.probes])
    rows, count = known.creation.shape[-3:-1]
    owns = (creators[..., None] // count == np.arange(rows)).any(axis=1)
    return known._replace(
        totals=powers[:, None] * known.totals * jnp.concatenate([a * one, *couplings.observables]),
        hopping=scaled(known.hopping, a),
        creation=scaled(known.creation, probes @ owns),
        correlations=scaled(known.correlations, (probes * probes.conj()).real),
    )
