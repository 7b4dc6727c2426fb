"""The cost model on one grid. docs/method.md has the formula."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from balance.model.machine import Machine, Overheads, between_nodes, byte_price, collective_time, within_node
from balance.model.workload import Workload, halo_atoms, in_chunks
from balance.workers import Workers
from shared.base import memory
from shared.base.arrays import Array, distinct, ranges, run_starts, starts
from shared.base.jit import jit
from shared.space.neighbours import Neighbours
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
    slowness: Array  # by rank, what its work is multiplied by; empty if all are alike
    ranks_per_node: int  # 1 if nodes are not priced
    node_item_time: Array  # like `item_time`, for a fetch within a node
    node_latency: Array


def slowness_of(graph: Graph, ranks: int) -> Array:
    return graph.slowness if len(graph.slowness) else np.ones(ranks)


class Links(NamedTuple):
    """An entry for each pair of ranks that talk."""

    rank: Array
    halo_rank: Array
    bytes: Array


@dataclass(frozen=True, eq=False)
class Costs:
    """The costs by rank, and weighted over a mix."""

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
    start: Array, labels: Array, rows: Array, row_partition: Array, site_partition: Array, n: int
) -> Array:
    """Distinct (partition, halo partition) pairs, as partition·n + halo partition. The rows go by partition."""
    pairs, count, seen_by = np.empty(len(labels) + len(rows), np.int64), 0, np.full(n, -1, np.int32)
    for row in rows:
        own = row_partition[row]
        pairs[count] = own * n + own
        count += seen_by[own] != own
        seen_by[own] = own
        for label in labels[start[row] : start[row + 1]]:
            other = np.uint64(site_partition[label])
            pairs[np.uint64(count)] = own * n + np.int64(other)
            count += seen_by[other] != own
            seen_by[other] = own
    return pairs[:count].copy()


def haloes(workers: Workers, grids: list[Partitions], workloads: list[Workload]) -> list[Array]:
    """Returns, for each grid, every partition with each item that it needs, as partition·items + item, ascending.

    The neighbours are found once for all the grids.
    """
    visited = max(grids, key=len)

    def pairs_of(product: int, atoms: Array, found: Neighbours) -> list[Array]:
        columns, result = halo_atoms(visited, found), []
        for partitions in grids:
            n, own = len(partitions), partitions.of_atom[atoms]
            pairs = _partition_haloes(found.start, found.labels, own.argsort(), own, partitions.of_atom[columns], n)
            result.append(pairs + (pairs // n * (len(workloads) - 1) + product) * n)
            size = 50 * len(pairs) / len(atoms) * len(partitions.geometry) * len(workloads)
            if atoms[0] == visited.order.atoms[0]:
                memory.require(size, f"the haloes on a grid of {partitions.grid}")
        return result

    chunks = [
        found
        for product, workload in enumerate(workloads)
        for found in in_chunks(workers, workload.x, visited, partial(pairs_of, product), "finding the haloes")
    ]
    return workers.mapped(lambda pieces: distinct(np.concatenate(pieces)), [*zip(*chunks, strict=True)])


@jit
def _fetched(graph: Graph, owner: Array, by_owner: Array) -> Array:
    """Each rank with each item of others that it needs, as rank·items + item."""
    items = len(graph.item_time)
    pairs, count, seen_by = np.empty(len(graph.halo) + 1, np.int64), 0, np.full(items, -1, np.int32)
    for partition in by_owner:
        rank = owner[partition]
        for item in graph.halo[graph.halo_start[partition] : graph.halo_start[partition + 1]]:
            if seen_by[item] != rank and owner[graph.item_partition[item]] != rank:
                pairs[count], count = rank * items + item, count + 1
            seen_by[item] = rank
    return pairs[:count].copy()


def _seconds(workload: Workload, machine: Machine, itemsize: int) -> Array:
    """Returns the time of arithmetic, by atom."""
    return (
        workload.flops / machine.flop_rate
        + workload.triplets * machine.triplet_time
        + workload.c_blocks * machine.block_time
        + workload.streamed * itemsize * machine.byte_time
    )


class Model:
    def __init__(
        self,
        partitions: Partitions,
        workloads: list[Workload],
        needs: Array,
        machine: Machine,
        itemsize: int,
        sizes: Array,
        overheads: Overheads,
        ranks_per_node: int = 1,
    ) -> None:
        """`needs` is what `haloes` gives for this grid."""
        self.partitions, self._machine = partitions, machine
        n, self._weights = len(partitions), np.array([workload.weight for workload in workloads])
        self._for_empty_partitions = overheads.partition * (math.prod(partitions.grid) - n)

        def summed(values: Array | int) -> Array:
            return np.bincount(partitions.of_atom[:], np.asarray(values), n)

        user, item = np.divmod(needs, n * len(workloads))
        self.flops = summed(sum(w.weight * w.flops for w in workloads))
        work = summed(sum(w.weight * _seconds(w, machine, itemsize) for w in workloads) + overheads.orbital * sizes)
        item_bytes = itemsize * np.concatenate([summed(w.fetched) for w in workloads])
        product_of, partition_of = np.divmod(np.arange(len(item_bytes)), n)

        def item_time(seen: Machine) -> Array:
            return item_bytes * (self._weights * [byte_price(seen, w.kernel) for w in workloads])[product_of]

        self.graph = Graph(
            work=work + overheads.occupied_partition + overheads.partition,
            stored=itemsize * summed(sum(w.stored for w in workloads)),
            atoms=partitions.counts,
            halo_start=starts(np.bincount(user, minlength=n)),
            halo=item.astype(np.uint32),
            user_start=starts(np.bincount(item, minlength=len(item_bytes))),
            users=(np.sort(item * n + user) % n).astype(np.uint32),
            item_time=item_time(between_nodes(machine, ranks_per_node)),
            item_bytes=item_bytes,
            item_partition=partition_of.astype(np.uint32),
            item_product=product_of.astype(np.uint32),
            latency=self._weights * machine.latency,
            slowness=np.empty(0),
            ranks_per_node=ranks_per_node,
            node_item_time=item_time(within_node(machine)),
            node_latency=self._weights * within_node(machine).latency,
        )

    def adopt(self, work: Array, slowness: Array, traffic: float) -> None:
        """Take measured seconds by partition in place of counted ones, and `traffic` times as many calls."""
        graph, self._weights = self.graph, self._weights * traffic
        prices = {
            name: getattr(graph, name) * traffic for name in ("item_time", "latency", "node_item_time", "node_latency")
        }
        self.graph = graph._replace(work=work, slowness=slowness, **prices)

    def costs(self, owner: Array, ranks: int) -> Costs:
        """Finds the costs from scratch, with nothing in common with the annealer's running totals."""
        graph, items, products = self.graph, len(self.graph.item_time), len(self._weights)
        rank, item = np.divmod(np.sort(_fetched(graph, owner, np.argsort(owner))), items)
        source = owner[graph.item_partition[item]]
        pair, weighted = rank * ranks + source, graph.item_bytes[item] * self._weights[graph.item_product[item]]
        talks, product = np.divmod(distinct(pair * products + graph.item_product[item]), products)
        pairs = talks[run_starts(talks)[:-1]]

        def by_rank(index: Array, values: Array) -> Array:
            return np.bincount(index, values, ranks).astype(float)

        def is_on_node(pairs: Array) -> Array:
            return np.equal(*(end // graph.ranks_per_node for end in np.divmod(pairs, ranks)))

        messages = by_rank(rank, np.where(is_on_node(pair), graph.node_item_time[item], graph.item_time[item]))
        messages += by_rank(
            talks // ranks, np.where(is_on_node(talks), graph.node_latency[product], graph.latency[product])
        )
        return Costs(
            compute=by_rank(owner, graph.work) * slowness_of(graph, ranks) + self._for_empty_partitions / ranks,
            communication=messages + self._weights.sum() * collective_time(self._machine, ranks, graph.ranks_per_node),
            flops=by_rank(owner, self.flops),
            fetched_bytes=by_rank(rank, weighted),
            memory=by_rank(owner, graph.stored) + by_rank(rank, graph.item_bytes[item]),
            links=Links(pairs // ranks, pairs % ranks, np.bincount(np.searchsorted(pairs, pair), weighted, len(pairs))),
        )

    def lower_bound(self, ranks: int) -> float:
        """No bundles on this grid do better: the arithmetic must be shared, and partitions are not split."""
        work, slowness = self.graph.work, slowness_of(self.graph, ranks)
        return float(max(work.sum() / (1 / slowness).sum(), work.max() * slowness.min()))

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """The others in each partition's halo that touch it; where none does, all of them."""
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
