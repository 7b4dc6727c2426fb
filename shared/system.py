"""What a command or a layout is given first: atoms and their block sizes, from any source."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from shared import sizes
from shared.base.arrays import Array
from shared.base.errors import InputError, triple, whole
from shared.base.output import PathLike
from shared.bundles import Bundles
from shared.formats.conquest import Conventions
from shared.formats.matrices import MatrixFile, is_matrix_file
from shared.formats.structures import from_atoms, read_structure
from shared.space.geometry import Geometry
from shared.space.partitions import Counts, Grid

if TYPE_CHECKING:
    import ase


@dataclass(frozen=True, eq=False)
class System:
    cell: Geometry  # as given
    repeat: Grid
    geometry: Geometry  # repeated
    sizes: Array
    sizes_given: bool
    name: str


Structure: TypeAlias = "ase.Atoms | PathLike | Geometry | System"


def load_system(
    source: Structure,
    block_size: sizes.BlockSize | None = None,
    repeat: Counts | None = None,
    conventions: Conventions | None = None,
    bundles: Bundles | None = None,
) -> System:
    """Block sizes are a matrix file's own, or else `block_size`, or else the bundles', or else 4."""
    if isinstance(source, System):
        return source
    own: Array | None = None
    job = bundles.job if bundles else {}
    usual_size = job.get("block_size")
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "atoms"
    if is_matrix_file(source):
        header = MatrixFile(name).header
        if header.geometry is None:
            own = _sizes_without_atoms(
                header.orbitals[0], next(x for x in (block_size, usual_size, 1) if x is not None)
            )
            cell = Geometry.unplaced(len(own))
        else:
            cell, own = header.geometry, header.heights
    elif isinstance(source, str | os.PathLike):
        cell = read_structure(source, conventions)
    else:
        cell = source if isinstance(source, Geometry) else from_atoms(source)
    if repeat is None:
        already = bundles and bundles.record.get("structure", {}).get("atoms") == len(cell)  # given as the supercell
        repeat = (1, 1, 1) if already else job.get("repeat", (1, 1, 1))
    counts = triple("repeat", repeat)
    geometry = cell.repeated(counts)
    chosen = next((spec for spec in (own, block_size, usual_size) if spec is not None), None)
    by_atom = sizes.per_atom(sizes.DEFAULT if chosen is None else chosen, geometry.numbers)
    return System(cell, counts, geometry, by_atom, chosen is not None, name)


def _sizes_without_atoms(orbitals: int, block_size: Any) -> Array:
    if isinstance(block_size, list | tuple | np.ndarray):
        result = sizes.per_atom(block_size, np.zeros(len(block_size), np.int64))
    else:
        size = whole("with no structure, the block size", int(block_size) if str(block_size).isdigit() else block_size)
        result = np.full(max(orbitals // size, 1), size)
    if result.sum() != orbitals:
        raise InputError(f"the matrix has {orbitals:,} rows, which blocks of size {sizes.describe(result)} do not fill")
    return result
