"""A set of small integers that gives them back in order, for compiled code.

It is a bitmap and a list of the words in use, so emptying it costs its size, not its range.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64
from numba.extending import intrinsic

from shared.base.arrays import Array
from shared.base.jit import anywhere, inner


@intrinsic
def _trailing_zeros(typing_context: Any, bits: Any) -> Any:
    return int64(int64), lambda context, builder, signature, values: builder.cttz(values[0], ir.IntType(1)(0))


@anywhere
def empty(labels: int) -> tuple[Array, Array]:
    return np.zeros(labels // 64 + 1, np.int64), np.empty(labels // 64 + 2, np.int64)


@inner
def add(bits: Array, words: Array, used: int, label: int) -> int:
    """Returns the new number of words in use."""
    word = np.uint64(label >> 6)
    words[np.uint64(used)] = word
    used += bits[word] == 0
    bits[word] |= 1 << (label & 63)
    return used


@inner
def drain(bits: Array, words: Array, used: int, out: Array) -> int:
    """Move the labels to `out` in ascending order, and count them."""
    gap = 1
    while gap < used // 9:
        gap = 3 * gap + 1
    while gap:  # Shell's sort: the words are few and nearly in order
        for n in range(gap, used):
            word, m = words[n], n
            while m >= gap and words[m - gap] > word:
                words[m] = words[m - gap]
                m -= gap
            words[m] = word
        gap //= 3
    count = 0
    for n in range(used):
        rest = bits[words[n]]
        bits[words[n]] = 0
        while rest:
            out[np.uint64(count)] = 64 * words[n] + _trailing_zeros(rest)
            rest &= rest - 1
            count += 1
    return count
