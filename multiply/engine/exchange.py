"""The messages of a product: Y's index once, when planning, and Y's values on every call."""

import time
from typing import Any

import numpy as np

from multiply.engine import halo
from multiply.engine.halo import HaloRows, Stage
from multiply.kernels.blockwise import copy_blocks
from multiply.ranks.team import Team
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array, inverse, ranges, run_starts, starts


def _ask_owners(team: Team, owners: Array, requests: Array) -> tuple[Array, Array]:
    by_owner = np.argsort(owners, kind="stable")
    return team.exchange(requests[by_owner], np.bincount(owners, minlength=team.size))


def _totals(lengths: Array, counts: Array) -> Array:
    return np.diff(starts(lengths)[starts(counts)])


def fetch_index(team: Team, x: Pattern, y: Pattern) -> HaloRows:
    """Learn from their owners which neighbours the rows of Y in X's halo have."""
    blocking = y.rows
    packets = halo.remote_packets(x)
    asked, asked_counts = _ask_owners(team, blocking.packet_owner[packets], packets)
    rows = blocking.row_of(halo.packet_places(blocking, asked))
    row_counts = _totals(blocking.packet_start[asked + 1] - blocking.packet_start[asked], asked_counts)
    lengths, neighbours = halo.encode(y, rows)
    neighbours, _ = team.exchange(neighbours, _totals(lengths, row_counts))
    lengths, _ = team.exchange(lengths, row_counts)

    # The answers arrive by owner; put them back in packet order.
    arrival = inverse(np.argsort(blocking.owner_at[halo.packet_places(blocking, packets)], kind="stable"))
    neighbours = neighbours[ranges(starts(lengths)[arrival], lengths[arrival])]
    with team.together():
        return HaloRows(x, y, packets, lengths[arrival], neighbours)


class Fetcher:
    """Moves Y's values. Sends all start at once, as in the paper, so no rank waits for another's stages."""

    def __init__(self, team: Team, y: Pattern, stages: list[Stage]) -> None:
        self.team, self.stages = team, stages
        messages = [message for stage in stages for message in stage.messages]
        counts = [len(message.stretches) for message in messages]
        wanted = np.column_stack(
            [
                np.repeat(np.arange(len(messages)), counts),
                np.concatenate([np.empty((0, 2), np.int64), *(m.stretches for m in messages)]),
            ]
        )
        asked, asked_counts = _ask_owners(
            team, np.repeat(np.array([m.rank for m in messages], np.int64), counts), wanted
        )

        ranks = np.repeat(np.arange(team.size), asked_counts)
        first, end = y.table.offset[np.searchsorted(y.rows.primary, y.rows.packet_start[asked[:, 1:]])].T
        groups = run_starts(ranks, asked[:, 0])
        is_packed = np.diff(groups) > 1
        packed = np.repeat(is_packed, np.diff(groups))
        place = starts((end - first) * packed)
        self._pack = first[packed], place[:-1][packed], (end - first)[packed]
        self.packed_length = int(place[-1])
        heads = groups[:-1]
        limits = np.where(is_packed, place[[heads, groups[1:]]], [first[heads], end[heads]])
        self._sends = list(zip(ranks[heads].tolist(), is_packed.tolist(), *limits.tolist(), strict=True))
        self._sending: list[Any] = []
        self._receiving: dict[int, list[Any]] = {}
        self.waited = 0.0

    def start(self, values: Array, packed: Array, buffer: Array) -> None:
        self.waited, self._buffer = 0.0, buffer
        for number in (0, 1):
            self._request(number)
        if self.packed_length:
            copy_blocks(values, packed, *self._pack)
        for rank, is_packed, first, end in self._sends:
            self._sending += self.team.send((packed if is_packed else values)[first:end], rank)

    def _request(self, number: int) -> None:
        if number < len(self.stages):
            self._receiving[number] = [
                request
                for message in self.stages[number].messages
                for request in self.team.receive(self._buffer[message.first_value : message.end_value], message.rank)
            ]

    def progress(self) -> bool:
        """Most MPI libraries move data only while they are being called. Returns whether any is left to move."""
        if self._sending and self.team.test(self._sending):
            self._sending = []
        for number, requests in self._receiving.items():
            if requests and self.team.test(requests):
                self._receiving[number] = []
        return bool(self._sending) or any(self._receiving.values())

    def _wait(self, requests: list[Any]) -> None:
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
        self._sending = []
        del self._buffer
