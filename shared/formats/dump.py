"""CONQUEST's matrix dumps: `<name>matrix2.i<II>.p<RRRRRR>`, one per rank, and `InfoGlobal.i<II>`.

Text and binary files hold the same sequence of numbers. A binary file wraps each Fortran record in
its length, so it is first reduced to that sequence, and one parser serves both.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shared import sizes
from shared.base.arrays import Array, ranges, run_totals, starts
from shared.base.errors import InputError, LineError
from shared.base.output import note_input
from shared.blocks import Blocks
from shared.formats import base, conquest, text
from shared.formats.base import Atoms, Header, pick
from shared.space.geometry import Geometry
from shared.space.partitions import Grid

NAME = re.compile(r"(\w*matrix2)\.i(\d\d)(\.p\d{6})?")
SPINS = ["up", "down"]


def paths(path: Path) -> tuple[Path, Path]:
    """The rank files' common stem, and the set's InfoGlobal."""
    match = NAME.fullmatch(path.name)
    assert match
    return path.with_name(f"{match[1]}.i{match[2]}"), path.with_name(f"InfoGlobal.i{match[2]}")


def rank_file(stem: Path, number: int) -> Path:
    return stem.with_name(f"{stem.name}.p{number:06d}")


def read_info(path: Path) -> tuple[Geometry, int]:
    """The atoms, and how many rank files there are."""
    with text.reading(path):
        lines = text.plain_numbers(text.read_text(path)).strip().split("\n")
        count, ranks = text.integers(text.table(lines[1:2], 2, 1, 2)[0], 1, 2**30, "the number of atoms or ranks")
        lengths = text.table(lines[3:4], 4, 1, 3)[0]
        at, owners = 4, 0
        while owners < count and at < len(lines):
            owners, at = owners + len(lines[at].split()), at + 1
        rows = text.table(lines[at + 1 : at + 1 + count], at + 2, count, 4)
        if not np.array_equal(rows[:, 0], np.arange(1, count + 1)) or len(lines) <= at + 1 + count:
            raise InputError("the list of atoms is cut short or out of order")
        cell = np.diag(lengths) * conquest.BOHR
        return Geometry(rows[:, 1:] * conquest.BOHR, cell, np.ones(3, bool), np.zeros(count, np.int64)), int(ranks)


def _records(heights: Array, blocks: Array, widths: Array, spins: int) -> tuple[Array, Array]:
    """The length in 4-byte words of each record of the rows, and whether it holds reals."""
    ones = np.ones_like(blocks)
    repeats = np.column_stack([ones, 2 * ones, blocks, spins * heights * widths]).ravel()
    return (
        np.repeat(np.column_stack([ones, blocks, 6 * ones, 2 * ones]).ravel(), repeats),
        np.repeat(np.tile([False, False, True, True], len(blocks)), repeats),
    )


def _row_header(numbers: Array) -> tuple[Array, Array, Array, int]:
    rows = text.integers(numbers[1:2], 0, 2**30, "the number of rows")
    if not len(rows) or len(numbers) < 3 * rows[0] + 3:
        raise InputError("the file is cut short in its header")
    heights, blocks, widths = text.integers(numbers[2 : 2 + 3 * rows[0]], 0, 2**30, "a row's size").reshape(3, -1)
    text.integers(heights, 1, sizes.LARGEST, "a block's height")
    return heights, blocks, widths, text.integers(numbers[2 + 3 * rows[0] :][:1], 1, 2, "the number of spins").item()


def _check_length(found: int, expected: float) -> None:
    if found != expected:
        raise InputError("the file is cut short" if found < expected else "the file is longer than its header says")


def _binary_numbers(data: bytes) -> Array:
    words = np.frombuffer(data, "<i4", len(data) // 4)
    rows = int(words[2]) if len(words) > 2 else 0
    if not 0 <= 3 * rows <= len(words) - 13:
        raise InputError("the file is cut short in its header")
    lengths = np.array([2, rows, rows, rows, 1])
    head = words[ranges(starts(lengths + 2)[:-1] + 1, lengths)]
    heights, blocks, widths, spins = _row_header(head)
    _check_length(len(words), 3 * rows + 13 + (7 + 10.0 * blocks + 4.0 * spins * heights * widths).sum())
    row_lengths, row_reals = _records(heights, blocks, widths, spins)
    lengths, is_real = np.r_[lengths, row_lengths], np.r_[[False] * 5, row_reals]
    edges = starts(lengths + 2)
    if not (np.array_equal(words[edges[:-1]], 4 * lengths) and np.array_equal(words[edges[1:] - 1], 4 * lengths)):
        raise InputError("the file is damaged: its Fortran record lengths are wrong")
    real_slots = np.repeat(is_real, np.where(is_real, lengths // 2, lengths))
    numbers = np.empty(len(real_slots))
    numbers[real_slots] = words[ranges(edges[:-1][is_real] + 1, lengths[is_real])].view("<f8")
    numbers[~real_slots] = words[ranges(edges[:-1][~is_real] + 1, lengths[~is_real])]
    return numbers


def _numbers(path: Path) -> Array:
    data = text.read_bytes(path)
    if data.startswith(b"\x08\0\0\0"):
        return _binary_numbers(data)
    content = text.plain_numbers(text.decode(data))
    try:
        return np.array(content.split(), float)
    except ValueError:
        bad = next(match for match in re.finditer(r"\S+", content) if not text.is_number(match[0]))
        raise LineError(f"line {text.line_at(content, bad.start())}: {bad[0][:40]!r} is not a number") from None


class _RankFile:
    def __init__(self, path: Path, count: int) -> None:
        self.numbers = numbers = _numbers(path)
        self.heights, self.blocks, self.row_widths, self.spins = heights, blocks, widths, spins = _row_header(numbers)
        _check_length(len(numbers), 3 * len(blocks) + 3 + (1 + 5.0 * blocks + 1.0 * spins * heights * widths).sum())
        self.first = first = 3 * len(blocks) + 3 + starts(1 + 5 * blocks + spins * heights * widths)[:-1]
        self.rows = text.integers(numbers[first], 1, count, "a row's atom id") - 1
        self.widths = text.integers(numbers[ranges(first + 1, blocks)], 1, sizes.LARGEST, "a block's width")
        self.j = text.integers(numbers[ranges(first + 1 + blocks, blocks)], 1, count, "a block's atom id") - 1
        if not np.array_equal(run_totals(self.widths, blocks), widths):
            raise InputError("the file is damaged: block widths do not add up to their rows' widths")

    def spin(self, spin: int, atoms: Atoms) -> Blocks:
        if not np.array_equal(atoms.widths[self.j], self.widths):
            raise InputError("the file is damaged: an atom's blocks differ in width")
        i, per_spin = np.repeat(self.rows, self.blocks), self.heights * self.row_widths
        fractional = atoms.geometry.positions / np.diag(atoms.geometry.cell)
        with np.errstate(all="ignore"):
            shift = (
                fractional[i]
                - fractional[self.j]
                - self.numbers[ranges(self.first + 1 + 2 * self.blocks, 3 * self.blocks)].reshape(-1, 3)
            )
            if not (np.abs(shift - np.rint(shift)) < 1e-4).all() or np.abs(shift).max(initial=0) > 1e6:
                raise InputError(
                    "its separations do not fit the positions in InfoGlobal: the two come from different runs or steps"
                )
        values = self.numbers[ranges(self.first + 1 + 5 * self.blocks + spin * per_spin, per_spin)]
        blocks = Blocks(i, self.j, np.rint(shift).astype(np.int64), values, atoms.heights, atoms.widths)
        return replace(blocks, values=values[blocks.column_major()])


class Survey(NamedTuple):
    """What a matrix's header needs of one rank file."""

    rows: Array
    heights: Array
    columns: Array
    widths: Array
    spins: int


