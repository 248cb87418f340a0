"""The partial sums that an `Expansion` asks for, with each kind of cluster."""

import itertools
import math

from .._expansion.boxes import largest_box, order_of, sides_of
from .._expansion.problem import FEWEST_ORDERS
from .._expansion.scheme import Expansion
from .._lattices.connected import Network, gained_by_unit


def most_blocks(network: Network, order: int, kind: str) -> int:
    """In a cluster of so many blocks or units, or in a box of that order."""
    if kind == "boxes":
        cell = sum(len(link.blocks) == 1 for link in network)
        return cell * math.prod(largest_box(len(network[0].blocks[0]) - 1, order))
    return 1 + order * gained_by_unit(network) if kind == "units" else order


def lowest_order(network: Network, kind: str) -> int:
    """That holds every term, with an order to spare, and gives an error bar."""
    if kind == "units":
        return FEWEST_ORDERS - 1
    needed = (order_of(sides_of(x)) if kind == "boxes" else len(x) for x, _ in network)
    return max(FEWEST_ORDERS, 1 + max(needed))


def orders_of(network: Network, each: int, scheme: Expansion) -> tuple[int, ...]:
    """Of the partial sums, as `most_blocks` counts them. A block has ``each`` sites."""
    kind = scheme.clusters
    if scheme.sites < (least := each * most_blocks(network, lowest_order(network, kind), kind)):
        raise ValueError(
            f"With sites={scheme.sites}, the clusters are too few to hold these terms and to give "
            f"an error bar. Use sites={least} or more."
        )
    every = itertools.count(int(kind != "units"))
    return tuple(
        itertools.takewhile(lambda n: each * most_blocks(network, n, kind) <= scheme.sites, every)
    )
