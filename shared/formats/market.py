"""Matrix Market files, and scipy matrices: plain orbital indices, with no atoms and no images."""

import functools
import io
import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shared.base import memory
from shared.base.arrays import Array, run_starts
from shared.base.errors import InputError, doubt, one_of
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header, pick
from shared.space.geometry import Geometry

SUFFIXES = (".mtx", ".mm")
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def _nearest_images(geometry: Geometry, blocks: Blocks) -> Array:
    """The shift of each block, provided that no other image lies within the matrix's range."""
    if not geometry.pbc.any() or not len(blocks):
        return np.zeros((len(blocks), 3), np.int64)
    from ase.geometry import minkowski_reduce

    periodic = geometry.pbc
    reduced, to_cell = (array[periodic] for array in map(np.asarray, minkowski_reduce(geometry.frame, periodic)))
    direct = geometry.positions[blocks.j] - geometry.positions[blocks.i]
    centre = -np.rint(direct @ np.linalg.pinv(reduced)).astype(np.int64)
    best, second, steps = np.full(len(blocks), np.inf), np.full(len(blocks), np.inf), centre.copy()
    for step in itertools.product((-1, 0, 1), repeat=len(reduced)):
        distance = np.linalg.norm(direct + (centre + step) @ reduced, axis=1)
        steps[distance < best] = centre[distance < best] + step
        best, second = np.minimum(best, distance), np.minimum(second, np.maximum(best, distance))
    # Blocks that run right up to half the cell have almost surely gone on beyond it.
    n = second.argmin()
    rivals = (
        f"the matrix reaches {best.max():.3f} Å, and atom {blocks.j[n]} lies both {best[n]:.3f} Å and "
        f"{second[n]:.3f} Å from atom {blocks.i[n]}"
    )
    if second[n] < 1.005 * best.max():
        raise InputError(
            f"periodic images are ambiguous: {rivals}. A plain matrix holds only their sum; "
            "use a larger cell, or a format that keeps images apart"
        )
    if second[n] < 1.03 * best.max():
        doubt(f"the nearest images are taken, but others are close: {rivals}")
    return steps @ to_cell


def blocks_of(rows: Array, columns: Array, values: Array, atoms: Atoms) -> Blocks:
    blocks = Blocks.from_elements(rows, columns, np.zeros_like(rows), values, atoms.heights, atoms.widths)
    return replace(blocks, shift=_nearest_images(atoms.geometry, blocks))


class Reader:
    def __init__(self, path: Path, name: str | None) -> None:
        self.path = path
        pick(name, [path.stem])

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path}

    @functools.cached_property
    def _parsed(self) -> tuple[tuple[int, int], Array, Array, Array]:
        content = text.read_text(self.path).rstrip()
        banner = re.match(r"\s*%+[ \t]*MatrixMarket\s+matrix\s+(\S+)\s+(\S+)[ \t]+(\S+)", content, re.I)
        if not banner:
            raise InputError("line 1: expected a banner such as '%%MatrixMarket matrix coordinate real general'")
        dense = one_of("the layout", banner[1].lower(), ("coordinate", "array")) == "array"
        parts = 1 + (one_of("the field", banner[2].lower(), ("real", "double", "integer", "complex")) == "complex")
        mirror = _MIRRORS.get(one_of("the symmetry", banner[3].lower(), ("general", *_MIRRORS)))
        lines = text.plain_numbers(re.sub(r"%.*", "", content)).split("\n")
        at = next((n for n, line in enumerate(lines) if line.strip()), len(lines) - 1)
        size = text.table(lines[at : at + 1], at + 1, 1, 3 - dense, exact=True)[0]
        height, width = text.integers(size[:2], 1, 2**40, "the matrix's size").tolist()
        if mirror and height != width:
            raise InputError(f"line {at + 1}: a {banner[3]} matrix must be square")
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
        values = numbers[:, -1] if parts == 1 else numbers[:, -2] + 1j * numbers[:, -1]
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
                f"duplicate entry ({rows[n] + 1}, {columns[n] + 1})" + "; give one triangle only" * bool(mirror)
            )
        memory.require(400 * max(height, width), f"a matrix of {height:,} × {width:,}")
        return (height, width), rows, columns, values

    def header(self) -> Header:
        return Header(self._parsed[0])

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
