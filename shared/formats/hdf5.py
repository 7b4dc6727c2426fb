"""Our own matrix file. docs/formats.md describes it."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from shared import sizes
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.formats import images, text
from shared.formats.base import Atoms, Header, pick
from shared.formats.elements import HEAVIEST
from shared.space.geometry import Geometry

FORMAT, VERSION = "halomul-matrix", 2


class Reader:
    def __init__(self, path: Path, name: str | None) -> None:
        self.path, self.name = path, name

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        import h5py

        try:
            # Through a stream, HDF5 takes no lock, which cluster file systems often refuse. Nor does it
            # notice that the program has the same file open, and insist on the same settings.
            with open(self.path, "rb") as stream, h5py.File(stream, "r") as file:
                if str(file.attrs.get("format")) != FORMAT:
                    raise InputError("this HDF5 file is not a halomul matrix")
                if (version := int(file.attrs["version"])) > VERSION:
                    raise InputError(
                        f"format version {version} is newer than this halomul reads ({VERSION}): upgrade halomul"
                    )
                pick(self.name, [self.path.stem])
                yield file
        except InputError:
            raise
        except (OSError, KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
            raise InputError(f"the file is cut short or damaged ({error})") from None

    def header(self) -> Header:
        with self._open() as file:
            count = len(file["positions"])
            memory.require(400 * count, f"its {count:,} atoms")
            geometry = Geometry(
                _dataset(file, "positions", "f", (count, 3))[:].astype(float),
                _dataset(file, "cell", "f", (3, 3))[:].astype(float),
                _dataset(file, "pbc", "biu", (3,))[:].astype(bool),
                text.integers(_dataset(file, "numbers", "iu", (count,))[:], 0, HEAVIEST, "an atomic number"),
                bool(file.attrs.get("placed", True)),
                bool(file.attrs.get("gamma", False)),
            )
            heights, widths = (
                text.integers(_dataset(file, name, "iu", (count,))[:], 1, sizes.LARGEST, "a block size")
                for name in ("row_sizes", "column_sizes")
            )
            return Header(
                (int(heights.sum()), int(widths.sum())), geometry, heights, widths, folded=(geometry.gamma,) * 3
            )

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks:
        with self._open() as file:
            count, last_atom = len(file["i"]), len(atoms.geometry) - 1
            i, j = (_dataset(file, name, "iu", (count,)) for name in "ij")
            offsets = _dataset(file, "offsets", "iu", (count + 1,))
            values = _dataset(file, "values", "fc", (int(offsets[count]),))
            first, end = count * part // parts, count * (part + 1) // parts
            memory.require(100 * (end - first) + 2 * values.nbytes / parts, "its blocks")
            edges = offsets[first : end + 1].astype(np.int64)
            blocks = Blocks(
                text.integers(i[first:end], 0, last_atom, "an atom index"),
                text.integers(j[first:end], 0, last_atom, "an atom index"),
                _dataset(file, "shift", "i", (count, 3))[first:end].astype(np.int64),
                values[edges[0] : edges[-1]],
                atoms.heights,
                atoms.widths,
            )
            if (
                offsets[0] != 0
                or not np.array_equal(np.diff(edges), blocks.sizes)
                or len(blocks.values) != edges[-1] - edges[0]
            ):
                raise InputError("the file is damaged: its offsets do not match its block sizes")
            is_summed = np.full(3, bool(file.attrs.get("gamma", False)))
            return images.unfolded(atoms.geometry, blocks, is_summed, "The file holds only their sum")


def _dataset(file: Any, name: str, kinds: str, shape: tuple[int, ...]) -> Any:
    dataset = file[name]
    if getattr(dataset, "shape", None) != shape or dataset.dtype.kind not in kinds:
        raise InputError(f"the file is damaged: {name!r} is not an array of numbers of shape {shape}")
    return dataset


class _Sink(io.FileIO):
    """Keeps a failed write, such as on a full disk, from HDF5, which could then not even close the file."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


class Writer:
    """Takes the blocks a share at a time, so that nobody holds them all."""

    def __init__(self, path: Path, atoms: Atoms, dtype: np.dtype, blocks: int, values: int) -> None:
        import h5py

        self._raw = _Sink(path, "w+")
        self._file = file = h5py.File(self._raw, "w", libver=("v110", "v110"))  # metadata with checksums
        geometry = atoms.geometry
        # Only a sum over images needs version 2, so other files stay open to the releases that know version 1 alone.
        file.attrs.update(format=FORMAT, version=1, placed=geometry.placed)
        if geometry.gamma:
            file.attrs.update(version=2, gamma=True)
        whole: dict[str, Array] = {
            "positions": geometry.positions, "cell": geometry.cell, "pbc": geometry.pbc.astype(np.int8),
            "numbers": geometry.numbers, "row_sizes": atoms.heights, "column_sizes": atoms.widths,
        }  # fmt: skip
        for name, array in whole.items():
            file.create_dataset(name, data=array, fletcher32=True)
        for name, shape, kind in (
            ("i", (blocks,), np.int64), ("j", (blocks,), np.int64), ("shift", (blocks, 3), np.int64),
            ("offsets", (blocks + 1,), np.int64), ("values", (values,), dtype),
        ):  # fmt: skip
            chunk = (-(-shape[0] // (shape[0] // 65536 + 1)), *shape[1:])
            file.create_dataset(name, shape, kind, **({"chunks": chunk, "fletcher32": True} if shape[0] else {}))
        self._block = self._value = 0

    def append(self, blocks: Blocks) -> None:
        file, end = self._file, self._block + len(blocks)
        if len(blocks):
            for name in ("i", "j", "shift"):
                file[name][self._block : end] = getattr(blocks, name)
            file["offsets"][self._block + 1 : end + 1] = self._value + np.cumsum(blocks.sizes)
            file["values"][self._value : self._value + len(blocks.values)] = blocks.values
        self._block, self._value = end, self._value + len(blocks.values)
        self._raw.check()

    def close(self) -> None:
        with self._raw:
            self._file.close()
        self._raw.check()
