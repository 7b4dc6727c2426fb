"""H and S as sparse matrices at any k, on one pattern and in the order of the dissection."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from multiply.bands import constants
from multiply.bands.dissection import dissected
from multiply.spectral.bloch import BlochSums
from shared.base import memory
from shared.base.arrays import Array, distinct, inverse, ranges


class _Elements(NamedTuple):
    indices: Array
    indptr: Array
    by_layer: list[sparse.coo_array]  # for each matrix: from the phases of its layers to the pattern's values
    strips: list[Array]  # the columns that a few rows have
    in_strip: Array  # by value: its place in its strip, if that is dense


class SparseMatrices:
    """What all k-points share. The last of the matrices is S."""

    def __init__(self, sums: list[BlochSums], fractional: Array) -> None:
        self._sums, first = sums, sums[0].blocks.first
        i, j = (np.concatenate([own.blocks[side] for own in sums]) for side in (0, 1))
        sizes = np.diff(first)
        graph = sparse.csr_array((np.ones(len(i), np.float32), (i, j)), (len(sizes),) * 2)
        atoms, self.fronts = dissected(graph + graph.T, fractional, sizes)
        self.order = ranges(first[atoms], sizes[atoms])  # the caller's orbital for each of ours
        self.fractional = fractional[atoms].repeat(sizes[atoms], axis=0)
        self.factor_values = sum(front.values for front in self.fronts)

    @cached_property
    def elements(self) -> _Elements:
        size, place = len(self.order), inverse(self.order).astype(np.int64)
        memory.require(100 * sum(len(own.values) for own in self._sums), "H and S as sparse matrices")
        listed = [own.elements() for own in self._sums]
        keys = [place[rows] * size + place[columns] for rows, columns, _ in listed]
        pattern = distinct(np.concatenate([*keys, np.arange(size) * (size + 1)]))
        by_layer = [
            sparse.coo_array((own.values, (pattern.searchsorted(own_keys), layers)), (len(pattern), len(own.images)))
            for own, own_keys, (_, _, layers) in zip(self._sums, keys, listed, strict=True)
        ]
        rows, columns = np.divmod(pattern, size)
        indptr, strips, in_strip = rows.searchsorted(np.arange(size + 1)), [], np.empty(len(pattern), np.int32)
        for top in range(0, size, constants.STRIP):
            own = slice(indptr[top], indptr[min(top + constants.STRIP, size)])
            strips.append(distinct(columns[own]))
            in_strip[own] = (rows[own] - top) * len(strips[-1]) + strips[-1].searchsorted(columns[own])
        return _Elements(columns.astype(np.int32), indptr.astype(np.int32), by_layer, strips, in_strip)

    def at(self, spin: int, k: Array, is_real: bool) -> "Pencil":
        def values(number: int) -> Array:
            phases = self._sums[number].phases(k[None])[0]
            return (self.elements.by_layer[number] @ (phases.real if is_real else phases)).reshape(-1)

        return Pencil(self, values(spin), values(-1))


class Pencil:
    """H and S at one k. Vectors are columns."""

    def __init__(self, matrices: SparseMatrices, h: Array, s: Array) -> None:
        self.matrices, self.h, self.s = matrices, h, s
        self.size, self.dtype = len(matrices.order), h.dtype

    @cached_property
    def overlap_size(self) -> float:
        return float(np.abs(self.matrix(self.s).diagonal()).mean())

    @cached_property
    def _strips(self) -> list[Array]:
        """A few rows of H over those of S, made dense, so that the BLAS does the products."""
        elements, strips = self.matrices.elements, []
        for top, columns in zip(range(0, self.size, constants.STRIP), elements.strips, strict=True):
            end = min(top + constants.STRIP, self.size)
            own, strip = slice(*elements.indptr[[top, end]]), np.zeros((2, (end - top) * len(columns)), self.dtype)
            strip[:, elements.in_strip[own]] = self.h[own], self.s[own]
            strips.append(strip.reshape(2, end - top, -1))
        return strips

    def times(self, vectors: Array) -> Array:
        """Returns H·vectors and S·vectors."""
        vectors, out = np.ascontiguousarray(vectors), np.empty((2, *vectors.shape), self.dtype)
        for number, (strip, columns) in enumerate(zip(self._strips, self.matrices.elements.strips, strict=True)):
            top = number * constants.STRIP
            np.matmul(strip, vectors.take(columns, axis=0), out=out[:, top : top + constants.STRIP])
        return out

    def matrix(self, values: Array) -> sparse.csr_array:
        elements = self.matrices.elements
        return sparse.csr_array((values, elements.indices, elements.indptr), (self.size,) * 2)
