"""Writing a distributed matrix. Rank 0 writes, about a million values of each rank's rows at a time."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from multiply.layout import Layout
from multiply.storage.pattern import Pattern
from shared.base.arrays import Array
from shared.base.errors import InputError, doubt
from shared.base.output import PathLike, check_writable, replacing
from shared.blocks import Blocks
from shared.formats import conquest, dump, hdf5, market
from shared.formats.base import Atoms
from shared.formats.matrices import format_of
from shared.space.geometry import Geometry

# Opens a format on rank 0 given a scratch file, and returns what takes the pieces.
Opener = Callable[[Path, contextlib.ExitStack], Callable[[Any], object]]


def check_target(path: PathLike, geometry: Geometry, is_complex: bool = False) -> None:
    """Whatever can be known to be wrong before there is anything to write."""
    kind = format_of(Path(path))
    if kind not in ("hdf5", "market", "conquest") or str(path).lower().endswith(".gz"):
        raise InputError(f"cannot write {path}: name it .h5, .mtx, or like a CONQUEST dump (Lmatrix2.i00)")
    if kind == "conquest":
        if is_complex:
            raise InputError("a CONQUEST dump cannot hold complex values")
        conquest.cell_lengths(geometry)
        dump.check_set(*dump.paths(Path(path)), geometry)
    check_writable(path)


def write(layout: Layout, pattern: Pattern, spins: list[Array], path: PathLike) -> None:
    team = layout._team
    with team.together() as same:
        same["the path"] = str(path), len(spins)
        kind = format_of(Path(path))
        if len(spins) > 1 and kind != "conquest":
            raise InputError("only a CONQUEST dump holds two spins: write each to a file of its own")
        if not all(
            np.isfinite(values[first : first + (1 << 20)]).all()
            for values in spins
            for first in range(0, len(values), 1 << 20)
        ):
            for values in spins:
                pattern.blocks(values).check_finite()
        if team.rank == 0:
            check_target(path, layout._system.geometry, any(values.dtype.kind == "c" for values in spins))
    target, pieces, opener = {"hdf5": _hdf5, "market": _market, "conquest": _conquest}[str(kind)](
        layout, pattern, spins, Path(path)
    )

    with contextlib.ExitStack() as files:
        with team.together():
            consume = opener(files.enter_context(replacing(target)), files) if team.rank == 0 else print
        team.funnel(pieces, consume)
        with team.together():
            files.close()


def _hdf5(layout: Layout, pattern: Pattern, spins: list[Array], path: Path) -> tuple[Path, Iterator[Any], Opener]:
    atoms = Atoms(layout._system.geometry, pattern.rows.sizes, pattern.columns.sizes)
    totals = layout._team.reduce([len(pattern), pattern.value_count]).tolist()

    def opener(scratch: Path, files: contextlib.ExitStack) -> Callable[[Blocks], None]:
        writer = files.enter_context(contextlib.closing(hdf5.Writer(scratch, atoms, spins[0].dtype, *totals)))
        return lambda blocks: writer.append(replace(blocks, heights=atoms.heights, widths=atoms.widths))

    nothing = np.empty(0)  # rank 0 has the sizes already
    return (
        path,
        (replace(pattern.blocks(spins[0], *rows), heights=nothing, widths=nothing) for rows in pattern.row_ranges()),
        opener,
    )


def _stream(header: bytes) -> Opener:
    def opener(scratch: Path, files: contextlib.ExitStack) -> Callable[[bytes], object]:
        stream = files.enter_context(scratch.open("wb"))
        stream.write(header)
        return stream.write

    return opener


def _market(layout: Layout, pattern: Pattern, spins: list[Array], path: Path) -> tuple[Path, Iterator[Any], Opener]:
    def folded() -> Iterator[Any]:
        return (pattern.blocks(spins[0], *rows).folded(np.zeros(3)) for rows in pattern.row_ranges())

    entries, values = layout._team.reduce([sum(part.nnz for part in folded()), pattern.value_count])
    if entries < values and layout.rank == 0:
        doubt(f"{path} holds the sum over periodic images, which is the matrix at k = 0; an .h5 file keeps them apart")
    header = market.encode_header((pattern.rows.sizes.sum(), pattern.columns.sizes.sum()), entries, spins[0].dtype)
    return path, map(market.encode_entries, folded()), _stream(header)


def _conquest(layout: Layout, pattern: Pattern, spins: list[Array], path: Path) -> tuple[Path, Iterator[Any], Opener]:
    """One binary file with all the rows, which CONQUEST shares out among however many ranks it has."""
    geometry, table, (stem, info) = layout._system.geometry, pattern.table, dump.paths(path)
    own = np.column_stack([table.heights, np.diff(table.start), np.diff(table.offset) // table.heights])
    heights, blocks, widths = np.concatenate(layout._team.gather(own)).T
    atoms = pattern.rows.primary_atoms

    def opener(scratch: Path, files: contextlib.ExitStack) -> Callable[[bytes], object]:
        files.enter_context(replacing(info)).write_text(dump.encode_info(geometry, layout.grid, int(info.suffix[2:])))
        return _stream(dump.encode_header(heights, blocks, widths, len(spins)))(scratch, files)

    pieces = (
        dump.encode_rows(geometry, atoms[first:end], [pattern.blocks(values, first, end) for values in spins])
        for first, end in pattern.row_ranges()
    )
    return dump.rank_file(stem, 0), pieces, opener
