"""Threads within a rank. The kernels release the GIL, and only the calling thread touches MPI."""

import contextlib
import itertools
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import numpy as np

from multiply.kernels import raw
from shared.base.arrays import Array
from shared.base.jit import jit

T = TypeVar("T")


_VALUES_PER_THREAD = 1 << 18  # fewer are not worth waking a thread for
_SMALLEST_RANGE = 0.03  # of a thread's work
_PATIENCE = 5_000_000  # nanoseconds of polling before a thread sleeps. Most gaps between a solver's loops are shorter


@jit
def _poll(counter: Array, seen: int, patience: int) -> None:
    end = raw.nanoseconds() + patience
    while counter[0] == seen and raw.nanoseconds() < end:
        raw.give_way()


class _Queue(Generic[T]):
    """Its readers poll for a while without the GIL, as waking a thread can take as long as its work."""

    def __init__(self) -> None:
        self._items, self._count = queue.SimpleQueue[T](), np.zeros(1, np.int64)

    def put(self, item: T) -> None:
        self._items.put(item)
        self._count[0] += 1

    def get(self) -> T:
        seen = int(self._count[0])
        if self._items.empty():
            _poll(self._count, seen, _PATIENCE)
        return self._items.get()


_tasks = _Queue[Callable[[], None]]()
_helpers: list[threading.Thread] = []


def _help() -> None:
    while True:
        _tasks.get()()


def _submit(task: Callable[[], None], count: int) -> None:
    """The helpers are daemons, as the standard pool takes no work once the main thread has ended."""
    _helpers[:] = [helper for helper in _helpers if helper.is_alive()]  # none outlives a fork
    with contextlib.suppress(RuntimeError):  # the caller can do without them
        while len(_helpers) < count:
            _poll(np.zeros(1, np.int64), 0, 0)  # compile it here, not in a thread that may be cut off at exit
            helper = threading.Thread(target=_help, name="halomul", daemon=True)
            helper.start()
            _helpers.append(helper)
    for _ in range(min(count, len(_helpers))):
        _tasks.put(task)


@contextlib.contextmanager
def alone(lock: threading.Lock, refusal: Exception) -> Iterator[None]:
    """Hold the lock, or raise at once if another thread does."""
    if not lock.acquire(blocking=False):
        raise refusal
    try:
        yield
    finally:
        lock.release()


def even_ranges(work: Array, count: int) -> list[tuple[int, int]]:
    """At most `count` ranges of items, with about equal work. `work` is that before each item, and then the total."""
    return _ranges(work, [n / count for n in range(1, count)])


def falling_ranges(work: Array, threads: int, least: float = 0) -> list[tuple[int, int]]:
    """Large ranges and then ever smaller ones, so that threads that take them in turn end together.

    None has much under the `least` work. See Polychronopoulos and Kuck, doi:10.1109/TC.1987.5009495.
    """
    shares, left, smallest = [], 1.0, max(least / max(work[-1] - work[0], 1), _SMALLEST_RANGE / threads)
    while threads > 1 and left >= 2 * smallest:
        left -= max(left / (2 * threads), smallest)
        shares.append(1 - left)
    return _ranges(work, shares)


def _ranges(work: Array, shares: list[float]) -> list[tuple[int, int]]:
    """Cut at these shares of the work."""
    if not shares:
        return [(0, len(work) - 1)]
    inside = work.searchsorted(work[0] + (np.array(shares) * (work[-1] - work[0])).astype(work.dtype))
    return list(itertools.pairwise(sorted({0, *inside.tolist(), len(work) - 1})))


def _popped(items: list[T]) -> Iterator[T]:
    """Until there are none. Other threads may be taking them too."""
    with contextlib.suppress(IndexError):
        while True:
            yield items.pop()


def share_out(
    work: Callable[[T, int], None], chunks: list[T], threads: int, progress: Callable[[], bool] = bool
) -> None:
    """Call `work(chunk, thread)` on every chunk, each thread taking the next one as it comes free."""
    left, helpers = chunks[::-1], min(threads, len(chunks)) - 1

    def drain(thread: int) -> None:
        polling = thread == 0
        for chunk in _popped(left):
            work(chunk, thread)
            polling = polling and progress()

    if helpers < 1:
        drain(0)
        return
    unclaimed, outcomes = [*range(helpers, 0, -1)], _Queue[BaseException | None]()

    def take_part() -> None:
        for thread in _popped(unclaimed):
            try:
                drain(thread)
                outcomes.put(None)
            except BaseException as error:
                outcomes.put(error)

    _submit(take_part, helpers)
    try:
        drain(0)
    finally:
        left.clear()
        running = helpers - len(list(_popped(unclaimed)))
        failures = [outcomes.get() for _ in range(running)]  # they hold raw addresses, so none may outlive this call
    for failure in filter(None, failures):
        raise failure


def by_rows(work: Callable[[int, int], None], offsets: Array, threads: int) -> None:
    """Call `work(first, end)` on ranges of rows, if they hold enough values to share."""
    share_out(lambda part, _: work(*part), falling_ranges(offsets, threads, _VALUES_PER_THREAD), threads)
