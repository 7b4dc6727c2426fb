"""The files of a run that lie beside its matrix."""

import re
from collections.abc import Iterator
from pathlib import Path

from shared.base.output import note_input
from shared.formats import text

_HEAD = 1 << 16  # bytes by which a program's input or output is known
_NEVER_TEXT = (".csr", ".h5", ".wfn", ".kp", ".cube", ".dm", ".hsx", ".tshs", ".nc")
_BACKUP = re.compile(r"(~|#|\.(bak|back|backup|old|orig|save|swp|tmp)[-.\w]*)$", re.I)


def is_backup(file: Path) -> bool:
    return bool(_BACKUP.search(file.name))


class Companions:
    def __init__(self, matrix: Path) -> None:
        self.folder = matrix.parent
        self.names: list[str] = []  # of those that were used, for the line that says what was read

    def use(self, file: Path) -> Path:
        note_input(file)
        if file.name not in self.names:
            self.names.append(file.name)
        return file

    def all_like(self, pattern: str, above: int = 0) -> list[Path]:
        """Zipped or not, here and in so many folders above. An empty file says nothing, and is passed over."""
        folders = [self.folder, *self.folder.resolve().parents[:above]]
        files = (file for folder in folders for end in ("", ".gz") for file in sorted(folder.glob(pattern + end)))
        return [file for file in files if file.is_file() and file.stat().st_size]

    def find(self, *patterns: str, above: int = 0) -> Path | None:
        """The first file that fits one of the patterns."""
        return next((self.use(file) for pattern in patterns for file in self.all_like(pattern, above)), None)

    def marked(self, mark: str) -> Iterator[Path]:
        """Finds files that the user names freely, by an expression near their start."""
        for file in sorted(self.folder.iterdir()):
            if text.suffix(file) not in _NEVER_TEXT and re.search(mark, text.decode_head(text.head(file, _HEAD)), re.M):
                yield file
