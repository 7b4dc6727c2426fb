"""Compiled loops that lay out, copy, add and fill blocks."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from multiply.storage.kernels.rows import Rows
from shared.base.arrays import Array
from shared.base.jit import inner, jit
from shared.space.lattice import Lattice, nearest_squared
from shared.space.neighbours import row_sums
from shared.space.sites import BAND_BITS, band_of


class Copies(NamedTuple):
    """What `copy_blocks` takes after its two buffers."""

    offsets: Array
    target_offsets: Array
    sizes: Array


@jit
def copy_blocks(source: Array, target: Array, offsets: Array, target_offsets: Array, sizes: Array) -> None:
    for n in range(len(sizes)):
        raw.copy(source[offsets[n] : offsets[n] + sizes[n]], target[target_offsets[n] :], False)


@jit
def row_table(start: Array, labels: Array, row_sizes: Array, places: Array, column_sizes: Array, halo: Array) -> Rows:
    """Takes the sizes by band, and the places of the rows."""
    heights, widths = np.empty(len(places), np.int64), np.empty(len(halo), np.int64)
    for label, key in enumerate(halo):
        widths[label] = column_sizes[band_of(key)]
    offsets = np.zeros(len(start), np.int64)
    for row, width in enumerate(row_sums(start, labels, widths)):
        heights[row] = row_sizes[places[row] >> BAND_BITS]
        offsets[row + 1] = offsets[row] + heights[row] * width
    return Rows(start, labels, offsets, heights, widths)


@jit
def block_offsets(rows: Rows, offset: int, unit: int) -> Array:
    """Where each block's values start, and where the last one's end, from `offset` and at `unit` for each value."""
    offsets = np.empty(len(rows.labels) + 1, np.int64)
    for row in range(len(rows.heights)):
        for block in range(np.uint64(rows.start[row]), np.uint64(rows.start[row + 1])):
            offsets[block] = offset
            offset += unit * rows.heights[row] * rows.widths[rows.labels[block]]
    offsets[-1] = offset
    return offsets


@inner
def _locate(rows: Rows, row: int, place: Array, present: bool) -> None:
    offset = rows.offset[row]
    for label in rows.labels[rows.start[row] : rows.start[row + 1]]:
        place[label] = offset if present else -1
        offset += rows.heights[row] * rows.widths[label]


@jit
def add_matching(source: Rows, values: Array, factor: Array, relabel: Array, target: Rows, out: Array) -> None:
    """out += factor[0] · values, on the blocks that both patterns have."""
    place, scale = np.full(len(target.widths) + 1, -1), factor[0]
    for row in range(len(source.heights)):
        _locate(target, row, place, True)
        offset = source.offset[row]
        for label in source.labels[source.start[row] : source.start[row + 1]]:
            size, found = source.heights[row] * source.widths[label], place[relabel[label]]
            if found >= 0:
                block, into = values[offset : offset + size], out[found : found + size]
                for n in range(size):
                    into[n] += scale * block[n]
            offset += size
        _locate(target, row, place, False)


@inner
def largest_block(rows: Rows) -> int:
    height, width = 0, 0
    for own in rows.heights:
        height = max(height, own)
    for own in rows.widths:
        width = max(width, own)
    return height * width


@threaded
def scale(thread: int, rows: Array, values: Array, offsets: Array, factor: float) -> None:
    """Scales the values in double precision."""
    for row in taken(rows, thread):
        reals = raw.reals(values[offsets[row] : offsets[row + 1]])
        for n in range(len(reals)):
            reals[n] *= factor


@jit
def fill_radial(
    rows: Rows, centres: Array, points: Array, lattice: Lattice, cutoff: float, phase: Array, values: Array
) -> None:
    """Blocks that decay with distance, and that differ from their transposes and from their mirror images."""
    offset = 0
    for row in range(len(rows.heights)):
        for label in rows.labels[rows.start[row] : rows.start[row + 1]]:
            x, y, z = (
                points[label, 0] - centres[row, 0],
                points[label, 1] - centres[row, 1],
                points[label, 2] - centres[row, 2],
            )
            decay = np.exp(-3 * np.sqrt(nearest_squared(lattice, x, y, z)) / cutoff)
            slant = (x + 0.5 * y - 0.25 * z) / cutoff
            for r in range(rows.heights[row]):
                line = values[offset : offset + rows.widths[label]]
                for c in range(len(line)):
                    line[c] = decay * ((1 + 0.5 * r) / (1 + c) + phase[0] * (slant + 0.1 * (r - c)))
                offset += len(line)
