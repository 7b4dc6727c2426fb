"""`Conquest_input` and the `.ion` files that it names, read as CONQUEST reads them."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from shared.base.errors import FileError, InputError, argument
from shared.base.output import PathLike
from shared.formats import text

NAME = "Conquest_input"
_TOKEN = re.compile(r""""([^"]*)"|'([^']*)'|([\w$%&*+\-./@^~]+)|([#!;])""")
_TRUE, _FALSE = ("t", "true", "y", "yes"), ("f", "false", "n", "no")


def _key(word: str) -> str:
    return re.sub(r"[._-]", "", word).lower()


def _tokens(line: str) -> list[str]:
    """Anything but letters, digits and a few signs parts them, and a comment ends them."""
    found = []
    for match in _TOKEN.finditer(line):
        if match[4]:
            break
        found.append(match[match.lastindex or 0])
    return found


class Keywords:
    """The first line that starts with a keyword gives its value."""

    def __init__(self, path: Path, lines: list[tuple[int, list[str]]]) -> None:
        self.path, self.lines = path, lines

    def _find(self, name: str) -> tuple[int, list[str]] | None:
        return next(((number, words[1:]) for number, words in self.lines if _key(words[0]) == _key(name)), None)

    def _refuse(self, name: str, expected: str) -> InputError:
        number, words = self._find(name) or (0, [])
        return FileError(f"{self.path}, line {number}: {name} must be {expected}, not {' '.join(words)!r}")

    def word(self, name: str, default: str = "") -> str:
        found = self._find(name)
        return found[1][0] if found and found[1] else default

    def flag(self, name: str, default: bool) -> bool:
        """A keyword by itself is true."""
        word = _key(self.word(name, "T" if self._find(name) or default else "F"))
        if word not in _TRUE + _FALSE:
            raise self._refuse(name, "T or F")
        return word in _TRUE

    def number(self, name: str, default: float = 0.0, may_be_negative: bool = False) -> float:
        if not self._find(name):
            return default
        word = text.plain_numbers(self.word(name))
        if not text.is_number(word) or (float(word) < 0 and not may_be_negative):
            raise self._refuse(name, "a number" if may_be_negative else "a number that is not negative")
        return float(word)

    def block(self, name: str) -> "Keywords":
        """It has no lines if there is no such block."""
        heads = [(words[0].lower(), _key("".join(words[1:2]))) for _, words in self.lines]
        if ("%block", _key(name)) not in heads:
            return Keywords(self.path, [])
        first = heads.index(("%block", _key(name))) + 1
        end = next((n for n in range(first, len(heads)) if _key(heads[n][0]) == "%endblock"), None)
        if end is None:
            raise FileError(f"{self.path}, line {self.lines[first - 1][0]}: the block {name} has no %endblock")
        return Keywords(self.path, self.lines[first:end])


@dataclass(frozen=True)
class Ion:
    """Radii are in bohr."""

    number: int  # atomic
    orbitals: int
    radius: float  # of the widest orbital
    projector_radius: float
    potential_radius: float  # of the neutral atom's
    valence: float = 0.0


def read_ion(path: Path) -> Ion:
    """Each function has a line that names it, and then one with its points, their spacing and its radius."""
    content = text.plain_numbers(text.read_text(path))

    def functions(remark: str) -> list[tuple[str, float]]:
        found = re.findall(rf"^[ \t]*(\S*).*#\s*{remark}.*\n\s*\d+\s+\S+\s+(\S+)", content, re.M | re.I)
        if not all(text.is_number(radius) for _, radius in found):
            raise FileError(f"{path}: the radius of a function is not a number")
        return [(first, float(radius)) for first, radius in found]

    number = re.search(r"^\s*-?(\d+)\S*\s*#\s*Atomic number", content, re.M | re.I)
    count = re.search(r"^\s*-?\d+\s+(\d+)\s*#\s*Lmax for basis", content, re.M | re.I)
    orbitals = functions("orbital l")
    if not (number and count and orbitals and all(momentum.isdigit() for momentum, _ in orbitals)):
        raise FileError(f"{path}: this is not an .ion file, or it is cut short before its orbitals")
    if len(orbitals) != int(count[1]):
        raise FileError(f"{path}: the file is cut short: {len(orbitals)} of its {count[1]} radial functions are there")
    orbital, projector, potential = (
        max((radius for _, radius in found), default=0.0) for found in (orbitals, functions("kb l"), functions("Vna"))
    )
    valence = re.search(r"^\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*#\s*Valence charge", content, re.M | re.I)
    size = sum(2 * int(momentum) + 1 for momentum, _ in orbitals)
    return Ion(int(number[1]), size, orbital, projector, potential, float(valence[1]) if valence else 0.0)


@dataclass(frozen=True, eq=False)
class Species:
    label: str  # free text
    mass: float  # negative for a ghost
    ion_file: Path
    settings: Keywords  # its own block

    @cached_property
    def ion(self) -> Ion:
        if not self.ion_file.is_file():
            raise FileError(
                f"cannot read {self.ion_file}, which has the basis of the species {self.label}: put it there, or give "
                f"{argument('block_size')}, {argument('ra')} and {argument('rb')}"
            )
        return read_ion(self.ion_file)

    @property
    def block_size(self) -> int:
        return int(self.settings.number("Atom.NumberOfSupports")) or self.ion.orbitals


class RunInput(Keywords):
    def __init__(self, path: PathLike) -> None:
        self._text = text.read_text(path).split("\n")
        lines = enumerate(map(_tokens, self._text), 1)
        super().__init__(Path(path), [(number, words) for number, words in lines if words])

    def file_name(self, name: str, default: str = "") -> str:
        """The rest of the line up to a comment, with any signs in it; or else its first word, if that is the file."""
        if not (found := self._find(name)) or not found[1]:
            return default
        rest = re.sub(r"^\s*[\w.-]+[\s=:]*|\s*[#!;].*", "", self._text[found[0] - 1]).strip()
        names = rest, *rest.split()[:1], found[1][0]
        return next(
            (own for own in names if (self.path.parent / own).is_file()), found[1][0] if rest[:1] in "'\"" else names[1]
        )

    @property
    def coordinate_file(self) -> Path:
        if not (name := self.file_name("IO.Coordinates")):
            raise FileError(f"{self.path} names no coordinate file: it needs IO.Coordinates")
        return self.path.parent / name

    @property
    def is_in_angstroms(self) -> bool:
        unit = self.word("General.DistanceUnits").lower()
        return unit.startswith("a") and not unit.startswith("a0")

    @cached_property
    def species(self) -> dict[int, Species]:
        """The species, by the number that coordinate files use."""
        found, has_files = {}, self.flag("General.PAOFromFiles", False)
        for line, words in self.block("ChemicalSpeciesLabel").lines[
            : int(self.number("General.NumberOfSpecies")) or None
        ]:
            mass = text.plain_numbers("".join(words[1:2]))
            if len(words) < 3 + has_files or not words[0].isdigit() or not text.is_number(mass):
                expected = "a number, a mass, a label" + (" and a file" if has_files else "")
                raise FileError(f"{self.path}, line {line}: a species needs {expected}, not {' '.join(words)!r}")
            file = self.path.parent / (words[3] if has_files else f"{words[2]}.ion")
            found[int(words[0])] = Species(words[2], float(mass), file, self.block(words[2]))
        return found


def is_input(content: str) -> bool:
    return any(_key(word) == "iocoordinates" for line in content.split("\n") for word in _tokens(line)[:1])
