"""DFTB+'s hamreal1.dat and overreal.dat, in hartree. Only the blocks with j ≥ i are stored."""

import functools
import io
import re
from pathlib import Path

import numpy as np

from shared import sizes as block_sizes
from shared.base.arrays import Array, ranges
from shared.base.errors import InputError
from shared.base.jit import jit
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header
from shared.formats.programs import base
from shared.formats.programs.base import ProgramReader, understanding
from shared.formats.structures import from_atoms, read_structure
from shared.space.geometry import Geometry

_NAMES = 6  # numbers before a block: i, the neighbour's number, j and the shift


@jit
def _find_blocks(numbers: Array, sizes: Array, firsts: Array) -> int:
    """Where each block starts, and the last one ends. Returns how many are whole and name atoms that exist."""
    for n in range(len(firsts) - 1):
        at = firsts[n]
        if at + _NAMES > len(numbers) or not (1 <= numbers[at] <= len(sizes) and 1 <= numbers[at + 2] <= len(sizes)):
            return n
        firsts[n + 1] = at + _NAMES + sizes[int(numbers[at]) - 1] * sizes[int(numbers[at + 2]) - 1]
        if firsts[n + 1] > len(numbers):
            return n
    return len(firsts) - 1


class Reader(ProgramReader):
    NAME = "DFTB+"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return bool(re.search(r"#\s*NATOM\s+\d+\s+#\s*IATOM\s+NNEIGH", text.decode_head(head)))

    def _geometry(self) -> Geometry | None:
        """From the input that DFTB+ has processed or was given, or else from a .gen file."""
        import ase.io

        path = self.companion("dftb_pin.hsd", "dftb_in.hsd", "*.gen")
        if path is None or text.suffix(path) == ".gen":
            return read_structure(path) if path else None
        with understanding(path):
            content = re.sub(r"#.*", "", text.plain_numbers(text.read_text(path)))
            found = re.search(r"Geometry\s*=?\s*\{?\s*(Gen|xyz|Vasp)Format\s*=?\s*\{([^}]*)\}", content, re.I)
            if not found:
                return None
            if included := re.search(r"<<[<+]\s*\"?([^\"\s]+)", found[2]):
                file = path.parent / included[1]
                return read_structure(file) if file.is_file() else None
            lines = found[2].strip().split("\n")
            kind = found[1].lower()
            stream = io.StringIO("\n".join(filter(str.strip, lines) if kind == "gen" else lines) + "\n")
            return from_atoms(ase.io.read(stream, format=kind, parallel=False))

    def _electrons(self) -> float | None:
        path = self.companion("detailed.out")
        found = dict(re.findall(r"Nr\. of electrons \((up|down)\):\s*(\d+\.\d+)", text.read_text(path))) if path else {}
        return sum(map(float, found.values())) or None

    @functools.cached_property
    def _content(self) -> str:
        return text.read_text(self.path)

    def _atoms(self) -> tuple[Array, Array]:
        """The neighbours and the orbitals of each."""
        numbers = text.numbers(re.sub(r"#.*", "", self._content.partition("IATOM1")[0]))
        if len(numbers) < 4 or len(numbers) != 1 + 3 * numbers[0]:
            raise InputError("the file is cut short in its list of atoms")
        neighbours = text.integers(numbers[2::3], 0, len(self._content), "a number of neighbours")
        return neighbours, text.integers(numbers[3::3], 1, block_sizes.LARGEST, "a number of orbitals")

    def header(self) -> Header:
        sizes, down = self._atoms()[1], self.renamed("hamreal1", "hamreal2")
        return self.described(
            self._geometry(),
            sizes,
            int(sizes.sum()),
            "dftb_in.hsd or .gen file",
            electrons_per_state=1 if down else 2,
            energy_unit="Ha",
            electrons=self._electrons(),
            overlap=self.renamed(r"hamreal\d", "overreal"),
            spin_down=down,
        )

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        if part:
            return None
        neighbours, sizes = self._atoms()
        numbers = text.numbers(re.sub(r"#.*", "", self._content))[1 + 3 * len(sizes) :]
        firsts = np.zeros(neighbours.sum() + 1, np.int64)
        whole = _find_blocks(numbers, sizes, firsts)
        if (
            whole < len(firsts) - 1
            or firsts[-1] != len(numbers)
            or not re.search(r"E[-+]\d\d+\s*$", self._content[-99:], re.I)
        ):
            raise InputError(
                f"the file is cut short or damaged at block {min(whole + 1, len(firsts) - 1)} of {len(firsts) - 1}"
            )
        names = text.integers(numbers[firsts[:-1, None] + np.arange(_NAMES)], -(2**40), 2**40, "an atom or a shift")
        values = numbers[ranges(firsts[:-1] + _NAMES, np.diff(firsts) - _NAMES)]
        stored = Blocks(names[:, 0] - 1, names[:, 2] - 1, names[:, 3:], values, sizes, sizes)
        # An atom's own images are all there.
        blocks = Blocks.joined([stored, stored.selected(np.flatnonzero(stored.i != stored.j)).adjoint()])
        return base.between_given_atoms(blocks, atoms.geometry)
