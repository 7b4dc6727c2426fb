"""From blocks that users and files give, in any order and on any rank, to a pattern and its values."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from multiply.kernels.blockwise import copy_blocks
from multiply.kernels.placing import Sources
from multiply.storage.assembly import Route, assemble_own
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import Distribution
from multiply.storage.opening import check_copies, opened_on_first
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared import sizes
from shared.base import memory
from shared.base.arrays import Array, starts
from shared.base.errors import InputError
from shared.base.output import PathLike
from shared.blocks import Blocks, block_name, images_between_wrapped
from shared.formats import market, text
from shared.formats.base import Atoms
from shared.formats.elements import HEAVIEST
from shared.formats.matrices import open_matrix
from shared.sizes import DTYPES, checked_dtype
from shared.space import sites

Sizes = tuple[sizes.BlockSize | None, sizes.BlockSize | None]  # of rows and of columns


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
    with distribution.team.together():
        images = images_between_wrapped(distribution.geometry, blocks.i, blocks.j, blocks.shift)
        rows, columns, values = (
            distribution.blocking(blocks.heights),
            distribution.blocking(blocks.widths),
            as_floats(blocks.values),
        )
    values = np.require(values, common_dtype(distribution, values), ["C", "A", "W"])
    keys = sites.keys(columns.order.places[blocks.j], images)
    route = Route(distribution.team, rows, columns, rows.order.places[blocks.i], keys)
    with distribution.team.together():
        if len(repeated := route.assembly.repeated()):
            i, j, shift = (array[repeated[0]] for array in route.assembly.pattern.named())
            raise InputError(f"duplicate {block_name(i, j, shift)}: each block must be given once, by one rank")
    stored = route(distribution, Sources.within(values, starts(blocks.sizes)[:-1]), values.dtype)
    with distribution.team.together():
        stored = _summed_if_gamma(stored)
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


def _sizes_from_shapes(distribution: Distribution, atoms: Array, seen: Array, side: int, blocks: Any) -> Array:
    """The layout's sizes, unless the blocks say otherwise, as projectors' do."""
    numbers, usual = distribution.geometry.numbers, distribution.default.sizes
    extremes = np.full(
        (3, HEAVIEST + 1), -np.inf
    )  # by element: the largest size, minus the least, and if any is unusual
    for extreme, values in zip(extremes, (seen, -seen, seen != usual[atoms]), strict=True):
        np.maximum.at(extreme, numbers[atoms], values.astype(float))
    largest, minus_least, is_unusual = distribution.team.reduce(extremes, "MAX")
    if not (given := largest > 0).any():  # an empty array still has a shape
        shaped = isinstance(blocks, np.ndarray) and blocks.ndim == 3 and len(distribution.default.classes) == 1
        size = distribution.team.reduce(blocks.shape[1 + side] if shaped else 0, "MAX")
        return np.full(len(distribution.geometry), size) if size else usual
    if is_unusual.max() < 1:
        return usual
    by_element = np.where(given, largest, largest.max()).astype(np.int64)[numbers]  # also for atoms with no blocks
    if np.array_equal(largest[given], -minus_least[given]):
        return by_element
    found = np.zeros(len(numbers), np.int32)  # only sizes that differ within an element need a word on every atom
    found[atoms] = seen
    found = distribution.team.reduce(found, "MAX")
    return np.where(found > 0, found, by_element)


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
    heights, widths = (
        _sizes_from_shapes(distribution, atoms[side], shapes[:, side], side, blocks)
        if blocking is None
        else blocking.sizes
        for side, blocking in enumerate(stated)
    )
    with distribution.team.together():
        usual, guessed = distribution.default.sizes, stated[0] is None and stated[1] is None
        if guessed and distribution.system.sizes_given and np.array_equal(heights, widths):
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
    system = distribution.system
    with distribution.team.together():
        cell.check_distinct()
        rows, columns, values = (
            distribution.blocking(cell.heights),
            distribution.blocking(cell.widths),
            as_floats(cell.values),
        )
        per_atom = len(values) / len(cell.heights) * values.itemsize
        memory.require(per_atom * len(rows.primary), f"the matrix repeated {system.repeat}")
        i, j, shift, source = cell.repeated(system.repeat, rows.primary_atoms)
        pattern, order = Pattern.from_pairs(rows, columns, i, j, images_between_wrapped(system.geometry, i, j, shift))
        out = Stored.zeros(distribution, pattern, values.dtype)
        copy_blocks(
            values, out.values, starts(cell.sizes)[source[order]], pattern.block_offsets()[:-1], pattern.block_sizes()
        )
        return _summed_if_gamma(out)


def from_file(distribution: Distribution, spec: PathLike) -> Stored:
    team, system = distribution.team, distribution.system
    with team.together() as same:
        same["the file"] = str(spec)
    file = opened_on_first(team, spec, lambda: open_matrix(spec))
    with team.together():
        if not file.header.has_values:
            raise InputError(f"{file.path} holds a pattern with no values, which only `balance` can use")
        atoms = file.atoms(system.cell, system.geometry, system.sizes)
    if atoms.geometry is not system.geometry:
        blocks = team.from_first(lambda: file.blocks(atoms))
        with text.reading(file.path):
            return repeated(distribution, blocks)
    check_copies(team, file.files_of(team.rank, team.size))
    with team.together(), memory.shared_by(team.on_node if file.is_read_in_shares else 1):
        blocks = file.blocks(atoms, team.rank, team.size)
    with text.reading(file.path):
        return from_list(distribution, blocks)


def from_scipy(distribution: Distribution, matrix: Any, given_sizes: Sizes) -> Stored:
    from scipy import sparse

    with distribution.team.together(), memory.shared_by(1):
        rows, columns = map(distribution.blocking, given_sizes)
        blocks = Blocks.none(rows.sizes, columns.sizes, np.float32)
        if distribution.team.rank == 0:
            if not sparse.issparse(matrix) and not (isinstance(matrix, np.ndarray) and matrix.ndim == 2):
                raise InputError(
                    f"rank 0 must give a scipy sparse matrix or a two-dimensional array, not a {type(matrix).__name__}"
                )
            if matrix.shape != (shape := (int(rows.sizes.sum()), int(columns.sizes.sum()))):
                raise InputError(
                    f"the matrix has shape {matrix.shape}, but blocks of {sizes.describe(rows.sizes)} on these "
                    f"atoms make {shape}"
                )
            entries = sparse.coo_array(matrix, copy=True)
            entries.sum_duplicates()
            atoms = Atoms(distribution.geometry, rows.sizes, columns.sizes)
            blocks = market.blocks_of(
                entries.row.astype(np.int64), entries.col.astype(np.int64), as_floats(entries.data), atoms
            )
    return from_list(distribution, blocks)


def from_other_bundles(distribution: Distribution, source: Stored) -> Stored:
    with distribution.team.together():
        if source.distribution.geometry.gamma and not distribution.geometry.gamma:
            raise InputError(
                "a matrix of a Γ-only layout holds sums over images, and fits no layout that keeps them apart"
            )
        blocks = source.blocks().moved(source.distribution.geometry, distribution.geometry)
    return from_list(distribution, blocks)
