"""CONQUEST's coordinate file and its partition file, `make_prt.dat`."""

import contextlib
import re
import warnings
from pathlib import Path

import numpy as np

from shared.base.arrays import Array, ranges, starts
from shared.base.errors import InputError, doubt, one_of, remedy
from shared.base.output import PathLike
from shared.formats import conquest_input, elements, text
from shared.formats.base import Conventions, say_several_frames
from shared.formats.conquest_input import RunInput, Species
from shared.space.geometry import Geometry
from shared.space.partitions import Grid

BOHR = 0.52917721067  # Å; CONQUEST's own value
_EPSILON = 1e-6  # bohr: an atom this far below a face belongs to the box above
_ALWAYS_IN_BOHR = ("coord_next", "updatedatoms")  # how the files that CONQUEST writes start their names


def is_coordinate_file(content: str) -> bool:
    """Three vectors and a count. Fortran ignores the rest of a line."""
    words = [line.split() for line in content.replace(",", " ").split("\n") if line.strip()][:4]
    numeric = [[bool(re.match(r"[-+]?(\.?\d|nan|inf)", word, re.I)) for word in line] for line in words]
    return (
        bool(words)
        and all(line[:3] == [True] * 3 for line in numeric[:3])
        and all(line[0].isdigit() for line in words[3:])
    )


def _element(species: Species) -> tuple[int, bool]:
    """Returns the element, and whether it is certain."""
    if species.ion_file.is_file():
        return species.ion.number if species.ion.number <= elements.HEAVIEST else 0, True
    number, is_sure = elements.of_species(species.label, abs(species.mass))
    return (number, is_sure) if number != elements.MASSLESS else (elements.of_label(species.label), False)


def _elements(run: RunInput | None, given: Conventions) -> dict[int, int]:
    """Returns them by species number."""
    if given.species:
        if unknown := [label for label in given.species if not elements.of_label(label)]:
            raise InputError(f"the species {unknown[0]!r} is not an element")
        return dict(enumerate(map(elements.of_label, given.species), 1))
    if not run:
        return {}
    found = {kind: _element(species) for kind, species in run.species.items()}
    guesses = [(run.species[kind].label, number) for kind, (number, is_sure) in found.items() if not is_sure]
    elements.say_guessed(run.path, guesses, "labels and masses, for want of .ion files")
    return {kind: number for kind, (number, _) in found.items()}


def _unit_and_kind(path: PathLike, run: RunInput | None, given: Conventions) -> tuple[float, bool]:
    """The length of the file's unit, and whether its coordinates are fractional."""
    if not run and None in (given.units, given.coordinates):
        doubt(
            f"{path} has no Conquest_input beside it, so it is read as {given.coordinates or 'fractional'} "
            f"coordinates in {given.units or 'bohr'}; "
            + remedy("put that file there to say otherwise", "--units, --coordinates and --species say otherwise")
        )
    is_named = run is not None and Path(run.word("IO.Coordinates")).name == Path(path).name
    is_written = Path(path).name.lower().startswith(_ALWAYS_IN_BOHR) and not is_named
    units = given.units or ("angstrom" if run and run.is_in_angstroms and not is_written else "bohr")
    kind = given.coordinates or (
        "cartesian" if run and not run.flag("IO.FractionalAtomicCoords", True) else "fractional"
    )
    return (
        BOHR if one_of("the distance unit", units, ("bohr", "angstrom")) == "bohr" else 1.0,
        one_of("coordinates", kind, ("fractional", "cartesian")) == "fractional",
    )


