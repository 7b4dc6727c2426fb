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
from shared.formats.base import Conventions
from shared.formats.conquest_input import RunInput
from shared.formats.matrices import MatrixFile, is_matrix_file
from shared.formats.structures import Read, from_atoms, read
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
    run: RunInput | None = None  # if that is what was given


Structure: TypeAlias = "ase.Atoms | PathLike | Geometry | System"


def load_system(
    source: Structure,
    block_size: sizes.BlockSize | None = None,
    repeat: Counts | None = None,
    conventions: Conventions | None = None,
    bundles: Bundles | None = None,
) -> System:
    """Block sizes are a matrix file's own, or else `block_size`, or else the bundles', a CONQUEST run's or 4."""
    if isinstance(source, System):
        return source
    own: Array | None = None
    run = None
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
        found = read(source, conventions)
        cell, run = found.geometry, found.run
        if block_size is None and usual_size is None:
            own = _sizes_from_ions(found)
    else:
        cell = source if isinstance(source, Geometry) else from_atoms(source)
    if repeat is None:
        already = bundles and bundles.record.get("structure", {}).get("atoms") == len(cell)  # given as the supercell
        repeat = (1, 1, 1) if already else job.get("repeat", (1, 1, 1))
    counts = triple("repeat", repeat)
    geometry = cell.repeated(counts)
    chosen = next((spec for spec in (own, block_size, usual_size) if spec is not None), None)
    by_atom = sizes.per_atom(sizes.DEFAULT if chosen is None else chosen, geometry.numbers)
    return System(cell, counts, geometry, by_atom, chosen is not None, name, run)


def _sizes_from_ions(found: Read) -> Array | None:
    if not found.run or found.species is None:
        return None
    kinds, of_atom = np.unique(found.species, return_inverse=True)
    if missing := set(kinds.tolist()) - found.run.species.keys():
        raise InputError(f"{found.run.path}: species {min(missing)} is not in the ChemicalSpeciesLabel block")
    return np.array([found.run.species[kind].block_size for kind in kinds.tolist()])[of_atom]


def _sizes_without_atoms(orbitals: int, block_size: Any) -> Array:
    if isinstance(block_size, list | tuple | np.ndarray):
        result = sizes.per_atom(block_size, np.zeros(len(block_size), np.int64))
    else:
        size = whole("with no structure, the block size", int(block_size) if str(block_size).isdigit() else block_size)
        result = np.full(max(orbitals // size, 1), size)
    if result.sum() != orbitals:
        raise InputError(f"the matrix has {orbitals:,} rows, which blocks of size {sizes.describe(result)} do not fill")
    return result
