"""Neighbour search with periodic images, in time proportional to the rows asked for."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shared.base import labelset, memory
from shared.base.arrays import Array, distinct, run_starts, starts
from shared.base.errors import InputError, positive
from shared.base.jit import inner, jit
from shared.space import sites
from shared.space.geometry import Space
from shared.space.lattice import Lattice, nearest_squared
from shared.space.partitions import Grid, Order, Partitions

TOLERANCE = 1e-8
MOST_LABELS = 2**31 - 1
_MARK, _ADD, _LIST = range(3)  # what a sweep does with each row's neighbours


@inner
def within(distance_squared: float, cutoff: float) -> bool:
    """The one test of a pair against a cut-off. A pair at exactly the cut-off is outside."""
    reach = max(cutoff - TOLERANCE, 0.0)
    return distance_squared < reach * reach


@jit
def each_within(start: Array, labels: Array, centres: Array, points: Array, lattice: Lattice, cutoff: float) -> Array:
    """Which of some rows' neighbours lie within a cut-off."""
    result = np.empty(len(labels), np.bool_)
    for row in range(len(centres)):
        x, y, z = centres[row, 0], centres[row, 1], centres[row, 2]
        for n in range(start[row], start[row + 1]):
            site = labels[n]
            squared = nearest_squared(lattice, points[site, 0] - x, points[site, 1] - y, points[site, 2] - z)
            result[n] = within(squared, cutoff)
    return result


def require_positions(geometry: Space) -> None:
    if not geometry.placed:
        raise InputError("a cut-off needs positions, and this matrix came without: give a structure too")


@jit
def looked_up(by_label: Array, labels: Array) -> Array:
    """`by_label[labels]`, for which numpy would first widen the labels."""
    values = np.empty(len(labels), by_label.dtype)
    for n in range(len(labels)):
        values[n] = by_label[labels[n]]
    return values


@jit
def _used(labels: Array, count: int) -> Array:
    used = np.zeros(count, np.bool_)
    for label in labels:
        used[label] = True
    return used


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The neighbours of some atoms. Those of row `r` are `halo[labels[start[r]:start[r + 1]]]`.

    `halo` holds the key of every site that is a neighbour of some row, ascending, so `labels` are
    the paper's halo labels. They ascend within a row.
    """

    start: Array
    labels: Array
    halo: Array

    def __post_init__(self) -> None:
        if len(self.halo) > MOST_LABELS:
            raise InputError(f"a rank's halo may hold {MOST_LABELS:,} sites, not {len(self.halo):,}: use more ranks")

    @classmethod
    def from_pairs(cls, row_count: int, rows: Array, keys: Array) -> tuple["Neighbours", Array]:
        """Also returns the order in which the given pairs are stored."""
        halo = distinct(keys)
        labels = np.searchsorted(halo, keys)
        order = np.argsort(rows * len(halo) + labels)
        return cls(starts(np.bincount(rows, minlength=row_count)), labels[order].astype(np.uint32), halo), order

    @classmethod
    def trimmed(cls, start: Array, labels: Array, halo: Array) -> "Neighbours":
        """Takes a halo that may hold sites which no row has."""
        used = _used(labels, len(halo))
        if not used.all():
            labels = looked_up(np.cumsum(used, dtype=np.uint32) - used, labels)
        return cls(start, labels, halo[used])

    def at_gamma(self) -> "Neighbours":
        """Returns the rows with each atom once in a row, whatever its images."""
        places, labels = np.unique(sites.places(self.halo), return_inverse=True)
        rows, labels = self.rows(), labels[self.labels]
        firsts = run_starts(rows, labels)[:-1]  # the images of an atom follow each other
        start = starts(np.bincount(rows[firsts], minlength=len(self.start) - 1))
        return Neighbours(start, labels[firsts].astype(np.uint32), sites.keys(places))

    def union(self, other: "Neighbours") -> "Neighbours":
        halo = distinct(np.concatenate([self.halo, other.halo]))
        left, right = (
            (own.start, looked_up(np.searchsorted(halo, own.halo).astype(np.uint32), own.labels))
            for own in (self, other)
        )
        start, labels = np.zeros(len(self.start), np.int64), np.empty(len(self.labels) + len(other.labels), np.uint32)
        _merge_rows(*left, *right, start, labels)
        return Neighbours(start, labels[: start[-1]].copy(), halo)

    def rows(self) -> Array:
        """The row of each pair."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))


