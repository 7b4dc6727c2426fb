"""Our own copies of communicators, and how a job ends when a rank leaves while others still need it.

A copy is never freed: that is collective, and ranks drop their objects at different times. It is
leased again once it is idle on all of them.
"""

import contextlib
import functools
import sys
import threading
import time
import uuid
import weakref
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from multiply.ranks.launcher import mpi
from shared.base.arrays import Array
from shared.base.ending import last_of_all

if TYPE_CHECKING:
    from mpi4py import MPI

Request: TypeAlias = "MPI.Request"

ARRAYS, OBJECTS, FAREWELL = range(3)  # tags
SUM_AND_MAX = "SUM_AND_MAX"  # a reduction of pairs of floats
# By a name that all their ranks share. Those least lately offered come first.
_communicators: dict[str, "Communicator"] = {}
_leasing = threading.RLock()


class Collective(NamedTuple):
    """It says enough for a rank to join in without knowing what it is for."""

    operation: str  # a reduction, or ALLTOALL
    shape: tuple[int, ...]
    dtype: str


@functools.cache
def _sum_and_max() -> "MPI.Op":
    def combine(given: Any, result: Any, _: object) -> None:
        left, right = (np.frombuffer(pairs, np.complex128) for pairs in (given, result))
        right.real, right.imag = left.real + right.real, np.maximum(left.imag, right.imag)

    return mpi().Op.Create(combine, commute=True)


class Communicator:
    """A rank that leaves tells the next one how many collectives it began. If that one begins more, it ends the job.

    One message for each rank is enough: of the ranks that remain, some follow one that has left.
    """

    def __init__(self, comm: "MPI.Intracomm", name: str) -> None:
        self.comm, self.name = comm.Dup(), name
        self.begun, self.last = 0, Collective("", (), "")
        self.epoch = 0  # counts the errors that caught the ranks at different places
        self.user: Any = None  # a weak reference
        self.collective: Request = mpi().REQUEST_NULL  # the latest
        self._buffers: tuple[Array, ...] = ()  # of that collective, which mpi4py does not keep alive
        self.sends: list[Request] = []  # those begun while errors are deferred, like the next
        self.receives: list[Request] = []
        self._sides: list[MPI.Intracomm] = []
        self._counts = np.frombuffer(mpi().Alloc_mem(16), np.int64)  # heard and told; MPI outlives Python's memory
        self._farewell = self.comm.Irecv(self._counts[:1], (comm.rank - 1) % comm.size, FAREWELL)

    @functools.cached_property
    def processes(self) -> frozenset[int]:
        return processes_of(self.comm)

    def side(self, number: int) -> "MPI.Intracomm":
        """Returns one for when the ranks may be at different places on the main one. Its first use is collective."""
        if number == len(self._sides):
            self._sides.append(self.comm.Dup())
        return self._sides[number]

    def begin(self, operation: str, values: Array) -> None:
        """A collective, in place. The last one has ended."""
        self.begun, self.last = self.begun + 1, Collective(operation, values.shape, values.dtype.str)
        if operation == "ALLTOALL":
            self._buffers = values.copy(), values
            self.collective = self.comm.Ialltoall(*self._buffers)
        elif operation == SUM_AND_MAX:
            self._buffers = (values.view(np.complex128),)  # so that MPI never parts a pair
            self.collective = self.comm.Iallreduce(mpi().IN_PLACE, self._buffers[0], op=_sum_and_max())
        else:
            self._buffers = (values,)
            self.collective = self.comm.Iallreduce(mpi().IN_PLACE, values, op=getattr(mpi(), operation))

    def check_farewell(self) -> None:
        if self._farewell.Test() and self._counts[0] < self.begun:
            rank, size = self.comm.rank, self.comm.size
            end_job(f"rank {(rank - 1) % size} has left the program, but rank {rank} is in a call that all must make")

    def leave(self) -> list[Request]:
        """Returns the farewells that are on their way, out and in."""
        self._counts[1] = self.begun
        return [self.comm.Isend(self._counts[1:], (self.comm.rank + 1) % self.comm.size, FAREWELL), self._farewell]


def processes_of(comm: "MPI.Intracomm") -> frozenset[int]:
    """Returns its processes by their ranks in the whole job."""
    own, world = comm.Get_group(), mpi().COMM_WORLD.Get_group()
    processes = frozenset(own.Translate_ranks(None, world))
    own.Free()
    world.Free()
    return processes


def known() -> dict[str, Communicator]:
    with _leasing:
        return dict(_communicators)


def end_job(cause: str) -> NoReturn:
    with contextlib.suppress(OSError, ValueError, AttributeError):  # it may be closed, or gone
        sys.stdout.flush()
        print(f"error: {cause}. Ending the job", file=sys.stderr, flush=True)
    time.sleep(0.2)  # for the launcher to pass the message on
    mpi().COMM_WORLD.Abort(1)
    raise SystemExit(1)


def _leave(may_wait: bool = False) -> None:
    """MPI_Finalize waits for all ranks anyway. At exit, this rank may instead be on its way to abort the job."""
    with contextlib.suppress(OSError, ValueError, AttributeError):  # it may be closed, or gone
        sys.stdout.flush()
    requests = []
    while _communicators and not mpi().Is_finalized():
        requests += _communicators.popitem()[1].leave()
    for request in filter(None, requests):
        if may_wait:
            request.Wait()
        else:
            request.Free()


@functools.cache
def _leave_at_the_end() -> None:
    """Arranges to leave at the end of the program, or of MPI, which first deletes the attributes of COMM_SELF."""
    last_of_all(_leave)
    mpi().COMM_SELF.Set_attr(mpi().Comm.Create_keyval(delete_fn=lambda *_: _leave(may_wait=True)), True)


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
    name = comm.bcast(uuid.uuid4().hex)
    communicator = Communicator(comm, name)
    communicator.user = weakref.ref(user)
    with _leasing:
        _communicators[name] = communicator
    _leave_at_the_end()
    return communicator
