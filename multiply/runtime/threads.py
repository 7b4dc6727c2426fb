"""Threads within a rank. The kernels release the GIL, and only the calling thread touches MPI."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from multiply.runtime import forking, items
from multiply.runtime.buffers import allocate
from shared.base.arrays import Array

T = TypeVar("T")

_VALUES_PER_THREAD = 1 << 16  # fewer are not worth another thread
INDEX_VALUES = 32  # that take as long as sorting or screening one block
_TURNS = 16  # that a loop gives MPI, at most
_PATIENCE = 5_000_000  # nanoseconds of polling before a thread sleeps. Most gaps between a solver's loops are shorter
_NO_MAILBOXES = np.empty(0, np.int64)


class _Helper:
    """It is a daemon, as the standard pool takes no work once the main thread has ended."""

    def __init__(self) -> None:
        self.mailbox, self._call = allocate(forking.ENTRIES, np.int64), threading.Lock()
        self.address = self.mailbox.ctypes.data
        self.task: Callable[[int], None] | None = None
        # Compile here: not in a thread that may be cut off at exit, nor while a helper is at work.
        forking.serve(self.mailbox, 0)
        forking.withdraw_all(_NO_MAILBOXES)
        threading.Thread(target=self._help, name="halomul", daemon=True).start()

    def _help(self) -> None:
        while self._call.acquire():
            while forking.serve(self.mailbox, _PATIENCE):
                assert self.task
                self.task(int(self.mailbox[forking.THREAD]))

    def wake(self) -> None:
        self.mailbox[forking.STATE] = forking.EXPECTED
        if self._call.locked():
            self._call.release()


_idle: list[_Helper] = []  # only single list operations touch it, so callers in several threads need no lock
os.register_at_fork(after_in_child=_idle.clear)


@contextlib.contextmanager
def _helpers(count: int) -> Iterator[tuple[list[_Helper], Array]]:
    """Hires up to so many, and the addresses of their mailboxes. They come in the same order each time."""
    hired: list[_Helper] = []
    try:
        with contextlib.suppress(RuntimeError):  # no more can be started, and the caller can do without them
            while len(hired) < count:
                hired.append(next(_popped(_idle), None) or _Helper())
                hired[-1].wake()
        yield hired, np.array([helper.address for helper in hired], np.int64)
    finally:
        for helper in reversed(hired):
            if helper.mailbox[forking.STATE] == forking.EXPECTED:  # or else the wait for it was interrupted
                helper.mailbox[forking.STATE], helper.task = forking.IDLE, None
                _idle.append(helper)


def _popped(chunks: list[T]) -> Iterator[T]:
    """Yields chunks until there are none. Other threads may be taking them too."""
    with contextlib.suppress(IndexError):
        while True:
            yield chunks.pop()


@contextlib.contextmanager
def alone(lock: threading.Lock, refusal: Exception) -> Iterator[None]:
    """Hold the lock, or raise at once if another thread does."""
    if not lock.acquire(blocking=False):
        raise refusal
    try:
        yield
    finally:
        lock.release()


def worthwhile(threads: int, values: int) -> int:
    """How many of these threads to use on so many values."""
    return min(threads, int(values) // _VALUES_PER_THREAD + 1)


def _until_paused(loop: forking.Loop, mailboxes: Array, allowance: int, arguments: tuple[object, ...]) -> bool:
    """Returns whether any items are left."""
    outcome = loop(mailboxes, allowance, arguments)
    if outcome == forking.FAILED:
        raise MemoryError("a thread's scratch space could not be allocated")
    return outcome == forking.PAUSED


def run(loop: forking.Loop, count: int, threads: int, *arguments: object) -> None:
    """A `threaded` function on so many items. It is given these arguments after its first two."""
    if threads == 1:
        _until_paused(loop, _NO_MAILBOXES, items.UNLIMITED, (items.table(count, 1), *arguments))
    else:
        run_with_pauses(loop, count, threads, lambda: arguments)


def run_with_pauses(
    loop: forking.Loop,
    count: int,
    threads: int,
    arguments: Callable[[], tuple[object, ...]],
    progress: Callable[[], bool] | None = None,
) -> None:
    """The arguments are asked for again after each pause. The loop also pauses for `progress`, while that is true."""
    with _helpers(min(threads, count) - 1) as (helpers, mailboxes):
        table = items.table(count, len(helpers) + 1)
        allowance = count // (_TURNS * len(table)) + 1 if progress else items.UNLIMITED
        while _until_paused(loop, mailboxes, allowance, (table, *arguments())):
            if progress and not progress():
                progress, allowance = None, items.UNLIMITED


def _on_all_threads(task: Callable[[int], None], threads: int) -> None:
    """A helper that comes after the calling thread has ended is left out. The task must not raise."""
    with _helpers(threads - 1) as (helpers, mailboxes):
        for helper in helpers:
            helper.task = task
        try:
            forking.offer(mailboxes, forking.IN_PYTHON, 0)
            task(0)
        finally:
            forking.withdraw_all(mailboxes)  # they hold raw addresses, so none may outlive this call


def share_out(work: Callable[[T, int], None], chunks: list[T], threads: int, progress: Callable[[], bool]) -> None:
    """Call `work(chunk, thread)` on every chunk, each thread taking the next one as it comes free.

    `progress` is called between the calling thread's chunks, while it is true.
    """
    left, failures = chunks[::-1], list[BaseException]()

    def drain(thread: int) -> None:
        polling = thread == 0
        try:
            for chunk in _popped(left):
                work(chunk, thread)
                polling = polling and progress()
        except BaseException as error:
            left.clear()
            failures.append(error)

    if min(threads, len(chunks)) > 1:
        _on_all_threads(drain, min(threads, len(chunks)))
    else:
        drain(0)
    if failures:
        raise failures[0]
