"""Elements from what files call their atoms. Each function gives an atomic number, or 0 for none."""

import re
from collections.abc import Collection

import numpy as np

from shared.base.errors import doubt
from shared.base.output import PathLike

_MASS_TOLERANCE = 0.6  # daltons; enough for a rounded mass
_LISTED = 8


def of_symbol(word: str) -> int:
    from ase.data import atomic_numbers

    return int({"D": 1, "T": 1}.get(word.upper()) or atomic_numbers.get(word.capitalize(), 0))


def of_label(label: str) -> int:
    """For a symbol that is followed by anything but a letter, such as O1 or Si_DZP."""
    return of_symbol(re.split("[^A-Za-z]", label)[0])


def mass_of(number: int) -> float:
    from ase.data import atomic_masses

    return float(atomic_masses[number])


def of_mass(mass: float, tolerance: float = _MASS_TOLERANCE) -> int:
    """Anything from protium to tritium is hydrogen, which also covers masses that were repartitioned."""
    from ase.data import atomic_masses

    nearest = int(np.abs(atomic_masses[1:] - mass).argmin()) + 1
    return 1 if 0.9 < mass < 3.5 else nearest * int(abs(atomic_masses[nearest] - mass) < tolerance)


def of_species(label: str, mass: float) -> tuple[int, bool]:
    """For a free label with a mass. Also returns whether they leave no doubt."""
    by_label, by_mass = of_label(label), of_mass(mass)
    if by_label and (by_mass == by_label or abs(mass_of(by_label) - mass) < _MASS_TOLERANCE):
        return by_label, True
    return by_mass or by_label, bool(by_mass) and of_mass(mass, 0.02) == by_mass


def say_guessed(path: PathLike, guesses: Collection[tuple[str, int]], source: str) -> None:
    from ase.data import chemical_symbols

    if guesses:
        listed = [
            f"{name} as {chemical_symbols[number] if number else 'unknown (X)'}" for name, number in sorted(guesses)
        ]
        more = f" and {len(listed) - _LISTED} more" * (len(listed) > _LISTED)
        doubt(f"{path}: elements were guessed from {source}: {', '.join(listed[:_LISTED])}{more}")
