"""Value buffers as the kernels need them."""

import contextlib
import mmap
import weakref

import numpy as np
from numpy.typing import DTypeLike

from shared.base import memory
from shared.base.arrays import Array

_ALIGNMENT = 64
_WORTH_RECYCLING = 1 << 17  # bytes; the C library recycles smaller buffers itself
_MOST_IDLE = 1 << 30  # bytes
_idle: list[mmap.mmap] = []  # oldest first. Only single list operations touch it, so threads need no lock
memory.on_shortage.append(_idle.clear)


def real_of(dtype: np.dtype) -> Array:
    """An empty array of the real dtype, by which compiled code is told that type."""
    return np.empty(0, np.finfo(dtype).dtype)


def allocate(count: int, dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, with room behind for a vector load to overrun."""
    size = int(count) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype)


def _give_back(mapping: mmap.mmap) -> None:
    if len(mapping) <= _MOST_IDLE:
        _idle.append(mapping)
    with contextlib.suppress(IndexError):
        while sum(map(len, _idle.copy())) > _MOST_IDLE:
            _idle.pop(0)


def _mapping(size: int) -> mmap.mmap:
    for mapping in sorted(_idle.copy(), key=len):
        if size <= len(mapping) <= 2 * size:
            with contextlib.suppress(ValueError):  # another thread was quicker
                _idle.remove(mapping)
                return mapping
    try:
        mapping = mmap.mmap(-1, size + size // 4, flags=mmap.MAP_PRIVATE)  # with room for a later, larger matrix
    except OSError:
        raise MemoryError(f"{size:,} bytes could not be allocated") from None
    with contextlib.suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)
    return mapping


def recycled(count: int, dtype: np.dtype, align_end: bool = False) -> Array:
    """Like `allocate`, but not zeroed, and in memory that an earlier buffer has left if there is any.

    Fresh memory costs a page fault and a clearing, which a solver would pay again at every step.
    """
    size = int(count) * dtype.itemsize
    if size < _WORTH_RECYCLING:
        return allocate(count, dtype)
    mapping = _mapping(size + 2 * _ALIGNMENT)
    lease = np.frombuffer(mapping, np.uint8)  # every view of the result keeps this array alive
    weakref.finalize(lease, _give_back, mapping).atexit = False
    skip = -size % _ALIGNMENT if align_end else 0
    return lease[skip : skip + size].view(dtype)
