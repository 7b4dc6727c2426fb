"""Value buffers as the kernels need them."""

import numpy as np
from numpy.typing import DTypeLike

from shared.arrays import Array
from shared.errors import InputError

DTYPES = ("float32", "float64", "complex64", "complex128")
_ALIGNMENT = 64


def checked_dtype(dtype: DTypeLike) -> np.dtype:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = repr(dtype)
    if name not in DTYPES:
        raise InputError(f"the dtype must be one of {', '.join(DTYPES)}, not {name}")
    return np.dtype(name)


def allocate(count: int, dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, with room behind for a vector load to overrun."""
    size = int(count) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype)
