"""DFTB+'s hamreal1.dat and overreal.dat, in hartree. Only the blocks with j ≥ i are stored.

With two spins, each file holds half of that spin's H.
"""

import functools
import re
from pathlib import Path

import numpy as np

from shared import sizes as block_sizes
from shared.base.arrays import Array, ranges
from shared.base.errors import InputError, doubt
from shared.base.jit import jit
from shared.blocks import Blocks
from shared.formats import text
from shared.formats.base import Atoms, Header
from shared.formats.programs import dftb_run
from shared.formats.programs.base import ProgramReader
from shared.formats.programs.wrapping import between_given_atoms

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
    NAME, HAMILTONIANS = "DFTB+", ("hamreal1.dat",)

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return bool(re.search(r"#\s*NATOM\s+\d+\s+#\s*IATOM\s+NNEIGH", text.decode_head(head)))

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
        run = dftb_run.read(self.companions)
        run.sizes = self._atoms()[1]
        spins = self.spin_fields(run, "hamreal1", "hamreal2")
        self.has_two_spins = spins["electrons_per_state"] == 1
        if self.has_two_spins and run.spins is None:
            doubt(
                f"no input of DFTB+ lies beside {self.path.parent / 'hamreal2.dat'}, so the run is taken to have had "
                "two spins and a free moment. If an earlier run left that file, remove it"
            )
        return self.described(
            run,
            int(run.sizes.sum()),
            "dftb_in.hsd or .gen file",
            energy_unit="Ha",
            overlap=self.renamed(r"hamreal\d", "overreal"),
            **spins,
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
        is_overlap = (values[: sizes[0] ** 2 : sizes[0] + 1] == 1).all()  # the first block is an on-site one
        if self.has_two_spins and not is_overlap:
            values *= 2
        stored = Blocks(names[:, 0] - 1, names[:, 2] - 1, names[:, 3:], values, sizes, sizes)
        # An atom's own images are all there.
        blocks = Blocks.joined([stored, stored.selected(np.flatnonzero(stored.i != stored.j)).adjoint()])
        return between_given_atoms(blocks, atoms.geometry)
