"""CP2K's KS_CSR_WRITE and S_CSR_WRITE, in hartree: rows, columns and values, in one file or in one for each shift."""

import functools
import re
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header
from shared.formats.programs import base, cp2k_run
from shared.formats.programs.base import ProgramReader, understanding

_RECORD = np.dtype([("length", "<i4"), ("row", "<i4"), ("column", "<i4"), ("value", "<f8"), ("again", "<i4")])
_LINE = r"\s*\d+[ \t]+\d+[ \t]+-?\d*\.\d+[ED][-+]\d\d\d[ \t]*(?:\n|$)"
_IMAGE = re.compile(r"(?<=_R_)\d+(?=-)")
_MOST_OUTPUT = 1 << 22  # bytes of a main output, which has all that we need near its start


def _is_binary(data: bytes) -> bool:
    return len(data) >= 24 and set(np.frombuffer(data, "<i4", min(len(data) // 4, 7))[[0, 5, -1]].tolist()) == {16}


def _entries(path: Path) -> tuple[Array, Array, Array]:
    """A shift may have none."""
    with text.reading(path):
        if not path.stat().st_size:
            return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        if _is_binary(data := text.read_bytes(path)):
            records = np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)
            if len(data) % _RECORD.itemsize or (records["length"] != 16).any() or (records["again"] != 16).any():
                raise InputError("the file is cut short or damaged: its Fortran records do not add up")
            rows, columns, values = records["row"], records["column"], records["value"]
        else:
            content = text.decode(data).rstrip()
            numbers = text.numbers(content)
            if len(numbers) % 3 or not re.fullmatch(_LINE, content[content.rfind("\n") + 1 :], re.I):
                raise InputError("the file is cut short in its last line")
            rows, columns, values = numbers.reshape(-1, 3).T
        return text.integers(rows, 1, 2**31, "a row") - 1, text.integers(columns, 1, 2**31, "a column") - 1, values


class Reader(ProgramReader):
    NAME = "CP2K"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return _is_binary(head) or bool(re.match(_LINE, text.decode_head(head), re.I))

    def _with(self, mark: str) -> tuple[Path | None, str]:
        """The file beside this one that has the mark near its start, and its text. This project's comes first."""
        project = re.split(r"-(?:KS|S|HCORE|P)_SPIN", self.path.name)[0]
        others = [
            f for f in self.path.parent.iterdir() if f.is_file() and text.suffix(f) not in (".csr", ".wfn", ".restart")
        ]
        for file in sorted(others, key=lambda f: (not f.name.startswith(f"{project}."), f.name)):
            if re.search(mark, content := text.decode_head(text.head(file, _MOST_OUTPUT)), re.M | re.I):
                self.used += [file.name] * (file.name not in self.used)
                return file, content
        return None, ""

    def _shifts(self) -> Array:
        path, _ = self._with(r"CSR write\||^ CP2K\| version")
        content = text.read_text(path) if path else ""
        if not (
            tables := re.findall(
                r"CSR write\|\s*(\d+) periodic images.*\n.*\n((?:[ \t]*\d[-\d \t]+(?:\n|$))+)", content
            )
        ):
            raise InputError("it holds one periodic image: put CP2K's main output, which lists their shifts, beside it")
        count, numbers = int(tables[0][0]), text.numbers(tables[0][1])  # H and S have the same
        if len(numbers) != 4 * count:
            raise InputError(f"the table of {count} periodic images in {path} is cut short")
        return numbers.reshape(-1, 4)[:, 1:].astype(np.int64)

    @functools.cached_property
    def _elements(self) -> tuple[Array, Array, Array, Array]:
        """Rows, columns, images and values."""
        numbers = [] if self.shifts is None else range(1, len(self.shifts) + 1)
        parts = [_entries(self.path.with_name(_IMAGE.sub(str(n), self.path.name))) for n in numbers] or [
            _entries(self.path)
        ]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts]), values

    def header(self) -> Header:
        self.shifts = self._shifts() if _IMAGE.search(self.path.name) else None
        geometry = sizes = electrons = None
        (path, _), (_, output) = self._with(r"^\s*&FORCE_EVAL"), self._with(r"^ CP2K\| version")
        if path:
            with understanding(path):
                if geometry := (run := cp2k_run.Input(path)).geometry:
                    sizes, electrons = run.sizes(output), run.electrons(output)
        rows, columns, _, _ = self._elements
        orbitals = int(max(rows.max(initial=0), columns.max(initial=0))) + 1
        diagonal = len(np.unique(rows[rows == columns]))
        if diagonal < orbitals or (sizes is not None and orbitals < sizes.sum()):
            expected = orbitals if sizes is None else max(orbitals, sizes.sum())
            raise InputError(
                f"it has only {diagonal:,} of {expected:,} diagonal elements: it is cut short, or of another run"
            )
        down = self.renamed("KS_SPIN_1", "KS_SPIN_2")
        return self.described(
            geometry,
            sizes,
            orbitals,
            "input file",
            electrons_per_state=1 if down else 2,
            energy_unit="Ha",
            folded=(self.shifts is None,) * 3,
            is_gamma=self.shifts is None,
            electrons=electrons,
            overlap=self.renamed(r"KS_SPIN_\d", "S_SPIN_1"),
            spin_down=down,
        )

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        if part:
            return None
        (rows, columns, images, values), shifts = (
            self._elements,
            np.zeros((1, 3), np.int64) if self.shifts is None else self.shifts,
        )
        if (rows <= columns).all():  # UPPER_TRIANGULAR, which the file does not mark
            off = rows != columns
            rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
            images, values = np.r_[images, images[off] + len(shifts)], np.r_[values, values[off]]
            shifts, same = np.unique(np.r_[shifts, -shifts], axis=0, return_inverse=True)
            images = same[images]
        blocks = base.from_elements(rows, columns, images, values, shifts, atoms)
        return (
            base.from_sum(blocks, atoms)
            if self.shifts is None
            else base.between_given_atoms(blocks, atoms.geometry, -0.5)
        )
