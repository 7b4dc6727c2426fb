"""Elements from what files call their atoms. An atomic number of 0 stands for an unknown one."""

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import TypeVar

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import doubt
from shared.base.output import PathLike

K = TypeVar("K", bound=Hashable)

HEAVIEST = 118
MASSLESS = -1  # in place of an atomic number, for a force field's virtual site
HEAVIEST_HYDROGEN = 3.5  # daltons
_MASS_TOLERANCE = 0.6  # daltons; enough for a rounded mass
_EXACT_MASS = 0.012  # CH₂ is 0.02 from nitrogen
_LIGHTEST = 0.5
_LISTED = 8

_ORGANIC = "HCNOSP"
_WATERS = re.compile(r"HOH|H2O|DOD|WAT|SOL|SPC.?|TIP.*|T[345]P.?|TP[345]|OPC.?|SWM.|HO[45]")
_BIOMOLECULES = re.compile(
    r"[NC]?(ALA|ARG|AS[HNP]|CY[MSX]|GL[HNUY]|HI[DEPS]|HS[DEP]|HYP|ILE|LEU|LY[NS]|MET|PHE|PRO|SER|THR|TRP|TYR|VAL)[A-Z\d]?"
    r"|MSE|SEC|ACE|NME|NMA|NH2|[DR]?[ACGTU][35N]?|ADE|CYT|GUA|THY|URA|[DP][LMOPS]P[ACEGS]?|CHL1?"
)
_VIRTUAL = re.compile(r"(MW|EPW?|LP[A-Z]?|DUM|VS)\d*")
_VIRTUAL_IN_KNOWN_RESIDUES = re.compile(r"M([CNW].*)?\d*|OM|DOH2")
_ION_NAMES = {"SOD": "Na", "POT": "K", "CLA": "Cl", "CAL": "Ca", "CES": "Cs"}
_ION_NAMES |= {"LIT": "Li", "RUB": "Rb", "BAR": "Ba", "CAD": "Cd", "IOD": "I"}
_NEVER_ORGANIC = ("CL", "SI")  # among the symbols that start with one of those letters
_SELDOM_ORGANIC = ("CR", "CU", "NI", "PD", "PT", "SB", "SE", "SN", "SR")


def of_symbol(word: str) -> int:
    from ase.data import atomic_numbers

    return int(word.upper() == "D" or atomic_numbers.get(word.capitalize(), 0))


def of_label(label: str) -> int:
    """Reads a symbol that is followed by anything but a letter, such as O1 or Si_DZP."""
    return of_symbol(re.split("[^A-Za-z]", label)[0])


def mass_of(number: int) -> float:
    from ase.data import atomic_masses

    return float(atomic_masses[number])


def of_mass(mass: float) -> tuple[int, bool]:
    """Also returns whether that is certain. Up to tritium's it is hydrogen's, as masses may be repartitioned."""
    from ase.data import atomic_masses

    apart, rounding = np.abs(atomic_masses[1:] - mass), 0.5 if mass == round(mass) else 0.05 * (mass == round(mass, 1))
    if mass < HEAVIEST_HYDROGEN:
        return (MASSLESS if mass < _LIGHTEST else 1), True
    return (int(apart.argmin()) + 1) * bool(apart.min() < _MASS_TOLERANCE), (
        apart < max(rounding, _EXACT_MASS)
    ).sum() == 1


def of_species(label: str, mass: float) -> tuple[int, bool]:
    """Reads a free label with a mass. Also returns whether they leave no doubt."""
    by_label, (by_mass, is_sure) = of_label(label), of_mass(mass)
    if by_label and (by_mass == by_label or abs(mass_of(by_label) - mass) < _MASS_TOLERANCE):
        return by_label, True
    return by_mass or by_label, is_sure


def _of_ion(letters: str, residue: str) -> int:
    """An ion is alone in a residue that is named after it."""
    own, theirs = (of_symbol(_ION_NAMES.get(word, word)) for word in (letters, re.sub("[^A-Z]", "", residue)))
    return own * (own == theirs or residue in ("ION", "IONS") or (letters in _ION_NAMES and not residue))


def of_name(name: str, residue: str = "", symbol_length: int = 0) -> tuple[int, bool]:
    """Reads a force field's name of an atom. Also returns whether that is certain.

    `symbol_length` is what the name's position in a PDB file says, if it says anything.
    """
    given, residue = re.split("[^A-Za-z]", name.lstrip("0123456789"))[0], residue.upper()
    letters, is_known = given.upper(), _WATERS.fullmatch(residue) or _BIOMOLECULES.fullmatch(residue)
    if _VIRTUAL.fullmatch(name.upper()) or (is_known and _VIRTUAL_IN_KNOWN_RESIDUES.fullmatch(name.upper())):
        return MASSLESS, True
    if ion := _of_ion(letters, residue):
        return ion, True
    one, two = of_symbol(letters[:1]), of_symbol(letters[:2]) * (len(letters) > 1)
    is_organic = bool(letters) and letters[0] in _ORGANIC
    if is_known and (is_organic or letters.startswith("D")):
        return two if letters == "SE" else one, True
    if not two:
        return one, is_organic or (len(letters) == 1 and bool(one))
    if (len(letters) == 2 and given.istitle()) or letters in _NEVER_ORGANIC or symbol_length == 2:
        return two, True
    if not is_organic:
        return two, len(letters) == 2
    if symbol_length == 1 or (letters[0] == "H" and len(name) > 3):
        return one, True
    return two if letters in _SELDOM_ORGANIC else one, False


def by_kind(path: PathLike, kinds: Sequence[K], rule: Callable[[K], tuple[int, bool]], source: str) -> Array:
    """The atomic number of each atom, from a rule for each kind. A tuple's first entry names its kind."""
    found = {kind: rule(kind) for kind in dict.fromkeys(kinds)}
    guesses = {
        (str(kind[0] if isinstance(kind, tuple) else kind).strip(), number)
        for kind, (number, is_sure) in found.items()
        if not is_sure
    }
    say_guessed(path, guesses, source)
    return np.array([found[kind][0] for kind in kinds], np.int64)


def say_guessed(path: PathLike, guesses: Collection[tuple[str, int]], source: str) -> None:
    from ase.data import chemical_symbols

    if guesses:
        listed = [
            f"{name} as {chemical_symbols[number] if number else 'unknown (X)'}" for name, number in sorted(guesses)
        ]
        more = f" and {len(listed) - _LISTED} more" if len(listed) > _LISTED else ""
        doubt(f"{path}: elements were guessed from {source}: {', '.join(listed[:_LISTED])}{more}")
