"""SIESTA's structure files, through sisl."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.errors import InputError
from shared.base.output import PathLike, note_input
from shared.formats import sisl_files, text
from shared.space.geometry import Geometry

_UNIT_VECTORS = "\n%block LatticeVectors\n1 0 0\n0 1 0\n0 0 1\n%endblock LatticeVectors\n"


def is_struct(content: str) -> bool:
    """It is like CONQUEST's coordinates, but an atom's line starts with its species and its atomic number."""
    words = [line.split() for line in content.split("\n") if line.strip()][:5]
    shape = [len(line) for line in words] == [3, 3, 3, 1, 5]
    return shape and bool(re.fullmatch(r"\d+ -?\d+ \S*\.\S* \S*\.\S* \S*\.\S*", " ".join(words[4])))


def _fdf(open_text: Any, content: str) -> Geometry:
    """Only the fdf itself counts, not the output of a run beside it."""
    sile = open_text(content)
    for included in sile.includes():
        note_input(included)
    for block in ("Zmatrix", "SuperCell"):
        if sile.get(block) is not None:
            raise InputError(f"its {block} block is not supported: give the run's .XV or .STRUCT_OUT file")
    if sile.get("AtomicCoordinatesAndAtomicSpecies") is None:
        raise InputError("it has no AtomicCoordinatesAndAtomicSpecies block")
    has_vectors = any(sile.get(block) is not None for block in ("LatticeVectors", "LatticeParameters"))
    is_periodic = has_vectors or sile.get("LatticeConstant") is not None
    if not has_vectors:
        sile = open_text(content + _UNIT_VECTORS + "LatticeConstant 1 Ang\n")
    found = sisl_files.geometry_of(sile.read_geometry(order=["fdf"]), sile.get("ChemicalSpeciesLabel") is not None)
    return found if is_periodic else Geometry(found.positions, np.zeros((3, 3)), np.zeros(3, bool), found.numbers)


def read(path: PathLike, content: str, kind: str) -> Geometry:
    """`kind` is fdf, struct or xv. sisl gets a copy of the text in plain form."""
    content = text.plain_numbers(content) if kind == "fdf" else text.plain_numbers(content).strip()
    if kind != "fdf":
        lines = content.split("\n")
        count = text.integers(text.table(lines[3:4], 4, 1, 1), 1, 2**30, "the number of atoms").item()
        text.table(lines[:3], 1, 3, 3)  # as sisl would not say where a fault is
        text.table(lines[4 : 4 + count], 5, count, 5)
    with sisl_files.using() as siesta, tempfile.TemporaryDirectory() as folder:

        def open_text(plain: str) -> Any:
            (copy := Path(folder, f"copy.{kind}")).write_text(plain + "\n", encoding="utf-8")
            return getattr(siesta, f"{kind}SileSiesta")(str(copy), base=Path(path).absolute().parent)

        return _fdf(open_text, content) if kind == "fdf" else sisl_files.geometry_of(open_text(content).read_geometry())


def read_netcdf(path: PathLike) -> Geometry:
    with sisl_files.opened(Path(path)) as sile:
        return sisl_files.geometry_of(sile.read_geometry())
