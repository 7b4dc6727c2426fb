"""A matrix file of any format, named as FILE or FILE:NAME."""

import copy
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import FileError, InputError, argument, doubt
from shared.base.output import PathLike
from shared.blocks import Blocks, cells_apart, images_between_wrapped
from shared.formats import dump, folders, hdf5, market, programs, siesta, sisl_files, text
from shared.formats.base import Atoms, Header, Reader
from shared.space.geometry import Geometry

HDF5_SUFFIXES = (".h5", ".hdf5")
_READERS: dict[str, Callable[[Path, str | None], Reader]] = {
    "conquest": dump.Reader, "hdf5": hdf5.Reader, "market": market.Reader, "siesta": siesta.Reader, **programs.READERS,
}  # fmt: skip
_NAMES = {"hdf5": "halomul", "market": "Matrix Market", "conquest": "CONQUEST", "siesta": "SIESTA"}
_NAMES |= {kind: reader.NAME for kind, reader in programs.READERS.items()}


def split_name(spec: PathLike) -> tuple[Path, str | None]:
    head, colon, name = os.fspath(spec).rpartition(":")
    if colon and name and os.sep not in name and not os.path.exists(spec) and format_in(Path(head)):
        return Path(head), name
    return Path(spec), None


def format_of(path: Path) -> str | None:
    """Tells the format by its name."""
    suffix = text.suffix(path)
    if dump.NAME.fullmatch(path.name):
        return "conquest"
    if suffix == ".nc":  # other programs' trajectories are named so too
        return "siesta" if "SPARSE" in sisl_files.netcdf_groups(path) or not path.exists() else None
    by_suffix = dict.fromkeys(HDF5_SUFFIXES, "hdf5") | dict.fromkeys(market.SUFFIXES, "market")
    return (by_suffix | dict.fromkeys(sisl_files.BINARY, "siesta")).get(suffix)


def format_in(path: Path) -> str | None:
    """Tells the format by its content, where that tells."""
    by_name = format_of(path)
    if by_name in ("siesta", "conquest", "market"):
        return by_name
    is_market = re.match(r"\s*%+\s*MatrixMarket", text.decode_head(text.head(path)), re.I)
    return "market" if is_market else programs.format_by_content(path) or by_name


def is_matrix_file(spec: object) -> bool:
    """A folder stands for the H of the run in it."""
    return isinstance(spec, str | os.PathLike) and (os.path.isdir(spec) or format_in(split_name(spec)[0]) is not None)


