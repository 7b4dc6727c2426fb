"""Opening SIESTA's files with sisl, safely."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.base.jit import jit
from shared.base.output import note_input
from shared.formats import text
from shared.formats.elements import HEAVIEST
from shared.space.geometry import Geometry

BINARY = {".tshs": "tshs", ".hsx": "hsx", ".dm": "dm", ".tsde": "tsde"}  # Fortran's unformatted files
_LONGEST_HEADER = 64  # bytes in the first record


@jit
def _records_are_whole(data: Array) -> bool:
    at = 0
    while at + 8 <= len(data):
        length = 0
        for byte in range(4):
            length += data[at + byte] * (1 << 8 * byte)
        if at + length + 8 > len(data):
            return False
        for byte in range(4):
            if data[at + byte] != data[at + length + 4 + byte]:
                return False
        at += length + 8
    return at == len(data)


def _bytes(path: Path) -> Array:
    """Checks the file, as sisl's Fortran can take the process down with it on a broken file."""
    data = np.asarray(np.memmap(path, np.uint8, "r")) if path.stat().st_size else np.empty(0, np.uint8)
    if len(data) > 3 and not 0 < data[:4].view("<i4")[0] <= _LONGEST_HEADER:
        raise InputError("it is not one of SIESTA's binary files: it may be zipped, text, or from a big-endian machine")
    if not len(data) or not _records_are_whole(data):
        raise InputError("the file is cut short or damaged: its Fortran records do not add up")
    return data


def records(path: Path) -> Iterator[Array]:
    """The bytes of each."""
    data, at = _bytes(path), 0
    while at < len(data):
        length = int(data[at : at + 4].view("<i4")[0])
        yield data[at + 4 : at + 4 + length]
        at += length + 8


def netcdf_groups(path: Path) -> set[str]:
    """Returns those of SIESTA's groups that a NetCDF-4 file has."""
    if text.suffix(path) != ".nc" or not path.is_file():
        return set()
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return {"SPARSE", "BASIS"} & set(file)
    except OSError:
        return set()


@contextlib.contextmanager
def using() -> Iterator[Any]:
    """sisl's module of SIESTA's formats."""
    try:
        from sisl.io import siesta
    except ImportError:
        raise InputError("SIESTA files are read with sisl: run `pip install sisl netCDF4`") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            yield siesta
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"sisl cannot read it{text.reason(error)}") from None


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A binary or NetCDF file."""
    note_input(path)
    if kind := BINARY.get(text.suffix(path)):
        _bytes(path)
    with using() as siesta:
        sile = getattr(siesta, f"{kind or 'nc'}SileSiesta")(str(path))
        try:
            yield sile
        finally:
            if not kind:
                sile.close()


def geometry_of(theirs: Any, has_elements: bool = True) -> Geometry:
    """A ghost has its element's number with a minus sign, and a synthetic atom one beyond the table."""
    numbers = np.abs(theirs.atoms.Z).astype(np.int64)
    numbers *= (numbers <= HEAVIEST) & has_elements
    return Geometry(np.array(theirs.xyz), np.array(theirs.cell), np.ones(3, bool), numbers)


def electrons(path: Path) -> float | None:
    """SIESTA's Qtot, which sisl does not pass on. Each format keeps it in one record with the temperature."""
    if text.suffix(path) == ".nc":
        import h5py

        with contextlib.suppress(OSError, KeyError), path.open("rb") as stream, h5py.File(stream, "r") as file:
            return float(np.ravel(file["Qtot"])[0])
        return None
    first = list(itertools.islice(records(path), 7))
    is_versioned, is_tshs = len(first[0]) == 4, text.suffix(path) == ".tshs"
    place, length = (6, 24) if is_tshs else (3, 96)
    if is_versioned and len(first) > place and len(first[place]) == length:
        return float(first[place].view("<f8")[-2]) or None
    return None
