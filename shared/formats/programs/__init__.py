"""The matrix files of other programs, which are told by their content. Each has its atoms in files beside it."""

from pathlib import Path

from shared.formats import text
from shared.formats.programs import abacus, cp2k, deeph, deeptb, dftb, elsi
from shared.formats.programs.base import ProgramReader

READERS: dict[str, type[ProgramReader]] = {
    "deeph": deeph.Reader,
    "deeph-old": deeph.OldReader,
    "deeptb": deeptb.Reader,
    "abacus": abacus.Reader,
    "dftb": dftb.Reader,
    "elsi": elsi.Reader,
    "cp2k": cp2k.Reader,
}


def format_by_content(path: Path) -> str | None:
    head = text.head(path)
    return next((name for name, reader in READERS.items() if reader.recognises(path, head)), None)
