"""Many ranks on one core: each rank's real plan, packing and kernel are run in turn, and its messages are priced.

An emulated rank has the caches and the memory bus to itself, and no overlap is credited.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from balance import Bundles, Machine
from balance.model.machine import collective_time
from multiply.products.planned import choice, halo
from multiply.products.planned.kernels.run_loop import Values
from multiply.products.planned.schedule import Schedule
from multiply.products.planned.triplets import Triplets
from multiply.ranks.team import Alone
from multiply.runtime.buffers import allocate
from multiply.storage import given
from multiply.storage.blocking import Blocking, Domain
from multiply.storage.kernels.blockwise import Copies, copy_blocks
from multiply.storage.kinds import BlockSizes
from multiply.storage.labelling import Split, labelled
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, inverse, run_starts, starts
from shared.space.partitions import Partitions
from shared.system import System

Radii = tuple[float, float, float]


@dataclass(frozen=True)
class Emulated:
    """Figures by rank. `compute` is measured. `communication` is modelled, apart from the packing of messages."""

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


class Ranks:
    """Any rank's view of some atoms, given the owner of each partition."""

    def __init__(self, system: System, partitions: Partitions, owners: Array) -> None:
        atoms = given.from_system(Alone(), system)
        self._whole = labelled(atoms, Split(partitions.grid, partitions.span), 0, 1)[0]
        self._sizes, self._by_spot = BlockSizes(atoms.kinds, atoms.kinds.sizes), owners.repeat(partitions.counts)
        runs = run_starts(self._by_spot)[:-1]
        self._owners = self._whole.owners._replace(
            start=runs.astype(np.int32), ranks=self._by_spot[runs].astype(np.int32)
        )

    def _holding(self, spots: Array, rank: int) -> Blocking:
        whole = self._whole
        own = spots, whole.atoms[spots], whole.labels[spots]
        return Blocking(Domain(whole.known, self._owners, rank, *own, whole.fingerprint), self._sizes)

    def blocking(self, rank: int) -> Blocking:
        return self._holding(np.flatnonzero(self._by_spot == rank), rank)

    def halo_rows(self, a: Pattern, b: Pattern, rb: float) -> halo.HaloRows:
        """What `fetch_index` would learn from the other ranks, from one stand-in that has all their rows."""
        wanted, domain = halo.remote_places(a), b.rows.domain
        theirs = self._holding(np.flatnonzero(np.isin(self._by_spot, domain.owner_at(wanted))), domain.rank)
        _, rows, packets = halo.in_packets(theirs, np.zeros_like(wanted), wanted)
        places, on_owners = theirs.primary[rows], inverse(np.argsort(domain.owner_at(theirs.primary), kind="stable"))
        fetched = self._holding(np.sort(places & domain.owners.mask), domain.rank)
        lengths, keys = halo.keys_in(Pattern.within(fetched, fetched, rb), np.arange(len(places)))
        return halo.HaloRows(a, b, halo.Fetched(places, on_owners[rows], packets, lengths), keys)


class Rank:
    """One rank's real plan, with stand-in values."""

    def __init__(self, ranks: Ranks, number: int, radii: Radii, minimal: bool, path: str | None = None) -> None:
        """Takes the best choice that has this path, if there is one."""
        blocking, dtype = ranks.blocking(number), np.dtype(np.float64)
        a, b, c = (Pattern.within(blocking, blocking, cutoff) for cutoff in radii)
        triplets = Triplets(ranks.halo_rows(a, b, radii[1]), c, minimal)
        self.flops, self.triplets, self.visits = triplets.row_flops.sum(), triplets.of_row.sum(), triplets.visits
        counts = triplets.counts(
            np.array([len(a), len(b), len(c), self.triplets]) / max(len(blocking.primary), 1), dtype
        )
        named = [own for own in choice.candidates(counts, minimal) if own.path == path]
        self.choice = min(named, key=lambda own: own.cycles) if named else choice.quickest(counts, minimal)
        self._schedule = schedule = Schedule(triplets, self.choice, dtype, None, 1)
        self._scratches = [schedule.path.scratch()]
        self._values = Values(_filled(a.value_count), _filled(c.value_count), np.array([1.0, 0.0]))
        self._b, self.fetched_bytes = (_filled(b.value_count), _filled(schedule.buffer_length)), schedule.fetched_bytes
        self.c_blocks, self.streamed_bytes = len(c), self._values.a.nbytes + self._values.c.nbytes
        self.index_bytes = schedule.path.index_bytes + a.index_bytes + b.index_bytes + c.index_bytes

    def multiply(self) -> None:
        self._schedule.path.begin(self._values, *self._b)
        for stage in (None, 0):
            self._schedule.multiply(stage, self._values, self._scratches, bool)

    def packing_time(self) -> float:
        """Times the packing of the messages that this rank fetches, as it is taken to send as much.

        Their stretches come from all over its own B, and the caches are as the last product left them.
        """
        messages = (message for stage in self._schedule.stages for message in stage.messages)
        own, lengths = self._b[0], [each.stretches[:, 2] for each in messages if len(each.stretches) > 1]
        sizes = np.minimum(np.concatenate([np.empty(0, np.int64), *lengths]), len(own))
        places = starts(sizes)
        copies, packed = Copies(2 * places[:-1] % (len(own) - sizes + 1), places[:-1], sizes), _filled(places[-1])
        times = []
        for _ in range(3):
            self.multiply()
            times.append(quickest(lambda: copy_blocks(own, packed, *copies), 1))
        return min(times)

    def network_time(self, machine: Machine, ranks: int) -> float:
        messages = self.fetched_bytes / machine.bandwidth + self._schedule.messages * machine.latency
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
    views = Ranks(system, partitions, bundles.owners()[partitions.labels])

    def figures(number: int) -> tuple[float, ...]:
        rank = Rank(views, number, radii, minimal)
        times = quickest(rank.multiply, 4), rank.packing_time() + rank.network_time(machine, bundles.ranks)
        return *times, rank.flops, rank.index_bytes, rank.triplets, rank.visits

    return Emulated(*np.min([list(map(figures, chosen)) for _ in range(sweeps)], axis=0).T)
