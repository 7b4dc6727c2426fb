"""What the readers of other programs' matrices share."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array, starts
from shared.base.errors import InputError, remedy
from shared.base.output import note_input
from shared.blocks import Blocks
from shared.formats import images, text
from shared.formats.base import Atoms, Header, Printed, Reader, pick
from shared.formats.companions import Companions
from shared.space.geometry import Geometry

HDF5_MARK = b"\x89HDF"


@dataclass(eq=False)
class Run:
    """What the files beside a matrix say. A fault in them is kept, and matters only if no flag makes up for it."""

    geometry: Geometry | None = None
    sizes: Array | None = None
    electrons: float | None = None
    moment: float | None = None
    spins: int | None = None  # with an H each
    printed: Printed | None = None
    lacks_atoms: str = ""
    lacks_electrons: str = ""
    unfit: str = ""

    @contextlib.contextmanager
    def finding_atoms(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.geometry, self.lacks_atoms = None, str(error)

    @contextlib.contextmanager
    def finding_electrons(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.electrons, self.lacks_electrons = None, str(error)


class ProgramReader(Reader):
    NAME = ""
    HAMILTONIANS: tuple[str, ...] = ()  # how the program names the first spin's H, as patterns

    def __init__(self, path: Path, name: str | None) -> None:
        self.path, self.companions = path, Companions(path)
        pick(name, [path.stem])

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Judges from the first bytes, unzipped."""
        raise NotImplementedError

    @classmethod
    def one_for_each_run(cls, files: list[Path]) -> list[Path]:
        """Picks the files of H of the last steps, from all those in a folder."""
        return files

    def renamed(self, pattern: str, *replacements: str) -> str | None:
        """Another matrix of the same run, whose name differs in this part."""
        stem = self.path.name.removesuffix(".gz")
        names = (re.sub(pattern, new, stem, count=1) + end for new in replacements for end in ("", ".gz"))
        for file in (self.path.with_name(name) for name in names if name.removesuffix(".gz") != stem):
            if file.is_file():
                note_input(file)
                return str(file)
        return None

    def spin_fields(self, run: Run, up: str, down: str) -> dict[str, Any]:
        """Returns fields for the header. The names of the two spins' files differ in these words.

        The run says whether it had two spins, as an earlier run may have left the second file.
        """
        name = self.path.name
        if down in name:
            run.electrons, run.printed = None, None
            run.lacks_electrons = f"it holds spin down alone, and {name.replace(down, up)} would give both spins"
            if run.spins == 1:
                run.unfit = "it is left from an earlier run, as the last one had one spin"
            return {"electrons_per_state": 1}
        other = None if run.spins == 1 else self.renamed(up, down)
        if run.spins == 2 and not other and up in name:  # reading it will say that it is missing
            other = str(self.path.with_name(name.replace(up, down)))
        return {"electrons_per_state": 1 if other or run.spins == 2 else 2, "spin_down": other}

    def described(self, run: Run, orbitals: int, atoms_in: str, **more: Any) -> Header:
        """`atoms_in` names the file that would have the atoms."""
        others, sizes = " and ".join(self.companions.names), run.sizes
        if sizes is not None and sizes.sum() != orbitals:
            raise InputError(
                f"it has {orbitals:,} orbitals, but those of the atoms in {others} add up to {sizes.sum():,}"
            )
        if run.geometry is not None and sizes is not None and len(sizes) != len(run.geometry):
            run.lacks_atoms = f"it is for {len(sizes):,} atoms, but there are {len(run.geometry):,} in {others}"
            run.geometry = None
        said = {name: getattr(run, name) for name in ("electrons", "moment", "lacks_electrons", "unfit", "printed")}
        said |= {"companions": tuple(self.companions.names), "atoms_are_beside": True}
        header = Header((orbitals, orbitals), None, sizes, sizes, **said | more)
        if run.geometry is None:
            how = remedy("make the layout from a structure", "give a structure (--structure for `density`)")
            cause = f"{run.lacks_atoms}. Mend that" if run.lacks_atoms else f"put the run's {atoms_in} beside it"
            return replace(header, lacks_atoms=f"{cause}, or {how}")
        return replace(header, geometry=replace(run.geometry, gamma=header.is_gamma and bool(run.geometry.pbc.any())))


@contextlib.contextmanager
def understanding(path: Path) -> Iterator[None]:
    """Encloses the parsing of a small companion."""
    with text.reading(path):
        try:
            yield
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, SyntaxError, StopIteration) as error:
            said = f" (it has no {error})" if isinstance(error, KeyError) else text.reason(error)
            raise InputError(f"the file is cut short, or is not what its name says{said}") from None


def table_in(path: Path, columns: int) -> Array:
    with text.reading(path):
        numbers = text.numbers(text.read_text(path))
        if len(numbers) % columns:
            raise InputError(f"the file is cut short: its {len(numbers)} numbers do not make rows of {columns}")
        return numbers.reshape(-1, columns)


def from_elements(rows: Array, columns: Array, image: Array, values: Array, shifts: Array, atoms: Atoms) -> Blocks:
    """Element n lies in the image `shifts[image[n]]`."""
    blocks = Blocks.from_elements(rows, columns, image, values, atoms.heights, atoms.widths)
    return replace(blocks, shift=shifts[blocks.shift[:, 0]])


def from_sum(blocks: Blocks, atoms: Atoms) -> Blocks:
    """Unfolds a file that holds only the sum over images."""
    return images.unfolded(atoms.geometry, blocks, np.ones(3, bool), "The file holds only their sum")


def _check_shapes(i: Array, j: Array, shapes: Array, sizes: Array) -> None:
    """Atoms are counted from 0."""
    for index in (i, j):
        text.integers(index, 0, len(sizes) - 1, f"for the {len(sizes):,} atoms beside it, an atom's index from 0")
    if len(bad := np.flatnonzero((shapes != np.column_stack([sizes[i], sizes[j]])).any(axis=1))):
        n = bad[0]
        raise InputError(
            f"the block between atoms {i[n]} and {j[n]} (from 0) is {shapes[n, 0]}×{shapes[n, 1]}, but those atoms "
            f"have {sizes[i[n]]} and {sizes[j[n]]} orbitals"
        )


def fitted(i: Array, j: Array, shift: Array, values: Array, shapes: Array, sizes: Array) -> Blocks:
    """Gives blocks these sizes. The S of spinors is stored without spin, so it is doubled: up, and then down."""
    is_spinless = len(i) and 0 <= i[0] < len(sizes) and 2 * shapes[0, 0] == sizes[i[0]]
    own = sizes // 2 if is_spinless else sizes
    _check_shapes(i, j, shapes, own)
    blocks = Blocks(i, j, shift, values, own, own)
    if not is_spinless:
        return blocks
    block, row, column = blocks.elements()
    first, height, width = 4 * starts(blocks.sizes), own[i][block], own[j][block]
    doubled = np.zeros(first[-1], values.dtype)
    for spin in (0, 1):
        doubled[first[block] + (row + spin * height) * 2 * width + column + spin * width] = values
    return Blocks(i, j, shift, doubled, 2 * own, 2 * own)
