"""Sorting COO blocks by row and then by site, with two counting sorts."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from multiply.storage.kernels import keyset
from multiply.storage.kernels.keyset import KeySet
from shared.base.arrays import Array
from shared.base.jit import jit

_AHEAD = 16  # blocks


class Sorted(NamedTuple):
    order: Array  # stable
    start: Array  # of each row, in that order
    labels: Array  # in that order
    halo: Array


@jit
def _by_row_and_label(
    places: Array, numbers: Array, spans: Array, by_key: Array, own: KeySet
) -> tuple[Array, Array, Array]:
    """`numbers` are those of the blocks' keys, and `by_key` has them in the order of the keys."""
    label_end, start = np.zeros(len(by_key), np.uint64), np.zeros(len(own.keys) + 1, np.int64)
    for first, end in spans:
        for n in range(np.uint64(first), np.uint64(end)):
            label_end[numbers[n]] += 1
    total = np.uint64(0)
    for number in by_key:
        total, label_end[number] = total + label_end[number], total

    by_label, rows = np.empty(total, np.int64), np.empty(total, np.uint32)
    place, row = -1, np.uint32(0)
    for first, end in spans:
        for n in range(np.uint64(first), np.uint64(end)):
            if places[n] != place:
                place, row = places[n], np.uint32(keyset.find(own, places[n]))
            at = label_end[numbers[n]]
            by_label[at], rows[at], label_end[numbers[n]] = n, row, at + np.uint64(1)
            start[np.uint64(row + 2)] += 1
    for n in range(2, len(start)):
        start[n] += start[n - 1]

    order, labels, cursor, done = np.empty(total, np.int64), np.empty(total, np.uint32), start[1:], np.uint64(0)
    for label, number in enumerate(by_key):
        for n in range(done, label_end[number]):
            at = np.uint64(cursor[rows[n]])
            order[at], labels[at] = by_label[n], label
            cursor[rows[n]] += 1
        done = label_end[number]
    return order, start[:-1], labels


def by_row_and_site(places: Array, keys: Array, spans: Array, own: KeySet) -> Sorted:
    """Sorts the blocks within the `spans`, each of which is a first one and an end. `own` numbers the rows' places."""
    distinct, numbers = keyset.numbered(keys, spans)
    by_key = distinct.argsort()
    return Sorted(*_by_row_and_label(places, numbers, spans, by_key, own), distinct[by_key])


@jit
def merged(start: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Rows of ascending labels, with each only once. Also returns where the repeats of each start in the given ones."""
    new_start, new_labels, repeats = np.zeros_like(start), np.empty_like(labels), np.empty(len(labels) + 1, np.int64)
    count = 0
    for row in range(len(start) - 1):
        last = -1
        for n in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            new_labels[np.uint64(count)], repeats[np.uint64(count)] = labels[n], n
            count, last = count + (labels[n] != last), int(labels[n])
        new_start[row + 1] = count
    repeats[count] = len(labels)
    return new_start, new_labels[:count].copy(), repeats[: count + 1]


@threaded
def take_rows(
    thread: int, rows: Array, blocks: Sorted, old: tuple[Array, Array, Array], new: tuple[Array, Array, Array]
) -> None:
    """Put the blocks' addresses, norms and lines of bytes in order."""
    order, width = blocks.order, old[2].shape[1]
    for row in taken(rows, thread):
        for n in range(blocks.start[row], blocks.start[row + 1]):
            at, block, soon = np.uint64(n), order[np.uint64(n)], order[np.uint64(min(n + _AHEAD, len(order) - 1))]
            raw.prefetch(raw.address(old[2], soon * width))
            new[0][at], new[1][at] = old[0][np.uint64(block)], old[1][np.uint64(block)]
            raw.copy_bytes(raw.address(old[2], block * width), raw.address(new[2], n * width), width)
