"""What the code generator needs to know of a processor."""

import contextlib
import functools
import platform
from pathlib import Path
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
_USUAL_CACHES = {1: 48 << 10, 2: 1 << 20, 3: 32 << 20}
SINGLE_TILE = 24  # orbitals, for real numbers in single precision


@functools.cache
def host() -> Target:
    if platform.machine().lower() in ("aarch64", "arm64"):  # all have NEON, though LLVM lists nothing on Apple's
        return NEON
    features = host_features()
    for feature, target in (("+avx512f", AVX512), ("+avx", AVX2)):
        if feature in features:
            return target
    return SSE2


def cache_bytes(level: int, folder: Path = Path("/sys/devices/system/cpu/cpu0/cache")) -> int:
    """Returns the size of a data cache, as Linux gives it, or else a usual one."""
    for entry in sorted(folder.glob("index*")):
        with contextlib.suppress(OSError, ValueError):
            own, kind, size = ((entry / name).read_text().strip() for name in ("level", "type", "size"))
            if int(own) == level and kind != "Instruction" and (kilobytes := int(size.removesuffix("K"))):
                return kilobytes << 10
    return _USUAL_CACHES[level]


def tile_size(dtype: np.dtype) -> int:
    """Returns a size of whole vectors, in a few passes through the registers. Smaller tiles take too long to list."""
    if dtype.kind == "c":
        return 12
    if dtype == np.float32:
        return SINGLE_TILE
    return 16 if host() == AVX512 else 12