def _last_frame(path: PathLike, content: str) -> tuple[Array, Array]:
    """The cell, and each atom's coordinates and species, as the file has them."""
    lines = text.plain_numbers(content).replace(",", " ").rstrip().split("\n")
    filled = [n for n, line in enumerate(lines) if line.strip()]

    def numbers(first: int, rows: int, columns: int) -> Array:
        own = filled[first : first + rows] or [len(lines)]
        return text.table(lines[own[0] : own[-1] + 1], own[0] + 1, rows, columns)

    first = 0
    while True:
        cell = numbers(first, 3, 3)
        count = text.integers(numbers(first + 3, 1, 1), 1, 2**30, "the number of atoms").item()
        following = "\n".join(lines[n] for n in filled[first + 4 + count :][:4])
        if not is_coordinate_file(following):
            break
        first += 4 + count
    if first:
        say_several_frames(path)
    if following:
        doubt(
            f"{path}, line {filled[first + 4 + count] + 1}: what follows the {count} atoms is ignored, as CONQUEST does"
        )
    return cell, numbers(first + 4, count, 4)


def read_coordinates(
    path: PathLike, content: str, given: Conventions, run: RunInput | None = None
) -> tuple[Geometry, Array]:
    """Also returns each atom's species number. `run` defaults to the input beside the file."""
    beside = Path(path).with_name(conquest_input.NAME)
    run = run or (RunInput(beside) if beside.is_file() else None)
    (unit, fractional), species = _unit_and_kind(path, run, given), _elements(run, given)
    cell, rows = _last_frame(path, content)
    kinds = text.integers(rows[:, 3], 1, max(species, default=1000), "a species number")
    if species and (missing := set(np.unique(kinds).tolist()) - species.keys()):
        raise InputError(f"species {min(missing)} is not in the ChemicalSpeciesLabel block")
    if fractional and np.abs(rows[:, :3]).max() > 3:
        doubt(
            f"{path}: fractional coordinates reach {np.abs(rows[:, :3]).max():g}; if they are Cartesian, "
            + remedy("set IO.FractionalAtomicCoords F in Conquest_input", "pass --coordinates cartesian")
        )
    numbers = np.array([species.get(kind, 0) for kind in range(kinds.max() + 1)])[kinds]
    geometry = Geometry(
        unit * (rows[:, :3] @ cell if fractional else rows[:, :3]), unit * cell, np.ones(3, bool), numbers
    )
    cell_lengths(geometry)
    return geometry, kinds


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


def blocks_file(counts: Array, owner: Array, ranks: int) -> str:
    """`make_blk.dat`. `owner` is by block, with the last axis fastest."""
    labels, first, parts = np.argsort(owner, kind="stable") + 1, starts(np.bincount(owner, minlength=ranks)), []
    for rank, own in enumerate(np.split(labels, first[1:-1])):
        numbered = np.column_stack([np.arange(len(own)) + 1, own]).ravel().tolist()
        parts.append(f"{rank + 1} {len(own)} {first[rank] + 1}\n" + "%d %d\n" * len(own) % tuple(numbered))
    return f"{counts[0]} {counts[1]} {counts[2]}\n{ranks}\n{''.join(parts)}"


def fixed_moment_beside(path: Path) -> float | None:
    """Spin up less spin down, if the run's input fixes that."""
    if not (file := path.with_name(conquest_input.NAME)).is_file() or not (run := RunInput(file)).flag(
        "Spin.FixSpin", False
    ):
        return None
    up, down = run.number("Spin.NeUP"), run.number("Spin.NeDN")
    return up - down if up else run.number("Spin.Magn", may_be_negative=True)


def electrons_beside(path: Path, atoms: int) -> float | None:
    """Counts them from the run's input, coordinates and ion files, if all are there and are for so many atoms."""
    with contextlib.suppress(InputError, KeyError, ValueError), warnings.catch_warnings(action="ignore"):
        run = RunInput(path.with_name(conquest_input.NAME))
        _, species = read_coordinates(run.coordinate_file, text.read_text(run.coordinate_file), Conventions(), run)
        kinds, counts = np.unique(species, return_counts=True)
        charges = [(run.species[kind].mass > 0) * run.species[kind].ion.valence for kind in kinds.tolist()]
        if len(species) == atoms and any(charges):  # NetCharge counts extra electrons
            return float(counts @ charges + run.number("General.NetCharge", may_be_negative=True))
    return None
