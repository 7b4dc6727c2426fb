"""The annealing schedule."""

import math
from dataclasses import dataclass

import numpy as np

from balance.annealer import steps
from balance.annealer.ledger import headroom, open_ledger
from balance.model.cost import Model
from shared.base.arrays import Array

# From start to end, geometrically. Both are pure numbers, so one schedule serves every system and machine.
_TEMPERATURE = 3.0, 0.2  # over the typical change that a step makes
_BETA = 8.0, 800.0  # times the mean rank time
_POLISH = 0.75  # progress at which the chain may go back to the best so far
_UPSET = 0.06, 0.001  # how much of a whole partition's imbalance the typical change includes, hot and cold
_LINKS_PER_STEP = 0.25  # halo ranks that a typical step gains or loses
_LINKS_PER_HALO = 4  # halo ranks that one partition may account for
_OVERDRAFT = 4  # mean rank times charged for using twice the memory cap
_OPTIMISM = 0.3  # see `steps.Rules`
_FEW_PARTITIONS, _ANY_HOPE = 100, 1e9  # with so few, every step is priced
_STEPS_EACH = 600, 20_000  # the least and the most for each partition
_STEPS_IN_ALL = 12_000_000  # between those limits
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


class Annealer:
    """Call `advance` with a progress that rises from 0 to 1. `best` can be read at any time."""

    def __init__(self, model: Model, start: Array, goal: Goal, seed: int, home: Array | None = None) -> None:
        graph = self._graph = model.graph
        self._goal, self._headroom = goal, headroom(graph)
        self._ledger = open_ledger(graph, start, goal.ranks)
        self._mean = float(self._ledger.time.mean()) or 1.0
        # A step fetches an item more or less, or changes a link. At first it must also be able to
        # upset the balance by a whole partition.
        fetch = float(graph.item_time.sum() / len(start) + graph.latency.sum() * _LINKS_PER_STEP)
        upset = float(graph.work.mean() ** 2 / self._mean)
        self._hot, self._cold = (t * (fetch + share * upset) for t, share in zip(_TEMPERATURE, _UPSET, strict=True))
        self._polishing = False
        self._chain = steps.Chain(
            *model.neighbours(),
            halo_time=np.add.reduceat(graph.item_time[graph.halo], graph.halo_start[:-1])
            + graph.latency.sum() * _LINKS_PER_HALO,
            home=start if home is None else home,
            best_owner=start.copy(),
            best_score=np.array([np.inf]),
            random=np.random.SeedSequence(seed).generate_state(1, np.uint64),
        )

    @property
    def best(self) -> Array:
        return self._chain.best_owner

    @property
    def times(self) -> Array:
        """Of the ranks as the chain now has them."""
        return self._ledger.time

    def advance(self, progress: float, count: int) -> None:
        if progress > _POLISH and not self._polishing:
            self._polishing = True
            best = open_ledger(self._graph, self.best, self._goal.ranks)
            if best.time.mean() < self._ledger.time.mean():  # the heat undid more than the cooling has mended
                self._ledger = best
        graph, goal, time = self._graph, self._goal, self._ledger.time
        softness = self._mean / (_BETA[0] * (_BETA[1] / _BETA[0]) ** progress)
        while count:
            slots = self._ledger.table.shape[1]
            rules = steps.Rules(
                temperature=self._hot ** (1 - progress) * self._cold**progress,
                softness=softness,
                reference=time.max() + softness * math.log(np.exp((time - time.max()) / softness).mean()),
                memory_cap=float(goal.memory_cap),
                overdraft=_OVERDRAFT * self._mean,
                migration=goal.migration * self._mean / graph.atoms.sum(),
                most_entries=min(slots // 2, slots - self._headroom - 1),
                optimism=_OPTIMISM if len(graph.work) > _FEW_PARTITIONS else _ANY_HOPE,
            )
            count = steps.run(graph, self._ledger, self._chain, rules, count)
            if self._ledger.entries.max() > rules.most_entries:
                self._ledger = open_ledger(graph, self._ledger.owner, goal.ranks)
