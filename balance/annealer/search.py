"""Choosing a grid and annealing on it, within an effort or a time limit."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from balance.annealer import groups
from balance.annealer.anneal import Annealer, Goal, usual_steps
from balance.model.cost import Model
from balance.workers import Workers
from shared.base.arrays import Array
from shared.space import splits
from shared.space.geometry import Geometry
from shared.space.partitions import Grid, automatic_grid

_ROUNDS = 200
_TRIAL_SHARE = 0.06  # of the effort, for each candidate grid
_WORTH_REFINING = 0.002  # a finer grid must gain this share of T, as it makes planning dearer
_WARM_START = 0.6  # the progress at which annealing from old bundles begins
_LONGEST_BATCH = 200_000  # steps between looks at the clock and at Ctrl-C
_FEWEST_ATOMS = 2.5  # in a partition of the finest grid, on average
_PARTITIONS_PER_RANK = 24, 200  # the least and the most on the finest grid
_PARTITIONS_IN_ALL = 10_000  # between those limits


def hilbert(model: Model, ranks: int) -> Array:
    """Equal numbers of atoms along the curve, as CONQUEST splits."""
    return splits.cut_curve(model.partitions.counts, ranks)


def bisection(model: Model, ranks: int) -> Array:
    return splits.bisect(
        model.partitions.boxes, model.partitions.widths, model.graph.work, ranks, model.graph.ranks_per_node
    )


PLAIN_SPLITS = {"hilbert": hilbert, "rcb": bisection}


def candidate_grids(geometry: Geometry, ranks: int) -> list[Grid]:
    """Returns grids from coarse to fine. Finer ones fetch less and balance better, but take longer to anneal."""
    least, most = (count * ranks for count in _PARTITIONS_PER_RANK)
    finest = max(_FEWEST_ATOMS, len(geometry) / max(min(most, _PARTITIONS_IN_ALL), least))
    return list(dict.fromkeys(automatic_grid(geometry, ranks, finest * factor) for factor in (4, 2, 1)))


@dataclass
class Search:
    goal: Goal
    seed: int
    effort: float
    deadline: float | None  # by time.monotonic
    workers: Workers
    interrupted: bool = False
    history: dict[str, list[float]] = field(default_factory=dict)

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """A first Ctrl-C ends the search with what it has; a second one raises as usual."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def stop(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, previous)

        previous = signal.signal(signal.SIGINT, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)

    def _out_of_time(self) -> bool:
        return self.interrupted or (self.deadline is not None and time.monotonic() > self.deadline)

    def score(self, model: Model, owner: Array) -> tuple[float, float]:
        costs = model.costs(owner, self.goal.ranks)
        return max(costs.memory.max() / self.goal.memory_cap, 1), costs.slowest

    def plain_start(self, model: Model) -> Array:
        def scored(split: Callable[[Model, int], Array]) -> tuple[tuple[float, float], Array]:
            return self.score(model, owner := split(model, self.goal.ranks)), owner

        return min(self.workers.mapped(scored, [*PLAIN_SPLITS.values()]), key=lambda found: found[0])[1]

    def choose_model(self, models: Iterator[Model], split: Callable[[Model, int], Array] | None) -> tuple[Model, Array]:
        """The best of these grids, with its split: by `split`, or else by a short anneal."""
        chosen = None
        for model in models:
            label = f"trying grid {'×'.join(map(str, model.partitions.grid))}"
            owner = (
                split(model, self.goal.ranks)
                if split
                else self.anneal(model, self.plain_start(model), _TRIAL_SHARE, label)
            )
            excess, slowest = self.score(model, owner)
            if chosen is None or (excess, slowest * (1 + _WORTH_REFINING)) < chosen[0]:
                chosen = (excess, slowest), model, owner
            if self._out_of_time():
                break
        assert chosen
        return chosen[1:]

    def anneal(
        self, model: Model, start: Array, share: float = 1, label: str = "annealing", old_owner: Array | None = None
    ) -> Array:
        """Old bundles, given as `old_owner`, are only warmed: melting them would move every atom."""
        if self.goal.ranks == 1 or self._out_of_time():
            return start
        annealer: Annealer | groups.InGroups
        if old_owner is None and model.graph.ranks_per_node == 1 and self.goal.ranks >= groups.FEWEST_RANKS:
            annealer = groups.InGroups(model, start, self.goal, self.seed, self.workers)
        else:
            annealer = Annealer(model.graph, model.neighbours, start, self.goal, self.seed, old_owner=old_owner)
        first, total = 0.0 if old_owner is None else _WARM_START, max(share * self.effort * usual_steps(model), _ROUNDS)
        self.history = history = {
            "step": [0.0],
            "T": [float(annealer.times.max())],
            "mean": [float(annealer.times.mean())],
        }
        annealer.advance(first, 1)  # compile before the clock starts
        began, done, taken = time.monotonic(), 0.0, 0
        with self.workers.bar(label, 1.0) as bar:
            while done < 1 and not self._out_of_time():
                batch = max(int(min(total / _ROUNDS, _LONGEST_BATCH)), annealer.least_batch(total))
                annealer.advance(first + (1 - first) * done, batch)
                taken += batch
                done = (
                    taken / total
                    if self.deadline is None
                    else (time.monotonic() - began) / (share * (self.deadline - began))
                )
                if done * _ROUNDS >= len(history["step"]):
                    for name, value in (("step", taken), ("T", annealer.times.max()), ("mean", annealer.times.mean())):
                        history[name].append(float(value))
                bar.set_postfix_str(f"T = {1e3 * annealer.times.max():.4g} ms", refresh=False)
                bar.update(min(done, 1) - bar.n)
        return annealer.best


def without_empty_ranks(owner: Array, ranks: int) -> Array:
    """Atoms may have left a bundle altogether; it then takes a partition from the largest."""
    owner, members = owner.copy(), np.bincount(owner, minlength=ranks)
    for rank in np.flatnonzero(members == 0):
        donor = members.argmax()
        owner[np.flatnonzero(owner == donor)[-1]] = rank
        members[donor] -= 1
    return owner
