"""A rank's rows of a matrix: what stands behind a `Matrix`."""

from dataclasses import dataclass

import numpy as np

from multiply.kernels import placing
from multiply.kernels.buffers import allocate, real_of
from multiply.storage.distribution import Distribution
from multiply.storage.pattern import Pattern
from shared.base import memory
from shared.base.arrays import Array
from shared.blocks import Blocks


def zero_values(pattern: Pattern, dtype: np.dtype) -> Array:
    """Call it inside `together`, as the memory may be refused."""
    memory.require(pattern.value_count * dtype.itemsize, f"a matrix of {len(pattern):,} blocks")
    return allocate(pattern.value_count, dtype)


@dataclass(eq=False)
class Stored:
    distribution: Distribution
    pattern: Pattern
    values: Array
    known_norms: Array | None = None
    exposed: bool = False  # someone else may write to the values at any time
    pattern_name: tuple[int, bytes] | None = None  # an epoch and a digest, the same on every rank

    @classmethod
    def zeros(cls, distribution: Distribution, pattern: Pattern, dtype: np.dtype) -> "Stored":
        return cls(distribution, pattern, zero_values(pattern, dtype))

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def values_as(self, dtype: np.dtype) -> Array:
        """Copied only if need be."""
        if dtype == self.dtype:
            return self.values
        values = zero_values(self.pattern, dtype)
        values[:] = self.values
        return values

    def converted(self, dtype: np.dtype) -> "Stored":
        return self if dtype == self.dtype else Stored(self.distribution, self.pattern, self.values_as(dtype))

    def expose(self) -> Array:
        """The values, for writing to."""
        self.known_norms, self.exposed = None, True
        return self.values

    def norms(self) -> Array:
        """Of each block. They are kept for as long as the values cannot change."""
        if self.known_norms is not None:
            return self.known_norms
        norms = placing.norms(self.values, self.pattern.block_offsets(), real_of(self.dtype))
        self.known_norms = None if self.exposed else norms
        return norms

    def addresses(self) -> Array:
        """Of each block."""
        return self.values.ctypes.data + self.values.itemsize * self.pattern.block_offsets()[:-1]

    def blocks(self, first: int = 0, end: int | None = None) -> Blocks:
        """A range of rows, named as users name them."""
        return self.pattern.blocks(self.values, first, end)
