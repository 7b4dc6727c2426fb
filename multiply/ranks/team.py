"""The ranks that work together: messages of any size, and errors that all of them raise."""

import contextlib
import functools
import os
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from multiply.ranks import watch as watches
from multiply.ranks.communicator import ARRAYS, OBJECTS, SUM_AND_MAX, Request, lease, processes_of
from multiply.ranks.launcher import check_thread, launched_on_node, mpi, thread_level, usable_cores
from multiply.ranks.watch import Interrupted, Watch
from multiply.runtime import threads
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import Failure, InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
Runs = list[tuple[int, slice]]  # a rank, and its lines of an array

ANY_RANK = "a flag"  # the one entry of `together` that the ranks need not agree on
MOST_BYTES = 1 << 30  # per message: MPI before version 4 counts in 32 bits
_DISAGREEMENT = "the ranks disagree on an argument in this block: all must make the same calls"
_one_at_a_time = threading.Lock()  # for MPI at thread level SERIALIZED


@functools.cache
def _attribute_key() -> int:
    return mpi().Comm.Create_keyval()


@dataclass
class Traffic:
    """What this process has asked of MPI, over all its teams."""

    steps: int = 0  # collectives, and exchanges that must finish before the next can start
    all_to_alls: int = 0
    collectives: int = 0
    overlapped: int = 0  # those of them that ran beside an exchange
    collective_bytes: int = 0
    received_bytes: int = 0  # from one rank each
    waited: float = 0.0  # seconds


traffic = Traffic()


@contextlib.contextmanager
def _collective(size: int) -> Iterator[None]:
    began = time.perf_counter()
    yield
    traffic.waited += time.perf_counter() - began
    traffic.steps += 1
    traffic.collectives += 1
    traffic.collective_bytes += size


def runs_of(counts: Array) -> Runs:
    """Takes how many consecutive lines each rank has. Those with none are left out."""
    runs, end = [], 0
    for rank in counts.nonzero()[0].tolist():
        first, end = end, end + counts.item(rank)
        runs.append((rank, slice(first, end)))
    return runs


def _portable_kind(error: BaseException) -> type[Exception]:
    """The nearest class that a message alone makes, and that a caller might catch."""
    for kind in type(error).__mro__:
        if kind in (InputError, TypeError, MemoryError, OSError, Failure) or {InputError, Failure} & {*kind.__bases__}:
            return kind
    return RuntimeError


def _meet_on(comm: "MPI.Intracomm") -> None:
    """While errors are deferred, a rank may have failed on its way to a communicator that is new to us."""
    watch = watches.innermost()
    if watch and processes_of(comm) == watch.communicator.processes:
        watches.using(watch.communicator)
        watch.communicator.begin("SUM", np.zeros((), np.int64))
        watches.wait(watch.communicator, [watch.communicator.collective])
    elif watch:
        watches.wait(None, [comm.Ibarrier()])


