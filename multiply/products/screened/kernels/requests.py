"""Compiled steps of a request for other ranks' rows: writing it, reading it, and taking in the answer.

A request has a line for each row: the row's place, and the largest factor that it is going to meet.
"""

from typing import NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.products.screened.kernels.operands import SortedRows
from multiply.products.screened.kernels.reach import reach_of
from multiply.storage import parcels
from multiply.storage.kernels import keyset
from multiply.storage.kernels.keyset import KeySet
from multiply.storage.kernels.rows import Owners
from shared.base.arrays import Array
from shared.base.jit import inner, jit

_PLACE, _FACTOR, _LINE = range(3)  # the words of a line, and their number
NOT_WANTED = -1.0  # in place of a factor


class Reached(NamedTuple):
    """The blocks that the requests reach."""

    chosen: Array
    lengths: Array  # by line of the requests
    counts: Array  # by rank
    places: Array  # by block. Only those of the chosen are set


@jit
def largest_by(labels: Array, groups: Array, factors: Array) -> Array:
    """Returns the largest factor of each group of labels, if it has any. The groups ascend."""
    largest = np.full(groups[-1] + 1 if len(groups) else 0, NOT_WANTED)
    for n, factor in enumerate(factors):
        group = np.uint64(groups[labels[n]])
        largest[group] = max(largest[group], factor if factor == factor else np.inf)
    return largest


@jit
def written(
    places: Array, factors: Array, own: KeySet, owners: Owners, rank: int, ranks: int
) -> tuple[Array, Array, Array]:
    """The lines for the remote rows in the order of their owners, and how many each owner has.

    Also returns the number that each row will have in the halo. That is 0 for a remote row which is not wanted.
    """
    row_of, wanted = np.zeros(len(places), np.int64), (factors != NOT_WANTED).nonzero()[0]
    own_rows = len(own.keys) - 1
    for n, place in enumerate(places):
        row = keyset.find(own, place)
        row_of[n] = row if row < own_rows else 0
    remote, counts = parcels.by_owner(places[wanted], np.array([[0, len(wanted)]]), owners, rank, ranks)

    lines = np.empty((len(remote), _LINE), np.int64)
    for number, line in enumerate(lines):
        n = wanted[remote[number]]
        row_of[n] = own_rows + number
        line[_PLACE], line[_FACTOR] = places[n], np.float64(factors[n]).view(np.int64)
    return lines, counts, row_of


@jit
def reached(lines: Array, line_counts: Array, own: KeySet, start: Array, norms: Array, threshold: float) -> Reached:
    """Goes through the lines of each rank in turn, in rows whose norms fall."""
    lengths = np.empty(len(lines), np.int64)
    counts, first, total = np.zeros(len(line_counts), np.int64), 0, 0
    for rank, count in enumerate(line_counts):
        for n in range(first, first + count):
            row, factor = keyset.find(own, lines[n, _PLACE]), np.int64(lines[n, _FACTOR]).view(np.float64)
            lengths[n] = reach_of(factor, norms, start[row], start[row + 1], threshold)
            counts[rank] += lengths[n]
        first, total = first + count, total + counts[rank]

    chosen, places, done = np.empty(total, np.int64), np.empty(len(norms), np.int64), 0
    for n, length in enumerate(lengths):
        first = start[keyset.find(own, lines[n, _PLACE])]
        for block in range(first, first + length):
            chosen[done], places[block], done = block, lines[n, _PLACE], done + 1
    return Reached(chosen, lengths, counts, places)


@inner
def _copy(source: Array, target: Array) -> None:
    raw.copy_bytes(raw.address(source, 0), raw.address(target, 0), source.size * source.itemsize)


@jit
def joined(own: SortedRows, lines: Array, answer: Array, answer_counts: Array) -> tuple[SortedRows, int]:
    """This rank's rows, and then those that it asked for in these lines. Also returns the bytes of their values."""
    end = len(own.keys)
    blocks, value_bytes = parcels.unpacked(answer, answer_counts, own.codes.shape[1], end)
    start = np.empty(len(own.start) + len(lines), np.int64)
    for n in range(len(lines)):
        while end < len(blocks.places) and blocks.places[end] == lines[n, _PLACE]:
            end += 1
        start[len(own.start) + n] = end
    _copy(own.start, start)
    _copy(own.keys, blocks.keys)
    _copy(own.addresses, blocks.addresses)
    _copy(own.norms, blocks.reals)
    _copy(own.codes, blocks.codes)
    return SortedRows(start, blocks.keys, blocks.addresses, blocks.reals, blocks.codes), value_bytes
