"""DeePTB's data sets, in eV: a group for each frame, with a dataset i_j_Rx_Ry_Rz for each block."""

import ast
import bisect
import re
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array, find
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header, say_several_frames
from shared.formats.elements import HEAVIEST
from shared.formats.programs import datasets
from shared.formats.programs.base import ProgramReader, check_shapes, table_in, understanding
from shared.space.geometry import Geometry

_MOST_ATOMS = 1 << 30


def _orbitals(shells: str | list[str]) -> int:
    """Of counts such as "2s1p", or of a list of shells such as ["3s", "3p", "d*"]."""
    counted = (
        re.findall(r"(\d+)([spdfg])", shells)
        if isinstance(shells, str)
        else [(1, s.strip("0123456789*")) for s in shells]
    )
    return sum(int(count) * (2 * "spdfg".index(letter) + 1) for count, letter in counted)


def _last_frame(file: Any) -> Any:
    return file[max(file, key=int)]


def _on_site(atom: int) -> str:
    return f"{atom}_{atom}_0_0_0"


def _count_atoms(frame: Any) -> int:
    """By their on-site blocks, as listing all blocks would take as long as reading them. One may be missing."""
    count = -1
    while _on_site(count + 1) in frame or count < 0:
        count = bisect.bisect(range(_MOST_ATOMS), False, count + 1, key=lambda atom: _on_site(atom) not in frame)
    return count


def _size_of(frame: Any, atom: int) -> int:
    if (block := frame.get(_on_site(atom))) is None:
        raise InputError(f"the dataset {_on_site(atom)} is missing, so that atom's orbitals need a basis.dat")
    return int(block.shape[0])


def _is_among(names: Array, known: Array) -> Array:
    both = np.concatenate([names, known])
    both -= both.min(axis=0, initial=0)
    keys = np.ravel_multi_index(tuple(both.T), tuple(both.max(axis=0, initial=0) + 1))
    return find(np.sort(keys[len(names) :]), keys[: len(names)]) < len(known)


class Reader(ProgramReader):
    NAME, IS_READ_IN_SHARES = "DeePTB", True

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return bool(re.fullmatch(r"\d+/\d+_\d+(_-?\d+){3}", datasets.first_name(path, head)))

    def _geometry(self, count: int) -> Geometry | None:
        """The tables hold one frame after another."""
        positions, elements, cell, flags = map(
            self.companion, ("positions.dat", "atomic_numbers.dat", "cell.dat", "pbc.dat")
        )
        if not (positions and elements):
            return None
        with text.reading(positions):
            numbers = text.integers(table_in(elements, count)[-1], 0, HEAVIEST, "an atomic number")
            pbc = table_in(flags, 3)[-1] != 0 if flags else np.full(3, bool(cell))
            vectors = table_in(cell, 9)[-1].reshape(3, 3) if cell else np.zeros((3, 3))
            return Geometry(table_in(positions, 3 * count)[-1].reshape(-1, 3), vectors, pbc, numbers)

    def _sizes(self, geometry: Geometry | None) -> Array | None:
        from ase.data import chemical_symbols

        if geometry is None or not (path := self.companion("basis.dat")):
            return None
        with understanding(path):
            basis = ast.literal_eval(text.read_text(path).strip())
            kinds, of_atom = np.unique(geometry.numbers, return_inverse=True)
            return np.array([_orbitals(basis[chemical_symbols[z]]) for z in kinds])[of_atom]

    def header(self) -> Header:
        with datasets.opened(self.path) as file:
            if len(file) > 1:
                say_several_frames(self.path)
            frame = _last_frame(file)
            count = _count_atoms(frame)
            geometry = self._geometry(max(count, 1))
            if (sizes := self._sizes(geometry)) is None:
                sizes = np.array([_size_of(frame, atom) for atom in range(count)])
        overlap = self.renamed(".+", "overlaps.h5")
        return self.described(
            geometry, sizes, int(sizes.sum()), "positions.dat and atomic_numbers.dat", energy_unit="eV", overlap=overlap
        )

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks:
        with datasets.opened(self.path) as file:
            names, values, shapes, all_names = datasets.read(self.path, _last_frame(file), part, parts)
            # A file may hold one triangle only.
            is_alone = ~_is_among(np.column_stack([names[:, 1], names[:, 0], -names[:, 2:]]), all_names)
        check_shapes(names[:, 0], names[:, 1], shapes, atoms.heights)
        blocks = Blocks(names[:, 0], names[:, 1], names[:, 2:], values, atoms.heights, atoms.widths)
        return Blocks.joined([blocks, blocks.selected(np.flatnonzero(is_alone)).adjoint()])
