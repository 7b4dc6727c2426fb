"""Values on a caller's own entries, which any rank may hold, to and from the ranks that own their rows."""

import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from multiply.runtime.buffers import for_message
from multiply.runtime.threads import run, worthwhile
from multiply.storage import algebra
from multiply.storage.assembly import Assembly
from multiply.storage.blocking import Blocking
from multiply.storage.distribution import Distribution
from multiply.storage.kernels import moving
from multiply.storage.kernels.moving import Moves
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, ranges, run_totals, starts
from shared.base.errors import InputError
from shared.blocks import block_name
from shared.space import sites

_BYTES_PER_ENTRY = 150  # while the route is worked out


class Entries(NamedTuple):
    """Whole blocks, or single values of blocks. A block is named by its row's place and its site's key."""

    rows: Blocking
    columns: Blocking
    places: Array
    keys: Array
    within: Array | None  # for single values, the place of each in its row-major block
    is_column_major: bool = False

    def block_shapes(self) -> tuple[Array, Array]:
        return self.rows.size_at(self.places), self.columns.size_at(sites.places(self.keys))

    def shapes(self) -> tuple[Array, Array]:
        ones = np.ones(len(self.keys), np.int64)
        return self.block_shapes() if self.within is None else (ones, ones)

    def transposed(self) -> "Entries":
        """The same array, read as the values of the transposed matrix."""
        within = self.within
        if within is not None:
            heights, widths = self.block_shapes()
            within = within % widths * heights + within // widths
        mirrored = sites.places(self.keys), sites.mirrored(self.places, self.keys)
        return Entries(self.columns, self.rows, *mirrored, within, not self.is_column_major)


