"""What the readers are told, and what every matrix format provides."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shared.base.arrays import Array
from shared.base.errors import InputError, doubt, remedy
from shared.base.output import PathLike
from shared.blocks import Blocks
from shared.space.geometry import Geometry


@dataclass(frozen=True)
class Conventions:
    """What a structure file does not say of itself. `None` defers to its name, its content or `Conquest_input`."""

    units: str | None = None
    coordinates: str | None = None
    species: tuple[str, ...] | None = None
    format: str | None = None

    @classmethod
    def from_flags(cls, options: argparse.Namespace) -> "Conventions":
        species = tuple(options.species.split(",")) if options.species else None
        return cls(options.units, options.coordinates, species, options.format)


@dataclass(frozen=True)
class Printed:
    """A program's own figures for one cell, in the unit of H, to be shown beside ours."""

    file: str
    band_energy: float | None = None
    electrons: tuple[float, ...] = ()  # in all, or by spin
    entropy_term: float = 0.0  # −TS, if it smeared its occupations
    grid: tuple[int, ...] = (1, 1, 1)  # of its k-points; the coarsest stands in for an unknown one


@dataclass(frozen=True, eq=False)
class Header:
    """What a file says besides its blocks. A format may know neither its atoms nor their sizes."""

    orbitals: tuple[int, int]
    geometry: Geometry | None = None
    heights: Array | None = None
    widths: Array | None = None
    electrons_per_state: int = 2
    energy_unit: str = ""
    spins: int = 1  # with a matrix each
    has_values: bool = True
    folded: tuple[bool, ...] = (False,) * 3  # the axes along which only the sum over images is stored
    fits_any_atoms: bool = False  # it holds separations, so its geometry is only for want of a better
    caveat: str = ""  # a doubt about that geometry
    lacks_atoms: str = ""  # what to do about that, if the matrix is of no use without them
    is_gamma: bool = False  # it is best read on a Γ-only layout
    # What the files beside it say:
    companions: tuple[str, ...] = ()
    atoms_are_beside: bool = False  # the geometry is theirs, so a layout's own atoms override it
    electrons: float | None = None
    moment: float | None = None  # spin up less spin down, if the run fixed that
    lacks_electrons: str = ""  # why there is no count
    unfit: str = ""  # why this H cannot give the run's density matrix
    printed: Printed | None = None
    overlap: str | None = None  # a matrix file, or "none" for an orthogonal basis
    spin_down: str | None = None


@dataclass(frozen=True, eq=False)
class Atoms:
    """The atoms and block sizes that a matrix is read for."""

    geometry: Geometry
    heights: Array
    widths: Array


class Reader:
    """A reader of one matrix file. Attributes with a leading underscore stay on the rank that parsed them."""

    IS_READ_IN_SHARES = False  # otherwise part 0 has all the blocks
    path: Path

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def header(self) -> Header:
        raise NotImplementedError

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        """One of `parts` disjoint shares of the blocks. `atoms` is the header's, where it has them."""
        raise NotImplementedError

    def files_of(self, part: int, parts: int) -> list[Path]:
        """Returns the files that this share is read from."""
        return [self.path] if self.IS_READ_IN_SHARES or part == 0 else []


def pick(name: str | None, choices: list[str]) -> str:
    """The matrix that FILE:NAME means."""
    if name is None and len(choices) == 1:
        return choices[0]
    for choice in choices:
        if name is not None and choice.lower() == name.lower():
            return choice
    wanted = "holds several matrices" if name is None else f"holds no matrix called {name!r}"
    raise InputError(f"the file {wanted}; add one of {', '.join(':' + choice for choice in choices)} to its name")


def say_several_frames(path: PathLike) -> None:
    doubt(f"{path} holds several frames; the last one is used")


def another_format(choices: str = "") -> str:
    """How to have a structure file read as another kind."""
    return remedy(
        "read it with ase.io.read(path, format=) and give the atoms", f"--format {choices or 'names another format'}"
    )
