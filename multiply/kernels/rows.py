"""The loop over rows, which prepares each row of Z and hands runs of X blocks to the kernels."""

from typing import NamedTuple

from multiply.kernels import raw
from shared.base.arrays import Array
from shared.base.jit import inner, jit


class Rows(NamedTuple):
    """A rank's rows of one pattern, as compiled code sees them."""

    start: Array  # first block of each row
    labels: Array  # halo label of each block
    offset: Array  # first value of each row
    heights: Array  # block height of each row
    widths: Array  # block width of each halo label


# The columns of `Work.links`, which has a row for each class of Y and each label of X.
LINK_VALUES, LINK_LABELS, LINK_LENGTH = 0, 1, 2  # the Y blocks' address, their Z labels' address, and their number
LINK_COLUMNS = 3


class Kernels(NamedTuple):
    minimal: bool
    sieve: bool
    addresses: Array  # by row class, X class and Y class; a class is one block size
    row_class: Array  # of each row
    x_class_start: Array  # first X label of each class
    x_sizes: Array
    y_sizes: Array
    triplets: Array  # of each row


class Work(NamedTuple):
    """What a plan fixes."""

    kernels: Kernels
    links: Array
    x: Rows
    z: Rows


class Values(NamedTuple):
    """What a call gives."""

    a: Array
    c: Array
    factors: Array  # alpha and beta


class Scratch(NamedTuple):
    """One for each thread."""

    place: Array  # by Z label, the offset in the current row; with a sieve, all -1 between rows
    scaled: Array  # alpha times the current row of A


@inner
def _first_at_least(labels: Array, low: int, high: int, label: int) -> int:
    if low == high or labels[low] >= label:
        return low
    if labels[high - 1] < label:
        return high
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if labels[middle] < label else (low, middle)
    return low


@inner
def _scale(values: Array, factors: Array) -> None:
    beta = factors[1]
    if beta == 0:
        for n in range(len(values)):
            values[n] = 0
    elif beta != 1:
        for n in range(len(values)):
            values[n] *= beta


@jit
def multiply_rows(rows: Array, first_label: int, end_label: int, work: Work, values: Values, scratch: Scratch) -> None:
    """Add to these rows of C what the X blocks with labels in [first_label, end_label) contribute.

    Beta is applied to a row just before its first block is used, which keeps the row in cache.
    """
    kernels, links, x, z = work.kernels, work.links, work.x, work.z
    a, c, alpha = values.a, values.c, values.factors[0]
    place, scaled = scratch.place, scratch.scaled
    a_rows, c_rows = (z, x) if kernels.minimal else (x, z)
    z_values = a if kernels.minimal else c
    for n in range(len(rows)):
        row = rows[n]
        begin, end, height = x.start[row], x.start[row + 1], x.heights[row]
        block = _first_at_least(x.labels, begin, end, first_label)
        stop = _first_at_least(x.labels, block, end, end_label)
        if block == begin:
            _scale(c[c_rows.offset[row] : c_rows.offset[row + 1]], values.factors)
        a_address, c_address = raw.address(a, a_rows.offset[row]), raw.address(c, c_rows.offset[row])
        if alpha != 1:
            a_row = a[a_rows.offset[row] : a_rows.offset[row + 1]]
            for m in range(len(a_row)):
                scaled[m] = alpha * a_row[m]
            a_address = raw.address(scaled, 0)
        x_address, z_address = (c_address, a_address) if kernels.minimal else (a_address, c_address)

        z_labels = z.labels[z.start[row] : z.start[row + 1]]
        offset = 0
        for m in range(len(z_labels)):
            place[z_labels[m]] = offset
            offset += height * z.widths[z_labels[m]]
        following = rows[min(n + 1, len(rows) - 1)]
        ahead = raw.address(z_values, z.offset[following])
        stride = (z.offset[following + 1] - z.offset[following]) * c.itemsize // (kernels.triplets[row] + 1) + 1

        for x_class in range(len(kernels.x_sizes)):
            run_end = _first_at_least(x.labels, begin, end, kernels.x_class_start[x_class + 1])
            block_bytes = height * kernels.x_sizes[x_class] * c.itemsize
            low, high = max(begin, block), min(run_end, stop)
            for y_class in range(len(kernels.y_sizes) if low < high else 0):
                n3 = kernels.y_sizes[y_class] if kernels.minimal else kernels.x_sizes[x_class]
                ahead = raw.call(
                    kernels.addresses[kernels.row_class[row], x_class, y_class],
                    (
                        x_address + (low - begin) * block_bytes, raw.address(x.labels, low), high - low,
                        raw.address(links, LINK_COLUMNS * y_class * links.shape[1]), raw.address(place, 0), z_address,
                        ahead, stride, height, n3,
                    ),
                )  # fmt: skip
            x_address += (run_end - begin) * block_bytes
            begin = run_end
        for m in range(len(z_labels) if kernels.sieve else 0):  # otherwise every lookup is for a block just placed
            place[z_labels[m]] = -1
