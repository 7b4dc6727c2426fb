"""DeePTB's data sets, in eV: a group for each frame, with a dataset i_j_Rx_Ry_Rz for each block.

Frames and atoms are each counted from 0 or from 1. Spinors have complex blocks of twice the size, and a spinless S.
"""

import ast
import bisect
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array, find
from shared.base.errors import FileError, InputError, doubt
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header, say_several_frames
from shared.formats.elements import HEAVIEST
from shared.formats.programs import datasets
from shared.formats.programs.base import ProgramReader, Run, fitted, table_in, understanding
from shared.formats.structures.by_ase import from_atoms, without_mpi
from shared.space.geometry import Geometry

_MOST_ATOMS = 1 << 30


def _orbitals(shells: str | list[str]) -> int:
    """Reads counts such as "2s1p", or a list of shells such as ["3s", "3p", "d*"]."""
    counted = (
        re.findall(r"(\d+)([spdfgh])", shells)
        if isinstance(shells, str)
        else [(1, s.strip("0123456789*")) for s in shells]
    )
    return sum(int(count) * (2 * "spdfgh".index(letter) + 1) for count, letter in counted)


def _last_frame(file: Any) -> Any:
    return file[max(file, key=int)]


def _on_site(atom: int) -> str:
    return f"{atom}_{atom}_0_0_0"


def _end_of_atoms(frame: Any) -> int:
    """Finds it by their on-site blocks, as listing all blocks would take as long as reading. One may be missing."""
    end = -1
    while _on_site(end + 1) in frame or end < 0:
        end = bisect.bisect(range(_MOST_ATOMS), False, end + 1, key=lambda atom: _on_site(atom) not in frame)
    return end


def _size_of(frame: Any, atom: int) -> int:
    if (block := frame.get(_on_site(atom))) is None:
        raise InputError(f"the dataset {_on_site(atom)} is missing, so that atom's orbitals need a basis.dat")
    return int(block.shape[0])


def _of_frame(path: Path, columns: int, frame: int) -> Array:
    """A table holds one frame after another, or one for all."""
    table = table_in(path, columns)
    if 1 < len(table) <= frame:
        raise FileError(f"{path} has {len(table)} frames, and the matrix is of frame {frame + 1}")
    return table[min(frame, len(table) - 1)]


def _is_among(names: Array, known: Array) -> Array:
    both = np.concatenate([names, known])
    both -= both.min(axis=0, initial=0)
    keys = np.ravel_multi_index(tuple(both.T), tuple(both.max(axis=0, initial=0) + 1))
    return find(np.sort(keys[len(names) :]), keys[: len(names)]) < len(known)


