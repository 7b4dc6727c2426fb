"""What the benchmarks compare with: this machine's BLAS and its memory."""

import functools

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from multiply.codegen import target
from shared.base.errors import doubt
from tools.emulate import quickest

_GEMM_SIZE = 1500
_STREAMED_BYTES = 1 << 28  # beyond any cache
_BITS_OF_KERNELS = {
    512: ("skylakex", "cooperlake", "sapphirerapids", "zen4", "zen5", "skx"),
    256: ("haswell", "zen", "zen2", "zen3", "sandybridge", "excavator"),
    128: ("nehalem", "prescott", "core2", "penryn", "katmai", "barcelona", "atom"),
}


def gemm_rate(repeats: int = 1, threads: int = 1, dtype: str = "float64") -> float:
    left, right, out = np.ones((3, _GEMM_SIZE, _GEMM_SIZE), dtype)
    with threadpool_limits(threads):
        return 2 * _GEMM_SIZE**3 / quickest(lambda: np.matmul(left, right, out=out), repeats)


@functools.cache
def memory_bandwidth() -> float:
    """Bytes read or written in a second by one core, as in the copy of McCalpin's STREAM."""
    source, copy = np.ones((2, _STREAMED_BYTES), np.uint8)
    return 2 * _STREAMED_BYTES / quickest(lambda: np.copyto(copy, source), 3)


def blas_in_use() -> str:
    """Warns if its kernels are narrower than ours, as every ratio would then flatter us."""
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own

    ours = 8 * target.host().vector_bytes
    found = {
        (info["internal_api"], str(info.get("architecture", "unknown")))
        for info in threadpool_info()
        if info["user_api"] == "blas"
    }
    for _, kernel in found:
        if any(bits < ours and kernel.lower() in names for bits, names in _BITS_OF_KERNELS.items()):
            doubt(
                f"the BLAS runs its {kernel} kernels, which are narrower than our {ours} bits, so the ratios flatter "
                "halomul: unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE for this command"
            )
    rivals = " and ".join(f"{library} with its {kernel} kernels" for library, kernel in sorted(found)) or "unknown"
    return f"BLAS: {rivals}. halomul: vectors of {ours} bits."
