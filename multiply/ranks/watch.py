"""How an error on one rank reaches the others when they do not stop to ask at every step.

A rank that has left the block, for whatever reason, or that has been waiting for a while, joins a round: a reduction
on a side communicator that says how all ranks stand. It goes on waiting meanwhile. While all is well, there is one
round, at the end. If a round shows a fault, all ranks leave after the next, and clear the messages that are in flight.
"""

import contextlib
import os
import threading
import time
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from multiply.ranks.communicator import ARRAYS, Collective, Communicator, Request, end_job, known
from multiply.ranks.launcher import mpi

if TYPE_CHECKING:
    from mpi4py import MPI

_PATIENCE = 0.05  # seconds of waiting before a rank joins a round
_LAST_PATIENCE = 10  # seconds for which, after a fault, it waits for ranks that are outside the block
_LEAST = -(2**62)
_COUNT = 1 << 31


class Interrupted(BaseException):
    """Another rank has failed. It is no Exception, so that nothing catches it on the way out."""


class _Standing(NamedTuple):
    """The state of one rank. A round gives the largest of each, so a name with `minus` gives the least."""

    is_inside: int
    has_failed: int
    has_left_early: int
    notes: int
    minus_notes: int
    digest: int  # of all notes
    minus_digest: int
    common_digest: int  # of the notes that every rank had made by the last round
    minus_common_digest: int
    awaited: int  # a communicator, and how many collectives have been begun on it


class _Watches(threading.local):
    def __init__(self) -> None:
        self.open: list[Watch] = []  # the innermost is last


_watches = _Watches()


def innermost() -> "Watch | None":
    """Returns the innermost watch of this thread."""
    return _watches.open[-1] if _watches.open else None


class Watch:
    """A watch over one block of calls, on any communicators among its ranks. All of them have just met."""

    def __init__(self, communicator: Communicator, is_trusted: bool) -> None:
        self.communicator, self._is_trusted = communicator, is_trusted
        self._side = communicator.side(sum(watch.communicator is communicator for watch in _watches.open))
        self._digests, self._forgotten = [0], 0  # after each note, apart from so many of the first
        self._is_inside, self._has_failed, self._rounds = True, False, 0
        self._round: Request | None = None
        self._last = _Standing(*[0] * len(_Standing._fields))
        self.used = {communicator}
        self.has_unchecked_notes = self.any_failed = self.any_left_early = self.any_disagree = self.is_over = False

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        _watches.open.append(self)
        try:
            yield
        finally:
            _watches.open.pop()

    def covers(self, communicator: Communicator) -> bool:
        return communicator in self.used or communicator.processes <= self.communicator.processes

    @property
    def digest(self) -> int:
        return self._digests[-1]

    @property
    def has_fault(self) -> bool:
        return self.any_failed or self.any_left_early or self.any_disagree

    def note(self, same: object) -> None:
        """Something that all ranks must see alike."""
        self._digests.append(zlib.crc32(repr(same).encode(), self.digest))
        self.has_unchecked_notes |= bool(same) and not self._is_trusted

    def _code(self, communicator: Communicator, round_number: int) -> int:
        """The name counts differently in each round, so that every awaited communicator gets its turn."""
        name = zlib.crc32(f"{round_number} {communicator.name}".encode()) % _COUNT
        return name * _COUNT + communicator.begun % _COUNT

    def _has_left_early(self, notes: int) -> bool:
        """Whether the last round showed another rank in a call that this one, which has left, never made."""
        awaited = self._last.awaited
        codes = (self._code(communicator, self._rounds - 1) for communicator in known().values())
        return notes < self._last.notes or any(code < awaited < code - code % _COUNT + _COUNT for code in codes)

    def _join(self, awaited: Communicator | None) -> None:
        common = -self._last.minus_notes
        del self._digests[: common - self._forgotten]
        self._forgotten, notes = common, common + len(self._digests) - 1
        standing = _Standing(
            self._is_inside,
            self._has_failed,
            not self._is_inside and self._rounds > 0 and self._has_left_early(notes),
            notes,
            -notes,
            self.digest,
            -self.digest,
            self._digests[0],
            -self._digests[0],
            self._code(awaited, self._rounds) if awaited and self.covers(awaited) else _LEAST,
        )
        self._buffer = np.array(standing, np.int64)
        self._round = self._side.Iallreduce(mpi().IN_PLACE, self._buffer, op=mpi().MAX)

    def _read(self) -> None:
        self._last = last = _Standing(*self._buffer.tolist())
        self._round, self._rounds = None, self._rounds + 1
        # One more round lets a wait end that was about to: the call after it may be one that cannot be left.
        self.is_over = self.has_fault or not last.is_inside
        self.any_failed |= bool(last.has_failed)
        self.any_left_early |= bool(last.has_left_early)
        self.any_disagree |= last.common_digest != -last.minus_common_digest
        if not last.is_inside and last.notes == -last.minus_notes:
            self.any_disagree |= last.digest != -last.minus_digest
        elif not last.is_inside:
            self.any_left_early = True

    def poll(self) -> bool:
        """Returns whether a round has just ended."""
        has_ended = self._round is not None and self._round.Test()
        if has_ended:
            self._read()
        return has_ended

    def stalled(self, awaited: Communicator) -> None:
        if self._round is None and not self.is_over:
            self._join(awaited)

    def close(self, has_failed: bool) -> None:
        self._is_inside, self._has_failed = False, has_failed
        while not self.is_over:
            if self._round is None:
                self._join(None)
            if not self.poll():
                self.communicator.check_farewell()
                os.sched_yield()
        if self.has_fault:
            _clear(self._side, self.used)


