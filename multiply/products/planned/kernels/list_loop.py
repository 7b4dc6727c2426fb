"""A rank's blocks by rows or by columns, and the loop that sums each block of C from a row of A and a column of B."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import lists, raw
from multiply.products.planned.kernels.run_loop import Values, first_at_least, scale
from multiply.storage.kernels.rows import Rows
from shared.base.arrays import Array
from shared.base.jit import inner, jit


class Compressed(NamedTuple):
    """Rows or columns. Labels ascend within each."""

    start: Array
    labels: Array
    offsets: Array


@jit
def transposed(x: Compressed, block_of_line: Array, crossing: int) -> Compressed:
    """Columns from rows. Labels of `crossing` or more are left out.

    Line n of `x` takes its offsets from `block_of_line[n]` on, as all images of an atom share theirs.
    """
    cursor = np.zeros(crossing + 2, np.int64)
    for label in x.labels[: x.start[-1]]:
        cursor[label + 1] += 1
    for n in range(crossing):
        cursor[n + 1] += cursor[n]
    start = cursor[: crossing + 1].copy()
    labels, offsets = np.empty(start[-1], np.uint32), np.empty(start[-1], np.int64)
    for line in range(len(block_of_line)):
        for n in range(x.start[line], x.start[line + 1]):
            if x.labels[n] < crossing:
                at = cursor[x.labels[n]]
                labels[at], offsets[at] = line, x.offsets[block_of_line[line] + n - x.start[line]]
                cursor[x.labels[n]] = at + 1
    return Compressed(start, labels, offsets)


class Work(NamedTuple):
    """What a plan fixes."""

    a: Rows
    c: Rows
    b_columns: Compressed
    b_rows: Array  # by label of A, the address that those offsets count from
    depth_start: Array  # the first label of A of each size
    depths: Array
    kernels: Array  # by class of n1, n3 and n2
    classes: Array  # for n1 and n2, the class of each size


class Scratch(NamedTuple):
    """One for each thread."""

    place: Array  # by label of A, the address of this row's block, or 0
    scaled: Array  # alpha times this row of A
    pairs: Array
    ends: Array  # of the pairs, by block of C and then by depth


@inner
def _place_row(work: Work, values: Values, row: int, first: int, end: int, scratch: Scratch) -> None:
    a, alpha = work.a, values.factors[0]
    where, own = raw.address(values.a, a.offset[row]), values.a[a.offset[row] : a.offset[row + 1]]
    if alpha != 1:
        where = raw.address(scratch.scaled, 0)
        for n in range(len(own)):
            scratch.scaled[n] = alpha * own[n]
    for label in a.labels[a.start[row] : a.start[row + 1]]:
        scratch.place[label] = where if first <= label < end else 0
        where += a.heights[row] * a.widths[label] * own.itemsize


@inner
def _list_pairs(work: Work, row: int, itemsize: int, scratch: Scratch) -> None:
    b, pairs, count, runs = work.b_columns, scratch.pairs, 0, 0
    for column in work.c.labels[work.c.start[row] : work.c.start[row + 1]]:
        first = b.start[column]
        for depth in range(len(work.depths)):
            end = first_at_least(b.labels, first, b.start[column + 1], work.depth_start[depth + 1])
            for n in range(np.uint64(first), np.uint64(end)):
                label, at = b.labels[n], np.uint64(count)
                where = scratch.place[label]
                pairs[at, 0], pairs[at, 1] = where, work.b_rows[label] + itemsize * b.offsets[n]
                count += where != 0
            scratch.ends[runs], first = count, end
            runs += 1


@jit
def sum_rows(rows: Array, first_label: int, end_label: int, work: Work, values: Values, scratch: Scratch) -> None:
    """Add to these rows of C what the blocks of A with labels in [first_label, end_label) contribute."""
    a, c = work.a, work.c
    for row in rows:
        labels, height = a.labels[a.start[row] : a.start[row + 1]], a.heights[row]
        _place_row(work, values, row, first_label, end_label, scratch)
        _list_pairs(work, row, values.c.itemsize, scratch)
        is_first, offset, first, runs = len(labels) == 0 or labels[0] >= first_label, c.offset[row], 0, 0
        for column in c.labels[c.start[row] : c.start[row + 1]]:
            block = raw.at(raw.address(values.c, offset), height * c.widths[column], values.c)
            if is_first:
                scale(block, values.factors)
            for depth in range(len(work.depths)):
                kernel = work.kernels[work.classes[0, height], depth, work.classes[1, c.widths[column]]]
                end, pairs = scratch.ends[runs], raw.address(scratch.pairs, 2 * first)
                if end > first:
                    lists.add_products(kernel, raw.address(block, 0), pairs, end - first, height, work.depths[depth])
                first, runs = end, runs + 1
            offset += len(block)
        for label in labels:
            scratch.place[label] = 0
