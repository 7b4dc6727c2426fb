"""Compiled loops that measure the rows of one or two matrices."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import forms, raw
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from multiply.storage.kernels.blockwise import largest_block
from multiply.storage.kernels.placing import sum_of_squares
from multiply.storage.kernels.rows import Rows
from multiply.storage.kernels.splitmix import mixed
from shared.base.arrays import Array
from shared.base.jit import inner, jit, summing
from shared.space.sites import key_of

_WORTH_PREFETCHING = 64  # values of a block


class Addressed(NamedTuple):
    rows: Rows
    addresses: Array  # by block. There are none if the values are in order
    values: Array  # or else any array of their dtype


@inner
def _list_addresses(matrix: Addressed, row: int, addresses: Array) -> None:
    """Lists the addresses of the row's blocks."""
    rows = matrix.rows
    first, end, offset = rows.start[row], rows.start[row + 1], rows.offset[row]
    if len(matrix.addresses):
        raw.copy(matrix.addresses[first:end], addresses, False)
        return
    for n, label in enumerate(rows.labels[first:end]):
        addresses[n] = raw.address(matrix.values, offset)
        offset += rows.heights[row] * rows.widths[label]


@summing
def _dot(left: Array, right: Array, conjugate: bool, total: complex) -> complex:
    for n in range(len(left)):
        value = np.conj(left[n]) if conjugate else left[n]
        total += (value + 0.0) * right[n]  # in double precision
    return total


@threaded
def dot_matching(
    thread: int, rows: Array, left: Addressed, relabel: Array, right: Addressed, conjugate: bool, sums: Array
) -> None:
    """Set each row's sum, which is zero, to that of the products over the blocks that both have."""
    source, target, like = left.rows, right.rows, left.values
    partners = np.zeros(len(target.widths) + 1, np.int64)
    addresses = np.empty(max(len(source.widths), len(target.widths)), np.int64)
    rooms = np.empty(largest_block(source), like.dtype), np.empty(largest_block(source), like.dtype)
    for row in taken(rows, thread):
        labels = source.labels[source.start[row] : source.start[row + 1]]
        theirs = target.labels[target.start[row] : target.start[row + 1]]
        _list_addresses(right, row, addresses)
        for n, label in enumerate(theirs):
            partners[label] = addresses[n]
        _list_addresses(left, row, addresses)
        zero, total = sums[row], sums[row]
        for n, label in enumerate(labels):
            partner, size = partners[relabel[label]], source.heights[row] * source.widths[label]
            if size >= _WORTH_PREFETCHING:
                soon = min(n + 2, len(labels) - 1)
                forms.prefetch(addresses[soon], size, like)
                forms.prefetch(partners[relabel[labels[soon]]] or addresses[soon], size, like)
            if partner != 0:
                own = forms.values_at(addresses[n], size, rooms[0], 0)
                other = forms.values_at(partner, size, rooms[1], 0)
                total += _dot(raw.at(own, size, like), raw.at(other, size, like), conjugate, zero)
        sums[row] = total
        for label in theirs:
            partners[label] = 0


@threaded
def squared_norms(thread: int, rows: Array, values: Array, offsets: Array, out: Array) -> None:
    for row in taken(rows, thread):
        out[row] = sum_of_squares(raw.reals(values[offsets[row] : offsets[row + 1]]))


@threaded
def checksums(thread: int, rows: Array, words: Array, offsets: Array, out: Array) -> None:
    """Mixes each row's words of 32 bits with their places. Unlike a cryptographic hash, it keeps up with memory."""
    for row in taken(rows, thread):
        total, own = np.uint64(0), words[offsets[row] : offsets[row + 1]]
        for n in range(len(own)):
            total += mixed((n << 32) + own[n])
        out[row] = total


@jit
def absolute_row_sums(rows: Rows, values: Array) -> Array:
    """Returns the sum of the moduli along each orbital's line."""
    sums, first, offset = np.zeros(rows.heights.sum()), 0, 0
    for row in range(len(rows.heights)):
        for label in rows.labels[rows.start[row] : rows.start[row + 1]]:
            for r in range(rows.heights[row]):
                for value in values[offset : offset + rows.widths[label]]:
                    sums[first + r] += abs(value)
                offset += rows.widths[label]
        first += rows.heights[row]
    return sums


@inner
def _on_site(matrix: Addressed, halo: Array, row: int, place: int, room: Array) -> int:
    """The address of the row's diagonal block, or 0."""
    first, labels = matrix.rows.start[row], matrix.rows.labels
    for n in range(matrix.rows.start[row + 1] - first):
        if halo[labels[np.uint64(first + n)]] == key_of(place):
            _list_addresses(matrix, row, room)
            return int(room[n])
    return 0


@threaded
def diagonal_addresses(thread: int, rows: Array, matrix: Addressed, halo: Array, places: Array, out: Array) -> None:
    listing = np.empty(len(halo), np.int64)
    for row in taken(rows, thread):
        out[row] = _on_site(matrix, halo, row, places[row], listing)


@threaded
def row_moments(
    thread: int, rows: Array, matrix: Addressed, halo: Array, places: Array, norms: Array, out: Array
) -> None:
    """The real part of each row's trace, and the sum of its blocks' squared norms."""
    listing, room = np.empty(len(halo), np.int64), np.empty(1, matrix.values.dtype)
    for row in taken(rows, thread):
        block, height, trace = _on_site(matrix, halo, row, places[row], listing), matrix.rows.heights[row], 0.0
        for n in range(height if block else 0):
            trace += raw.at(forms.values_at(block, 1, room, n * (height + 1)), 1, room)[0].real
        squares = 0.0
        for norm in norms[matrix.rows.start[row] : matrix.rows.start[row + 1]]:
            squares += norm**2
        out[0, row], out[1, row] = trace, squares


@jit
def summed_moments(moments: Array, heights: Array) -> tuple[float, float, float, float]:
    """The sums of the two `row_moments`. Then the most, for one orbital, of their difference and of the second."""
    traces = squares = worst = longest = 0.0
    for row, height in enumerate(heights):
        trace, square = moments[0, row], moments[1, row]
        traces, squares, apart = traces + trace, squares + square, abs(trace - square) / height
        worst, longest = max(worst, apart if apart == apart else np.inf), max(longest, square / height)
    return traces, squares, worst, longest


@jit
def farthest_spans(start: Array, labels: Array, beginnings: Array, ends: Array) -> Array:
    """Returns, by axis, the most that any block's end, which is by label, lies from the beginning of its row."""
    x = y = z = 0.0
    for row in range(len(beginnings)):
        for label in labels[start[row] : start[row + 1]]:
            x = max(x, abs(ends[label, 0] - beginnings[row, 0]))
            y = max(y, abs(ends[label, 1] - beginnings[row, 1]))
            z = max(z, abs(ends[label, 2] - beginnings[row, 2]))
    return np.array([x, y, z])
