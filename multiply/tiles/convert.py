"""Moving a matrix between atom blocks and tiles, without changing a value."""

from collections.abc import Sequence

import numpy as np

from multiply.products.screened.exchange import Halo, HaloRequest, sorted_rows
from multiply.runtime.buffers import recycled
from multiply.runtime.threads import run
from multiply.storage import inputs, pieces
from multiply.storage.assembly import assemble
from multiply.storage.coo import CooBlocks
from multiply.storage.distribution import Distribution, Tiled
from multiply.storage.kernels import blockwise, keyset
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from multiply.storage.tiling import Tiling
from multiply.tiles.kernels import converting
from multiply.tiles.kernels.converting import Always, Found, Kept, Pieces, TileRows
from shared.base import memory
from shared.base.arrays import Array, distinct, ranges, run_starts, starts
from shared.base.errors import InputError
from shared.space import sites
from shared.space.neighbours import Neighbours, longest_run, looked_up, row_sums


def _pieces(chosen: pieces.Pieces, start: Array, link: Array, other: Array | None = None) -> Pieces:
    return Pieces(start, link, chosen.in_atom, chosen.in_tile, chosen.length, link if other is None else other)


def _check_moves(keys: Array, *moves: Array) -> None:
    """Checks that these together cannot take the keys out of range."""
    sites.check_reach(sites.farthest(keys) + sum(sites.farthest(each + sites.UNSHIFTED) for each in moves))


def _room(most: Array, dtype: type[np.integer]) -> Found:
    """`most` has the starts of the longest possible lists. What is never written takes no memory."""
    return Found(recycled(most[-1], np.dtype(dtype)), np.zeros(len(most), np.int64), np.empty(len(most) - 1, np.int64))


def _found_tiles(a: Stored, walk: tuple[Pieces, Array, Pieces], visits: Array) -> tuple[Array, Array]:
    """Where each row of tiles starts, and their keys. `visits` has the starts of the longest possible rows."""
    found = _room(visits, np.int64)
    run(converting.find_tiles, len(found.counts), a.threads(), a.pattern.table, *walk, longest_run(visits), found)
    start = starts(found.counts)
    keys = np.empty(start[-1], np.int64)
    blockwise.copy_blocks(found.entries, keys, found.first, start, found.counts)
    return start, keys


def _coo_tiles(a: Stored, distribution: Distribution, tiling: Tiling, dtype: np.dtype) -> CooBlocks:
    """The tiles that this rank's atoms have a share in, with zeros for the shares of other ranks."""
    pattern, tiles = a.pattern, distribution.default
    own, counts = tiling.pieces.of(pattern.rows.primary, are_atoms=True)
    by_tile = np.argsort(own.keys)
    own, atom_rows = own.taken(by_tile), np.repeat(np.arange(len(counts)), counts)[by_tile]
    rows = _pieces(own, run_starts(own.tile), atom_rows)

    theirs, counts = tiling.pieces.of(sites.places(pattern.halo), are_atoms=True)
    _check_moves(pattern.halo, own.move, theirs.move)
    keys = sites.keys(theirs.tile) + np.repeat(sites.translations(pattern.halo), counts) - theirs.move
    walk = rows, own.move, _pieces(theirs, starts(counts), keys, tiles.size_at(theirs.tile))

    start, keys = _found_tiles(a, walk, starts(row_sums(pattern.start, pattern.labels, counts)[atom_rows])[rows.start])
    places = np.repeat(own.tile[rows.start[:-1]], np.diff(start))
    offsets = starts(tiles.size_at(places) * tiles.size_at(sites.places(keys)))
    memory.require(2 * offsets[-1] * dtype.itemsize, f"a matrix of {len(keys):,} tiles, and its sorted copy,")
    values = recycled(offsets[-1], dtype)
    run(
        converting.fill_tiles, len(start) - 1, a.threads(), pattern.table, a.values, *walk, start, keys, offsets, values
    )
    return CooBlocks.plain(places, keys, values.ctypes.data + dtype.itemsize * offsets[:-1], values)


def coo_tiles(a: Stored, distribution: Distribution, dtype: np.dtype) -> CooBlocks:
    assert distribution.tiled
    tiling = distribution.tiled.tiling
    if not a.distribution.same_as(distribution.tiled.atoms):
        a = inputs.from_other_bundles(distribution.tiled.atoms, a)
    if not (a.pattern.rows.matches(tiling.of_atoms) and a.pattern.columns.matches(tiling.of_atoms)):
        raise InputError(
            f"the tiles were made for blocks of {tiling.of_atoms.sizes}, and this matrix has {a.pattern.rows.sizes}×"
            f"{a.pattern.columns.sizes}: tiles hold square matrices, and layout.tiled(block_size=) makes them for "
            "other sizes than the layout's"
        )
    tiling.learn(sites.atoms_of(a.pattern.halo)[0], are_atoms=True)
    with distribution.team.together():
        return _coo_tiles(a, distribution, tiling, dtype)


def to_tiles(a: Stored, distribution: Distribution) -> Stored:
    tiles = distribution.default
    result = assemble(coo_tiles(a, distribution, a.dtype), distribution, tiles, tiles, a.dtype)
    distribution.learn(result.pattern)
    return result


