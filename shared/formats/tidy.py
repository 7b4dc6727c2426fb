"""For each text format of structures: tidying it into what ASE expects, and finding the line that ASE failed on."""

import re

from shared.base.errors import InputError, doubt
from shared.formats import text

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def _clean_xyz(content: str) -> str:
    content = text.plain_numbers(content).replace("\t", " ").strip() + "\n"
    count, _, rest = content.partition("\n")
    if count.strip().isdigit() and int(count) == rest.count("\n") - 1:
        return content
    # ASE stops at a blank line, and would silently miss the frames behind it.
    lines, frames, at = content.split("\n"), [], 0
    while at < len(lines):
        if not lines[at].strip():
            at += 1
        elif not lines[at].strip().isdigit() or at + int(lines[at]) + 2 >= len(lines):
            return ""
        else:
            end = at + int(lines[at]) + 2
            while end < len(lines) and lines[end].startswith("VEC"):
                end += 1
            frames += lines[at:end]
            at = end
    return "\n".join(frames) + "\n"


def _explain_xyz(lines: list[str]) -> None:
    at = 0
    while at < len(lines):
        if not lines[at].strip():
            at += 1
            continue
        if not lines[at].strip().isdigit():
            raise InputError(
                f"line {at + 1}: expected the number of atoms in a frame, found {lines[at].strip()[:60]!r}"
            )
        count, atoms = int(lines[at]), lines[at + 2 : at + 2 + int(lines[at])]
        if len(atoms) < count:
            raise InputError(f"line {len(lines)}: the file is cut short: {len(atoms)} of {count} atoms are there")
        if blank := [n for n, line in enumerate(atoms, at + 3) if not line.strip()]:
            raise InputError(f"line {blank[0]}: expected an atom, found a blank line")
        if lattice := re.search(r'Lattice="([^"]*)"', "".join(lines[at + 1 : at + 2])):
            text.check_lines([lattice[1]], at + 2, range(9), exact=True)
        text.check_lines(atoms, at + 3, (1, 2, 3))
        at += count + 2


def _retab_pdb_line(match: re.Match[str]) -> str:
    """Tabs have destroyed the fixed columns, so rebuild them from the words."""
    words = match[0].split()
    decimals = [float(word) for word in words if re.fullmatch(r"-?\d*\.\d+", word)]
    if words[0] == "CRYST1" and len(decimals) >= 6:
        return "CRYST1" + "".join(f"{x:9.3f}" for x in decimals[:3]) + "".join(f"{x:7.2f}" for x in decimals[3:6])
    if len(decimals) not in (3, 5):
        return "ATOM  "
    element = words[-1] if words[-1].isalpha() else ""
    position = "".join(f"{x:8.3f}" for x in decimals[:3])
    return f"ATOM      1 {words[2][:4]:4} MOL     1    {position}  1.00  0.00{element:>12}"


def _clean_pdb(content: str) -> str:
    content = re.sub(r"^[ \t]+(?=ATOM|HETATM|CRYST1|END|MODEL)", "", content, flags=re.M)
    # With no element column, " CA " is a carbon: by the standard, calcium starts one column earlier.
    content = re.sub(
        r"^((?:ATOM  |HETATM).{6}[ \d]([CNOHSP])[A-Z\d].{39})(.{0,22}) *$",
        lambda m: f"{m[1]}{m[3]:22}{m[2]:>2}" if m[0][17:20].strip() not in (m[0][13:15], "MOL", "") else m[0],
        content,
        flags=re.M,
    )
    content = re.sub(r"^(?=.*\t)(?:ATOM|HETATM|CRYST1)\s.*", _retab_pdb_line, content, flags=re.M)
    if stray := re.search(r"^[^\w\n#].{0,12}(ATOM  |HETATM) *\d+ .{40}", content, re.M):  # ASE would skip it
        raise InputError(f"line {text.line_at(content, stray.start())}: stray characters precede the atom record")
    if short := re.search(r"^(?:ATOM|HETATM)(?<!.{7})(?!.{50}).*(?<!.{54})$", content, re.M):
        raise InputError(
            f"line {text.line_at(content, short.start())}: the atom record is cut short or out of its columns"
        )
    if content.rfind("\nEND") < max(content.rfind("\nATOM"), content.rfind("\nHETATM")):
        if re.search(r"^(MODEL|END)", content, re.M) or not content.endswith("\n"):
            raise InputError(
                f"line {text.line_at(content, len(content.rstrip()))}: the file is cut short: no END follows the "
                "last atom"
            )
        doubt("the PDB file has no END record, so it may be cut short")
    return re.sub(r"^((?:ATOM|HETATM).{72})([a-z]{2}|[ a-z][a-z])", lambda m: m[1] + m[2].upper(), content, flags=re.M)


