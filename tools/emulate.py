"""Many ranks on one core: each rank's real plan and kernel are run in turn, and its messages are priced.

An emulated rank has the caches and the memory bus to itself, and no overlap is credited.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from balance import Bundles, Machine
from balance.model.machine import byte_price, collective_time
from multiply.kernels.buffers import allocate
from multiply.planned import choice, halo
from multiply.planned.kernels.run_loop import Values
from multiply.planned.schedule import Schedule
from multiply.planned.triplets import Triplets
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


class Rank:
    """One rank's real plan, with stand-in values."""

    def __init__(self, domain: Domain, sizes: Array, radii: Radii, minimal: bool) -> None:
        blocking, dtype = Blocking(domain, sizes), np.dtype(np.float64)
        a, b, c = (Pattern.within(blocking, blocking, cutoff) for cutoff in radii)
        triplets = Triplets(_halo_rows(a, b, radii[1]), c, minimal)
        self.flops, self.triplets, self.visits = triplets.row_flops.sum(), triplets.of_row.sum(), triplets.visits
        counts = triplets.counts(
            np.array([len(a), len(b), len(c), self.triplets]) / max(len(blocking.primary), 1), dtype
        )
        self._schedule = schedule = Schedule(triplets, choice.quickest(counts, minimal), dtype, None, 1)
        self._scratches = [schedule.path.scratch()]
        self._values = Values(_filled(a.value_count), _filled(c.value_count), np.array([1.0, 0.0]))
        self._b, self._minimal = (_filled(b.value_count), _filled(schedule.buffer_length)), minimal
        self.c_blocks, self.streamed_bytes = len(c), self._values.a.nbytes + self._values.c.nbytes
        self.index_bytes = schedule.path.index_bytes + a.index_bytes + b.index_bytes + c.index_bytes

    def multiply(self) -> None:
        self._schedule.path.begin(self._values, *self._b)
        for stage in (None, 0):
            self._schedule.multiply(stage, self._values, self._scratches, bool)

    def communication(self, machine: Machine, ranks: int) -> float:
        """A rank is taken to gather and send as much as it fetches."""
        per_byte = byte_price(machine, "minimal" if self._minimal else "maximal")
        messages = self._schedule.fetched_bytes * per_byte + self._schedule.messages * machine.latency
        return messages + collective_time(machine, ranks)


def emulate(
    system: System,
    bundles: Bundles,
    radii: Radii,
    machine: Machine,
    ranks: Iterable[int] | None = None,
    sweeps: int = 2,
) -> Emulated:
    """Each rank's time is its quickest over several sweeps, so that a noisy moment does not make it the slowest."""
    minimal, chosen = bundles.job.get("kernel") == "minimal", list(range(bundles.ranks) if ranks is None else ranks)
    partitions = bundles.partitions(system.geometry)
    owners = bundles.owners()[partitions.labels]

    def figures(number: int) -> tuple[float, ...]:
        rank = Rank(Domain(partitions, owners, number), system.sizes, radii, minimal)
        times = quickest(rank.multiply, 4), rank.communication(machine, bundles.ranks)
        return *times, rank.flops, rank.index_bytes, rank.triplets, rank.visits

    return Emulated(*np.min([list(map(figures, chosen)) for _ in range(sweeps)], axis=0).T)
