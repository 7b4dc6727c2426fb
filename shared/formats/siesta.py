"""SIESTA's .TSHS, .HSX, .nc, .DM and .TSDE files.

H is in eV on SIESTA's own scale: the E_F·S that sisl subtracts is added back, as is the E_F·D of the energy density.
With spin-orbit coupling or non-collinear spin each orbital becomes two, up then down, and the values are complex.
"""

import contextlib
import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.blocks import Blocks
from shared.formats import base, images, siesta_elements, siesta_run, sisl_files, text
from shared.formats.base import Atoms, Header, pick
from shared.formats.conquest import BOHR
from shared.formats.siesta_elements import Elements, OldHsx
from shared.formats.structures import read_structure
from shared.space.geometry import Geometry

_LETTERS = {".tshs": "H", ".hsx": "H", ".nc": "HD", ".dm": "D", ".tsde": "DE"}  # of the matrices that a file holds
_STRUCTURES = (".xv", ".struct_out", ".fdf")
_FOLDED = "SIESTA stored only their sum, as it does for Γ alone; ForceAuxCell T keeps them apart"


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    """A file of the same run, by the first of these suffixes that there is."""
    found = {text.suffix(file): file for file in path.parent.iterdir() if file.stem == path.stem}
    if ".nc" in found and "SPARSE" not in sisl_files.netcdf_groups(found[".nc"]):
        del found[".nc"]
    return next((found[suffix] for suffix in suffixes if suffix in found), None)


def _spin_boxes(values: Array) -> Array:
    """Each element's four or eight components as a complex 2×2 box."""
    up, down, across = values[:, 0] + 0j, values[:, 1] + 0j, values[:, 2] + 1j * values[:, 3]
    back = across.conj()
    if values.shape[1] == 8:
        up, down, back = up + 1j * values[:, 4], down + 1j * values[:, 5], values[:, 6] + 1j * values[:, 7]
    return np.stack([up, across, back, down], axis=1).reshape(-1, 2, 2)


