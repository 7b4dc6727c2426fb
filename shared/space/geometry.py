"""Atoms in a cell that is periodic or open along each axis."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shared.base import memory
from shared.base.arrays import Array, in_parts, narrowed
from shared.base.errors import InputError, triple
from shared.base.jit import jit
from shared.space.lattice import Lattice

FACE_TOLERANCE = 1e-10  # an atom this far below a face, in cell vectors, counts as on it
BYTES_PER_ATOM = 400  # positions, orderings and the temporaries that make them

ALL = slice(None)

Atoms = Array | slice


@jit
def _times(vectors: Array, matrix: Array) -> Array:
    """Unlike BLAS, this gives an atom the same bits whichever others it is taken with, and so on every rank."""
    result = np.empty(vectors.shape)
    for n in range(len(vectors)):
        for axis in range(3):
            result[n, axis] = (
                vectors[n, 0] * matrix[0, axis] + vectors[n, 1] * matrix[1, axis] + vectors[n, 2] * matrix[2, axis]
            )
    return result


def _rows(array: Array, atoms: Atoms) -> Array:
    """`take` is several times quicker than indexing for rows so short."""
    return np.ascontiguousarray(array[atoms]) if isinstance(atoms, slice) else array.take(atoms, axis=0)


class Space:
    """A cell with atoms in it, which need not all be at hand. Lengths are in Å, and the cell vectors are rows.

    `placed` is false for a matrix that came without positions: its atoms are stand-ins on a line. With `gamma`,
    matrices hold only their sums over the periodic images, so a pair has one block, at its nearest image's distance.
    """

    cell: Array
    pbc: Array
    placed: bool
    gamma: bool

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def span(self) -> Array:
        """Lowest and highest fractional coordinate: the cell where periodic, the atoms where open."""
        raise NotImplementedError

    def given(self, atoms: Atoms = ALL) -> Array:
        """Returns the positions of these atoms, as the user gave them."""
        raise NotImplementedError

    def wraps(self, atoms: Atoms = ALL) -> Array:
        """How many cells each of these atoms lies from the fundamental cell."""
        raise NotImplementedError

    def wrapped(self, atoms: Atoms = ALL) -> Array:
        """Returns their positions in that cell."""
        raise NotImplementedError

    @cached_property
    def frame(self) -> Array:
        """The cell, with unit vectors at right angles standing in where open axes have none."""
        keep = self.pbc | (np.linalg.norm(self.cell, axis=1) > 1e-6)
        if not _independent(self.cell[keep]):
            keep = self.pbc
        frame = np.eye(3)
        if keep.any():
            frame[keep] = self.cell[keep]
            frame[~keep] = np.linalg.svd(self.cell[keep])[2][keep.sum() :]
        return frame

    @cached_property
    def heights(self) -> Array:
        """The distance between opposite faces of the frame."""
        return 1 / np.linalg.norm(self._to_fractional, axis=0)

    @cached_property
    def _to_fractional(self) -> Array:
        return np.linalg.inv(self.frame)

    def translations(self, cells: Array) -> Array:
        """Returns them in Å."""
        return _times(cells.astype(float, order="C"), self.cell)

    def nearest_cells(self, vectors: Array) -> Array:
        """Rounds them to whole cells along the periodic axes."""
        return np.rint(_times(vectors, self._to_fractional)).astype(np.int64) * self.pbc

    def fractional(self, atoms: Atoms = ALL) -> Array:
        """Returns the `wrapped` positions in units of the frame."""
        return _times(self.wrapped(atoms), self._to_fractional)

    @property
    def extent(self) -> Array:
        """The thickness of the span along each axis, in Å."""
        return (self.span[1] - self.span[0]) * self.heights

    @property
    def density(self) -> float:
        """Atoms per Å³ of the span."""
        return float(len(self) / abs(np.linalg.det(self.frame)) / np.prod(self.span[1] - self.span[0]))

    @cached_property
    def summed_images(self) -> Lattice:
        """The lattice by which distances are to be reduced: the cell's at Γ, and otherwise none."""
        return Lattice.of(self.frame, self.pbc & self.gamma)

    def image_offsets(self, i: Array, j: Array) -> Array:
        """What a block's image between the wrapped atoms exceeds its shift by."""
        return np.zeros((len(i), 3), np.int64) if self.gamma else self.wraps(j) - self.wraps(i)

    def separations(self, i: Array, j: Array, shift: Array) -> Array:
        return self.given(j) + shift @ self.cell - self.given(i)

    def subset(self, positions: Array) -> "Subset":
        """Returns some atoms in the same cell and span."""
        numbers = np.broadcast_to(0, len(positions))
        return Subset(positions, self.cell, self.pbc, numbers, self.placed, self.gamma, self.span)


