"""Assembling a matrix from COO blocks: they go to the ranks that own their rows, and those for one position add up."""

import numpy as np

from multiply.codegen import forms
from multiply.ranks.team import Team
from multiply.runtime.buffers import PAGE_BYTES, page_bytes, recycled
from multiply.runtime.threads import INDEX_VALUES, run, worthwhile
from multiply.storage import parcels
from multiply.storage.blocking import Blocking
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import Distribution
from multiply.storage.kernels import keyset, placing, sorting
from multiply.storage.kernels.placing import Sources, Targets
from multiply.storage.parcels import Index, Listing
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Scattered, Stored
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.space import sites
from shared.space.neighbours import Neighbours


def _place(sources: Sources, targets: Targets, addresses: Array, dtype: np.dtype, threads: int) -> Array:
    """Form the target blocks at these addresses. Returns their norms."""
    norms, like = np.empty(len(addresses)), np.empty(0, dtype)
    run(placing.place, len(norms), worthwhile(threads, targets.offsets[-1]), sources, targets, addresses, norms, like)
    return norms


def _one_buffer(offsets: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Room for blocks at these offsets, and their addresses."""
    memory.require(int(offsets[-1]) * dtype.itemsize, f"a matrix of {len(offsets) - 1:,} blocks")
    # An odd-sized block comes first, so the end says better than the start how the bulk is aligned.
    values = recycled(offsets[-1], dtype, align_end=True)
    return values, values.ctypes.data + dtype.itemsize * offsets[:-1]


def _pages(offsets: Array, dtype: np.dtype) -> tuple[tuple[Array, ...], Array]:
    """Returns room and addresses in pages, which a later matrix of any size can use again."""
    offsets, blocks = offsets * dtype.itemsize, len(offsets) - 1
    memory.require(offsets[-1], f"a matrix of {blocks:,} blocks")
    addresses, pages, first, largest = np.empty(blocks, np.int64), [], 0, np.diff(offsets).max()
    while first < blocks:
        pages.append(page := recycled(page_bytes(offsets[first], largest) // dtype.itemsize, dtype))
        end = int(np.searchsorted(offsets, offsets[first] + page.nbytes, side="right")) - 1
        spare = min(-(offsets[end] - offsets[first]) % 64, page.nbytes - (offsets[end] - offsets[first]))
        addresses[first:end] = page.ctypes.data + spare + offsets[first:end] - offsets[first]
        first = end
    return tuple(pages), addresses


def _placed(sources: Sources, targets: Targets, dtype: np.dtype, threads: int) -> tuple[Array, Array]:
    """The values of the target blocks, and their norms."""
    values, addresses = _one_buffer(targets.offsets, dtype)
    return values, _place(sources, targets, addresses, dtype, threads)


class _Leaving:
    """Blocks of other ranks' rows, in the order of their owners and one after another."""

    def __init__(self, team: Team, rows: Blocking, columns: Blocking, places: Array, keys: Array) -> None:
        self._order, self.counts = parcels.by_owner(
            places, keyset.whole(places), rows.domain.owners, team.rank, team.size
        )
        self.staying, self.names = rows.is_own(places), np.column_stack([places[self._order], keys[self._order]])
        heights, widths = _shapes(rows, columns, *self.names.T)
        each = np.arange(len(heights) + 1)
        self._packing = Targets(each, each, starts(heights * widths), heights, widths)
        self.value_counts = np.diff(self._packing.offsets[starts(self.counts)])

    def packed(self, sources: Sources, dtype: np.dtype) -> Array:
        """Returns their values, given the sources of all the blocks."""
        return _placed(sources.selected(self._order), self._packing, dtype, 1)[0]


def _shapes(rows: Blocking, columns: Blocking, places: Array, keys: Array) -> tuple[Array, Array]:
    return rows.size_at(places), columns.size_at(sites.places(keys))


class Assembly:
    """The assembly of blocks that all lie in this rank's rows. It sends no messages, so use it inside `together`."""

    def __init__(self, rows: Blocking, columns: Blocking, places: Array, keys: Array) -> None:
        blocks = sorting.by_row_and_site(places, keys, keyset.whole(keys), rows.rows)
        self._order, (start, labels, self._start) = blocks.order, sorting.merged(blocks.start, blocks.labels)
        self.pattern = Pattern(rows, columns, Neighbours(start, labels, blocks.halo))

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

    def _forms(self, sources: Sources) -> Array:
        """A block keeps its form if it is only moved or turned, which loses nothing."""
        first = self._order[self._start[:-1]]
        is_copy = (np.diff(self._start) == 1) & (sources.weights[first] == 1)
        return np.where(is_copy, forms.form_of(sources.addresses[first]), forms.PLAIN)

    def __call__(self, distribution: Distribution, sources: Sources, dtype: np.dtype, threads: int = 1) -> Stored:
        targets = Targets(self._start, self._order, self.pattern.block_offsets(), *self.pattern.block_shapes())
        if distribution.tiled and targets.offsets[-1] * dtype.itemsize > PAGE_BYTES:
            kept = self._forms(sources)
            pages, memories = _pages(starts(forms.lengths(np.diff(targets.offsets), kept, dtype)), dtype)
            addresses = forms.address_of(memories, kept)
            norms = _place(sources, targets, addresses, dtype, threads)
            return Scattered(distribution, self.pattern, addresses, norms, pages)
        return Stored(distribution, self.pattern, *_placed(sources, targets, dtype, threads))


def in_place(
    given: Listing, distribution: Distribution, rows: Blocking, columns: Blocking, threads: int
) -> tuple[Scattered, Array]:
    """Sorts blocks of this rank's rows, all at different positions, into a matrix without a copy.

    Their reals are their norms. Their codes are returned too, in the new order.
    """
    places, keys, *old = given.blocks
    blocks = sorting.by_row_and_site(places, keys, given.spans, rows.rows)
    count = len(blocks.order)
    addresses, norms, codes = new = tuple(np.empty((count, *column.shape[1:]), column.dtype) for column in old)
    run(sorting.take_rows, len(rows.primary), worthwhile(threads, INDEX_VALUES * count), blocks, tuple(old), new)
    pattern = Pattern(rows, columns, Neighbours(blocks.start, blocks.labels, blocks.halo))
    return Scattered(distribution, pattern, addresses, norms, given.buffers), codes


class Route:
    """An assembly of blocks from any rank. It is worked out once from their names, and a call moves values only."""

    def __init__(
        self, distribution: Distribution, rows: Blocking, columns: Blocking, places: Array, keys: Array
    ) -> None:
        team = distribution.team
        if team.size > 1:
            self._leaving = leaving = _Leaving(team, rows, columns, places, keys)
            arrived, arrived_counts = team.exchange(leaving.names, leaving.counts)
            self._offsets = starts(np.multiply(*_shapes(rows, columns, *arrived.T)))
            self._arrived_counts = np.diff(self._offsets[starts(arrived_counts)])
            places, keys = (
                np.append(places[leaving.staying], arrived[:, 0]),
                np.append(keys[leaving.staying], arrived[:, 1]),
            )
        with team.together():
            self.assembly = Assembly(rows, columns, places, keys)
        distribution.learn(self.assembly.pattern)

    @property
    def index_bytes(self) -> int:
        """An estimate: the lists of what leaves and arrives are as long as the assembly's own."""
        return 2 * self.assembly.index_bytes

    def __call__(self, distribution: Distribution, sources: Sources, dtype: np.dtype, threads: int = 1) -> Stored:
        team = distribution.team
        if team.size > 1:
            with team.together():
                sent = self._leaving.packed(sources, dtype)
                memory.require(self._offsets[-1] * dtype.itemsize, "the blocks from other ranks")
                arrived = recycled(self._offsets[-1], dtype)
            team.swap(sent, self._leaving.value_counts, arrived, self._arrived_counts)
            sources = Sources.joined(
                sources.selected(self._leaving.staying), Sources.within(arrived, self._offsets[:-1])
            )
        with team.together():
            return self.assembly(distribution, sources, dtype, threads)


def to_owners(
    given: Listing, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int
) -> Listing:
    """Send the blocks of other ranks' rows in one step. Returns those that arrive. Errors must be deferred."""
    team, index = distribution.team, given.blocks
    chosen, counts = parcels.by_owner(index.places, given.spans, rows.domain.owners, team.rank, team.size)
    packer = parcels.Packer(index, chosen, counts, (rows, columns), dtype)
    arrived = distribution.neighbours.exchange(packer.packed("the blocks for other ranks", threads))
    return Listing.of(parcels.unpacked(*arrived, index.codes.shape[1], 0)[0], arrived.lines)


def assemble(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int = 1
) -> Stored:
    """Assembles blocks whose rows are this rank's or its neighbours'."""
    team = distribution.team
    with team.deferring_if_not_yet():
        if team.size > 1:
            addresses, turns, weights = coo.sources
            index = Index(coo.places, coo.keys, addresses, weights, turns.view(np.uint8).reshape(-1, 1))
            (places, keys, addresses, weights, turns), _, lines = to_owners(
                Listing.of(index), distribution, rows, columns, dtype, threads
            )
            arrived = CooBlocks(places, keys, Sources(addresses, turns.view(np.int8).ravel(), weights), lines)
            coo = CooBlocks.joined(coo[rows.is_own(coo.places)], arrived)
        return assemble_own(coo, distribution, rows, columns, dtype, threads)


def transposed(a: Stored, conjugate: bool) -> Stored:
    """Returns the transpose, or the adjoint, of a matrix whose pattern is not going to recur."""
    coo, threads = CooBlocks.of(a).mirrored(conjugate), a.distribution.team.default_threads()
    return assemble(coo, a.distribution, a.pattern.columns, a.pattern.rows, a.dtype, threads)


def assemble_own(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int = 1
) -> Stored:
    """Assembles blocks of just this rank's rows. Call it inside `together`."""
    return Assembly(rows, columns, coo.places, coo.keys)(distribution, coo.sources, dtype, threads)
