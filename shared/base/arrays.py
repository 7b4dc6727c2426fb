"""Idioms for ragged data kept in flat arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def starts(counts: Array) -> Array:
    """Where each of consecutive runs of these lengths starts, and where the last one ends."""
    result = np.zeros(len(counts) + 1, np.int64)
    np.add.accumulate(counts, dtype=np.int64, out=result[1:])
    return result


def run_totals(values: Array, counts: Array) -> Array:
    """The sum of each run of whole numbers, given how many are in each."""
    return np.diff(starts(values)[starts(counts)])


def ranges(first: Array, counts: Array) -> Array:
    """`arange(f, f + n)` for each pair, concatenated."""
    start = starts(counts)
    return np.arange(start[-1]) + np.repeat(first - start[:-1], counts)


def run_starts(*columns: Array) -> Array:
    """Where each run of equal entries starts, and where the last one ends."""
    new = np.zeros(len(columns[0]) + 1, bool)
    new[[0, -1]] = True
    for column in columns:
        new[1:-1] |= column[1:] != column[:-1]
    return np.flatnonzero(new)


def distinct(values: Array) -> Array:
    """Sorted distinct values. On large integer arrays a plain sort beats `np.unique`'s hashing."""
    ordered = np.sort(values, axis=None)
    return ordered[run_starts(ordered)[:-1]]


def inverse(permutation: Array) -> Array:
    result = np.empty_like(permutation)
    result[permutation] = np.arange(len(permutation), dtype=permutation.dtype)
    return result


def find(table: Array, keys: Array) -> Array:
    """The place of each key in a sorted table; `len(table)` where it is absent."""
    place = np.searchsorted(table, keys)
    if len(table):
        place[table[np.minimum(place, len(table) - 1)] != keys] = len(table)
    return place


def in_parts(count: int, part: int = 1 << 14) -> list[slice]:
    """Cuts up so many atoms. Temporaries should stay small, however many there are."""
    return [slice(first, first + part) for first in range(0, count, part)]


class Narrow:
    """A whole number for each atom of the system, in few bytes.

    Whatever is read from it comes out as int64, so that no arithmetic overflows.
    """

    def __init__(self, values: Array, dtype: type[np.integer] = np.int32) -> None:
        self.stored = values.astype(dtype, copy=False)

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, chosen: Array | list[int] | slice | int) -> Array:
        return self.stored[chosen].astype(np.int64)


def narrowed(cells: Array) -> Array:
    """Small integers in a byte each. Widen them before any arithmetic."""
    return cells.astype(np.int8) if max(cells.max(initial=0), -cells.min(initial=0)) < 128 else cells