class Reader(ProgramReader):
    NAME, IS_READ_IN_SHARES = "DeePTB", True
    HAMILTONIANS = "hamiltonians.h5", "predicted_hamiltonians.h5"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return bool(re.fullmatch(r"\d+/\d+_\d+(_-?\d+){3}", datasets.first_name(path, head)))

    def _info(self) -> dict[str, Any]:
        """A data set may have one file for all its folders."""
        if not (path := self.companions.find("info.json", above=1)):
            return {}
        with understanding(path):
            info = dict(json.loads(text.read_text(path)))
            return dict(info.get("AtomicData_options", {})) | info

    def _geometry(self, count: int, frame: int) -> Geometry | None:
        info, find = self._info(), self.companions.find
        if (kind := info.get("pos_type")) not in (None, "cart", "frac", "dirc", "ase"):
            raise InputError(f"the pos_type {kind!r} in info.json is not known")
        if kind == "ase" and (trajectory := find("*.traj")):
            import ase.io

            with understanding(trajectory), without_mpi():
                return from_atoms(ase.io.read(trajectory, frame, parallel=False))
        positions, elements, cell, flags = map(find, ("positions.dat", "atomic_numbers.dat", "cell.dat", "pbc.dat"))
        if not (positions and elements):
            return None
        with understanding(positions):
            numbers = text.integers(_of_frame(elements, count, frame), 0, HEAVIEST, "an atomic number")
            pbc = _of_frame(flags, 3, frame) != 0 if flags else np.full(3, info.get("pbc", bool(cell)), bool)
            vectors = _of_frame(cell, 9, frame).reshape(3, 3) if cell else np.zeros((3, 3))
            points = _of_frame(positions, 3 * count, frame).reshape(-1, 3)
            if kind in ("frac", "dirc"):
                if not cell:
                    raise InputError("info.json says that they are fractional, and there is no cell.dat")
                points = points @ vectors
            elif kind is None and cell and count > 1 and np.abs(points).max() <= 1:
                doubt(f"{positions} is taken to be in Å. If it is fractional, info.json must have that pos_type")
            return Geometry(points, vectors, pbc, numbers)

    def _sizes(self, geometry: Geometry) -> Array | None:
        """Spin aside. The file has shells by element, or a line of them for each atom."""
        from ase.data import chemical_symbols

        if not (path := self.companions.find("basis.dat")):
            return None
        with understanding(path):
            if not (content := text.read_text(path).strip()).startswith("{"):
                return np.array([_orbitals(line) for line in content.split("\n") if line.strip()])
            basis, (kinds, of_atom) = ast.literal_eval(content), np.unique(geometry.numbers, return_inverse=True)
            return np.array([_orbitals(basis[chemical_symbols[z]]) for z in kinds])[of_atom]

    def _first_atom(self, frame: Any, end: int) -> int:
        """A missing on-site block alone does not make the count start from 1."""
        if datasets.first_in(frame).startswith("0_"):
            return 0
        elements = self.companions.find("atomic_numbers.dat")
        return int(not elements or len(table_in(elements, 1)) != end)

    def _is_spinless_overlap(self, frame: Any) -> bool:
        """Whether the H beside this file has blocks of twice the size."""
        if not (other := self.renamed("overlaps", "hamiltonians")):
            return False
        with text.reading(other), datasets.opened(Path(other)) as file:
            theirs, ours = (own.get(_on_site(self.first_atom)) for own in (_last_frame(file), frame))
            return theirs is not None and ours is not None and theirs.shape[0] == 2 * ours.shape[0]

    def header(self) -> Header:
        run = Run()
        with datasets.opened(self.path) as file:
            if len(file) > 1:
                say_several_frames(self.path)
            end = _end_of_atoms(frame := _last_frame(file))
            self.first_atom = first = self._first_atom(frame, end)
            with run.finding_atoms():
                run.geometry = self._geometry(max(end - first, 1), max(map(int, file)) - ("0" not in file))
            block, is_doubled = frame[name := datasets.first_in(frame)], self._is_spinless_overlap(frame)
            if (spinless := self._sizes(run.geometry) if run.geometry else None) is None:
                is_spinor = is_doubled or block.dtype.kind == "c"
                run.sizes = np.array([_size_of(frame, atom) for atom in range(first, end)]) * (1 + is_doubled)
            else:
                is_spinor = is_doubled or block.shape[0] == 2 * spinless[int(name.partition("_")[0]) - first]
                run.sizes = spinless * (1 + is_spinor)
        return self.described(
            run,
            int(run.sizes.sum()),
            "positions.dat and atomic_numbers.dat",
            electrons_per_state=1 if is_spinor else 2,
            energy_unit="eV",
            overlap=self.renamed("hamiltonians", "overlaps") or self.renamed(".+", "overlaps.h5"),
        )

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks:
        with datasets.opened(self.path) as file:
            names, values, shapes, all_names = datasets.read(self.path, _last_frame(file), part, parts)
            # A file may hold one triangle only.
            is_alone = ~_is_among(np.column_stack([names[:, 1], names[:, 0], -names[:, 2:]]), all_names)
        i, j = names[:, :2].T - self.first_atom
        blocks = fitted(i, j, names[:, 2:], values, shapes, atoms.heights)
        return Blocks.joined([blocks, blocks.selected(np.flatnonzero(is_alone)).adjoint()])
