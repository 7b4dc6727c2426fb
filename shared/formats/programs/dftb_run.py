"""What DFTB+'s input, charges and detailed.out say of a run's atoms, electrons and spins."""

import io
import re
from pathlib import Path

import numpy as np

from shared.base.errors import InputError, doubt
from shared.formats import text
from shared.formats.base import Printed
from shared.formats.companions import Companions
from shared.formats.programs.base import Run, understanding
from shared.formats.structures import from_atoms, read_structure
from shared.formats.structures.by_ase import without_mpi
from shared.space.geometry import Geometry

_INCLUDE = re.compile(r"""<<[<+]\s*(?:"([^"]*)"|'([^']*)'|([^\s{}]+))""")
_DEEPEST = 10  # of the files that include each other
_NOT_IN_THE_FILES = "Hybrid", "RangeSeparated", "SpinOrbit", "Reks"  # their terms are added to the dense H
_FLAGS_BY_VERSION = {4: 3, 5: 4, 6: 5, 7: 6, 8: 6}  # the integers between a charge file's version and its spins


class Hsd:
    """A part of an input, in which a block is `Name = Kind { … }` or `Name { Kind { … } }`."""

    def __init__(self, content: str = "", kind: str = "") -> None:
        self.content, self.kind = content, kind.lower()

    def __bool__(self) -> bool:
        return self.kind != "none" and bool(self.kind or self.content.strip())

    def _after(self, name: str) -> str | None:
        """What follows this name, where it stands outside all inner blocks."""
        for found in re.finditer(rf"(?<![\w\"]){name}\s*(?:\[[^\]]*\])?\s*(?:=\s*|(?=\{{))", self.content, re.I):
            if self.content.count("{", 0, found.start()) == self.content.count("}", 0, found.start()):
                return self.content[found.end() :]
        return None

    def block(self, name: str, has_kind: bool = False) -> "Hsd":
        if not (start := re.match(r"(\w*)\s*=?\s*\{", rest := self._after(name) or "")):
            return Hsd()
        depth = 0
        for brace in re.finditer(r"[{}]", rest):
            if not (depth := depth + (1 if brace[0] == "{" else -1)):
                inside = Hsd(rest[start.end() : brace.start()], start[1])
                kind = re.match(r"\s*(\w+)\s*=?\s*\{", inside.content) if has_kind and not start[1] else None
                return Hsd(inside.block(kind[1]).content, kind[1]) if kind else inside
        raise InputError(f"the file is cut short in its block {name}")

    def word(self, name: str, default: str = "") -> str:
        found = re.match(r"""\{?\s*(?:"([^"]*)"|([^\s;{}]+))""", self._after(name) or "")
        return default if found is None else found[1] or found[2] or ""

    def is_on(self, name: str) -> bool:
        return self.word(name).lower() == "yes"

    def number(self, name: str) -> float:
        if not text.is_number(word := self.word(name, "0")):
            raise InputError(f"{name} must be a number, not {word!r}")
        return float(word)


def _expanded(path: Path, companions: Companions, depth: int = 0) -> str:
    """Returns the text without comments, and with its included files. The directive stays where one is missing."""

    def included(found: re.Match[str]) -> str:
        file = companions.folder / found[found.lastindex or 0]
        if depth == _DEEPEST or not file.is_file():
            return found[0]
        return _expanded(companions.use(file), companions, depth + 1)

    return _INCLUDE.sub(included, re.sub(r"#.*", "", text.plain_numbers(text.read_text(path))))


def _check_whole(content: str) -> None:
    if missing := _INCLUDE.search(content):
        raise InputError(f"it includes {missing[missing.lastindex or 0]}, which is not there")


def _geometry(given: Hsd) -> Geometry:
    import ase.io

    _check_whole(given.content)
    if (kind := given.kind.removesuffix("format")) not in ("gen", "xyz", "vasp"):
        raise InputError("its Geometry is in none of GenFormat, xyzFormat and VaspFormat")
    lines = given.content.strip().split("\n")
    if kind == "gen" and lines[0].upper().endswith("H"):
        raise InputError("a helical Geometry is not supported")
    stream = io.StringIO("\n".join(filter(str.strip, lines) if kind == "gen" else lines) + "\n")
    with without_mpi():
        return from_atoms(ase.io.read(stream, format=kind, parallel=False))


def _in_charge_file(path: Path) -> float:
    """The sum of its populations. DFTB+ has checked that against its own count."""
    if text.suffix(path) == ".dat":
        version, *rest = text.read_text(path).split()
        return float(rest[_FLAGS_BY_VERSION[int(version)] + 1])
    data = text.read_bytes(path)
    words = np.frombuffer(data, "<i4", 4)
    has_records = words[0] == words[2] == 4  # older versions write Fortran's record marks
    before = 4 + _FLAGS_BY_VERSION[words[1]] if has_records else 1 + _FLAGS_BY_VERSION[words[0]]
    return float(np.frombuffer(data, "<f8", 1, 4 * (before + 1))[0])


