"""Where a command finds H, S, the electron count and the unit: in its flags, or else in the files."""

import argparse
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ase import units

from multiply import Matrix
from shared.base import cli
from shared.base.errors import InputError, doubt
from shared.formats.base import Header
from shared.formats.matrices import MatrixFile, split_name

SPINS = "up", "down"
_IN_PLACE_OF_COUNT = {"density": " or --chemical-potential E", "bands": " or --window LOW HIGH", "dos": ""}
IN_EV = {
    "eV": 1.0,
    "meV": 1e-3,
    "Ha": units.Hartree,
    "mHa": units.Hartree / 1e3,
    "Ry": units.Ry,
    "mRy": units.Ry / 1e3,
    "K": units.kB,
}


class Energy(NamedTuple):
    number: float
    unit: str = ""  # none stands for that of H


def energy(word: str) -> Energy:
    """Parses a word such as 1e-5, 1meV or 300K."""
    found = re.fullmatch(rf"(.*?)\s*({'|'.join(IN_EV)})?", word.strip(), re.I)
    try:
        assert found
        return Energy(float(found[1]), next((unit for unit in IN_EV if unit.lower() == (found[2] or "").lower()), ""))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number, alone or with one of {', '.join(IN_EV)}, not {word!r}"
        ) from None


def _counts(word: str) -> list[float]:
    try:
        return [float(count) for count in word.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number such as 8, or two such as 5,3, not {word!r}") from None


def add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "hamiltonian",
        metavar="FILE",
        help="H or its folder, from ABACUS, CONQUEST, CP2K, DeepH, DeePTB, DFTB+, ELSI or SIESTA, or as .h5 or .mtx",
    )
    add(
        "--overlap",
        metavar="FILE",
        help="S, or 'none' for an orthogonal basis (default: in FILE or beside it)",
    )
    add("--spin-down", metavar="FILE", help="the second spin's H, unless FILE holds both")
    add("--structure", metavar="FILE", help="the atoms, in place of those that lie beside FILE")


def add_electrons(group: Any) -> None:
    group.add_argument(
        "--electrons",
        type=_counts,
        metavar="N",
        help="in FILE's cell, before any --repeat; UP,DOWN fixes two spins (default: the run's)",
    )


def add_conventions(group: Any) -> None:
    add = group.add_argument
    add("--energy-unit", choices=("eV", "Ha", "Ry"), help="that of H, for a file that does not say")
    add("--electrons-per-state", type=int, choices=(1, 2), help="default 2, or 1 for spinors and for one spin of two")


def _require(
    options: argparse.Namespace, file: MatrixFile, spins: int, overlap: str | None, command: str, is_counted: bool
) -> None:
    """What neither the flags nor the files say."""
    header, lacking = file.facts, list[tuple[str, str, str]]()
    is_one_of_two = header.spins == 2 and spins == 1
    if is_counted and not options.electrons and (header.electrons is None or is_one_of_two):
        cause = f" ({header.lacks_electrons})" if header.lacks_electrons else ""
        lacking.append((f"no electron count{cause}", f"--electrons N{_IN_PLACE_OF_COUNT[command]}", "--electrons 256"))
    if not overlap:
        lacking.append(
            ("no overlap matrix", "--overlap FILE, or --overlap none for an orthogonal basis", "--overlap S.h5")
        )
    if lacking:
        faults, flags, examples = zip(*lacking, strict=True)
        example = f"python -m multiply {command} {cli.typed(options.hamiltonian)} {' '.join(examples)}"
        cli.require(f"{file.path} and the files beside it give {' and '.join(faults)}", list(flags), example)


def _electrons(given: list[float] | None, file: MatrixFile, spins: int) -> list[float]:
    """Returns one count, or one for each spin if the run fixed its moment. A count in a flag does not free that."""
    header, moment = file.facts, file.facts.moment if spins == 2 else None
    if given is None:
        assert header.electrons is not None
        given = [header.electrons]
    elif len(given) == 1 and moment is not None and header.electrons is not None:
        doubt(f"the run fixed its moment at {moment:g}, but with one count the spins share a Fermi level")
        return given
    if len(given) > 1 or moment is None:
        return given
    return [round((given[0] + sign * moment) / 2, 8) for sign in (1, -1)]


@dataclass(frozen=True)
class Sources:
    file: str  # as it was named, or as it was found in a folder
    hamiltonians: list[str]  # one for each spin
    overlap: str | None
    electrons: list[float] | None  # in the file's cell
    unit: str
    header: Header
    atoms: int | None  # how many the file is for, if its header lacks the count of orbitals

    @classmethod
    def of(cls, options: argparse.Namespace, file: MatrixFile, command: str, is_counted: bool) -> "Sources":
        """`is_counted` says whether the number of electrons is needed."""
        name = str(file.path) if os.path.isdir(options.hamiltonian) else options.hamiltonian
        header, hamiltonians = file.facts, [name]
        if header.unfit:
            result = "density matrix" if command == "density" else "levels"
            raise InputError(f"{file.path} cannot give its run's {result}: {header.unfit}")
        if down := options.spin_down or header.spin_down:
            hamiltonians.append(down)
        elif header.spins == 2 and split_name(options.hamiltonian)[1] is None:
            hamiltonians = [f"{file.path}:{'H.' if file.format == 'siesta' else ''}{spin}" for spin in SPINS]
        overlap = options.overlap or header.overlap
        _require(options, file, len(hamiltonians), overlap, command, is_counted)
        assert overlap
        electrons = _electrons(options.electrons, file, len(hamiltonians)) if is_counted or options.electrons else None
        unit = options.energy_unit or header.energy_unit
        return cls(
            name,
            hamiltonians,
            None if overlap.lower() == "none" else overlap,
            electrons,
            unit,
            header,
            file.outline.atoms if file.outline else None,
        )

    @property
    def paths(self) -> list[str]:
        """The files of H and S."""
        return [str(split_name(name)[0]) for name in (*self.hamiltonians, self.overlap) if name]

    def cells_in(self, h: Matrix) -> int:
        """How many times the file's matrix has been repeated."""
        return len(h.layout) // self.atoms if self.atoms else h.shape[0] // self.header.orbitals[0]

    def in_unit(self, flag: str, given: Energy | None) -> float | None:
        if given is None or not given.unit:
            return None if given is None else given.number
        if not self.unit:
            raise InputError(
                f"{flag} is in {given.unit}, but the unit of H is not known: give --energy-unit, or a plain number"
            )
        return given.number * IN_EV[given.unit] / IN_EV[self.unit]

    def remark(self) -> str:
        """Returns the end of the line that says what was read."""
        parts = [f"S from {Path(self.overlap).name}" if self.overlap else "an orthogonal basis"]
        parts += [f"spin down from {Path(name).name}" for name in self.hamiltonians[1:]]
        parts += [f"{'+'.join(f'{count:g}' for count in self.electrons)} electrons"] if self.electrons else []
        return "".join(f"; {part}" for part in [*parts, *[f"energies in {self.unit}"] * bool(self.unit)])
