"""Numbers that look random, from splitmix64: Steele, Lea and Flood, doi:10.1145/2660193.2660195."""

import numpy as np

from shared.base.arrays import Array
from shared.base.jit import inner, jit

_STEP = np.uint64(0x9E3779B97F4A7C15)


@inner
def mixed(word: int | np.uint64) -> np.uint64:
    """Every bit depends on all of the word's."""
    bits = np.uint64(word)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def scrambled(words: Array) -> Array:
    """Mixes an array of words of 64 bits, without compiled code."""
    bits = (words.view(np.uint64) + np.uint64(1)) * _STEP
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits ^ bits >> np.uint64(27)).view(np.int64)


def checksum_by_line(*columns: Array) -> Array:
    result = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        result = scrambled(result ^ (column.view(np.int64) if column.dtype == float else column))
    return result


def checksum(*columns: Array) -> int:
    """It does not depend on the order of the lines, so the checksums of shares can be joined by exclusive or."""
    return int(np.bitwise_xor.reduce(checksum_by_line(*columns)))


@jit
def signs(positions: Array, columns: int) -> Array:
    """A line of at most 64 for each of these positions in the sequence, whichever others are asked for."""
    result = np.empty((len(positions), columns), np.int8)
    for n, position in enumerate(positions):
        bits = np.int64(mixed(np.uint64(position) * _STEP))
        for column in range(columns):
            result[n, column] = 1 - 2 * (bits >> column & 1)
    return result
