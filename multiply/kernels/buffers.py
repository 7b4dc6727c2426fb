"""Value buffers as the kernels need them."""

import numpy as np
from numpy.typing import DTypeLike

from shared.base.arrays import Array

_ALIGNMENT = 64


def allocate(count: int, dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, with room behind for a vector load to overrun."""
    size = int(count) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype)
