"""Our own matrix file. docs/formats.md describes it."""

import contextlib
import io
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shared import sizes
from shared.base import memory
from shared.base.arrays import Array
from shared.base.ending import last_of_all
from shared.base.errors import InputError, one_of
from shared.blocks import Blocks
from shared.formats import base, images, text
from shared.formats.base import Atoms, Header, pick
from shared.formats.elements import HEAVIEST
from shared.space.geometry import BYTES_PER_ATOM, Geometry, Space, Subset

FORMAT, VERSION = "halomul-matrix", 2
_BY_BLOCK = "i", "j", "shift", "offsets", "values"  # the arrays that grow with the blocks
_BY_ATOM = "positions", "numbers", "row_sizes", "column_sizes"
_ATOMS_IN_A_CHUNK = 8192  # which has one checksum, and so is read whole
_MISFIT = "the file is damaged: its offsets do not match its block sizes"


def library() -> Any:
    """h5py, made fit for a checkpoint at exit. By then it has taken its converters away, or would never do so."""
    import h5py

    if threading.current_thread() is threading.main_thread() and not threading.main_thread().is_alive():
        with contextlib.suppress(AttributeError):
            h5py._conv.unregister_converters()
            h5py._conv.register_converters()
            last_of_all(h5py._conv.unregister_converters)
    return h5py


class Outline(NamedTuple):
    """What a file says apart from its atoms and its blocks."""

    atoms: int
    cell: Subset  # with none of them
    facts: Header  # which has no count of orbitals


