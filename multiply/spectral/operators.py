"""Bloch operators: a matrix times vectors that are spread over the ranks as its rows are."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from multiply.codegen import lists
from multiply.runtime.buffers import recycled
from multiply.runtime.threads import run, worthwhile
from multiply.spectral.constants import MOST_COLUMNS
from multiply.spectral.kernels import vector_loops
from multiply.spectral.vectors import VectorHalo
from multiply.storage.blocking import Blocking
from multiply.storage.kernels import keyset, placing
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from multiply.tiles.kernels import vector_lists
from multiply.tiles.kernels.shares import MOST_LINES
from shared.base.arrays import Array, inverse, ranges, run_starts, starts
from shared.space import sites

_NO_SHIFTS = np.empty(0)


def _phases(halo: Array, k: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Returns the phases by image and point, and each site's image."""
    translations, of_site = keyset.labelled(sites.translations(halo) + sites.UNSHIFTED)
    phases = np.exp(2j * np.pi * sites.images(translations) @ k.T)
    return (phases if dtype.kind == "c" else phases.real).astype(dtype), of_site


class Chosen(NamedTuple):
    """Some blocks of a matrix."""

    whole: Stored
    pattern: Pattern
    addresses: Array
    buffers: tuple[Array, ...]  # what those point into

    @classmethod
    def over(cls, a: Stored, threshold: float = 0) -> "Chosen":
        if not threshold:
            return cls(a, a.pattern, a.addresses(), a.buffers())
        kept = ~(a.norms() < threshold)
        return cls(a, a.pattern.selected(kept), a.addresses()[kept], a.buffers())


class _AtSites:
    """The lines of the vectors that each site of a pattern meets, times its phases. Without those, images share."""

    def __init__(self, pattern: Pattern, halo: VectorHalo, columns: int, dtype: np.dtype, k: Array | None) -> None:
        if k is None:
            (places, part_of), phases = sites.atoms_of(pattern.halo), np.empty((0, 0), dtype)
            self._images = np.empty(0, np.uint32)
        else:
            places, part_of = sites.places(pattern.halo), np.arange(len(pattern.halo))
            phases, self._images = _phases(pattern.halo, k, dtype)
        self._phases = np.tile(phases, pattern.columns.classes[-1])  # for all the lines of a site
        self._offsets = columns * starts(pattern.columns.size_at(places))
        self._sources = columns * halo.first_lines(places)
        self._values = recycled(self._offsets[-1], dtype)
        self.addresses = self._values.ctypes.data + dtype.itemsize * self._offsets[part_of]

    def fill(self, vectors: Array, threads: int) -> None:
        """Copies from an extended array that is flat."""
        sources = vectors, self._offsets, self._sources, self._images, self._phases
        run(vector_loops.to_sites, len(self._sources), threads, *sources, self._values)


class Operator:
    """Takes an extended array of vectors, and gives one with a line for each orbital of this rank's rows.

    With `k`, a point for each column, a column is multiplied by Σ exp(2πi k·image) block. The vectors
    are then complex, unless the phases are all ±1. A real matrix takes complex vectors as twice as many real
    ones. With `shifts`, a square matrix has so many times I taken from it for each column. It sends no messages.
    """

    def __init__(self, blocks: Chosen, halo: VectorHalo, columns: int, dtype: np.dtype, k: Array | None = None) -> None:
        a, pattern, addresses, self._buffers = blocks
        self._dtype, self._value_dtype = dtype, a.dtype
        self._at_sites = _AtSites(pattern, halo, columns, dtype, k)
        pairs = np.zeros((len(pattern) + lists.LOOKAHEAD, 2), np.int64)
        pairs[: len(pattern)].T[:] = addresses, self._at_sites.addresses[pattern.labels]

        width = columns * dtype.itemsize // a.dtype.itemsize
        classes = np.array([pattern.rows.class_of_size, pattern.columns.class_of_size])
        heights, depths = (tuple(side.classes.tolist()) for side in (pattern.rows, pattern.columns))
        if a.distribution.tiled and heights[-1] <= MOST_LINES:
            kernels = vector_lists.addresses(heights, width, a.dtype)
        else:
            rare = (pattern.rows.rare_sizes | pattern.columns.rare_sizes) - {width}
            kernels = lists.addresses(heights, depths, (width,), a.dtype, rare)
        self._listed = vector_loops.Listed(
            pattern.table, pairs, kernels, classes, width * starts(pattern.table.heights)
        )
        self._threads = worthwhile(a.distribution.team.default_threads(), pattern.value_count)

    def __call__(self, vectors: Array, shifts: Array = _NO_SHIFTS) -> Array:
        flat, first_values = np.ascontiguousarray(vectors, self._dtype).ravel(), self._listed.first_values
        self._at_sites.fill(flat, self._threads)
        out = np.empty(first_values[-1], self._value_dtype)
        arguments = self._listed, flat.view(out.dtype), shifts, out
        run(vector_loops.multiply_rows, len(first_values) - 1, self._threads, *arguments)
        return out.view(self._dtype).reshape(-1, vectors.shape[1])


