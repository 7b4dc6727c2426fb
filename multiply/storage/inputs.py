"""From blocks that users and files give, in any order and on any rank, to a pattern and its values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from multiply.storage.assembly import Route, assemble_own
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import AnySizes, Distribution
from multiply.storage.kernels.blockwise import copy_blocks
from multiply.storage.kernels.placing import Sources
from multiply.storage.kinds import BlockSizes
from multiply.storage.opening import check_copies, opened_on_first
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Scattered, Stored
from shared import sizes
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.base.errors import FileError, InputError
from shared.base.output import PathLike
from shared.blocks import Blocks, block_name, cells_apart, images_between_wrapped
from shared.formats import hdf5, market, text
from shared.formats.base import Atoms
from shared.formats.elements import HEAVIEST
from shared.formats.matrices import MatrixFile, OpenFiles
from shared.sizes import DTYPES, checked_dtype
from shared.space import sites

Sizes = tuple[AnySizes, AnySizes]  # of rows and of columns


def common_dtype(distribution: Distribution, values: Array) -> np.dtype:
    """A rank with no blocks has no say, unless none has any."""
    votes = np.zeros((2, len(DTYPES)), np.int64)
    votes[int(len(values) == 0), DTYPES.index(values.dtype.name)] = 1
    full, empty = distribution.team.reduce(votes)
    return np.result_type(*(name for name, count in zip(DTYPES, full if full.any() else empty, strict=True) if count))


def as_floats(values: Array) -> Array:
    if values.dtype.kind not in "biufc":
        raise InputError(f"blocks must hold numbers, not {values.dtype}")
    return np.ascontiguousarray(values, checked_dtype(values.dtype if values.dtype.kind in "fc" else float))


def _summed_if_gamma(stored: Stored) -> Stored:
    pattern = stored.pattern
    if not stored.distribution.geometry.gamma or not sites.farthest(pattern.halo):
        return stored
    coo = CooBlocks.of(stored)
    unshifted = replace(coo, keys=sites.keys(sites.places(coo.keys)))
    return assemble_own(unshifted, stored.distribution, pattern.rows, pattern.columns, stored.dtype)


def from_list(distribution: Distribution, blocks: Blocks) -> Stored:
    with distribution.learning():
        distribution.directory.learn(blocks.i, blocks.j)
        images = images_between_wrapped(distribution.geometry, blocks.i, blocks.j, blocks.shift)
        rows, columns, values = (
            distribution.blocking(blocks.heights),
            distribution.blocking(blocks.widths),
            as_floats(blocks.values),
        )
    values = np.require(values, common_dtype(distribution, values), ["C", "A", "W"])
    route = Route(distribution, rows, columns, rows.places(blocks.i), sites.keys(columns.places(blocks.j), images))
    with distribution.team.together():
        if len(repeated := route.assembly.repeated()):
            i, j, shift = (array[repeated[0]] for array in route.assembly.pattern.named())
            raise InputError(f"duplicate {block_name(i, j, shift)}: each block must be given once, by one rank")
    stored = route(distribution, Sources.within(values, starts(blocks.sizes)[:-1]), values.dtype)
    with distribution.team.together():
        stored = _summed_if_gamma(stored)
    if not isinstance(stored, Scattered):  # which would have to move its blocks to find their norms again
        stored.known_norms = None  # they would take as much memory as blocks of one value do
    return stored


def indices(name: str, given: ArrayLike, shape: tuple[int, ...], low: int, high: int) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.size == 0 and shape[0] == 0:
        return np.empty(shape, np.int64)
    if array.shape != shape or array.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be whole numbers of shape {shape}, one for each block or entry, not {array.dtype} of shape "
            f"{array.shape}"
        )
    return text.integers(array, low, high, f"each entry of {name}")


def _flattened(blocks: Any) -> tuple[Array, Array]:
    """The values, and each block's shape."""
    if isinstance(blocks, np.ndarray) and blocks.ndim == 3:
        return blocks.reshape(-1), np.broadcast_to(blocks.shape[1:], (len(blocks), 2))
    try:
        arrays = list(map(np.asarray, blocks))
        shapes = np.array(list(map(np.shape, arrays)), np.int64).reshape(len(arrays), 2)
    except (TypeError, ValueError):
        raise InputError("blocks must be an (n, rows, columns) array or a list of two-dimensional arrays") from None
    return np.concatenate(arrays, axis=None) if arrays else np.empty(0), shapes


