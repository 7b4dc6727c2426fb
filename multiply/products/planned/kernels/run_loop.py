"""The loop over rows, which prepares each row of C and hands runs of A's blocks to the kernels of `runs`."""

from typing import NamedTuple

from multiply.codegen import raw
from multiply.storage.kernels.rows import Rows
from shared.base.arrays import Array
from shared.base.jit import inner, jit

# The columns of `Work.links`, which has a row for each class of B's columns and each label of A.
LINK_VALUES, LINK_LABELS, LINK_LENGTH = 0, 1, 2  # the address of B's blocks, that of their C labels, and their number
LINK_COLUMNS = 3


class Kernels(NamedTuple):
    sieve: bool
    addresses: Array  # by class of n1, n3 and n2; a class is one block size
    row_class: Array  # of each row
    depth_start: Array  # the first label of A of each class
    depths: Array
    triplets: Array  # of each row


class Work(NamedTuple):
    """What a plan fixes."""

    kernels: Kernels
    links: Array
    a: Rows
    c: Rows


class Values(NamedTuple):
    """What a call gives."""

    a: Array
    c: Array
    factors: Array  # alpha and beta


class Scratch(NamedTuple):
    """One for each thread."""

    place: Array  # by label of C, the offset in the current row; with a sieve, all -1 between rows
    scaled: Array  # alpha times the current row of A


@inner
def first_at_least(labels: Array, low: int, high: int, label: int) -> int:
    if low == high or labels[low] >= label:
        return low
    if labels[high - 1] < label:
        return high
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if labels[middle] < label else (low, middle)
    return low


@inner
def blocks_within(start: Array, labels: Array, line: int, first_label: int, end_label: int) -> tuple[int, int]:
    """The range of a line's blocks that have labels in [first_label, end_label)."""
    first = first_at_least(labels, start[line], start[line + 1], first_label)
    return first, first_at_least(labels, first, start[line + 1], end_label)


@inner
def scale(values: Array, factors: Array) -> None:
    beta = factors[1]
    if beta == 0:
        for n in range(len(values)):
            values[n] = 0
    elif beta != 1:
        for n in range(len(values)):
            values[n] *= beta


@jit
def multiply_rows(rows: Array, first_label: int, end_label: int, work: Work, values: Values, scratch: Scratch) -> None:
    """Add to these rows of C what the blocks of A with labels in [first_label, end_label) contribute.

    Beta is applied to a row just before its first block is used, which keeps the row in cache.
    """
    kernels, links, a, c = work.kernels, work.links, work.a, work.c
    place, scaled, alpha, itemsize = scratch.place, scratch.scaled, values.factors[0], values.c.itemsize
    for n in range(len(rows)):
        row = rows[n]
        begin, end, height = a.start[row], a.start[row + 1], a.heights[row]
        block, stop = blocks_within(a.start, a.labels, row, first_label, end_label)
        if block == begin:
            scale(values.c[c.offset[row] : c.offset[row + 1]], values.factors)
        a_address, c_address = raw.address(values.a, a.offset[row]), raw.address(values.c, c.offset[row])
        if alpha != 1:
            a_row = values.a[a.offset[row] : a.offset[row + 1]]
            for m in range(len(a_row)):
                scaled[m] = alpha * a_row[m]
            a_address = raw.address(scaled, 0)

        c_labels = c.labels[c.start[row] : c.start[row + 1]]
        offset = 0
        for m in range(len(c_labels)):
            place[c_labels[m]] = offset
            offset += height * c.widths[c_labels[m]]
        following = rows[min(n + 1, len(rows) - 1)]
        ahead = raw.address(values.c, c.offset[following])
        stride = (c.offset[following + 1] - c.offset[following]) * itemsize // (kernels.triplets[row] + 1) + 1

        for depth_class, depth in enumerate(kernels.depths):
            run_end = first_at_least(a.labels, begin, end, kernels.depth_start[depth_class + 1])
            block_bytes = height * depth * itemsize
            low, high = max(begin, block), min(run_end, stop)
            for width_class in range(len(links) if low < high else 0):
                ahead = raw.call(
                    kernels.addresses[kernels.row_class[row], depth_class, width_class],
                    (
                        a_address + (low - begin) * block_bytes, raw.address(a.labels, low), high - low,
                        raw.address(links, LINK_COLUMNS * width_class * links.shape[1]), raw.address(place, 0),
                        c_address, ahead, stride, height, depth,
                    ),
                )  # fmt: skip
            a_address += (run_end - begin) * block_bytes
            begin = run_end
        for m in range(len(c_labels) if kernels.sieve else 0):  # otherwise every lookup is for a block just placed
            place[c_labels[m]] = -1