def _valence(files: Hsd, symbol: str, companions: Companions) -> float:
    """The occupations of the free atom, which end the line of on-site energies in its Slater–Koster file."""
    symbol = symbol.lower() if files.is_on("LowerCaseTypeName") else symbol
    name = files.word("Prefix") + symbol + files.word("Separator") + symbol + files.word("Suffix")
    with understanding(path := companions.folder / name):
        lines = text.read_text(path).strip().split("\n")
        shells = 4 if lines[0].startswith("@") else 3
        words = re.sub(r"(\d+)\*(\S+)", lambda run: f"{run[2]} " * int(run[1]), lines[shells - 2].replace(",", " "))
        return float(text.numbers(" ".join(words.split()[: 3 * shells + 1]))[2 * shells + 1 :].sum())


def _electrons(
    settings: Hsd, options: Hsd, geometry: Geometry | None, detailed: str, companions: Companions
) -> float | None:
    """The run that writes H leaves detailed.out empty, so there are two other ways."""
    from ase.data import chemical_symbols

    if settings.block("Filling", has_kind=True).word("FixedFermiLevel"):
        raise InputError("the run had a FixedFermiLevel")
    if printed := _printed_electrons(detailed):
        charge = text.last_number("Total charge:", detailed)  # it may be of an earlier run, with another charge
        return round(sum(printed) + (charge - settings.number("Charge") if settings and charge is not None else 0), 6)
    is_checked = settings.is_on("ReadInitialCharges") and not options.is_on("SkipChargeTest")
    if is_checked and (path := companions.find("charges.dat" if options.is_on("ReadChargesAsText") else "charges.bin")):
        with understanding(path):
            return round(_in_charge_file(path), 6)
    files = settings.block("SlaterKosterFiles", has_kind=True)
    if geometry is None or files.kind != "type2filenames" or settings.block("CustomisedOccupations"):
        return None
    kinds, counts = np.unique(geometry.numbers, return_counts=True)
    return float(counts @ [_valence(files, chemical_symbols[z], companions) for z in kinds]) - settings.number("Charge")


def _printed_electrons(detailed: str) -> tuple[float, ...]:
    counts = (text.last_number(rf"Nr\. of electrons \({spin}\):", detailed) for spin in ("up", "down"))
    return tuple(count for count in counts if count is not None)


def _printed(path: Path, detailed: str, settings: Hsd) -> Printed:
    electrons = _printed_electrons(detailed)
    energies, entropies = (
        [float(word) for word in re.findall(rf"^{name}:\s*(-?\d+\.\d+) H", detailed, re.M)[-max(len(electrons), 1) :]]
        for name in ("Band energy", "TS")
    )
    folding = settings.block("KPointsAndWeights", has_kind=True)
    vectors = text.numbers(folding.content)[:9].reshape(3, 3) if folding.kind == "supercellfolding" else np.eye(3)
    grid = np.diag(vectors) if np.count_nonzero(vectors) == 3 else np.ones(3)
    counts = tuple(max(int(count), 1) for count in grid)
    return Printed(path.name, sum(energies) if energies else None, electrons, -sum(entropies), counts)


def _add_settings(run: Run, whole: Hsd, settings: Hsd, path: Path) -> None:
    spin = settings.block("SpinPolarisation", has_kind=True) or settings.block("SpinPolarization", has_kind=True)
    run.spins = 2 if spin else 1
    if spin and not spin.is_on("RelaxTotalSpin"):
        run.moment = spin.number("UnpairedElectrons")
    for name in _NOT_IN_THE_FILES:
        if settings.block(name, has_kind=True) or whole.block(name, has_kind=True):
            run.unfit = f"{path.name} has {name}, whose part of H is not in DFTB+'s files"
    if (settings.kind == "xtb" or settings.is_on("SCC")) and not settings.is_on("ReadInitialCharges"):
        doubt(f"{path} lacks ReadInitialCharges = Yes, so H is that of the starting charges and not self-consistent")


def read(companions: Companions) -> Run:
    """dftb_pin.hsd is the input as DFTB+ understood it."""
    run, whole, settings = Run(), Hsd(), Hsd()
    if path := companions.find("dftb_pin.hsd", "dftb_in.hsd"):
        whole = Hsd(_expanded(path, companions))
        with run.finding_atoms(), understanding(path):
            run.geometry = _geometry(whole.block("Geometry", has_kind=True))
        with understanding(path):
            if settings := whole.block("Hamiltonian", has_kind=True):
                _add_settings(run, whole, settings, path)
    elif len(files := companions.all_like("*.gen")) == 1:
        with run.finding_atoms():
            run.geometry = read_structure(companions.use(files[0]))
    elif files:
        run.lacks_atoms = f"without the run's input, it could be for any of {', '.join(file.name for file in files)}"

    detailed = ""
    with run.finding_electrons():
        if output := companions.find("detailed.out"):
            with understanding(output):
                run.printed = _printed(output, detailed := text.read_text(output), settings)
        with text.reading(path or companions.folder):
            _check_whole(settings.content)
        run.electrons = _electrons(settings, whole.block("Options"), run.geometry, detailed, companions)
    if run.spins is None and run.printed and run.printed.electrons:
        run.spins = len(run.printed.electrons)
    return run
