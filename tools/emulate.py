"""Many ranks on one core: each rank's real plan and kernel are run in turn, and its messages are priced.

An emulated rank has the caches and the memory bus to itself, and no overlap is credited.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from balance import Bundles, Machine
from multiply.engine import halo
from multiply.engine.schedule import Schedule
from multiply.kernels.blockwise import copy_blocks
from multiply.kernels.buffers import allocate
from multiply.kernels.rows import Values
from multiply.storage.blocking import Blocking, Domain
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, distinct
from shared.system import System

Radii = tuple[float, float, float]


@dataclass(frozen=True)
class Emulated:
    """By rank. `compute` is measured, and `communication` is modelled."""

    compute: Array
    communication: Array
    flops: Array
    c_blocks: Array
    index_bytes: Array
    triplets: Array
    visits: Array

    @property
    def times(self) -> Array:
        return self.compute + self.communication


def quickest(action: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def _filled(count: int) -> Array:
    values = allocate(count, np.float64)
    values[:] = 1
    return values


def _halo_rows(x: Pattern, y: Pattern, rb: float) -> halo.HaloRows:
    """What `fetch_index` would learn from the other ranks, from one stand-in that owns all their packets."""
    blocking, partitions = y.rows, y.rows.domain.partitions
    packets = halo.remote_packets(x)
    places = halo.packet_places(blocking, packets)
    owners = np.ones(len(partitions), np.int64)
    owners[partitions.of_atom[blocking.order.atoms[places]]] = 0
    theirs = Blocking(Domain(partitions, owners, 0), blocking.sizes)
    return halo.HaloRows(x, y, packets, *halo.encode(Pattern.within(theirs, theirs, rb), theirs.row_of(places)))


def _one_rank(blocking: Blocking, radii: Radii, minimal: bool, machine: Machine, repeats: int) -> tuple[float, ...]:
    a, b, c = (Pattern.within(blocking, blocking, cutoff) for cutoff in radii)
    x, z = (c, a) if minimal else (a, c)
    schedule = Schedule(_halo_rows(x, b, radii[1]), z, minimal, np.dtype(np.float64), None, 1)
    values = [_filled(count) for count in (a.value_count, b.value_count, schedule.buffer_length, c.value_count)]
    moved, messages = schedule.fetched_bytes, schedule.messages
    regroup = None
    if minimal:  # Bᵀ has B's pattern. Its blocks are copied by column, and those of other ranks' columns travel.
        offsets, sizes, by_column = b.block_offsets()[:-1], b.block_sizes(), np.argsort(b.labels, kind="stable")
        regroup = (
            _filled(b.value_count),
            values[1],
            offsets[by_column],
            np.cumsum(sizes[by_column]) - sizes[by_column],
            sizes[by_column],
        )
        owners = blocking.owner_at[blocking.order.places[b.pairs()[1]]]
        moved += 8 * sizes[owners != blocking.domain.rank].sum()
        messages += len(distinct(owners)) - 1

    def call() -> None:
        if regroup:
            copy_blocks(*regroup)
        schedule.point_at(values[1], values[2])
        for stage in (None, 0):
            schedule.multiply(stage, Values(values[0], values[3], np.array([1.0, 0.0])), bool)

    index_bytes = schedule.index_bytes + a.index_bytes + b.index_bytes + c.index_bytes
    communication = moved / machine.bandwidth + messages * machine.latency
    return (
        quickest(call, repeats + 1),
        communication,
        schedule.flops,
        len(c),
        index_bytes,
        schedule.triplets,
        schedule.visits,
    )


def emulate(
    system: System,
    bundles: Bundles,
    radii: Radii,
    machine: Machine,
    kernel: str | None = None,
    ranks: Iterable[int] | None = None,
    sweeps: int = 2,
) -> Emulated:
    """Each rank's time is its quickest over several sweeps, so that a noisy moment does not make it the slowest."""
    partitions = bundles.partitions(system.geometry)
    owners, minimal = bundles.owners()[partitions.labels], (kernel or bundles.job.get("kernel")) == "minimal"
    chosen = list(range(bundles.ranks) if ranks is None else ranks)
    figures = [
        [
            _one_rank(Blocking(Domain(partitions, owners, rank), system.sizes), radii, minimal, machine, 3)
            for rank in chosen
        ]
        for _ in range(sweeps)
    ]
    return Emulated(*np.min(figures, axis=0).T)
