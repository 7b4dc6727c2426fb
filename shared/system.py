"""What a command or a layout is given first: atoms and their block sizes, from any source."""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from shared import sizes
from shared.base.arrays import Array
from shared.base.errors import InputError, argument, doubt, triple, whole
from shared.base.output import PathLike
from shared.bundles import Bundles
from shared.formats.base import Conventions
from shared.formats.conquest_input import RunInput
from shared.formats.matrices import MatrixFile, OpenFiles, is_matrix_file
from shared.formats.structures import Read, from_atoms, read
from shared.space.geometry import Geometry, Space
from shared.space.partitions import Counts, Grid

if TYPE_CHECKING:
    import ase


@dataclass(frozen=True, eq=False)
class System:
    """The supercell is made only when it is asked for."""

    cell: Geometry  # as given
    repeat: Grid
    listed_sizes: Array  # for the first cell, or for as many as it takes them to repeat
    sizes_given: bool
    name: str
    run: RunInput | None = None  # if that is what was given
    format: str = "given"

    def __len__(self) -> int:
        return len(self.cell) * math.prod(self.repeat)

    @cached_property
    def geometry(self) -> Geometry:
        return self.cell.repeated(self.repeat)

    @cached_property
    def sizes(self) -> Array:
        return np.tile(self.listed_sizes, len(self.geometry) // len(self.listed_sizes))

    def description(self) -> str:
        orbitals = int(self.listed_sizes.sum())
        return described(self.name, self.format, self.cell, np.bincount(self.cell.numbers), orbitals, self.repeat)


def described(name: str, kind: str, cell: Space, by_element: Array, orbitals: int, repeat: Grid) -> str:
    """One line on what was read, so that a misread shows. The counts are those of one cell."""
    from ase.data import chemical_symbols
    from ase.formula import Formula

    repeated = f"; repeated {'×'.join(map(str, repeat))}" if repeat != (1, 1, 1) else ""
    if not cell.placed:
        return f"Read {name} as {kind}: {orbitals:,} orbitals with no positions and no cell"
    counts = {chemical_symbols[z]: int(by_element[z]) for z in np.flatnonzero(by_element)}
    atoms = f"{Formula.from_dict(counts).format('hill')}, {by_element.sum():,} atoms"
    if "X" in counts:
        atoms += " (X is unknown)"
    axes = ", ".join(axis for axis, periodic in zip("abc", cell.pbc, strict=True) if periodic)
    periodic = f"periodic along {axes}" if axes else "not periodic"
    if cell.gamma:
        periodic += ", at Γ only"
    return f"Read {name} as {kind}: {atoms}; {_cell_words(cell.cell)}, {periodic}{repeated}"


def _cell_words(cell: Array) -> str:
    from ase.geometry import cell_to_cellpar

    lengths, angles = np.split(cell_to_cellpar(cell), 2)
    skew = f" at {', '.join(f'{angle:.4g}°' for angle in angles)}" if not np.allclose(angles, 90) else ""
    return f"cell {' × '.join(f'{length:.5g}' for length in lengths)} Å{skew}" if cell.any() else "no cell"


Structure: TypeAlias = "ase.Atoms | PathLike | Geometry | System"


def load_system(
    source: Structure,
    block_size: sizes.BlockSize | None = None,
    repeat: Counts | None = None,
    conventions: Conventions | None = None,
    bundles: Bundles | None = None,
    gamma: bool | None = None,
    files: OpenFiles | None = None,
) -> System:
    """Block sizes are a matrix file's own, or else `block_size`, or else the bundles', a CONQUEST run's or 4."""
    if isinstance(source, System):
        return source
    job = bundles.job if bundles else {}
    usual_size, own = job.get("block_size"), None
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "atoms"
    if is_matrix_file(source) and not (conventions and conventions.format):
        found, own = _from_matrix((files or OpenFiles()).matrix(name), usual_size if block_size is None else block_size)
    elif isinstance(source, str | os.PathLike):
        found = read(source, conventions)
        own = _sizes_from_ions(found) if block_size is None and usual_size is None else None
    else:
        found = Read(source if isinstance(source, Geometry) else from_atoms(source), "given")
    cell = replace(found.geometry, gamma=chosen_gamma(found.geometry, gamma, bundles))
    counts = chosen_repeat(len(cell), repeat, bundles)
    cell.supercell(counts)
    chosen: Any = next((spec for spec in (own, block_size, usual_size) if spec is not None), sizes.DEFAULT)
    is_longer = sizes.is_by_atom(chosen) and (not len(chosen) or len(cell) % len(chosen))
    listed = sizes.per_atom(chosen, (cell.repeated(counts) if is_longer else cell).numbers)
    is_given = any(spec is not None for spec in (own, block_size, usual_size))
    return System(cell, counts, listed, is_given, name, found.run, found.format)


def chosen_gamma(space: Space, gamma: bool | None, bundles: Bundles | None) -> bool:
    if not isinstance(gamma, bool | np.bool_ | None):
        raise InputError(f"gamma must be True or False, not {gamma!r}")
    is_gamma = space.gamma or (bundles and bundles.job.get("gamma")) if gamma is None else gamma
    return bool(is_gamma and space.pbc.any())


def chosen_repeat(atoms: int, repeat: Counts | None, bundles: Bundles | None) -> Grid:
    """The bundles' counts, unless their supercell is what was given."""
    if repeat is None and bundles and bundles.record.get("structure", {}).get("atoms") != atoms:
        repeat = bundles.job.get("repeat")
    return triple("repeat", (1, 1, 1) if repeat is None else repeat)


def _from_matrix(file: MatrixFile, block_size: sizes.BlockSize | None) -> tuple[Read, Array | None]:
    """Returns the file's atoms, and its own block sizes."""
    header, kind = file.header, file.kind
    if header.companions:
        kind += f", with {', '.join(header.companions)}"
    if header.caveat:
        doubt(f"{file.path}: {header.caveat}")
    if header.geometry is not None:
        if header.heights is None and block_size is None:
            raise InputError(
                f"{file.path} and the files beside it do not give the orbitals of each atom: "
                f"give {argument('block_size')}"
            )
        return Read(header.geometry, kind), header.heights
    if header.lacks_atoms:
        raise InputError(f"{file.path} does not say where its atoms are: {header.lacks_atoms}")
    if header.fits_any_atoms:
        raise InputError(f"{file.path} does not say where its atoms are: give a structure too")
    file.require_square()
    own = _sizes_without_atoms(header.orbitals[0], 1 if block_size is None else block_size)
    return Read(Geometry.unplaced(len(own)), kind), own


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
