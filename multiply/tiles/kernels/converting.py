"""Compiled loops between atom blocks and tiles. A *piece* is the orbitals that one atom has in one tile."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import forms, raw
from multiply.runtime.forking import threaded
from multiply.runtime.items import taken
from multiply.storage.kernels import keyset
from multiply.storage.kernels.rows import Rows
from shared.base import labelset
from shared.base.arrays import Array
from shared.base.jit import inner
from shared.space.neighbours import longest_run


class Pieces(NamedTuple):
    """Pieces in groups, `start[g]:start[g + 1]`. What a group and a link are depends on the use."""

    start: Array
    link: Array
    in_atom: Array  # the first orbital
    in_tile: Array
    length: Array
    other: Array


@inner
def _copy(
    source: int, stride: int, target: int, target_stride: int, shape: tuple[int, int], old: Array, new: Array
) -> None:
    """A rectangle between two addresses. Strides count values; `old` and `new` give the dtypes."""
    origin, goal = raw.at(source, 0, old), raw.at(target, 0, new)
    for r in range(shape[0]):
        first, target_first, c = r * stride, r * target_stride, 0
        while c + 4 <= shape[1]:  # LLVM's own vector loop would lose on rows of one to nine
            a, b = origin[np.uint64(first + c)], origin[np.uint64(first + c + 1)]
            d, e = origin[np.uint64(first + c + 2)], origin[np.uint64(first + c + 3)]
            goal[np.uint64(target_first + c)], goal[np.uint64(target_first + c + 1)] = a, b
            goal[np.uint64(target_first + c + 2)], goal[np.uint64(target_first + c + 3)] = d, e
            c += 4
        for rest in range(3):
            if c + rest < shape[1]:
                goal[np.uint64(target_first + c + rest)] = origin[np.uint64(first + c + rest)]


class Found(NamedTuple):
    """A list for each row. They follow each other in the order in which the threads ended them."""

    entries: Array
    first: Array  # by row, and then how many entries there are
    counts: Array


@inner
def _record(found: Found, row: int, entries: Array) -> None:
    first = raw.fetch_and_add(raw.address(found.first, len(found.counts)), len(entries))
    found.first[row], found.counts[row] = first, len(entries)
    raw.copy(entries, found.entries[first:], False)


@threaded
def find_tiles(
    thread: int, groups: Array, atoms: Rows, rows: Pieces, translations: Array, columns: Pieces, most: int, keys: Found
) -> None:
    """The keys of the tiles that each row of tiles needs, which are at `most` so many.

    `rows` are grouped by row of tiles, and link to rows of `atoms`. `columns` are grouped by label of
    `atoms`, and link to keys of tiles; their `other` is the tile's width.
    """
    seen = keyset.empty(most)
    for group in taken(groups, thread):
        count = 0
        for piece in range(rows.start[group], rows.start[group + 1]):
            row = rows.link[piece]
            for label in atoms.labels[atoms.start[row] : atoms.start[row + 1]]:
                for column in range(columns.start[label], columns.start[label + 1]):
                    count += keyset.number(seen, count, columns.link[column] + translations[piece]) == count
        _record(keys, group, seen.keys[:count])
        keyset.clear(seen, count)


@threaded
def fill_tiles(
    thread: int,
    groups: Array,
    atoms: Rows,
    values: Array,
    rows: Pieces,
    translations: Array,
    columns: Pieces,
    start: Array,
    keys: Array,
    offsets: Array,
    out: Array,
) -> None:
    """Copy the atom blocks into the rows of tiles that `find_tiles` listed."""
    seen = keyset.empty(longest_run(start))
    for group in taken(groups, thread):
        first, count = start[group], start[group + 1] - start[group]
        for n in range(count):
            keyset.number(seen, n, keys[first + n])
        out[offsets[first] : offsets[first + count]] = 0
        for piece in range(rows.start[group], rows.start[group + 1]):
            row = rows.link[piece]
            offset = atoms.offset[row]
            for label in atoms.labels[atoms.start[row] : atoms.start[row + 1]]:
                width = atoms.widths[label]
                for column in range(columns.start[label], columns.start[label + 1]):
                    tile = offsets[first + keyset.number(seen, count, columns.link[column] + translations[piece])]
                    source = raw.address(values, offset + rows.in_atom[piece] * width + columns.in_atom[column])
                    stride = columns.other[column]
                    target = raw.address(out, tile + rows.in_tile[piece] * stride + columns.in_tile[column])
                    _copy(source, width, target, stride, (rows.length[piece], columns.length[column]), values, out)
                offset += atoms.heights[row] * width
        keyset.clear(seen, count)


class TileRows(NamedTuple):
    """Rows of tiles, as the atoms in them see them."""

    start: Array
    sites: Array
    addresses: Array
    first_columns: Array  # by site, and then the end. The next three are by column
    labels: Array  # of its atom
    in_atom: Array
    atom_widths: Array
    side: int  # of the largest tile
    largest_block: int  # of two atoms
    like: Array  # any array of the values' dtype


class Always(NamedTuple):
    """Atom blocks that are kept whatever their values."""

    start: Array
    labels: Array
    relabel: Array  # to the labels of the tiles' columns


class Kept(NamedTuple):
    """Which atom blocks are cut from the tiles: those with a value over the threshold, and those that are listed."""

    threshold: float
    listed: tuple[Always, ...]
    is_used: Array  # by label: whether any row has been found to keep it


@inner
def _lines(tiles: TileRows, tile: int, first: int, count: int, room: Array) -> tuple[Array, int, int]:
    """The values of these lines of a tile; its first column, and its width."""
    site, soon = tiles.sites[tile], tiles.addresses[min(tile + 8, len(tiles.addresses) - 1)]
    column, width = tiles.first_columns[site], tiles.first_columns[site + 1] - tiles.first_columns[site]
    ahead = soon + forms.size(first * width, forms.form_of(soon), room)
    raw.prefetch_bytes(ahead, count * width * room.itemsize)
    where = forms.values_at(tiles.addresses[tile], count * width, room, first * width)
    return raw.at(where, count * width, room), column, width


@threaded
def find_blocks(thread: int, items: Array, tiles: TileRows, rows: Pieces, kept: Kept, labels: Found) -> None:
    """List the `labels` of the atom blocks that each row keeps.

    `rows` are grouped by row of atoms, and link to rows of `tiles`.
    """
    room, is_large = np.empty(tiles.side**2, tiles.like.dtype), np.empty(tiles.side, np.bool_)
    (bits, words), in_order = labelset.empty(len(kept.is_used)), np.empty(len(kept.is_used), np.uint32)
    found = np.empty(longest_run(tiles.start) * tiles.side + 1, np.uint32)
    for row in taken(items, thread):
        used = 0
        for always in kept.listed:
            for label in always.labels[always.start[row] : always.start[row + 1]]:
                used = labelset.add(bits, words, used, always.relabel[label])
        for piece in range(rows.start[row], rows.start[row + 1]):
            count = 0
            for tile in range(tiles.start[rows.link[piece]], tiles.start[rows.link[piece] + 1]):
                values, column, width = _lines(tiles, tile, rows.in_tile[piece], rows.length[piece], room)
                for c in range(width):
                    is_large[c] = not abs(values[c]) <= kept.threshold
                for r in range(1, rows.length[piece]):
                    for c in range(width):
                        is_large[c] |= not abs(values[np.uint64(r * width + c)]) <= kept.threshold
                for c in range(width):  # without a branch, which would often be mispredicted
                    found[np.uint64(count)] = tiles.labels[np.uint64(column + c)]
                    count += is_large[c]
            for label in found[:count]:
                used = labelset.add(bits, words, used, label)
        own = in_order[: labelset.drain(bits, words, used, in_order)]
        for label in own:
            if not kept.is_used[label]:  # a store would take the cache line from the other threads
                kept.is_used[label] = True
        _record(labels, row, own)


@threaded
def relabel_rows(thread: int, rows: Array, found: Found, relabel: Array, start: Array, labels: Array) -> None:
    """Put the lists in the order of their rows."""
    for row in taken(rows, thread):
        for n, label in enumerate(found.entries[found.first[row] : found.first[row] + found.counts[row]]):
            labels[np.uint64(start[row] + n)] = relabel[label]


@threaded
def fill_blocks(thread: int, items: Array, tiles: TileRows, rows: Pieces, atoms: Rows, out: Array) -> None:
    """Copy from the tiles into the rows that `find_blocks` listed.

    A row is put together after room for the largest block. The blocks that it lacks all go there, which saves a branch.
    Columns that no row has are labelled one past the last.
    """
    place, room = np.zeros(len(atoms.widths) + 1, np.int64), np.empty(tiles.side**2, tiles.like.dtype)
    spare = tiles.largest_block
    line = np.empty(spare + longest_run(atoms.offset), out.dtype)
    for row in taken(items, thread):
        labels, end = atoms.labels[atoms.start[row] : atoms.start[row + 1]], spare
        for label in labels:
            place[label] = end
            end += atoms.heights[row] * atoms.widths[label]
        line[spare:end] = 0

        for piece in range(rows.start[row], rows.start[row + 1]):
            for tile in range(tiles.start[rows.link[piece]], tiles.start[rows.link[piece] + 1]):
                values, first, width = _lines(tiles, tile, rows.in_tile[piece], rows.length[piece], room)
                for r in range(rows.length[piece]):
                    in_atom = rows.in_atom[piece] + r
                    for c in range(width):
                        column = np.uint64(first + c)
                        at = place[tiles.labels[column]] + in_atom * tiles.atom_widths[column] + tiles.in_atom[column]
                        line[np.uint64(at)] = values[np.uint64(r * width + c)]
        raw.copy(line[spare:end], out[atoms.offset[row] :], False)
        for label in labels:
            place[label] = 0