@jit
def _merge_rows(left_start: Array, left: Array, right_start: Array, right: Array, start: Array, labels: Array) -> None:
    """Merges rows of ascending labels, with each only once."""
    count = 0
    for row in range(len(start) - 1):
        m, n = left_start[row], right_start[row]
        while m < left_start[row + 1] or n < right_start[row + 1]:
            from_left = left[m] if m < left_start[row + 1] else MOST_LABELS
            from_right = right[n] if n < right_start[row + 1] else MOST_LABELS
            labels[count] = min(from_left, from_right)
            m, n, count = m + (from_left <= from_right), n + (from_right <= from_left), count + 1
        start[row + 1] = count


@jit
def longest_run(start: Array) -> int:
    longest = 0
    for n in range(1, len(start)):
        longest = max(longest, start[n] - start[n - 1])
    return longest


@jit
def row_sums(start: Array, labels: Array, by_label: Array) -> Array:
    totals = np.zeros(len(start) - 1, np.int64)
    for row in range(len(totals)):
        total = 0
        for label in labels[start[row] : start[row + 1]]:
            total += by_label[label]
        totals[row] = total
    return totals


def site_positions(geometry: Space, atoms: Array, keys: Array) -> Array:
    """Takes the atom of each site."""
    return geometry.wrapped(atoms) + geometry.translations(sites.images(keys))


def expected_neighbours(geometry: Space, cutoff: float) -> float:
    """Neighbours per atom if the density were uniform."""
    cutoff = min(cutoff, 1e30)
    box = np.where(geometry.pbc, 2 * cutoff, np.minimum(2 * cutoff, geometry.extent))
    expected = geometry.density * min(4 / 3 * math.pi * cutoff**3, float(np.prod(box)))
    return min(expected, len(geometry)) if geometry.gamma else expected


def _bounds(points: Array) -> Array:
    """Returns the least and the most along each axis. A reduction down rows so short is ten times slower."""
    return np.transpose([(along.min(), along.max()) for along in points.T])


def _steps_within(widths: Array, cutoff: float) -> Array:
    """How many partitions away, along each axis, a neighbour may lie."""
    return np.floor(np.minimum(cutoff / widths + 1e-6, 1e9)).astype(np.int64) + 1


