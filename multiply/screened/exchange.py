"""Fetching those blocks of other ranks' rows that can matter, for a pattern that is used once."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.kernels import placing
from multiply.kernels.buffers import recycled
from multiply.ranks.threads import even_ranges, share_out
from multiply.screened import loops
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, ranges, run_totals, starts
from shared.space import sites

BLOCKS_PER_THREAD = 10_000  # fewer are not worth waking a thread to index


class SortedRows(NamedTuple):
    """Rows of blocks, each in falling order of norm."""

    start: Array
    keys: Array
    addresses: Array
    norms: Array


@dataclass(frozen=True, eq=False)
class Halo:
    """This rank's own rows, then the fetched ones."""

    rows: SortedRows
    row_of: Array  # for each row asked for
    fetched: Array  # the values
    owners: int = 0
    waited: float = 0.0


def sorted_rows(a: Stored, threads: int = 1) -> SortedRows:
    pattern, norms, order = a.pattern, a.norms(), np.empty(len(a.pattern), np.int64)
    unsorted = pattern.keys(), a.addresses(), norms
    rows = SortedRows(pattern.start, *map(np.empty_like, unsorted))

    def sort(part: tuple[int, int], _: int) -> None:
        loops.by_falling_norm(pattern.start[part[0] : part[1] + 1], norms, order)
        blocks = slice(pattern.start[part[0]], pattern.start[part[1]])
        for source, target in zip(unsorted, rows[1:], strict=True):
            np.take(source, order[blocks], out=target[blocks], mode="clip")

    share_out(sort, even_ranges(pattern.start, min(threads, len(pattern) // BLOCKS_PER_THREAD + 1)), threads)
    return rows


class HaloRequest:
    """The rows at `places`, each wanted down to the block whose norm times its `factor` is the threshold.

    Making one tells the owners, who answer with the sizes. `fetch` then moves the blocks.
    """

    def __init__(self, a: Stored, own: SortedRows, places: Array, factors: Array, threshold: float) -> None:
        team, rows = a.distribution.team, a.pattern.rows
        self._a, self._own, self._row_of = a, own, rows.row_of(places)
        self.bytes = np.zeros(len(places), np.int64)  # that each row would bring
        if team.size == 1:
            return
        began, owners = time.perf_counter(), rows.owner_at[places]
        remote = np.flatnonzero(owners != team.rank)
        remote = remote[np.argsort(owners[remote], kind="stable")]
        self._row_of[remote] = len(rows.primary) + np.arange(len(remote))
        self._places, self._counts = places[remote], np.bincount(owners[remote], minlength=team.size)
        asked, self._asked_counts = team.exchange(
            np.column_stack([places[remote], factors[remote].view(np.int64)]), self._counts
        )
        self._waited = time.perf_counter() - began

        asked_rows, asked_factors = rows.row_of(asked[:, 0]), asked[:, 1].copy().view(np.float64)
        lengths = np.empty(len(asked), np.int64)
        loops.find_reach(asked_rows, asked_factors, own.start, own.norms, threshold, lengths)
        self._sent = ranges(own.start[asked_rows], lengths)
        self._sent_offsets = self._offsets(asked[:, 0], lengths, own.keys[self._sent])
        self._sent_sizes = np.column_stack([lengths, np.diff(self._sent_offsets[starts(lengths)])])
        self._sizes = np.empty((len(remote), 2), np.int64)  # blocks and values
        team.swap(self._sent_sizes, self._asked_counts, self._sizes, self._counts)
        self.bytes[remote] = self._sizes[:, 1] * a.dtype.itemsize

    def _offsets(self, places: Array, lengths: Array, keys: Array) -> Array:
        pattern = self._a.pattern
        return starts(np.repeat(pattern.rows.size_at[places], lengths) * pattern.columns.size_at[sites.places(keys)])

    def fetch(self) -> Halo:
        team, dtype, own = self._a.distribution.team, self._a.dtype, self._own
        if team.size == 1:
            return Halo(own, self._row_of, np.empty(0, dtype))
        lengths, values = self._sizes.T
        with team.together():
            size = self.bytes.sum() + self._sent_offsets[-1] * dtype.itemsize
            memory.require(size, "the halo's rows of B, which a receive budget can cap,")
            sent, fetched = recycled(self._sent_offsets[-1], dtype), recycled(values.sum(), dtype)
            index = np.empty((lengths.sum(), 2), np.int64)
            placing.copy_from(own.addresses[self._sent], self._sent_offsets, sent)
            sent_index = np.column_stack([own.keys[self._sent], own.norms[self._sent].view(np.int64)])
        began = time.perf_counter()
        for side, (out, back) in enumerate(((sent_index, index), (sent, fetched))):
            sent_counts = run_totals(self._sent_sizes[:, side], self._asked_counts)
            team.swap(out, sent_counts, back, run_totals(self._sizes[:, side], self._counts))
        waited = self._waited + time.perf_counter() - began

        addresses = fetched.ctypes.data + dtype.itemsize * self._offsets(self._places, lengths, index[:, 0])[:-1]
        theirs = own.start[-1] + np.cumsum(lengths), index[:, 0], addresses, index[:, 1].view(np.float64)
        rows = SortedRows(*map(np.concatenate, zip(own, theirs, strict=True)))
        return Halo(rows, self._row_of, fetched, int(np.count_nonzero(run_totals(lengths, self._counts))), waited)
