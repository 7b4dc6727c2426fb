"""The ranks that work together: messages of any size, and errors that all of them raise."""

import contextlib
import functools
import os
import time
import weakref
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from multiply.ranks.runtime import launched_on_node, mpi, usable_cores
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.base.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
Request: TypeAlias = "MPI.Request"

_FUNNEL = 1  # the tag of `funnel`; arrays go under 0
MOST_BYTES = 1 << 30  # per message: MPI before version 4 counts in 32 bits


@functools.cache
def _attribute_key() -> int:
    return mpi().Comm.Create_keyval()


def _free(comm: "MPI.Intracomm") -> None:
    if not mpi().Is_finalized():
        comm.Free()


@dataclass
class Traffic:
    """What this process has asked of MPI, over all its teams."""

    collectives: int = 0
    collective_bytes: int = 0
    received_bytes: int = 0  # from one rank each
    waited: float = 0.0  # seconds


traffic = Traffic()


@contextlib.contextmanager
def _collective(size: int) -> Iterator[None]:
    began = time.perf_counter()
    yield
    traffic.waited += time.perf_counter() - began
    traffic.collectives += 1
    traffic.collective_bytes += size


class Team:
    """A private copy of a communicator, so that our messages can never meet anyone else's."""

    def __init__(self, comm: "MPI.Intracomm", on_node: int, node_cores: int) -> None:
        self.comm, self._byte = comm.Dup(), mpi().BYTE
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.on_node, self.node_cores = on_node, node_cores
        weakref.finalize(self, _free, self.comm).atexit = False

    @classmethod
    def of(cls, comm: "MPI.Intracomm | None" = None) -> "Team":
        """The team of a communicator, made once: molecular dynamics asks for it at every step."""
        comm = mpi().COMM_WORLD if comm is None else comm
        if not isinstance(comm, mpi().Intracomm) or comm == mpi().COMM_NULL:
            raise InputError(f"comm must be an mpi4py intracommunicator that this rank belongs to, not {comm!r}")
        team: Any = comm.Get_attr(_attribute_key())
        if team is None:
            node = comm.Split_type(mpi().COMM_TYPE_SHARED)
            on_node = max(node.size, launched_on_node())  # ranks outside `comm` share the node too
            team = cls(comm, on_node, len(set().union(*node.allgather(usable_cores()))))
            node.Free()
            comm.Set_attr(_attribute_key(), team)
        return team

    def private(self) -> "Team":
        return Team(self.comm, self.on_node, self.node_cores)

    def default_threads(self) -> int:
        """OMP_NUM_THREADS if it is set; otherwise this rank's share of the cores on its node."""
        asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        if asked.isdigit() and int(asked) > 0:
            return int(asked)
        return max(min(len(usable_cores()), self.node_cores // self.on_node), 1)

    @contextlib.contextmanager
    def together(self) -> Iterator[dict[str, Any]]:
        """Run a block that sends no messages. If it raises on any rank, it raises on all.

        Whatever the block puts in the yielded dict must be the same on every rank. Memory is checked
        against this rank's share of the node.
        """
        same: dict[str, Any] = {}
        failure = None
        try:
            with memory.shared_by(self.on_node):
                yield same
        except Exception as error:
            if self.size == 1:
                raise
            failure = error
        if self.size == 1:
            return
        digest = zlib.crc32(repr(same).encode())
        summary = self.reduce([failure is not None, digest, -digest], "MAX")
        if summary[0]:
            raise self._shared_failure(failure)
        if summary[1] != -summary[2]:
            views = self.comm.allgather({name: repr(value) for name, value in same.items()})
            names = {
                name for view in views for name in view.keys() | same.keys() if view.get(name) != views[0].get(name)
            }
            raise InputError(f"the ranks disagree on {', '.join(sorted(names))}: all must make the same call")

    def _shared_failure(self, failure: Exception | None) -> Exception:
        kinds = (InputError, TypeError, MemoryError, OSError, Exception)
        mine = failure and (next(n for n, kind in enumerate(kinds) if isinstance(failure, kind)), str(failure))
        rank, (kind, message) = next((rank, told) for rank, told in enumerate(self.comm.allgather(mine)) if told)
        return failure or (*kinds[:-1], RuntimeError)[kind](f"{message} (found on rank {rank})" if rank else message)

    def from_first(self, make: Callable[[], T]) -> T:
        """Run on rank 0 alone, and hand the result to all: a thousand ranks should not each open the file."""
        with self.together(), memory.shared_by(1):
            result = make() if self.rank == 0 else None
        return cast(T, result if self.size == 1 else self._objects.bcast(result))

    def funnel(self, pieces: Iterator[T], consume: Callable[[T], object]) -> None:
        """Hand every rank's pieces to `consume` on rank 0, in rank order and one at a time."""
        failure: Exception | None = None

        def attempt(step: Callable[..., Any], *arguments: Any) -> Any:
            nonlocal failure
            try:
                return None if failure else step(*arguments)
            except Exception as error:  # the other ranks must still be heard out
                failure = error
                return None

        if self.rank:
            self._objects.recv(source=0, tag=_FUNNEL)
            while (piece := attempt(next, pieces, None)) is not None:
                self._objects.ssend(piece, 0, _FUNNEL)
            self._objects.ssend(None, 0, _FUNNEL)
        else:
            while (piece := attempt(next, pieces, None)) is not None:
                attempt(consume, piece)
            for rank in range(1, self.size):
                self._objects.send(None, rank, _FUNNEL)
                while (piece := self._objects.recv(source=rank, tag=_FUNNEL)) is not None:
                    attempt(consume, piece)
        with self.together():
            if failure:
                raise failure

    def gather(self, item: T) -> list[T]:
        """Every rank's item, on every rank."""
        return list(self._objects.allgather(item))

    def collect(self, item: T) -> list[T]:
        """Every rank's item on rank 0. The others get only their own."""
        with _collective(0):
            return list(self._objects.gather(item) or [item])

    @functools.cached_property
    def _objects(self) -> Any:
        """Messages of Python objects that may pass 2 GiB. Products never use them."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def reduce(self, values: ArrayLike, operation: str = "SUM") -> Array:
        result = np.array(values)
        if self.size > 1:
            with _collective(result.nbytes):
                self.comm.Allreduce(mpi().IN_PLACE, result, op=getattr(mpi(), operation))
        return result

    def _pieces(self, array: Array) -> list[tuple[Array, Any]]:
        if array.nbytes <= MOST_BYTES:
            return [(array, self._byte)] if array.size else []
        raw = np.frombuffer(array.data, np.uint8)
        return [(raw[first : first + MOST_BYTES], self._byte) for first in range(0, len(raw), MOST_BYTES)]

    def send(self, array: Array, rank: int) -> list[Request]:
        """Start sending. The mode is synchronous so that MPI does not buffer what nobody has asked for yet."""
        return [self.comm.Issend(piece, rank) for piece in self._pieces(array)]

    def receive(self, array: Array, rank: int) -> list[Request]:
        """Start receiving. Messages between two ranks match in the order that they are started."""
        traffic.received_bytes += array.nbytes
        return [self.comm.Irecv(piece, rank, 0) for piece in self._pieces(array)]

    def wait(self, requests: list[Request]) -> None:
        began = time.perf_counter()
        mpi().Request.Waitall(requests)
        traffic.waited += time.perf_counter() - began

    def test(self, requests: list[Request]) -> bool:
        return bool(mpi().Request.Testall(requests))

    def counts_from(self, counts: Array) -> Array:
        """How much each rank has for this one, given how much this one has for each."""
        received = np.empty(self.size, np.int64)
        with _collective(received.nbytes):
            self.comm.Alltoall(np.ascontiguousarray(counts, np.int64), received)
        return received

    def swap(self, sent: Array, counts: Array, received: Array, received_counts: Array) -> None:
        """Send consecutive runs of `sent` to the ranks in turn, and fill `received` likewise."""
        requests = []
        for start, array, lengths in ((self.receive, received, received_counts), (self.send, sent, counts)):
            first = starts(lengths)
            for rank in np.flatnonzero(lengths):
                requests += start(array[first[rank] : first[rank + 1]], int(rank))
        self.wait(requests)

    def exchange(self, sent: Array, counts: Array) -> tuple[Array, Array]:
        """`swap` for receivers that do not know what is coming. Returns it, with the count from each rank."""
        if self.size == 1:
            return sent, counts
        received_counts = self.counts_from(counts)
        received = np.empty((received_counts.sum(), *sent.shape[1:]), sent.dtype)
        self.swap(np.ascontiguousarray(sent), counts, received, received_counts)
        return received, received_counts
