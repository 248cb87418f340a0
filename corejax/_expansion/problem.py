"""What a user asks of an expansion, checked and put on the lattice of blocks."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._exact.charges import require_countable
from .._lattices.blocking import sites_in_block
from .._lattices.lattice import as_written
from .._lattices.supercells import Supercell, alternating
from .._operators.cells import Cell, cell_of, species_of, summed
from .._operators.expression import Operator
from .._operators.hamiltonian import (
    Hamiltonian,
    cell_in,
    geometry_of,
    input_status,
    most_terms,
    parity_of,
    waves_of,
    with_exact_parity,
)
from .._operators.terms import Terms, largest_entry, without_constant
from .._operators.waves import as_fractions, is_real
from .._runtime.checks import hermitian_part, require_two_states
from .._runtime.memory import count_states, dense_bytes, require_bytes, require_room
from .._runtime.precision import cast
from .._runtime.programs import program
from .blocks import (
    Layout,
    layout_of,
    on_blocks,
    on_each_site,
    orders_for,
    parity_of_blocks,
    shapes_on_blocks,
)
from .box_states import DENSE
from .boxes import largest_box, orders_within
from .partial_sums import Operators, Plan
from .reference import Reference
from .scheme import Expansion

FEWEST_ORDERS = 3
"""For an error bar."""
_SLOTS = 4
"""Unless asked, a block has at most so many bands, or two for each of its sites."""
_COPIES = 12
"""Of the kept states of the largest box."""


class Problem(NamedTuple):
    operators: Operators
    constant: Array
    scale: Array
    """The Hamiltonian of a block is ``constant + scale * terms``."""
    status: Array
    sound: Array
    """Whether that is 0."""


def plan_of(h: Hamiltonian, scheme: Any) -> Plan:
    """It raises unless the ``scheme`` suits ``h``, and fits in memory."""
    if not isinstance(scheme, Expansion):
        hint = " A Scheme is for flow." * (type(scheme).__name__ == "Scheme")
        raise TypeError(
            f"Expected an Expansion(sites) or Rings(sites), not {type(scheme).__name__}.{hint}"
        )
    layout, dtype = layout_of(geometry_of(h), scheme.block), h.terms[0].dtype
    parts, d = sites_in_block(layout.geometry.lattice, layout.block), len(h.terms[0])
    require_room(count_states(d, 2 * parts), dtype, "A pair of blocks", "Use a smaller block.")
    cell, size = parts * tuple(kind.size for kind in cell_in(h)), d**parts
    slots = most_bands(size, len(cell), scheme.bands)

    shapes = [shapes_on_blocks(layout, len(terms)) for terms in (h.terms, *_sorted(h.observables))]
    waves = tuple(_on_blocks(layout, waves_of(h).get(name)) for name in sorted(h.observables))
    found, orders = (
        scheme.reference is None,
        orders_within(layout.dimensions, scheme.sites // len(cell)),
    )
    if scheme.cell is not None and len(scheme.cell) != layout.dimensions:
        raise ValueError(f"On this lattice, cell must have {layout.dimensions} translation(s).")
    magnetic = scheme.cell and Supercell(scheme.cell)
    plan = Plan(layout, orders, slots, cell, shapes[0], tuple(shapes[1:]), waves, found, magnetic)
    least = fewest_sites(h, scheme.block)
    remedy = (
        f"No smaller boxes than those of {least} sites hold these terms and give an error bar. "
        "Use solve(h) for bounds on the energy, or levels for a torus."
    )
    _require_room(
        plan._replace(orders=orders_within(layout.dimensions, least // len(cell))), h, remedy
    )
    if scheme.sites < least:
        raise ValueError(
            f"With sites={scheme.sites}, the boxes are too few to hold these terms and to give an "
            f"error bar. Use sites={least} or more."
        )
    _require_room(plan, h, "Lower sites.")
    return plan


def most_bands(size: int, sites: int, asked: int | None) -> int:
    """Of a block of that ``size``, with so many sites."""
    require_two_states(size)
    if (asked or 0) >= size:
        raise ValueError(
            f"A block has only {size - 1} excited states, and a band needs one. Ask for fewer."
        )
    return asked or min(size - 1, max(_SLOTS, 2 * sites))


def fewest_sites(h: Hamiltonian, block: Any) -> int:
    """In the smallest boxes that hold every term, with an order to spare, and give an error bar."""
    layout = layout_of(geometry_of(h), block)
    orders = max(FEWEST_ORDERS, 1 + orders_for(layout, most_terms(h)))
    sites = len(layout.blocking.tile) * len(cell_in(h))
    return sites * math.prod(largest_box(layout.dimensions, orders))


def _require_room(plan: Plan, h: Hamiltonian, remedy: str) -> None:
    blocks = math.prod(largest_box(plan.layout.dimensions, plan.orders))
    require_countable(len(h.terms[0]), len(plan.layout.blocking.tile) * blocks, remedy)
    what = f"A box of {blocks * len(plan.cell)} sites"
    require_bytes(*largest_box_of(plan, h.terms[0].dtype), what, remedy)


def of_small_boxes(plan: Plan) -> Plan:
    """Its first orders, whose boxes are quick to solve and to differentiate."""
    blocks = int(math.log(DENSE + 1, math.prod(plan.cell)))
    orders = max(FEWEST_ORDERS, orders_within(plan.layout.dimensions, blocks))
    return plan._replace(orders=min(plan.orders, orders))


def largest_box_of(plan: Plan, dtype: np.dtype) -> tuple[int, int]:
    """About how many bytes it needs, and its states."""
    blocks = math.prod(largest_box(plan.layout.dimensions, plan.orders))
    states = math.prod(plan.cell) ** blocks
    needed = _COPIES * states * (1 + blocks * plan.slots) * dtype.itemsize
    return max(needed, dense_bytes(min(states, DENSE), dtype)), states


def probes_of(h: Hamiltonian, operators: Any) -> dict[str, Terms]:
    """The observables on single sites, and ``operators``: a matrix for each site of a cell."""
    geometry, real = geometry_of(h), h.terms[0].real.dtype
    lattice, sites = geometry.lattice, len(as_written(geometry.lattice).basis)
    found = {
        name: terms if sites == len(terms) else _site_by_site(cell_in(h), terms[0])
        for name, terms in h.observables.items()
        if len(terms) == len(lattice.basis)
    }
    operators = {} if operators is None else operators
    if not isinstance(operators, Mapping) or not all(
        isinstance(name, str) and isinstance(x, Operator) for name, x in operators.items()
    ):
        raise TypeError("operators must map names to operators, as in {'c': fermion.c(0)}.")
    for name, operator in operators.items():
        products = operator._products
        cell = cell_of(products, geometry, cell_in(h))
        species_of(products, geometry)
        own: list[list[Any]] = [[] for _ in range(sites)]
        for factors, coefficient in products.items():
            parts = [geometry.split(f.position) for f in factors]
            points = {
                as_written(lattice).point(x if geometry.is_chain else x + y) for x, y in parts
            }
            if len(points) > 1 or any(any(point[:-1]) for point in points):
                raise ValueError(
                    f"Each product in operators[{name!r}] must act on one site of cell 0."
                )
            local = (f._replace(position=(0, *y)) for f, (_, y) in zip(factors, parts, strict=True))
            own[max(points, default=(0,))[-1]].append((tuple(local), coefficient))
        zero = np.zeros(h.terms[0].shape)
        found[name] = tuple(cast(zero + summed(part, cell, 1), real) for part in own)
    return found


def _site_by_site(cell: Cell, matrix: Array) -> Terms:
    """The parts of a matrix on a cell. Whatever acts on several sites counts at the first."""
    sizes, parts = [kind.size for kind in cell], []
    for i in range(1, len(sizes)):
        before, after = (
            np.eye(math.prod(x), dtype=matrix.dtype) for x in (sizes[:i], sizes[i + 1 :])
        )
        own = jnp.einsum("aibajb->ij", matrix.reshape(2 * (len(before), sizes[i], len(after))))
        parts.append(jnp.kron(jnp.kron(before, own), after) / (len(before) * len(after)))
    return matrix - sum(parts), *parts


def given_reference(plan: Plan, scheme: Expansion, h: Hamiltonian) -> Reference:
    states, kinds = np.array(scheme.reference, complex), cell_in(h)
    if states.shape[1] != (size := math.prod(plan.cell)):
        raise ValueError(
            f"The reference has {states.shape[1]} entries, but a block has {size} states."
        )
    signs = functools.reduce(np.kron, len(plan.cell) // len(kinds) * [k.parity for k in kinds])
    if any(len(set(signs[state != 0])) > 1 for state in states):
        raise ValueError(
            "The reference mixes even and odd numbers of fermions. Give it one of them."
        )
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    turns = np.array(as_fractions(scheme.wavevector, plan.layout.dimensions)[0])
    cell: Any = np.array(scheme.cell or alternating(turns * (len(states) > 1)), np.int32)
    own: Any = states.astype(np.result_type(h.terms[0].dtype, np.complex64))
    return Reference(own, cell, np.True_).with_rows(max(2, len(states)))


@program(static=1)
def problem_of(layout: Layout, h: Hamiltonian, probes: dict[str, Terms]) -> Problem:
    """Bad input becomes zeros."""
    status, waves, parity = input_status(h), waves_of(h), parity_of(with_exact_parity(h))

    def blocked(terms: Terms, wave: Any = None) -> Terms:
        terms = tuple(map(hermitian_part, terms)) if is_real(wave) else tuple(t + 0j for t in terms)
        terms = tuple(
            jnp.where(status == 0, term, 0).astype(jnp.result_type(term, h.terms[0]))
            for term in terms
        )
        return on_blocks(layout, terms, parity, wave)

    constant, terms = without_constant(blocked(h.terms))
    scale = largest_entry(lax.stop_gradient(terms))
    scale = jnp.where(scale > 0, scale, 1)
    sites = [on_each_site(layout, own, parity) for own in _sorted(probes)]
    none = jnp.zeros((0, len(layout.places), *terms[0].shape), scale.dtype)
    operators = Operators(
        tuple(term / scale for term in terms),
        tuple(blocked(h.observables[name], waves.get(name)) for name in sorted(h.observables)),
        jnp.stack(sites) if sites else none,
        parity_of_blocks(layout, parity),
    )
    return Problem(operators, constant.real, scale, status, status == 0)


def _sorted(named: Mapping[str, Terms]) -> list[Terms]:
    return [named[name] for name in sorted(named)]


def _on_blocks(layout: Layout, wave: Any) -> tuple[float, ...]:
    """Its angles."""
    if wave is None:
        return layout.dimensions * (0.0,)
    return tuple((2 * np.pi * wave.on_blocks(layout.blocking.vectors).turns / wave.period).tolist())
