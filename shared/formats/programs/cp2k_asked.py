"""What CP2K's input asks for. It stands in for whatever the main output has not printed."""

import functools
import re
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.formats import elements, text
from shared.formats.conquest import BOHR
from shared.formats.programs import cp2k_input
from shared.formats.programs.base import understanding
from shared.formats.programs.cp2k_input import Section, number
from shared.formats.structures import read_structure
from shared.formats.structures.common import cell_from_parameters
from shared.space.geometry import Geometry

_LENGTHS = {"ANGSTROM": 1.0, "BOHR": BOHR, "NM": 10.0, "PM": 0.01}
_ANGLES = {"DEG": 1.0, "RAD": 180 / np.pi}
# Of the standard bases, for H and He, and for B to Ne and Al to Ar.
_ORBITALS = {"SZV": (1, 4), "DZV": (2, 8), "DZVP": (5, 13), "TZVP": (6, 17), "TZV2P": (9, 22), "TZV2PX": (14, 29)}
_VALENCE = {1: 1, 2: 2} | {z: z - 2 for z in range(5, 11)} | {z: z - 10 for z in range(13, 19)}
_UNRESTRICTED = "UKS", "LSD", "UNRESTRICTED_KOHN_SHAM", "SPIN_POLARIZED"


def _in_unit(name: str, units: dict[str, float]) -> float:
    if name.strip("[]").upper() not in units:
        raise InputError(f"the unit {name} is not understood")
    return units[name.strip("[]").upper()]


def _vector(words: list[str], what: str, units: dict[str, float]) -> Array:
    """A unit in brackets holds for the numbers after it."""
    values, unit = [], 1.0
    for word in words:
        if word.startswith("["):
            unit = _in_unit(word, units)
        else:
            count, _, value = word.rpartition("*")
            values += [unit * number(value, what)] * int(count or 1)
    if len(values) != 3:
        raise InputError(f"{what} must have three numbers, not {' '.join(words)!r}")
    return np.array(values)


