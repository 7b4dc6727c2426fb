"""A plain list of blocks: what files, users and distributed matrices exchange."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shared.base import memory
from shared.base.arrays import Array, distinct, ranges, run_starts, starts
from shared.base.errors import InputError
from shared.space import sites
from shared.space.geometry import ALL, Atoms, Space
from shared.space.partitions import Grid


def block_name(i: int, j: int, shift: Array) -> str:
    return f"block (i={i}, j={j}, shift={tuple(shift.tolist())})"


def images_between_wrapped(geometry: Space, i: Array, j: Array, shift: Array) -> Array:
    """Shifts as they are kept inside, where every atom is in the fundamental cell. At Γ they are yet to be summed."""
    if len(bad := np.flatnonzero(shift[:, ~geometry.pbc].any(axis=1))):
        raise InputError(
            f"{block_name(i[bad[0]], j[bad[0]], shift[bad[0]])} is shifted along an axis that is not periodic"
        )
    images = shift + geometry.image_offsets(i, j)
    sites.check_reach(max(int(images.max(initial=0)), -int(images.min(initial=0))))
    return images


def cells_apart(source: Space, target: Space, atoms: Atoms = ALL) -> Array:
    """Returns them for these atoms. Raises unless the two differ only in how their atoms are wrapped."""
    if len(source) != len(target):
        raise InputError(f"the matrix is for {len(source):,} atoms and the structure has {len(target):,}")
    if not source.placed:
        return np.zeros(source.given(atoms).shape, np.int64)
    if not target.placed:
        raise InputError("the matrix has positions and the layout has none: make the layout from this file")
    if (source.pbc != target.pbc).any() or not np.allclose(
        source.cell[source.pbc], target.cell[source.pbc], rtol=0, atol=1e-3 * np.abs(source.frame).max()
    ):
        raise InputError("the matrix is for another cell than the structure's")
    displaced = source.given(atoms) - target.given(atoms)
    cells = target.nearest_cells(displaced)
    distance = np.linalg.norm(displaced - cells @ target.cell, axis=1)
    if distance.max(initial=0) > 0.05:
        atom = distance.argmax() if isinstance(atoms, slice) else atoms[distance.argmax()]
        raise InputError(
            f"the matrix is for other positions: atom {atom} is {distance.max():.3g} Å from where the structure has it"
        )
    return cells


@dataclass(frozen=True, eq=False)
class Blocks:
    """Block n joins atom `i[n]` to atom `j[n]` moved by `shift[n]` cells.

    `values` holds them one after another, each row-major. `heights` and `widths` are arrays by atom, or stand in for
    them.
    """

    i: Array
    j: Array
    shift: Array
    values: Array
    heights: Any
    widths: Any

    @classmethod
    def none(cls, heights: Any, widths: Any, dtype: Any) -> "Blocks":
        return cls(
            np.empty(0, np.int64),
            np.empty(0, np.int64),
            np.empty((0, 3), np.int64),
            np.empty(0, dtype),
            heights,
            widths,
        )

    @classmethod
    def joined(cls, parts: list["Blocks"]) -> "Blocks":
        if len(parts) == 1:
            return parts[0]
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in ("i", "j", "shift", "values")
        }
        return replace(parts[0], **arrays)

    @classmethod
    def from_elements(
        cls, rows: Array, columns: Array, images: Array, values: Array, heights: Array, widths: Array
    ) -> "Blocks":
        """Gather single elements, each in a numbered image. The number is returned in `shift[:, 0]`."""
        row_start, column_start = starts(heights), starts(widths)
        i, j = np.repeat(np.arange(len(heights)), heights)[rows], np.repeat(np.arange(len(widths)), widths)[columns]
        shape = (len(heights), len(widths), int(images.max(initial=0)) + 1)
        names = np.ravel_multi_index((i, j, images), shape)
        kept = distinct(names)
        block_i, block_j, image = np.unravel_index(kept, shape)
        offsets = starts(heights[block_i] * widths[block_j])
        memory.require(offsets[-1] * values.itemsize, f"{len(kept):,} blocks")
        flat = np.zeros(offsets[-1], values.dtype)
        flat[offsets[np.searchsorted(kept, names)] + (rows - row_start[i]) * widths[j] + columns - column_start[j]] = (
            values
        )
        return cls(block_i, block_j, np.outer(image, [1, 0, 0]), flat, heights, widths)

    def __len__(self) -> int:
        return len(self.i)

    @property
    def sizes(self) -> Array:
        return self.heights[self.i] * self.widths[self.j]

    def name(self, n: int) -> str:
        return block_name(self.i[n], self.j[n], self.shift[n])

    def elements(self) -> tuple[Array, Array, Array]:
        """Returns each value's block, and its row and column within the block."""
        block = np.repeat(np.arange(len(self)), self.sizes)
        return block, *np.divmod(ranges(np.zeros(len(self), np.int64), self.sizes), self.widths[self.j][block])

    def selected(self, chosen: Array) -> "Blocks":
        """Returns the blocks with these numbers."""
        values = self.values[ranges(starts(self.sizes)[chosen], self.sizes[chosen])]
        return replace(self, i=self.i[chosen], j=self.j[chosen], shift=self.shift[chosen], values=values)

    def adjoint(self) -> "Blocks":
        values = np.empty_like(self.values)
        values[self.column_major()] = self.values.conj()
        return Blocks(self.j, self.i, -self.shift, values, self.widths, self.heights)

    def column_major(self) -> Array:
        """Where each value would lie if the blocks were column-major."""
        block, row, column = self.elements()
        return starts(self.sizes)[block] + column * self.heights[self.i][block] + row

    def folded(self, k: Array) -> Any:
        """Σ exp(2πi k·shift) block(i, j, shift), as a scipy CSR array."""
        from scipy import sparse

        block, row, column = self.elements()
        values = self.values * np.exp(2j * np.pi * (self.shift @ k))[block] if k.any() else self.values
        where = starts(self.heights)[self.i][block] + row, starts(self.widths)[self.j][block] + column
        return sparse.coo_array((values, where), shape=(self.heights.sum(), self.widths.sum())).tocsr()

    def check_finite(self) -> None:
        if not (finite := np.isfinite(self.values)).all():
            at = int(finite.argmin())
            raise InputError(
                f"{self.name(int(np.searchsorted(starts(self.sizes), at, 'right')) - 1)} holds the non-finite "
                f"value {self.values[at]}"
            )

    def check_distinct(self) -> None:
        order = np.lexsort((*self.shift.T, self.j, self.i))
        runs = run_starts(self.i[order], self.j[order], *self.shift[order].T)
        if len(runs) <= len(self):
            raise InputError(f"duplicate {self.name(order[runs[np.diff(runs).argmax()]])}")

    def moved(self, source: Space, target: Space) -> "Blocks":
        """Returns the same blocks, for the same atoms wrapped differently."""
        cells = cells_apart(source, target)
        return replace(self, shift=self.shift + cells[self.j] - cells[self.i])

    def repeated(self, repeat: Grid, atoms: Array) -> tuple[Array, Array, Array, Array]:
        """These atoms' rows in the supercell: i, j, shift, and the block of this cell that each one copies."""
        count, by_row = len(self.heights), np.argsort(self.i, kind="stable")
        cell, original = np.divmod(atoms, count)
        lengths = np.bincount(self.i, minlength=count)
        memory.require(150 * lengths[original].sum(), f"repeating the matrix {repeat} times")
        source = by_row[ranges(starts(lengths)[original], lengths[original])]
        origin = np.repeat(np.column_stack(np.unravel_index(cell, repeat)), lengths[original], axis=0)
        shift, reached = np.divmod(origin + self.shift[source], repeat)
        return (
            np.repeat(atoms, lengths[original]),
            np.ravel_multi_index(tuple(reached.T), repeat) * count + self.j[source],
            shift,
            source,
        )
