"""LAMMPS's data files and text dumps, with lengths in Å. A type is a number, and never an element."""

import re

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, LineError, doubt
from shared.base.output import PathLike
from shared.formats import elements, text
from shared.formats.base import another_format, say_several_frames
from shared.formats.structures.common import geometry_of
from shared.space.geometry import Geometry

_POSITIONS = ("x y z", False), ("xu yu zu", False), ("xs ys zs", True), ("xsu ysu zsu", True)  # and whether scaled
_SOURCE = "types, masses and labels"


def is_data_file(content: str) -> bool:
    return all(re.search(pattern, content, re.M) for pattern in (r"^\s*\d+\s+atoms\b", r"^\s*\d+\s+atom\s+types"))


def is_dump(content: str) -> bool:
    return content.lstrip().startswith("ITEM:")


def _element(kind: tuple[str, str, float | None]) -> tuple[int, bool]:
    """Takes what it is called in a warning, its label and its mass."""
    _, label, mass = kind
    if mass is not None:
        return elements.of_species(label, mass)
    return (number, True) if label.istitle() and (number := elements.of_symbol(label)) else elements.of_name(label)


def _numbers(path: PathLike, kinds: list[tuple[str, str, float | None]]) -> Array:
    """Light masses are hydrogen's only beside heavier atoms, or if they are those of its isotopes."""
    masses = [mass for _, label, mass in set(kinds) if mass is not None and not elements.of_label(label)]
    is_hydrogen = all(min(abs(mass - isotope) for isotope in (1.008, 2.014, 3.016)) < 0.005 for mass in masses)
    if len(masses) == len(set(kinds)) and max(masses, default=0) < elements.HEAVIEST_HYDROGEN and not is_hydrogen:
        doubt(f"{path}: its masses seem to be in reduced units, so the elements are unknown (X)")
        return np.zeros(len(kinds), np.int64)
    return elements.by_kind(path, kinds, _element, _SOURCE)


def _section(content: str, name: str) -> tuple[str, list[str]]:
    """The remark after its name, and its lines."""
    found = re.search(rf"^[ \t]*{name}[ \t]*(?:#(.*))?\n\s*\n?((?:[ \t]*[^\s].*(?:\n|\Z))+)", content, re.M)
    lines = [line for line in found[2].split("\n") if line.partition("#")[0].strip()] if found else []
    return (found[1] or "").strip() if found else "", lines


def _types(content: str) -> dict[str, tuple[str, str, float | None]]:
    """Returns the kinds by a type's number and by its label."""
    labels = {
        words[0]: words[1] for words in map(str.split, _section(content, r"Atom\s+Type\s+Labels")[1]) if words[1:]
    }
    found = {key: (f"type {number}", label, None) for number, label in labels.items() for key in (number, label)}
    kinds: dict[str, tuple[str, str, float | None]] = dict(found)
    for line in _section(content, "Masses")[1]:
        fields, _, remark = line.partition("#")
        key, mass = [*fields.split(), ""][:2]
        if not text.is_number(mass):
            raise LineError(f"line {text.line_at(content, content.find(line))}: {mass!r} is not a mass")
        name, label, _ = found.get(key, (f"type {key}", "".join(remark.split()[:1]), None))
        for alias in {key, name.split()[1], *([label] if key in found else [])}:
            kinds[alias] = f"{name} of mass {mass}", label, float(mass)
    return kinds


def _atom_columns(style: str, words: list[str]) -> tuple[int, int]:
    """Returns the column of the type, and the first of the position."""
    by_style = {
        "atomic": (1, 2),
        "charge": (1, 3),
        "full": (2, 4),
        "sphere": (1, 4),
        "dipole": (1, 3),
        "hybrid": (1, 2),
    }
    by_style |= dict.fromkeys(("molecular", "bond", "angle"), (2, 3))
    six = "molecular" if "".join(words[2:3]).isdecimal() and words[2] != "0" else "charge"
    guess = {5: "atomic", 6: six, 7: "full"}.get(len(words) - 3 * (len(words) > 7), "")
    if not (columns := by_style.get(re.split(r"[\s/]", style)[0]) or by_style.get(guess)):
        raise InputError(
            f"the atom style is not known; name it after the section, as in 'Atoms # full': {', '.join(by_style)}"
        )
    return columns


