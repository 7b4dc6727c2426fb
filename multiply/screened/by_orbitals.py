"""The solver's loop over rows of tiles, which also screens the inner orbitals of each triplet.

Most of a triplet's weight comes from the few inner orbitals that lie between its two ends. Leaving out the others gives
the same error as screening whole triplets, with a third of the flops. An orbital's outer products follow A's order, so
the bits of C do not depend on the ranks.
"""

from typing import NamedTuple

import numpy as np

from multiply.kernels import keyset, outer, raw
from multiply.kernels.buffers import allocate
from multiply.kernels.outer import MOST_LINES
from multiply.kernels.placing import ADJOINT, TRANSPOSED, turn
from multiply.screened import loops
from multiply.screened.loops import Operands, Page, Scratch
from shared.base.arrays import Array
from shared.base.jit import inner, jit
from shared.space.sites import IMAGE_BITS, UNSHIFTED

_LISTED = 2048  # outer products at a time. A long row has millions
_FIRST_SHARES = 4 * 4 * MOST_LINES  # bytes: those of four tiles, after which the processor sees the stream itself


class Lines(NamedTuple):
    """What is known of the tiles' columns and rows."""

    threshold: float  # for the norm of an outer product, over |α|
    a_norms: Array  # by block
    b_norms: Array  # in the order of `Operands.b`, like the next
    b_shares: Array  # of the rows
    kernels: outer.Kernels
    is_large: bool  # C will not stay in cache, so it is written past it


class Packed(NamedTuple):
    """One for each thread."""

    columns: Array  # of bytes: the tiles of a row of A, transposed
    shares: Array  # of the columns of one of them
    order: Array  # of the triplets, by target
    lengths: Array  # by target: its number of outer products
    pairs: Array  # the addresses of the factors of the next outer products
    tile: Array  # of bytes: a finished tile of C


def packed(blocks: int, block_bytes: int, triplets: int, targets: int) -> Packed:
    return Packed(
        columns=allocate(blocks * block_bytes, np.uint8),
        shares=np.zeros(MOST_LINES, np.float32),
        order=np.empty(triplets, np.int64),
        lengths=np.empty(targets + 1, np.int64),
        pairs=np.zeros((_LISTED + outer.PART + 1, 2), np.int64),
        tile=allocate(block_bytes, np.uint8),
    )


@inner
def _list_triplets(operands: Operands, lines: Lines, row: int, triplets: Array, own: Packed, like: Array) -> int:
    """As `loops` does, but with the address of A's columns, and a bit for each inner orbital in place of n3."""
    a, b, place, height = operands.a, operands.b, operands.a.places[row], operands.a.heights[row]
    count, columns, own_shares = 0, raw.address(own.columns, 0), raw.address(own.shares, 0)
    for block in range(a.start[row], a.start[row + 1]):
        label, soon = a.labels[block], min(block + 2, len(a.labels) - 1)
        first, translation, depth = b.start[a.b_row[label]], a.translation[label], a.depth[label]
        size = height * depth
        raw.prefetch_bytes(a.addresses[soon], size * like.itemsize)
        ahead = b.start[a.b_row[a.labels[soon]]]
        raw.prefetch(raw.address(b.keys, ahead))
        raw.prefetch(raw.address(b.addresses, ahead))
        raw.prefetch(raw.address(lines.b_norms, ahead))
        raw.prefetch_bytes(raw.address(lines.b_shares, ahead * MOST_LINES), _FIRST_SHARES)
        if a.reach[block] == 0:
            continue
        tile = raw.at(a.addresses[block], size, like)
        turn(tile, raw.at(columns, size, like), depth, height, TRANSPOSED, operands.real)
        outer.find_shares(lines.kernels.shares[height], columns, depth, lines.a_norms[block], own_shares)
        limit, present = lines.threshold / lines.a_norms[block], (1 << depth) - 1
        for met in range(a.reach[block]):
            n = np.uint64(first + met)
            shares = raw.address(lines.b_shares, (first + met) * MOST_LINES)
            orbitals = outer.passing(own_shares, shares, (limit / lines.b_norms[n]) ** 2) & present
            key, at = b.keys[n] + translation, np.uint64(count)
            triplets[at, 0], triplets[at, 1], triplets[at, 2], triplets[at, 3] = key, columns, b.addresses[n], orbitals
            count += (loops.in_half(place, key) | (not operands.half)) & (orbitals != 0)
        columns += size * like.itemsize
    return count


