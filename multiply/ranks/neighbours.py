"""Messages whose sizes the receivers do not know, in one step and without an all-to-all.

Memory can be refused while they are in flight, so errors must be deferred.
"""

import math
from typing import NamedTuple

import numpy as np

from multiply.ranks.team import Runs, Team, runs_of, traffic
from multiply.runtime import buffers
from shared.base.arrays import Array


class Message(NamedTuple):
    """Consecutive runs of lines, one for each rank."""

    lines: Array
    counts: Array


def _one_each(ranks: list[int]) -> Runs:
    """Returns the runs of an array with a line for every rank."""
    return [(rank, slice(rank, rank + 1)) for rank in ranks]


class Transfer:
    """Each target is sent the count and the lines at once. It has begun to receive the lines when this returns.

    `what` names those lines if the memory for them is refused.
    """

    def __init__(self, team: Team, message: Message, targets: list[int], sources: list[int], what: str) -> None:
        (lines, counts), heard = message, np.zeros(team.size, np.int64)
        self._team, hearing = team, team.receive(heard, _one_each(sources))
        is_target = set(targets)
        runs = [(rank, run) for rank, run in runs_of(counts) if rank in is_target]
        self._sending = team.send(counts, _one_each(targets)) + team.send(lines, runs)
        team.wait(hearing)

        runs = runs_of(heard)
        shape = runs[-1][1].stop if runs else 0, *lines.shape[1:]
        room = buffers.for_message(math.prod(shape), lines.dtype, what).reshape(shape)
        self._arriving, self._receiving = Message(room, heard), team.receive(room, runs)

    def progress(self) -> bool:
        """Most MPI libraries move data only while they are being called. Returns whether any is left to move."""
        return not self._team.test(self._receiving + self._sending)

    def has_arrived(self) -> bool:
        return self._team.test(self._receiving)

    def finish(self) -> Message:
        self._team.wait(self._receiving + self._sending)
        traffic.steps += 1
        return self._arriving


class Neighbourhood:
    """The ranks that this one has had dealings with. They hardly change between the steps of a solver."""

    def __init__(self, team: Team) -> None:
        self._team, self._epoch = team, team.epoch
        self._ranks: list[int] = []

    def exchange(self, message: Message) -> Message:
        """Every neighbour is told what comes, if only that nothing does.

        A reduction runs beside that, and says whether any rank has something for a rank that is not its neighbour.
        Only then does an all-to-all find the new neighbours, and the exchange is repeated.
        """
        team = self._team
        if self._epoch != team.epoch:  # an error may have left the ranks with different ideas
            self._epoch, self._ranks = team.epoch, []
        targets = set(message.counts.nonzero()[0].tolist())
        any_has_new = team.begin_reduction(int(not targets.issubset(self._ranks)), "MAX")
        arrived = self._transferred(message)
        team.end_reduction()
        traffic.overlapped += 1
        if not any_has_new:
            return arrived
        sources = team.counts_from(message.counts).nonzero()[0].tolist()
        self._ranks = sorted(targets.union(sources, self._ranks))
        return self._transferred(message)

    def _transferred(self, message: Message) -> Message:
        return Transfer(self._team, message, self._ranks, self._ranks, "the blocks from other ranks").finish()
