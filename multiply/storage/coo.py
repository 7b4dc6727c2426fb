"""Loose blocks, in any order and on any rank, and how they assemble into a matrix.

This is for patterns that are used once, so nothing is planned: compare `routing.Route`.
"""

from dataclasses import dataclass, replace

import numpy as np

from multiply.kernels import keyset, placing
from multiply.kernels.buffers import real_of, recycled
from multiply.kernels.placing import ADJOINT, PLAIN, TRANSPOSED, Sources, Targets
from multiply.ranks.threads import even_ranges, share_out
from multiply.storage.blocking import Blocking
from multiply.storage.distribution import Distribution
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.space import sites
from shared.space.neighbours import Neighbours

_VALUES_PER_THREAD = 1 << 17  # fewer are not worth waking a thread for


@dataclass(frozen=True, eq=False)
class CooBlocks:
    """Block n belongs in the row at `places[n]`, at the site `keys[n]`. Blocks for one position add up."""

    places: Array
    keys: Array
    sources: Sources
    buffers: tuple[Array, ...]  # what the addresses point into

    @classmethod
    def plain(cls, places: Array, keys: Array, addresses: Array, *buffers: Array) -> "CooBlocks":
        return cls(places, keys, Sources(addresses, np.full(len(keys), PLAIN, np.int8), np.ones(len(keys))), buffers)

    @classmethod
    def of(cls, a: Stored) -> "CooBlocks":
        pattern = a.pattern
        places = np.repeat(pattern.rows.primary, np.diff(pattern.start))
        return cls.plain(places, pattern.keys(), a.addresses(), a.values)

    @classmethod
    def joined(cls, *lists: "CooBlocks") -> "CooBlocks":
        columns = zip(*((coo.places, coo.keys, *coo.sources) for coo in lists), strict=True)
        places, keys, *sources = map(np.concatenate, columns)
        return cls(places, keys, Sources(*sources), sum((coo.buffers for coo in lists), ()))

    def __getitem__(self, chosen: Array) -> "CooBlocks":
        sources = Sources(*(column[chosen] for column in self.sources))
        return CooBlocks(self.places[chosen], self.keys[chosen], sources, self.buffers)

    def weighted(self, weights: float | Array) -> "CooBlocks":
        return replace(self, sources=self.sources._replace(weights=self.sources.weights * weights))

    def mirrored(self, conjugate: bool) -> "CooBlocks":
        """The transpose or the adjoint of a plain coo."""
        turns = np.full(len(self.keys), ADJOINT if conjugate else TRANSPOSED, np.int8)
        keys = sites.mirrored(self.places, self.keys)
        return CooBlocks(sites.places(self.keys), keys, self.sources._replace(turns=turns), self.buffers)


def _placed(sources: Sources, targets: Targets, dtype: np.dtype, threads: int) -> tuple[Array, Array]:
    """The values of the target blocks, and their norms."""
    count, blocks = int(targets.offsets[-1]), len(targets.heights)
    memory.require(count * dtype.itemsize, f"a matrix of {blocks:,} blocks")
    # An odd-sized block comes first, so the end says better than the start how the bulk is aligned.
    values, norms, real = recycled(count, dtype, align_end=True), np.empty(blocks), real_of(dtype)
    parts = even_ranges(targets.offsets, min(threads, count // _VALUES_PER_THREAD + 1))
    share_out(lambda part, _: placing.place(*part, sources, targets, values, norms, real), parts, threads)
    return values, norms


def _delivered(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype
) -> CooBlocks:
    """The blocks of this rank's rows, from all ranks."""
    team, owners = distribution.team, rows.owner_at[coo.places]
    leaving = np.flatnonzero(owners != team.rank)
    away, counts = (
        coo[leaving[np.argsort(owners[leaving], kind="stable")]],
        np.bincount(owners[leaving], minlength=team.size),
    )
    names, arrived_counts = team.exchange(np.column_stack([away.places, away.keys]), counts)
    places, keys = np.ascontiguousarray(names.T)

    heights, widths = rows.size_at[away.places], columns.size_at[sites.places(away.keys)]
    offsets, arrived_offsets = (
        starts(heights * widths),
        starts(rows.size_at[places] * columns.size_at[sites.places(keys)]),
    )
    with team.together():
        each = np.arange(len(leaving) + 1)
        sent, _ = _placed(away.sources, Targets(each, each, offsets, heights, widths), dtype, 1)
        memory.require(arrived_offsets[-1] * dtype.itemsize, f"{len(keys):,} blocks from other ranks")
        arrived = recycled(arrived_offsets[-1], dtype)
    team.swap(sent, np.diff(offsets[starts(counts)]), arrived, np.diff(arrived_offsets[starts(arrived_counts)]))
    addresses = arrived.ctypes.data + dtype.itemsize * arrived_offsets[:-1]
    return CooBlocks.joined(coo[owners == team.rank], CooBlocks.plain(places, keys, addresses, arrived))


def assemble_own(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int = 1
) -> Stored:
    """For a coo that holds just this rank's rows. Call it inside `together`."""
    halo, labels = keyset.labelled(coo.keys)
    order, block_start, row_start = placing.by_row_and_label(
        rows.row_of(coo.places), labels, len(rows.primary), len(halo)
    )
    pattern = Pattern(rows, columns, Neighbours(row_start, labels[order[block_start[:-1]]], halo))
    heights, widths = pattern.block_shapes()
    values, norms = _placed(
        coo.sources, Targets(block_start, order, starts(heights * widths), heights, widths), dtype, threads
    )
    return Stored(distribution, pattern, values, norms)


def assemble(
    coo: CooBlocks, distribution: Distribution, rows: Blocking, columns: Blocking, dtype: np.dtype, threads: int = 1
) -> Stored:
    if distribution.team.size > 1:
        coo = _delivered(coo, distribution, rows, columns, dtype)
    with distribution.team.together():
        return assemble_own(coo, distribution, rows, columns, dtype, threads)
