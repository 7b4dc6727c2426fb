"""Fetching those blocks of other ranks' rows that can matter, for a pattern that is used once."""

from typing import NamedTuple

import numpy as np

from multiply.products.screened.kernels import reach, requests
from multiply.products.screened.kernels.operands import SortedRows
from multiply.ranks.neighbours import Message, Transfer
from multiply.ranks.team import traffic
from multiply.runtime.threads import INDEX_VALUES, run, worthwhile
from multiply.storage import parcels
from multiply.storage.parcels import Index
from multiply.storage.stored import Stored
from shared.base.arrays import Array, run_totals

_NO_CODES, _NO_VALUES = np.empty((0, 0), np.uint8), np.empty(0)


class Halo(NamedTuple):
    """This rank's own rows, then the fetched ones."""

    rows: SortedRows
    row_of: Array  # for each row asked for
    fetched: Array = _NO_VALUES  # where those lie
    fetched_bytes: int = 0  # of values
    owners: int = 0
    waited: float = 0.0


def sorted_rows(a: Stored, threads: int, codes: Array = _NO_CODES, width: int = 0) -> SortedRows:
    """Sorts each row by falling norm. The blocks take so many of their `codes` along."""
    pattern, count = a.pattern, len(a.pattern)
    unsorted = reach.Unsorted(pattern.start, pattern.labels, pattern.halo, a.addresses(), a.norms(), codes)
    columns = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count), np.empty((count, width), np.uint8)
    rows = SortedRows(pattern.start, *columns)
    run(reach.sort_rows, len(pattern.start) - 1, worthwhile(threads, INDEX_VALUES * count), unsorted, rows)
    return rows


class HaloRequest:
    """The rows at `places`, each wanted down to the block whose norm times its `factor` is the threshold.

    Making one tells the owners, which is one step. Their answer, from `start` to `finish`, is another. Errors must be
    deferred. A factor may be `requests.NOT_WANTED`. On one rank, the factors are not looked at.
    """

    def __init__(self, a: Stored, own: SortedRows, places: Array, factors: Array, threshold: float) -> None:
        team, rows, columns = a.distribution.team, a.pattern.rows, a.pattern.columns
        self._team, self._own = team, own
        if team.size == 1:
            self._row_of = rows.row_of(places)
            return
        began, ownership = traffic.waited, (rows.rows, rows.domain.owners, team.rank, team.size)
        self._lines, self._counts, self._row_of = requests.written(places, factors, *ownership)
        asked, self._asked_counts = a.distribution.neighbours.exchange(Message(self._lines, self._counts))
        self._waited = traffic.waited - began

        reached = requests.reached(asked, self._asked_counts, rows.rows, own.start, own.norms, threshold)
        self._lengths, index = reached.lengths, Index(reached.places, *own[1:])
        self._packer = parcels.Packer(index, reached.chosen, reached.counts, (rows, columns), a.dtype)

    def row_bytes(self) -> Array:
        """What each row would bring. That takes a step of its own."""
        own_rows = len(self._own.start) - 1
        if self._team.size == 1:
            return np.zeros(len(self._row_of), np.int64)
        sizes = np.zeros(own_rows + len(self._lines), np.int64)
        sent = run_totals(self._packer.sizes, self._lengths)
        self._team.swap(sent, self._asked_counts, sizes[own_rows:], self._counts)
        return sizes[self._row_of]

    def start(self, threads: int) -> None:
        if self._team.size > 1:
            what, began = "the halo's rows of B, which a receive budget can cap,", traffic.waited
            askers, owners = self._asked_counts.nonzero()[0].tolist(), self._counts.nonzero()[0].tolist()
            answer = self._packer.packed(what, threads)
            self._transfer = Transfer(self._team, answer, askers, owners, what)
            self._waited += traffic.waited - began

    def at_hand(self) -> Halo:
        """Returns the halo before the answer has come. The remote rows are empty."""
        start = np.append(self._own.start, np.full(len(self._lines), self._own.start[-1]))
        return Halo(self._own._replace(start=start), self._row_of)

    def has_arrived(self) -> bool:
        return self._team.size == 1 or self._transfer.has_arrived()

    def progress(self) -> bool:
        return self._transfer.progress()

    def finish(self) -> Halo:
        if self._team.size == 1:
            return Halo(self._own, self._row_of)
        began, answer = traffic.waited, self._transfer.finish()
        del self._transfer
        rows, value_bytes = requests.joined(self._own, self._lines, *answer)
        waited = self._waited + traffic.waited - began
        return Halo(rows, self._row_of, answer.lines, value_bytes, len(answer.counts.nonzero()[0]), waited)