def using(communicator: Communicator) -> bool:
    """Call it before any message. Returns whether its waits may be interrupted."""
    watch = innermost()
    if watch is None or not watch.covers(communicator):
        return False
    watch.used.add(communicator)
    watch.poll()
    if watch.has_fault:
        raise Interrupted
    return True


def _watches_over(communicator: Communicator | None) -> list[Watch]:
    """Returns the watches from the innermost to the first that has all of its ranks."""
    found = []
    for watch in reversed(_watches.open):
        found.append(watch)
        if communicator and watch.covers(communicator):
            break
    return found


def wait(communicator: Communicator | None, requests: list[Request]) -> None:
    """MPI's own waits spin, and so starve the awaited rank where there are more ranks than cores."""
    if mpi().Request.Testall(requests):
        return
    watches, since = _watches_over(communicator), time.monotonic()
    can_leave = bool(communicator and watches and watches[0].covers(communicator))
    for request in requests:
        while not request.Test():
            if communicator:
                communicator.check_farewell()
            for watch in watches:
                if watch.poll():
                    since = time.monotonic()
                if watch.is_over and can_leave:
                    raise Interrupted
                if watch.is_over and time.monotonic() - since > _LAST_PATIENCE:
                    end_job("a rank has left deferred_errors() early, while others wait for ranks outside that block")
                if time.monotonic() - since > _PATIENCE:
                    watch.stalled(communicator or watch.communicator)
            os.sched_yield()


_Begun = dict[str, tuple[int, Collective]]


def _latest(first: _Begun, second: _Begun) -> _Begun:
    return first | {name: max(own, first.get(name, own)) for name, own in second.items()}


def _has_ended(request: Request) -> bool:
    with contextlib.suppress(mpi().Exception):  # a message of the wrong length ends with an error
        return bool(request.Test())
    return True


def _clear(side: "MPI.Intracomm", used: set[Communicator]) -> None:
    """Finish or drop all that is in flight on the communicators that any rank has used in the block."""
    latest = side.allreduce({each.name: (each.begun, each.last) for each in used}, _latest)
    own = [communicator for name, communicator in known().items() if name in latest]
    pending = []
    for communicator in own:
        for request in filter(None, communicator.receives):
            request.Cancel()
        pending += communicator.sends + communicator.receives
        communicator.sends, communicator.receives = [], []
        communicator.epoch += 1

    status, barrier = mpi().Status(), None
    while barrier is None or not barrier.Test():
        is_done = True
        for communicator in own:
            # A collective cannot be cancelled, so those who never came to it join in.
            begun, (operation, shape, dtype) = latest[communicator.name]
            if _has_ended(communicator.collective) and communicator.begun < begun:
                communicator.begin(operation, np.zeros(shape, dtype))
            is_done &= communicator.begun >= begun and _has_ended(communicator.collective)
            if communicator.comm.Iprobe(mpi().ANY_SOURCE, ARRAYS, status):
                unwanted = np.empty(status.Get_count(mpi().BYTE), np.uint8)
                communicator.comm.Recv((unwanted, mpi().BYTE), status.source, ARRAYS)
        # Sends are synchronous, so nothing is left once every rank's have ended.
        pending = [request for request in pending if not _has_ended(request)]
        if barrier is None and is_done and not pending:
            barrier = side.Ibarrier()
        os.sched_yield()
    side.Barrier()  # or a quick rank's next message could be dropped too