def survey(path: Path, atoms: int) -> Survey:
    with text.reading(path):
        file = _RankFile(path, atoms)
    columns, first = np.unique(file.j, return_index=True)
    return Survey(file.rows, file.heights, columns, file.widths[first], file.spins)


def rank_files(path: Path, ranks: int) -> list[Path]:
    stem = paths(path)[0]
    first = 0 if rank_file(stem, 0).exists() or not rank_file(stem, ranks).exists() else 1
    return [rank_file(stem, first + rank) for rank in range(min(ranks, 10**6))]


class Reader(base.Reader):
    IS_READ_IN_SHARES = True

    def __init__(self, path: Path, name: str | None) -> None:
        self.path, self.info, self.name = path, paths(path)[1], name
        self.files: list[Path] = []

    def files_of(self, part: int, parts: int) -> list[Path]:
        return self.files[part::parts]

    def header(self, surveys: dict[Path, Survey] | None = None) -> Header:
        """The `surveys` are of files that other processes have read on this one's behalf."""
        geometry, ranks = read_info(self.info)
        self.files = rank_files(self.path, ranks)
        heights, widths, seen = np.zeros((3, len(geometry)), np.int64)
        for path in self.files:
            note_input(path)  # though another rank may have read it
            file = (surveys or {}).get(path) or survey(path, len(geometry))
            heights[file.rows], widths[file.columns] = file.heights, file.widths
            np.add.at(seen, file.rows, 1)
        if len(wrong := np.flatnonzero(seen != 1)):
            raise InputError(
                f"the row of atom id {wrong[0] + 1} occurs {seen[wrong[0]]} times in the {ranks} files that "
                f"{self.info.name} announces"
            )
        widths = np.where(widths > 0, widths, heights)
        shape = int(heights.sum()), int(widths.sum())
        overlap = str(self.path.with_name("S" + self.path.name[1:])) if self.path.name.startswith("H") else None
        electrons = conquest.electrons_beside(self.path, len(geometry)) if overlap else None
        header = Header(shape, geometry, heights, widths, 2 // file.spins, "Ha", file.spins)
        moment = conquest.fixed_moment_beside(self.path) if overlap and file.spins == 2 else None
        return replace(header, overlap=overlap, electrons=electrons, moment=moment)

    def blocks(self, atoms: Atoms, part: int, parts: int) -> Blocks | None:
        shares = []
        for path in self.files[part::parts]:
            with text.reading(path):
                file = _RankFile(path, len(atoms.geometry))
                shares.append(file.spin(SPINS.index(pick(self.name, SPINS[: file.spins])), atoms))
        return Blocks.joined(shares) if shares else None


def _framed(lengths: Array, is_real: Array, integers: Array, reals: Array) -> bytes:
    edges = starts(lengths + 2)
    words = np.empty(edges[-1], "<i4")
    words[edges[:-1]] = words[edges[1:] - 1] = 4 * lengths
    words[ranges(edges[:-1][~is_real] + 1, lengths[~is_real])] = integers
    words[ranges(edges[:-1][is_real] + 1, lengths[is_real])] = reals.astype("<f8").view("<i4")
    return words.tobytes()


def _interleaved(*runs: tuple[Array, Array]) -> Array:
    """Each argument is (values, how many belong to each row). Lays them out row by row."""
    counts = np.column_stack([count for _, count in runs])
    first = starts(counts.ravel())[:-1].reshape(counts.shape)
    result = np.empty(counts.sum(), runs[0][0].dtype)
    for n, (values, count) in enumerate(runs):
        result[ranges(first[:, n], count)] = values
    return result


def encode_header(heights: Array, blocks: Array, widths: Array, spins: int) -> bytes:
    """The start of a binary file that holds every row."""
    lengths = np.array([2, len(blocks), len(blocks), len(blocks), 1])
    return _framed(lengths, np.zeros(5, bool), np.r_[1, len(blocks), heights, blocks, widths, spins], np.empty(0))


def encode_rows(geometry: Geometry, rows: Array, spins: list[Blocks]) -> bytes:
    """The records of these rows. The blocks come row by row in the same order, alike for each spin."""
    first = spins[0]
    counts = np.bincount(first.i, minlength=len(geometry))[rows]
    heights, widths = first.heights[rows], run_totals(first.widths[first.j], counts)
    vectors = -geometry.separations(first.i, first.j, first.shift) / np.diag(geometry.cell)
    order = np.argsort(first.column_major())
    integers = _interleaved((rows + 1, np.ones_like(rows)), (first.widths[first.j], counts), (first.j + 1, counts))
    reals = _interleaved((vectors.ravel(), 3 * counts), *((spin.values[order], heights * widths) for spin in spins))
    return _framed(*_records(heights, counts, widths, len(spins)), integers, reals)


def encode_info(geometry: Geometry, grid: Grid, set_number: int) -> str:
    """InfoGlobal for a set of single-file matrices. CONQUEST reads the atom lines by fixed columns."""
    count = len(geometry)
    rows = np.column_stack([np.arange(1, count + 1), conquest.wrapped(geometry)[0]])
    return (
        " F F   = flag_velocity, flag_MDstep\n"
        f"{count:12d}{1:12d}  # of atoms, # of process\n"
        f"{grid[0]:12d}{grid[1]:12d}{grid[2]:12d}  npcellx,y,z\n"
        f"{''.join(f'{length:25.15f}' for length in conquest.cell_lengths(geometry))} rcellx,y,z\n"
        f"{' 1' * count}\n"
        f"{0:12d}   MD step\n"
        + "     %8d   %22.13E%22.13E%22.13E\n" * count % tuple(rows.ravel().tolist())
        + f"{set_number:12d}  = index_local in dump_InfoMatGlobal\n"
    )


def joins_set(stem: Path, info: Path, geometry: Geometry) -> bool:
    """Whether other matrices have this InfoGlobal, which then stays. Raises if it would not do for this one too."""
    others = [file for file in info.parent.glob(f"*matrix2{info.suffix}.p??????") if file.stem != stem.name]
    if is_shared := bool(others) and info.exists():
        theirs, ranks = read_info(info)
        ours = conquest.wrapped(geometry)[0] * conquest.BOHR
        if ranks != 1 or len(theirs) != len(ours) or not np.allclose(theirs.positions, ours, rtol=0, atol=1e-6):
            raise InputError(
                f"replacing {info} would make {min(others).name} unreadable: write to another folder or set number"
            )
    return is_shared
