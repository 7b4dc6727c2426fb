"""Getting a matrix out: as arrays, or as a file in which each rank writes its own rows."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from multiply.ranks.delivery import of_each_rank
from multiply.ranks.team import Team
from multiply.storage import algebra
from multiply.storage.distribution import Distribution
from multiply.storage.stored import Stored
from shared.base import memory
from shared.base.arrays import Array
from shared.base.errors import InputError, doubt, one_of
from shared.base.output import PathLike, check_writable, naming, replacing
from shared.blocks import Blocks
from shared.formats import conquest, dump, hdf5, market, siesta_density
from shared.formats.matrices import format_of
from shared.formats.programs import deeph
from shared.space.geometry import Geometry

if TYPE_CHECKING:
    from scipy import sparse

FORMATS = "deeph", "deeph-old"  # that no name chooses
WITH_TWO_SPINS = "conquest", "dm"
_GATHERED_COPIES, _INDEX_BYTES = 2, 8

Piece = tuple[int, Any]  # where in the file some bytes go, and the bytes


class _Output(NamedTuple):
    target: Path
    create: Callable[[Path, contextlib.ExitStack], Any]  # makes the scratch file, on rank 0
    pieces: Callable[[Any], Iterator[Piece]]  # this rank's, given what `create` returned
    complete: Callable[[Path], None] | None = None  # what all ranks then do to it, before they write their pieces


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


def kind_of(path: PathLike, given: str | None = None) -> str | None:
    """Returns the format of a file that is to be written."""
    if given is not None:
        return one_of("the format", given, FORMATS)
    return "dm" if Path(path).suffix.lower() == ".dm" else format_of(Path(path))


def check_target(
    distribution: Distribution, path: PathLike, is_complex: bool = False, given: str | None = None
) -> None:
    """Whatever can be known to be wrong before there is anything to write. It is collective."""
    kind = kind_of(path, given)
    whole = distribution.directory.whole() if kind == "conquest" else None
    with distribution.team.together():
        if distribution.team.rank == 0:
            _check_target(path, kind, whole, is_complex)


def _check_target(path: PathLike, kind: str | None, geometry: Geometry | None, is_complex: bool) -> None:
    """Takes the atoms if it is a CONQUEST dump."""
    if kind in (None, "siesta") or str(path).lower().endswith(".gz"):
        raise InputError(f"cannot write {path}: name it .h5, .mtx, .DM, or like a CONQUEST dump (Lmatrix2.i00)")
    if geometry is not None:
        if is_complex:
            raise InputError("a CONQUEST dump cannot hold complex values")
        if geometry.gamma:
            raise InputError("a CONQUEST dump keeps periodic images apart, and a Γ-only layout holds their sum")
        conquest.cell_lengths(geometry)
        stem, info = dump.paths(Path(path))
        check_writable(dump.rank_file(stem, 0))
        if not dump.joins_set(stem, info, geometry):
            check_writable(info)
    check_writable(path)


def _check_finite(a: Stored) -> None:
    for rows in a.pattern.row_ranges():
        first, end = a.pattern.table.offset[list(rows)]
        if not np.isfinite(a.values[first:end]).all():
            a.blocks(*rows).check_finite()


def write(spins: list[Stored], path: PathLike, given: str | None = None) -> None:
    distribution = spins[0].distribution
    team = distribution.team
    with team.together() as same:
        same["the path"] = str(path), len(spins), given
        kind = kind_of(path, given)
        if len(spins) > 1:
            if kind not in WITH_TWO_SPINS:
                raise InputError("only a CONQUEST dump holds two spins, or a .DM file: write each to a file of its own")
            both = spins[0].pattern.union(spins[1].pattern)
            spins = [algebra.copied(spin, both, spin.dtype) for spin in spins]
        for spin in spins:
            _check_finite(spin)
        if kind == "dm":
            _check_density(spins)
        is_complex = any(spin.dtype.kind == "c" for spin in spins)
    check_target(distribution, path, is_complex, given)
    if kind in ("dm", *FORMATS):
        return _write_gathered(spins, Path(path), kind)
    target, create, pieces, complete = {"hdf5": _hdf5, "market": _market, "conquest": _conquest}[str(kind)](
        spins, Path(path)
    )

    with contextlib.ExitStack() as files:

        def begin() -> tuple[Path, Any]:
            scratch = files.enter_context(replacing(target))
            return scratch, create(scratch, files)

        scratch, layout = team.from_first(begin)
        if complete:
            with naming(target):
                complete(scratch)
        # Ranks that do not share a file system with the first, or a pipe, leave the writing to it.
        if team.reduce(int(scratch.is_file() and os.access(scratch, os.W_OK)), "MIN"):
            with team.together(), naming(target), _filling(scratch, is_shared=team.size > 1) as put:
                for piece in pieces(layout):
                    put(piece)
        else:
            with team.together():
                put = files.enter_context(_filling(scratch)) if team.rank == 0 else print
            team.funnel(pieces(layout), put)
        with team.together():
            files.close()


def _check_density(spins: list[Stored]) -> None:
    rows, columns = spins[0].pattern.rows, spins[0].pattern.columns
    is_complex = any(spin.dtype.kind == "c" for spin in spins)
    if not rows.matches(columns) or (is_complex and (len(spins) > 1 or (rows.classes % 2).any())):
        raise InputError("a .DM file holds a square matrix: real for one spin or two, or complex for spinors")


def _write_gathered(spins: list[Stored], path: Path, kind: str) -> None:
    """Hands all the blocks to another library on rank 0, which writes the file."""
    team = spins[0].distribution.team
    size = team.reduce(sum(spin.pattern.value_count * (spin.dtype.itemsize + 8 * _INDEX_BYTES) for spin in spins))
    team.from_first(
        lambda: memory.require(int(size), f"gathering the matrix for {path}, which an .h5 file of ours avoids,")
    )
    shares = [team.collect(replace(spin.blocks(), heights=None, widths=None)) for spin in spins]

    def write_whole() -> None:
        heights, widths = np.asarray(spins[0].pattern.rows.sizes), np.asarray(spins[0].pattern.columns.sizes)
        whole = [replace(Blocks.joined(own), heights=heights, widths=widths) for own in shares]
        with replacing(path) as scratch:
            if kind == "dm":
                siesta_density.write(scratch, whole)
            else:
                deeph.write(scratch, whole[0], path, is_old=kind == "deeph-old")

    team.from_first(write_whole)


@contextlib.contextmanager
def _filling(path: Path, is_shared: bool = False) -> Iterator[Callable[[Piece], None]]:
    """Linux's NFS client rounds a write out to whole pages, over other nodes' bytes, unless the write is synchronous.

    Byte-range locks would prevent that too, but many clusters mount their file systems without them.
    """
    with open(os.open(path, os.O_WRONLY | (os.O_DSYNC if is_shared else 0)), "wb") as stream:

        def put(piece: Piece) -> None:
            if stream.seekable():
                stream.seek(piece[0])
            stream.write(piece[1])

        yield put
        stream.flush()
        if path.is_file():
            os.fsync(stream.fileno())


def _before_and_in_all(team: Team, own: list[int]) -> tuple[Array, Array]:
    """The sums of these counts over the earlier ranks, and over all."""
    counts = of_each_rank(team, own)
    return counts[: team.rank].sum(axis=0), counts.sum(axis=0)


def _hdf5(spins: list[Stored], path: Path) -> _Output:
    (matrix,), pattern, team = spins, spins[0].pattern, spins[0].distribution.team
    given, ranges = matrix.distribution.directory.given, [*pattern.row_ranges()]
    before, totals = _before_and_in_all(team, [len(pattern), pattern.value_count, len(ranges)])

    def own_atoms() -> Iterator[tuple[int, list[Array]]]:
        if given.among is team or team.rank == 0:
            sizes = (side.sizes.in_slice(given.first) for side in (pattern.rows, pattern.columns))
            yield given.first, [given.share.positions, given.kinds.elements[given.kinds.in_slice], *sizes]

    def add_atoms(scratch: Path) -> None:
        """They pass through rank 0 slice by slice, as only HDF5 can give them their checksums."""
        with contextlib.ExitStack() as file:
            with team.together():
                add = file.enter_context(hdf5.adding_atoms(scratch)) if team.rank == 0 else print
            team.funnel(own_atoms(), add)
            with team.together():
                file.close()

    return _Output(
        path,
        lambda scratch, _: hdf5.create(scratch, matrix.distribution.geometry, matrix.dtype, totals),
        lambda places: hdf5.encode((matrix.blocks(*rows) for rows in ranges), places, before),
        add_atoms,
    )


def _after_header(team: Team, path: Path, header: bytes, parts: Callable[[], Iterator[bytes]]) -> _Output:
    """Describes a file of a header and then each rank's bytes. They are made twice, first for their length."""
    with team.together():
        length = sum(map(len, parts())) + len(header) * (team.rank == 0) if team.rank < team.size - 1 else 0
    (before,), _ = _before_and_in_all(team, [length])

    def pieces(_: None) -> Iterator[Piece]:
        place = int(before)
        for part in itertools.chain([header] if team.rank == 0 else [], parts()):
            yield place, part
            place += len(part)

    return _Output(path, lambda scratch, _: None if scratch.exists() else scratch.touch(), pieces)


