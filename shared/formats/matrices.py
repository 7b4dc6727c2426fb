"""A matrix file of any format, named as FILE or FILE:NAME."""

import os
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.base.output import PathLike
from shared.blocks import Blocks, images_between_wrapped
from shared.formats import dump, hdf5, market, siesta, text
from shared.formats.base import Atoms, Reader
from shared.space.geometry import Geometry

HDF5_SUFFIXES = (".h5", ".hdf5")


def split_name(spec: PathLike) -> tuple[Path, str | None]:
    head, colon, name = os.fspath(spec).rpartition(":")
    if colon and name and os.sep not in name and not os.path.exists(spec) and format_of(Path(head)):
        return Path(head), name
    return Path(spec), None


def format_of(path: Path) -> str | None:
    suffix = text.suffix(path)
    if dump.NAME.fullmatch(path.name):
        return "conquest"
    return (
        "hdf5"
        if suffix in HDF5_SUFFIXES
        else "market"
        if suffix in market.SUFFIXES
        else "siesta"
        if suffix in siesta.SUFFIXES
        else None
    )


def is_matrix_file(spec: object) -> bool:
    return isinstance(spec, str | os.PathLike) and format_of(split_name(spec)[0]) is not None


class MatrixFile:
    """Opening reads the header, which is then small enough to hand to other ranks."""

    def __init__(self, spec: PathLike) -> None:
        if not is_matrix_file(spec):
            raise InputError(
                f"{spec} is not named like a matrix file: expected .h5, .mtx, .TSHS, .HSX, .DM, "
                "or a CONQUEST dump such as Lmatrix2.i00"
            )
        self.path, name = split_name(spec)
        self.format = format_of(self.path)
        with text.reading(self.path):
            if self.format != "conquest" and not self.path.stat().st_size:
                raise InputError("the file is empty")
            module = {"conquest": dump, "hdf5": hdf5, "market": market, "siesta": siesta}[str(self.format)]
            self._reader: Reader = module.Reader(self.path, name)
            self.header = self._reader.header()

    @property
    def is_read_in_shares(self) -> bool:
        """Otherwise part 0 has all the blocks."""
        return self.format in ("hdf5", "conquest")

    def atoms(self, cell: Geometry, supercell: Geometry, sizes: Array) -> Atoms:
        """Which of the two geometries the file is for, and its block sizes. `sizes` is the supercell's."""
        header = self.header
        if header.geometry is not None and header.heights is not None and header.widths is not None:
            return Atoms(cell if len(header.geometry) == len(cell) else supercell, header.heights, header.widths)
        for geometry in (cell, supercell):
            own = sizes[: len(geometry)]
            if header.orbitals == (own.sum(), own.sum()):
                return Atoms(geometry, own, own)
        raise InputError(
            f"{self.path}: the matrix is {header.orbitals[0]:,} × {header.orbitals[1]:,}, but the block sizes of "
            f"the {len(cell):,} atoms add up to {sizes[: len(cell)].sum():,}: check the block size"
        )

    def blocks(self, atoms: Atoms, part: int = 0, parts: int = 1) -> Blocks:
        """One of `parts` disjoint shares, with shifts between the positions of `atoms`."""
        source = self.header.geometry or atoms.geometry
        with text.reading(self.path):
            blocks = self._reader.blocks(Atoms(source, atoms.heights, atoms.widths), part, parts)
            if blocks is None:
                blocks = Blocks.none(atoms.heights, atoms.widths, np.float32)  # the dtype that yields to all others
            blocks.check_finite()
            blocks = blocks.moved(source, atoms.geometry)
            images_between_wrapped(atoms.geometry, blocks.i, blocks.j, blocks.shift)
            return blocks
