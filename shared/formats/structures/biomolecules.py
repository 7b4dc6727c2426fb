"""PDB, mmCIF and GRO files. Serial and residue numbers overflow in large ones, and are never read."""

import itertools
import re

import numpy as np

from shared.base.errors import InputError, LineError, doubt
from shared.base.output import PathLike
from shared.formats import elements, text
from shared.formats.base import another_format, say_several_frames
from shared.formats.structures.common import cell_from_parameters, geometry_of
from shared.space.geometry import Geometry

_NANOMETRE = 10.0  # Å
_POSITION, _ELEMENT = 30, 76  # columns of a PDB atom record
_THREE_DECIMALS = re.compile(r"( *-?\d+\.\d{3})( *-?\d+\.\d{3})( *-?\d+\.\d{3})")
Kind = tuple[str, str, str]  # an atom's name, its residue's and its element's


def _numbers(fields: list[str], line_number: int) -> list[float]:
    if bad := [field for field in fields if not text.is_number(field)]:
        raise LineError(f"line {line_number}: {bad[0].strip()!r} is not a finite number")
    return list(map(float, fields))


def _pdb_atom(line: str, number: int) -> tuple[Kind, list[float]]:
    if "\t" in line:  # the columns are lost, so the words must serve
        words = line.split()
        decimals = [word for word in words if re.fullmatch(r"-?\d*\.\d+", word)]
        if len(decimals) in (3, 5):
            return (words[2], words[3], words[-1]), _numbers(decimals[:3], number)
    elif line[_POSITION + 4 : _POSITION + 21 : 8] != "..." and (found := _THREE_DECIMALS.search(line, _POSITION - 4)):
        moved, before = found.end() - _POSITION - 24, len(re.split(r"(?<=\d) ", line[:16])[0]) - 11  # by a long number
        before = min(max(before, 0), max(moved, 0))
        kind = line[12 + before : 16 + before], line[17 + before : 21 + before], line[_ELEMENT + moved :][:2]
        return kind, _numbers(list(found.groups()), number)
    elif len(line) >= _POSITION + 24:
        fields = [line[first : first + 8] for first in range(_POSITION, _POSITION + 24, 8)]
        return (line[12:16], line[17:21], line[_ELEMENT : _ELEMENT + 2]), _numbers(fields, number)
    raise LineError(f"line {number}: the atom record is cut short or out of its columns")


def _pdb_cell(line: str, number: int) -> list[float]:
    fields = [line[first:end] for first, end in itertools.pairwise((6, 15, 24, 33, 40, 47, 54))]
    return _numbers(fields if all(map(text.is_number, fields)) else (line.split()[1:] + [""] * 6)[:6], number)


def _pdb_models(path: PathLike, content: str) -> tuple[list[tuple[int, str]], list[float] | None]:
    """The last model's atom records with their line numbers, and the last cell."""
    models: list[list[tuple[int, str]]] = [[]]
    cell = None
    for number, line in enumerate(map(str.lstrip, content.split("\n")), 1):
        if re.match("ATOM(?![A-Z]{2})|HETATM", line):
            models[-1].append((number, line))
        elif line.startswith("END") and models[-1]:
            models.append([])
        elif line.startswith("CRYST1"):
            cell = _pdb_cell(line, number)
        elif re.match(r"[^\w#].{0,12}(ATOM  |HETATM) *\d+ .{40}", line):
            raise LineError(f"line {number}: stray characters precede the atom record")
    if models[-1]:
        if re.search(r"^\s*(MODEL|END)", content, re.M) or not content.endswith("\n"):
            raise LineError(f"line {models[-1][-1][0]}: the file is cut short: no END follows the last atom")
        doubt(f"{path} has no END record, so it may be cut short")
    if not (models := [model for model in models if model]):
        raise InputError(f"it has no ATOM or HETATM record, so it is no PDB file of atoms; {another_format()}")
    if len(models) > 1:
        say_several_frames(path)
    return models[-1], cell


def _element(kind: Kind, is_justified: bool = False) -> tuple[int, bool]:
    """By the standard, a symbol of one letter starts in a name's second column."""
    name, residue, symbol = kind
    length = (1 if name[0] in " 0123456789" else 2 * (len(name.strip()) < 4)) if is_justified and name else 0
    named = elements.of_name(name.strip(), residue.strip(), length)
    stated = elements.of_symbol(re.sub(r"[\s\d+-]", "", symbol))
    return (stated, True) if stated and named[0] != elements.MASSLESS else named


