"""A rank's rows of a matrix: what stands behind a `Matrix`."""

import threading
from dataclasses import dataclass

import numpy as np

from multiply.runtime.buffers import allocate, recycled
from multiply.runtime.threads import worthwhile
from multiply.storage.distribution import Distribution
from multiply.storage.kernels import blockwise, placing
from multiply.storage.kernels.measuring import Addressed
from multiply.storage.pattern import Pattern
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError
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

    def description(self) -> str:
        pattern, rows, columns = self.pattern, self.pattern.rows.sizes, self.pattern.columns.sizes
        return (
            f"<Matrix: {rows.sum():,}×{columns.sum():,} {self.dtype} in blocks of {rows}×"
            f"{columns}; rank {self.distribution.team.rank} holds {len(pattern):,} blocks in "
            f"{len(pattern.rows.primary):,} rows, {memory.format_bytes(pattern.value_count * self.dtype.itemsize)}>"
        )

    def require_square(self, what: str) -> None:
        if not self.pattern.rows.matches(self.pattern.columns):
            raise InputError(f"{what} needs the same block sizes along rows and columns, unlike {self.description()}")

    def values_as(self, dtype: np.dtype) -> Array:
        """They are copied only if need be."""
        if dtype == self.dtype:
            return self.values
        values = zero_values(self.pattern, dtype)
        values[:] = self.values
        return values

    def converted(self, dtype: np.dtype) -> "Stored":
        return self if dtype == self.dtype else Stored(self.distribution, self.pattern, self.values_as(dtype))

    def threads(self) -> int:
        """Returns the threads for a loop over its values."""
        return worthwhile(self.distribution.team.default_threads(), self.pattern.value_count)

    def expose(self) -> Array:
        """The values, for writing to."""
        self.known_norms, self.exposed = None, True
        return self.values

    def norms(self) -> Array:
        """Returns the norm of each block. They are kept for as long as the values cannot change."""
        if self.known_norms is not None:
            return self.known_norms
        norms = placing.norms(self.values, self.pattern.block_offsets())
        self.known_norms = None if self.exposed else norms
        return norms

    def addresses(self) -> Array:
        """Returns those of the blocks, which are to be read through `codegen.forms`."""
        return blockwise.block_offsets(self.pattern.table, self.values.ctypes.data, self.values.itemsize)[:-1]

    def addressed(self) -> Addressed:
        """Returns the blocks for loops that need not be given the addresses of values that are in order."""
        return Addressed(self.pattern.table, np.empty(0, np.int64), self.values)

    def buffers(self) -> tuple[Array, ...]:
        """What the addresses point into. Whoever keeps those must keep these."""
        return (self.values,)

    def blocks(self, first: int = 0, end: int | None = None) -> Blocks:
        """A range of rows, named as users name them."""
        return self.pattern.blocks(self.values, first, end)


class Scattered(Stored):
    """Blocks that stay where a screened product formed them, until somebody asks for the values in order.

    Products, sums, traces and vectors go by addresses, so most of a solver's matrices are never copied.
    """

    def __init__(
        self, distribution: Distribution, pattern: Pattern, addresses: Array, norms: Array, pages: tuple[Array, ...]
    ) -> None:
        self.distribution, self.pattern, self.known_norms = distribution, pattern, norms
        self._addresses: Array | None = addresses  # None once the one page holds the values in order
        self._pages, self._lock = pages, threading.Lock()

    @property
    def dtype(self) -> np.dtype:
        return self._pages[0].dtype

    @property
    def values(self) -> Array:
        with self._lock:
            if self._addresses is not None:
                count = self.pattern.value_count
                memory.require(count * self.dtype.itemsize, f"a matrix of {len(self.pattern):,} blocks")
                in_order = recycled(count, self.dtype, align_end=True)
                placing.copy_from(self._addresses, self.pattern.block_offsets(), in_order)
                self.values = in_order
            return self._pages[0]

    @values.setter
    def values(self, values: Array) -> None:
        self._pages, self._addresses = (values,), None

    def addresses(self) -> Array:
        return super().addresses() if self._addresses is None else self._addresses

    def addressed(self) -> Addressed:
        addresses = self._addresses
        return super().addressed() if addresses is None else Addressed(self.pattern.table, addresses, self._pages[0])

    def buffers(self) -> tuple[Array, ...]:
        return self._pages
