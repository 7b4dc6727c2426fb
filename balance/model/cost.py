"""The cost model on one grid: t = flops / rate + fetched bytes / bandwidth + latency · halo ranks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from balance.model.machine import Machine
from balance.model.workload import Workload, halo_atoms, in_chunks
from shared.base import memory
from shared.base.arrays import Array, distinct, ranges, run_starts, starts
from shared.base.jit import jit
from shared.space.partitions import Partitions


class Graph(NamedTuple):
    """The model as flat arrays over the n occupied partitions.

    An *item* is what can be fetched: one partition's rows in one product, numbered `product·n + partition`.
    """

    work: Array  # seconds of arithmetic, by partition
    stored: Array  # bytes, by partition
    atoms: Array
    halo_start: Array
    halo: Array  # the items that each partition needs, its own among them
    user_start: Array
    users: Array  # the partitions that need each item
    item_time: Array
    item_bytes: Array
    item_partition: Array
    item_product: Array
    latency: Array  # seconds per halo rank, by product


class Links(NamedTuple):
    """An entry for each pair of ranks that talk."""

    rank: Array
    halo_rank: Array
    bytes: Array


@dataclass(frozen=True, eq=False)
class Costs:
    """By rank, and weighted over a mix."""

    compute: Array
    communication: Array
    flops: Array
    fetched_bytes: Array
    memory: Array
    links: Links

    @property
    def times(self) -> Array:
        return self.compute + self.communication

    @property
    def slowest(self) -> float:
        """The paper's T."""
        return float(self.times.max())


@jit
def _partition_haloes(
    start: Array, labels: Array, row_partition: Array, site_partition: Array, seen_by: Array
) -> Array:
    """Distinct (partition, halo partition) pairs, as partition·n + halo partition."""
    pairs, count = np.empty(len(labels) + len(row_partition), np.int64), 0
    for row in range(len(row_partition)):
        own = row_partition[row]
        pairs[count] = own * len(seen_by) + own
        count += seen_by[own] != own
        seen_by[own] = own
        for label in labels[start[row] : start[row + 1]]:
            other = site_partition[label]
            pairs[count] = own * len(seen_by) + other
            count += seen_by[other] != own
            seen_by[other] = own
    return pairs[:count].copy()


class Model:
    def __init__(self, partitions: Partitions, workloads: list[Workload], machine: Machine, itemsize: int) -> None:
        self.partitions = partitions
        n, self._weights = len(partitions), np.array([workload.weight for workload in workloads])

        def summed(by_atom: Array) -> Array:
            return np.bincount(partitions.of_atom, by_atom, n)

        pieces, items = [], n * len(workloads)
        for product, workload in enumerate(workloads):
            seen_by = np.full(n, -1)
            for atoms, found in in_chunks(workload.x, partitions):
                pairs = _partition_haloes(
                    found.start,
                    found.labels,
                    partitions.of_atom[atoms],
                    partitions.of_atom[halo_atoms(partitions, found)],
                    seen_by,
                )
                pieces.append(pairs // n * items + product * n + pairs % n)
                if len(pieces) == 1:
                    memory.require(
                        50 * len(pairs) / len(atoms) * len(partitions.geometry),
                        f"the haloes on a grid of {partitions.grid}",
                    )
        user, item = np.divmod(np.sort(np.concatenate(pieces)), items)
        del pieces

        self.flops = sum(w.weight * summed(w.flops) for w in workloads) + np.zeros(n)
        item_bytes = itemsize * np.concatenate([summed(w.fetched) for w in workloads])
        product_of, partition_of = np.divmod(np.arange(items), n)
        self.graph = Graph(
            work=self.flops / machine.flop_rate
            + machine.block_time * sum(w.weight * summed(w.c_blocks) for w in workloads),
            stored=itemsize * sum(summed(w.stored) for w in workloads) + np.zeros(n),
            atoms=partitions.counts,
            halo_start=starts(np.bincount(user, minlength=n)),
            halo=item.astype(np.uint32),
            user_start=starts(np.bincount(item, minlength=items)),
            users=(np.sort(item * n + user) % n).astype(np.uint32),
            item_time=item_bytes * self._weights[product_of] / machine.bandwidth,
            item_bytes=item_bytes,
            item_partition=partition_of.astype(np.uint32),
            item_product=product_of.astype(np.uint32),
            latency=self._weights * machine.latency,
        )

    def costs(self, owner: Array, ranks: int) -> Costs:
        """From scratch, with nothing in common with the annealer's running totals."""
        graph, items, products = self.graph, len(self.graph.item_time), len(self._weights)
        rank, item = np.divmod(distinct(np.repeat(owner * items, np.diff(graph.halo_start)) + graph.halo), items)
        source = owner[graph.item_partition[item]]
        rank, item, source = (array[source != rank] for array in (rank, item, source))
        pair, weighted = rank * ranks + source, graph.item_bytes[item] * self._weights[graph.item_product[item]]
        talks, product = np.divmod(distinct(pair * products + graph.item_product[item]), products)
        pairs = talks[run_starts(talks)[:-1]]

        def by_rank(index: Array, values: Array) -> Array:
            return np.bincount(index, values, ranks).astype(float)

        return Costs(
            compute=by_rank(owner, graph.work),
            communication=by_rank(rank, graph.item_time[item]) + by_rank(talks // ranks, graph.latency[product]),
            flops=by_rank(owner, self.flops),
            fetched_bytes=by_rank(rank, weighted),
            memory=by_rank(owner, graph.stored) + by_rank(rank, graph.item_bytes[item]),
            links=Links(pairs // ranks, pairs % ranks, np.bincount(np.searchsorted(pairs, pair), weighted, len(pairs))),
        )

    def lower_bound(self, ranks: int) -> float:
        """No bundles on this grid do better: the arithmetic must be shared, and partitions are not split."""
        return float(max(self.graph.work.sum() / ranks, self.graph.work.max()))

    def neighbours(self) -> tuple[Array, Array]:
        """For each partition, the others in its halo that touch it; where none does, all of them."""
        graph, partitions = self.graph, self.partitions
        n, grid = len(partitions), np.array(partitions.grid)
        own = np.repeat(np.arange(n, dtype=np.uint32), np.diff(graph.halo_start))
        other = graph.item_partition[graph.halo]
        touch = own != other
        for axis in range(3):
            box = partitions.boxes[:, axis].astype(np.int32)
            apart = np.abs(box[own] - box[other])
            touch &= (apart <= 1) | (partitions.geometry.pbc[axis] & (apart == grid[axis] - 1))
        lonely = np.flatnonzero(np.bincount(own[touch], minlength=n) == 0)
        touch[ranges(graph.halo_start[lonely], np.diff(graph.halo_start)[lonely])] = True
        return starts(np.bincount(own[touch], minlength=n)), other[touch]
