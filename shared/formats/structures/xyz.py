"""XYZ, plain or extended. Line 2 is free text, of which only the cell and the columns' names are used."""

import re

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import LineError, doubt
from shared.base.output import PathLike
from shared.formats import elements, text
from shared.formats.base import say_several_frames
from shared.formats.elements import HEAVIEST
from shared.formats.structures.common import geometry_of
from shared.space.geometry import Geometry

_ATOM = re.compile(r"\s*([A-Za-z]{1,2}\d*|\d+)(\s+[-+]?\d*\.\d\S*){3}")


def _setting(comment: str, key: str) -> str | None:
    value = r""""([^"]*)"|'([^']*)'|(\[[\[\]\s\w.,+-]*\])|\{([^}]*)\}|(\S+)"""
    match = re.search(rf"""(?<![\w-])["']?{key}["']?\s*=\s*(?:{value})""", comment, re.I)
    return re.sub(r"[\[\],]", " ", match[match.lastindex or 0]) if match else None


def _columns(comment: str) -> tuple[int, int]:
    """Returns the column of the element, and the first of the position."""
    fields, first, found = (_setting(comment, "Properties") or "").split(":"), 0, {}
    for name, count in zip(fields[::3], fields[2::3], strict=False):
        found[name.lower()], first = first, first + (int(count) if count.strip().isdecimal() else 1)
    return found.get("z", found.get("species", 0)), found.get("pos", found.get("positions", 1))


def _last_frame(path: PathLike, lines: list[str]) -> tuple[int, int]:
    """Returns its first line, and its number of atoms."""
    at, frames = 0, list[tuple[int, int]]()
    while at < len(lines):
        words = lines[at].split()
        if words and not (frames and words[0].startswith("VEC")):
            is_count = words[0].isdecimal() and not (frames and len(words) > 3)
            is_count = is_count and (not frames or len(words) == 1 or any(map(_ATOM.match, lines[at : at + 3])))
            if frames and not is_count and not _ATOM.match(lines[at]):  # such as an energy, or a connection table
                if any(map(_ATOM.match, lines[at:])):
                    doubt(f"{path}: line {at + 1} and all that follows it are passed over")
                break
            if not is_count:
                raise LineError(
                    f"line {at + 1}: expected the number of atoms in a frame, found {lines[at].strip()[:60]!r}"
                )
            frames.append((at, int(words[0])))
            at += int(words[0]) + 1
        at += 1
    if len(frames) > 1:
        say_several_frames(path)
    return frames[-1]


def _cell(comment: str, following: list[str], comment_line: int) -> tuple[Array | None, Array | None]:
    """Returns the cell and the periodic axes."""
    cell, pbc, lattice = None, None, _setting(comment, "Lattice")
    if lattice and len(lattice.split()) > 1:  # one word is free text
        cell = text.table([lattice], comment_line, 1, 9, exact=True).reshape(3, 3)
    if vectors := [line.split(maxsplit=1)[-1] for line in following[:3] if line.lstrip().startswith("VEC")]:
        cell, pbc = np.zeros((3, 3)), np.arange(3) < len(vectors)
        cell[pbc] = text.table(vectors, comment_line, len(vectors), 3)
    flags = (_setting(comment, "pbc") or "").upper().split()
    if len(flags) in (1, 3) and all(flag in ("T", "F", "TRUE", "FALSE", "1", "0") for flag in flags):
        pbc = np.resize([flag[0] in "T1" for flag in flags], 3)
    return cell, pbc


def _element(label: str) -> tuple[int, bool]:
    if label.isdecimal():
        return int(label) * (int(label) <= HEAVIEST), 0 < int(label) <= HEAVIEST
    return (number, True) if (number := elements.of_label(label)) or label == "X" else elements.of_name(label)


def read(path: PathLike, content: str) -> Geometry:
    lines = text.plain_numbers(content).rstrip().split("\n")
    first, count = _last_frame(path, lines)
    comment, atoms = "".join(lines[first + 1 : first + 2]), lines[first + 2 : first + 2 + count]
    name, position = _columns(comment)
    if blank := [n for n, line in enumerate(atoms, first + 3) if len(line.split(maxsplit=name + 1)) <= name]:
        raise LineError(f"line {blank[0]}: expected an atom, found {lines[blank[0] - 1].strip()[:60]!r}")
    positions = text.table(atoms, first + 3, count, 3, skip=position)
    labels = [line.split(maxsplit=name + 1)[name] for line in atoms]
    if re.match(r"\s*Atoms\. Timestep", comment) and all(label.isdecimal() for label in labels):
        doubt(f"{path} is from LAMMPS and numbers its atoms by type, so their elements are unknown (X)")
        labels = ["X"] * count
    numbers = elements.by_kind(path, labels, _element, "labels")
    return geometry_of(path, positions, numbers, *_cell(comment, lines[first + 2 + count :], first + 2))
