"""The messages of a product: B's index once, when planning, and B's values on every call."""

import time
from typing import NamedTuple

import numpy as np

from multiply.products.planned import halo
from multiply.products.planned.halo import HaloRows
from multiply.products.planned.staging import Message, Stage
from multiply.ranks.communicator import Request
from multiply.ranks.team import Team, traffic
from multiply.storage.kernels.blockwise import Copies, copy_blocks
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, run_starts, run_totals, starts


def _ask_owners(team: Team, owners: Array, requests: Array) -> tuple[Array, Array]:
    by_owner = np.argsort(owners, kind="stable")
    return team.exchange(requests[by_owner], np.bincount(owners, minlength=team.size))


def fetch_index(team: Team, a: Pattern, b: Pattern) -> HaloRows:
    """Learn from their owners which neighbours the rows of B in A's halo have."""
    wanted = halo.remote_places(a)
    asked, asked_counts = _ask_owners(team, b.rows.domain.owner_at(wanted), wanted)
    askers, rows, packets = halo.in_packets(b.rows, np.repeat(np.arange(team.size), asked_counts), asked)
    (lengths, keys), row_counts = halo.keys_in(b, rows), np.bincount(askers, minlength=team.size)
    fetched, counts = team.exchange(np.column_stack([b.rows.primary[rows], rows, packets, lengths]), row_counts)
    arrived = np.empty(fetched[:, -1].sum(), np.int64)
    if team.size > 1:
        team.swap(keys, run_totals(lengths, row_counts), arrived, run_totals(fetched[:, -1], counts))
    with team.together():
        return HaloRows(a, b, halo.Fetched(*fetched.T), arrived)


class _Send(NamedTuple):
    rank: int
    is_packed: bool  # taken from the packing buffer, not from B itself
    first: int
    end: int


def _hear_requests(team: Team, messages: list[Message]) -> tuple[Array, Array, Array]:
    """Tell the owners what is wanted. Returns the stretches that others want: who, in which message, and which."""
    counts = [len(message.stretches) for message in messages]
    numbers = np.repeat(np.arange(len(messages)), counts)
    stretches = np.concatenate([np.empty((0, 3), np.int64), *(message.stretches for message in messages)])
    owners = np.repeat(np.array([message.rank for message in messages], np.int64), counts)
    asked, asked_counts = _ask_owners(team, owners, np.column_stack([numbers, stretches]))
    return np.repeat(np.arange(team.size), asked_counts), asked[:, 0], asked[:, 1:]


def _plan_sends(b: Pattern, ranks: Array, numbers: Array, stretches: Array) -> tuple[list[_Send], Copies]:
    """A message of one stretch goes straight from B. One of several is packed first, by the copies returned."""
    places, offsets, lengths = stretches.T
    first = b.table.offset[b.rows.row_of(places)] + offsets
    end = first + lengths
    messages = run_starts(ranks, numbers)
    heads, is_packed = messages[:-1], np.diff(messages) > 1
    packed = np.repeat(is_packed, np.diff(messages))
    place = starts((end - first) * packed)
    limits = np.where(is_packed, place[[heads, messages[1:]]], [first[heads], end[heads]])
    sends = list(map(_Send, ranks[heads].tolist(), is_packed.tolist(), *limits.tolist()))
    return sends, Copies(first[packed], place[:-1][packed], (end - first)[packed])


class Fetcher:
    """Moves B's values. Sends all start at once, as in the paper, so no rank waits for another's stages."""

    def __init__(self, team: Team, b: Pattern, stages: list[Stage]) -> None:
        self.team, self.stages = team, stages
        requests = _hear_requests(team, [message for stage in stages for message in stage.messages])
        self._sends, self._pack = _plan_sends(b, *requests)
        self.packed_length = int(self._pack.sizes.sum())
        self._sending: list[Request] = []
        self._receiving: dict[int, list[Request]] = {}
        self.waited = 0.0

    def start(self, values: Array, packed: Array, buffer: Array) -> None:
        self.waited, self._buffer = 0.0, buffer
        for number in (0, 1):
            self._request(number)
        if self.packed_length:
            copy_blocks(values, packed, *self._pack)
        for rank, is_packed, first, end in self._sends:
            self._sending += self.team.send(packed if is_packed else values, [(rank, slice(first, end))])

    def _request(self, number: int) -> None:
        if number < len(self.stages):
            runs = [(each.rank, slice(each.first_value, each.end_value)) for each in self.stages[number].messages]
            self._receiving[number] = self.team.receive(self._buffer, runs)

    def progress(self) -> bool:
        """Most MPI libraries move data only while they are being called. Returns whether any is left to move."""
        if self._sending and self.team.test(self._sending):
            self._sending = []
        for number, requests in self._receiving.items():
            if requests and self.team.test(requests):
                self._receiving[number] = []
        return bool(self._sending) or any(self._receiving.values())

    def _wait(self, requests: list[Request]) -> None:
        began = time.perf_counter()
        self.team.wait(requests)
        self.waited += time.perf_counter() - began

    def arrive(self, number: int) -> None:
        self._wait(self._receiving.pop(number))

    def release(self, number: int) -> None:
        """This stage's half of the buffer may be filled again."""
        self._request(number + 2)

    def finish(self) -> None:
        self._wait(self._sending)
        traffic.steps += max(len(self.stages), 1) * (self.team.size > 1)
        self._sending = []
        del self._buffer
