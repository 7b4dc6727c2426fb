"""What the code generator needs to know of a processor."""

import functools
import platform
from typing import NamedTuple

import numpy as np

from shared.base.cache import host_features


class Target(NamedTuple):
    vector_bytes: int
    registers: int


SSE2 = Target(16, 16)
NEON = Target(16, 32)
AVX2 = Target(32, 16)
AVX512 = Target(64, 32)
_AVX512_TILE, _COMPLEX_TILE = 16, 12


@functools.cache
def host() -> Target:
    if platform.machine().lower() in ("aarch64", "arm64"):  # all have NEON, though LLVM lists nothing on Apple's
        return NEON
    features = host_features().split(",")
    for feature, target in (("+avx512f", AVX512), ("+avx", AVX2)):
        if feature in features:
            return target
    return SSE2


def tile_size(dtype: np.dtype) -> int:
    """Three vectors across: four or eight rows of those fill the registers. With 512 bits that is too coarse."""
    size = _AVX512_TILE if host() == AVX512 else 3 * AVX2.vector_bytes // np.finfo(dtype).dtype.itemsize
    return _COMPLEX_TILE if dtype.kind == "c" else size