def covering_labels(labels: Array, grid: Grid, widths: Array, pbc: Array, cutoff: float) -> Array:
    """The partitions that have an image within the cut-off of one of these."""
    cover, reach = distinct(labels), _steps_within(widths, cutoff)
    for axis, count in enumerate(grid):
        most, stride = min(reach[axis], count // 2 if pbc[axis] else count - 1), math.prod(grid[axis + 1 :])
        memory.require(100 * len(cover) * most, f"the covering set of a {cutoff:g} Å cut-off")
        along = cover[:, None] // stride % count
        moved = along + np.arange(-most, most + 1)
        cover = distinct(cover[:, None] + stride * ((moved % count if pbc[axis] else moved.clip(0, count - 1)) - along))
    return cover


def covering_set(partitions: Partitions, rows: Array, cutoff: float) -> tuple[Array, Array]:
    """The atoms and images of the sites in the partitions that lie within the cut-off of these atoms' own."""
    if partitions.widths.min() < cutoff / 8 and np.prod(partitions.widths) < np.prod(partitions.automatic.widths):
        partitions = partitions.automatic  # a very fine grid would be walked through mostly empty boxes
    geometry, grid = partitions.geometry, np.array(partitions.grid)
    reach = _steps_within(partitions.widths, cutoff)
    reach = np.where(geometry.pbc, reach, np.minimum(reach, grid - 1))
    sites.check_reach((reach / grid).max())
    padded = tuple((grid + 2 * reach).tolist())
    own = partitions.boxes[distinct(partitions.of_atom[rows])]
    cover = np.ravel_multi_index(tuple((own + reach).T), padded)
    for axis in range(3):
        steps = np.arange(-reach[axis], reach[axis] + 1) * math.prod(padded[axis + 1 :])
        memory.require(100 * len(cover) * len(steps), f"the covering set of a {cutoff:g} Å cut-off")
        cover = distinct(cover[:, None] + steps)
    images, boxes = np.divmod(np.column_stack(np.unravel_index(cover, padded)) - reach, grid)
    found = partitions.numbered(boxes)
    real = (found >= 0) & ~images[:, ~geometry.pbc].any(axis=1)
    atoms = partitions.atoms_in(found[real])
    images = np.repeat(images[real], partitions.counts[found[real]], axis=0)

    # Large partitions overshoot the cut-off by far.
    margin = cutoff / geometry.heights + 1e-6
    (low, high), near = _bounds(geometry.fractional(rows)), np.ones(len(atoms), bool)
    for along, least, most in zip((geometry.fractional(atoms) + images).T, low - margin, high + margin, strict=True):
        near &= (along >= least) & (along <= most)
    return atoms[near], images.compress(near, axis=0)


def find_neighbours(partitions: Partitions, order: Order, rows: Array, cutoff: float) -> Neighbours:
    """All sites within the cut-off of each atom in `rows`, the atom itself included."""
    found = sites_within(partitions, order.places.__getitem__, rows, cutoff)
    return found.at_gamma() if partitions.geometry.gamma else found


def sites_within(partitions: Partitions, places_of: Callable[[Array], Array], rows: Array, cutoff: float) -> Neighbours:
    """The same, but with the images apart at Γ too. The keys have the places that the function gives the atoms."""
    require_positions(partitions.geometry)
    if len(rows) == 0:
        return Neighbours(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0, np.int64))
    _, cover, sweep = _prepared(partitions, places_of, rows, cutoff)
    counts, used = np.zeros(len(rows), np.int64), np.zeros(len(cover), np.uint32)
    sweep(_MARK, counts, used, used)
    start = starts(counts)
    memory.require(4 * start[-1], f"the neighbour lists of a {cutoff:g} Å cut-off")
    labels = np.empty(start[-1], np.uint32)
    sweep(_LIST, start, np.cumsum(used, dtype=np.uint32) - used, labels)
    return Neighbours(start, labels, cover[used > 0])


def sums_within(partitions: Partitions, rows: Array, cutoff: float, sizes: Array) -> tuple[Array, Array]:
    """Returns how many sites each of some atoms has within the cut-off, and their sizes added up. Nothing is listed."""
    atoms, _, sweep = _prepared(partitions, lambda some: some, rows, cutoff)
    counts, sums = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.uint32)
    sweep(_ADD, counts, sizes[atoms].astype(np.uint32), sums)
    return counts, sums


