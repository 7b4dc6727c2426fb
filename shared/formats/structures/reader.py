"""Telling a structure file's format, by its name or else by its content, and reading it."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.base.output import PathLike
from shared.formats import conquest, conquest_input, sisl_files, text
from shared.formats.base import Conventions, another_format
from shared.formats.conquest_input import RunInput
from shared.formats.structures import biomolecules, by_ase, by_sisl, lammps, stru, xyz
from shared.space import sites
from shared.space.geometry import Geometry
from shared.space.neighbours import find_neighbours
from shared.space.partitions import Partitions, automatic_grid

_HEAD = 1 << 16  # bytes by which a format is known
_COINCIDENT = 0.005  # Å
_READERS: dict[str, Callable[[PathLike, str], Geometry]] = {
    "xyz": xyz.read,
    "pdb": biomolecules.read_pdb,
    "mmcif": biomolecules.read_mmcif,
    "gro": biomolecules.read_gro,
    "cif": functools.partial(by_ase.read_text, kind="cif"),
    "poscar": functools.partial(by_ase.read_text, kind="vasp"),
    "stru": stru.read,
    "lammps-data": lammps.read_data,
    "lammps-dump": lammps.read_dump,
    **{kind: functools.partial(by_sisl.read, kind=kind) for kind in ("fdf", "struct", "xv")},
}
FORMATS = (*_READERS, "conquest", "conquest-input")
_BY_SUFFIX = {
    ".xyz": "xyz", ".extxyz": "xyz", ".ani": "xyz", ".pdb": "pdb", ".ent": "pdb", ".cif": "cif", ".mmcif": "mmcif",
    ".gro": "gro", ".vasp": "poscar", ".poscar": "poscar", ".fdf": "fdf", ".xv": "xv", ".lammpstrj": "lammps-dump",
    ".struct_in": "struct", ".struct_out": "struct", ".struct_next_iter": "struct",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Read:
    """A CONQUEST input also brings itself, and each atom's species number."""

    geometry: Geometry
    format: str
    run: RunInput | None = None
    species: Array | None = None


def _guess(path: Path, head: str) -> str | None:
    if kind := _BY_SUFFIX.get(text.suffix(path)):
        return kind
    if re.search("poscar|contcar", path.name, re.I):
        return "poscar"
    if path.name == conquest_input.NAME or conquest_input.is_input(head):
        return "conquest-input"
    for kind, test in (
        ("stru", stru.is_stru),
        ("lammps-dump", lammps.is_dump),
        ("lammps-data", lammps.is_data_file),
        ("struct", by_sisl.is_struct),
    ):
        if test(head):
            return kind
    is_expected = head.count("\n") > 3 or path.with_name(conquest_input.NAME).is_file()
    if conquest.is_coordinate_file(head) and is_expected:
        return "conquest"
    return "siesta-nc" if sisl_files.netcdf_groups(path) else by_ase.guess(path)


def _from_conquest_input(path: PathLike, conventions: Conventions) -> Read:
    run = RunInput(path)
    if run.flag("IO.PdbIn", False):
        raise InputError(
            f"IO.PdbIn is not supported: give {run.coordinate_file} itself, with the radii and block sizes"
        )
    with text.reading(coordinates := run.coordinate_file):
        geometry, species = conquest.read_coordinates(coordinates, text.read_text(coordinates), conventions, run)
    return Read(geometry, "conquest-input", run, species)


def _read(path: PathLike, conventions: Conventions) -> Read:
    data = text.read_bytes(path)
    kind = conventions.format or _guess(Path(path), text.decode_head(data[:_HEAD]))
    if kind == "cif" and re.search(r"^\s*_atom_site\.Cartn", text.decode(data), re.M | re.I):
        kind = "mmcif"
    if kind == "conquest-input":
        return _from_conquest_input(path, conventions)
    if kind == "conquest":
        return Read(conquest.read_coordinates(path, text.decode(data), conventions)[0], kind)
    if kind == "siesta-nc":
        return Read(by_sisl.read_netcdf(path), kind)
    if kind in _READERS:
        return Read(_READERS[kind](path, text.decode(data)), kind)
    if kind and by_ase.knows(kind):
        return Read(by_ase.read(path, kind), kind)
    fault = f"there is no format {kind!r}" if kind else "its format is not known from its name or its content"
    raise InputError(f"{fault}; " + another_format(f"takes {', '.join(FORMATS)}, or any of ASE's"))


def read(path: PathLike, conventions: Conventions | None = None) -> Read:
    with text.reading(path):
        found = _read(path, conventions or Conventions())
        _look_for_coincident_atoms(path, found.geometry)
        return found


def read_structure(path: PathLike, conventions: Conventions | None = None) -> Geometry:
    return read(path, conventions).geometry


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
