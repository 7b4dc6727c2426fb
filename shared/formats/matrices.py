"""A matrix file of any format, named as FILE or FILE:NAME."""

import contextlib
import contextvars
import copy
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, argument
from shared.base.output import PathLike
from shared.blocks import Blocks, images_between_wrapped
from shared.formats import dump, hdf5, market, programs, siesta, sisl_files, text
from shared.formats.base import Atoms, Reader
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
    """By its name."""
    suffix = text.suffix(path)
    if dump.NAME.fullmatch(path.name):
        return "conquest"
    if suffix == ".nc":  # other programs' trajectories are named so too
        return "siesta" if "SPARSE" in sisl_files.netcdf_groups(path) or not path.exists() else None
    by_suffix = dict.fromkeys(HDF5_SUFFIXES, "hdf5") | dict.fromkeys(market.SUFFIXES, "market")
    return (by_suffix | dict.fromkeys(sisl_files.BINARY, "siesta")).get(suffix)


def format_in(path: Path) -> str | None:
    """By its content, where that tells."""
    by_name = format_of(path)
    if by_name in ("siesta", "conquest", "market"):
        return by_name
    is_market = re.match(r"\s*%+\s*MatrixMarket", text.decode_head(text.head(path)), re.I)
    return "market" if is_market else programs.format_by_content(path) or by_name


def is_matrix_file(spec: object) -> bool:
    return isinstance(spec, str | os.PathLike) and format_in(split_name(spec)[0]) is not None


class MatrixFile:
    """Opening reads the header, which is then small enough to hand to other ranks."""

    def __init__(self, spec: PathLike) -> None:
        self.path, name = split_name(spec)
        self.format = format_in(self.path)
        if self.format != "conquest" and self.path.is_file() and not self.path.stat().st_size:
            raise InputError(f"{self.path}: the file is empty")
        if self.format is None:
            others = "Nor is it a matrix of ABACUS, CP2K, DeepH, DeePTB, DFTB+ or ELSI"
            raise InputError(
                f"{spec} is not named like a matrix file: expected .h5, .mtx, .TSHS, .HSX, .DM, .TSDE, SIESTA's .nc, "
                f"or a CONQUEST dump such as Lmatrix2.i00. {others if self.path.exists() else 'There is no such file'}"
            )
        with text.reading(self.path):
            if self.format != "conquest":  # whose name stands for several files
                self.path.stat()
            self._reader = _READERS[self.format](self.path, name)
            self.header = self._reader.header()

    @property
    def is_read_in_shares(self) -> bool:
        """Otherwise part 0 has all the blocks."""
        return self._reader.IS_READ_IN_SHARES

    def files_of(self, part: int, parts: int) -> list[Path]:
        """Those that this share is read from."""
        return self._reader.files_of(part, parts)

    @property
    def format_name(self) -> str:
        return _NAMES[str(self.format)]

    def require_square(self) -> None:
        if (shape := self.header.orbitals)[0] != shape[1]:
            raise InputError(
                f"{self.path}: the matrix is {shape[0]:,} × {shape[1]:,}, which is not square. Only an .h5 file or a "
                "CONQUEST dump can say how such a matrix is blocked"
            )

    def atoms(self, cell: Geometry, supercell: Geometry, sizes: Array) -> Atoms:
        """Which of the two geometries the file is for, and its block sizes. `sizes` is the supercell's."""
        header = self.header
        if cell is not supercell:  # to be repeated, the cell's blocks must be known by image
            cell = replace(cell, gamma=False)
        if header.heights is not None and header.widths is not None:
            if header.geometry is None and len(header.heights) not in (len(cell), len(supercell)):
                raise InputError(
                    f"{self.path} is for {len(header.heights):,} atoms and the structure has {len(cell):,}"
                )
            return Atoms(cell if len(header.heights) == len(cell) else supercell, header.heights, header.widths)
        self.require_square()
        for geometry in (cell, supercell):
            own = sizes[: len(geometry)]
            if header.orbitals == (own.sum(), own.sum()):
                return Atoms(geometry, own, own)
        raise InputError(
            f"{self.path}: the matrix is {header.orbitals[0]:,} × {header.orbitals[1]:,}, but the block sizes of "
            f"the {len(cell):,} atoms add up to {sizes[: len(cell)].sum():,}: "
            f"check the block size, {argument('block_size')}"
        )

    def _source(self, target: Geometry) -> Geometry:
        """The atoms that the reader is to go by. A folded axis that the target has open stays folded: that is Γ."""
        own = self.header.geometry
        if own is None or self.header.fits_any_atoms:
            return target
        return replace(own, pbc=own.pbc & (target.pbc | ~np.array(self.header.folded)), gamma=target.gamma)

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


_last_opened = contextvars.ContextVar[dict[str, MatrixFile] | None]("last_opened", default=None)


@contextlib.contextmanager
def remembering_last_file() -> Iterator[None]:
    """For a command, whose files do not change while it runs. It opens H thrice, and a header may need all the file."""
    token = _last_opened.set({})
    try:
        yield
    finally:
        _last_opened.reset(token)


def open_matrix(spec: PathLike) -> MatrixFile:
    known, name = _last_opened.get(), os.fspath(spec)
    if known is None:
        return MatrixFile(spec)
    if name not in known:
        known.clear()
        known[name] = MatrixFile(spec)
    return known[name]