class FoldedOperator:
    """An `Operator` that sums over the images once, for a cell so short that each block has many.

    Every rank needs all of the vectors, which takes a step.
    """

    def __init__(self, a: Stored, dtype: np.dtype, k: Array) -> None:
        pattern, self._team = a.pattern, a.distribution.team
        columns, table, addresses = pattern.columns, pattern.table, a.addresses()
        first_row, widest, mask = starts(table.heights), columns.classes[-1], columns.domain.owners.mask
        self._own = ranges(
            widest * (columns.primary & mask), columns.size_at(columns.primary)
        )  # the last tile is padded
        # Columns at the same point share a matrix, and each point has as many slots as the busiest needs.
        points, self._point, counts = np.unique(k, axis=0, return_inverse=True, return_counts=True)
        self._slots, self._slot = int(counts.max()), np.empty(len(k), np.int64)
        self._slot[np.argsort(self._point)] = ranges(np.zeros_like(counts), counts)
        shape = len(points), first_row[-1], widest * len(columns.sizes)
        self._sums = recycled(math.prod(shape), dtype).reshape(shape)
        self._sums[:] = 0
        phases, image_of = _phases(pattern.halo, points, dtype)
        rows, places = pattern.neighbours.rows(), sites.places(pattern.halo)[pattern.labels]
        for first, end in itertools.pairwise(run_starts(rows, places)):  # the images of a block follow each other
            row, left, width = rows[first], widest * (places[first] & mask), table.widths[pattern.labels[first]]
            block = self._sums[:, first_row[row] : first_row[row + 1], left : left + width]
            images = np.empty((end - first, block[0].size), a.dtype)
            placing.copy_from(addresses[first:end], block[0].size * np.arange(end - first + 1), images.ravel())
            summed = (images.T @ phases[image_of[pattern.labels[first:end]]].view(a.dtype)).view(dtype)
            block[:] = summed.T.reshape(block.shape)

    def __call__(self, vectors: Array, shifts: Array = _NO_SHIFTS) -> Array:
        whole = np.zeros((len(self._sums), self._slots, self._sums.shape[2], 1), self._sums.dtype)
        whole[self._point[:, None], self._slot[:, None], self._own, 0] = vectors[: len(self._own)].T
        applied = self._sums[:, None] @ self._team.reduce(whole)
        result = np.ascontiguousarray(applied[self._point, self._slot, :, 0].T)
        if len(shifts):
            result -= shifts * vectors[: len(self._own)]
        return result


def _times(a: Stored, lines: Array, chosen: Array) -> Array:
    """A·V on this rank's rows, in their order. The chosen lines are V's for them."""
    with a.distribution.team.together():
        a = a.converted(np.result_type(a.dtype, lines.real.dtype if lines.dtype.kind in "fc" else a.dtype))
        dtype = np.result_type(a.dtype, np.complex64) if lines.dtype.kind == "c" else a.dtype
        own, result = lines[chosen], np.zeros((a.pattern.table.heights.sum(), lines.shape[1]), dtype)
    halo = VectorHalo(a.distribution, a.pattern)
    for first in range(0, lines.shape[1], MOST_COLUMNS):
        (part,) = halo.extended(np.ascontiguousarray(own[:, first : first + MOST_COLUMNS], dtype))
        result[:, first : first + MOST_COLUMNS] = Operator(Chosen.over(a), halo, part.shape[1], dtype)(part)
    return result


def times_whole_vectors(a: Stored, vectors: Array) -> Array:
    """A·V, where every rank has all of V, a column for each vector, and gets all of the result."""
    distribution, pattern = a.distribution, a.pattern
    own = _times(a, vectors, distribution.own_orbitals(pattern.columns))
    with distribution.team.together():
        result = np.zeros((pattern.rows.sizes.sum(), vectors.shape[1]), own.dtype)
        result[distribution.own_orbitals(pattern.rows)] = own
    return distribution.team.reduce(result)


def _lines_by_row(side: Blocking) -> Array:
    """Where the orbitals of this rank's rows lie, if its atoms are in ascending order."""
    order, sizes = np.argsort(side.primary_atoms), side.size_at(side.primary)
    return ranges(starts(sizes[order])[inverse(order)], sizes)


def times_own_vectors(a: Stored, vectors: Array) -> Array:
    """A·V, where each rank has the lines of its own atoms, in ascending order."""
    return _times(a, vectors, _lines_by_row(a.pattern.columns))[inverse(_lines_by_row(a.pattern.rows))]
