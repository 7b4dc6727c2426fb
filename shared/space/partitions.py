"""The partition grid, and the atoms sorted into it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from shared.base import memory
from shared.base.arrays import Array, Narrow, distinct, find, in_parts, inverse, ranges, run_starts
from shared.base.errors import InputError, triple
from shared.space.geometry import FACE_TOLERANCE, Geometry, Space
from shared.space.splits import hilbert_index

Grid = tuple[int, int, int]
Counts = Sequence[int] | Array  # one for each axis, as a user gives them

_BYTES_PER_PARTITION = 100  # empty ones too are listed in a bundle file
MOST_PER_AXIS = 1 << 20


@dataclass(frozen=True, eq=False)
class Order:
    """A numbering of all the atoms: `atoms[place]`, and its inverse `places[atom]`."""

    atoms: Narrow
    places: Narrow

    @classmethod
    def of(cls, atoms: Array) -> "Order":
        narrow = Narrow(atoms)
        return cls(narrow, Narrow(inverse(narrow.stored)))


def check_grid(grid: object) -> Grid:
    shape = triple("grid", grid)
    count = math.prod(shape)
    memory.require(_BYTES_PER_PARTITION * count, f"a grid of {shape}, with {count:,} partitions,")
    if max(shape) > MOST_PER_AXIS:
        raise InputError(f"a grid may have {MOST_PER_AXIS:,} partitions along an axis, not {max(shape):,}")
    return shape


@cache
def _curve_inside() -> Array:
    return hilbert_index(np.indices((8, 8, 8)).reshape(3, -1).T)


def curve_keys(boxes: Array, grid: Grid) -> Array:
    """How far these partitions lie along the grid's Hilbert curve."""
    return hilbert_index(boxes, max(grid))


class Partitions:
    """The occupied partitions, numbered along a Hilbert curve so that near numbers are near in space.

    A partition's `label` is the public one, `(a·nb + b)·nc + c`. Its atoms are
    `order.atoms[start[p]:start[p + 1]]`, and an atom's place in that list is its sequence number.
    Along an open axis the grid covers `span`, and atoms beyond it belong to the outermost partitions.
    """

    def __init__(self, geometry: Geometry, grid: Grid, span: Array | None = None) -> None:
        self.geometry = geometry
        self.grid = grid
        self.span = geometry.span if span is None else np.where(geometry.pbc, geometry.span, span)
        labels, corners = _located(geometry, self.grid, self.span)

        self._sorted_labels = distinct(labels)
        sorted_boxes = np.column_stack(np.unravel_index(self._sorted_labels, self.grid))
        keys = curve_keys(sorted_boxes, grid)
        along_curve = np.argsort(keys)
        self._number = inverse(along_curve)
        self.labels = self._sorted_labels[along_curve]
        self.boxes, self.keys = sorted_boxes[along_curve], keys[along_curve]
        if math.prod(self.grid) <= 4 * len(geometry):  # a table is quicker than a search
            numbers = np.empty(math.prod(self.grid), np.int64)
            numbers[self._sorted_labels] = self._number
            of_atom = numbers[labels]
        else:
            of_atom = self._number[np.searchsorted(self._sorted_labels, labels)]
        self.of_atom = Narrow(of_atom)

        # A curve inside each partition too: consecutive rows then share most of their neighbours.
        self.order = Order.of(np.argsort(of_atom * 512 + _curve_inside()[corners], kind="stable"))
        self.start = run_starts(self.of_atom.stored[self.order.atoms.stored])
        self.counts = np.diff(self.start)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def widths(self) -> Array:
        """The distance between opposite faces of a partition, in Å."""
        return widths_of(self.geometry, self.grid, self.span)

    @property
    def automatic(self) -> "Partitions":
        """The same atoms on the automatic grid."""
        return self._on_automatic_grid or self

    @cached_property
    def _on_automatic_grid(self) -> "Partitions | None":
        grid = automatic_grid(self.geometry, 1)
        is_same = grid == self.grid and np.array_equal(self.span, self.geometry.span)
        return None if is_same else Partitions(self.geometry, grid)

    def numbered(self, boxes: Array) -> Array:
        """The partition at each of these grid positions; -1 where it is empty."""
        found = find(self._sorted_labels, np.ravel_multi_index(tuple(boxes.T), self.grid))
        return np.where(found < len(self), self._number[np.minimum(found, len(self) - 1)], -1)

    def atoms_in(self, partitions: Array) -> Array:
        return self.order.atoms[ranges(self.start[partitions], self.counts[partitions])]


def widths_of(space: Space, grid: Grid, span: Array) -> Array:
    return (span[1] - span[0]) * space.heights / grid


def labels_of(geometry: Geometry, grid: Grid, span: Array) -> Array:
    """Returns the label of each atom's partition."""
    return _located(geometry, grid, span)[0]


def _located(geometry: Geometry, grid: Grid, span: Array) -> tuple[Array, Array]:
    """Each atom's partition, by its label, and which of that partition's 8×8×8 boxes it is in."""
    labels, corners = np.zeros(len(geometry), np.int64), np.zeros(len(geometry), np.int16)
    for part in in_parts(len(geometry)):
        for fractional, low, high, count in zip(geometry.fractional(part).T, *span, grid, strict=True):
            share = np.clip((fractional - low) / (high - low) + FACE_TOLERANCE, 0, 1 - 1e-12)
            eighths = (share * (8 * count)).astype(int)
            labels[part], corners[part] = labels[part] * count + (eighths >> 3), corners[part] * 8 + (eighths & 7)
    return labels, corners


def automatic_grid(geometry: Geometry, ranks: int, atoms_per_partition: float = 10) -> Grid:
    """Near-cubic partitions of about this many atoms, vacuum aside, and enough to serve the ranks."""
    return grid_for(geometry, len(geometry), len, ranks, atoms_per_partition)


def grid_for(
    share: Geometry, atoms: int, count_of: Callable[[Array], int], ranks: int, atoms_per_partition: float = 10
) -> Grid:
    """The same, from a share of so many atoms. `count_of` takes the labels that it occupies, and counts everyone's."""
    wanted = min(max(atoms / atoms_per_partition, ranks), atoms)
    most = 200 * atoms + 100_000  # stops the search where atoms cannot be told apart
    extent = share.extent
    edge = float(extent.max())
    while True:
        grid = triple("grid", np.clip(np.rint(extent / edge), 1, MOST_PER_AXIS).astype(int).tolist())
        is_far_too_coarse = 8 * math.prod(grid) <= wanted  # then the step below is the longest, whatever is occupied
        occupied = 1 if is_far_too_coarse else count_of(distinct(labels_of(share, grid, share.span)))
        if occupied >= max(0.85 * wanted, min(ranks, atoms)) or math.prod(grid) > most or max(grid) == MOST_PER_AXIS:
            return grid
        edge /= min(max((wanted / occupied) ** (1 / 3), 1.03), 2)
