"""The syntax of CP2K's input: its preprocessor, its sections and its keywords."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from shared.base.errors import InputError
from shared.base.output import note_input
from shared.formats import text

_DEEPEST = 10  # of the files that include each other
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|([#!].*)|([^\s#!]+)""")
_TRUE, _FALSE = ("T", "TRUE", ".TRUE.", "Y", "YES", "ON", "1"), ("F", "FALSE", ".FALSE.", "N", "NO", "OFF", "0")


@dataclass(eq=False)
class Section:
    name: str = ""  # in capitals; none for a section that is absent
    parameters: list[str] = field(default_factory=list)
    lines: list[list[str]] = field(default_factory=list)
    sections: list["Section"] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.name)

    def all(self, name: str) -> list["Section"]:
        return [section for section in self.sections if section.name == name]

    def __getitem__(self, path: str) -> "Section":
        """Takes a path such as "DFT/SCF"."""
        name, _, rest = path.partition("/")
        found = next(iter(self.all(name)), Section())
        return found[rest] if rest else found

    @property
    def is_on(self) -> bool:
        return bool(self) and "".join(self.parameters).upper() not in _FALSE

    def words(self, *names: str) -> list[str] | None:
        """Returns the words after a keyword with any of these names."""
        return next((line[1:] for line in self.lines if line[0].upper() in names), None)

    def word(self, *names: str, default: str = "") -> str:
        return (self.words(*names) or [default])[-1]

    def flag(self, *names: str) -> bool:
        """A keyword by itself is true."""
        if (words := self.words(*names)) is None:
            return False
        if (word := (words or ["T"])[0].upper()) not in _TRUE + _FALSE:
            raise InputError(f"{names[0]} must be true or false, not {word!r}")
        return word in _TRUE

    def number(self, *names: str, default: float = 0.0) -> float:
        return number(self.word(*names, default=str(default)), names[0])


def number(word: str, what: str) -> float:
    """CP2K also takes a fraction, such as 1/3."""
    parts = text.plain_numbers(word).split("/")
    if len(parts) > 2 or not all(map(text.is_number, parts)) or not all(map(float, parts[1:])):
        raise InputError(f"{what} must be a number, not {word!r}")
    return float(parts[0]) / float(parts[-1]) if len(parts) == 2 else float(parts[0])


def _words(line: str) -> list[str]:
    return [found[found.lastindex or 0] for found in _WORD.finditer(_without_comment(line))]


def _without_comment(line: str) -> str:
    return _WORD.sub(lambda found: "" if found[3] else found[0], line).rstrip()


def _substituted(line: str, variables: dict[str, str]) -> str:
    def value(found: re.Match[str]) -> str:
        name, has_default, default = (found[1] or found[2]).partition("-")
        if name not in variables and not has_default:
            raise InputError(f"the variable {name} has no @SET")
        return variables.get(name, default)

    return re.sub(r"\$\{([^}]+)\}|\$(\w+)", value, line)


def _holds(condition: str) -> bool:
    """Both sides are compared as text."""
    if found := re.fullmatch(r"\(?(.*?)(==|/=)([^)]*).*", condition):
        return (found[1].strip() == found[3].strip()) == (found[2] == "==")
    return condition not in ("", "0")


def _preprocessed(path: Path, folder: Path, variables: dict[str, str], depth: int = 0) -> Iterator[str]:
    """@IF does not nest: a false one passes over all up to the next @ENDIF.

    As in CP2K, what looks like a comment after @SET or @IF is part of the value.
    """
    is_skipping = False
    for line in map(str.strip, text.read_text(path).split("\n")):
        if is_skipping:
            is_skipping = not line.upper().startswith("@ENDIF")
            continue
        line = _substituted(line if line.startswith("@") else _without_comment(line), variables)
        if not (found := re.fullmatch(r"@(\w+)\s*(.*)", line)):
            yield _without_comment(line)
            continue
        directive, rest = found[1].upper(), found[2]
        if directive == "SET" and rest:
            name, *value = rest.split(maxsplit=1)
            variables[name] = "".join(value)
        elif directive == "IF":
            is_skipping = not _holds(rest)
        elif directive == "INCLUDE" and depth < _DEEPEST:
            yield from _preprocessed(folder / " ".join(_words(rest)), folder, variables, depth + 1)
        elif directive not in ("ENDIF", "PRINT", "XCTYPE", "FFTYPE"):  # the last two hold no atoms and no charge
            raise InputError(f"the directive {line!r} is not understood")


def parse(path: Path) -> Section:
    """The whole input, as a section without a name."""
    note_input(path)
    with text.reading(path):
        content = re.sub(r"\\\n", " ", "\n".join(_preprocessed(path, path.parent, {})))
        open_sections = [Section()]
        for words in filter(None, map(_words, content.split("\n"))):
            if words[0].upper() == "&END":
                if len(open_sections) == 1:
                    raise InputError("it has an &END too many")
                open_sections.pop()
            elif words[0].startswith("&"):
                open_sections[-1].sections.append(section := Section(words[0][1:].upper(), words[1:]))
                open_sections.append(section)
            else:
                open_sections[-1].lines.append(words)
        if len(open_sections) > 1:
            raise InputError(f"the file is cut short in its section &{open_sections[-1].name}")
        return open_sections[0]
