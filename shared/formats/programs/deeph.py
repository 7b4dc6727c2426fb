"""DeepH's two layouts, in eV. Spinors have all of an atom's up orbitals before its down ones, and a spinless S."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array, starts
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header
from shared.formats.elements import HEAVIEST
from shared.formats.programs import datasets
from shared.formats.programs.base import ProgramReader, Run, fitted, table_in, understanding
from shared.formats.structures import read_structure
from shared.space.geometry import Geometry


def _orbitals(shells: Any) -> int:
    return sum(2 * int(momentum) + 1 for momentum in shells)


class _Either(ProgramReader):
    NAME, IS_READ_IN_SHARES = "DeepH", True
    _ATOMS_IN = _OVERLAP = ""

    def _atoms(self, info: dict[str, Any]) -> tuple[Geometry | None, Array | None]:
        """Returns the atoms with their orbitals, spin aside."""
        raise NotImplementedError

    def _share(self, part: int, parts: int) -> tuple[Array, Array, Array]:
        """Returns R, i and j of each block, the values, and the shapes."""
        raise NotImplementedError

    def header(self) -> Header:
        info = {}
        if path := self.companions.find("info.json"):
            with understanding(path):
                info = dict(json.loads(text.read_text(path)))
        run, sizes = Run(), None
        with run.finding_atoms():
            run.geometry, sizes = self._atoms(info)
        spinor = 2 if info.get("spinful") or info.get("isspinful") else 1
        if sizes is None:  # the blocks' own shapes say
            names, values, shapes = self._share(0, 1)
            sizes = np.zeros(text.integers(names[:, 3], 0, len(names), "an atom's index").max(initial=0) + 1, np.int64)
            sizes[names[:, 3]] = shapes[:, 0] // (spinor if values.dtype.kind == "c" else 1)
        count = info.get("occupation")
        run.sizes, run.electrons = (
            spinor * sizes,
            float(count) if isinstance(count, int | float) and count > 0 else None,
        )
        return self.described(
            run,
            spinor * int(sizes.sum()),
            self._ATOMS_IN,
            electrons_per_state=2 // spinor,
            energy_unit="eV",
            overlap="none"
            if info.get("orthogonal_basis") or info.get("isorthogonal")
            else self.renamed(".+", self._OVERLAP),
        )

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks:
        names, values, shapes = self._share(part, parts)
        return fitted(names[:, 3], names[:, 4], names[:, :3], values, shapes, atoms.heights)


class Reader(_Either):
    _ATOMS_IN, _OVERLAP = "POSCAR", "overlap.h5"
    HAMILTONIANS = "hamiltonian.h5", "hamiltonian_pred.h5"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return datasets.first_name(path, head) == "atom_pairs"

    def _atoms(self, info: dict[str, Any]) -> tuple[Geometry | None, Array | None]:
        from ase.data import chemical_symbols

        path = self.companions.find("POSCAR")
        geometry = read_structure(path) if path else None
        if geometry is None or "elements_orbital_map" not in info:
            return geometry, None
        with understanding(self.path.with_name("info.json")):
            kinds, of_atom = np.unique(geometry.numbers, return_inverse=True)
            return geometry, np.array([_orbitals(info["elements_orbital_map"][chemical_symbols[z]]) for z in kinds])[
                of_atom
            ]

    def _share(self, part: int, parts: int) -> tuple[Array, Array, Array]:
        with datasets.opened(self.path) as file:
            count = len(file["atom_pairs"])
            first, end = count * part // parts, count * (part + 1) // parts
            names, shapes = (file[name][first:end].astype(np.int64) for name in ("atom_pairs", "chunk_shapes"))
            edges = file["chunk_boundaries"][first : end + 1].astype(np.int64)
            values = file["entries"][edges[0] : edges[-1]]
            is_whole = names.shape == (end - first, 5) and len(values) == edges[-1] - edges[0]
            if not is_whole or not np.array_equal(np.diff(edges), shapes[:, 0] * shapes[:, 1]):
                raise InputError("the file is damaged: its chunk boundaries do not match its shapes and its entries")
            return names, values, shapes


class OldReader(_Either):
    _ATOMS_IN, _OVERLAP = "lat.dat, site_positions.dat and element.dat", "overlaps.h5"
    HAMILTONIANS = "hamiltonians.h5", "hamiltonians_pred.h5"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return datasets.first_name(path, head).startswith("[")

    def _atoms(self, info: dict[str, Any]) -> tuple[Geometry | None, Array | None]:
        cell, positions, elements = map(self.companions.find, ("lat.dat", "site_positions.dat", "element.dat"))
        geometry = sizes = None
        if cell and positions and elements:  # the first two hold their vectors as columns
            with text.reading(elements):
                numbers = text.integers(table_in(elements, 1)[:, 0], 0, HEAVIEST, "an atomic number")
            with text.reading(positions):
                points = table_in(positions, len(numbers)).T.copy()
                geometry = Geometry(points, table_in(cell, 3).T.copy(), np.ones(3, bool), numbers)
        if path := self.companions.find("orbital_types.dat"):
            with understanding(path):
                sizes = np.array([_orbitals(line.split()) for line in text.read_text(path).split("\n") if line.strip()])
        return geometry, sizes

    def _share(self, part: int, parts: int) -> tuple[Array, Array, Array]:
        with datasets.opened(self.path) as file:
            names, values, shapes, _ = datasets.read(self.path, file["/"], part, parts)
        return names - [0, 0, 0, 1, 1], values, shapes


def _in_order_of(names: Array, overlap: Path) -> Array:
    """DeepH expects all the files of a folder to list their blocks alike."""
    if overlap.is_file() and Reader.recognises(overlap, text.head(overlap)):
        with text.reading(overlap), datasets.opened(overlap) as file:
            theirs = file["atom_pairs"][:]
        ours_sorted, theirs_sorted = np.lexsort(names.T), np.lexsort(theirs.T)
        if np.array_equal(names[ours_sorted], theirs[theirs_sorted]):
            return ours_sorted[np.argsort(theirs_sorted)]
    return np.lexsort(names.T[::-1])


def write(scratch: Path, blocks: Blocks, target: Path, is_old: bool) -> None:
    import h5py

    names = np.column_stack([blocks.shift, blocks.i, blocks.j])
    blocks = blocks.selected(order := _in_order_of(names, target.with_name("overlap.h5")))
    shapes, edges = np.column_stack([blocks.heights[blocks.i], blocks.widths[blocks.j]]), starts(blocks.sizes)
    with scratch.open("w+b") as stream, h5py.File(stream, "w") as file:
        if is_old:
            datasets.write(file, list(map(str, (names[order] + [0, 0, 0, 1, 1]).tolist())), blocks)
        else:
            file.update(atom_pairs=names[order], chunk_shapes=shapes, chunk_boundaries=edges, entries=blocks.values)
