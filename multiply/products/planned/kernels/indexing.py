"""Compiled loops that build a plan's index tables."""

import numpy as np

from multiply.storage.kernels.rows import Rows
from shared.base import labelset
from shared.base.arrays import Array
from shared.base.jit import jit


@jit
def class_counts(start: Array, class_of_block: Array, classes: int) -> Array:
    counts = np.zeros((len(start) - 1, classes), np.int64)
    for row in range(len(counts)):
        for size_class in class_of_block[start[row] : start[row + 1]]:
            counts[row, size_class] += 1
    return counts


@jit
def offsets_in_rows(rows: Rows, out: Array) -> None:
    """Where each block's values start, from the first of its row."""
    for row in range(len(rows.heights)):
        offset = 0
        for block in range(np.uint64(rows.start[row]), np.uint64(rows.start[row + 1])):
            out[block] = offset
            offset += rows.heights[row] * rows.widths[rows.labels[block]]


@jit
def transcribe(y_start: Array, y_keys: Array, y_rows: Array, translations: Array, z_halo: Array, out: Array) -> None:
    """Writes the Z label of every block in the row of Y of each site of X's halo; `len(z_halo)` if there is none."""
    n = 0
    for site in range(len(y_rows)):
        low = 0
        for y_key in y_keys[y_start[y_rows[site]] : y_start[y_rows[site] + 1]]:
            key, step = y_key + translations[site], 1
            while low + step < len(z_halo) and z_halo[low + step] <= key:  # keys ascend: gallop from the last
                low += step
                step *= 2
            while step > 1:
                step //= 2
                if low + step < len(z_halo) and z_halo[low + step] <= key:
                    low += step
            out[n] = low if low < len(z_halo) and z_halo[low] == key else len(z_halo)
            n += 1


@jit
def count_triplets(x: Rows, z: Rows, link_start: Array, z_labels: Array) -> tuple[Array, int, Array]:
    """Useful triplets of each row, all visits, and useful flops of each row, counted as 2·n1·n2·n3.

    X is walked and Z is looked up: A and C in the maximal kernel, and the other way round in the minimal.
    """
    one = 1 << 32
    weight = np.zeros(len(z.widths) + 1, np.int64)  # one sum carries both a count and a width
    triplets, visits, flops = np.zeros(len(x.heights), np.int64), 0, np.zeros(len(x.heights), np.int64)
    for row in range(len(triplets)):
        own = z.labels[z.start[row] : z.start[row + 1]]
        for label in own:
            weight[label] = one + z.widths[label]
        for site in x.labels[x.start[row] : x.start[row + 1]]:
            linked, total = z_labels[link_start[site] : link_start[site + 1]], 0
            for n in range(len(linked)):
                total += weight[linked[n]]
            visits += len(linked)
            triplets[row] += total >> 32
            flops[row] += 2 * x.heights[row] * x.widths[site] * (total & one - 1)
        for label in own:
            weight[label] = 0
    return triplets, visits, flops


@jit
def reached(x: Rows, link_start: Array, z_labels: Array, bits: Array, words: Array, start: Array, out: Array) -> Array:
    """How many Z labels each row reaches. They are also written to `out`, unless that is empty."""
    counts, scratch = np.zeros(len(x.heights), np.int64), np.empty(64 * len(bits), np.uint32)
    for row in range(len(counts)):
        used = 0
        for site in x.labels[x.start[row] : x.start[row + 1]]:
            for label in z_labels[link_start[site] : link_start[site + 1]]:
                used = labelset.add(bits, words, used, label)
        counts[row] = labelset.drain(bits, words, used, out[start[row] :] if len(out) else scratch)
    return counts
