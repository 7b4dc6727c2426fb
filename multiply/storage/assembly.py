"""Assembling a matrix from COO blocks: they go to the ranks that own their rows, and those for one position add up."""

import numpy as np

from multiply.kernels import keyset, placing
from multiply.kernels.buffers import real_of, recycled
from multiply.kernels.placing import Sources, Targets
from multiply.ranks.team import Team
from multiply.ranks.threads import even_ranges, share_out
from multiply.storage.blocking import Blocking
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import Distribution
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.space import sites
from shared.space.neighbours import Neighbours

_VALUES_PER_THREAD = 1 << 17  # fewer are not worth waking a thread for


def _placed(sources: Sources, targets: Targets, dtype: np.dtype, threads: int) -> tuple[Array, Array]:
    """The values of the target blocks, and their norms."""
    count, blocks = int(targets.offsets[-1]), len(targets.heights)
    memory.require(count * dtype.itemsize, f"a matrix of {blocks:,} blocks")
    # An odd-sized block comes first, so the end says better than the start how the bulk is aligned.
    values, norms, real = recycled(count, dtype, align_end=True), np.empty(blocks), real_of(dtype)
    parts = even_ranges(targets.offsets, min(threads, count // _VALUES_PER_THREAD + 1))
    share_out(lambda part, _: placing.place(*part, sources, targets, values, norms, real), parts, threads)
    return values, norms


class Assembly:
    """Of blocks that all lie in this rank's rows. It sends no messages, so use it inside `together`."""

    def __init__(self, rows: Blocking, columns: Blocking, places: Array, keys: Array) -> None:
        halo, labels = keyset.labelled(keys)
        self._order, self._start, row_start = placing.by_row_and_label(
            rows.row_of(places), labels, len(rows.primary), len(halo)
        )
        self.pattern = Pattern(rows, columns, Neighbours(row_start, labels[self._order[self._start[:-1]]], halo))

    @property
    def index_bytes(self) -> int:
        return self.pattern.index_bytes + self._order.nbytes + self._start.nbytes

    def repeated(self) -> Array:
        """The blocks of the pattern that were given more than once."""
        return np.flatnonzero(np.diff(self._start) > 1)

    def __call__(self, distribution: Distribution, sources: Sources, dtype: np.dtype, threads: int = 1) -> Stored:
        targets = Targets(self._start, self._order, self.pattern.block_offsets(), *self.pattern.block_shapes())
        return Stored(distribution, self.pattern, *_placed(sources, targets, dtype, threads))


class Route:
    """An assembly of blocks from any rank. It is worked out once from their names, and a call moves values only."""

    def __init__(self, team: Team, rows: Blocking, columns: Blocking, places: Array, keys: Array) -> None:
        if team.size > 1:
            owners = rows.owner_at[places]
            self._staying, leaving = np.flatnonzero(owners == team.rank), np.flatnonzero(owners != team.rank)
            self._leaving = leaving = leaving[np.argsort(owners[leaving], kind="stable")]
            counts = np.bincount(owners[leaving], minlength=team.size)
            arrived, arrived_counts = team.exchange(np.column_stack([places[leaving], keys[leaving]]), counts)

            heights, widths = rows.size_at[places[leaving]], columns.size_at[sites.places(keys[leaving])]
            each = np.arange(len(leaving) + 1)
            self._packing = Targets(each, each, starts(heights * widths), heights, widths)
            self._offsets = starts(rows.size_at[arrived[:, 0]] * columns.size_at[sites.places(arrived[:, 1])])
            self._counts = (
                np.diff(self._packing.offsets[starts(counts)]),
                np.diff(self._offsets[starts(arrived_counts)]),
            )
            places, keys = (
                np.append(places[self._staying], arrived[:, 0]),
                np.append(keys[self._staying], arrived[:, 1]),
            )
        with team.together():
            self.assembly = Assembly(rows, columns, places, keys)

    @property
    def index_bytes(self) -> int:
        """About: the lists of what leaves and arrives are as long as the assembly's own."""
        return 2 * self.assembly.index_bytes

    def __call__(self, distribution: Distribution, sources: Sources, dtype: np.dtype, threads: int = 1) -> Stored:
        team = distribution.team
        if team.size > 1:
            with team.together():
                sent, _ = _placed(sources.selected(self._leaving), self._packing, dtype, 1)
                memory.require(self._offsets[-1] * dtype.itemsize, "the blocks from other ranks")
                arrived = recycled(self._offsets[-1], dtype)
            team.swap(sent, self._counts[0], arrived, self._counts[1])
            sources = Sources.joined(sources.selected(self._staying), Sources.within(arrived, self._offsets[:-1]))
        with team.together():
            return self.assembly(distribution, sources, dtype, threads)


def assemble(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int = 1
) -> Stored:
    return Route(distribution.team, rows, columns, coo.places, coo.keys)(distribution, coo.sources, dtype, threads)


def assemble_own(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int = 1
) -> Stored:
    """For blocks of just this rank's rows. Call it inside `together`."""
    return Assembly(rows, columns, coo.places, coo.keys)(distribution, coo.sources, dtype, threads)
