"""CONQUEST's coordinate file and its partition file, `make_prt.dat`."""

import argparse
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shared.base.arrays import Array, ranges, starts
from shared.base.errors import InputError, doubt, one_of
from shared.base.output import PathLike
from shared.formats import text
from shared.space.geometry import Geometry
from shared.space.partitions import Grid

BOHR = 0.52917721067  # Å; CONQUEST's own value
_EPSILON = 1e-6  # bohr: an atom this far below a face belongs to the box above


@dataclass(frozen=True)
class Conventions:
    """What the coordinate file does not say of itself. `None` defers to `Conquest_input`."""

    units: str | None = None
    coordinates: str | None = None
    species: tuple[str, ...] | None = None

    @classmethod
    def from_flags(cls, options: argparse.Namespace) -> "Conventions":
        return cls(options.units, options.coordinates, tuple(options.species.split(",")) if options.species else None)


def is_coordinate_file(data: bytes) -> bool:
    try:
        words = [line.split() for line in text.decode(data[:8192]).split("\n") if line.strip()][:5]
    except InputError:
        return False
    numeric = all(re.match(r"[-+]?(\.?\d|nan|inf)", word, re.I) for line in words[:4] for word in line[:3])
    return numeric and [len(line) for line in words[:4]] == [3, 3, 3, 1][: max(len(words), 1)]


def _element(label: str, mass: float | None = None) -> int:
    """Labels are free text, such as O_SZP; the mass settles those that start with no symbol."""
    from ase.data import atomic_masses, atomic_numbers

    letters = re.split("[^A-Za-z]", label)[0].capitalize()
    if letters in atomic_numbers:
        return int(atomic_numbers[letters])
    if mass is None:
        raise InputError(f"the species {label!r} is not an element")
    return int(np.abs(atomic_masses[1:] - abs(mass)).argmin()) + 1


def _settings(path: Path) -> tuple[dict[str, str], dict[int, int]]:
    content = re.sub(r"[#!].*", "", text.plain_numbers(text.read_text(path)))
    keywords: dict[str, str] = {}
    for key, value in re.findall(r"^[ \t]*(\w+\.[\w.]+)[ \t=:]+(\S+)", content, re.M):
        keywords.setdefault(key.lower(), value)
    block = re.search(r"%block\s+ChemicalSpeciesLabel(.*?)(%endblock|\Z)", content, re.I | re.S)
    rows = re.findall(r"^\s*(\d+)\s+(-?\d+\.?\d*(?:e[-+]?\d+)?)\s+(\S+)", block[1] if block else "", re.M | re.I)
    return keywords, {int(number): _element(label, float(mass)) for number, mass, label in rows}


def _resolve(path: PathLike, given: Conventions) -> tuple[float, bool, dict[int, int]]:
    beside = Path(path).with_name("Conquest_input")
    keywords, species = _settings(beside) if beside.is_file() else ({}, {})
    if not beside.is_file() and None in (given.units, given.coordinates):
        doubt(
            f"{path} has no Conquest_input beside it, so it is read as {given.coordinates or 'fractional'} "
            f"coordinates in {given.units or 'bohr'}; --units, --coordinates and --species say otherwise"
        )
    units = given.units or keywords.get("general.distanceunits", "bohr").lower()
    units = {"a0": "bohr", "a": "angstrom", "ang": "angstrom"}.get(units, units)
    flag = keywords.get("io.fractionalatomiccoords", "T").lower().lstrip(".")
    coordinates = given.coordinates or ("cartesian" if flag.startswith(("f", "n")) else "fractional")
    if given.species:
        species = {number: _element(label) for number, label in enumerate(given.species, 1)}
    return (
        BOHR if one_of("the distance unit", units, ("bohr", "angstrom")) == "bohr" else 1.0,
        one_of("coordinates", coordinates, ("fractional", "cartesian")) == "fractional",
        species,
    )


