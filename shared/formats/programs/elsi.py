"""ELSI's binary CSC files. They have no atoms, no shifts and no unit."""

from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.formats import market, text
from shared.formats.base import Atoms, Header
from shared.formats.programs.base import ProgramReader

_VERSION = 170915
_FIELDS = 16


def _fields(data: bytes) -> Array:
    """Newer files have integers of 8 bytes, under the same version number."""
    dtype = np.dtype("<i4" if any(data[4:8]) else "<i8")
    if len(data) < _FIELDS * dtype.itemsize:
        raise InputError("the file is cut short in its header")
    fields = np.frombuffer(data, dtype, _FIELDS)
    text.integers(fields[3:4], 1, 2**31, "the dimension")
    return fields


class Reader(ProgramReader):
    NAME, HAMILTONIANS = "ELSI", ("H*.csc", "*ham*.csc")

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return head[:4] == _VERSION.to_bytes(4, "little")

    def header(self) -> Header:
        orbitals, electrons = _fields(text.head(self.path))[3:5].tolist()
        overlap = self.renamed("H", "S") or self.renamed("ham", "ovlp") or self.renamed(r"H(.*)_int4", r"S\1")
        return Header((orbitals, orbitals), electrons=electrons if electrons > 0 else None, overlap=overlap)

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        if part:
            return None
        data = text.read_bytes(self.path)
        fields = _fields(data)
        orbitals, count, dtype = int(fields[3]), int(fields[5]), np.dtype("<c16" if fields[2] else "<f8")
        first_row = (_FIELDS + orbitals) * fields.itemsize
        if count < 0 or len(data) != (expected := first_row + count * (4 + dtype.itemsize)):
            raise InputError(f"the file is cut short or damaged: its header announces {count:,} values")
        lengths = np.diff(np.frombuffer(data, fields.dtype, orbitals, fields.nbytes), append=count + 1)
        if (lengths < 0).any() or lengths.sum() != count:
            raise InputError("the file is damaged: its column starts do not rise from 1")
        rows = text.integers(np.frombuffer(data, "<i4", count, first_row), 1, orbitals, "a row") - 1
        values = np.frombuffer(data, dtype, count, expected - count * dtype.itemsize)
        return market.blocks_of(rows, np.repeat(np.arange(orbitals), lengths), values, atoms)
