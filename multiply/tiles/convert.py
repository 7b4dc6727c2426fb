"""Moving a matrix between atom blocks and tiles, without changing a value."""

from collections.abc import Sequence

import numpy as np

from multiply.kernels import blockwise, keyset
from multiply.kernels.buffers import recycled
from multiply.ranks.threads import run
from multiply.screened.exchange import Halo, HaloRequest, sorted_rows
from multiply.storage import inputs
from multiply.storage.assembly import assemble
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import Distribution, Tiled
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from multiply.tiles import loops
from multiply.tiles.loops import Always, Found, Kept, Pieces, TileRows
from shared import sizes
from shared.base import memory
from shared.base.arrays import Array, distinct, ranges, run_starts, starts
from shared.base.errors import InputError
from shared.space import sites
from shared.space.neighbours import Neighbours, longest_run, looked_up, row_sums
from shared.space.tiles import Tiling


def _pieces(tiling: Tiling, chosen: Array, start: Array, link: Array, other: Array | None = None) -> Pieces:
    in_atom, in_tile, length = (
        own[chosen].astype(np.int64) for own in (tiling.first, tiling.within_tile, tiling.count)
    )
    return Pieces(start, link, in_atom, in_tile, length, link if other is None else other)


def _pieces_of(tiling: Tiling, atoms: Array) -> tuple[Array, Array]:
    """These atoms' pieces, and how many each has."""
    start, pieces = tiling.by_atom
    counts = start[atoms + 1] - start[atoms]
    return pieces[ranges(start[atoms], counts)], counts


def _check_moves(keys: Array, *moves: Array) -> None:
    """That these together cannot take the keys out of range."""
    sites.check_reach(sites.farthest(keys) + sum(sites.farthest(each + sites.UNSHIFTED) for each in moves))


def _room(most: Array, dtype: type[np.integer]) -> Found:
    """`most` has the starts of the longest possible lists. What is never written takes no memory."""
    return Found(recycled(most[-1], np.dtype(dtype)), np.zeros(len(most), np.int64), np.empty(len(most) - 1, np.int64))


def _found_tiles(a: Stored, walk: tuple[Pieces, Array, Pieces], visits: Array) -> tuple[Array, Array]:
    """Where each row of tiles starts, and their keys. `visits` has the starts of the longest possible rows."""
    found = _room(visits, np.int64)
    run(loops.find_tiles, len(found.counts), a.threads(), a.pattern.table, *walk, longest_run(visits), found)
    start = starts(found.counts)
    keys = np.empty(start[-1], np.int64)
    blockwise.copy_blocks(found.entries, keys, found.first, start, found.counts)
    return start, keys


def _coo_tiles(a: Stored, distribution: Distribution, tiling: Tiling, dtype: np.dtype) -> CooBlocks:
    """The tiles that this rank's atoms have a share in, with zeros for the shares of other ranks."""
    pattern, tile_places = a.pattern, distribution.default.order.places
    own, counts = _pieces_of(tiling, pattern.rows.primary_atoms)
    by_tile = np.argsort(own)
    own, atom_rows = own[by_tile], np.repeat(np.arange(len(counts)), counts)[by_tile]
    own_tiles = tiling.tile_of(own)
    rows = _pieces(tiling, own, run_starts(own_tiles), atom_rows)

    theirs, counts = _pieces_of(tiling, pattern.columns.order.atoms[sites.places(pattern.halo)])
    their_tiles = tiling.tile_of(theirs)
    own_moves, their_moves = tiling.moves(own, own_tiles), tiling.moves(theirs, their_tiles)
    _check_moves(pattern.halo, own_moves, their_moves)
    keys = sites.keys(tile_places[their_tiles]) + np.repeat(sites.translations(pattern.halo), counts) - their_moves
    walk = rows, own_moves, _pieces(tiling, theirs, starts(counts), keys, tiling.sizes[their_tiles])

    start, keys = _found_tiles(a, walk, starts(row_sums(pattern.start, pattern.labels, counts)[atom_rows])[rows.start])
    places = np.repeat(tile_places[own_tiles[rows.start[:-1]]], np.diff(start))
    offsets = starts(distribution.default.size_at[places] * distribution.default.size_at[sites.places(keys)])
    memory.require(2 * offsets[-1] * dtype.itemsize, f"a matrix of {len(keys):,} tiles, and its sorted copy,")
    values = recycled(offsets[-1], dtype)
    run(loops.fill_tiles, len(start) - 1, a.threads(), pattern.table, a.values, *walk, start, keys, offsets, values)
    return CooBlocks.plain(places, keys, values.ctypes.data + dtype.itemsize * offsets[:-1], values)


def coo_tiles(a: Stored, distribution: Distribution, dtype: np.dtype) -> CooBlocks:
    assert distribution.tiled
    tiling = distribution.tiled.tiling
    if not a.distribution.same_as(distribution.tiled.atoms):
        a = inputs.from_other_bundles(distribution.tiled.atoms, a)
    with distribution.team.together():
        if not all(np.array_equal(side.sizes, tiling.atom_sizes) for side in (a.pattern.rows, a.pattern.columns)):
            raise InputError(
                f"the tiles were made for blocks of {sizes.describe(tiling.atom_sizes)}, and this matrix has "
                f"{sizes.describe(a.pattern.rows.sizes)}×{sizes.describe(a.pattern.columns.sizes)}: tiles hold square "
                "matrices, and layout.tiled(block_size=) makes them for other sizes than the layout's"
            )
        return _coo_tiles(a, distribution, tiling, dtype)


