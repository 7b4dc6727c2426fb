"""A rank's rows of a matrix: what stands behind a `Matrix`."""

from dataclasses import dataclass

import numpy as np

from multiply.kernels.buffers import allocate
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
    home: Distribution
    pattern: Pattern
    values: Array

    @classmethod
    def zeros(cls, home: Distribution, pattern: Pattern, dtype: np.dtype) -> "Stored":
        return cls(home, pattern, zero_values(pattern, dtype))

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

    def blocks(self, first: int = 0, end: int | None = None) -> Blocks:
        """A range of rows, named as users name them."""
        return self.pattern.blocks(self.values, first, end)
