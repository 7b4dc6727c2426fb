"""Compiled loops that put each row of B in falling order of norm, and find how far down it a block of A reaches."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.products.screened.kernels.operands import Left, SortedRows
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from shared.base.arrays import Array
from shared.base.jit import inner

_EXPONENTS = 64  # binary orders of magnitude below a row's largest norm that are sorted apart
_MOST_MANTISSA_BITS = 9  # that cut each of those up further, in a long row


class Unsorted(NamedTuple):
    """Rows of blocks, in the order of their labels."""

    start: Array
    labels: Array
    halo: Array
    addresses: Array
    norms: Array
    codes: Array


@inner
def _by_falling_norm(norms: Array, cursor: Array, order: Array) -> None:
    """Find the order of a row's blocks: a counting sort by the leading bits leaves little for an insertion sort."""
    bits, top, shift, buckets = raw.at(raw.address(norms, 0), len(norms), order), 0, 52, _EXPONENTS
    while buckets < 2 * len(norms) and buckets < _EXPONENTS << _MOST_MANTISSA_BITS:
        shift, buckets = shift - 1, 2 * buckets
    for n in range(len(norms)):
        top = max(top, bits[n] >> shift)
    for bucket in range(buckets + 1):
        cursor[bucket] = 0
    for n in range(len(norms)):
        cursor[np.uint64(min(top - (bits[n] >> shift), buckets - 1) + 1)] += 1
    for bucket in range(buckets):
        cursor[bucket + 1] += cursor[bucket]
    for n in range(len(norms)):
        own = np.uint64(min(top - (bits[n] >> shift), buckets - 1))
        order[np.uint64(cursor[own])] = n
        cursor[own] += 1
    for n in range(1, len(norms)):
        block, m = order[n], n
        while m > 0 and norms[np.uint64(order[np.uint64(m - 1)])] < norms[np.uint64(block)]:
            order[np.uint64(m)] = order[np.uint64(m - 1)]
            m -= 1
        order[np.uint64(m)] = block


@threaded
def sort_rows(thread: int, rows: Array, old: Unsorted, new: SortedRows) -> None:
    """Put each row's blocks in falling order of norm. The new codes may be just the first of the old."""
    cursor, order = np.empty((_EXPONENTS << _MOST_MANTISSA_BITS) + 1, np.int64), np.empty(len(old.halo), np.int64)
    width = new.codes.shape[1]
    for row in taken(rows, thread):
        first, end = old.start[row], old.start[row + 1]
        _by_falling_norm(old.norms[first:end], cursor, order)
        for n in range(end - first):
            block, at = np.uint64(first + order[n]), np.uint64(first + n)
            new.keys[at], new.addresses[at] = old.halo[old.labels[block]], old.addresses[block]
            new.norms[at] = old.norms[block]
            if width:
                source = raw.address(old.codes, block * old.codes.shape[1])
                raw.copy_bytes(source, raw.address(new.codes, (first + n) * width), width)


@inner
def reach_of(factor: float, norms: Array, first: int, end: int, threshold: float) -> int:
    """How many of a range of norms, which fall, do not multiply with the factor to under the threshold."""
    last = first
    while last < end and not factor * norms[np.uint64(last)] < threshold:
        last += 1
    return last - first


@threaded
def find_reach_of_rows(
    thread: int,
    items: Array,
    rows: Array,
    a: Left,
    factors: Array,
    start: Array,
    norms: Array,
    threshold: float,
    visits: Array,
) -> None:
    """Set the reach of each block in these rows of A, and for each thread the largest sum over a row."""
    most = visits[thread]
    for n in taken(items, thread):
        total = 0
        for block in range(np.uint64(a.start[rows[n]]), np.uint64(a.start[rows[n] + 1])):
            b_row = np.uint64(a.b_row[a.labels[block]])
            first, end = start[b_row], start[b_row + np.uint64(1)]
            a.reach[block] = reach = reach_of(factors[block], norms, first, end, threshold)
            total += reach
        most = max(most, total)
    visits[thread] = most