class Input:
    """Its methods raise, and name the cause, where the input holds something that is not understood."""

    def __init__(self, path: Path) -> None:
        self.path, self._whole = path, cp2k_input.parse(path)
        self._dft, self._system = self._whole["FORCE_EVAL/DFT"], self._whole["FORCE_EVAL/SUBSYS"]
        self.is_whole = bool(self._whole["FORCE_EVAL"])  # and not a part that another input includes
        self.project = self._whole["GLOBAL"].word("PROJECT", "PROJECT_NAME", default="PROJECT")
        self.run_type = self._whole["GLOBAL"].word("RUN_TYPE", default="ENERGY_FORCE").upper()
        self.is_restricted_open = self._dft.flag("ROKS", "RESTRICTED_OPEN_KOHN_SHAM")
        self.is_smeared = self._dft["SCF/SMEAR"].is_on
        self.has_barostat = self._whole["MOTION/MD"].word("ENSEMBLE").upper().startswith("NP")
        self.spins = 2 if self._dft.flag(*_UNRESTRICTED) or self.is_restricted_open else 1

    def _check_is_plain(self) -> None:
        method = self._whole["FORCE_EVAL"].word("METHOD", default="QS").upper()
        if method not in ("QS", "QUICKSTEP") or len(self._whole.all("FORCE_EVAL")) > 1:
            raise InputError("only a single &FORCE_EVAL with METHOD QUICKSTEP is understood")

    def cell(self) -> tuple[Array, Array]:
        """Returns the cell and the periodic axes."""
        with understanding(self.path):
            self._check_is_plain()
            if self._whole["EXT_RESTART"]:
                raise InputError("&EXT_RESTART takes the atoms from another file")
            given = self._system["CELL"]
            if given.words("CELL_FILE_NAME") or given.word("SYMMETRY", default="NONE").upper() != "NONE":
                raise InputError("a cell with CELL_FILE_NAME or SYMMETRY is not understood")
            for section in (given, self._system["TOPOLOGY"]):
                if (_vector(section.words("MULTIPLE_UNIT_CELL") or ["3*1"], "MULTIPLE_UNIT_CELL", {}) != 1).any():
                    raise InputError("MULTIPLE_UNIT_CELL repeats its atoms")
            pbc = np.array([axis in given.word("PERIODIC", default="XYZ").upper() for axis in "XYZ"])
            if not (edges := given.words("ABC")):
                return np.array([_vector(given.words(name) or [], f"&CELL's {name}", _LENGTHS) for name in "ABC"]), pbc
            angles = _vector(given.words("ALPHA_BETA_GAMMA", "ANGLES") or ["3*90"], "ANGLES", _ANGLES)
            return np.asarray(cell_from_parameters(self.path, [*_vector(edges, "ABC", _LENGTHS), *angles])), pbc

    @functools.cached_property
    def _atoms(self) -> tuple[list[str], Array]:
        """The atoms' labels, and their coordinates as they are written."""
        self._check_is_plain()
        topology = self._system["TOPOLOGY"]
        if not (name := topology.word("COORD_FILE_NAME")):
            rows = [line for line in self._system["COORD"].lines if line[0].upper() not in ("SCALED", "UNIT")]
            if not rows:
                raise InputError("it has neither &COORD nor COORD_FILE_NAME")
            return [row[0] for row in rows], np.array([_vector(row[1:4], "a line of &COORD", {}) for row in rows])
        if (kind := topology.word("COORD_FILE_FORMAT", "COORDINATE").upper()) == "XYZ":  # CP2K takes the first frame
            with understanding(file := self.path.parent / name):
                lines = text.plain_numbers(text.read_text(file)).strip().split("\n")
                rows = [line.split() for line in lines[2 : 2 + int(lines[0])]]
                return [row[0] for row in rows], text.table(lines[2 : 2 + len(rows)], 3, int(lines[0]), 3, skip=1)
        if kind != "PDB":
            raise InputError(f"COORD_FILE_FORMAT {kind} is not understood")
        from ase.data import chemical_symbols

        found = read_structure(self.path.parent / name)
        return [chemical_symbols[z] for z in found.numbers], found.positions

    def _kinds(self) -> tuple[list[tuple[Section, int]], Array]:
        """The section and the atomic number of each, and each atom's."""
        sections = {"".join(section.parameters).upper(): section for section in self._system.all("KIND")}
        labels, of_atom = np.unique(self._atoms[0], return_inverse=True)
        kinds = []
        for label in labels.tolist():
            names = label.upper(), re.split("[^A-Z]", label.upper())[0], "DEFAULT"
            section = next((sections[name] for name in names if name in sections), Section())
            kinds.append((section, elements.of_label(section.word("ELEMENT") or label)))
        return kinds, of_atom

    def geometry(self) -> Geometry:
        cell, pbc = self.cell()
        with understanding(self.path):
            if self._system["TOPOLOGY/CENTER_COORDINATES"].is_on:
                raise InputError("&CENTER_COORDINATES moves its atoms")
            listed, points, (kinds, of_atom) = self._system["COORD"], self._atoms[1], self._kinds()
            if not self._system["TOPOLOGY"].word("COORD_FILE_NAME"):
                unit = _in_unit(listed.word("UNIT", default="angstrom"), _LENGTHS)
                points = points @ cell if listed.flag("SCALED") else points * unit
            return Geometry(points, cell, pbc, np.array([element for _, element in kinds])[of_atom])

    def _copies(self) -> int:
        return int(_vector(self._system["TOPOLOGY"].words("MULTIPLE_UNIT_CELL") or ["3*1"], "", {}).prod())

    def sizes(self) -> Array | None:
        """Finds them from the names of the standard bases."""
        with understanding(self.path):
            (kinds, of_atom), sizes = self._kinds(), []
            for section, element in kinds:
                bases = (line[1:] for line in section.lines if line[0].upper() == "BASIS_SET")
                name = next((words[-1] for words in bases if len(words) == 1 or words[0].upper() == "ORB"), "")
                family = name.upper().partition("-")[0]
                sizes.append(_ORBITALS[family][element > 2] if family in _ORBITALS and element in _VALENCE else 0)
            return np.tile(np.array(sizes)[of_atom], self._copies()) if all(sizes) else None

    def electrons(self) -> float:
        """Counts them from the names of the potentials."""
        with understanding(self.path):
            (kinds, of_atom), charges = self._kinds(), []
            for section, element in kinds:
                name = section.word("POTENTIAL", "POT").upper()
                if section.flag("GHOST"):
                    charges.append(0)
                elif section.words("CORE_CORRECTION"):
                    raise InputError("CORE_CORRECTION is not understood")
                elif stated := re.search(r"-Q(\d+)", name):
                    charges.append(int(stated[1]))
                elif name == "ALL" or (name.startswith("GTH") and element in _VALENCE):
                    charges.append(element if name == "ALL" else _VALENCE[element])
                else:
                    raise InputError(f"the charge of the POTENTIAL {name!r} is not known")
            return float(np.array(charges)[of_atom].sum() * self._copies() - self._dft.number("CHARGE"))

    def moment(self, of_multiplicity: float | None) -> float | None:
        """It is that of the multiplicity, unless smearing or RELAX_MULTIPLICITY frees it."""
        with understanding(self.path):
            smearing = self._dft["SCF/SMEAR"]
            if smearing.is_on and (fixed := smearing.number("FIXED_MAGNETIC_MOMENT", default=-100)) != -1:
                return fixed if fixed >= 0 else None
            return None if self._dft.number("RELAX_MULTIPLICITY", "RELAX_MULTIP") else of_multiplicity

    def unpaired(self, electrons: float | None) -> float | None:
        """The multiplicity less 1. The default is the least."""
        with understanding(self.path):
            stated = self._dft.number("MULTIPLICITY", "MULTIP")
        return stated - 1 if stated else None if electrons is None else electrons % 2
