"""Bloch sums: from a distributed matrix to dense ones at k-points."""

import math
from typing import NamedTuple

import numpy as np

from multiply.spectral import constants
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array, ranges, starts
from shared.base.jit import jit
from shared.space import sites


class Placed(NamedTuple):
    """Blocks in a stack of dense matrices."""

    i: Array
    j: Array
    layers: Array
    first: Array  # by atom: its first orbital
    top: Array  # and its first row in the stack, which may lack the rows of other ranks


@jit
def _add_blocks(blocks: Placed, values: Array, phases: Array, targets: Array, out: Array) -> None:
    """Adds the blocks of each layer, times its phase, to the matrix of `out` that is its target."""
    offset = 0
    for n in range(len(blocks.i)):
        layer, left, width = (
            blocks.layers[n],
            blocks.first[blocks.j[n]],
            blocks.first[blocks.j[n] + 1] - blocks.first[blocks.j[n]],
        )
        for row in range(blocks.top[blocks.i[n]], blocks.top[blocks.i[n] + 1]):
            for column in range(width):
                out[targets[layer], row, left + column] += phases[layer] * values[offset + column]
            offset += width


class BlochSums:
    """A square matrix, whole on every rank, or a rank's own rows of it. Only making a whole one sends messages."""

    def __init__(self, stored: Stored, is_whole: bool = True) -> None:
        team, pattern = stored.distribution.team, stored.pattern
        i = np.repeat(pattern.rows.primary_atoms, np.diff(pattern.start))
        j = pattern.halo_atoms()[pattern.labels]
        translations, layers = np.unique(sites.translations(pattern.halo), return_inverse=True)
        layers, self.values, heights = layers[pattern.labels], stored.values, np.asarray(pattern.rows.sizes)
        first = starts(heights)
        if not is_whole:
            heights = heights * np.isin(np.arange(len(heights)), pattern.rows.primary_atoms)
        elif team.size > 1:
            size = int(team.reduce(stored.values.nbytes + 24 * len(pattern)))
            with team.together():
                memory.require(3 * size, "the whole matrix on every rank")
            shares = team.share((i, j, translations[layers], stored.values))
            i, j, translations, self.values = map(np.concatenate, zip(*shares, strict=True))
            translations, layers = np.unique(translations, return_inverse=True)

        self.blocks = Placed(i, j, layers, first, starts(heights))
        self.images = sites.images(translations + sites.UNSHIFTED)  # by layer, between wrapped positions
        self.axes = np.abs(self.images).max(axis=0, initial=0) > 0  # along which the sums depend on k
        self.orbitals, self.is_real = int(self.blocks.first[-1]), stored.dtype.kind != "c"

        self._stack, count, self._shape = None, len(self.images), (int(heights.sum()), self.orbitals)
        dtype = np.result_type(stored.dtype, np.float64)
        is_worth_it = count > 1 or self.orbitals <= constants.STACKED_ORBITALS
        if is_worth_it and 0 < count * math.prod(self._shape) * dtype.itemsize <= constants.STACKED_BYTES:
            stack = np.zeros((count, *self._shape), dtype)
            _add_blocks(self.blocks, self.values, np.ones(count), np.arange(count), stack)
            self._stack = stack.reshape(count, -1)

    def phases(self, points: Array) -> Array:
        """Returns them by point and layer. A grid has few values along an axis, so few exponentials are needed."""
        phases = np.ones((len(points), len(self.images)), complex)
        for axis in np.flatnonzero(self.axes):
            values, of_point = np.unique(points[:, axis], return_inverse=True)
            phases *= np.exp(2j * np.pi * np.outer(values, self.images[:, axis]))[of_point]
        return phases

    def elements(self) -> tuple[Array, Array, Array]:
        """Returns the row, the column and the layer of each of the `values`."""
        i, j, layers, first, _ = self.blocks
        heights, widths = np.diff(first)[i], np.diff(first)[j]
        by_row = widths.repeat(heights)
        rows, columns = ranges(first[i], heights).repeat(by_row), ranges(first[j].repeat(heights), by_row)
        return rows, columns, layers.repeat(heights * widths)

    def at(self, points: Array, real: bool = False) -> Array:
        """Σ exp(2πi k·image) block for each k, in double precision. `real` is a promise that they are."""
        phases = self.phases(points)
        phases = np.ascontiguousarray(phases.real) if real else phases
        out = np.zeros((len(points), *self._shape), phases.dtype)
        if self._stack is None:
            for own, matrix in zip(phases, out, strict=True):
                _add_blocks(self.blocks, self.values, own, np.zeros(len(own), np.int64), matrix[None])
        elif self.is_real and not real:
            out.real, out.imag = (np.concatenate([phases.real, phases.imag]) @ self._stack).reshape(2, *out.shape)
        else:
            np.matmul(phases, self._stack, out=out.reshape(len(points), -1))
        return out
