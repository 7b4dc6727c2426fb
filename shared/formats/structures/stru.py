"""ABACUS's STRU, and the structure at the head of its later matrix files."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, LineError
from shared.base.output import PathLike
from shared.formats import elements, text
from shared.formats.conquest import BOHR
from shared.space.geometry import Geometry

_HEADING = re.compile(r"[A-Z]+(_[A-Z]+)+")
_HEADINGS = (  # the rest of such a line is free text, unless it starts the data
    "ATOMIC_SPECIES", "NUMERICAL_ORBITAL", "NUMERICAL_DESCRIPTOR", "ABFS_ORBITAL", "PAW_FILES", "LATTICE_CONSTANT",
    "LATTICE_VECTORS", "LATTICE_PARAMETERS", "ATOMIC_POSITIONS",
)  # fmt: skip
_CENTRED = {
    "": (0, 0, 0),
    "_center_xy": (1, 1, 0),
    "_center_xz": (1, 0, 1),
    "_center_yz": (0, 1, 1),
    "_center_xyz": (1, 1, 1),
}


class Structure(NamedTuple):
    geometry: Geometry
    sizes: Array | None  # by the names of the orbital files, such as Si_gga_8au_60Ry_2s2p1d.orb


def is_stru(head: str) -> bool:
    return bool(re.search(r"^\s*ATOMIC_SPECIES", head, re.M) and re.search(r"^\s*LATTICE_CONSTANT", head, re.M))


def _lines(content: str) -> list[tuple[int, list[str]]]:
    """Returns the lines with their numbers, and without remarks."""
    stripped = re.sub(r"(#|(?<!\S)//).*", "", text.plain_numbers(content))
    return [(number, words) for number, words in enumerate(map(str.split, stripped.split("\n")), 1) if words]


def settings_in(path: Path) -> dict[str, str]:
    """Reads an INPUT file."""
    return {words[0].lower(): words[1] for _, words in _lines(text.read_text(path)) if len(words) > 1}


def _table(lines: list[tuple[int, list[str]]], rows: int, columns: int, what: str) -> Array:
    if len(lines) < rows:
        raise InputError(f"the file is cut short in, or lacks, {what}")
    for number, words in lines[:rows]:
        if len(words) < columns or not all(map(text.is_number, words[:columns])):
            raise LineError(
                f"line {number}: expected {columns} finite numbers for {what}, found {' '.join(words)[:60]!r}"
            )
    return np.array([words[:columns] for _, words in lines[:rows]], float).reshape(rows, columns)


def _named_lattice(path: Path, parameters: list[float]) -> Array:
    """Builds it by `latname` in INPUT, for the simple lattices. The run's log has the vectors of any."""
    settings = path.with_name("INPUT")
    name, (first, second, *_) = (
        settings_in(settings).get("latname") if settings.is_file() else None,
        [*parameters, 0, 0],
    )
    simple = {
        "sc": np.eye(3),
        "fcc": np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2,
        "bcc": np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2,
        "hexagonal": np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, first]]),
        "st": np.diag([1, 1, first]),
        "so": np.diag([1, first, second]),
    }
    if name in simple:
        return simple[name]
    for log in (*path.parent.glob("running_*.log"), *path.parent.glob("OUT.*/running_*.log")):
        if found := re.search(r"Lattice vectors:.*\n((?:.*\n){3})", text.read_text(log)):
            return _table(_lines(found[1]), 3, 3, "the log's lattice vectors")
    raise InputError("it has no LATTICE_VECTORS: put the run's INPUT, with its latname, or its log beside it")


def _orbitals(name: str) -> int:
    found = re.search(r"_((?:\d+[spdfg])+)\.orb", name)
    return (
        sum(int(n) * (2 * "spdfg".index(letter) + 1) for n, letter in re.findall(r"(\d+)(\w)", found[1]))
        if found
        else 0
    )


def parse(path: Path, content: str) -> Structure:
    sections: dict[str, list[tuple[int, list[str]]]] = {}
    for number, words in _lines(content):
        if words[0] in _HEADINGS or (_HEADING.fullmatch(words[0]) and len(words) == 1):
            has_data = len(words) > 1 and (text.is_number(words[1]) or words[1].startswith(("Direct", "Cartesian")))
            sections[words[0]] = [(number, words[1:])] if has_data else []
        elif sections:
            sections[next(reversed(sections))].append((number, words))
    scale = BOHR * _table(sections.get("LATTICE_CONSTANT", []), 1, 1, "LATTICE_CONSTANT").item()
    if "LATTICE_VECTORS" in sections:
        cell = scale * _table(sections["LATTICE_VECTORS"], 3, 3, "LATTICE_VECTORS")
    else:
        given = [word for _, words in sections.get("LATTICE_PARAMETERS", []) for word in words]
        cell = scale * _named_lattice(path, [float(word) for word in given if text.is_number(word)])

    lines, kinds = sections.get("ATOMIC_POSITIONS", []), len(sections.get("ATOMIC_SPECIES", []))
    labels, counts, points, at = list[str](), list[int](), [np.empty((0, 3))], 1
    for _ in range(kinds):  # a label, a moment, a count, and the atoms
        count = int(text.integers(_table(lines[at + 2 : at + 3], 1, 1, "ATOMIC_POSITIONS"), 0, 2**31, "a count").item())
        points.append(_table(lines[at + 3 : at + 3 + count], count, 3, "ATOMIC_POSITIONS"))
        labels, counts, at = [*labels, lines[at][1][0]], [*counts, count], at + 3 + count
    frames = {"direct": (cell, 0), "cartesian": (scale * np.eye(3), 0), "cartesian_au": (BOHR * np.eye(3), 0)}
    frames |= {
        f"cartesian_angstrom{end}": (np.eye(3), axes * (np.sum(cell, axis=0) / 2)) for end, axes in _CENTRED.items()
    }
    if not lines or (kind := lines[0][1][0].lower()) not in frames:
        raise InputError("ATOMIC_POSITIONS must start with Direct, Cartesian, Cartesian_au or Cartesian_angstrom")
    positions = np.concatenate(points) @ frames[kind][0] + frames[kind][1]
    numbers = np.repeat([elements.of_label(label) for label in labels], counts).astype(np.int64)
    sizes = [_orbitals(words[0]) for _, words in sections.get("NUMERICAL_ORBITAL", [])]
    is_known = len(sizes) == kinds and all(sizes)
    return Structure(
        Geometry(positions, cell, np.ones(3, bool), numbers), np.repeat(sizes, counts) if is_known else None
    )


def read(path: PathLike, content: str) -> Geometry:
    return parse(Path(path), content).geometry


def in_matrix_file(content: str) -> Geometry:
    """The lattice's name, a scale in Å, the vectors, labels, counts, "Direct", and the positions."""
    lines = _lines(content)
    cell = _table(lines[1:], 1, 1, "the scale").item() * _table(lines[2:], 3, 3, "the lattice vectors")
    numbers = np.repeat([elements.of_label(label) for label in lines[5][1]], [int(count) for count in lines[6][1]])
    return Geometry(_table(lines[8:], len(numbers), 3, "the positions") @ cell, cell, np.ones(3, bool), numbers)
