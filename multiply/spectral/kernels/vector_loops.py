"""Compiled loops over vectors, which are the columns of an array. They mostly take it as real numbers."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import lists, raw
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from multiply.storage.kernels.rows import Rows
from shared.base.arrays import Array
from shared.base.jit import callee, inner, jit

_LINES_AT_ONCE = 32  # as one line is too short for a vectorised loop
LINES_IN_PART = 8 * _LINES_AT_ONCE  # an item of a loop. The parts do not depend on the threads, so nor do the sums


@threaded
def to_sites(
    thread: int, sites: Array, vectors: Array, offsets: Array, sources: Array, images: Array, phases: Array, out: Array
) -> None:
    """Part n of `out` is the values from `sources[n]` on, times the `phases` of `images[n]` if there are any."""
    for n in taken(sites, thread):
        part = raw.at(raw.address(out, offsets[n]), offsets[n + 1] - offsets[n], out)
        given = raw.at(raw.address(vectors, sources[n]), len(part), vectors)
        if len(images):
            own = raw.at(raw.address(phases, images[n] * phases.shape[1]), len(part), phases)
            for m in range(len(part)):
                part[m] = given[m] * own[m]
        else:
            raw.copy(given, part, False)


@inner
def _part(number: int, width: int, length: int) -> tuple[int, int]:
    """Returns its first value and its end."""
    return number * LINES_IN_PART * width, min((number + 1) * LINES_IN_PART * width, length)


@threaded
def dots(thread: int, parts: Array, vectors: Array, rights: tuple[Array, ...], sums: Array) -> None:
    """Add up `sums`, by part, right side and column. A line has one or two reals for each column."""
    left, width = raw.reals(vectors), vectors.shape[1]
    period, for_each = np.empty(_LINES_AT_ONCE * width), width // sums.shape[2]
    for part in taken(parts, thread):
        first, end = _part(part, width, len(left))
        for side, other in enumerate(rights):
            period[:], right = 0, raw.reals(other)
            for some in range(first, end, len(period)):
                for n in range(min(len(period), end - some)):
                    period[n] += np.float64(left[np.uint64(some + n)]) * right[np.uint64(some + n)]
            for line in range(1, _LINES_AT_ONCE):
                for n in range(width):
                    period[n] += period[np.uint64(line * width + n)]
            for n in range(width):
                sums[part, side, n // for_each] += period[n]


@callee
def along_lines(by_column: Array, lines: int, width: int, like: Array) -> Array:
    """A factor for each value of so many lines, which have one or two values for each column."""
    factors, for_each = np.empty(lines * width, like.dtype), width // len(by_column)
    for n in range(width):
        factors[n] = by_column[n // for_each]
    for n in range(width, len(factors)):
        factors[n] = factors[n - width]
    return factors


@jit
def lanczos_factors(sums: Array, least_length: float, spare: Array) -> Array:
    """Finds those of `lanczos_step` from the inner products of `scaled` with itself, `applied` and the previous.

    A column that is shorter than the least length is spent. Its vectors are then zero, and its α is the `spare` one.
    """
    factors = np.empty_like(sums)
    for column in range(sums.shape[1]):
        square, along, back = sums[0, column], sums[1, column], sums[2, column]
        length = np.sqrt(square)
        is_spent = length < least_length
        factors[0, column], factors[1, column] = 0 if is_spent else 1 / length, length
        factors[2, column] = spare[column] if is_spent else along / square - back
    return factors


@threaded
def lanczos_step(
    thread: int, parts: Array, given: tuple[Array, Array, Array], by_column: Array, out: tuple[Array, Array]
) -> None:
    """Takes the previous Lanczos vectors, a multiple `scaled` of the present ones, and the operator `applied` to it.

    `by_column` has 1 over the length of `scaled`, that length, and α. Sets `out` to `scaled` over its length, and to
    `applied` over that length less its parts along the last two vectors.
    """
    previous, scaled, applied = raw.reals(given[0]), raw.reals(given[1]), raw.reals(given[2])
    vectors, following, width = raw.reals(out[0]), raw.reals(out[1]), out[0].shape[1]
    inverses = along_lines(by_column[0], _LINES_AT_ONCE, width, scaled)
    lengths = along_lines(by_column[1], _LINES_AT_ONCE, width, scaled)
    alphas = along_lines(by_column[2], _LINES_AT_ONCE, width, scaled)
    for part in taken(parts, thread):
        first, end = _part(part, width, len(scaled))
        for some in range(first, end, len(alphas)):
            for n in range(min(len(alphas), end - some)):
                inverse, length, alpha, at = inverses[n], lengths[n], alphas[n], np.uint64(some + n)
                vectors[at] = vector = inverse * scaled[at]
                following[at] = inverse * applied[at] - length * previous[at] - alpha * vector


class Listed(NamedTuple):
    """The products of each row of a matrix."""

    table: Rows
    pairs: Array  # the addresses of each block and of its part of the vectors
    kernels: Array
    classes: Array
    first_values: Array  # of each row, in the result


@threaded
def multiply_rows(thread: int, rows: Array, listed: Listed, vectors: Array, shifts: Array, out: Array) -> None:
    """Set `out` to the sums of the products, less the `vectors` times each column's shift if there are any."""
    table, pairs, kernels, classes, first_values = listed
    factors = out[:0]
    if len(shifts) and len(out):
        factors = along_lines(shifts, table.heights[-1], first_values[1] // table.heights[0], out)
    for row in taken(rows, thread):
        first, end, height = table.start[row], table.start[row + 1], table.heights[row]
        for n in range(first_values[row + 1] - first_values[row]):
            at = np.uint64(first_values[row] + n)
            out[at] = -factors[n] * vectors[at] if len(factors) else 0
        while first < end:
            depth, last = table.widths[table.labels[first]], end
            while table.widths[table.labels[last - 1]] != depth:
                last -= 1
            kernel, own = kernels[classes[0, height], classes[1, depth], 0], raw.address(pairs, 2 * first)
            lists.add_products(kernel, raw.address(out, first_values[row]), own, last - first, height, depth)
            first = last