class EntryRoute:
    """It is worked out once. A transfer then copies each block once, or twice if another rank owns its row."""

    def __init__(self, distribution: Distribution, entries: Entries) -> None:
        self.distribution, self._entries = distribution, entries._replace(places=entries.places.astype(np.int32))
        team, count = distribution.team, len(entries.keys)
        self._threads = team.default_threads()
        with team.together():
            memory.require(_BYTES_PER_ENTRY * count, "the map of entries")
            heights, widths = entries.shapes()
            offsets, owners = starts(heights * widths), entries.rows.domain.owner_at(entries.places)
            own, leaving = np.flatnonzero(owners == team.rank), np.flatnonzero(owners != team.rank)
            leaving = leaving[np.argsort(owners[leaving], kind="stable")]
            within = np.zeros(count, np.int64) if entries.within is None else entries.within
            names = entries.places, entries.keys, within, heights, widths
            counts = np.bincount(owners[leaving], minlength=team.size)
        arrived, arrived_counts = team.exchange(np.column_stack([column[leaving] for column in names]), counts)
        self.is_local = not team.reduce(len(leaving))
        with team.together():
            self.length, self._largest = int(offsets[-1]), int(entries.rows.classes[-1] * entries.columns.classes[-1])
            self._is_turned = entries.is_column_major and bool((np.minimum(heights, widths) > 1).any())
            sent_sizes, arrived_sizes = np.diff(offsets)[leaving], arrived[:, 3] * arrived[:, 4]
            self._counts = run_totals(sent_sizes, counts), run_totals(arrived_sizes, arrived_counts)
            self.spare_length = int(sent_sizes.sum() + arrived_sizes.sum())

            places, keys, within = (np.append(names[n][own], arrived[:, n]) for n in range(3))
            sizes = np.append(np.diff(offsets)[own], arrived_sizes)
            assembly = Assembly(entries.rows, entries.columns, places, keys)
            self.pattern = assembly.pattern
            blocks, block_offsets = assembly.block_of_each(), self.pattern.block_offsets()
            where = block_offsets[blocks] + within
            self._own = Moves.of(offsets[own], where[: len(own)], heights[own], widths[own])
            self._leaving = Moves.of(offsets[leaving], starts(sent_sizes)[:-1], heights[leaving], widths[leaving])
            self._arriving = Moves.of(starts(arrived_sizes)[:-1], where[len(own) :], arrived[:, 3], arrived[:, 4])

            if np.array_equal(sizes, np.diff(block_offsets)[blocks]):
                self._repeated, self._is_whole = block_offsets[assembly.repeated()[:1]], True
            else:
                times = np.bincount(ranges(where, sizes), minlength=self.pattern.value_count)
                self._repeated, self._is_whole = np.flatnonzero(times > 1)[:1], bool(times.all())
            self.is_in_order = (  # then the caller's array is a matrix's own
                self.is_local
                and not self._is_turned
                and self.length == self.pattern.value_count
                and np.array_equal(where, offsets[:-1])
            )
        distribution.learn(self.pattern)
        self.blank = Stored(distribution, self.pattern, np.empty(0))  # it keeps the pattern's name

    @cached_property
    def transposed(self) -> "EntryRoute":
        """It is collective when it is first asked for."""
        return EntryRoute(self.distribution, self._entries.transposed())

    def _move(self, moves: Moves, source: Array, target: Array, is_turned: bool, beta: complex = 0) -> None:
        if count := len(moves.sources):
            work = np.empty(self._largest, target.dtype)
            work[0] = beta
            threads = worthwhile(self._threads, len(target))
            run(moving.move, -(-count // moving.BATCH), threads, moves, source, target, is_turned, work)

    def require_distinct(self) -> None:
        """Call it inside `together`, before `fill`."""
        if len(self._repeated):
            block = np.searchsorted(self.pattern.block_offsets(), self._repeated[0], side="right") - 1
            i, j, shift = (array[block] for array in self.pattern.named())
            raise InputError(f"an entry of {block_name(i, j, shift)} is named twice, so it cannot be given a value")

    def fill(self, given: Array, stored: Array, spare: Array) -> None:
        """Sets all of a matrix's values from the caller's. `spare` has room for `spare_length` values."""
        began = time.perf_counter()
        if not self._is_whole:
            stored[:] = 0
        self._move(self._own, given, stored, self._is_turned)
        if not self.is_local:
            sent, arrived = np.split(spare[: self.spare_length], [self._counts[0].sum()])
            self._move(self._leaving, given, sent, self._is_turned)
            self.distribution.team.swap(sent, self._counts[0], arrived, self._counts[1])
            self._move(self._arriving, arrived, stored, False)
        self.distribution.account.transfer_time += time.perf_counter() - began

    def read(self, stored: Array, out: Array, spare: Array, beta: complex = 0) -> None:
        """The way back, which adds β times what `out` held."""
        began = time.perf_counter()
        self._move(self._own.back(), stored, out, self._is_turned, beta)
        if not self.is_local:
            returned, sent = np.split(spare[: self.spare_length], [self._counts[0].sum()])
            self._move(self._arriving.back(), stored, sent, False)
            self.distribution.team.swap(sent, self._counts[1], returned, self._counts[0])
            self._move(self._leaving.back(), returned, out, self._is_turned, beta)
        self.distribution.account.transfer_time += time.perf_counter() - began

    def to_matrix(self, values: Array) -> Stored:
        with self.distribution.team.together():
            self.require_distinct()
            result = Stored.zeros(self.distribution, self.pattern, values.dtype)
            spare = for_message(self.spare_length, values.dtype, "the entries of other ranks")
        self.fill(values, result.values, spare)
        return result

    def from_matrix(self, matrix: Stored, out: Array) -> None:
        with self.distribution.team.together():
            if matrix.dtype != out.dtype or not matrix.pattern.matches(self.pattern):
                matrix = algebra.copied(matrix.converted(out.dtype), self.pattern, out.dtype)
            values, spare = matrix.values, for_message(self.spare_length, out.dtype, "the entries of other ranks")
        self.read(values, out, spare)
