"""A matrix times vectors that are spread over the ranks as its rows are."""

import itertools

import numpy as np

from multiply.kernels import blockwise, lists
from multiply.kernels.buffers import allocate
from multiply.ranks.neighbours import Message
from multiply.ranks.threads import by_rows
from multiply.storage.blocking import Blocking
from multiply.storage.stored import Stored
from shared.base.arrays import Array, distinct, ranges, run_starts, run_totals, starts
from shared.space import sites

MOST_COLUMNS = 32


def _phases(halo: Array, k: Array, dtype: np.dtype) -> Array:
    """By site and point."""
    translations, of_site = np.unique(sites.translations(halo), return_inverse=True)
    phases = np.exp(2j * np.pi * sites.images(translations + sites.UNSHIFTED) @ k.T)
    return (phases if dtype.kind == "c" else phases.real).astype(dtype)[of_site]


def column_dots(left: Array, right: Array) -> Array:
    """This rank's share of the real part of each pair of columns' inner product, in double precision."""
    dtype = np.result_type(left, right)
    reals = (np.ascontiguousarray(side, dtype).view(np.finfo(dtype).dtype) for side in (left, right))
    return blockwise.column_dots(*reals).reshape(left.shape[1], -1).sum(axis=1)


class Operator:
    """Takes and gives arrays with a line for each orbital of this rank's rows, in their order.

    With `k`, a point for each column, a column is multiplied by Σ exp(2πi k·image) block. The vectors
    are then complex, unless the phases are all ±1. A real matrix takes complex vectors as twice as many real
    ones. Blocks under the threshold are passed over.
    """

    def __init__(self, a: Stored, columns: int, dtype: np.dtype, k: Array | None = None, threshold: float = 0) -> None:
        pattern, addresses = a.pattern, a.addresses()
        if threshold:
            kept = ~(a.norms() < threshold)
            pattern, addresses = pattern.selected(kept), addresses[kept]
        self._a, self._dtype, self._pattern, self._buffers = a, dtype, pattern, a.buffers()
        self._plan_exchange(pattern.columns, sites.places(pattern.halo))
        widths = pattern.table.widths
        self._phases = None if k is None else np.repeat(_phases(pattern.halo, k, dtype), widths, axis=0)
        self._at_sites = allocate(len(self._lines) * columns, dtype).reshape(-1, columns)
        self._pairs = np.zeros((len(pattern) + lists.LOOKAHEAD, 2), np.int64)
        self._pairs[: len(pattern), 0] = addresses
        self._pairs[: len(pattern), 1] = (
            self._at_sites.ctypes.data + columns * dtype.itemsize * starts(widths)[pattern.labels]
        )

        self._width = columns * dtype.itemsize // a.dtype.itemsize
        heights, depths = (tuple(side.classes.tolist()) for side in (pattern.rows, pattern.columns))
        rare = (pattern.rows.rare_sizes | pattern.columns.rare_sizes) - {self._width}
        self._kernels = lists.addresses(heights, depths, (self._width,), a.dtype, rare)

    def _plan_exchange(self, blocking: Blocking, site_places: Array) -> None:
        """Which of its own lines this rank sends, and where each site's lines are among own and received ones."""
        team, sizes = self._a.distribution.team, blocking.size_at
        own_start, remote = starts(sizes[blocking.primary]), distinct(site_places)
        remote = remote[blocking.owner_at[remote] != team.rank]
        by_owner = np.argsort(blocking.owner_at[remote], kind="stable")
        counts = np.bincount(blocking.owner_at[remote], minlength=team.size)
        asked, asked_counts = remote, counts
        if team.size > 1:
            with team.deferring_if_not_yet():
                ((asked, asked_counts),) = self._a.distribution.neighbours.exchange(Message(remote[by_owner], counts))
        self._sent = ranges(own_start[blocking.row_of(asked)], sizes[asked])
        remote_start = starts(sizes[remote[by_owner]])
        self._counts = run_totals(sizes[asked], asked_counts), np.diff(remote_start[starts(counts)])

        first = np.zeros(len(remote) + 1, np.int64)
        first[by_owner] = own_start[-1] + remote_start[:-1]
        rows = blocking.row_of(site_places)
        first = np.where(rows < len(blocking.primary), own_start[rows], first[np.searchsorted(remote, site_places)])
        self._lines = ranges(first, sizes[site_places])

    def __call__(self, vectors: Array) -> Array:
        team, pattern = self._a.distribution.team, self._pattern
        vectors = vectors.astype(self._dtype, copy=False)
        if team.size > 1:
            received = np.empty((self._counts[1].sum(), vectors.shape[1]), self._dtype)
            team.swap(vectors[self._sent], self._counts[0], received, self._counts[1])
            vectors = np.concatenate([vectors, received])
        np.take(vectors, self._lines, axis=0, out=self._at_sites, mode="clip")
        if self._phases is not None:
            self._at_sites *= self._phases
        out = np.zeros(pattern.table.heights.sum() * self._width, self._a.dtype)
        classes = pattern.rows.class_of_size, pattern.columns.class_of_size
        arguments = pattern.table, self._pairs, self._kernels, classes, self._width, out
        by_rows(
            lambda first, end: lists.multiply_lists(first, end, *arguments),
            pattern.table.offset,
            team.default_threads(),
        )
        return out.view(self._dtype).reshape(-1, vectors.shape[1])