def _explain_pdb(lines: list[str]) -> None:
    for number, line in enumerate(lines, 1):
        edges = (
            (30, 38, 46, 54)
            if line.startswith(("ATOM", "HETATM"))
            else (6, 15, 24, 33)
            if line.startswith("CRYST1")
            else ()
        )
        for field in (line[edges[n] : edges[n + 1]] for n in range(len(edges) - 1)):
            if not text.is_number(field):
                raise InputError(f"line {number}: {field.strip()!r} is not a finite number")


def _clean_cif(content: str) -> str:
    content = text.plain_numbers(content).replace("\t", " ").encode("ascii", "replace").decode()
    head, tag, sites_ = content.partition("_atom_site_")
    from ase.data import chemical_symbols

    # ASE would read SI as sulphur.
    def element(match: re.Match[str]) -> str:
        return match[0].capitalize() if match[0].capitalize() in chemical_symbols else match[0]

    return (head + tag + re.sub(r"(?<=\s)[A-Za-z]{1,2}(?=[\d+-]*\s)", element, sites_)).strip() + "\n"


def _explain_cif(lines: list[str]) -> None:
    for number, line in enumerate(lines, 1):
        if bad := re.search(r"(?<!\S)[-+]?(nan|inf)(?!\S)", line, re.I):
            raise InputError(f"line {number}: {bad[0]!r} is not a finite number")
    tags = sum(bool(re.match(r"\s*_atom_site_(?!aniso)", line)) for line in lines)
    if not tags or len(lines[-1].split()) < tags:
        raise InputError(f"line {len(lines)}: the file is cut short: its list of atom sites is missing or incomplete")


def _poscar_scale_line(lines: list[str]) -> int:
    """The title may be blank or a number, so the scale is found as the line before the last three vectors."""
    vector = [bool(re.match(rf"\s*({_NUMBER}\s+){{2}}{_NUMBER}(\s|$)", line)) and "." in line for line in lines[:200]]
    first = next((n for n, line in enumerate(lines) if line.strip()), 0)
    untitled = re.fullmatch(rf"\s*{_NUMBER}\s*", lines[first]) and vector[first + 1 : first + 5] == [True] * 3 + [False]
    return first if untitled else first + 1


def _clean_poscar(content: str) -> str:
    lines = text.plain_numbers(content).rstrip().split("\n")
    scale = _poscar_scale_line(lines)
    lines = [lines[scale - 1] if scale else "", *lines[scale:]]
    if len(lines) > 5:
        lines[5] = " ".join(word.capitalize() for word in lines[5].split())
    return "\n".join(lines) + "\n"


def _explain_poscar(lines: list[str]) -> None:
    scale = _poscar_scale_line(lines)
    text.check_lines(lines[scale : scale + 1], scale + 1, (0,))
    text.check_lines(lines[scale + 1 : scale + 4], scale + 2, range(3))
    at = next((n for n in range(scale + 4, len(lines)) if lines[n].strip()[:1].isdigit()), len(lines))
    count = sum(int(word) for word in "".join(lines[at : at + 1]).split() if word.isdigit())
    at += 3 if "".join(lines[at + 1 : at + 2]).strip()[:1] in ("s", "S") else 2
    if len(lines) < at + count:
        raise InputError(f"line {len(lines)}: the file is cut short before its last atom")
    text.check_lines(lines[at : at + count], at + 1, range(3))


FORMATS = {
    "extxyz": (_clean_xyz, _explain_xyz),
    "proteindatabank": (_clean_pdb, _explain_pdb),
    "cif": (_clean_cif, _explain_cif),
    "vasp": (_clean_poscar, _explain_poscar),
}
