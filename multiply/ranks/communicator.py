"""Our own copies of communicators, and how a job ends when a rank leaves while others still need it.

A copy is never freed: that is collective, and ranks drop their objects at different times. It is
leased again once it is idle on all of them.
"""

import atexit
import contextlib
import functools
import sys
import threading
import time
import uuid
import weakref
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from multiply.ranks.runtime import mpi, wait_for_any
from shared.base.arrays import Array

if TYPE_CHECKING:
    from mpi4py import MPI

Request: TypeAlias = "MPI.Request"

ARRAYS, OBJECTS, FAREWELL = range(3)  # tags
_communicators: dict[
    str, "Communicator"
] = {}  # by a name that all their ranks share; those least lately offered come first
_leasing = threading.RLock()


class Collective(NamedTuple):
    """Enough for a rank to join in without knowing what it is for."""

    operation: str  # a reduction, or ALLTOALL
    shape: tuple[int, ...]
    dtype: str


class Communicator:
    """A rank that leaves tells the next one how many collectives it began. If that one begins more, it ends the job.

    One message for each rank is enough: of the ranks that remain, some follow one that has left.
    """

    def __init__(self, comm: "MPI.Intracomm") -> None:
        self.comm = comm.Dup()
        self.begun, self.last = 0, Collective("", (), "")
        self.user: Any = None  # a weak reference
        self._counts = np.frombuffer(mpi().Alloc_mem(16), np.int64)  # heard and told; MPI outlives Python's memory
        self._farewell = self.comm.Irecv(self._counts[:1], (comm.rank - 1) % comm.size, FAREWELL)

    @functools.cached_property
    def side(self) -> "MPI.Intracomm":
        """For when the ranks may be at different places on the main one. Its first use is collective."""
        return self.comm.Dup()

    def begin(self, operation: str, values: Array) -> Request:
        """A collective, in place."""
        self.begun, self.last = self.begun + 1, Collective(operation, values.shape, values.dtype.str)
        if operation == "ALLTOALL":
            return self.comm.Ialltoall(values.copy(), values)
        return self.comm.Iallreduce(mpi().IN_PLACE, values, op=getattr(mpi(), operation))

    def wait(self, request: Request, *interruptions: Request) -> bool:
        """For a collective. Returns whether it came before any interruption."""
        while True:
            if not self._farewell and self._counts[0] < self.begun:
                self._end_job()
            first = wait_for_any([self._farewell, request, *interruptions])
            if first:
                return first == 1

    def _end_job(self) -> NoReturn:
        rank, size = self.comm.rank, self.comm.size
        with contextlib.suppress(OSError, ValueError):
            sys.stdout.flush()
            print(
                f"error: rank {(rank - 1) % size} has left the program, but rank {rank} is in a call that all must "
                "make. Ending the job",
                file=sys.stderr,
                flush=True,
            )
        time.sleep(0.2)  # for the launcher to pass the message on
        mpi().COMM_WORLD.Abort(1)
        raise SystemExit(1)

    def leave(self) -> None:
        """Waits for nothing, as this rank may be on its way to abort the job."""
        self._counts[1] = self.begun
        self.comm.Isend(self._counts[1:], (self.comm.rank + 1) % self.comm.size, FAREWELL).Free()
        if self._farewell:
            self._farewell.Free()


def _leave() -> None:
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()
    while _communicators and not mpi().Is_finalized():
        _communicators.popitem()[1].leave()


@functools.cache
def _leave_at_the_end() -> None:
    """Of the program, or of MPI, which first deletes the attributes of COMM_SELF."""
    atexit.register(_leave)
    mpi().COMM_SELF.Set_attr(mpi().Comm.Create_keyval(delete_fn=lambda *_: _leave()), True)


def _take(name: str | None, user: object) -> bool:
    with _leasing:
        communicator = _communicators.get(str(name))
        if communicator is None or (communicator.user and communicator.user() is not None):
            return False
        communicator.user, _communicators[str(name)] = weakref.ref(user), _communicators.pop(str(name))
        return True


def _offer(comm: "MPI.Intracomm", user: object) -> str | None:
    """The name of an idle communicator for the same ranks, which is taken."""
    with _leasing:
        for name, communicator in list(_communicators.items()):
            if communicator.comm.Compare(comm) == mpi().CONGRUENT and _take(name, user):
                return name
    return None


def lease(comm: "MPI.Intracomm", user: object) -> Communicator:
    """A private copy of `comm`, for as long as `user` lives. Collective."""
    name = comm.bcast(_offer(comm, user) if comm.rank == 0 else None)
    is_taken = name in _communicators if comm.rank == 0 else _take(name, user)
    comm.Allreduce(mpi().IN_PLACE, everywhere := np.array([is_taken], np.int64), mpi().MIN)
    if everywhere[0]:
        return _communicators[name]
    if is_taken:
        _communicators[name].user = None
    communicator, name = Communicator(comm), comm.bcast(uuid.uuid4().hex)
    communicator.user = weakref.ref(user)
    with _leasing:
        _communicators[name] = communicator
    _leave_at_the_end()
    return communicator
