"""Assembling a matrix from COO blocks: they go to the ranks that own their rows, and those for one position add up."""

import numpy as np

from multiply.kernels import keyset, placing
from multiply.kernels.buffers import PAGE_BYTES, page_bytes, real_of, recycled
from multiply.kernels.placing import Sources, Targets
from multiply.ranks.neighbours import Message
from multiply.ranks.team import Team
from multiply.ranks.threads import by_rows, share_out
from multiply.storage.blocking import Blocking
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import Distribution
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Scattered, Stored
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.space import sites
from shared.space.neighbours import Neighbours


def _placed(sources: Sources, targets: Targets, dtype: np.dtype, threads: int) -> tuple[Array, Array]:
    """The values of the target blocks, and their norms."""
    count, blocks = int(targets.offsets[-1]), len(targets.heights)
    memory.require(count * dtype.itemsize, f"a matrix of {blocks:,} blocks")
    # An odd-sized block comes first, so the end says better than the start how the bulk is aligned.
    values, norms, real = recycled(count, dtype, align_end=True), np.empty(blocks), real_of(dtype)
    addresses = values.ctypes.data + dtype.itemsize * targets.offsets[:-1]
    by_rows(
        lambda first, end: placing.place(first, end, sources, targets, addresses, norms, values, real),
        targets.offsets,
        threads,
    )
    return values, norms


def _placed_in_pages(
    sources: Sources, targets: Targets, dtype: np.dtype, threads: int
) -> tuple[Array, Array, tuple[Array, ...]]:
    """The addresses of the target blocks, their norms, and the pages."""
    offsets, blocks = targets.offsets * dtype.itemsize, len(targets.heights)
    memory.require(offsets[-1], f"a matrix of {blocks:,} blocks")
    addresses, norms, pages, parts = np.empty(blocks, np.int64), np.empty(blocks), [], [(0, 0)]
    largest = np.diff(offsets).max()
    while (first := parts[-1][1]) < blocks:
        pages.append(page := recycled(page_bytes(offsets[first], largest) // dtype.itemsize, dtype))
        end = int(np.searchsorted(offsets, offsets[first] + page.nbytes, side="right")) - 1
        # As in `_placed`, the end says better than the start how the bulk is aligned.
        spare = min(-(offsets[end] - offsets[first]) % 64, page.nbytes - (offsets[end] - offsets[first]))
        addresses[first:end] = page.ctypes.data + spare + offsets[first:end] - offsets[first]
        parts.append((first, end))
    like, real = np.empty(0, dtype), real_of(dtype)
    share_out(lambda part, _: placing.place(*part, sources, targets, addresses, norms, like, real), parts[1:], threads)
    return addresses, norms, tuple(pages)


def _one_after_another(heights: Array, widths: Array) -> Targets:
    each = np.arange(len(heights) + 1)
    return Targets(each, each, starts(heights * widths), heights, widths)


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

    def block_of_each(self) -> Array:
        """The block of the pattern that each given one adds to."""
        blocks = np.empty_like(self._order)
        blocks[self._order] = np.repeat(np.arange(len(self.pattern)), np.diff(self._start))
        return blocks

    def repeated(self) -> Array:
        """The blocks of the pattern that were given more than once."""
        return np.flatnonzero(np.diff(self._start) > 1)

    def __call__(self, distribution: Distribution, sources: Sources, dtype: np.dtype, threads: int = 1) -> Stored:
        targets = Targets(self._start, self._order, self.pattern.block_offsets(), *self.pattern.block_shapes())
        if distribution.tiled and targets.offsets[-1] * dtype.itemsize > PAGE_BYTES:
            return Scattered(distribution, self.pattern, *_placed_in_pages(sources, targets, dtype, threads))
        return Stored(distribution, self.pattern, *_placed(sources, targets, dtype, threads))

    def in_place(
        self, distribution: Distribution, coo: CooBlocks, norms: Array, shares: Array | None = None
    ) -> Scattered:
        """Without a copy, for plain blocks that are all at different positions."""
        addresses = coo.sources.addresses[self._order]
        result = Scattered(distribution, self.pattern, addresses, norms[self._order], coo.buffers)
        result.known_shares = None if shares is None else shares.take(self._order, axis=0)
        return result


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
            self._packing = _one_after_another(heights, widths)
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


def to_owners(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype
) -> tuple[CooBlocks, Array]:
    """Send blocks of other ranks' rows, with their names, in one step. Returns those that arrive, and their norms.

    Errors must be deferred.
    """
    owners = rows.owner_at[coo.places]
    coo, counts = coo[np.argsort(owners, kind="stable")], np.bincount(owners, minlength=distribution.team.size)
    packing = _one_after_another(rows.size_at[coo.places], columns.size_at[sites.places(coo.keys)])
    sent, norms = _placed(coo.sources, packing, dtype, 1)
    (names, _), (values, _) = distribution.neighbours.exchange(
        Message(np.column_stack([coo.places, coo.keys, norms.view(np.int64)]), counts),
        Message(sent, np.diff(packing.offsets[starts(counts)])),
    )
    places, keys, norms = names.T.copy()
    offsets = starts(rows.size_at[places] * columns.size_at[sites.places(keys)])[:-1]
    return CooBlocks(places, keys, Sources.within(values, offsets), (values,)), norms.view(np.float64)


def assemble(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int = 1
) -> Stored:
    """For blocks whose rows are this rank's or its neighbours'."""
    team = distribution.team
    with team.deferring_if_not_yet():
        if team.size > 1:
            is_own = rows.owner_at[coo.places] == team.rank
            coo = CooBlocks.joined(coo[is_own], to_owners(coo[~is_own], distribution, rows, columns, dtype)[0])
        return assemble_own(coo, distribution, rows, columns, dtype, threads)


def assemble_own(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int = 1
) -> Stored:
    """For blocks of just this rank's rows. Call it inside `together`."""
    return Assembly(rows, columns, coo.places, coo.keys)(distribution, coo.sources, dtype, threads)