class MatrixFile:
    """Opening reads the header, which is then small enough to hand to other ranks. Of our own, it reads the outline."""

    def __init__(self, spec: PathLike, surveys: dict[Path, dump.Survey] | None = None) -> None:
        self.path, name = (folders.hamiltonian_in(Path(spec)), None) if os.path.isdir(spec) else split_name(spec)
        self.name, self.format = os.fspath(spec), format_in(self.path)
        if self.format != "conquest" and self.path.is_file() and not self.path.stat().st_size:
            raise FileError(f"{self.path}: the file is empty")
        if self.format is None:
            others = "Nor is it a matrix of ABACUS, CP2K, DeepH, DeePTB, DFTB+ or ELSI"
            raise FileError(
                f"{spec} is not named like a matrix file: expected .h5, .mtx, .TSHS, .HSX, .DM, .TSDE, SIESTA's .nc, "
                f"or a CONQUEST dump such as Lmatrix2.i00. {others if self.path.exists() else 'There is no such file'}"
            )
        with text.reading(self.path):
            if self.format != "conquest":  # whose name stands for several files
                self.path.stat()
            self._reader = reader = _READERS[self.format](self.path, name)
            self.outline = reader.outline() if isinstance(reader, hdf5.Reader) else None
            if not self.outline:
                self.header = reader.header(surveys) if isinstance(reader, dump.Reader) else reader.header()

    @cached_property
    def header(self) -> Header:
        with text.reading(self.path):
            return self._reader.header()

    @property
    def facts(self) -> Header:
        """The header, for a caller that needs neither its atoms nor its orbitals."""
        return self.outline.facts if self.outline else self.header

    @property
    def own_reader(self) -> hdf5.Reader:
        """That of a file with an outline."""
        assert isinstance(self._reader, hdf5.Reader)
        return self._reader

    @property
    def is_read_in_shares(self) -> bool:
        """Whether each part reads a share. Otherwise part 0 has all the blocks."""
        return self._reader.IS_READ_IN_SHARES

    def files_of(self, part: int, parts: int) -> list[Path]:
        """Returns the files that this share is read from."""
        return self._reader.files_of(part, parts)

    @property
    def format_name(self) -> str:
        return _NAMES[str(self.format)]

    @property
    def kind(self) -> str:
        return f"{'an' if self.format_name[0] in 'AE' else 'a'} {self.format_name} matrix"

    def require_square(self) -> None:
        if (shape := self.header.orbitals)[0] != shape[1]:
            raise FileError(
                f"{self.path}: the matrix is {shape[0]:,} × {shape[1]:,}, which is not square. Only an .h5 file or a "
                "CONQUEST dump can say how such a matrix is blocked"
            )

    def fitting(self, geometry: Geometry, sizes: Array) -> Atoms | None:
        """Returns these atoms with the file's block sizes, if it is for so many. `sizes` are the layout's."""
        header = self.header
        if header.heights is not None and header.widths is not None:
            return Atoms(geometry, header.heights, header.widths) if len(header.heights) == len(geometry) else None
        self.require_square()
        return Atoms(geometry, sizes, sizes) if header.orbitals[0] == sizes.sum() else None

    def atoms(self, cell: Geometry, supercell: Geometry, sizes: Array) -> Atoms:
        """Which of the two geometries the file is for, and its block sizes. `sizes` is the supercell's."""
        header = self.header
        if cell is not supercell:  # to be repeated, the cell's blocks must be known by image
            cell = replace(cell, gamma=False)
        if found := self.fitting(cell, sizes[: len(cell)]) or self.fitting(supercell, sizes):
            return found
        if header.heights is not None and header.widths is not None:
            raise FileError(f"{self.path} is for {len(header.heights):,} atoms and the structure has {len(cell):,}")
        raise FileError(
            f"{self.path}: the matrix is {header.orbitals[0]:,} × {header.orbitals[1]:,}, but the block sizes of "
            f"the {len(cell):,} atoms add up to {sizes[: len(cell)].sum():,}: "
            f"check the block size, {argument('block_size')}"
        )

    def _source(self, target: Geometry) -> Geometry:
        """The atoms that the reader is to go by. A folded axis that the target has open stays folded: that is Γ."""
        own = self.header.geometry
        if own is None or self.header.fits_any_atoms:
            return target
        own = replace(own, pbc=own.pbc & (target.pbc | ~np.array(self.header.folded)), gamma=target.gamma)
        if self.header.atoms_are_beside and len(own) == len(target) and target.placed and target.pbc[own.pbc].all():
            try:
                cells_apart(own, target)
            except InputError as error:
                doubt(f"the structure overrides the files of the run in {self.path.parent}, by which {error}")
                return target
        return own

    def blocks(self, atoms: Atoms, part: int = 0, parts: int = 1) -> Blocks:
        """One of `parts` disjoint shares, with shifts between the positions of `atoms`."""
        source = self._source(atoms.geometry)
        with text.reading(self.path):
            blocks = self._reader.blocks(Atoms(source, atoms.heights, atoms.widths), part, parts)
            self._reader = copy.copy(self._reader)  # without what it has parsed
            if blocks is None:
                blocks = Blocks.none(atoms.heights, atoms.widths, np.float32)  # the dtype that yields to all others
            blocks.check_finite()
            blocks = blocks.moved(source, atoms.geometry)
            images_between_wrapped(atoms.geometry, blocks.i, blocks.j, blocks.shift)
            return blocks


class OpenFiles:
    """What is known of some files that do not change meanwhile, so that each is surveyed and parsed once."""

    def __init__(self) -> None:
        self.surveys: dict[Path, dict[Path, dump.Survey]] = {}  # of each dump's files, which other ranks have read
        self._last: tuple[str, MatrixFile] | None = None  # a command opens H thrice, and a header may need all of it

    def matrix(self, spec: PathLike) -> MatrixFile:
        if self._last is None or self._last[0] != os.fspath(spec):
            self._last = None  # before the next takes its memory
            self._last = os.fspath(spec), MatrixFile(spec, self.surveys.get(split_name(spec)[0]))
        return self._last[1]
