"""Which lines of a tile of B another rank can need, when `by_orbitals` screens the inner orbitals.

A rank sums up its tiles of A that meet a row of B as one tile: that has their largest norm, and for each column the
largest share of that norm which any of them has. Whatever passes the screen with one of them passes with this bound.
"""

from typing import NamedTuple

import numpy as np

from multiply.kernels import raw, shares
from multiply.kernels.shares import MOST_LINES
from multiply.storage.parcels import Index
from shared.base.arrays import Array
from shared.base.jit import jit
from shared.space.sites import IMAGE_BITS

_MARGIN = 1.07  # on a squared norm, as the logarithm in `shares.passing` can be low by 0.087


class Bounds(NamedTuple):
    """By row of B that a rank has asked for."""

    ranks: Array
    norms: Array
    columns: Array  # the shares
    lengths: Array  # how many of the row's tiles it is sent


@jit
def column_bounds(row_of: Array, norms: Array, tile_shares: Array, largest: Array, is_remote: Array) -> Array:
    """The shares of the bound for each remote row of B. The first three are by tile of A, and the others by row."""
    bounds = np.full((len(largest), MOST_LINES), shares.LEAST, np.uint8)
    for tile, row in enumerate(row_of):
        if is_remote[row]:
            steps = shares.steps_in((largest[row] / norms[tile]) ** 2)
            for line in range(MOST_LINES):
                bounds[row, line] = min(bounds[row, line], tile_shares[tile, MOST_LINES + line] + steps)
    return bounds


@jit
def needed(
    b: Index, chosen: Array, bounds: Bounds, heights: Array, owner_at: Array, threshold: float, diagonal_share: float
) -> Array:
    """A bit for each line of each `chosen` tile. One in a column of the asker's may add to a diagonal tile of C."""
    masks, first = np.empty(len(chosen), np.int64), 0
    for row, length in enumerate(bounds.lengths):
        of_columns = raw.address(bounds.columns, row * MOST_LINES)
        for n in range(first, first + length):
            tile = chosen[n]
            share = diagonal_share if owner_at[b.keys[tile] >> IMAGE_BITS] == bounds.ranks[row] else 1.0
            excess = bounds.norms[row] / threshold * b.reals[tile] / share
            passing = shares.passing(of_columns, raw.address(b.codes, tile * MOST_LINES), _MARGIN * excess**2)
            masks[n] = passing & (1 << heights[b.places[tile]]) - 1
        first += length
    return masks
