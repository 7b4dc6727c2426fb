"""Uniform k-grids, as by Monkhorst and Pack, doi:10.1103/PhysRevB.13.5188, and Fourier sums over them.

Along an axis with n points, k = (m + offset) / n for m from 0 to n − 1.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared.base.arrays import Array, run_starts


def counts_for(length: float, heights: Array) -> Array:
    """Returns the points along each axis for a supercell this long. `heights` are infinite where nothing varies."""
    return np.maximum(np.ceil(length / heights - 1e-9), 1).astype(int)


@dataclass(frozen=True, eq=False)
class Grid:
    counts: Array
    offsets: Array  # of the first point from Γ, in steps: 0 or ½ along each axis
    has_time_reversal: bool  # then −k has the conjugate states of k, and only one of the two is taken

    @property
    def size(self) -> int:
        return math.prod(self.counts.tolist())

    @cached_property
    def _standing_in(self) -> Array:
        """The number of the point that is taken for each point of the whole grid."""
        own = np.arange(self.size)
        if not self.has_time_reversal:
            return own
        indices = np.indices(tuple(self.counts)).reshape(3, -1)
        mirrored = -(indices + np.rint(2 * self.offsets[:, None]).astype(int)) % self.counts[:, None]
        return np.minimum(own, np.ravel_multi_index(tuple(mirrored), tuple(self.counts)))

    @cached_property
    def _taken(self) -> tuple[Array, Array]:
        shares = np.bincount(self._standing_in)
        numbers = np.flatnonzero(shares)
        return np.column_stack(np.unravel_index(numbers, tuple(self.counts))), shares[numbers] / self.size

    @property
    def weights(self) -> Array:
        return self._taken[1]

    @cached_property
    def points(self) -> Array:
        return (self._taken[0] + self.offsets) / self.counts

    def whole(self, values: Array) -> Array:
        """Goes from values by point to values by the three indices of the whole grid."""
        return values[np.unique(self._standing_in, return_inverse=True)[1]].reshape(*self.counts, *values.shape[1:])

    def taken(self, whole: Array) -> Array:
        """The way back."""
        return whole[tuple(self._taken[0].T)]

    def fourier_sizes(self, values: Array) -> Array:
        """Returns the sizes, by cell, of the Fourier terms of functions that are given by point."""
        return np.abs(np.fft.fftn(self.whole(values), axes=(0, 1, 2))) / self.size

    def _planes(self, batches: Iterable[tuple[slice, Array]], values: int) -> Iterator[tuple[int, Array]]:
        """Weighted matrices, by the planes of equal first index, with zeros for the points that are not given."""
        plane, current = np.zeros((*self.counts[1:], values), complex), None
        for own, matrices in batches:
            indices, weighted = self._taken[0][own], self.weights[own, None] * matrices.reshape(len(matrices), values)
            for first, end in itertools.pairwise(run_starts(indices[:, 0])):
                if current is not None and current != indices[first, 0]:
                    yield current, plane
                    plane[:] = 0
                current = int(indices[first, 0])
                plane[indices[first:end, 1], indices[first:end, 2]] = weighted[first:end]
        if current is not None:
            yield current, plane

    def cell_sums(
        self, batches: Iterable[tuple[slice, Array]], cells: tuple[Array, ...], shape: tuple[int, int]
    ) -> Array:
        """Σ weight·exp(−2πi k·R)·M(k) over some points, given in order, for every R made of these cells by axis.

        The sum is taken one axis at a time, so that only one plane of the grid is held.
        """
        if self.size == 1:
            ((_, matrix),) = batches
            return matrix
        values, counts = math.prod(shape), [len(own) for own in cells]
        phases = [
            np.exp(-2j * np.pi * np.outer(own, (np.arange(count) + offset) / count))
            for own, count, offset in zip(cells, self.counts, self.offsets, strict=True)
        ]
        summed = {
            layer: phases[1] @ (phases[2] @ plane).reshape(self.counts[1], counts[2] * values)
            for layer, plane in self._planes(batches, values)
        }
        stacked = np.reshape(list(summed.values()), (len(summed), counts[1] * counts[2] * values))
        sums = (phases[0][:, list(summed)] @ stacked).reshape(math.prod(counts), *shape)
        return np.ascontiguousarray(sums.real) if self.has_time_reversal else sums
