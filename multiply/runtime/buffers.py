"""Buffers for values, with a free list of the large ones.

Fresh memory costs a page fault and a clearing, which a solver would otherwise pay again at every step.
"""

import contextlib
import mmap
import weakref

import numpy as np
from numpy.typing import DTypeLike

from shared.base import memory
from shared.base.arrays import Array

_ALIGNMENT = OVERRUN = 64  # bytes; a kernel may load a vector that ends so far past the last value
PAGE_BYTES = (4 << 20) - 2 * _ALIGNMENT  # which leaves room for its padding
_LONG_STEP = 32 << 20  # bytes
_WORTH_RECYCLING = 1 << 17  # bytes; the C library recycles smaller buffers itself
_ALWAYS_IDLE, _MOST_IDLE = 64 << 20, 1 << 30  # bytes. Under the first, unlike sizes would evict each other


class Mapping(mmap.mmap):
    """Memory from the system."""

    address: int


_idle: list[Mapping] = []  # the oldest first. Only single list operations touch it, so threads need no lock
memory.on_shortage.append(_idle.clear)


def allocate(count: int, dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, with room behind for a vector load to overrun."""
    size = int(count) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype)


def _release(most: int) -> None:
    """Leaves so many bytes idle at most."""
    with contextlib.suppress(IndexError):
        while sum(map(len, _idle)) > most:
            _idle.pop(0)


def give_back(*unused: Mapping) -> None:
    _idle.extend(mapping for mapping in unused if len(mapping) <= _MOST_IDLE)
    _release(_MOST_IDLE)


def _fresh(length: int) -> Mapping:
    _release(max(sum(map(len, _idle)) - length, _ALWAYS_IDLE))  # so that idle memory adds little to the peak
    try:
        mapping = Mapping(-1, length, flags=mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError(f"{length:,} bytes could not be allocated") from None
    with contextlib.suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)  # as numpy does for its large arrays
    mapping.address = np.frombuffer(mapping, np.uint8).ctypes.data
    return mapping


def mappings(size: int, least: int, most: int) -> list[Mapping]:
    """Returns memory for `least` buffers of so many bytes, or for up to `most` if that lies idle.

    Lengths are rounded up to a power of two or to a long step, so that they recur. Only what is written takes memory.
    """
    padded, taken = size + 2 * _ALIGNMENT, list[Mapping]()
    length = min(1 << (padded - 1).bit_length(), padded + -padded % _LONG_STEP)
    for mapping in _idle[::-1]:  # the last that were in use may still be in cache
        if len(mapping) == length and len(taken) < max(least, most):
            with contextlib.suppress(ValueError):  # another thread was quicker
                _idle.remove(mapping)
                taken.append(mapping)
    return taken + [_fresh(length) for _ in range(least - len(taken))]


def leased(mapping: Mapping, count: int, dtype: np.dtype, skip: int = 0) -> Array:
    """Returns so many values, after so many bytes. The mapping is given back when they and their views have gone."""
    lease = np.frombuffer(mapping, dtype, count, skip)
    weakref.finalize(lease, give_back, mapping).atexit = False
    return lease


def page_bytes(so_far: int, least: int) -> int:
    """Returns the size of a matrix's next page. There are few sizes, so that one matrix's pages serve the next."""
    size = PAGE_BYTES + 2 * _ALIGNMENT
    while 64 * size <= so_far or size - 2 * _ALIGNMENT < least:
        size *= 8
    return size - 2 * _ALIGNMENT


def recycled(count: int, dtype: np.dtype, align_end: bool = False) -> Array:
    """Returns a buffer as `allocate` does, but not zeroed, and in memory that another has left if there is any."""
    size = int(count) * dtype.itemsize
    if size < _WORTH_RECYCLING:
        return allocate(count, dtype)
    return leased(mappings(size, 1, 1)[0], count, dtype, -size % _ALIGNMENT if align_end else 0)


def for_message(count: int, dtype: np.dtype, what: str) -> Array:
    """Returns a `recycled` buffer, unless the memory is refused. `what` names it in the refusal."""
    memory.require(count * dtype.itemsize, what)
    return recycled(count, dtype)
