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
from shared.formats.companions import Companions
from shared.formats.programs import base, cp2k_run
from shared.formats.programs.base import ProgramReader
from shared.formats.programs.cp2k_run import Name
from shared.formats.programs.wrapping import between_given_atoms

_RECORD = np.dtype([("length", "<i4"), ("row", "<i4"), ("column", "<i4"), ("value", "<f8"), ("again", "<i4")])
_LINE = r"\s*\d+[ \t]+\d+[ \t]+-?\d*\.\d+[ED][-+]\d\d\d[ \t]*(?:\n|$)"
_IMAGE = re.compile(r"(?<=_R_)\d+(?=-)")
_IN_K_SPACE = re.compile(r"_SPIN_\d_K_\d+.*\.csr")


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
    NAME, HAMILTONIANS = "CP2K", ("*KS_SPIN_1-*.csr", "*KS_SPIN_1_[RK]_1-*.csr")

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return _is_binary(head) or bool(re.match(_LINE, text.decode_head(head), re.I) or _IN_K_SPACE.search(path.name))

    @classmethod
    def one_for_each_run(cls, files: list[Path]) -> list[Path]:
        """An earlier run of a project may have left files of later steps."""
        outputs, chosen = cp2k_run.outputs_beside(Companions(files[0])), {}
        for file in sorted(files, key=lambda file: Name.of(file).step or 0):
            name = Name.of(file)
            last, kind = cp2k_run.last_step(outputs, name), (name.prefix, name.has_k_points)
            if kind not in chosen or last is None or (name.step or 0) <= last:
                chosen[kind] = file
        return list(chosen.values())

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
        if _IN_K_SPACE.search(self.path.name):
            raise InputError(
                "it holds the matrix at one k-point. Run CP2K with REAL_SPACE in &KS_CSR_WRITE and in &S_CSR_WRITE"
            )
        sources = cp2k_run.Sources(self.companions, Name.of(self.path))
        self.shifts = sources.shifts() if _IMAGE.search(self.path.name) else None
        run = sources.run()
        sizes = run.sizes
        rows, columns, _, _ = self._elements
        orbitals = int(max(rows.max(initial=0), columns.max(initial=0))) + 1
        diagonal = len(np.unique(rows[rows == columns]))
        if diagonal < orbitals or (sizes is not None and orbitals < sizes.sum()):
            expected = orbitals if sizes is None else max(orbitals, sizes.sum())
            raise InputError(
                f"it has only {diagonal:,} of {expected:,} diagonal elements: it is cut short, or of another run"
            )
        spins = self.spin_fields(run, "KS_SPIN_1", "KS_SPIN_2")
        return self.described(
            run,
            orbitals,
            "main output or input",
            energy_unit="Ha",
            folded=(self.shifts is None,) * 3,
            is_gamma=self.shifts is None,
            overlap=self.renamed(r"KS_SPIN_\d", "S_SPIN_1"),
            **spins,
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
            base.from_sum(blocks, atoms) if self.shifts is None else between_given_atoms(blocks, atoms.geometry, -0.5)
        )
