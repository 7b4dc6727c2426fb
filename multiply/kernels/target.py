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
SINGLE_TILE = 24  # orbitals, for real numbers in single precision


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
    """Whole vectors across, in a few passes through the registers. Smaller tiles take longer to list than they save."""
    if dtype.kind == "c":
        return 12
    if dtype == np.float32:
        return SINGLE_TILE
    return 16 if host() == AVX512 else 12
