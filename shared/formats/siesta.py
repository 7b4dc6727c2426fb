"""SIESTA's .TSHS, .HSX and .DM files, through sisl.

H is in eV on SIESTA's own scale: the E_F·S that sisl subtracts is added back. With spin-orbit
coupling or non-collinear spin each orbital becomes two, up then down, and the values are complex.
"""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.base.jit import jit
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header, pick
from shared.space.geometry import Geometry

SUFFIXES = {".tshs": "tshsSileSiesta", ".hsx": "hsxSileSiesta", ".dm": "dmSileSiesta"}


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


@contextlib.contextmanager
def _sile(path: Path) -> Iterator[Any]:
    try:
        import sisl
    except ImportError:
        raise InputError("SIESTA files are read with sisl: run `pip install sisl`") from None
    # sisl's Fortran can take the process down with it on a broken file.
    if not path.stat().st_size or not _records_are_whole(np.asarray(np.memmap(path, np.uint8, "r"))):
        raise InputError("the file is empty, cut short, zipped or damaged: its Fortran records do not add up")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield getattr(sisl.io.siesta, SUFFIXES[text.suffix(path)])(str(path))
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"sisl cannot read it: {error}") from None


def _geometry(path: Path, theirs: Any) -> Geometry:
    has_elements = text.suffix(path) == ".hsx"  # sisl invents them for a TSHS file
    numbers = np.clip(theirs.atoms.Z, 0, 118) if has_elements else np.zeros(theirs.na)
    return Geometry(np.array(theirs.xyz), np.array(theirs.cell), np.ones(3, bool), numbers.astype(np.int64))


class Reader:
    def __init__(self, path: Path, name: str | None) -> None:
        self.path, self.name = path, name
        self.is_density = text.suffix(path) == ".dm"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_loaded"}

    @functools.cached_property
    def _loaded(self) -> tuple[Any, float]:
        with _sile(self.path) as sile:
            if self.is_density:
                return sile.read_density_matrix(), 0.0
            return sile.read_hamiltonian(), float(sile.read_fermi_level() or 0)

    @property
    def _components(self) -> int:
        spin = self._loaded[0].spin
        if not (spin.is_diagonal or spin.is_noncolinear or spin.is_spinorbit):
            raise InputError(f"{spin} matrices are not supported")
        return 1 if spin.is_diagonal else 2

    def header(self) -> Header:
        matrix, path = self._loaded[0], self.path
        theirs, orbitals = matrix.geometry, matrix.no * self._components
        header = Header(
            (orbitals, orbitals),
            electrons_per_state=1 + matrix.spin.is_unpolarized,
            energy_unit="eV",
            spins=1 + matrix.spin.is_polarized,
        )
        if self.is_density:  # it has no atoms of its own, but the same run's H is usually beside it
            siblings = [
                file
                for file in sorted(path.parent.iterdir())
                if file.stem == path.stem and text.suffix(file) in (".tshs", ".hsx")
            ]
            if not siblings:
                return header
            with text.reading(path := siblings[0]), _sile(path) as sile:
                theirs = sile.read_geometry()
            if theirs.no != matrix.no:
                return header
        sizes = np.array(theirs.orbitals, np.int64) * self._components
        return replace(header, geometry=_geometry(path, theirs), heights=sizes, widths=sizes)

    def _spin_boxes(self, part: Any) -> Array:
        """Each element's values, as a 1×1 or a 2×2 box."""
        matrix, fermi_level = self._loaded
        letter = "D" if self.is_density else "H"
        names = [f"{letter}.up", f"{letter}.down"] if matrix.spin.is_polarized else [letter]
        others = ["D.operator"] * (self._components == 2) if self.is_density else ["S"]
        name = pick(self.name or (letter if len(names) == 1 else None), names + others)
        overlap = part(None)[:, None, None] * np.eye(self._components)
        if name == "S":
            return overlap.astype(complex if self._components == 2 else float)
        if self._components == 1:
            boxes = part(names.index(name))[:, None, None]
        else:
            up, down, across = part(0) + 0j, part(1) + 0j, part(2) + 1j * part(3)
            back = across.conj()
            if matrix.spin.is_spinorbit:
                up, down, back = up + 1j * part(4), down + 1j * part(5), part(6) + 1j * part(7)
            boxes = np.stack([up, across, back, down], axis=1).reshape(-1, 2, 2)
        if name == "D.operator":  # sisl's D gives the energy that SIESTA prints; this one commutes with H
            boxes = boxes.conj().transpose(0, 2, 1)
        return boxes + fermi_level * overlap

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        if part:
            return None
        matrix, components = self._loaded[0], self._components
        elements = matrix.tocsr(0).tocoo()

        def values(index: int | None) -> Array:
            if index is None and matrix.orthogonal:
                return (elements.row == elements.col).astype(float)
            return np.asarray(
                matrix.tocsr(matrix.dim - 1 if index is None else index)[elements.row, elements.col]
            ).ravel()

        boxes = self._spin_boxes(values)
        image, column = np.divmod(elements.col.astype(np.int64), matrix.no)
        element, r, c = np.indices(boxes.shape).reshape(3, -1)
        rows, columns = components * elements.row.astype(np.int64)[element] + r, components * column[element] + c
        blocks = Blocks.from_elements(rows, columns, image[element], boxes.ravel(), atoms.heights, atoms.widths)
        return replace(blocks, shift=np.array(matrix.geometry.lattice.sc_off, np.int64)[blocks.shift[:, 0]])
