"""Trial orbitals for the range of a projector: the leading eigenvectors of its diagonal tiles, as a matrix's columns.

The matrix is square, but only some of its columns of tiles are filled. So products with it need no other blocking.
"""

from typing import NamedTuple

import numpy as np
import scipy

from multiply.ranks.delivery import delivered
from multiply.storage import inputs
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles
from shared.base.arrays import Array, ranges, run_starts
from shared.blocks import Blocks
from shared.space.groups import compact_order
from shared.space.tiles import TILES_IN_A_REGION


class _Leading(NamedTuple):
    """A line for each tile."""

    numbers: Array
    sizes: Array
    centres: Array
    counts: Array  # of its trial orbitals
    vectors: Array  # the reals of a square of the largest size, with those orbitals in its first columns


def _leading(algebra: TileAlgebra, blocks: Blocks, least: float) -> _Leading:
    size, sizes = algebra.tile_size, np.asarray(blocks.heights[blocks.i], np.int64)
    squares = np.zeros((len(sizes), size, size), np.result_type(algebra.dtype, np.float64))
    is_within = np.arange(size) < sizes[:, None]
    squares[is_within[:, :, None] & is_within[:, None]] = blocks.values
    levels, vectors = np.linalg.eigh(-squares)
    centres = algebra.distribution.geometry.given(blocks.i)
    reals = vectors.reshape(len(sizes), size * size).view(float)
    return _Leading(blocks.i, sizes, centres, (levels < -least).sum(axis=1), reals)


def _placed(tiles: _Leading, size: int) -> Array:
    """Puts the orbitals of one region in compact groups, and gives each group the columns of a tile nearby.

    Returns a line for each orbital: its tile's line, its number there, the tile whose column it takes, and that column.
    Those that find no column are left out.
    """
    whole = np.flatnonzero(tiles.sizes == size)
    lines, within = np.repeat(np.arange(len(tiles.counts)), tiles.counts), ranges(0 * tiles.counts, tiles.counts)
    if not len(lines) or not len(whole):
        return np.empty((0, 4), np.int64)
    order = compact_order(tiles.centres[lines], size)[: size * len(whole)]
    groups, columns = np.divmod(np.arange(len(order)), size)
    middles = np.add.reduceat(tiles.centres[lines[order]], run_starts(groups)[:-1]) / np.bincount(groups)[:, None]
    distances = scipy.spatial.distance.cdist(middles, tiles.centres[whole], "sqeuclidean")
    hosts = tiles.numbers[whole[scipy.optimize.linear_sum_assignment(distances)[1]]]
    return np.column_stack([lines[order], within[order], hosts[groups], columns])


def _blocks(tiles: _Leading, size: int, like: Blocks) -> Blocks:
    """Takes the tiles of whole regions, in order."""
    edges, found = run_starts(tiles.numbers // TILES_IN_A_REGION).tolist(), [np.empty((0, 4), np.int64)]
    for region in map(slice, edges, edges[1:]):
        found.append(_placed(_Leading(*(column[region] for column in tiles)), size) + np.array([region.start, 0, 0, 0]))
    lines, within, hosts, columns = np.concatenate(found).T
    pairs, block = np.unique(np.column_stack([lines, hosts]), axis=0, return_inverse=True)
    vectors = tiles.vectors.view(np.result_type(like.values.dtype, np.float64)).reshape(-1, size, size)
    squares = np.zeros((len(pairs), size, size), like.values.dtype)
    squares[block, :, columns] = vectors[lines, :, within]
    values = squares[np.arange(size) < tiles.sizes[pairs[:, 0], None]].ravel()
    shifts = np.zeros((len(pairs), 3), np.int64)
    return Blocks(tiles.numbers[pairs[:, 0]], pairs[:, 1], shifts, values, like.heights, like.widths)


def trial_orbitals(algebra: TileAlgebra, projector: Tiles, least: float) -> Tiles:
    """Takes those that are occupied by more than `least`. They do not depend on the ranks."""
    team, diagonal = algebra.team, algebra.diagonal_tiles(projector).stored.blocks()
    with team.together():
        tiles = _leading(algebra, diagonal, least)
    workers = tiles.numbers // TILES_IN_A_REGION * team.size // -(-algebra.count // TILES_IN_A_REGION)
    arrived = delivered(team, workers, *tiles)
    with team.together():
        order = np.argsort(arrived[0])
        blocks = _blocks(_Leading(*(column[order] for column in arrived)), algebra.tile_size, diagonal)
    return Tiles(inputs.from_list(algebra.distribution, blocks))