class FoldedOperator:
    """An `Operator` that sums over the images once, for a cell so short that each block has many."""

    def __init__(self, a: Stored, dtype: np.dtype, k: Array) -> None:
        pattern, self._team = a.pattern, a.distribution.team
        columns, table, offsets = pattern.columns, pattern.table, pattern.block_offsets()
        first_column, first_row = starts(columns.size_at), starts(table.heights)
        self._own = ranges(first_column[columns.primary], columns.size_at[columns.primary])
        self._sums = np.zeros((len(k), first_row[-1], first_column[-1]), dtype)
        phases = _phases(pattern.halo, k, dtype)
        rows, places = pattern.neighbours.rows(), sites.places(pattern.halo)[pattern.labels]
        for first, end in itertools.pairwise(run_starts(rows, places)):  # the images of a block lie side by side
            row, place = rows[first], places[first]
            images = a.values[offsets[first] : offsets[end]].reshape(end - first, -1)
            summed = (images.T @ phases[pattern.labels[first:end]].view(a.dtype)).view(dtype)
            block = self._sums[:, first_row[row] : first_row[row + 1], first_column[place] : first_column[place + 1]]
            block[:] = summed.T.reshape(block.shape)

    def __call__(self, vectors: Array) -> Array:
        whole = np.zeros((vectors.shape[1], self._sums.shape[2], 1), self._sums.dtype)
        whole[:, self._own, 0] = vectors.T
        return np.ascontiguousarray((self._sums @ self._team.reduce(whole))[:, :, 0].T)


def times_whole_vectors(a: Stored, vectors: Array) -> Array:
    """A·V, where every rank has all of V, a column for each vector, and gets all of the result."""
    distribution, pattern = a.distribution, a.pattern
    with distribution.team.together():
        a = a.converted(np.result_type(a.dtype, vectors.real.dtype if vectors.dtype.kind in "fc" else a.dtype))
        dtype = np.result_type(a.dtype, np.complex64) if vectors.dtype.kind == "c" else a.dtype
        own, rows = vectors[distribution.own_orbitals(pattern.columns)], distribution.own_orbitals(pattern.rows)
        result = np.zeros((pattern.rows.sizes.sum(), vectors.shape[1]), dtype)
    for first in range(0, vectors.shape[1], MOST_COLUMNS):
        part = np.ascontiguousarray(own[:, first : first + MOST_COLUMNS])
        result[rows, first : first + MOST_COLUMNS] = Operator(a, part.shape[1], dtype)(part)
    return distribution.team.reduce(result)
