"""A cut-off on tiles, which may hold pairs of atoms on both sides of it."""

from typing import NamedTuple

import numpy as np

from multiply.storage.kernels.rows import Rows
from shared.base.arrays import Array
from shared.base.jit import jit
from shared.space.lattice import Lattice, nearest_squared
from shared.space.neighbours import within


class Shapes(NamedTuple):
    """Where the pieces of all tiles lie."""

    start: Array  # by tile, like the next
    radii: Array
    arms: Array  # by piece, like the rest
    in_tile: Array
    length: Array


@jit
def trim(
    table: Rows,
    tiles: tuple[Array, Array],
    positions: tuple[Array, Array],
    shapes: Shapes,
    lattice: Lattice,
    cutoff: float,
    values: Array,
) -> Array:
    """Which tiles hold a pair of atoms within the cut-off. Other pairs are zeroed, unless `values` is empty.

    `tiles` and `positions` are those of the rows, and those of the halo's sites.
    """
    kept, apart, pair, offset = np.zeros(len(table.labels), np.bool_), np.empty(3), np.empty(3), 0
    for row in range(len(table.heights)):
        for block in range(table.start[row], table.start[row + 1]):
            label = table.labels[block]
            here, there, width = tiles[0][row], tiles[1][label], table.widths[label]
            for axis in range(3):
                apart[axis] = positions[1][label, axis] - positions[0][row, axis]
            farthest = (
                np.sqrt(nearest_squared(lattice, apart[0], apart[1], apart[2]))
                + shapes.radii[here]
                + shapes.radii[there]
            )
            kept[block] = within(farthest * farthest, cutoff)
            for p in range(shapes.start[here], shapes.start[here + (not kept[block])]):
                for q in range(shapes.start[there], shapes.start[there + 1]):
                    for axis in range(3):
                        pair[axis] = apart[axis] + shapes.arms[q, axis] - shapes.arms[p, axis]
                    if within(nearest_squared(lattice, pair[0], pair[1], pair[2]), cutoff):
                        kept[block] = True
                    elif len(values):
                        for r in range(shapes.in_tile[p], shapes.in_tile[p] + shapes.length[p]):
                            first = offset + r * width + shapes.in_tile[q]
                            values[first : first + shapes.length[q]] = 0
            offset += table.heights[row] * width
    return kept
