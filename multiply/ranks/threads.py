"""Threads within a rank. The kernels release the GIL, and only the calling thread touches MPI."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from shared.base.arrays import Array


@functools.cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="halomul")


def share_out(
    work: Callable[[Array, int], None], chunks: list[Array], threads: int, progress: Callable[[], bool]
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
