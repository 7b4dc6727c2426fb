"""What CP2K's input and main output say of a run's atoms, orbitals and electrons."""

import re
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.formats import elements, text
from shared.formats.conquest import BOHR
from shared.formats.structures import read_structure
from shared.formats.structures.common import cell_from_parameters
from shared.space.geometry import Geometry

_LENGTHS = {"angstrom": 1.0, "bohr": BOHR, "nm": 10.0, "pm": 0.01}
# Of the standard bases, for H and He, and for B to Ne and Al to Ar.
_ORBITALS = {"SZV": (1, 4), "DZV": (2, 8), "DZVP": (5, 13), "TZVP": (6, 17), "TZV2P": (9, 22), "TZV2PX": (14, 29)}
_VALENCE = {1: 1, 2: 2} | {z: z - 2 for z in range(5, 11)} | {z: z - 10 for z in range(13, 19)}


def _sections(content: str, name: str) -> list[tuple[str, str]]:
    """The word after each one's name, and its text up to the first end, which is all that we need."""
    return re.findall(rf"^\s*&{name}\b[ \t]*(\S*)(.*?)^\s*&END", content, re.M | re.S | re.I)


def _words(section: str, keyword: str) -> list[str]:
    found = re.search(rf"^\s*{keyword}\b(.*)", section, re.M | re.I)
    return found[1].split() if found else []


def _is_set(section: str, keyword: str) -> bool:
    return bool(re.search(rf"^\s*{keyword}\b[ \t]*(\.?T\w*\.?|YES|ON)?[ \t]*$", section, re.M | re.I))


def _lengths(words: list[str]) -> Array:
    has_unit = words[0].startswith("[")
    return np.array(words[has_unit:][:3], float) * _LENGTHS[words[0].strip("[]").lower() if has_unit else "angstrom"]


class Input:
    def __init__(self, path: Path) -> None:
        self._path, self._content = path, re.sub(r"[#!].*", "", text.plain_numbers(text.read_text(path)))
        for name, value in re.findall(r"^\s*@SET\s+(\w+)\s+(.*\S)", self._content, re.M | re.I):
            self._content = re.sub(rf"\$\{{{name}\}}|\${name}\b", value.replace("\\", r"\\"), self._content)
        self._content = re.sub(r"^\s*@INCLUDE\s+['\"]?([^'\"\s]+).*", self._included, self._content, flags=re.M | re.I)
        self.labels: list[str] = []
        self.geometry = self._geometry()

    def _included(self, found: re.Match[str]) -> str:
        file = self._path.parent / found[1]
        return text.read_text(file) if file.is_file() else ""

    def _cell(self) -> tuple[Array, Array]:
        cell = _sections(self._content, "CELL")[0][1]
        pbc = np.array([axis in "".join(_words(cell, "PERIODIC") or ["XYZ"]).upper() for axis in "XYZ"])
        if not (edges := _words(cell, "ABC")):
            return np.array([_lengths(_words(cell, name)) for name in "ABC"]), pbc
        angles = _words(cell, "ALPHA_BETA_GAMMA")[-3:] or ["90"] * 3
        return np.asarray(cell_from_parameters(self._path, [*_lengths(edges), *map(float, angles)])), pbc

    def _geometry(self) -> Geometry | None:
        """None for an input that moves or repeats its atoms, or whose cell is in another file."""
        from ase.data import chemical_symbols

        if re.search(r"&CENTER_COORDINATES|MULTIPLE_UNIT_CELL|CELL_FILE_NAME", self._content, re.I):
            return None
        (cell, pbc), listed = self._cell(), _sections(self._content, "COORD")
        if not listed:
            file = self._path.parent / "".join(_words(self._content, "COORD_FILE_NAME")[:1]).strip("'\"")
            if not file.is_file():
                return None
            given = read_structure(file)
            self.labels = [chemical_symbols[number] for number in given.numbers]
            return Geometry(given.positions, cell, pbc, given.numbers)
        rows = [words for words in map(str.split, listed[0][1].split("\n")) if len(words) > 3]
        points, self.labels = np.array([words[1:4] for words in rows], float), [words[0] for words in rows]
        unit = _LENGTHS["".join(_words(listed[0][1], "UNIT") or ["angstrom"]).lower()]
        numbers = {
            label: elements.of_label("".join(self._kind(label, "ELEMENT")) or label) for label in set(self.labels)
        }
        points = points @ cell if _is_set(listed[0][1], "SCALED") else points * unit
        return Geometry(points, cell, pbc, np.array([numbers[label] for label in self.labels]))

    def _kind(self, label: str, keyword: str) -> list[str]:
        kinds = {name.upper(): section for name, section in _sections(self._content, "KIND")}
        return _words(kinds.get(label.upper(), kinds.get("DEFAULT", "")), keyword)

    def _kinds(self) -> tuple[list[tuple[str, int]], Array]:
        """The label and the atomic number of each, and each atom's."""
        assert self.geometry
        labels, first, of_atom = np.unique(self.labels, return_index=True, return_inverse=True)
        return list(zip(labels.tolist(), self.geometry.numbers[first].tolist(), strict=True)), of_atom

    def sizes(self, output: str) -> Array | None:
        """From the main output, or else from the names of the standard bases."""
        printed = re.findall(r"Atomic kind:\s*(\S+).*?Number of spherical basis functions:\s*(\d+)", output, re.S)
        known, (kinds, of_atom), sizes = {label.upper(): int(count) for label, count in printed}, self._kinds(), []
        for label, number in kinds:
            family = "".join(self._kind(label, "BASIS_SET")[-1:]).upper().partition("-")[0]
            usual = _ORBITALS[family][number > 2] if family in _ORBITALS and number in _VALENCE else 0
            sizes.append(known.get(label.upper(), usual))
        return np.array(sizes)[of_atom] if all(sizes) else None

    def electrons(self, output: str) -> float | None:
        """Likewise, or else from the names of the potentials."""
        spins = 2 if re.search(r"^\s*Spin 2\s*$", output, re.M) else 1
        if printed := re.findall(r"^\s*Number of electrons:\s*(\d+)", output, re.M):
            return float(sum(map(int, printed[:spins])))
        (kinds, of_atom), charges = self._kinds(), []
        for label, number in kinds:
            name = "".join(self._kind(label, "POTENTIAL")[-1:]).upper()
            stated, usual = re.search(r"-Q(\d+)", name), _VALENCE.get(number, 0) * name.startswith("GTH")
            charges.append(int(stated[1]) if stated else number if name == "ALL" else usual)
        if not all(charges) or re.search(r"^\s*GHOST\b", self._content, re.M | re.I):
            return None
        return float(np.array(charges)[of_atom].sum() - int("".join(_words(self._content, "CHARGE")[:1]) or 0))
