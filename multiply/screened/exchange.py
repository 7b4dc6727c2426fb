"""Fetching those blocks of other ranks' rows that can matter, for a pattern that is used once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.kernels import bfloat16, placing
from multiply.kernels.buffers import recycled
from multiply.kernels.shares import MOST_LINES
from multiply.ranks.neighbours import Message, Transfer, side_by_side, taken_apart
from multiply.ranks.team import traffic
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
    shares: Array  # of each block's rows; without columns if they are not wanted


@dataclass(frozen=True, eq=False)
class Halo:
    """This rank's own rows, then the fetched ones."""

    rows: SortedRows
    row_of: Array  # for each row asked for
    fetched: Array  # the values
    owners: int = 0
    waited: float = 0.0


def sorted_rows(a: Stored, threads: int = 1, with_shares: bool = False) -> SortedRows:
    pattern, norms, order = a.pattern, a.norms(), np.empty(len(a.pattern), np.int64)
    shares = a.shares() if with_shares else np.empty((len(pattern), 0), np.uint8)
    unsorted = pattern.keys(), a.addresses(), norms, shares
    keys, addresses = np.empty((2, len(pattern)), np.int64)
    rows = SortedRows(pattern.start, keys, addresses, np.empty_like(norms), np.empty_like(shares[:, :MOST_LINES]))

    def sort(part: tuple[int, int], _: int) -> None:
        loops.by_falling_norm(pattern.start[part[0] : part[1] + 1], norms, order)
        loops.take_blocks(order, pattern.start[part[0]], pattern.start[part[1]], unsorted, rows[1:])

    share_out(sort, even_ranges(pattern.start, min(threads, len(pattern) // BLOCKS_PER_THREAD + 1)), threads)
    return rows


class HaloRequest:
    """The rows at `places`, each wanted down to the block whose norm times its `factor` is the threshold.

    Making one tells the owners, which is one step. Their answer, from `start` to `finish`, is another. Errors must be
    deferred.
    """

    def __init__(self, a: Stored, own: SortedRows, places: Array, factors: Array, threshold: float) -> None:
        team, rows = a.distribution.team, a.pattern.rows
        self._a, self._own, self._row_of = a, own, rows.row_of(places)
        self._without_remote = Halo(own, self._row_of, np.empty(0, a.dtype))
        if team.size == 1:
            return
        began, owners = traffic.waited, rows.owner_at[places]
        remote = np.flatnonzero(owners != team.rank)
        self._remote = remote = remote[np.argsort(owners[remote], kind="stable")]
        self._row_of[remote] = len(rows.primary) + np.arange(len(remote))
        self._places, self._counts = places[remote], np.bincount(owners[remote], minlength=team.size)
        wanted = np.column_stack([places[remote], factors[remote].view(np.int64)])
        ((asked, self._asked_counts),) = a.distribution.neighbours.exchange(Message(wanted, self._counts))
        self._waited = traffic.waited - began

        asked_rows, asked_factors = rows.row_of(asked[:, 0]), asked[:, 1].copy().view(np.float64)
        self._lengths = np.empty(len(asked), np.int64)
        loops.find_reach(asked_rows, asked_factors, own.start, own.norms, threshold, self._lengths)
        sent = ranges(own.start[asked_rows], self._lengths)
        self._sent = SortedRows(starts(self._lengths), *(column.take(sent, axis=0) for column in own[1:]))
        self._sent_offsets = self._offsets(asked[:, 0], self._sent)
        self._values = np.diff(self._sent_offsets[self._sent.start])  # by row

    def _offsets(self, places: Array, rows: SortedRows) -> Array:
        """Of the blocks of the rows at these places, when they lie one after another."""
        pattern = self._a.pattern
        heights = np.repeat(pattern.rows.size_at[places], np.diff(rows.start))
        sizes = heights * pattern.columns.size_at[sites.places(rows.keys)]
        return starts(bfloat16.lengths(sizes, rows.addresses, self._a.dtype))

    def row_bytes(self) -> Array:
        """What each row would bring. That takes a step of its own."""
        team, sizes = self._a.distribution.team, np.zeros(len(self._row_of), np.int64)
        if team.size > 1:
            team.swap(self._values, self._asked_counts, values := np.empty_like(self._places), self._counts)
            sizes[self._remote] = values * self._a.dtype.itemsize
        return sizes

    def start(self) -> Halo:
        """Returns what is at hand meanwhile."""
        team, dtype = self._a.distribution.team, self._a.dtype
        if team.size > 1:
            what, began = "the halo's rows of B, which a receive budget can cap,", traffic.waited
            memory.require(self._sent_offsets[-1] * dtype.itemsize, what)
            values = recycled(self._sent_offsets[-1], dtype)
            placing.copy_from(self._sent.addresses & ~bfloat16.SHORT, self._sent_offsets, values)
            answers = [
                Message(self._lengths, self._asked_counts),
                Message(side_by_side([*self._sent[1:]]), run_totals(self._lengths, self._asked_counts)),
                Message(values, run_totals(self._values, self._asked_counts)),
            ]
            askers, owners = np.flatnonzero(self._asked_counts), np.flatnonzero(self._counts)
            self._transfer = Transfer(team, answers, askers, owners, what)
            self._waited += traffic.waited - began
        return self._without_remote

    def progress(self) -> bool:
        return self._transfer.progress()

    def finish(self) -> Halo:
        own, began = self._own, traffic.waited
        if self._a.distribution.team.size == 1:
            return self._without_remote
        (lengths, _), (index, counts), (fetched, _) = self._transfer.finish()
        del self._transfer
        theirs = SortedRows(starts(lengths), *taken_apart(index, [*own[1:]]))
        addresses = fetched.ctypes.data + fetched.itemsize * self._offsets(self._places, theirs)[:-1]
        theirs = theirs._replace(
            start=own.start[-1] + theirs.start[1:], addresses=addresses + (theirs.addresses & bfloat16.SHORT)
        )
        rows = SortedRows(*map(np.concatenate, zip(own, theirs, strict=True)))
        return Halo(rows, self._row_of, fetched, int(np.count_nonzero(counts)), self._waited + traffic.waited - began)
