"""ABACUS's H(R) and S(R), in rydberg: a CSR matrix for each lattice shift. Spinors have spin as the fastest index."""

import itertools
import re
from pathlib import Path

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header, say_several_frames
from shared.formats.programs import base
from shared.formats.programs.base import ProgramReader, understanding
from shared.formats.structures import stru
from shared.space.geometry import Geometry

# Up to version 3.10, and after it.
_SIZES = re.compile(
    r"Matrix Dimension of \S+\s+(\d+)\s+Matrix number of \S+\s+(\d+)"
    r"|(\d+)\s*# number of localized basis\s+(\d+)\s*# number of Bravais lattice vector R"
)
_STEP = re.compile(r"STEP:|--- Ionic Step|Ionic_Step")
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

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return bool(_SIZES.search(text.decode_head(head)))

    def _from_log(self) -> tuple[Array | None, float | None]:
        """Each atom's orbitals, and the electrons."""
        if not (path := self.companion("running_*.log")):
            return None, None
        log = text.read_text(path)
        kinds = re.findall(r"atom label(.*?)number of atoms? for this type\s*=\s*(\d+)", log, re.S | re.I)
        shells = [re.findall(r"L=(\d+), number of zeta\s*=\s*(\d+)", said) for said, _ in kinds]
        sizes = [sum((2 * int(momentum) + 1) * int(zetas) for momentum, zetas in own) for own in shells]
        count = re.findall(r"(?:AUTOSET number of electrons:?|nelec now)\s*=\s*(\d+\.?\d*)", log, re.I)
        by_atom = np.repeat(sizes, [int(atoms) for _, atoms in kinds]) if sizes and all(sizes) else None
        return by_atom, float(count[-1]) if count else None

    def _atoms(self, settings: dict[str, str]) -> tuple[Geometry | None, Array | None]:
        """Later versions have the structure in the file itself, and so have that of each step."""
        found, path = None, self.companion(Path(settings.get("stru_file", "STRU")).name, also_above=True)
        if path:
            with understanding(path):
                found = stru.parse(path, text.read_text(path))
        if "localized basis" not in text.decode_head(text.head(self.path)):
            return (found.geometry, found.sizes) if found else (None, None)
        with understanding(self.path):
            return stru.in_matrix_file(self._last_step()[1].partition("CSR Format")[0]), found.sizes if found else None

    def _last_step(self) -> tuple[re.Match[str], str]:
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
        return found, content[found.end() :]

    def header(self) -> Header:
        head = text.decode_head(text.head(self.path))
        found, path = _SIZES.search(head), self.companion("INPUT", also_above=True)
        assert found
        settings, orbitals = stru.settings_in(path) if path else {}, _sizes(found)[0]
        (geometry, from_names), (sizes, electrons) = self._atoms(settings), self._from_log()
        sizes = from_names if sizes is None else sizes
        is_spinor = settings.get("nspin") == "4" or bool(re.search(r"\([-+\d.eE]+,|4 # number of spin", head))
        is_spinor |= sizes is not None and 2 * sizes.sum() == orbitals
        down = (
            None
            if is_spinor
            else self.renamed(r"(?<=HR-sparse_SPIN)0|(?<=^hrs)1", "1" if "SPIN" in self.path.name else "2")
        )
        self.is_gamma = bool(re.search("gamma.?only", head, re.I)) and _sizes(found)[1] == 1
        stated = float(settings["nelec"]) if text.is_number(settings.get("nelec", "")) else 0
        return self.described(
            geometry,
            None if sizes is None else sizes * (1 + is_spinor),
            orbitals,
            "STRU",
            electrons_per_state=1 if is_spinor or down else 2,
            energy_unit="Ry",
            folded=(self.is_gamma,) * 3,
            is_gamma=self.is_gamma,
            electrons=stated or electrons,
            overlap=self.renamed(r"HR-sparse_SPIN\d", "SR-sparse_SPIN0") or self.renamed(r"^hrs\d", "srs1", "sr"),
            spin_down=down,
        )

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        if part:
            return None
        found, content = self._last_step()
        if found[3]:
            content = re.sub(r"#.*", "", content.partition("CSR Format")[2])
        if _STEP.search(content[-200:]):
            raise InputError("the file is cut short in the header of its last step")
        is_complex = "(" in content
        numbers = text.numbers(content.translate(_NO_PUNCTUATION) if is_complex else content)
        blocks = base.from_elements(*_elements(numbers, *_sizes(found), is_complex), atoms)
        return base.from_sum(blocks, atoms) if self.is_gamma else base.between_given_atoms(blocks, atoms.geometry)
