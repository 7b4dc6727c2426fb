"""What the readers of other programs' matrices share."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError, remedy
from shared.blocks import Blocks
from shared.formats import images, text
from shared.formats.base import Atoms, Header, Reader, pick
from shared.space.geometry import FACE_TOLERANCE, Geometry

HDF5_MARK = b"\x89HDF"


class ProgramReader(Reader):
    NAME = ""

    def __init__(self, path: Path, name: str | None) -> None:
        self.path, self.used = path, list[str]()
        pick(name, [path.stem])

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """From the first bytes, unzipped."""
        raise NotImplementedError

    def companion(self, *patterns: str, also_above: bool = False) -> Path | None:
        """The first file beside this one that fits a pattern, zipped or not. It is named in the summary."""
        folders = [self.path.parent, *[self.path.absolute().parent.parent] * also_above]
        found = (f for p in patterns for folder in folders for end in ("", ".gz") for f in sorted(folder.glob(p + end)))
        if (file := next(filter(Path.is_file, found), None)) and file.name not in self.used:
            self.used.append(file.name)
        return file

    def renamed(self, pattern: str, *replacements: str) -> str | None:
        """Another matrix of the same run, whose name differs in this part."""
        stem = self.path.name.removesuffix(".gz")
        names = (re.sub(pattern, new, stem, count=1) + end for new in replacements for end in ("", ".gz"))
        files = (self.path.with_name(name) for name in names if name.removesuffix(".gz") != stem)
        return next((str(file) for file in files if file.is_file()), None)

    def described(
        self, geometry: Geometry | None, sizes: Array | None, orbitals: int, atoms_in: str, **more: Any
    ) -> Header:
        """`atoms_in` names the file that would have the atoms."""
        others = " and ".join(self.used)
        if sizes is not None and sizes.sum() != orbitals:
            raise InputError(
                f"it has {orbitals:,} orbitals, but those of the atoms in {others} add up to {sizes.sum():,}"
            )
        if geometry is not None and sizes is not None and len(sizes) != len(geometry):
            raise InputError(f"it is for {len(sizes):,} atoms, but there are {len(geometry):,} in {others}")
        header = Header((orbitals, orbitals), geometry, sizes, sizes, companions=tuple(self.used), **more)
        if geometry is None:
            how = remedy("make the layout from a structure", "give a structure (--structure for `density`)")
            return replace(header, lacks_atoms=f"put the run's {atoms_in} beside it, or {how}")
        return replace(header, geometry=replace(geometry, gamma=header.is_gamma and bool(geometry.pbc.any())))


@contextlib.contextmanager
def understanding(path: Path) -> Iterator[None]:
    """Around the parsing of a small companion."""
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


def between_given_atoms(blocks: Blocks, geometry: Geometry, lowest: float = 0.0) -> Blocks:
    """For shifts between atoms that were first wrapped into fractional coordinates from `lowest` on."""
    fractional = geometry.positions @ np.linalg.inv(geometry.frame)
    wraps = np.floor(fractional - lowest + FACE_TOLERANCE).astype(np.int64) * geometry.pbc
    return replace(blocks, shift=blocks.shift + wraps[blocks.i] - wraps[blocks.j])


def from_elements(rows: Array, columns: Array, image: Array, values: Array, shifts: Array, atoms: Atoms) -> Blocks:
    """Element n lies in the image `shifts[image[n]]`."""
    blocks = Blocks.from_elements(rows, columns, image, values, atoms.heights, atoms.widths)
    return replace(blocks, shift=shifts[blocks.shift[:, 0]])


def from_sum(blocks: Blocks, atoms: Atoms) -> Blocks:
    """For a file that holds only the sum over images."""
    return images.unfolded(atoms.geometry, blocks, np.ones(3, bool), "The file holds only their sum")


def check_shapes(i: Array, j: Array, shapes: Array, sizes: Array) -> None:
    """Atoms are counted from 0."""
    for index in (i, j):
        text.integers(index, 0, len(sizes) - 1, f"for the {len(sizes):,} atoms beside it, an atom's index from 0")
    if len(bad := np.flatnonzero((shapes != np.column_stack([sizes[i], sizes[j]])).any(axis=1))):
        n = bad[0]
        raise InputError(
            f"the block between atoms {i[n]} and {j[n]} (from 0) is {shapes[n, 0]}×{shapes[n, 1]}, but those atoms "
            f"have {sizes[i[n]]} and {sizes[j[n]]} orbitals"
        )
