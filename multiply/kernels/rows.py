"""A pattern, as compiled code sees it."""

from typing import NamedTuple

from shared.base.arrays import Array


class Rows(NamedTuple):
    """A rank's rows of one pattern."""

    start: Array  # first block of each row
    labels: Array  # halo label of each block
    offset: Array  # first value of each row
    heights: Array  # block height of each row
    widths: Array  # block width of each halo label
