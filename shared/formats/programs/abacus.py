"""ABACUS's H(R) and S(R), in rydberg: a CSR matrix for each lattice shift. Spinors have spin as the fastest index."""

import functools
import itertools
import re
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header, say_several_frames
from shared.formats.programs import abacus_run, base
from shared.formats.programs.base import ProgramReader, understanding
from shared.formats.programs.wrapping import between_given_atoms
from shared.formats.structures import stru

# Up to version 3.10, and after it.
_SIZES = re.compile(
    r"Matrix Dimension of \S+\s+(\d+)\s+Matrix number of \S+\s+(\d+)"
    r"|(\d+)\s*# number of localized basis\s+(\d+)\s*# number of Bravais lattice vector R"
)
_STEP = re.compile(r"STEP:|--- Ionic Step|Ionic_Step")
_HEADER = 200  # characters before the sizes, which have the number of the step
_NO_PUNCTUATION = str.maketrans("(),[]", "     ")


def _sizes(found: re.Match[str]) -> tuple[int, int]:
    """The orbitals and the shifts."""
    orbitals, shifts = (int(number) for number in found.groups() if number)
    return orbitals, shifts


def _elements(numbers: Array, orbitals: int, count: int, is_complex: bool) -> tuple[Array, Array, Array, Array, Array]:
    """Rows, columns, images and values; and the shift of each image."""
    at, each, shifts, parts = 0, 1 + is_complex, np.zeros((count, 3), np.int64), []
    for image in range(count):
        names = text.integers(numbers[at : at + 4], -(2**40), 2**40, "a shift or a count of values")
        length = max(int(names[-1]), 0) if len(names) == 4 else len(numbers)
        has_pointers = length > 0 or (
            len(numbers) > at + 4 + orbitals and not numbers[at + 4 : at + 5 + orbitals].any()
        )
        ends = at + 4 + np.cumsum([0, each * length, length, (orbitals + 1) * has_pointers])
        if ends[-1] > len(numbers):
            raise InputError(f"the file is cut short in shift {image + 1} of {count}")
        values, columns, pointers = (numbers[first:end] for first, end in itertools.pairwise(ends))
        shifts[image], at = names[:3], ends[-1]
        if length and (pointers[0] != 0 or pointers[-1] != length or (np.diff(pointers) < 0).any()):
            raise InputError(f"the row pointers of the shift {tuple(names[:3].tolist())} do not match its values")
        rows = np.repeat(np.arange(orbitals), np.diff(pointers).astype(np.int64)) if length else np.empty(0, np.int64)
        parts.append((rows, text.integers(columns, 0, orbitals - 1, "a column"), np.full(length, image), values))
    if at < len(numbers) or not count:
        raise InputError(f"the file holds other than the {count} shifts that it announces")
    rows, columns, images, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, images, values.view(complex) if is_complex else values, shifts


class Reader(ProgramReader):
    NAME = "ABACUS"
    HAMILTONIANS = tuple(
        folder + name
        for folder in ("", "OUT.*/", "matrix/", "OUT.*/matrix/")
        for name in ("*data-HR-sparse_SPIN0.csr", "hrs1*.csr")
    )

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return bool(_SIZES.search(text.decode_head(head)))

    @classmethod
    def one_for_each_run(cls, files: list[Path]) -> list[Path]:
        """Dynamics may write a file for each step."""
        in_order = sorted(files, key=lambda file: [int(number) for number in re.findall(r"\d+", file.name)])
        return list({file.parent: file for file in in_order}.values())

    @functools.cached_property
    def _last_step(self) -> tuple[re.Match[str], str, int]:
        """The last step's sizes, the text after them, and its number."""
        content = text.read_text(self.path)
        first = _SIZES.search(content)
        assert first
        last = max(
            content.rfind("Matrix Dimension"),
            content.rfind("\n", 0, content.rfind("number of localized")) if first[3] else 0,
        )
        found = _SIZES.search(content, max(last, 0)) or first
        if found.start() > first.start():
            say_several_frames(self.path)
        before = content[max(found.start() - _HEADER, 0) : found.start()]
        step = text.last_number("STEP:", before) or (text.last_number("Ionic.Step", before) or 1) - 1
        return found, content[found.end() :], int(step)

    def header(self) -> Header:
        found, content, step = self._last_step
        head, (orbitals, shifts) = text.decode_head(text.head(self.path)), _sizes(found)
        run = abacus_run.read(abacus_run.Files(self.companions), step)
        if found[3]:  # later versions have each step's structure in the file itself
            with understanding(self.path):
                run.geometry = stru.in_matrix_file(content.partition("CSR Format")[0])
        is_spinor = run.spins == 4 or bool(re.search(r"\([-+\d.eE]+,|4 # number of spin", head))
        is_spinor |= run.sizes is not None and 2 * run.sizes.sum() == orbitals
        if is_spinor:
            spins, run.sizes = {"electrons_per_state": 1}, None if run.sizes is None else 2 * run.sizes
        else:
            spins = self.spin_fields(run, *(("hrs1", "hrs2") if found[3] else ("HR-sparse_SPIN0", "HR-sparse_SPIN1")))
        self.is_gamma = bool(re.search("gamma.?only", head, re.I)) and shifts == 1
        return self.described(
            run,
            orbitals,
            "STRU",
            energy_unit="Ry",
            folded=(self.is_gamma,) * 3,
            is_gamma=self.is_gamma,
            overlap=self.renamed(r"HR-sparse_SPIN\d", "SR-sparse_SPIN0") or self.renamed(r"^hrs\d", "srs1", "sr"),
            **spins,
        )

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        if part:
            return None
        found, content, _ = self._last_step
        if found[3]:
            content = re.sub(r"#.*", "", content.partition("CSR Format")[2])
        if _STEP.search(content[-200:]):
            raise InputError("the file is cut short in the header of its last step")
        is_complex = "(" in content
        numbers = text.numbers(content.translate(_NO_PUNCTUATION) if is_complex else content)
        blocks = base.from_elements(*_elements(numbers, *_sizes(found), is_complex), atoms)
        return base.from_sum(blocks, atoms) if self.is_gamma else between_given_atoms(blocks, atoms.geometry)
