"""Structure input. This is the one adapter to ASE's readers."""

import io
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.base.output import PathLike
from shared.formats import conquest, conquest_input, text, tidy
from shared.formats.base import Conventions
from shared.formats.conquest_input import RunInput
from shared.space import sites
from shared.space.geometry import Geometry
from shared.space.neighbours import find_neighbours
from shared.space.partitions import Partitions, automatic_grid

_HEAD = 1 << 16  # bytes by which a format is known
_COINCIDENT = 0.005  # Å
_BY_SUFFIX = {
    ".xyz": "extxyz", ".extxyz": "extxyz", ".pdb": "proteindatabank", ".ent": "proteindatabank",
    ".cif": "cif", ".vasp": "vasp", ".poscar": "vasp",
}  # fmt: skip


def from_atoms(atoms: Any) -> Geometry:
    try:
        arrays = np.array(atoms.positions, float), np.array(atoms.cell, float), np.array(atoms.pbc, bool)
        return Geometry(*arrays, np.array(atoms.numbers, np.int64))
    except AttributeError:
        raise InputError(f"a structure must be an ase.Atoms or a path, not a {type(atoms).__name__}") from None


@dataclass(frozen=True, eq=False)
class Read:
    """A CONQUEST input also brings itself, and each atom's species number."""

    geometry: Geometry
    run: RunInput | None = None
    species: Array | None = None


def _looks_like(data: bytes, test: Callable[[str], bool]) -> bool:
    try:
        return test(text.decode(data[:_HEAD]))
    except InputError:
        return False


def _from_conquest_input(path: PathLike, conventions: Conventions) -> Read:
    run = RunInput(path)
    with text.reading(coordinates := run.coordinate_file):
        geometry, species = conquest.read_coordinates(coordinates, text.read_text(coordinates), conventions, run)
    return Read(geometry, run, species)


def read(path: PathLike, conventions: Conventions | None = None) -> Read:
    conventions = conventions or Conventions()
    with text.reading(path):
        kind = _BY_SUFFIX.get(text.suffix(path))
        if kind is None and re.search("poscar|contcar", Path(path).name, re.I):
            kind = "vasp"
        data = text.read_bytes(path)
        if kind is None and (Path(path).name == conquest_input.NAME or _looks_like(data, conquest_input.is_input)):
            found = _from_conquest_input(path, conventions)
        elif kind is None and _looks_like(data, conquest.is_coordinate_file):
            found = Read(conquest.read_coordinates(path, text.decode(data), conventions)[0])
        else:
            found = Read(
                from_atoms(_one_frame(path, _read_text(kind, text.decode(data)) if kind else _read_other(path)))
            )
        _look_for_coincident_atoms(path, found.geometry)
        return found


def read_structure(path: PathLike, conventions: Conventions | None = None) -> Geometry:
    return read(path, conventions).geometry


def _ase_read(source: Any, kind: str | None) -> list[Any]:
    import ase.io

    kind = kind or ase.io.formats.filetype(source)
    index = ":" if kind in ("proteindatabank", "cif") or ase.io.formats.get_ioformat(kind).single else "-2:"
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Wrong number")  # a CIF loop that ends in mid-row
        # parallel=False: once mpi4py is imported, ASE otherwise waits for every rank to read along.
        return list(ase.io.read(source, index, format=kind, parallel=False, do_not_split_by_at_sign=True))


def _read_other(path: PathLike) -> list[Any]:
    try:
        return _ase_read(os.path.abspath(path), None)
    except Exception as error:
        raise InputError(
            "this is not a structure that can be read. Name XYZ, PDB, CIF and POSCAR files as such "
            f"(ASE said {type(error).__name__}: {error})"
        ) from None


def _read_text(kind: str, content: str) -> list[Any]:
    clean, explain = tidy.FORMATS[kind]
    cleaned = clean(content)
    try:
        frames = _ase_read(io.BytesIO(cleaned.encode()) if kind == "cif" else io.StringIO(cleaned), kind)
        if any(len(f) for f in frames) and all(
            np.isfinite(f.positions).all() and np.isfinite(f.cell).all() for f in frames
        ):
            return frames
        reason = "it holds no atoms with finite positions"
    except MemoryError:
        raise
    except Exception as error:
        reason = f"unknown element {error}" if isinstance(error, KeyError) else f"{type(error).__name__}: {error}"
    explain(text.plain_numbers(content).rstrip().split("\n"))
    raise InputError(f"cannot be read as {kind}: {reason}")


def _one_frame(path: PathLike, frames: list[Any]) -> Any:
    frames = [frame for frame in frames if len(frame)]
    if not frames:
        raise InputError("it holds no atoms")
    atoms = frames[-1]
    if len(frames) > 1:
        doubt(f"{path} holds several frames; the last one is used")
    if text.suffix(path) in (".pdb", ".ent"):
        with_cell = [frame for frame in frames if frame.cell.any()]  # ASE forgets CRYST1 after each model
        if with_cell and np.allclose(with_cell[-1].cell.lengths(), 1):
            doubt(f"{path} has the 1 Å placeholder cell; it is taken as a molecule with no cell")
            atoms.cell, atoms.pbc = np.zeros((3, 3)), False
        elif with_cell:
            atoms.cell, atoms.pbc = with_cell[-1].cell, True
    if any(
        isinstance(share, float) and share < 0.999
        for site in atoms.info.get("occupancy", {}).values()
        for share in site.values()
    ):
        doubt(f"{path} has partly occupied sites; each is filled with its most abundant element")
    return atoms


def _look_for_coincident_atoms(path: PathLike, geometry: Geometry) -> None:
    partitions = Partitions(geometry, automatic_grid(geometry, 1, 200))
    found = find_neighbours(partitions, partitions.order, np.arange(len(geometry)), _COINCIDENT)
    crowded = np.flatnonzero(np.diff(found.start) > 1)
    if len(crowded):
        keys = found.halo[found.labels[found.start[crowded[0]] : found.start[crowded[0] + 1]]]
        first, second = np.sort(partitions.order.atoms[sites.places(keys)])[:2]
        doubt(
            f"{path}: atoms {first} and {second} (counting from 0) lie on top of each other; "
            f"{len(crowded)} atoms overlap like this, and all are kept"
        )
