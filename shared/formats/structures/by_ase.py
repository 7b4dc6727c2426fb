"""CIF and POSCAR, tidied into what ASE expects, and whatever else ASE reads."""

import contextlib
import io
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from shared.base.errors import InputError, LineError, doubt
from shared.base.output import PathLike
from shared.formats import text
from shared.formats.base import another_format, say_several_frames
from shared.formats.structures import cif
from shared.space.geometry import Geometry

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


@contextlib.contextmanager
def without_mpi() -> Iterator[None]:
    """Once mpi4py is imported, ASE's first read or write adopts MPI's world, even with `parallel=False`.

    That starts MPI and draws a FutureWarning. So ASE has a serial world meanwhile, unless the user has chosen one.
    """
    from ase import parallel

    is_unchosen = getattr(parallel.world, "comm", True) is None
    if is_unchosen:
        parallel.world.comm = parallel.DummyMPI()
    try:
        yield
    finally:
        if is_unchosen:
            parallel.world.comm = None


def from_atoms(atoms: Any) -> Geometry:
    try:
        arrays = np.array(atoms.positions, float), np.array(atoms.cell, float), np.array(atoms.pbc, bool)
        return Geometry(*arrays, np.array(atoms.numbers, np.int64))
    except AttributeError:
        raise InputError(f"a structure must be an ase.Atoms or a path, not a {type(atoms).__name__}") from None


def _clean_cif(content: str) -> str:
    content = text.plain_numbers(content).replace("\t", " ").encode("ascii", "replace").decode()
    head, tag, sites_ = content.partition("_atom_site_")
    from ase.data import chemical_symbols

    # ASE would read SI as sulphur.
    def element(match: re.Match[str]) -> str:
        return match[0].capitalize() if match[0].capitalize() in chemical_symbols else match[0]

    return (head + tag + re.sub(r"(?<=\s)[A-Za-z]{1,2}(?=[\d+-]*\s)", element, sites_)).strip() + "\n"


def _explicit_cif(content: str) -> str:
    return cif.with_operations(_clean_cif(content))


def _explain_cif(lines: list[str]) -> None:
    for number, line in enumerate(lines, 1):
        if bad := re.search(r"(?<!\S)[-+]?(nan|inf)(?!\S)", line, re.I):
            raise LineError(f"line {number}: {bad[0]!r} is not a finite number")
    tags = sum(bool(re.match(r"\s*_atom_site_(?!aniso)", line)) for line in lines)
    if not tags:
        raise LineError(f"line {len(lines)}: the file ends with no list of atom sites")
    last_tag = next(line for line in reversed(lines) if line.lstrip().startswith("_"))
    if (
        "_atom_site_" in last_tag
        and 0 < len(lines[-1].split()) < tags
        and not lines[-1].lstrip().startswith(("#", "_"))
    ):
        raise LineError(f"line {len(lines)}: the file is cut short in its list of atom sites")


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
        raise LineError(f"line {len(lines)}: the file is cut short before its last atom")
    text.check_lines(lines[at : at + count], at + 1, range(3))


def _frames(source: Any, kind: str) -> list[Any]:
    """The last two that have atoms, or more."""
    import ase.io

    index = ":" if kind == "cif" or ase.io.formats.get_ioformat(kind).single else "-2:"
    with without_mpi(), warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Wrong number")  # a CIF loop that ends in mid-row
        # parallel=False: once mpi4py is imported, ASE otherwise waits for every rank to read along.
        frames = ase.io.read(source, index, format=kind, parallel=False, do_not_split_by_at_sign=True)
    return [
        frame for frame in frames if len(frame) and np.isfinite(frame.positions).all() and np.isfinite(frame.cell).all()
    ]


def _last(path: PathLike, frames: list[Any]) -> Geometry:
    if len(frames) > 1:
        say_several_frames(path)
    shares = (share for site in frames[-1].info.get("occupancy", {}).values() for share in site.values())
    if any(isinstance(share, float) and share < 0.999 for share in shares):
        doubt(f"{path} has partly occupied sites; each is filled with its most abundant element")
    return from_atoms(frames[-1])


def read_text(path: PathLike, content: str, kind: str) -> Geometry:
    """`kind` is cif or vasp."""
    clean, explain = (_explicit_cif, _explain_cif) if kind == "cif" else (_clean_poscar, _explain_poscar)
    frames, said = [], ""
    try:
        frames = _frames(io.BytesIO(clean(content).encode()) if kind == "cif" else io.StringIO(clean(content)), kind)
    except (MemoryError, InputError):
        raise
    except Exception as error:
        said = f" (unknown element {error})" if isinstance(error, KeyError) else text.reason(error)
    if frames:
        return _last(path, frames)
    explain(text.plain_numbers(content).rstrip().split("\n"))
    raise InputError(f"ASE finds no atoms in it as {'CIF' if kind == 'cif' else 'POSCAR'}{said}")


def knows(kind: str) -> bool:
    from ase.io.formats import ioformats

    return kind in ioformats


def guess(path: PathLike) -> str | None:
    from ase.io.formats import filetype

    try:
        kind = str(filetype(os.path.abspath(path)))
    except Exception:
        return None
    return kind if knows(kind) else None


def read(path: PathLike, kind: str) -> Geometry:
    try:
        frames, said = _frames(os.path.abspath(path), kind), ""
    except Exception as error:
        frames, said = [], text.reason(error)
    if not frames:
        raise InputError(f"it was taken for ASE's format {kind}, and cannot be read as that{said}; {another_format()}")
    return _last(path, frames)