def read_coordinates(path: PathLike, content: str, given: Conventions) -> Geometry:
    unit, fractional, species = _resolve(path, given)
    lines = text.plain_numbers(content).rstrip().split("\n")
    head = [n for n, line in enumerate(lines[:1000]) if line.strip()][:4]
    cell = text.table(lines[: head[:3][-1] + 1], 1, 3, 3) * unit
    count = text.integers(
        text.table(lines[head[2] + 1 : head[-1] + 1], head[2] + 2, 1, 1), 1, 2**30, "the number of atoms"
    ).item()
    rows = text.table(lines[head[3] + 1 :], head[3] + 2, count, 4)
    kinds = text.integers(rows[:, 3], 1, max(species, default=1000), "a species number")
    if species and (missing := set(np.unique(kinds).tolist()) - species.keys()):
        raise InputError(f"species {min(missing)} is not in the ChemicalSpeciesLabel block")
    if fractional and np.abs(rows[:, :3]).max() > 3:
        doubt(
            f"{path}: fractional coordinates reach {np.abs(rows[:, :3]).max():g}; if they are Cartesian, pass "
            "--coordinates cartesian"
        )
    numbers = np.array([species.get(kind, 0) for kind in range(kinds.max() + 1)])[kinds]
    geometry = Geometry(rows[:, :3] @ cell if fractional else rows[:, :3] * unit, cell, np.ones(3, bool), numbers)
    cell_lengths(geometry)
    return geometry


def cell_lengths(geometry: Geometry) -> Array:
    """The edges in bohr, of a cell that CONQUEST can use."""
    lengths = np.diag(geometry.cell)
    if not geometry.pbc.all():
        raise InputError("CONQUEST needs a cell that is periodic along all three axes")
    if (lengths <= 0).any() or np.abs(geometry.cell - np.diag(lengths)).max() > 1e-9 * lengths.max():
        raise InputError(
            "the cell is skewed; CONQUEST needs an orthorhombic cell along x, y and z, and would drop the "
            "off-diagonal terms"
        )
    return lengths / BOHR


def wrapped(geometry: Geometry) -> tuple[Array, Array]:
    """Positions in bohr as CONQUEST wraps them, and how many cells each was moved back."""
    lengths, positions = cell_lengths(geometry), geometry.positions / BOHR
    cells = np.floor((positions + _EPSILON) / lengths)
    return positions - cells * lengths, cells.astype(np.int64)


def partition_file(geometry: Geometry, grid: Grid, bundles: list[Array]) -> str:
    boxes = np.floor((wrapped(geometry)[0] + _EPSILON) / (cell_lengths(geometry) / grid)).astype(np.int64)
    listed = np.concatenate(bundles)
    turn = np.argsort(listed)[np.ravel_multi_index(tuple(boxes.T), grid, mode="clip")]
    counts, per_rank = np.bincount(turn, minlength=len(listed)), np.array([len(bundle) for bundle in bundles])
    first_atom, first_partition = starts(counts), starts(per_rank)
    if len(bare := np.flatnonzero(np.diff(first_atom[first_partition]) == 0)):
        raise InputError(f"by CONQUEST's rule for atoms on faces, rank {bare[0]} would have no atoms: try another grid")

    # Three kinds of line, interleaved by their line numbers.
    rank_of = np.repeat(np.arange(len(bundles)), per_rank)
    partition_line = np.arange(len(listed)) + first_atom[:-1] + rank_of + 1
    lines = np.full((len(bundles) + len(listed) + len(geometry), 4), -1)
    lines[partition_line[first_partition[:-1]] - 1, :3] = np.c_[
        np.arange(len(bundles)) + 1, per_rank, first_partition[:-1] + 1
    ]
    lines[partition_line] = np.c_[ranges(np.ones_like(per_rank), per_rank), listed + 1, counts, first_atom[:-1] + 1]
    lines[ranges(partition_line + 1, counts), :2] = np.c_[
        ranges(np.ones_like(counts), counts), np.argsort(turn, kind="stable") + 1
    ]
    body = ("%d %d %d %d\n" * len(lines) % tuple(lines.ravel().tolist())).replace(" -1", "")
    return f"{grid[0]} {grid[1]} {grid[2]}\n{len(bundles)}\n{body}"