def _sizes_from_shapes(distribution: Distribution, atoms: Array, seen: Array, side: int, blocks: Any) -> BlockSizes:
    """The layout's sizes, unless the blocks say otherwise, as projectors' do."""
    kinds, usual = distribution.kinds, distribution.default.sizes
    elements = kinds.elements[kinds[atoms]]
    extremes = np.full(
        (3, HEAVIEST + 1), -np.inf
    )  # by element: the largest size, minus the least, and if any is unusual
    for extreme, values in zip(extremes, (seen, -seen, seen != usual[atoms]), strict=True):
        np.maximum.at(extreme, elements, values.astype(float))
    largest, minus_least, is_unusual = distribution.team.reduce(extremes, "MAX")
    if not (given := largest > 0).any():  # an empty array still has a shape
        shaped = isinstance(blocks, np.ndarray) and blocks.ndim == 3 and len(distribution.default.classes) == 1
        size = distribution.team.reduce(blocks.shape[1 + side] if shaped else 0, "MAX")
        return BlockSizes.of(kinds, int(size)) if size else usual
    if is_unusual.max() < 1:
        return usual
    by_kind = np.where(given, largest, largest.max()).astype(np.int64)[kinds.elements]  # also for atoms with no blocks
    by_element = BlockSizes(kinds, sizes.listed(by_kind, len(by_kind)))
    if np.array_equal(largest[given], -minus_least[given]):
        return by_element
    found = np.zeros(kinds.count, np.int32)  # only sizes that differ within an element need a word on every atom
    found[atoms] = seen
    found = distribution.team.reduce(found, "MAX")
    return BlockSizes.of(kinds, np.where(found > 0, found, by_element))


def from_user(
    distribution: Distribution, i: ArrayLike, j: ArrayLike, shift: ArrayLike | None, blocks: Any, given_sizes: Sizes
) -> Stored:
    with distribution.team.together() as same:
        values, shapes = _flattened(blocks)
        count = len(shapes)
        atoms = [
            indices(name, index, (count,), 0, len(distribution.geometry) - 1) for name, index in (("i", i), ("j", j))
        ]
        shift = indices("shift", np.zeros((count, 3)) if shift is None else shift, (count, 3), -(2**40), 2**40)
        stated = [None if size is None else distribution.blocking(size) for size in given_sizes]
        same["the block sizes"] = [blocking and blocking.fingerprint for blocking in stated]
    distribution.directory.learn(*atoms)
    heights, widths = (
        _sizes_from_shapes(distribution, atoms[side], shapes[:, side], side, blocks)
        if blocking is None
        else blocking.sizes
        for side, blocking in enumerate(stated)
    )
    with distribution.team.together():
        usual, guessed = distribution.default.sizes, stated[0] is None and stated[1] is None
        if guessed and distribution.origin.sizes_given and heights.fingerprint == widths.fingerprint:
            heights = widths = usual  # square blocks of another size than the layout's are a slip, not a wish
        expected = np.column_stack([heights[atoms[0]], widths[atoms[1]]])
        if len(bad := np.flatnonzero((expected != shapes).any(axis=1))):
            n = bad[0]
            raise InputError(
                f"{block_name(atoms[0][n], atoms[1][n], shift[n])} has shape {tuple(shapes[n].tolist())}, but its "
                f"atoms' block sizes are {tuple(expected[n].tolist())}; row_size= and column_size= set sizes "
                "other than the layout's"
            )
    return from_list(distribution, Blocks(atoms[0], atoms[1], shift, values, heights, widths))


def repeated(distribution: Distribution, cell: Blocks) -> Stored:
    """Every rank has the one cell's blocks, and makes its own rows of the supercell."""
    repeat = distribution.origin.repeat
    with distribution.learning():
        cell.check_distinct()
        rows, columns, values = (
            distribution.blocking(cell.heights),
            distribution.blocking(cell.widths),
            as_floats(cell.values),
        )
        per_atom = len(values) / len(cell.heights) * values.itemsize
        memory.require(per_atom * len(rows.primary), f"the matrix repeated {repeat}")
        i, j, shift, source = cell.repeated(repeat, rows.primary_atoms)
        distribution.directory.learn(j)
        pattern, order = Pattern.from_pairs(
            rows, columns, i, j, images_between_wrapped(distribution.geometry, i, j, shift)
        )
        out = Stored.zeros(distribution, pattern, values.dtype)
        copy_blocks(
            values, out.values, starts(cell.sizes)[source[order]], pattern.block_offsets()[:-1], pattern.block_sizes()
        )
        return _summed_if_gamma(out)