def to_tiles(a: Stored, distribution: Distribution) -> Stored:
    return assemble(
        coo_tiles(a, distribution, a.dtype), distribution, distribution.default, distribution.default, a.dtype
    )


def _kept_blocks(
    walk: tuple[TileRows, Pieces], piece_counts: Array, kept: Kept, halo: Array, threads: int
) -> tuple[Neighbours, Array]:
    """With the new label of each site of this halo. The counts are by site of the tiles."""
    tiles, rows = walk
    touched = starts(row_sums(tiles.start, tiles.sites, piece_counts)[rows.link])[rows.start]
    touched += sum(always.start for always in kept.listed)
    memory.require(8 * touched[-1], "the pattern of the matrix in atom blocks")
    found = _room(touched, np.uint32)
    run(loops.find_blocks, len(found.counts), threads, *walk, kept, found)

    start, numbers = starts(found.counts), starts(kept.is_used).astype(np.uint32)
    labels, relabel = np.empty(start[-1], np.uint32), np.where(kept.is_used, numbers[:-1], numbers[-1])
    run(loops.relabel_rows, len(found.counts), threads, found, relabel, start, labels)
    return Neighbours(start, labels, halo[kept.is_used]), relabel


def _cut(
    a: Stored, tiled: Tiled, fetched: Halo, dtype: np.dtype, threshold: float, always: Sequence[Pattern]
) -> Stored:
    """`fetched` has a row for each distinct tile that the primary atoms have a piece in."""
    tiling, blocking, found = tiled.tiling, tiled.blocking, fetched.rows
    own, counts = _pieces_of(tiling, blocking.primary_atoms)
    own_tiles = tiling.tile_of(own)
    # Atoms that their tile holds in different images see its row differently.
    row_of = fetched.row_of[np.searchsorted(distinct(own_tiles), own_tiles)]
    own_moves = tiling.moves(own, own_tiles)
    views, view_of = keyset.labelled(sites.keys(row_of) + own_moves)
    first, lengths = found.start[sites.places(views)], np.diff(found.start)[sites.places(views)]
    blocks = ranges(first, lengths)
    seen, site_of = keyset.labelled(found.keys[blocks] - np.repeat(sites.translations(views), lengths))

    tile_of = a.pattern.columns.order.atoms[sites.places(seen)]
    piece_counts, theirs = tiling.start[tile_of + 1] - tiling.start[tile_of], tiling.pieces_of(tile_of)
    their_moves = tiling.moves(theirs, tile_of.repeat(piece_counts))
    _check_moves(found.keys, own_moves, their_moves)
    translations = np.repeat(sites.translations(seen), piece_counts) + their_moves
    keys = [sites.keys(blocking.order.places[tiling.atom[theirs]]) + translations, *(each.halo for each in always)]
    halo, labels = keyset.labelled(np.concatenate(keys))
    labels, *relabels = np.split(labels, np.cumsum([len(some) for some in keys[:-1]]))
    listed = tuple(Always(each.start, each.labels, new) for each, new in zip(always, relabels, strict=True))

    widths, orbitals = blocking.sizes[tiling.atom[theirs]].astype(np.int16), tiling.count[theirs]
    in_atom = ranges(tiling.first[theirs], orbitals).astype(np.int16)
    columns = starts(tiling.sizes[tile_of]), labels.repeat(orbitals), in_atom, widths.repeat(orbitals)
    largest = int(a.pattern.rows.classes[-1]), int(blocking.classes[-1]) ** 2
    tiles = TileRows(starts(lengths), site_of, found.addresses[blocks], *columns, *largest, np.empty(0, a.dtype))
    rows, kept = _pieces(tiling, own, starts(counts), view_of), Kept(threshold, listed, np.zeros(len(halo), bool))

    neighbours, relabel = _kept_blocks((tiles, rows), piece_counts, kept, halo, a.threads())
    pattern = Pattern(blocking, blocking, neighbours)
    memory.require(pattern.value_count * dtype.itemsize, "the matrix in atom blocks")
    values, tiles = recycled(pattern.value_count, dtype), tiles._replace(labels=looked_up(relabel, tiles.labels))
    run(loops.fill_blocks, len(counts), a.threads(), tiles, rows, pattern.table, values)
    return Stored(tiled.atoms, pattern, values)


def to_atoms(
    a: Stored, dtype: np.dtype | None = None, threshold: float = 0.0, always: Sequence[Pattern] = ()
) -> Stored:
    """With the atom blocks that have a value over the threshold, and those of the patterns in `always`.

    A matrix that is not on tiles is returned as it is.
    """
    tiled = a.distribution.tiled
    if not tiled:
        return a
    own, _ = _pieces_of(tiled.tiling, tiled.blocking.primary_atoms)
    places = a.pattern.rows.order.places[distinct(tiled.tiling.tile_of(own))]
    with a.distribution.team.deferring_if_not_yet():
        request = HaloRequest(a, sorted_rows(a, a.threads()), places, np.ones(len(places)), 0.0)
        request.start(a.threads())
        return _cut(a, tiled, request.finish(), dtype or a.dtype, threshold, always or [Pattern.empty(tiled.blocking)])


def moved(a: Stored, distribution: Distribution) -> Stored:
    """The same matrix on any other layout of the same atoms and ranks."""
    atoms = to_atoms(a)
    if distribution.tiled:
        return to_tiles(atoms, distribution)
    if atoms is not a and atoms.distribution is distribution:
        return atoms
    return inputs.from_other_bundles(distribution, atoms)