@dataclass(frozen=True, eq=False)
class Geometry(Space):
    """All the atoms of a structure."""

    positions: Array
    cell: Array
    pbc: Array
    numbers: Array
    placed: bool = True
    gamma: bool = False

    def __post_init__(self) -> None:
        if len(self.positions) == 0:
            raise InputError("the structure has no atoms")
        self.check()

    def check(self, first: int = 0) -> None:
        """Messages count the atoms from `first`."""
        if self.positions.shape != (len(self.numbers), 3) or (self.cell.shape, self.pbc.shape) != ((3, 3), (3,)):
            raise InputError("the structure's arrays do not have matching shapes")
        if len(bad := np.flatnonzero(~(np.abs(self.positions) < 1e9).all(axis=1))):
            raise InputError(f"atom {first + bad[0]} has no usable position: {self.positions[bad[0]].tolist()}")
        if not (np.abs(self.cell) < 1e9).all():
            raise InputError(f"the cell is not finite: {self.cell.tolist()}")
        if not _independent(self.cell[self.pbc]):
            raise InputError(
                "the structure is marked periodic, but its cell is zero or flat along the periodic axes: "
                "give a cell, or mark those axes open"
            )

    @classmethod
    def unplaced(cls, count: int) -> "Geometry":
        memory.require(BYTES_PER_ATOM * count, f"{count:,} atoms")
        positions = np.outer(np.arange(count), [1.0, 0.0, 0.0])
        return cls(positions, np.zeros((3, 3)), np.zeros(3, bool), np.zeros(count, np.int64), placed=False)

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def _wraps(self) -> Array:
        parts = (_times(_rows(self.positions, part), self._to_fractional) for part in in_parts(max(len(self), 1)))
        return np.concatenate([narrowed(np.floor(part + FACE_TOLERANCE).astype(np.int64) * self.pbc) for part in parts])

    @cached_property
    def is_wrapped(self) -> bool:
        """Whether every atom lies in the fundamental cell."""
        return not self._wraps.any()

    def given(self, atoms: Atoms = ALL) -> Array:
        return _rows(self.positions, atoms)

    def wraps(self, atoms: Atoms = ALL) -> Array:
        return _rows(self._wraps, atoms).astype(np.int64)

    def wrapped(self, atoms: Atoms = ALL) -> Array:
        positions = _rows(self.positions, atoms)
        return positions if self.is_wrapped else positions - self.translations(_rows(self._wraps, atoms))

    def farthest(self) -> Array:
        """Returns how far the atoms go down each axis and up it, in units of the frame."""
        found = np.full((2, 3), -np.inf)
        for part in in_parts(len(self)) if not self.pbc.all() else ():
            found = np.maximum(found, np.transpose([(-along.min(), along.max()) for along in self.fractional(part).T]))
        return found

    def span_to(self, farthest: Array) -> Array:
        """Returns the span of atoms that go so far."""
        low, high = np.where(self.pbc, [[0.0], [1.0]], [-farthest[0], farthest[1]])
        pad = np.maximum(0.5 / self.heights - (high - low) / 2, 0) * ~self.pbc  # a flat molecule gets 1 Å of depth
        return np.array([low - pad, high + pad])

    @cached_property
    def span(self) -> Array:
        return self.span_to(self.farthest())

    def supercell(self, counts: tuple[int, int, int]) -> Array:
        """Returns its cell vectors."""
        if any(n > 1 and not vector.any() for n, vector in zip(counts, self.cell, strict=True)):
            raise InputError(f"cannot repeat {counts}: the structure has no cell vector along a repeated axis")
        return self.cell * np.array(counts, float)[:, None]

    def in_supercell(self, counts: tuple[int, int, int], part: int = 0, parts: int = 1) -> Array:
        """Returns a share of the positions, in ASE's order: whole cells follow one another, the last axis fastest."""
        atoms = len(self) * math.prod(counts)
        first, end = atoms * part // parts, atoms * (part + 1) // parts
        memory.require(BYTES_PER_ATOM * (end - first), f"repeating {counts} to {atoms:,} atoms")
        cells, originals = np.divmod(np.arange(first, end), len(self))
        return self.translations(np.column_stack(np.unravel_index(cells, counts))) + self.given(originals)

    def repeated(self, repeat: object) -> "Geometry":
        counts = triple("repeat", repeat)
        if counts == (1, 1, 1):
            return self
        cell, positions = self.supercell(counts), self.in_supercell(counts)
        return replace(self, positions=positions, cell=cell, numbers=np.tile(self.numbers, math.prod(counts)))


@dataclass(frozen=True, eq=False)
class Subset(Geometry):
    """Some atoms of a structure, or none. They are numbered among themselves, and are not checked."""

    whole_span: Array | None = None

    def __post_init__(self) -> None:
        pass

    @property
    def span(self) -> Array:
        assert self.whole_span is not None
        return self.whole_span


def _independent(vectors: Array) -> bool:
    return len(vectors) == 0 or bool(np.linalg.svd(vectors, compute_uv=False)[-1] > 1e-6)
