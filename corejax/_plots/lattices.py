"""A drawing of a lattice, its blocks and its clusters."""

import collections
import itertools
from typing import Any

import numpy as np

from .._lattices.blocking import Blocking, blocking_of
from .._lattices.cluster_shapes import expansion_of
from .._lattices.lattice import Geometry, Lattice, neighbours, places, require_shapes
from .._lattices.points import Point, moved
from .._step.scheme import Scheme
from .results import current_axes


def lattice(lattice: Lattice, scheme: Scheme, *, ax: Any = None) -> Any:
    """Draw a lattice with its blocks, and in colour one cluster of each class; return the axes.

    The legend says how many clusters each one stands for, by rotations and reflections.
    """
    if not isinstance(lattice, Lattice) or not isinstance(scheme, Scheme):
        raise TypeError(
            "Pass a Lattice and a Scheme, as in plot.lattice(lattices.square(), scheme)."
        )
    if len(lattice.vectors) > 2:
        raise ValueError("Only lattices in the plane can be drawn.")
    blocking = blocking_of(lattice, scheme.block)
    coarse = Geometry(blocking.coarse, scheme.diameter)
    require_shapes(coarse, scheme.range, str(scheme), "Lower range, or set a diameter.")
    expansion = expansion_of(
        Geometry(lattice), len(lattice.basis), blocking, scheme.range, scheme.diameter
    )
    shapes = expansion.geometry.shapes(scheme.range)
    firsts = (own.images[image.twin].number for own in expansion.clusters for image in own.images)
    classes = dict(sorted(collections.Counter(firsts).items()))
    ax = current_axes() if ax is None else ax

    per_row = int(np.ceil(np.sqrt(len(classes))))
    pitch = np.max([np.ptp(shapes[number], axis=0)[:2] for number in classes], axis=0) + 2
    rows = -(-len(classes) // per_row)
    cells = itertools.product(range(-1, per_row * pitch[0]), range(-1, rows * pitch[1]))
    _draw(
        ax, blocking, [moved(own, cell) for cell in cells for own in blocking.blocks], "0.75", None
    )
    for i, (number, count) in enumerate(classes.items()):
        shape = shapes[number]
        corner = pitch * (i % per_row, i // per_row) - np.min(shape, axis=0)[:2]
        label = f"{len(shape)} block{'s' * (len(shape) > 1)} × {count}"
        _draw(ax, blocking, [moved(block, corner) for block in shape], f"C{i}", label)
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _draw(ax: Any, blocking: Blocking, blocks: list[Point], colour: str, label: str | None) -> None:
    """Bonds within a block are thick, and those between blocks thin."""
    from matplotlib.collections import LineCollection

    points = blocking.points(blocks)
    owner = {point: i // blocking.each for i, point in enumerate(points)}
    bonds = [
        (a, b) for a in points for b in neighbours(blocking.lattice, a) if a < b and b in owner
    ]
    widths = [2.5 if owner[a] == owner[b] else 0.7 for a, b in bonds]
    segments = [places(blocking.lattice, bond) for bond in bonds]
    ax.add_collection(LineCollection(segments, colors=colour, linewidths=widths))
    ax.plot(*places(blocking.lattice, points).T, "o", markersize=3, color=colour, label=label)