def _from_own_file(distribution: Distribution, file: MatrixFile) -> Stored | None:
    """Each rank reads a slice of the atoms and a share of the blocks. Returns None unless the atoms are the same."""
    team, geometry, directory = distribution.team, distribution.geometry, distribution.directory
    assert file.outline
    cell, count = file.outline.cell, file.outline.atoms
    is_same_cell = np.array_equal(cell.cell, geometry.cell) and np.array_equal(cell.pbc, geometry.pbc)
    if not is_same_cell or count != len(geometry) or cell.placed != geometry.placed or cell.gamma > geometry.gamma:
        return None
    check_copies(team, [file.path])
    with text.reading(file.path):
        with distribution.learning():
            found = file.own_reader.atoms(file.outline, team.rank, team.size)
            if team.reduce(int(not np.array_equal(found.geometry.positions, directory.given.share.positions))):
                return None
            heights, widths = map(directory.sizes_from_slices, (found.heights, found.widths))
            blocks, lengths, _ = file.own_reader.unchecked_blocks(count, team.rank, team.size)
            directory.learn(blocks.i, blocks.j)
            blocks = hdf5.fitted(blocks, lengths, heights, widths)
            blocks.check_finite()
        return from_list(distribution, blocks)


def from_file(distribution: Distribution, spec: PathLike, files: OpenFiles) -> Stored:
    team, cell, usual = distribution.team, distribution.origin.cell, distribution.default.sizes
    with team.together() as same:
        same["the file"] = str(spec)
    file = opened_on_first(team, spec, files, lambda: files.matrix(spec))
    if file.outline and distribution.directory.is_spread and (stored := _from_own_file(distribution, file)):
        return stored
    if file.outline:
        file.header = team.from_first(lambda: file.header)
    with team.together():
        if not file.header.has_values:
            raise FileError(f"{file.path} holds a pattern with no values, which only `balance` can use")
        # To be repeated, the cell's blocks must be known by image.
        of_cell = None if cell is None else file.fitting(replace(cell, gamma=False), usual[np.arange(len(cell))])
    if of_cell:
        blocks = team.from_first(lambda: file.blocks(of_cell))
        with text.reading(file.path):
            return repeated(distribution, blocks)
    whole = distribution.directory.whole()
    with team.together():
        atoms = file.atoms(whole if cell is None else cell, whole, np.asarray(usual))
    check_copies(team, file.files_of(team.rank, team.size))
    with team.together(), memory.shared_by(team.on_node if file.is_read_in_shares else 1):
        blocks = file.blocks(atoms, team.rank, team.size)
    with text.reading(file.path):
        return from_list(distribution, blocks)


def from_scipy(distribution: Distribution, matrix: Any, given_sizes: Sizes) -> Stored:
    from scipy import sparse

    whole = distribution.directory.whole()
    with distribution.team.together(), memory.shared_by(1):
        rows, columns = map(distribution.blocking, given_sizes)
        blocks = Blocks.none(rows.sizes, columns.sizes, np.float32)
        if distribution.team.rank == 0:
            if not sparse.issparse(matrix) and not (isinstance(matrix, np.ndarray) and matrix.ndim == 2):
                raise InputError(
                    f"rank 0 must give a scipy sparse matrix or a two-dimensional array, not a {type(matrix).__name__}"
                )
            if matrix.shape != (shape := (rows.sizes.sum(), columns.sizes.sum())):
                raise InputError(
                    f"the matrix has shape {matrix.shape}, but blocks of {rows.sizes} on these atoms make {shape}"
                )
            entries = sparse.coo_array(matrix, copy=True)
            entries.sum_duplicates()
            atoms = Atoms(whole, np.asarray(rows.sizes), np.asarray(columns.sizes))
            blocks = market.blocks_of(
                entries.row.astype(np.int64), entries.col.astype(np.int64), as_floats(entries.data), atoms
            )
    return from_list(distribution, blocks)


def rewrapped(distribution: Distribution, source: Stored, cells_of: Callable[[Array], Array]) -> Stored:
    """Takes a matrix of as many atoms. The function says how many cells some of them lie from where they are here."""
    pattern = source.pattern
    with distribution.learning():
        rows, columns, blocks = pattern.rows.primary_atoms, pattern.halo_atoms(), source.blocks()
        distribution.directory.learn(rows, columns)
        moves = cells_of(rows).repeat(np.diff(pattern.start), axis=0), cells_of(columns)[pattern.labels]
    return from_list(distribution, replace(blocks, shift=blocks.shift + moves[1] - moves[0]))


def from_other_bundles(distribution: Distribution, source: Stored) -> Stored:
    old, new = source.distribution.geometry, distribution.geometry
    if old.gamma and not new.gamma:
        raise InputError("a matrix of a Γ-only layout holds sums over images, and fits no layout that keeps them apart")
    cells_apart(old, new, np.empty(0, np.int64))
    return rewrapped(distribution, source, lambda atoms: cells_apart(old, new, atoms))