def _market(spins: list[Stored], path: Path) -> _Output:
    team, pattern = spins[0].distribution.team, spins[0].pattern

    def folded() -> Iterator[Any]:
        return (spins[0].blocks(*rows).folded(np.zeros(3)) for rows in pattern.row_ranges())

    entries, values = team.reduce([sum(part.nnz for part in folded()), pattern.value_count])
    if entries < values and team.rank == 0:
        doubt(f"{path} holds the sum over periodic images, which is the matrix at k = 0; an .h5 file keeps them apart")
    header = market.encode_header((pattern.rows.sizes.sum(), pattern.columns.sizes.sum()), entries, spins[0].dtype)
    return _after_header(team, path, header, lambda: map(market.encode_entries, folded()))


def _conquest(spins: list[Stored], path: Path) -> _Output:
    """One binary file with all the rows, which CONQUEST shares out among however many ranks it has."""
    distribution, pattern = spins[0].distribution, spins[0].pattern
    geometry, table, (stem, info) = distribution.directory.whole(), pattern.table, dump.paths(path)
    own = np.column_stack([table.heights, np.diff(table.start), np.diff(table.offset) // table.heights])
    heights, blocks, widths = np.concatenate(distribution.team.collect(own)).T
    atoms, header = pattern.rows.primary_atoms, dump.encode_header(heights, blocks, widths, len(spins))

    def rows() -> Iterator[bytes]:
        for first, end in pattern.row_ranges():
            yield dump.encode_rows(geometry, atoms[first:end], [spin.blocks(first, end) for spin in spins])

    output = _after_header(distribution.team, dump.rank_file(stem, 0), header, rows)

    def create(scratch: Path, files: contextlib.ExitStack) -> None:
        if not dump.joins_set(stem, info, geometry):
            text = dump.encode_info(geometry, distribution.geometry.grid, int(info.suffix[2:]))
            files.enter_context(replacing(info)).write_text(text)
        output.create(scratch, files)

    return output._replace(create=create)
