"""Value buffers as the kernels need them."""

import contextlib
import mmap
import weakref

import numpy as np
from numpy.typing import DTypeLike

from shared.base import memory
from shared.base.arrays import Array

_ALIGNMENT = 64
PAGE_BYTES = (4 << 20) - 2 * _ALIGNMENT  # with its padding, two of the system's huge pages
_WORTH_RECYCLING = 1 << 17  # bytes; the C library recycles smaller buffers itself
_MOST_IDLE = 1 << 30  # bytes
# So many bytes of small buffers stay idle. Haloes have many sizes, which would else push each other out.
_ALWAYS_IDLE, _SMALL = 48 << 20, 24 << 20
_idle: list[mmap.mmap] = []  # oldest first. Only single list operations touch it, so threads need no lock
memory.on_shortage.append(_idle.clear)


def allocate(count: int, dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, with room behind for a vector load to overrun."""
    size = int(count) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype)


def _idle_bytes() -> int:
    return sum(map(len, _idle.copy()))


def _release(size: int) -> None:
    with contextlib.suppress(IndexError):
        while size > 0:
            size -= len(_idle.pop(0))


def _give_back(mapping: mmap.mmap) -> None:
    if len(mapping) <= _MOST_IDLE:
        _idle.append(mapping)
    _release(_idle_bytes() - _MOST_IDLE)


def _idle_for(size: int, is_brief: bool = False) -> list[mmap.mmap]:
    most = _MOST_IDLE if is_brief else 1.5 * size
    return [mapping for mapping in _idle.copy() if size <= len(mapping) <= most]


def idle_count(size: int) -> int:
    """How many buffers of so many bytes `recycled` could give without new memory."""
    return len(_idle_for(size + 2 * _ALIGNMENT))


def _mapping(size: int, is_brief: bool) -> mmap.mmap:
    for mapping in sorted(_idle_for(size, is_brief), key=len):
        with contextlib.suppress(ValueError):  # another thread was quicker
            _idle.remove(mapping)
            return mapping
    # So that idle memory adds little to the peak, as much is released as is about to be taken.
    small_bytes = sum(length for length in map(len, _idle.copy()) if length <= _SMALL)
    kept = min(small_bytes, _ALWAYS_IDLE) if size <= _SMALL else 0
    _release(min(size, _idle_bytes() - kept))
    step = 1 << size.bit_length() - (1 if is_brief else 3)  # few sizes, so that they recur
    try:
        mapping = mmap.mmap(-1, -(-size // step) * step, flags=mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError(f"{size:,} bytes could not be allocated") from None
    with contextlib.suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)
    return mapping


def page_bytes(so_far: int, least: int) -> int:
    """For the next part of a matrix. There are few sizes, so that the pages of one matrix serve the next."""
    size = PAGE_BYTES + 2 * _ALIGNMENT
    while 64 * size <= so_far or size - 2 * _ALIGNMENT < least:
        size *= 8
    return size - 2 * _ALIGNMENT


def recycled(count: int, dtype: np.dtype, align_end: bool = False, is_brief: bool = False) -> Array:
    """Like `allocate`, but not zeroed, and in memory that an earlier buffer has left if there is any.

    Fresh memory costs a page fault and a clearing, which a solver would pay again at every step. A buffer that
    `is_brief` wastes nothing by lying in a much larger one.
    """
    size = int(count) * dtype.itemsize
    if size < _WORTH_RECYCLING:
        return allocate(count, dtype)
    mapping = _mapping(size + 2 * _ALIGNMENT, is_brief)
    lease = np.frombuffer(mapping, np.uint8)  # every view of the result keeps this array alive
    weakref.finalize(lease, _give_back, mapping).atexit = False
    skip = -size % _ALIGNMENT if align_end else 0
    return lease[skip : skip + size].view(dtype)


def for_message(count: int, dtype: np.dtype, what: str, is_brief: bool) -> Array:
    """`recycled`, if the memory is not refused. `what` names it if it is."""
    memory.require(count * dtype.itemsize, what)
    return recycled(count, dtype, is_brief=is_brief)
