"""How an error on one rank reaches the others when they do not stop to ask at every step.

The rank that fails raises an alarm, which each rank passes on to log P others. All of them listen
for it whenever they wait. They then meet on a side communicator, and clear the messages that were in flight.
"""

import threading
import zlib

import numpy as np

from multiply.ranks.communicator import ARRAYS, Communicator, Request
from multiply.ranks.runtime import mpi, wait_for_any
from shared.base.arrays import Array

_TAGS = 32_767  # that every MPI allows


class Interrupted(BaseException):
    """Another rank has failed. It is no Exception, so that nothing catches it on the way out."""


class Watch:
    """Over one stretch of calls. All ranks have just met, and `number` tells it from the stretches around it."""

    def __init__(self, communicator: Communicator, number: int) -> None:
        self._communicator, self._side, self._tag = communicator, communicator.side, number % _TAGS
        self._strides = [1 << n for n in range((self._side.size - 1).bit_length())]
        self._nothing = np.empty(0, np.uint8)
        self.alarm = self._side.Irecv(self._nothing, mpi().ANY_SOURCE, self._tag)
        self._passed_on: list[Request] = []
        self._digest, self.thread = 0, threading.get_ident()
        self.sends: list[Request] = []
        self.receives: list[Request] = []
        self.collective: Request | None = None  # the one that was interrupted

    def note(self, same: object) -> None:
        """Something that all ranks must see alike."""
        self._digest = zlib.crc32(repr(same).encode(), self._digest)

    def wait(self, requests: list[Request]) -> None:
        for request in filter(None, requests):
            if wait_for_any([self.alarm, request]) == 0:
                raise Interrupted
        self.sends, self.receives = list(filter(None, self.sends)), list(filter(None, self.receives))

    def _pass_on(self) -> None:
        side = self._side
        self._passed_on = self._passed_on or [
            side.Isend(self._nothing, (side.rank + stride) % side.size, self._tag) for stride in self._strides
        ]

    def close(self, failed: bool) -> tuple[bool, bool]:
        """Returns whether any rank failed, and whether they all noted the same."""
        summary: Array = np.array([failed, self._digest, -self._digest], np.int64)
        meeting = self._side.Iallreduce(mpi().IN_PLACE, summary, op=mpi().MAX)
        # A rank that is still waiting in the block comes to the meeting only if the alarm reaches it.
        knows_of_failure = failed or not self.alarm
        if knows_of_failure or wait_for_any([self.alarm, meeting]) == 0:
            self._pass_on()
        wait_for_any([meeting])

        any_failed, highest, minus_lowest = summary.tolist()
        if any_failed:
            self._hear_every_alarm()
            self._finish_collective()
            self._drain_messages()
        else:
            self.alarm.Cancel()
            self.alarm.Wait()
        return bool(any_failed), highest == -minus_lowest

    def _hear_every_alarm(self) -> None:
        """Every rank passes it on, so each is sent one from every stride."""
        self._pass_on()
        rest = [self._side.Irecv(self._nothing, mpi().ANY_SOURCE, self._tag) for _ in self._strides[1:]]
        mpi().Request.Waitall([self.alarm, *rest, *self._passed_on])

    def _finish_collective(self) -> None:
        """One cannot be cancelled, so those who never came to it join in. Nobody can be two ahead."""
        communicator = self._communicator
        begun, (operation, shape, dtype) = self._side.allreduce((communicator.begun, communicator.last), max)
        request = (
            communicator.begin(operation, np.zeros(shape, dtype)) if communicator.begun < begun else self.collective
        )
        if request:
            request.Wait()

    def _drain_messages(self) -> None:
        """Sends are synchronous, so nothing is left once every rank's have ended."""
        for request in filter(None, self.receives):
            request.Cancel()
        comm, status = self._communicator.comm, mpi().Status()
        barrier = None
        while barrier is None or not barrier.Test():
            if comm.Iprobe(mpi().ANY_SOURCE, ARRAYS, status):
                comm.Recv((np.empty(status.Get_count(mpi().BYTE), np.uint8), mpi().BYTE), status.source, ARRAYS)
            if barrier is None and mpi().Request.Testall(self.sends + self.receives):
                barrier = self._side.Ibarrier()
        self._side.Barrier()  # or a quick rank's next message could be drained too
