"""Getting a matrix out: as arrays, or as a file that rank 0 writes a million values at a time."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from multiply.storage import algebra
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.base.output import PathLike, check_writable, replacing
from shared.blocks import Blocks
from shared.formats import conquest, dump, hdf5, market
from shared.formats.base import Atoms
from shared.formats.matrices import format_of
from shared.space.geometry import Geometry

if TYPE_CHECKING:
    from scipy import sparse

_GATHERED_COPIES, _INDEX_BYTES = 2, 8

# Opens a format on rank 0 given a scratch file, and returns what takes the pieces.
Opener = Callable[[Path, contextlib.ExitStack], Callable[[Any], object]]


def to_user(a: Stored) -> tuple[Array, Array, Array, Array | list[Array]]:
    pattern, values = a.pattern, a.values.copy()
    i, j, shift = pattern.named()
    if len(pattern.rows.classes) == len(pattern.columns.classes) == 1:
        return i, j, shift, values.reshape(len(i), pattern.rows.classes[0], pattern.columns.classes[0])
    pieces, heights = np.split(values, pattern.block_offsets()[1:-1]), pattern.rows.sizes[i]
    return i, j, shift, [piece.reshape(height, -1) for piece, height in zip(pieces, heights, strict=False)]


def to_scipy(a: Stored, k: Array, gather: bool) -> "sparse.csr_array":
    from scipy import sparse

    team = a.distribution.team
    values = int(team.reduce(a.pattern.value_count)) if gather else a.pattern.value_count
    with team.together():
        size = (_GATHERED_COPIES * values + a.pattern.value_count) * (a.dtype.itemsize + _INDEX_BYTES)
        memory.require(size, "the whole matrix on every rank, which gather=False avoids," if gather else "these rows")
        own = a.blocks().folded(k)
    if not gather or team.size == 1:
        return own
    entries = own.tocoo()  # a row pointer would be as long on every rank as the whole matrix's
    shares = team.collect((entries.data, entries.row, entries.col))

    def whole() -> "sparse.csr_array":
        data, rows, columns = map(np.concatenate, zip(*shares, strict=True))
        shares.clear()
        return sparse.csr_array((data, (rows, columns)), own.shape)

    return team.from_first(whole)


def check_target(path: PathLike, geometry: Geometry, is_complex: bool = False) -> None:
    """Whatever can be known to be wrong before there is anything to write."""
    kind = format_of(Path(path))
    if kind not in ("hdf5", "market", "conquest") or str(path).lower().endswith(".gz"):
        raise InputError(f"cannot write {path}: name it .h5, .mtx, or like a CONQUEST dump (Lmatrix2.i00)")
    if kind == "conquest":
        if is_complex:
            raise InputError("a CONQUEST dump cannot hold complex values")
        if geometry.gamma:
            raise InputError("a CONQUEST dump keeps periodic images apart, and a Γ-only layout holds their sum")
        conquest.cell_lengths(geometry)
        dump.check_set(*dump.paths(Path(path)), geometry)
    check_writable(path)


def _check_finite(a: Stored) -> None:
    for rows in a.pattern.row_ranges():
        first, end = a.pattern.table.offset[list(rows)]
        if not np.isfinite(a.values[first:end]).all():
            a.blocks(*rows).check_finite()


def write(spins: list[Stored], path: PathLike) -> None:
    distribution = spins[0].distribution
    team = distribution.team
    with team.together() as same:
        same["the path"] = str(path), len(spins)
        kind = format_of(Path(path))
        if len(spins) > 1:
            if kind != "conquest":
                raise InputError("only a CONQUEST dump holds two spins: write each to a file of its own")
            both = spins[0].pattern.union(spins[1].pattern)
            spins = [algebra.copied(spin, both, spin.dtype) for spin in spins]
        for spin in spins:
            _check_finite(spin)
        if team.rank == 0:
            check_target(path, distribution.geometry, any(spin.dtype.kind == "c" for spin in spins))
    target, pieces, opener = {"hdf5": _hdf5, "market": _market, "conquest": _conquest}[str(kind)](spins, Path(path))

    with contextlib.ExitStack() as files:
        with team.together():
            consume = opener(files.enter_context(replacing(target)), files) if team.rank == 0 else print
        team.funnel(pieces, consume)
        with team.together():
            files.close()


def _hdf5(spins: list[Stored], path: Path) -> tuple[Path, Iterator[Any], Opener]:
    distribution, pattern = spins[0].distribution, spins[0].pattern
    atoms = Atoms(distribution.geometry, pattern.rows.sizes, pattern.columns.sizes)
    totals = distribution.team.reduce([len(pattern), pattern.value_count]).tolist()

    def opener(scratch: Path, files: contextlib.ExitStack) -> Callable[[Blocks], None]:
        writer = files.enter_context(contextlib.closing(hdf5.Writer(scratch, atoms, spins[0].dtype, *totals)))
        return lambda blocks: writer.append(replace(blocks, heights=atoms.heights, widths=atoms.widths))

    nothing = np.empty(0)  # rank 0 has the sizes already
    return (
        path,
        (replace(spins[0].blocks(*rows), heights=nothing, widths=nothing) for rows in pattern.row_ranges()),
        opener,
    )


def _stream(header: bytes) -> Opener:
    def opener(scratch: Path, files: contextlib.ExitStack) -> Callable[[bytes], object]:
        stream = files.enter_context(scratch.open("wb"))
        stream.write(header)
        return stream.write

    return opener


def _market(spins: list[Stored], path: Path) -> tuple[Path, Iterator[Any], Opener]:
    distribution, pattern = spins[0].distribution, spins[0].pattern

    def folded() -> Iterator[Any]:
        return (spins[0].blocks(*rows).folded(np.zeros(3)) for rows in pattern.row_ranges())

    entries, values = distribution.team.reduce([sum(part.nnz for part in folded()), pattern.value_count])
    if entries < values and distribution.team.rank == 0:
        doubt(f"{path} holds the sum over periodic images, which is the matrix at k = 0; an .h5 file keeps them apart")
    header = market.encode_header((pattern.rows.sizes.sum(), pattern.columns.sizes.sum()), entries, spins[0].dtype)
    return path, map(market.encode_entries, folded()), _stream(header)


def _conquest(spins: list[Stored], path: Path) -> tuple[Path, Iterator[Any], Opener]:
    """One binary file with all the rows, which CONQUEST shares out among however many ranks it has."""
    distribution, pattern = spins[0].distribution, spins[0].pattern
    geometry, table, (stem, info) = distribution.geometry, pattern.table, dump.paths(path)
    own = np.column_stack([table.heights, np.diff(table.start), np.diff(table.offset) // table.heights])
    heights, blocks, widths = np.concatenate(distribution.team.collect(own)).T
    atoms = pattern.rows.primary_atoms

    def opener(scratch: Path, files: contextlib.ExitStack) -> Callable[[bytes], object]:
        files.enter_context(replacing(info)).write_text(
            dump.encode_info(geometry, distribution.domain.partitions.grid, int(info.suffix[2:]))
        )
        return _stream(dump.encode_header(heights, blocks, widths, len(spins)))(scratch, files)

    pieces = (
        dump.encode_rows(geometry, atoms[first:end], [spin.blocks(first, end) for spin in spins])
        for first, end in pattern.row_ranges()
    )
    return dump.rank_file(stem, 0), pieces, opener