def _prepared(
    partitions: Partitions, places_of: Callable[[Array], Array], rows: Array, cutoff: float
) -> tuple[Array, Array, Callable[..., None]]:
    """Returns the atoms and the keys of the covering set, and `_sweep` with its first arguments."""
    geometry, cutoff = partitions.geometry, positive("the cut-off", cutoff)
    if geometry.gamma:  # every atom has an image within half the sum of the cell's edges
        cutoff = min(
            cutoff, np.linalg.norm(geometry.frame, axis=1) @ np.where(geometry.pbc, 0.51, np.ptp(geometry.span, axis=0))
        )
    what = f"the neighbour lists of a {cutoff:g} Å cut-off"
    memory.require(expected_neighbours(geometry, cutoff) * (4 * len(rows) + 200), what)
    atoms, images = covering_set(partitions, rows, cutoff)
    cover = sites.keys(places_of(atoms), images)
    by_key = cover.argsort()
    cover, centres = cover[by_key], geometry.wrapped(rows)
    points = site_positions(geometry, atoms[by_key], cover)

    # With the images laid out, the search is over cubic bins and knows nothing of the cell.
    low, high = _bounds(points)
    width = max(cutoff / 2, min(cutoff, 6.0), 4.0, (high - low).max() / 1e6) * (1 + 1e-9)
    reach = math.ceil(cutoff / width)
    strides = np.array([1 << 42, 1 << 21, 1])
    point_bins, row_bins = ((((x - low) / width).astype(np.int64) + reach) @ strides for x in (points, centres))
    by_bin, rows_by_bin = np.argsort(point_bins, kind="stable"), np.argsort(row_bins, kind="stable")
    groups = run_starts(row_bins[rows_by_bin])
    steps = np.arange(-reach, reach + 1)
    columns = (steps[:, None] * strides[0] + steps * strides[1]).reshape(-1, 1) + row_bins[rows_by_bin[groups[:-1]]]
    first, last = (np.searchsorted(point_bins[by_bin], columns + step).T.copy() for step in (-reach, reach + 1))

    search = (points, by_bin, first, last, centres, rows_by_bin, groups, cutoff, *labelset.empty(len(cover)))
    return atoms[by_key], cover, functools.partial(_sweep, *search)


@jit
def _sweep(
    points: Array,
    by_bin: Array,
    first: Array,
    last: Array,
    centres: Array,
    rows: Array,
    groups: Array,
    cutoff: float,
    bits: Array,
    words: Array,
    task: int,
    per_row: Array,
    per_point: Array,
    out: Array,
) -> None:
    """Count each row's neighbours, and mark the points used or add up their numbers; or else write their labels.

    The rows of a bin share one list of candidates, sorted once, so rows come out sorted for free.
    """
    near, hits = np.empty(len(points), np.uint32), np.empty(len(points) + 1, np.uint32)
    xyz, inside = np.empty((3, len(points))), np.empty(len(points), np.uint32)
    low, high = np.empty(3), np.empty(3)
    for group in range(len(groups) - 1):
        members = rows[groups[group] : groups[group + 1]]
        for axis in range(3):
            low[axis], high[axis] = np.inf, -np.inf
            for row in members:
                low[axis], high[axis] = min(low[axis], centres[row, axis]), max(high[axis], centres[row, axis])
        count = 0
        for column in range(first.shape[1]):
            for point in by_bin[first[group, column] : last[group, column]]:
                gap = 0.0
                for axis in range(3):
                    gap += max(low[axis] - points[point, axis], points[point, axis] - high[axis], 0.0) ** 2
                hits[count] = point
                count += gap <= cutoff * cutoff
        used = 0
        for n in range(count):
            used = labelset.add(bits, words, used, hits[n])
        labelset.drain(bits, words, used, near)
        for n in range(count):
            for axis in range(3):
                xyz[axis, n] = points[near[n], axis]
            hits[n] = per_point[near[n]]  # which only _ADD reads

        for row in members:
            x, y, z = centres[row, 0], centres[row, 1], centres[row, 2]
            for n in range(count):
                inside[n] = within((xyz[0, n] - x) ** 2 + (xyz[1, n] - y) ** 2 + (xyz[2, n] - z) ** 2, cutoff)
            if task == _ADD:
                number, total = 0, 0
                for n in range(count):
                    number, total = number + inside[n], total + inside[n] * hits[n]
                per_row[row], out[row] = number, total
                continue
            found = np.uint64(0)
            for n in range(count):
                hits[found] = near[n]
                found += np.uint64(inside[n])
            if task == _LIST:
                labels = out[per_row[row] :]
                for m in range(found):
                    labels[m] = per_point[hits[m]]
            else:
                per_row[row] = found
                for m in range(found):
                    per_point[hits[m]] = 1