def _kept_blocks(
    walk: tuple[TileRows, Pieces], piece_counts: Array, kept: Kept, halo: Array, threads: int
) -> tuple[Neighbours, Array]:
    """Also returns the new label of each site of this halo. The counts are by site of the tiles."""
    tiles, rows = walk
    touched = starts(row_sums(tiles.start, tiles.sites, piece_counts)[rows.link])[rows.start]
    touched += sum(always.start for always in kept.listed)
    memory.require(8 * touched[-1], "the pattern of the matrix in atom blocks")
    found = _room(touched, np.uint32)
    run(converting.find_blocks, len(found.counts), threads, *walk, kept, found)

    start, numbers = starts(found.counts), starts(kept.is_used).astype(np.uint32)
    labels, relabel = np.empty(start[-1], np.uint32), np.where(kept.is_used, numbers[:-1], numbers[-1])
    run(converting.relabel_rows, len(found.counts), threads, found, relabel, start, labels)
    return Neighbours(start, labels, halo[kept.is_used]), relabel


def _cut(
    a: Stored, tiled: Tiled, fetched: Halo, dtype: np.dtype, threshold: float, always: Sequence[Pattern]
) -> Stored:
    """`fetched` has a row for each distinct tile that the primary atoms have a piece in."""
    tiling, blocking, found = tiled.tiling, tiled.blocking, fetched.rows
    own, counts = tiling.pieces.of(blocking.primary, are_atoms=True)
    # Atoms that their tile holds in different images see its row differently.
    row_of = fetched.row_of[np.searchsorted(distinct(own.tile), own.tile)]
    views, view_of = keyset.labelled(sites.keys(row_of) + own.move)
    first, lengths = found.start[sites.places(views)], np.diff(found.start)[sites.places(views)]
    blocks = ranges(first, lengths)
    seen, site_of = keyset.labelled(found.keys[blocks] - np.repeat(sites.translations(views), lengths))

    tiling.learn(sites.atoms_of(seen)[0])
    theirs, piece_counts = tiling.pieces.of(sites.places(seen))
    _check_moves(found.keys, own.move, theirs.move)
    translations = np.repeat(sites.translations(seen), piece_counts) + theirs.move
    keys = [sites.keys(theirs.atom) + translations, *(each.halo for each in always)]
    halo, labels = keyset.labelled(np.concatenate(keys))
    labels, *relabels = np.split(labels, np.cumsum([len(some) for some in keys[:-1]]))
    listed = tuple(Always(each.start, each.labels, new) for each, new in zip(always, relabels, strict=True))

    widths, orbitals = blocking.size_at(theirs.atom).astype(np.int16), theirs.length
    in_atom, tile_sizes = ranges(theirs.in_atom, orbitals).astype(np.int16), tiling.blocking.size_at(sites.places(seen))
    columns = starts(tile_sizes), labels.repeat(orbitals), in_atom, widths.repeat(orbitals)
    largest = int(a.pattern.rows.classes[-1]), int(blocking.classes[-1]) ** 2
    tiles = TileRows(starts(lengths), site_of, found.addresses[blocks], *columns, *largest, np.empty(0, a.dtype))
    rows, kept = _pieces(own, starts(counts), view_of), Kept(threshold, listed, np.zeros(len(halo), bool))

    neighbours, relabel = _kept_blocks((tiles, rows), piece_counts, kept, halo, a.threads())
    pattern = Pattern(blocking, blocking, neighbours)
    memory.require(pattern.value_count * dtype.itemsize, "the matrix in atom blocks")
    values, tiles = recycled(pattern.value_count, dtype), tiles._replace(labels=looked_up(relabel, tiles.labels))
    run(converting.fill_blocks, len(counts), a.threads(), tiles, rows, pattern.table, values)
    tiled.atoms.learn(pattern)
    return Stored(tiled.atoms, pattern, values)


def to_atoms(
    a: Stored, dtype: np.dtype | None = None, threshold: float = 0.0, always: Sequence[Pattern] = ()
) -> Stored:
    """Returns the atom blocks that have a value over the threshold, and those of the patterns in `always`.

    A matrix that is not on tiles is returned as it is.
    """
    tiled = a.distribution.tiled
    if not tiled:
        return a
    places = distinct(tiled.tiling.pieces.of(tiled.blocking.primary, are_atoms=True)[0].tile)
    with a.distribution.team.deferring_if_not_yet():
        request = HaloRequest(a, sorted_rows(a, a.threads()), places, np.ones(len(places)), 0.0)
        request.start(a.threads())
        return _cut(a, tiled, request.finish(), dtype or a.dtype, threshold, always or [Pattern.empty(tiled.blocking)])


def moved(a: Stored, distribution: Distribution) -> Stored:
    """Returns the same matrix on any other layout of the same atoms and ranks."""
    atoms = to_atoms(a)
    if distribution.tiled:
        return to_tiles(atoms, distribution)
    if atoms is not a and atoms.distribution is distribution:
        return atoms
    return inputs.from_other_bundles(distribution, atoms)