class Reader(base.Reader):
    def __init__(self, path: Path, name: str | None) -> None:
        self.path, self.name, self.letters = path, name, _LETTERS[text.suffix(path)]
        self.letter = name[0].upper() if name and name[0].upper() in self.letters else self.letters[0]

    @functools.cached_property
    def _old(self) -> OldHsx | None:
        return OldHsx(self.path) if text.suffix(self.path) == ".hsx" and siesta_elements.is_old_hsx(self.path) else None

    @functools.cached_property
    def _hamiltonian(self) -> "Reader | None":
        """A density file has no atoms of its own, but the same run's H is usually beside it."""
        path = None if "H" in self.letters else _beside(self.path, (".tshs", ".hsx", ".nc"))
        return Reader(path, "S") if path else None

    def supercell(self) -> Array | None:
        if not self._old:
            return self._loaded[0].supercell
        geometry = self.header().geometry
        found = None if geometry is None else self._old.on(geometry).supercell
        return found if found is not None and found.prod() == self._old.images else None

    def _stand_in_atoms(self) -> dict[str, Any]:
        """Makes atoms for an old density file, by which sisl learns how its images lie."""
        reached = 0 if "H" in self.letters else siesta_elements.needs_supercell(self.path)
        if not reached:
            return {}
        supercell = np.ones(3, int) if reached == 1 else self._hamiltonian.supercell() if self._hamiltonian else None
        if supercell is None or supercell.prod() < reached:
            raise InputError(
                "it is of an old version whose header has no supercell counts, so its images cannot be told apart: "
                f"put the same run's {self.path.stem}.TSHS or .HSX beside it"
            )
        with sisl_files.using():
            import sisl

            orbitals = int(next(sisl_files.records(self.path))[:4].view("<i4")[0])
            lattice = sisl.Lattice([orbitals, 1, 1], nsc=supercell)
            return {"geometry": sisl.Geometry(np.outer(np.arange(orbitals), [1, 0, 0]), sisl.Atom(1), lattice)}

    @functools.cached_property
    def _fermi_level(self) -> Array:
        """One, or one for each spin. A file of densities alone has none, nor has an old HSX file."""
        if self._old or text.suffix(self.path) == ".dm":
            return np.empty(0)
        with sisl_files.opened(self.path) as sile:
            level = sile.read_fermi_level()
        return np.empty(0) if level is None else np.ravel(level)

    @functools.cached_property
    def _run(self) -> siesta_run.Run:
        return siesta_run.Run(self.path, float(self._fermi_level[0]) if len(self._fermi_level) else None)

    @functools.cached_property
    def _moment(self) -> float | None:
        """The moment of a run with two spins, if it was fixed."""
        is_known, moment = self._run.fixed_moment()
        if not is_known:
            doubt(
                f"neither the output nor the input of its run lies beside {self.path}, so the run is taken to have "
                "been without Spin.Fix. With that, the energies of spin down would be shifted"
            )
        return moment

    def _levels_of_spin_down(self, k: Array) -> Array:
        """Returns the levels of H as it is stored, at a k in 1/bohr."""
        from scipy import linalg, sparse

        found, theirs = self._loaded
        memory.require(64 * found.orbitals**2, "finding the shift of spin down without the run's output")
        phases = np.exp(1j * found.offsets @ theirs.cell @ k / BOHR)[found.images]
        where, shape = (found.rows, found.columns), (found.orbitals, found.orbitals)
        h, s = (sparse.coo_array((phases * own, where), shape).toarray() for own in (found.values[:, 1], found.overlap))
        return linalg.eigvalsh(h, s)

    def _values(self, found: Elements, name: str) -> Array:
        """Returns them on SIESTA's own scale of energy."""
        values, weights = found.values, found.overlap
        if name[0] == "E":
            densities = Reader(self.path, "D")._loaded[0].values
            values, weights = values + self._fermi_level[0] * densities, densities[:, -1]
        is_aligned = name in ("H.down", "E.down") and text.suffix(self.path) != ".nc" and self._moment is not None
        if is_aligned and self._old:
            raise InputError("it is not known whether an HSX file of version 0 has Spin.Fix's shift: use the TSHS file")
        if is_aligned:
            shift = self._run.shift_of_spin_down(self._levels_of_spin_down if name[0] == "H" else None)
            values = values - np.outer(weights, [0, shift])
        return values

    @functools.cached_property
    def _loaded(self) -> tuple[Elements, Any]:
        """The matrix, with sisl's geometry."""
        atoms = self._stand_in_atoms()
        with sisl_files.opened(self.path) as sile:
            method = {"H": "read_hamiltonian", "D": "read_density_matrix", "E": "read_energy_density_matrix"}
            matrix = getattr(sile, method[self.letter])(**atoms)
            level = self._fermi_level if self.letter == "H" else np.empty(0)
            return siesta_elements.from_sisl(matrix, level), matrix.geometry

    def _old_atoms(self, old: OldHsx) -> tuple[Geometry | None, str]:
        if structure := _beside(self.path, _STRUCTURES):
            return read_structure(structure), ""
        with contextlib.suppress(InputError), sisl_files.opened(self.path) as sile:
            guess = replace(sisl_files.geometry_of(sile.read_geometry()), numbers=old.numbers)
            return guess, (
                "an HSX file of version 0 stores no cell and no positions, so they are guessed from its separations, "
                "and the cell may be wrong. Give a structure, or put the run's .XV, .STRUCT_OUT or .fdf beside it"
            )
        return None, ""

    def header(self) -> Header:
        components = self._old.components if self._old else self._loaded[0].values.shape[1]
        orbitals = int(self._old.sizes.sum()) if self._old else self._loaded[0].orbitals
        spinor = 1 + (components > 2)
        header = Header((spinor * orbitals,) * 2, None, None, None, 1 + (components == 1), "eV", 1 + (components == 2))
        if "H" in self.letters:
            header = replace(header, overlap=f"{self.path}:S", electrons=sisl_files.electrons(self.path))
            moment, printed = self._moment if components == 2 else None, self._run.printed()
            header = replace(header, moment=moment, printed=printed, companions=tuple(self._run.companions.names))
        if self._old:
            (geometry, caveat), sizes = self._old_atoms(self._old), spinor * self._old.sizes
            return replace(header, geometry=geometry, heights=sizes, widths=sizes, fits_any_atoms=True, caveat=caveat)
        found, theirs = self._loaded
        header = replace(header, folded=tuple((found.supercell == 1).tolist()))
        if "H" in self.letters:
            sizes = spinor * np.array(theirs.orbitals, np.int64)
            geometry = sisl_files.geometry_of(theirs, text.suffix(self.path) != ".tshs")  # for which sisl invents them
            return replace(header, geometry=geometry, heights=sizes, widths=sizes)
        if self._hamiltonian:
            with text.reading(self._hamiltonian.path):
                other = self._hamiltonian.header()
            if other.orbitals == header.orbitals:
                atoms = {
                    name: getattr(other, name) for name in ("geometry", "heights", "widths", "fits_any_atoms", "caveat")
                }
                return replace(header, **atoms)
        return header

    def _boxes(self, found: Elements) -> Array:
        """Each element's values, as a 1×1 or a 2×2 box."""
        components = found.values.shape[1]
        spins = [".up", ".down"] if components == 2 else [""]
        names = [letter + spin for letter in self.letters for spin in spins] + ["S"] * ("H" in self.letters)
        names += ["D.operator"] * (components > 2 and "D" in self.letters)
        name = pick(self.name or (self.letter if components != 2 else None), names)
        if name == "S":
            return found.overlap[:, None, None] * (np.eye(2, dtype=complex) if components > 2 else 1)
        values = self._values(found, name)
        if components <= 2:
            return values[:, int(name.endswith(".down")), None, None]
        boxes = _spin_boxes(values)
        # sisl's D gives the energy that SIESTA prints; the operator commutes with H.
        return boxes.conj().transpose(0, 2, 1) if name == "D.operator" else boxes

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        if part:
            return None
        found = self._old.on(atoms.geometry) if self._old else self._loaded[0]
        boxes = self._boxes(found)
        element, r, c = np.indices(boxes.shape).reshape(3, -1)
        rows, columns = boxes.shape[1] * found.rows[element] + r, boxes.shape[1] * found.columns[element] + c
        blocks = Blocks.from_elements(rows, columns, found.images[element], boxes.ravel(), atoms.heights, atoms.widths)
        blocks = replace(blocks, shift=found.offsets[blocks.shift[:, 0]])
        return images.unfolded(atoms.geometry, blocks, found.supercell == 1, _FOLDED)
