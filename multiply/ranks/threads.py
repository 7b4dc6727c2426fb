"""Threads within a rank. The kernels release the GIL, and only the calling thread touches MPI."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from shared.base.arrays import Array

T = TypeVar("T")


@functools.cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="halomul")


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
    if count == 1:
        return [(0, len(work) - 1)]
    inside = np.searchsorted(work, np.linspace(work[0], work[-1], count + 1)[1:-1])
    return list(itertools.pairwise(sorted({0, *inside.tolist(), len(work) - 1})))


def share_out(
    work: Callable[[T, int], None], chunks: list[T], threads: int, progress: Callable[[], bool] = bool
) -> None:
    """Call `work(chunk, thread)` on every chunk, each thread taking the next one as it comes free."""
    queue = chunks[::-1]

    def drain(thread: int) -> None:
        polling = thread == 0
        while True:
            try:
                chunk = queue.pop()
            except IndexError:
                return
            work(chunk, thread)
            polling = polling and progress()

    helpers = [_pool(threads - 1).submit(drain, n) for n in range(1, min(threads, len(chunks)))]
    try:
        drain(0)
    finally:
        queue.clear()
        for helper in helpers:  # they hold raw addresses, so none may outlive this call
            helper.result()