def _data_cell(content: str) -> Array:
    def header(name: str, count: int) -> Array | None:
        found = re.search(rf"^([^#\n]*?)\s{name}\b".replace(" ", r"\s+"), content, re.M)
        return text.table([found[1]], text.line_at(content, found.start()), 1, count)[0] if found else None

    vectors = [header(f"{name}vec", 3) for name in "abc"]
    if all(vector is not None for vector in vectors):
        return np.array(vectors)
    bounds, tilts = [header(f"{axis}lo {axis}hi", 2) for axis in "xyz"], header("xy xz yz", 3)
    cell = np.diag([1.0 if pair is None else pair[1] - pair[0] for pair in bounds])
    cell[[1, 2, 2], [0, 0, 1]] = 0 if tilts is None else tilts
    return cell


def read_data(path: PathLike, content: str) -> Geometry:
    content = text.plain_numbers(content)
    count, (style, lines) = re.search(r"^\s*(\d+)\s+atoms\b", content, re.M), _section(content, "Atoms")
    if not count:
        raise InputError(f"it has no line with the number of atoms, so it is no LAMMPS data file; {another_format()}")
    if not lines:
        raise LineError(f"line {text.line_at(content, len(content.rstrip()))}: the file is cut short before its atoms")
    first, lines = text.line_at(content, content.find("\n" + lines[0]) + 1), [line.partition("#")[0] for line in lines]
    kind, position = _atom_columns(style, lines[0].split())
    positions = text.table(lines, first, int(count[1]), 3, skip=position)
    order, types = np.argsort(text.table(lines, first, len(lines), 1)[:, 0], kind="stable"), _types(content)
    kinds = [types.get(key := line.split()[kind]) or (f"type {key}", "", None) for line in lines]
    return geometry_of(path, positions[order], _numbers(path, kinds)[order], _data_cell(content))


def _dump_box(flags: list[str], lines: list[str], first: int) -> tuple[Array, Array]:
    """The cell and its origin. With tilts, a dump has the bounds of the box round the cell."""
    if "abc" in flags:
        vectors = text.table(lines, first, 3, 4)
        return vectors[:, :3], vectors[:, 3]
    bounds = text.table(lines, first, 3, 2 + ("xy" in flags))
    xy, xz, yz = bounds[:, 2] if "xy" in flags else (0, 0, 0)
    low = bounds[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    cell = np.diag(bounds[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0] - low)
    cell[[1, 2, 2], [0, 0, 1]] = xy, xz, yz
    return cell, low


def read_dump(path: PathLike, content: str) -> Geometry:
    lines = text.plain_numbers(content).rstrip().split("\n")
    items = [(n, " ".join(line.split())) for n, line in enumerate(lines) if line.lstrip().startswith("ITEM:")]
    counts, boxes, tables = (
        [n for n, line in items if line.startswith(f"ITEM: {name}")] for name in ("NUMBER OF ATOMS", "BOX", "ATOMS")
    )
    if not (counts and boxes and tables and counts[-1] < boxes[-1] < tables[-1]):
        raise LineError(f"line {len(lines)}: its last frame lacks the count, the box or the atoms of a LAMMPS dump")
    if len(tables) > 1:
        say_several_frames(path)
    count = text.integers(
        text.table(lines[counts[-1] + 1 :][:1], counts[-1] + 2, 1, 1), 1, 2**30, "the number of atoms"
    ).item()
    flags, names, atoms = lines[boxes[-1]].split()[3:], lines[tables[-1]].split()[2:], lines[tables[-1] + 1 :]
    cell, origin = _dump_box(flags, lines[boxes[-1] + 1 :][:3], boxes[-1] + 2)

    def column(name: str) -> Array:
        return text.table(atoms, tables[-1] + 2, count, 1, skip=names.index(name))[:, 0]

    def words(name: str) -> list[str]:
        rows = (line.split() for line in atoms if line.strip())
        return ["".join(row[names.index(name) :][:1]) for row in rows] if name in names else [""] * count

    axes, is_scaled = next(((a.split(), s) for a, s in _POSITIONS if set(a.split()) <= set(names)), ([], False))
    if not axes:
        raise LineError(f"line {tables[-1] + 1}: the dump has no positions: it needs x y z, xs ys zs or xu yu zu")
    positions = np.column_stack(list(map(column, axes)))
    masses = column("mass").tolist() if "mass" in names else [None] * count
    labels = words("element" if "element" in names else "typelabel")
    kinds = [
        (label or f"type {key}", label, mass) for key, label, mass in zip(words("type"), labels, masses, strict=True)
    ]
    order = np.argsort(column("id"), kind="stable") if "id" in names else np.arange(count)
    sides = [flag == "pp" for flag in flags if re.fullmatch("[pfsm]{2}", flag)]
    positions, numbers = (
        origin + positions @ cell if is_scaled else positions,
        _numbers(path, kinds),
    )
    return geometry_of(path, positions[order], numbers[order], cell, np.array(sides) if len(sides) == 3 else None)
