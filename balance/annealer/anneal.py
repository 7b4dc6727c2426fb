"""The annealing schedule."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from balance.annealer import steps
from balance.annealer.ledger import headroom, open_ledger
from balance.model.cost import Graph, Model
from shared.base.arrays import Array


class _Knot(NamedTuple):
    """All pure numbers, so one schedule serves every system and machine. Between knots they change geometrically."""

    progress: float
    temperature: float  # over the typical change that a step makes
    upset: float  # how much of a whole partition's imbalance that typical change includes
    beta: float  # times the mean rank time
    swaps: float  # the share of the steps; the rest are plain moves


# While β is low, load flows freely and the bundles find compact shapes. Raising it then evens out the ranks.
_SCHEDULE = (
    _Knot(0.0, 2.3, 0.05, 1.3, 0.2),
    _Knot(0.32, 1.05, 0.03, 4.0, 0.2),
    _Knot(0.4, 1.5, 0.02, 40.0, 0.9),
    _Knot(0.92, 1.1, 0.002, 400.0, 0.9),
    _Knot(1.0, 0.35, 0.0007, 900.0, 0.9),
)
POLISH = 0.75  # progress at which the chain may go back to the best so far
_LINKS_PER_STEP = 0.25  # halo ranks that a typical step gains or loses
_LINKS_PER_HALO = 4  # halo ranks that one partition may account for
_OVERDRAFT = 4  # mean rank times charged for using twice the memory cap
_OPTIMISM = 0.3  # see `steps.Rules`
_FEW_PARTITIONS, _ANY_HOPE = 100, 1e9  # with so few, every step is priced
_STEPS_EACH = 250, 10_000  # the least and the most for each partition
_STEPS_IN_ALL = 5_500_000  # between those limits
_LONG_HALO = 60  # items; longer ones make steps dearer, so fewer are taken


@dataclass(frozen=True)
class Goal:
    ranks: int
    memory_cap: float = math.inf
    migration: float = 0.0  # the share of T that moving every atom is worth


def usual_steps(model: Model) -> int:
    """Thousands of steps for each partition of a small system, and linear growth for a large one."""
    n = len(model.partitions)
    halo = len(model.graph.halo) / n
    return int(max(min(_STEPS_EACH[1] * n, _STEPS_IN_ALL), _STEPS_EACH[0] * n) * min(1, _LONG_HALO / halo))


def _knot_at(progress: float) -> _Knot:
    at, *columns = zip(*_SCHEDULE, strict=True)
    return _Knot(progress, *(math.exp(np.interp(progress, at, np.log(column))) for column in columns))


def _mean_prices(graph: Graph, ranks: int) -> tuple[Array, float]:
    """Returns the time of each item and of a link, over the faces within nodes and those between them."""
    far = graph.ranks_per_node ** (-1 / 3) if ranks > graph.ranks_per_node else 0
    latency = (far * graph.latency + (1 - far) * graph.node_latency).sum()
    return far * graph.item_time + (1 - far) * graph.node_item_time, float(latency)


class Scales(NamedTuple):
    """The times by which the schedule's numbers are multiplied."""

    mean: float  # of a rank
    fetch: float  # a step fetches an item more or less, or changes a link
    upset: float  # at first it must also be able to upset the balance by a whole partition

    @classmethod
    def of(cls, graph: Graph, mean: float, ranks: int) -> "Scales":
        (item_time, latency), mean = _mean_prices(graph, ranks), mean or 1.0
        fetch = item_time.sum() / len(graph.work) + latency * _LINKS_PER_STEP
        return cls(mean, float(fetch), float(graph.work.mean() ** 2 / mean))


class Annealer:
    """Call `advance` with a progress that rises from 0 to 1. `best` can be read at any time.

    Only the first partitions move: those that `near` has rows for. The ranks that own them come first.
    """

    def __init__(
        self,
        graph: Graph,
        near: tuple[Array, Array],
        start: Array,
        goal: Goal,
        seed: int,
        scales: Scales | None = None,
        old_owner: Array | None = None,
    ) -> None:
        self._graph, self._goal, self._headroom, moving = graph, goal, headroom(graph), len(near[0]) - 1
        self._ranks, self._ledger = int(start[:moving].max()) + 1, open_ledger(graph, start, int(start.max()) + 1)
        self._scales = scales or Scales.of(graph, float(self.times.mean()), goal.ranks)
        self._is_polishing = scales is not None  # whoever gives those decides when to go back to the best
        item_time, latency = _mean_prices(graph, goal.ranks)
        self._chain = steps.Chain(
            *near,
            halo_time=steps.halo_sums(graph, item_time) + latency * _LINKS_PER_HALO,
            old_owner=start if old_owner is None else old_owner,
            best_owner=start.copy(),
            best_score=np.array([np.inf]),
            random=np.random.SeedSequence(seed).generate_state(1, np.uint64),
        )

    @property
    def best(self) -> Array:
        return self._chain.best_owner

    @property
    def best_score(self) -> float:
        return float(self._chain.best_score[0])

    @property
    def owner(self) -> Array:
        """The split as the chain now has it, like the next two."""
        return self._ledger.owner

    @property
    def times(self) -> Array:
        return self._ledger.time[: self._ranks]

    @property
    def memory(self) -> Array:
        return self._ledger.memory[: self._ranks]

    def least_batch(self, total: float) -> int:
        """Returns the fewest steps that are worth a call, out of so many."""
        return 1

    def advance(self, progress: float, count: int) -> None:
        if progress > POLISH and not self._is_polishing:
            self._is_polishing = True
            best = open_ledger(self._graph, self.best, len(self._ledger.time))
            if best.time.mean() < self._ledger.time.mean():  # the heat undid more than the cooling has mended
                self._ledger = best
        graph, goal, time, (mean, fetch, upset) = self._graph, self._goal, self.times, self._scales
        now = _knot_at(progress)
        softness = mean / now.beta
        while count:
            slots = self._ledger.table.shape[1]
            rules = steps.Rules(
                temperature=now.temperature * (fetch + now.upset * upset),
                softness=softness,
                reference=time.max() + softness * math.log(np.exp((time - time.max()) / softness).mean()),
                memory_cap=float(goal.memory_cap),
                overdraft=_OVERDRAFT * mean,
                migration=goal.migration * mean / graph.atoms.sum(),
                most_entries=max(min(slots // 2, slots - self._headroom - 1), 0),
                swaps=now.swaps,
                optimism=_OPTIMISM if len(graph.work) > _FEW_PARTITIONS else _ANY_HOPE,
            )
            count = steps.run(graph, self._ledger, self._chain, rules, count)
            if self._ledger.entries.max() > rules.most_entries:
                self._ledger = open_ledger(graph, self._ledger.owner, len(self._ledger.time))