def read_pdb(path: PathLike, content: str) -> Geometry:
    records, cell = _pdb_models(path, content)
    kinds, positions = zip(*(_pdb_atom(line, number) for number, line in records), strict=True)
    is_justified = any(name.startswith(" ") for name, _, _ in set(kinds))
    numbers = elements.by_kind(path, kinds, lambda kind: _element(kind, is_justified), "atoms' names")
    return geometry_of(path, np.array(positions), numbers, cell_from_parameters(path, cell))


def read_mmcif(path: PathLike, content: str) -> Geometry:
    """As in a PDB file, symmetry is not applied."""
    from gemmi import cif

    try:
        blocks = list(cif.read_string(content))
    except (ValueError, RuntimeError) as error:
        raise InputError(f"it is not valid mmCIF, or it is cut short{text.reason(error)}") from None
    optional = "label_atom_id", "label_comp_id", "type_symbol", "pdbx_PDB_model_num"
    tags = ["Cartn_x", "Cartn_y", "Cartn_z", *(f"?{tag}" for tag in optional)]
    block, table = next(((b, t) for b in blocks if len(t := b.find("_atom_site.", tags))), (None, None))
    if block is None or table is None:
        raise InputError("this mmCIF file has no Cartesian coordinates of atom sites")
    x, y, z, names, residues, symbols, models = (
        np.array([cif.as_string(value) for value in table.column(n)] if table.has_column(n) else [""] * len(table))
        for n in range(len(tags))
    )
    if not (last := models == models[-1]).all():
        say_several_frames(path)
    positions = np.array([[cif.as_number(word) for word in axis[last].tolist()] for axis in (x, y, z)]).T
    kinds = list(zip(names[last].tolist(), residues[last].tolist(), symbols[last].tolist(), strict=True))
    cell_tags = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
    parameters = [cif.as_number(block.find_value(f"_cell.{tag}") or "?") for tag in cell_tags]
    cell = cell_from_parameters(path, parameters if np.isfinite(parameters).all() else None)
    return geometry_of(path, positions, elements.by_kind(path, kinds, _element, "atoms' names"), cell)


def _gro_frame(path: PathLike, lines: list[str]) -> tuple[int, int]:
    """The last one's first atom line, and its number of atoms."""
    first = next((n for n in range(1, len(lines) - 1) if lines[n].strip().isdecimal() and "." in lines[n + 1]), 1) - 1
    frames = []
    while first < len(lines):
        word = "".join("".join(lines[first + 1 : first + 2]).split()[:1])
        if not word.isdecimal():
            raise LineError(f"line {first + 2}: expected the number of atoms, found {word[:40]!r}")
        frames.append((first + 2, int(word)))
        first += int(word) + 3
    if first > len(lines):
        raise LineError(f"line {len(lines)}: the file is cut short before the line with its box")
    if len(frames) > 1:
        say_several_frames(path)
    return frames[-1]


def read_gro(path: PathLike, content: str) -> Geometry:
    """Coordinates have any one width, which is the distance between their decimal points."""
    lines = content.rstrip().split("\n")
    first, count = _gro_frame(path, lines)
    atoms, points = lines[first : first + count], [match.start() for match in re.finditer(r"\.", lines[first][20:])]
    if len(points) < 3 or "\t" in lines[first]:
        raise LineError(f"line {first + 1}: the atom is cut short or out of its columns")
    edges = list(itertools.pairwise(20 + (points[1] - points[0]) * np.arange(4)))
    positions = [_numbers([line[low:high] for low, high in edges], n) for n, line in enumerate(atoms, first + 1)]
    numbers = elements.by_kind(path, [(line[10:15], line[5:10], "") for line in atoms], _element, "atoms' names")

    box, entries = text.plain_numbers(lines[first + count]), np.zeros(9)
    values = text.table([box], first + count + 1, 1, 9 if len(box.split()) >= 9 else 3)[0]
    entries[[0, 4, 8, 1, 2, 3, 5, 6, 7][: len(values)]] = _NANOMETRE * values
    cell = entries.reshape(3, 3)
    return geometry_of(path, _NANOMETRE * np.array(positions).reshape(-1, 3), numbers, cell, np.diag(cell) != 0)
