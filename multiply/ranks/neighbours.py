"""Messages whose sizes the receivers do not know, in one step and without an all-to-all.

Memory can be refused while they are in flight, so errors must be deferred.
"""

import math
from typing import NamedTuple

import numpy as np

from multiply.kernels.buffers import recycled
from multiply.ranks.team import Team, traffic
from shared.base import memory
from shared.base.arrays import Array, starts


class Message(NamedTuple):
    """Consecutive runs of lines, one for each rank."""

    lines: Array
    counts: Array


def _line_bytes(column: Array) -> int:
    return math.prod(column.shape[1:]) * column.itemsize


def side_by_side(columns: list[Array]) -> Array:
    """Arrays of any dtypes and of one length, as lines of bytes for one message."""
    return np.hstack([column.view(np.uint8).reshape(len(column), _line_bytes(column)) for column in columns])


def taken_apart(lines: Array, like: list[Array]) -> list[Array]:
    """What `side_by_side` made of arrays like these."""
    parts = np.split(lines, np.cumsum([_line_bytes(column) for column in like[:-1]]), axis=1)
    return [
        part.flatten().view(column.dtype).reshape(len(lines), *column.shape[1:])
        for part, column in zip(parts, like, strict=True)
    ]


class Transfer:
    """Each target is sent the sizes and the lines at once. It has begun to receive the lines when this returns."""

    def __init__(self, team: Team, messages: list[Message], targets: Array, sources: Array, what: str) -> None:
        self._team, self._requests = team, []
        counts, heard = np.column_stack([m.counts for m in messages]), np.zeros((team.size, len(messages)), np.int64)
        sizes = [request for rank in sources.tolist() for request in team.receive(heard[rank], rank)]
        ends = np.cumsum(counts, axis=0)
        for rank in targets.tolist():
            self._requests += team.send(counts[rank], rank)
            for (lines, _), end, count in zip(messages, ends[rank], counts[rank], strict=True):
                self._requests += team.send(np.ascontiguousarray(lines[end - count : end]), rank)
        team.wait(sizes)

        self._arriving = [_room_for(m.lines, own, what) for m, own in zip(messages, heard.T, strict=True)]
        for lines, own in self._arriving:
            first = starts(own)
            for rank in sources.tolist():
                self._requests += team.receive(lines[first[rank] : first[rank + 1]], rank)

    def progress(self) -> bool:
        """Most MPI libraries move data only while they are being called. Returns whether any is left to move."""
        return not self._team.test(self._requests)

    def finish(self) -> list[Message]:
        self._team.wait(self._requests)
        traffic.steps += 1
        return self._arriving


def _room_for(like: Array, counts: Array, what: str) -> Message:
    shape = int(counts.sum()), *like.shape[1:]
    memory.require(math.prod(shape) * like.itemsize, what)
    return Message(recycled(math.prod(shape), like.dtype).reshape(shape), counts)


class Neighbourhood:
    """The ranks that this one has had dealings with. They hardly change between the steps of a solver."""

    def __init__(self, team: Team) -> None:
        self._team, self._epoch = team, team.epoch
        self._ranks = np.empty(0, np.int64)

    def exchange(self, *messages: Message) -> list[Message]:
        """Every neighbour is told what comes, if only that nothing does.

        A reduction runs beside that, and says whether any rank has something for a rank that is not its neighbour.
        Only then does an all-to-all find the new neighbours, and the exchange is repeated.
        """
        team = self._team
        if self._epoch != team.epoch:  # an error may have left the ranks with different ideas
            self._epoch, self._ranks = team.epoch, self._ranks[:0]
        is_target = np.any([message.counts > 0 for message in messages], axis=0)
        has_new = is_target.sum() > is_target[self._ranks].sum()
        with team.reducing(int(has_new), "MAX") as any_has_new:
            arrived = self._transferred(messages)
        traffic.overlapped += 1
        if not any_has_new:
            return arrived
        is_source = team.counts_from(is_target) > 0
        self._ranks = np.union1d(self._ranks, np.flatnonzero(is_target | is_source))
        return self._transferred(messages)

    def _transferred(self, messages: tuple[Message, ...]) -> list[Message]:
        return Transfer(self._team, [*messages], self._ranks, self._ranks, "the blocks from other ranks").finish()