@inner
def _sort_triplets(triplets: int, targets: int, work: Scratch, own: Packed) -> None:
    """Find their order by target, and the number of outer products that each target has."""
    total = 0
    for target in range(targets):
        total, work.end[target], own.lengths[target] = total + work.end[target], total, 0
    for n in range(triplets):
        of = np.uint64(work.triplets[n, 0])
        own.order[np.uint64(work.end[of])] = n
        work.end[of] += 1
        own.lengths[of] += raw.count_ones(work.triplets[n, 3])


@inner
def _list_outer_products(
    operands: Operands, work: Scratch, own: Packed, first: int, end: int, height: int, like: Array
) -> tuple[int, int]:
    """Those of the sorted triplets from `first` on, while there is room. Returns the next triplet, and their number."""
    count, column_bytes = 0, height * like.itemsize
    while first < end and count + MOST_LINES <= _LISTED:
        n = np.uint64(own.order[first])
        columns, rows, orbitals = work.triplets[n, 1], work.triplets[n, 2], work.triplets[n, 3]
        row_bytes = operands.widths[work.targets.keys[np.uint64(work.triplets[n, 0])] >> IMAGE_BITS] * like.itemsize
        while orbitals:
            k, at = raw.lowest_one(orbitals), np.uint64(count)
            own.pairs[at, 0], own.pairs[at, 1] = columns + k * column_bytes, rows + k * row_bytes
            orbitals &= orbitals - 1
            count += 1
        first += 1
    return first, count


@inner
def _keep(lines: Lines, page: Page, tile: Array, height: int, width: int, place: int, key: int, size: float) -> None:
    shares = raw.address(page.shares, page.state[loops.BLOCKS] * MOST_LINES)
    outer.find_shares(lines.kernels.shares[width], raw.address(tile, 0), height, size, shares)
    kept = raw.at(loops.next_address(page, len(tile)), len(tile), tile)
    raw.copy(tile, kept, lines.is_large)
    loops.keep(page, kept, place, key, size)


@inner
def _form_tiles(
    operands: Operands, lines: Lines, row: int, targets: int, work: Scratch, own: Packed, page: Page
) -> int:
    """Returns the flops."""
    place, height = operands.a.places[row], operands.a.heights[row]
    flops, diagonal = 0, (place << IMAGE_BITS) + UNSHIFTED
    triplet, triplets, used, listed = 0, work.end[targets - 1] if targets else 0, 0, 0
    for target in range(targets):
        left, key, addend = own.lengths[target], work.targets.keys[target], work.addend[target]
        column = key >> IMAGE_BITS
        width = operands.widths[column]
        summed = raw.at(raw.address(work.block, 0), height * width, page.values)
        tile = raw.at(raw.address(own.tile, 0), len(summed), summed)
        raw.prefetch_bytes(addend, len(tile) * tile.itemsize if addend else 0)
        for n in range(len(summed)):
            summed[n] = 0
        flops += 2 * len(tile) * left
        while left:
            if used == listed:
                triplet, listed = _list_outer_products(operands, work, own, triplet, triplets, height, tile)
                used = 0
            length, pairs = min(left, listed - used), raw.address(own.pairs, 2 * used)
            outer.add_products(lines.kernels.products[height, width], raw.address(summed, 0), pairs, length, height)
            used, left = used + length, left - length

        size = loops.finish(operands, summed, tile, addend, height if key == diagonal else 0)
        if size < operands.threshold:
            continue
        _keep(lines, page, tile, height, width, place, key, size)
        if operands.half and key != diagonal and operands.is_own[column]:
            image = summed
            turn(tile, image, width, height, ADJOINT, operands.real)
            _keep(lines, page, image, width, height, column, loops.mirrored(place, key), size)
    return flops


@jit
def screen_rows(
    operands: Operands, lines: Lines, work: Scratch, own: Packed, rows: Array, page: Page, flops: Array
) -> int:
    """Form these rows, until one might not fit the page. Returns how many were formed."""
    for n in range(len(rows)):
        row = rows[n]
        triplets = _list_triplets(operands, lines, row, work.triplets, own, page.values)
        targets = loops.find_targets(operands, row, triplets, work)
        keyset.clear(work.targets, targets)
        if not loops.fits(operands, row, targets, work, page):
            raw.finish_copies()
            return n
        _sort_triplets(triplets, targets, work, own)
        began = raw.nanoseconds()
        flops[row] = _form_tiles(operands, lines, row, targets, work, own, page)
        page.state[loops.NANOSECONDS] += raw.nanoseconds() - began
    raw.finish_copies()
    return len(rows)