class Team:
    """A private copy of a communicator, so that our messages can never meet anyone else's."""

    def __init__(self, comm: "MPI.Intracomm", on_node: int, node_cores: int) -> None:
        self._communicator, self._byte = lease(comm, self), mpi().BYTE
        self.comm = self._communicator.comm
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.on_node, self.node_cores = on_node, node_cores

    @property
    def epoch(self) -> int:
        """Counts the errors that caught the ranks at different places."""
        return self._communicator.epoch

    @property
    def _watch(self) -> Watch | None:
        """The watch, if this team's errors are deferred in this thread."""
        watch = watches.innermost()
        return watch if watch and watch.communicator is self._communicator else None

    @classmethod
    def of(cls, comm: "MPI.Intracomm | None" = None) -> "Team":
        """The team of a communicator, made once: molecular dynamics asks for it at every step."""
        check_thread()
        comm = mpi().COMM_WORLD if comm is None else comm
        if not isinstance(comm, mpi().Intracomm) or comm == mpi().COMM_NULL:
            raise InputError(f"comm must be an mpi4py intracommunicator that this rank belongs to, not {comm!r}")
        team: Any = comm.Get_attr(_attribute_key())
        if team is None:
            _meet_on(comm)
            node = comm.Split_type(mpi().COMM_TYPE_SHARED)
            on_node = max(node.size, launched_on_node())  # ranks outside `comm` share the node too
            team = cls(comm, on_node, len(set().union(*node.allgather(usable_cores()))))
            node.Free()
            comm.Set_attr(_attribute_key(), team)
        return team

    @property
    def alone(self) -> "Team":
        return Alone(self.on_node)

    def private(self) -> "Team":
        """Returns a team for calls that may run in another thread."""
        self.meet()
        return Team(self.comm, self.on_node, self.node_cores)

    def in_any_thread(self) -> contextlib.AbstractContextManager[None]:
        """Encloses the calls of a private team."""
        if self.size == 1 or thread_level() != "SERIALIZED":
            return contextlib.nullcontext()
        return threads.alone(
            _one_at_a_time,
            InputError(
                "MPI was started at thread level SERIALIZED, so plans cannot run in two threads at once: set "
                "MPI4PY_RC_THREAD_LEVEL=multiple, with a library that provides it"
            ),
        )

    def default_threads(self) -> int:
        """OMP_NUM_THREADS if it is set; otherwise this rank's share of the cores on its node."""
        asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        if asked.isdigit() and int(asked) > 0:
            return int(asked)
        return max(min(len(usable_cores()), self.node_cores // self.on_node), 1)

    @contextlib.contextmanager
    def together(self) -> Iterator[dict[str, Any]]:
        """Run a block that sends no messages. If it raises on any rank, it raises on all.

        Whatever the block puts in the yielded dict must be the same on every rank, except that ANY_RANK comes out
        true if it was on any. Memory is checked against this rank's share of the node. While errors are deferred,
        this costs no message.
        """
        same: dict[str, Any] = {}
        failure = None
        try:
            with memory.shared_by(self.on_node):
                yield same
        except Exception as error:
            if self.size == 1 or self._watch:
                raise
            failure = error
        if self._watch:
            self._watch.note(same)
        if self.size == 1 or self._watch:
            return
        flag = same.pop(ANY_RANK, False)
        digest = zlib.crc32(repr(same).encode())
        summary = self.reduce([failure is not None, digest, -digest, flag], "MAX")
        same[ANY_RANK] = bool(summary[3])
        if summary[0]:
            raise self._shared_failure(failure)
        if summary[1] != -summary[2]:
            views = self.comm.allgather({name: repr(value) for name, value in same.items()})
            names = {
                name for view in views for name in view.keys() | same.keys() if view.get(name) != views[0].get(name)
            }
            raise InputError(f"the ranks disagree on {', '.join(sorted(names))}: all must make the same call")

    @contextlib.contextmanager
    def deferring(self, is_trusted: bool = False, have_met: bool = False) -> Iterator[None]:
        """Whatever leaves this block on any rank leaves it on all, but not from the same place within it.

        Unless the block `is_trusted` to give all ranks the same arguments, those are compared before each collective.
        """
        if self.size == 1:
            yield
            return
        if not have_met:
            self.meet()
        watch, failure = Watch(self._communicator, is_trusted), None
        try:
            with watch.watching(), memory.shared_by(self.on_node):
                yield
        except (Exception, SystemExit) as error:
            failure = error
        except Interrupted:
            pass
        with _collective(80):
            watch.close(failure is not None)
        if watch.any_disagree:
            raise InputError(_DISAGREEMENT) from failure
        if watch.any_failed:
            raise self._shared_failure(failure)
        if watch.any_left_early:
            raise InputError("a rank left this block before the others: all must make the same calls")

    def deferring_if_not_yet(self, have_met: bool = False) -> contextlib.AbstractContextManager[None]:
        """Encloses a step that can fail while its messages are in flight."""
        return contextlib.nullcontext() if self._watch else self.deferring(True, have_met)

    def meet(self) -> None:
        """Call it before messages whose waits cannot be left."""
        self.reduce(0)

    def _shared_failure(self, failure: BaseException | None) -> BaseException:
        """This rank's own, or a likeness of the first."""
        mine = failure and (self.rank, _portable_kind(failure), str(failure))
        rank, kind, message = self.comm.allreduce(mine, lambda first, second: first or second)
        return failure or kind(f"{message} (found on rank {rank})" if rank else message)

    def from_first(self, make: Callable[[], T]) -> T:
        """Run on rank 0 alone, and hand the result to all: a thousand ranks should not each open the file."""
        with self.together(), memory.shared_by(1):
            result = make() if self.rank == 0 else None
        if self.size == 1:
            return cast(T, result)
        if self._watch:
            self.meet()
        with _collective(0):
            received = self._objects.bcast(result)
        return cast(T, received if self.rank else result)  # rank 0 keeps what a copy would leave behind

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

        self.meet()
        if self.rank:
            self._objects.recv(source=0, tag=OBJECTS)
            while (piece := attempt(next, pieces, None)) is not None:
                self._objects.ssend(piece, 0, OBJECTS)
            self._objects.ssend(None, 0, OBJECTS)
        else:
            while (piece := attempt(next, pieces, None)) is not None:
                attempt(consume, piece)
            for rank in range(1, self.size):
                self._objects.send(None, rank, OBJECTS)
                while (piece := self._objects.recv(source=rank, tag=OBJECTS)) is not None:
                    attempt(consume, piece)
        with self.together():
            if failure:
                raise failure

    def collect(self, item: T) -> list[T]:
        """Every rank's item on rank 0. The others get only their own."""
        if self.size == 1:
            return [item]
        self.meet()
        with _collective(0):
            return list(self._objects.gather(item) or [item])

    def share(self, item: T) -> list[T]:
        """Every rank's item, on every rank."""
        items = self.collect(item)
        return self.from_first(lambda: items)

    def spread(self, work: Callable[[int, int], Array]) -> Array:
        """Every rank's `work(rank, size)`, joined in order, on every rank. The lines must be of one kind."""
        with self.together():
            own = work(self.rank, self.size)
        if self.size == 1:
            return own
        counts = self.reduce((np.arange(self.size) == self.rank) * len(own))
        with self.together():
            whole = np.empty((counts.sum(), *own.shape[1:]), own.dtype)
        self.meet()
        with _collective(whole.nbytes):
            self.comm.Allgatherv(np.ascontiguousarray(own), (whole, counts * int(np.prod(own.shape[1:]))))
        return whole

    @functools.cached_property
    def _objects(self) -> Any:
        """Messages of Python objects that may pass 2 GiB. Products never use them."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def reduce(self, values: ArrayLike, operation: str = "SUM") -> Array:
        """`operation` is one of MPI's reductions, or ALLTOALL."""
        if self.size == 1:
            return np.array(values, order="C")
        result = self.begin_reduction(values, operation)
        self.end_reduction()
        traffic.steps += 1
        return result

    def sums_and_maxima(self, summed: list[float], compared: list[float]) -> tuple[Array, Array]:
        """Finds both in one step."""
        both = self.reduce([(value, 0.0) for value in summed] + [(0.0, value) for value in compared], SUM_AND_MAX)
        return both[: len(summed), 0], both[len(summed) :, 1]

    def begin_reduction(self, values: ArrayLike, operation: str) -> Array:
        """The result is ready after `end_reduction`. Any messages but collectives may go meanwhile."""
        check_thread()
        watch, communicator, result = self._watch, self._communicator, np.array(values, order="C")
        if watch and watch.has_unchecked_notes:  # MPI does not survive collectives that differ from rank to rank
            watch.has_unchecked_notes = False
            if self.reduce([watch.digest, -watch.digest], "MAX").sum():
                raise InputError(_DISAGREEMENT)
        watches.using(communicator)
        communicator.begin(operation, result)
        traffic.all_to_alls += operation == "ALLTOALL"
        traffic.collectives += 1
        traffic.collective_bytes += result.nbytes
        return result

    def end_reduction(self) -> None:
        began = time.perf_counter()
        watches.wait(self._communicator, [self._communicator.collective])
        traffic.waited += time.perf_counter() - began

    def _pieces(self, array: Array) -> list[tuple[Array, Any]]:
        if array.nbytes <= MOST_BYTES:
            return [(array, self._byte)] if array.size else []
        raw = np.frombuffer(array.data, np.uint8)
        return [(raw[first : first + MOST_BYTES], self._byte) for first in range(0, len(raw), MOST_BYTES)]

    def send(self, array: Array, runs: Runs) -> list[Request]:
        """Start sending. The mode is synchronous so that MPI does not buffer what nobody has asked for yet."""
        is_watched, start = watches.using(self._communicator), self.comm.Issend
        requests = [start(piece, rank, ARRAYS) for rank, run in runs for piece in self._pieces(array[run])]
        if is_watched:
            self._communicator.sends += requests
        return requests

    def receive(self, array: Array, runs: Runs) -> list[Request]:
        """Start receiving. Messages between two ranks match in the order that they are started."""
        is_watched, start = watches.using(self._communicator), self.comm.Irecv
        pieces = [(piece, rank) for rank, run in runs for piece in self._pieces(array[run])]
        requests = [start(piece, rank, ARRAYS) for piece, rank in pieces]
        traffic.received_bytes += sum([piece[0].nbytes for piece, _ in pieces])
        if is_watched:
            self._communicator.receives += requests
        return requests

    def wait(self, requests: list[Request]) -> None:
        began, communicator = time.perf_counter(), self._communicator
        watches.wait(communicator, requests)
        communicator.sends = list(filter(None, communicator.sends))
        communicator.receives = list(filter(None, communicator.receives))
        traffic.waited += time.perf_counter() - began

    def test(self, requests: list[Request]) -> bool:
        return bool(mpi().Request.Testall(requests))

    def counts_from(self, counts: Array) -> Array:
        """How much each rank has for this one, given how much this one has for each."""
        return self.reduce(np.asarray(counts, np.int64), "ALLTOALL")

    def swap(self, sent: Array, counts: Array, received: Array, received_counts: Array) -> None:
        """Send consecutive runs of `sent` to the ranks in turn, and fill `received` likewise."""
        self.end_swap(self.begin_swap(sent, runs_of(counts), received, runs_of(received_counts)))

    def begin_swap(self, sent: Array, targets: Runs, received: Array, sources: Runs) -> list[Request]:
        """Several can end together, as one step."""
        return self.receive(received, sources) + self.send(sent, targets)

    def end_swap(self, requests: list[Request]) -> None:
        self.wait(requests)
        traffic.steps += 1

    def exchange(self, sent: Array, counts: Array) -> tuple[Array, Array]:
        """`swap` for receivers that do not know what is coming. Returns it, with the count from each rank."""
        if self.size == 1:
            return sent, counts
        received_counts = self.counts_from(counts)
        received = np.empty((received_counts.sum(), *sent.shape[1:]), sent.dtype)
        self.swap(np.ascontiguousarray(sent), counts, received, received_counts)
        return received, received_counts


class Alone(Team):
    """Stands in for a team of just this rank, for work that every rank does all of. It needs no MPI."""

    _watch = None

    def __init__(self, on_node: int = 1) -> None:
        self.rank, self.size, self.on_node = 0, 1, on_node
