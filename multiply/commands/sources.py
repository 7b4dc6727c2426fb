"""Where `density` finds H, S, the electron count and the unit: in its flags, or else in the files."""

import argparse
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ase import units

from shared.base.errors import InputError
from shared.formats.base import Header
from shared.formats.matrices import open_matrix, split_name

SPINS = "up", "down"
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
    """Such as 1e-5, 1meV or 300K."""
    found = re.fullmatch(rf"(.*?)\s*({'|'.join(IN_EV)})?", word.strip(), re.I)
    try:
        assert found
        return Energy(float(found[1]), next((unit for unit in IN_EV if unit.lower() == (found[2] or "").lower()), ""))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number, alone or with one of {', '.join(IN_EV)}, not {word!r}"
        ) from None


@dataclass(frozen=True)
class Sources:
    hamiltonians: list[str]  # one for each spin
    overlap: str | None
    electrons: list[float] | None  # in the file's cell
    unit: str
    header: Header

    @classmethod
    def of(cls, options: argparse.Namespace) -> "Sources":
        file, hamiltonians = open_matrix(options.hamiltonian), [options.hamiltonian]
        header = file.header
        if down := options.spin_down or header.spin_down:
            hamiltonians.append(down)
        elif header.spins == 2 and split_name(options.hamiltonian)[1] is None:
            hamiltonians = [f"{file.path}:{'H.' if file.format == 'siesta' else ''}{spin}" for spin in SPINS]
        electrons, is_one_of_two = options.electrons, header.spins == 2 and len(hamiltonians) == 1
        if electrons is None and options.chemical_potential is None:
            if header.electrons is None or is_one_of_two:
                raise InputError(
                    f"{file.path} and the files beside it give no electron count: "
                    "give --electrons N or --chemical-potential E"
                )
            electrons = [header.electrons]
        if not (overlap := options.overlap or header.overlap):
            raise InputError(
                f"{file.path} holds no overlap matrix, and none lies beside it: give --overlap FILE, or --overlap none "
                "for an orthogonal basis"
            )
        unit = options.energy_unit or header.energy_unit
        return cls(hamiltonians, None if overlap.lower() == "none" else overlap, electrons, unit, header)

    def in_unit(self, flag: str, given: Energy | None) -> float | None:
        if given is None or not given.unit:
            return None if given is None else given.number
        if not self.unit:
            raise InputError(
                f"{flag} is in {given.unit}, but the unit of H is not known: give --energy-unit, or a plain number"
            )
        return given.number * IN_EV[given.unit] / IN_EV[self.unit]

    def remark(self) -> str:
        """For the line that says what was read."""
        parts = [f"S from {Path(self.overlap).name}" if self.overlap else "an orthogonal basis"]
        parts += [f"spin down from {Path(name).name}" for name in self.hamiltonians[1:]]
        parts += [f"{'+'.join(f'{count:g}' for count in self.electrons)} electrons"] if self.electrons else []
        return "".join(f"; {part}" for part in [*parts, *[f"energies in {self.unit}"] * bool(self.unit)])
