"""The clusters that `thermal` takes if it is given none."""

import itertools
from collections.abc import Iterator
from typing import Any

from .._connected.known import known_blocks
from .._connected.orders import lowest_order, most_blocks
from .._connected.plan import on_blocks_of
from .._connected.solve import with_cutoff
from .._connected.sums import model_of
from .._expansion.scheme import Expansion
from .._lattices.groups import Groups, joined_by
from .._lattices.units import shares_corners
from .._operators.hamiltonian import Hamiltonian, cell_in, geometry_of
from .._runtime.programs import is_staged
from .._runtime.status import is_traced
from .cost import bytes_of, seconds_of
from .result import Thermal
from .solve import planned, thermal_of
from .verdict import worst_miss

_DEFAULT_TOLERANCE = 1e-4
_UNDER_A_TRACE = 0.1
"""The share of the budget for a call that is transformed, since derivatives take far longer."""
_A_SET = 1.2e-5
"""Seconds to list a connected set, and to find its graph."""
_MOST_BYTES = 2 * 10**9
"""For a graph. It is fixed, so that the choice is the same on any machine."""
_HIGHEST_ORDER = 14
"""It ends the search where larger clusters cost nothing, as for uncoupled blocks."""
_WEAK_BLOCKS = -0.5
"""Blocks whose gap is below this share of itself at first order do no better than single sites."""
_FEWEST_UNITS = 3
"""If fewer fit the budget, single sites give more partial sums."""
_STAGES = 1 / 100, 1 / 10
"""The shares of the budget at which smaller clusters are tried, in case they are enough."""


def chosen_thermal(
    h: Hamiltonian, temperatures: Any, operators: Any, tolerance: float | None, seconds: float
) -> Thermal:
    if is_staged() or is_traced((h, temperatures)):
        *_, largest = growing_schemes(h, operators, _UNDER_A_TRACE * seconds)
        return thermal_of(h, largest, temperatures, operators)
    for scheme in growing_schemes(h, operators, seconds):
        result = thermal_of(h, scheme, temperatures, operators)
        if worst_miss(h, result) <= (tolerance or _DEFAULT_TOLERANCE):
            break
    return result


def growing_schemes(h: Hamiltonian, operators: Any, budget: float) -> Iterator[Expansion]:
    """A few, of which the last is the largest that the seconds allow. The smallest always is."""
    stages, before = [share * budget for share in _STAGES], None
    for scheme, seconds in _costs(h, operators, budget, *_kind(h, operators, budget)):
        if before is not None and any(seconds > stage for stage in stages):
            yield before
        stages, before = [stage for stage in stages if stage >= seconds], scheme
    assert before is not None
    yield before


def _kind(h: Hamiltonian, operators: Any, budget: float) -> tuple[str, Any]:
    """Of the clusters; and their blocks."""
    if geometry_of(h).is_chain:
        return "boxes", None
    block = suitable_blocks(h)
    network = on_blocks_of(model_of(h, Expansion(block=block, clusters="units"), {})).network
    if shares_corners(tuple(link.blocks for link in network)):
        wanted = _FEWEST_UNITS + 1 - lowest_order(network, "units")
        within = itertools.islice(_costs(h, operators, budget, "units", block), wanted)
        if len(list(within)) == wanted:
            return "units", block
    return "connected", block


def suitable_blocks(h: Hamiltonian) -> Groups | None:
    """Single sites, if the blocks that a series would find are poor; else None, for those."""
    geometry = geometry_of(h)
    is_poor = not (geometry.is_chain or is_traced(h)) and _has_poor_blocks(h)
    return joined_by(geometry.lattice, []) if is_poor else None


def _has_poor_blocks(h: Hamiltonian) -> bool:
    if on_blocks_of(model_of(h, Expansion(), {})).sites.each == 1:
        return False
    try:
        return not known_blocks(h).first_order_gap > _WEAK_BLOCKS
    except ValueError:
        # Their ground states differ in the number of fermions.
        return True


def _costs(
    h: Hamiltonian, operators: Any, budget: float, kind: str, block: Any
) -> Iterator[tuple[Expansion, float]]:
    """The smallest scheme with its seconds, and all larger ones within the budget."""
    own = on_blocks_of(model_of(h, Expansion(block=block, clusters=kind), {}))
    network, each = own.network, own.sites.each * len(cell_in(h))
    first, graphs, sets, growth = lowest_order(network, kind), 1, 0, 1.0
    for order in range(first, max(first, _HIGHEST_ORDER) + 1):
        blocks = most_blocks(network, order, kind)
        scheme = Expansion(each * blocks, block=block, clusters=kind)
        task = planned(with_cutoff(h), scheme, operators)[0]
        # Nothing is listed if that, with as many graphs as before, would take too long.
        least = seconds_of(task, 0, blocks, graphs) + _A_SET * sets * growth
        if order > first and (least > budget or bytes_of(task, 0, blocks) > _MOST_BYTES):
            return
        try:
            clusters = task.clusters()
        except MemoryError:
            if order == first:
                raise
            return
        count = sum(len(x.numbers) for x in clusters)
        graphs, sets, growth = clusters[-1].kinds, count, count / (sets or count)
        seconds = _A_SET * sets + sum(seconds_of(task, 0, x.size, x.kinds) for x in clusters)
        if order > first and seconds > budget:
            return
        yield scheme, seconds
