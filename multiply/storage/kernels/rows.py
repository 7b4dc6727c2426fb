"""A pattern and the owners of rows, as compiled code sees them."""

from typing import NamedTuple

import numpy as np

from shared.base.arrays import Array
from shared.base.jit import inner


class Rows(NamedTuple):
    """A rank's rows of one pattern."""

    start: Array  # first block of each row
    labels: Array  # halo label of each block
    offset: Array  # first value of each row
    heights: Array  # block height of each row
    widths: Array  # block width of each halo label


class Owners(NamedTuple):
    """The owners of all atoms, by runs along the curve. A run has a partition or more, unless a caller names owners."""

    start: Array  # the spot at which each run starts
    ranks: Array
    mask: int  # the bits of a place that are its spot


@inner
def owner_at(owners: Owners, place: int) -> int:
    spot, first, count = place & owners.mask, 0, len(owners.start)
    while count > 1:
        half = count >> 1
        first, count = first + half * (owners.start[np.uint64(first + half)] <= spot), count - half
    return int(owners.ranks[first])
