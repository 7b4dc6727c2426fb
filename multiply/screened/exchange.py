"""Fetching those blocks of other ranks' rows that can matter, for a pattern that is used once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.kernels import keyset
from multiply.kernels.shares import MOST_LINES
from multiply.ranks.neighbours import Message, Transfer
from multiply.ranks.team import traffic
from multiply.ranks.threads import INDEX_VALUES, run, worthwhile
from multiply.screened.kernels import halo_lines, reach
from multiply.screened.kernels.operands import Listed
from multiply.storage import parcels
from multiply.storage.parcels import Index
from multiply.storage.stored import Stored
from shared.base.arrays import Array, ranges, run_totals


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
    fetched: Array  # where those lie
    fetched_bytes: int = 0  # of values
    owners: int = 0
    waited: float = 0.0


class OrbitalScreen(NamedTuple):
    """For a product that reads only some lines of B's tiles. See `halo_lines`."""

    threshold: float
    diagonal_share: float
    bounds: Array  # the shares, by row that is asked for


def sorted_rows(a: Stored, threads: int = 1, with_shares: bool = False) -> SortedRows:
    pattern, norms = a.pattern, a.norms()
    shares = a.shares() if with_shares else np.empty((len(pattern), 0), np.uint8)
    unsorted = reach.Unsorted(pattern.start, pattern.labels, pattern.halo, a.addresses(), norms, shares)
    keys, addresses = np.empty((2, len(pattern)), np.int64)
    rows = SortedRows(pattern.start, keys, addresses, np.empty_like(norms), np.empty_like(shares[:, :MOST_LINES]))
    threads = worthwhile(threads, INDEX_VALUES * len(pattern))
    run(reach.sort_rows, len(pattern.start) - 1, threads, unsorted, Listed(*rows[:3]), rows.norms, rows.shares)
    return rows


class HaloRequest:
    """The rows at `places`, each wanted down to the block whose norm times its `factor` is the threshold.

    Making one tells the owners, which is one step. Their answer, from `start` to `finish`, is another. Errors must be
    deferred.
    """

    def __init__(
        self,
        a: Stored,
        own: SortedRows,
        places: Array,
        factors: Array,
        threshold: float,
        screen: OrbitalScreen | None = None,
    ) -> None:
        team, rows, columns = a.distribution.team, a.pattern.rows, a.pattern.columns
        self._a, self._own, self._row_of = a, own, rows.row_of(places)
        self._without_remote = Halo(own, self._row_of, np.empty(0, a.dtype))
        if team.size == 1:
            return
        began = traffic.waited
        remote, self._counts = parcels.by_owner(places, keyset.whole(places), rows.owner_at, team.rank, team.size)
        self._remote, self._places = remote, places[remote]
        self._row_of[remote] = len(rows.primary) + np.arange(len(remote))
        bounds = [screen.bounds[remote].view(np.int64)] if screen else []
        wanted = np.column_stack([self._places, factors[remote].view(np.int64), *bounds])
        asked, self._asked_counts = a.distribution.neighbours.exchange(Message(wanted, self._counts))
        self._waited = traffic.waited - began

        asked_rows, asked_factors = rows.row_of(asked[:, 0]), asked[:, 1].copy().view(np.float64)
        self._lengths = np.empty(len(asked), np.int64)
        reach.find_reach(asked_rows, asked_factors, own.start, own.norms, threshold, self._lengths)
        index = Index(rows.primary.repeat(own.start[1:] - own.start[:-1]), *own[1:])
        chosen, masks = ranges(own.start[asked_rows], self._lengths), parcels.WHOLE
        if screen:
            askers, shares = np.arange(team.size).repeat(self._asked_counts), asked[:, 2:].copy().view(np.uint8)
            given = halo_lines.Bounds(askers, asked_factors, shares, self._lengths)
            tiles, limits = (rows.size_at.stored, columns.owner_at), (screen.threshold, screen.diagonal_share)
            masks = halo_lines.needed(index, chosen, given, *tiles, *limits)
        counts = run_totals(self._lengths, self._asked_counts)
        self._packer = parcels.Packer(index, chosen, counts, (rows, columns), a.dtype, masks)

    def row_bytes(self) -> Array:
        """What each row would bring. That takes a step of its own."""
        team, sizes = self._a.distribution.team, np.zeros(len(self._row_of), np.int64)
        if team.size > 1:
            sent, received = run_totals(self._packer.sizes, self._lengths), np.empty_like(self._places)
            team.swap(sent, self._asked_counts, received, self._counts)
            sizes[self._remote] = received
        return sizes

    def start(self, threads: int) -> Halo:
        """Returns what is at hand meanwhile."""
        team = self._a.distribution.team
        if team.size > 1:
            what, began = "the halo's rows of B, which a receive budget can cap,", traffic.waited
            askers, owners = (counts.nonzero()[0].tolist() for counts in (self._asked_counts, self._counts))
            self._transfer = Transfer(team, self._packer.packed(what, threads), askers, owners, what, is_brief=True)
            self._waited += traffic.waited - began
        return self._without_remote

    def has_arrived(self) -> bool:
        return self._a.distribution.team.size == 1 or self._transfer.has_arrived()

    def progress(self) -> bool:
        return self._transfer.progress()

    def finish(self) -> Halo:
        own, began = self._own, traffic.waited
        if self._a.distribution.team.size == 1:
            return self._without_remote
        message = self._transfer.finish()
        del self._transfer
        index, value_bytes = parcels.unpacked(message, own.shares.shape[1])
        theirs = own.start[-1] + reach.run_ends(self._places, index.places), *index[1:]
        rows = SortedRows(*map(np.concatenate, zip(own, theirs, strict=True)))
        waited = self._waited + traffic.waited - began
        return Halo(rows, self._row_of, message.lines, value_bytes, int(np.count_nonzero(message.counts)), waited)