class Reader(base.Reader):
    IS_READ_IN_SHARES = True

    def __init__(self, path: Path, name: str | None) -> None:
        self.path, self.name = path, name

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        h5py = library()
        try:
            # Through a stream, HDF5 takes no lock, which cluster file systems often refuse. Nor does it
            # notice that the program has the same file open, and insist on the same settings.
            with text.seekable(self.path) as stream, h5py.File(stream, "r") as file:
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

    def outline(self) -> "Outline":
        with self._open() as file:
            cell = Subset(
                np.empty((0, 3)),
                _dataset(file, "cell", "f", (3, 3))[:].astype(float),
                _dataset(file, "pbc", "biu", (3,))[:].astype(bool),
                np.empty(0, np.int64),
                bool(file.attrs.get("placed", True)),
                bool(file.attrs.get("gamma", False)),
            )
            cell.check()
            if not len(file["positions"]):
                raise InputError("the structure has no atoms")
            overlap, electrons, unit = (file.attrs.get(name) for name in ("overlap", "electrons", "energy_unit"))
            facts = Header(
                (0, 0),
                energy_unit="" if unit is None else one_of("its energy_unit", str(unit), ("eV", "Ha", "Ry")),
                folded=(cell.gamma,) * 3,
                electrons=None if electrons is None else float(electrons),
                overlap=overlap if overlap in (None, "none") else str(self.path.parent / overlap),
            )
            return Outline(len(file["positions"]), cell, facts)

    def atoms(self, outline: "Outline", part: int, parts: int) -> Atoms:
        """Returns one of so many equal shares."""
        count = outline.atoms
        own = slice(count * part // parts, count * (part + 1) // parts)
        with self._open() as file:
            memory.require(BYTES_PER_ATOM * count / parts, f"its {count:,} atoms")
            share = replace(
                outline.cell,
                positions=_dataset(file, "positions", "f", (count, 3))[own].astype(float),
                numbers=text.integers(_dataset(file, "numbers", "iu", (count,))[own], 0, HEAVIEST, "an atomic number"),
            )
            share.check(own.start)
            heights, widths = (
                text.integers(_dataset(file, name, "iu", (count,))[own], 1, sizes.LARGEST, "a block size")
                for name in ("row_sizes", "column_sizes")
            )
            return Atoms(share, heights, widths)

    def header(self) -> Header:
        found = self.atoms(outline := self.outline(), 0, 1)
        own, heights, widths = found.geometry, found.heights, found.widths
        geometry = Geometry(own.positions, own.cell, own.pbc, own.numbers, own.placed, own.gamma)
        orbitals = int(heights.sum()), int(widths.sum())
        return replace(outline.facts, orbitals=orbitals, geometry=geometry, heights=heights, widths=widths)

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks:
        blocks, lengths, is_summed = self.unchecked_blocks(len(atoms.geometry), part, parts)
        blocks = fitted(blocks, lengths, atoms.heights, atoms.widths)
        return images.unfolded(atoms.geometry, blocks, np.full(3, is_summed), "The file holds only their sum")

    def unchecked_blocks(self, atoms: int, part: int, parts: int) -> tuple[Blocks, Array, bool]:
        """Returns a share that is yet to be `fitted`, the length of each, and whether they are sums over images."""
        with self._open() as file:
            count, last_atom = len(file["i"]), atoms - 1
            i, j = (_dataset(file, name, "iu", (count,)) for name in "ij")
            offsets = _dataset(file, "offsets", "iu", (count + 1,))
            values = _dataset(file, "values", "fc", (int(offsets[count]),))
            first, end = count * part // parts, count * (part + 1) // parts
            memory.require(100 * (end - first) + 2 * values.nbytes / parts, "its blocks")
            _check_pieces(file, first, end)
            edges = offsets[first : end + 1].astype(np.int64)
            blocks = Blocks(
                text.integers(i[first:end], 0, last_atom, "an atom index"),
                text.integers(j[first:end], 0, last_atom, "an atom index"),
                _dataset(file, "shift", "i", (count, 3))[first:end].astype(np.int64),
                values[edges[0] : edges[-1]],
                *np.empty((2, 0), np.int64),
            )
            if offsets[0] != 0 or len(blocks.values) != edges[-1] - edges[0]:
                raise InputError(_MISFIT)
            return blocks, np.diff(edges), bool(file.attrs.get("gamma", False))


def fitted(blocks: Blocks, lengths: Array, heights: Any, widths: Any) -> Blocks:
    """Gives blocks their sizes by atom."""
    blocks = replace(blocks, heights=heights, widths=widths)
    if not np.array_equal(lengths, blocks.sizes):
        raise InputError(_MISFIT)
    return blocks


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


def _check_pieces(file: Any, first: int, end: int) -> None:
    """The pieces that hold these blocks, in a file that has their checksums. Others leave that to HDF5's filter."""
    if "pieces" not in file:
        return
    pieces = _dataset(file, "pieces", "i", (len(file["pieces"]), 5))[:]
    if not np.array_equal(np.r_[0, pieces[:, 1]], np.r_[pieces[:, 0], len(file["i"])]):
        raise InputError("the file is damaged: its checksums do not cover its blocks")
    for *limits, expected in pieces[(pieces[:, 0] < end) & (pieces[:, 1] > first)].tolist():
        blocks, ends, values = slice(*limits[:2]), slice(limits[0] + 1, limits[1] + 1), slice(*limits[2:])
        arrays = [file[name][part] for name, part in zip(_BY_BLOCK, [blocks] * 3 + [ends, values], strict=True)]
        if _checksum(arrays) != expected:
            raise InputError(
                f"the file is damaged: blocks {limits[0]:,} to {limits[1] - 1:,} fail their checksum. If you have "
                "changed them yourself, delete the dataset 'pieces'"
            )


def _checksum(arrays: list[Array]) -> int:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(array.reshape(-1).view(np.uint8).data, checksum)
    return checksum


def create(path: Path, geometry: Space, dtype: np.dtype, totals: Array) -> dict[str, int]:
    """Makes room for the atoms, and for so many blocks, values and pieces. Returns the byte at which those start.

    Their arrays are contiguous, so that any process can fill in its part without HDF5.
    """
    h5py = library()
    (blocks, values, pieces), places = totals.tolist(), {}
    with _Sink(path, "w+") as raw, h5py.File(raw, "w", libver=("v110", "v110")) as file:  # metadata with checksums
        # Only a sum over images needs version 2, so other files stay open to the releases that know version 1 alone.
        file.attrs.update(format=FORMAT, version=1, placed=geometry.placed)
        if geometry.gamma:
            file.attrs.update(version=2, gamma=True)
        file.create_dataset("cell", data=geometry.cell, fletcher32=True)
        file.create_dataset("pbc", data=geometry.pbc.astype(np.int8), fletcher32=True)
        for name in _BY_ATOM:
            line, of_atom = ((3,), float) if name == "positions" else ((), np.int64)
            chunk = min(len(geometry), _ATOMS_IN_A_CHUNK), *line
            file.create_dataset(name, (len(geometry), *line), of_atom, chunks=chunk, fletcher32=True)
        for name, shape, kind in (
            ("i", (blocks,), np.int64), ("j", (blocks,), np.int64), ("shift", (blocks, 3), np.int64),
            ("offsets", (blocks + 1,), np.int64), ("pieces", (pieces, 5), np.int64), ("values", (values,), dtype),
        ):  # fmt: skip
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            places[name] = file.create_dataset(name, shape, kind, dcpl=settings).id.get_offset() or 0
    raw.check()
    return places


@contextlib.contextmanager
def adding_atoms(path: Path) -> Iterator[Callable[[tuple[int, list[Array]]], None]]:
    """Yields a function that takes a first atom, and the positions, elements, heights and widths from there on."""
    with _Sink(path, "r+") as raw, library().File(raw, "r+", libver=("v110", "v110")) as file:
        datasets = [file[name] for name in _BY_ATOM]

        def add(share: tuple[int, list[Array]]) -> None:
            for dataset, array in zip(datasets, share[1], strict=True):
                dataset[share[0] : share[0] + len(array)] = array

        yield add
    raw.check()


def encode(shares: Iterable[Blocks], places: dict[str, int], before: Array) -> Iterator[tuple[int, Array]]:
    """Bytes for a file that `create` made, each with where they go. So many blocks, values and pieces come before."""
    block, value, piece = before.tolist()
    for blocks in shares:
        names = blocks.i, blocks.j, blocks.shift, value + np.cumsum(blocks.sizes)
        arrays = [*(np.ascontiguousarray(array, np.int64) for array in names), blocks.values]
        firsts = 8 * block, 8 * block, 24 * block, 8 * (block + 1), value * blocks.values.itemsize
        for name, first, array in zip(_BY_BLOCK, firsts, arrays, strict=True):
            yield places[name] + first, array.reshape(-1).view(np.uint8)
        record = [block, block + len(blocks), value, value + len(blocks.values), _checksum(arrays)]
        yield places["pieces"] + 40 * piece, np.array(record, np.int64).view(np.uint8)
        block, value, piece = record[1], record[3], piece + 1
