"""Many ranks on one core: each rank's real plan and kernel are run in turn, and its messages are priced.

An emulated rank has the caches and the memory bus to itself, and no overlap is credited.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from balance import Bundles, Machine
from multiply.engine import choice, halo
from multiply.engine.schedule import Schedule
from multiply.engine.triplets import Triplets
from multiply.kernels.buffers import allocate
from multiply.kernels.rows import Values
from multiply.storage.blocking import Blocking, Domain
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array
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


def _halo_rows(a: Pattern, b: Pattern, rb: float) -> halo.HaloRows:
    """What `fetch_index` would learn from the other ranks, from one stand-in that owns all their packets."""
    blocking, partitions = b.rows, b.rows.domain.partitions
    packets = halo.remote_packets(a)
    places = halo.packet_places(blocking, packets)
    owners = np.ones(len(partitions), np.int64)
    owners[partitions.of_atom[blocking.order.atoms[places]]] = 0
    theirs = Blocking(Domain(partitions, owners, 0), blocking.sizes)
    return halo.HaloRows(a, b, packets, *halo.encode(Pattern.within(theirs, theirs, rb), theirs.row_of(places)))


def _one_rank(blocking: Blocking, radii: Radii, minimal: bool, machine: Machine, repeats: int) -> tuple[float, ...]:
    a, b, c = (Pattern.within(blocking, blocking, cutoff) for cutoff in radii)
    dtype, triplets = np.dtype(np.float64), Triplets(_halo_rows(a, b, radii[1]), c, minimal)
    count = int(triplets.of_row.sum())
    counts = triplets.counts(np.array([len(a), len(b), len(c), count]) / max(len(blocking.primary), 1), dtype)
    schedule = Schedule(triplets, choice.on_atoms(counts, minimal), dtype, None, 1)
    values = Values(_filled(a.value_count), _filled(c.value_count), np.array([1.0, 0.0]))
    own, fetched = _filled(b.value_count), _filled(schedule.buffer_length)

    def call() -> None:
        schedule.path.begin(values, own, fetched)
        for stage in (None, 0):
            schedule.multiply(stage, values, bool)

    index_bytes = schedule.path.index_bytes + a.index_bytes + b.index_bytes + c.index_bytes
    communication = schedule.fetched_bytes / machine.bandwidth + schedule.messages * machine.latency
    return (
        quickest(call, repeats + 1),
        communication,
        triplets.row_flops.sum(),
        len(c),
        index_bytes,
        count,
        triplets.visits,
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
