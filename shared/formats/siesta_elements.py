"""The elements of a SIESTA matrix, from sisl or, where sisl would have to guess, from the file's own records."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.formats import elements, sisl_files
from shared.space.geometry import Geometry

_RYDBERG, _BOHR = 13.605693122994, 0.529177210903  # eV and Å
_MISFIT = 0.05  # Å
_SPECIES_BYTES = 32  # a label of 20 characters, the valence charge and the number of orbitals


@dataclass(frozen=True, eq=False)
class Elements:
    """Values are in sisl's order of spin components, with the Fermi level not taken off."""

    orbitals: int
    rows: Array
    columns: Array
    images: Array  # numbers in `offsets`
    offsets: Array
    values: Array
    overlap: Array
    supercell: Array  # how many images are kept apart along each axis


def from_sisl(matrix: Any, fermi_level: Array) -> Elements:
    if (matrix.dim - (not matrix.orthogonal)) not in (1, 2, 4, 8):
        raise InputError(f"{matrix.spin} matrices are not supported")
    pattern = matrix.tocsr(0).tocoo()
    values = np.column_stack([np.asarray(matrix.tocsr(n)[pattern.row, pattern.col]).ravel() for n in range(matrix.dim)])
    overlap = (pattern.row == pattern.col).astype(float) if matrix.orthogonal else values[:, -1]
    values = values[:, : matrix.dim - (not matrix.orthogonal)].astype(float)
    values[:, :2] += overlap[:, None] * np.resize(fermi_level, min(values.shape[1], 2))
    images, columns = np.divmod(pattern.col.astype(np.int64), matrix.no)
    offsets, supercell = np.array(matrix.lattice.sc_off, np.int64), np.array(matrix.nsc)
    return Elements(matrix.no, pattern.row.astype(np.int64), columns, images, offsets, values, overlap, supercell)


def is_old_hsx(path: Path) -> bool:
    """Later versions start with their number."""
    return len(next(sisl_files.records(path))) == 16


def needs_supercell(path: Path) -> int:
    """How many images an old DM or TSDE file reaches, whose header does not say how they lie; 0 for a newer one."""
    records = sisl_files.records(path)
    if len(header := next(records)) != 8:
        return 0
    orbitals = max(int(header[:4].view("<i4")[0]), 1)
    columns = (
        row[: len(row) // 4 * 4].view("<i4").max(initial=1) for row in itertools.islice(records, 1, orbitals + 1)
    )
    return -(-int(max(columns, default=1)) // orbitals)


class OldHsx:
    """Version 0 holds no cell and no positions, but the separation that goes with each element."""

    def __init__(self, path: Path) -> None:
        try:
            self._parse(sisl_files.records(path))
        except (StopIteration, ValueError, IndexError):
            raise InputError("its records are not those of an HSX file of version 0, or it lacks its atoms") from None

    def _parse(self, records: Any) -> None:
        def by_row(dtype: str) -> Array:
            return np.concatenate([next(records) for _ in range(orbitals)]).view(dtype)

        orbitals, self.images, spins, _ = next(records).view("<i4").tolist()
        if not next(records).any():  # not Γ only, so a map from the supercell's orbitals follows
            next(records)
        self._rows = np.repeat(np.arange(orbitals), next(records).view("<i4"))
        self._image_numbers, self._columns = np.divmod(by_row("<i4").astype(np.int64) - 1, orbitals)
        self._values = _RYDBERG * np.column_stack([by_row("<f4") for _ in range(spins)]).astype(float)
        self._values[:, 3:4] *= -1  # sisl's sign
        self._overlap, _ = by_row("<f4").astype(float), next(records)
        self._separations = _BOHR * by_row("<f4").reshape(len(self._rows), 3).astype(float)

        next(records)
        species = next(records).reshape(-1, _SPECIES_BYTES)
        sizes = species[:, -4:].copy().view("<i4")[:, 0]
        kinds = next(itertools.islice(records, sizes.sum() + 1, None)).view("<i4") - 1
        labels = [bytes(row[:20]).decode("latin-1").strip() for row in species]
        self.sizes, self.numbers = sizes[kinds].astype(np.int64), np.array(list(map(elements.of_label, labels)))[kinds]
        self.images, self.components = self.images // orbitals, spins
        if self.sizes.sum() != orbitals or spins not in (1, 2, 4, 8):
            raise ValueError

    def on(self, geometry: Geometry) -> Elements:
        """They are transposed, as sisl gives every SIESTA matrix."""
        if len(geometry) != len(self.sizes):
            raise InputError(f"the matrix is for {len(self.sizes):,} atoms and the structure has {len(geometry):,}")
        atom = np.repeat(np.arange(len(self.sizes)), self.sizes)
        rest = self._separations - geometry.positions[atom[self._columns]] + geometry.positions[atom[self._rows]]
        shifts = np.rint(rest @ np.linalg.inv(geometry.frame)).astype(np.int64) * geometry.pbc
        misfit = np.linalg.norm(rest - shifts @ geometry.cell, axis=1)
        if self.images == 1 and not geometry.pbc.any():  # Γ alone, taken as a molecule
            misfit[:] = 0
        if not misfit.max(initial=0) < _MISFIT:
            raise InputError(
                f"the matrix is for other positions or another cell: a separation is {misfit.max():.3g} Å off"
            )

        # Along a folded axis a separation is that of any one image, and the image's number does not fix it.
        _, first, same_number = np.unique(self._image_numbers, return_index=True, return_inverse=True)
        is_apart = shifts.any(axis=0) & (shifts == shifts[first][same_number]).all(axis=0)
        for axis in np.flatnonzero(~is_apart):  # atoms wrapped otherwise hide that; a pair stored twice still shows it
            pairs = np.column_stack([self._rows, self._columns, np.delete(shifts, axis, axis=1)])
            is_apart[axis] = len(np.unique(pairs, axis=0)) < len(pairs)
        offsets, images = np.unique(-shifts * is_apart, axis=0, return_inverse=True)
        supercell = (2 * np.abs(shifts).max(axis=0) + 1) ** is_apart
        rows, columns, orbitals = self._columns, self._rows, int(self.sizes.sum())
        return Elements(orbitals, rows, columns, images.ravel(), offsets, self._values, self._overlap, supercell)
