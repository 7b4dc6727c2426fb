"""Matrix Market files, and scipy matrices: plain orbital indices, with no atoms and no images."""

import functools
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from shared.base import memory
from shared.base.arrays import Array, run_starts
from shared.base.errors import InputError, LineError, one_of
from shared.blocks import Blocks
from shared.formats import base, images, text
from shared.formats.base import Atoms, Header, pick

SUFFIXES = (".mtx", ".mm")
_NUMBERS_EACH = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def blocks_of(rows: Array, columns: Array, values: Array, atoms: Atoms) -> Blocks:
    blocks = Blocks.from_elements(rows, columns, np.zeros_like(rows), values, atoms.heights, atoms.widths)
    remedy = "A plain matrix holds only their sum; use a larger cell, or a format that keeps images apart"
    return images.unfolded(atoms.geometry, blocks, np.ones(3, bool), remedy)


class Reader(base.Reader):
    def __init__(self, path: Path, name: str | None) -> None:
        self.path = path
        pick(name, [path.stem])

    @functools.cached_property
    def _parsed(self) -> tuple[Header, Array, Array, Array]:
        content = text.read_text(self.path).rstrip()
        banner = re.match(r"\s*%+[ \t]*MatrixMarket\s+matrix\s+(\S+)\s+(\S+)[ \t]+(\S+)", content, re.I)
        if not banner:
            raise LineError("line 1: expected a banner such as '%%MatrixMarket matrix coordinate real general'")
        dense = one_of("the layout", banner[1].lower(), ("coordinate", "array")) == "array"
        parts = _NUMBERS_EACH[
            one_of("the field", banner[2].lower(), [f for f in _NUMBERS_EACH if f != "pattern" or not dense])
        ]
        mirror = _MIRRORS.get(one_of("the symmetry", banner[3].lower(), ("general", *_MIRRORS)))
        lines = text.plain_numbers(re.sub(r"%.*", "", content)).split("\n")
        at = next((n for n, line in enumerate(lines) if line.strip()), len(lines) - 1)
        size = text.table(lines[at : at + 1], at + 1, 1, 3 - dense, exact=True)[0]
        height, width = text.integers(size[:2], 1, 2**40, "the matrix's size").tolist()
        if mirror and height != width:
            raise LineError(f"line {at + 1}: a {banner[3]} matrix must be square")
        if dense:
            skip = int(mirror is np.negative)
            count = (height - skip) * (height - skip + 1) // 2 if mirror else height * width
            numbers = text.table(lines[at + 1 :], at + 2, count, parts, exact=True)
            columns, rows = np.triu_indices(height, skip) if mirror else np.indices((width, height)).reshape(2, -1)
        else:
            count = text.integers(size[2:], 0, 2**53, "the number of entries").item()
            numbers = text.table(lines[at + 1 :], at + 2, count, 2 + parts, exact=True)
            rows = text.integers(numbers[:, 0], 1, height, "a row index") - 1
            columns = text.integers(numbers[:, 1], 1, width, "a column index") - 1
        values = numbers[:, -1] if parts < 2 else numbers[:, -2] + 1j * numbers[:, -1]
        if dense:
            rows, columns, values = rows[values != 0], columns[values != 0], values[values != 0]
        if mirror:
            off = rows != columns
            rows, columns, values = (
                np.r_[rows, columns[off]],
                np.r_[columns, rows[off]],
                np.r_[values, mirror(values[off])],
            )
        order = np.lexsort((columns, rows))
        if len(runs := run_starts(rows[order], columns[order])) <= len(rows):
            n = order[runs[np.diff(runs).argmax()]]
            raise InputError(
                f"duplicate entry ({rows[n] + 1}, {columns[n] + 1})" + ("; give one triangle only" if mirror else "")
            )
        memory.require(400 * max(height, width), f"a matrix of {height:,} × {width:,}")
        return Header((height, width), has_values=parts > 0), rows, columns, values

    def header(self) -> Header:
        return self._parsed[0]

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        return None if part else blocks_of(*self._parsed[1:], atoms)


def encode_header(shape: tuple[int, int], entries: int, dtype: np.dtype) -> bytes:
    field = "complex" if dtype.kind == "c" else "real"
    return f"%%MatrixMarket matrix coordinate {field} general\n{shape[0]} {shape[1]} {entries}\n".encode()


def encode_entries(matrix: Any) -> bytes:
    """A scipy matrix's lines, without the header."""
    from scipy.io import mmwrite

    stream = io.BytesIO()
    mmwrite(stream, matrix, symmetry="general")
    return re.sub(rb"\A(%.*\n)*.*\n", b"", stream.getvalue())
