"""Annealing thousands of ranks in groups of neighbours, which threads can take at once.

In each round a group trades partitions within itself, while all other partitions stay where they were. Its tables are
then small enough for the cache. The groups are cut anew for each round, so every border has its turn. They depend on
the seed alone, and not on the threads. The last steps are taken by one chain over all ranks, which sees every change.

Where nodes are priced, far moves and the changes to third ranks matter, and groups would lose 3% of T.
"""

import math

import numpy as np

from balance.annealer.anneal import POLISH, Annealer, Goal, Scales
from balance.model.cost import Graph, Model
from balance.workers import Workers
from shared.base.arrays import Array, starts
from shared.base.jit import jit
from shared.space import splits

_RANKS_IN_A_GROUP = 128
FEWEST_RANKS = 4 * _RANKS_IN_A_GROUP
_STEPS_IN_A_ROUND = 10  # for each partition. Cutting the groups costs about as much as three
_FEWEST_ROUNDS, _BATCHES = 8, 3  # in a run, and in a round
_TOGETHER_FROM = 0.97  # progress


@jit
def _rows_of(start: Array, entries: Array, rows: Array, renumbered: Array) -> tuple[Array, Array]:
    """Returns some rows of a ragged table with their entries renumbered, but for those that become −1."""
    new_start, most = np.zeros(len(rows) + 1, np.int64), 1
    for row in rows:
        most += start[row + 1] - start[row]
    kept, count = np.empty(most, np.uint32), 0
    for n, row in enumerate(rows):
        for entry in entries[start[row] : start[row + 1]]:
            kept[np.uint64(count)] = renumbered[entry]
            count += renumbered[entry] >= 0
        new_start[n + 1] = count
    return new_start, kept[:count]


def _numbering(chosen: Array, count: int) -> Array:
    numbers = np.full(count, -1, np.int32)
    numbers[chosen] = np.arange(len(chosen))
    return numbers


def _with_others(own: Array, met: Array, count: int) -> Array:
    is_other = np.zeros(count, bool)
    is_other[met], is_other[own] = True, False
    return np.append(own, np.flatnonzero(is_other))


def _padded(start: Array, rows: int) -> Array:
    return np.pad(start, (0, rows + 1 - len(start)), mode="edge")


def _part_of(graph: Graph, own: Array) -> tuple[Graph, Array]:
    """Returns the graph of some partitions, and all that it has: those, and then their halo, which has no work."""
    n, products = len(graph.work), len(graph.latency)
    needed = _rows_of(graph.halo_start, graph.halo, own, graph.item_partition.view(np.int32))[1]
    kept = _with_others(own, needed, n)
    items = (n * np.arange(products)[:, None] + kept).ravel()
    halo_start, halo = _rows_of(graph.halo_start, graph.halo, own, _numbering(items, n * products))
    user_start, users = _rows_of(graph.user_start, graph.users, items, _numbering(own, n))
    work, stored, atoms = (
        np.pad(each[own], (0, len(kept) - len(own))) for each in (graph.work, graph.stored, graph.atoms)
    )
    part = graph._replace(
        work=work, stored=stored, atoms=atoms, halo_start=_padded(halo_start, len(kept)), halo=halo,
        user_start=user_start, users=users, item_time=graph.item_time[items], item_bytes=graph.item_bytes[items],
        item_partition=np.tile(np.arange(len(kept), dtype=np.uint32), products), item_product=graph.item_product[items],
        node_item_time=graph.node_item_time[items],
    )  # fmt: skip
    return part, kept


class InGroups:
    """It is used as an `Annealer` is."""

    def __init__(self, model: Model, start: Array, goal: Goal, seed: int, workers: Workers) -> None:
        self._model, self._goal, self._workers = model, goal, workers
        self._near, self._random = model.neighbours, np.random.default_rng(seed)
        costs = model.costs(start, goal.ranks)
        self.times = costs.compute + costs.communication
        self._scales = Scales.of(model.graph, float(self.times.mean()), goal.ranks)
        self._owner = self.best = start
        self._best_score, self._best_mean, self._mean = (np.inf, np.inf), np.inf, np.inf
        self._is_polishing = False
        self._together: Annealer | None = None

    def least_batch(self, total: float) -> int:
        if self._together:
            return 1
        steps = _TOGETHER_FROM * total
        return math.ceil(steps / max(round(steps / (_STEPS_IN_A_ROUND * len(self._owner))), _FEWEST_ROUNDS))

    def _groups(self) -> Array:
        """Bisects the ranks by one partition of each, on a grid that is rolled round at random."""
        partitions, ranks = self._model.partitions, self._goal.ranks
        members = np.bincount(self._owner, minlength=ranks)
        middle = np.argsort(self._owner, kind="stable")[starts(members)[:-1] + members // 2]
        boxes = (partitions.boxes[middle] + self._random.integers(partitions.grid)) % partitions.grid
        return splits.bisect(boxes, partitions.widths, np.ones(ranks), ranks // _RANKS_IN_A_GROUP)

    def _round(self, progress: float, count: int) -> None:
        graph, owner, group_of = self._model.graph, self._owner, self._groups()
        new_owner, (before, memory, after) = owner.copy(), np.empty((3, len(group_of)))
        seeds, of_partition = self._random.integers(2**62, size=group_of.max() + 1), group_of[owner]

        def anneal(group: int) -> None:
            own, members = np.flatnonzero(of_partition == group), np.flatnonzero(group_of == group)
            part, kept = _part_of(graph, own)
            ranks = _with_others(members, owner[kept], len(group_of))
            near_start, near = _rows_of(*self._near, own, _numbering(own, len(owner)))
            start = _numbering(ranks, len(group_of))[owner[kept]].astype(np.int64)
            chain = Annealer(part, (near_start, near), start, self._goal, int(seeds[group]), self._scales)
            before[members], memory[members] = chain.times, chain.memory
            for _ in range(_BATCHES):
                chain.advance(progress, count * len(own) // (_BATCHES * len(owner)))
            new_owner[own], after[members] = ranks[chain.owner[: len(own)]], chain.times

        self._workers.mapped(anneal, range(len(seeds)))
        self._note(owner, before, memory)
        self._owner, self.times, self._mean = new_owner, after, float(after.mean())

    def _note(self, owner: Array, times: Array, memory: Array) -> None:
        if (score := (max(memory.max() / self._goal.memory_cap, 1), times.max())) < self._best_score:
            self.best, self._best_score, self._best_mean = owner, score, float(times.mean())

    def advance(self, progress: float, count: int) -> None:
        if progress > POLISH and not self._is_polishing:
            self._is_polishing = True
            self._owner = self.best if self._best_mean < self._mean else self._owner
        if progress < _TOGETHER_FROM:
            return self._round(progress, count)
        if not self._together:
            seed = int(self._random.integers(2**62))
            self._together = Annealer(self._model.graph, self._near, self._owner, self._goal, seed, self._scales)
        self._together.advance(progress, count)
        self.times = self._together.times
        if self._best_score[0] > 1 or self._together.best_score < self._best_score[1]:
            self.best = self._together.best
