"""The items of a compiled loop, such as its rows, as several threads take them.

Each thread has a range of its own, so that it meets the same rows in one loop after another. When that is used up, it
takes from the others' ranges. This is affinity scheduling: Markatos and LeBlanc, doi:10.1109/71.273046.
"""

from collections.abc import Iterator

import numpy as np

from multiply.codegen import raw
from shared.base.arrays import Array
from shared.base.jit import inner, jit

_BATCHES = 128  # in each thread's range
# The table has a line for each thread. Any thread claims batches through its first entries. The others, which are
# some cache lines away, hold the thread's present batch.
_UNCLAIMED, _RANGE_END, _BATCH = range(3)
_NEXT, _BATCH_END, _ALLOWANCE, _IS_PAUSED = range(24, 28)
_LINE = 48
UNLIMITED = -1


@jit
def table(count: int, threads: int) -> Array:
    items = np.zeros((threads, _LINE), np.int64)
    for thread in range(threads):
        items[thread, _UNCLAIMED] = count * thread // threads
        items[thread, _RANGE_END] = count * (thread + 1) // threads
        items[thread, _BATCH] = count // (threads * _BATCHES) + 1
    return items


@inner
def _claim_batch(items: Array, thread: int) -> bool:
    for other in range(thread, thread + len(items)):
        line = items[other % len(items)]
        if line[_UNCLAIMED] < line[_RANGE_END]:
            first = raw.fetch_and_add(raw.address(line, _UNCLAIMED), line[_BATCH])
            if first < line[_RANGE_END]:
                items[thread, _NEXT], items[thread, _BATCH_END] = first, min(first + line[_BATCH], line[_RANGE_END])
                return True
    return False


@inner
def _pause(items: Array) -> None:
    for thread in range(len(items)):
        items[thread, _IS_PAUSED] = True


@inner
def resume(items: Array, allowance: int) -> None:
    """The loop will pause again when any thread has taken so many items."""
    for thread in range(len(items)):
        items[thread, _IS_PAUSED], items[thread, _ALLOWANCE] = False, allowance


@inner
def has_batch(items: Array, thread: int) -> bool:
    """Whether it has claimed items that it has not yet taken."""
    return bool(items[thread, _NEXT] < items[thread, _BATCH_END])


@inner
def any_left(items: Array) -> bool:
    is_left = False
    for thread in range(len(items)):
        is_left |= has_batch(items, thread) or items[thread, _UNCLAIMED] < items[thread, _RANGE_END]
    return is_left


@inner
def taken(items: Array, thread: int) -> Iterator[int]:
    """The items that this thread gets, until there are no more or the loop pauses."""
    line = items[thread]
    while not line[_IS_PAUSED] and (has_batch(items, thread) or _claim_batch(items, thread)):
        line[_NEXT] += 1
        yield line[_NEXT] - 1
        line[_ALLOWANCE] -= 1
        if line[_ALLOWANCE] == 0:
            _pause(items)


@inner
def put_back(items: Array, thread: int) -> None:
    """The item that it took last. The loop pauses, so that its caller can provide what that item needs."""
    items[thread, _NEXT] -= 1
    _pause(items)
