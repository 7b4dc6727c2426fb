"""The solver's loop over rows of tiles, which also screens the inner orbitals of each triplet.

Most of a triplet's weight comes from the few inner orbitals that lie between its two ends. Leaving out the others gives
the same error as screening whole triplets, with a third of the flops. An orbital's outer products follow A's order, so
the bits of C do not depend on the ranks.
"""

from typing import NamedTuple

import numpy as np

from multiply.codegen import forms, raw
from multiply.products.screened import pages
from multiply.products.screened.kernels import loops
from multiply.products.screened.kernels.loops import Results, RowSizes, Scratch
from multiply.products.screened.kernels.operands import Operands
from multiply.products.screened.pages import Formed
from multiply.runtime.forking import threaded
from multiply.runtime.items import put_back, taken
from multiply.storage.kernels import keyset
from multiply.storage.kernels.placing import ADJOINT, TRANSPOSED, turn
from multiply.tiles.kernels import outer, shares
from multiply.tiles.kernels.shares import MOST_LINES
from shared.base.arrays import Array
from shared.base.jit import callee, inner
from shared.space.sites import IMAGE_BITS, band_of, key_of

_LISTED = 2048  # outer products at a time. A long row has millions
# Of the threshold, in a diagonal tile of a Hermitian product. Its terms have one sign, and would bias the energy.
_DIAGONAL_SHARE = 0.1
_ORBITALS = (1 << MOST_LINES) - 1
_FIRST_SHARES = 5 * MOST_LINES  # bytes: those of five tiles, after which the processor sees the stream itself


class Lines(NamedTuple):
    """What is known of the tiles' columns and rows."""

    threshold: float  # for the norm of an outer product, over |α|
    short_under: float  # the norm under which a tile of C is short
    scale: float  # a power of two near 1 over the threshold
    a_norms: Array  # by block, like the next
    a_shares: Array
    b_norms: Array  # in the order of `Operands.b`, like the next
    b_shares: Array  # of the rows
    kernels: Array  # of `outer`
    measures: Array  # those of `shares`
    is_large: bool  # C will not stay in cache, so it is written past it


class Packed(NamedTuple):
    """One for each thread."""

    columns: Array  # of bytes: the tiles of a row of A, transposed
    shares: Array  # of a tile of C
    lengths: Array  # by target: its number of outer products
    pairs: Array  # the addresses of the factors of the next outer products
    tile: Array  # of bytes: a finished tile of C
    image: Array  # of bytes: its adjoint
    room: Array  # a tile on its way to or from the short form


@callee
def _packed(most: RowSizes, like: Array) -> Packed:
    return Packed(
        raw.aligned_zeros(most.blocks * most.block_bytes),
        np.zeros(shares.BYTES, np.uint8),
        np.empty(most.targets + 1, np.int64),
        np.zeros((_LISTED + outer.LOOKAHEAD, 2), np.int64),
        raw.aligned_zeros(most.block_bytes),
        raw.aligned_zeros(most.block_bytes),
        raw.aligned_zeros(most.block_bytes).view(like.dtype),
    )


@inner
def _list_triplets(operands: Operands, lines: Lines, row: int, triplets: Array, packed: Packed) -> int:
    """Lists as `loops` does, but with the address of A's columns, and a bit for each inner orbital in place of n3."""
    a, b, place, height = operands.a, operands.b, operands.a.places[row], operands.a.heights[row]
    count, columns, like = 0, raw.address(packed.columns, 0), operands.factors
    diagonal = key_of(place)
    for block in range(a.start[row], a.start[row + 1]):
        label, soon = a.labels[block], min(block + 2, len(a.labels) - 1)
        first, translation, depth = b.start[a.b_row[label]], a.translation[label], a.depth[label]
        size, before = height * depth, count
        forms.prefetch(a.addresses[soon], size if a.reach[soon] else 0, like)
        ahead = b.start[a.b_row[a.labels[soon]]]
        raw.prefetch(raw.address(b.keys, ahead))
        raw.prefetch(raw.address(b.addresses, ahead))
        raw.prefetch(raw.address(lines.b_norms, ahead))
        raw.prefetch_bytes(raw.address(lines.b_shares, ahead * MOST_LINES), _FIRST_SHARES)
        of_columns = raw.address(lines.a_shares, block * shares.BYTES + MOST_LINES)
        excess, present = lines.a_norms[block] / lines.threshold, (1 << depth) - 1
        diagonal_excess = excess / _DIAGONAL_SHARE if operands.half else excess
        for met in range(a.reach[block]):
            n, of_rows = np.uint64(first + met), raw.address(lines.b_shares, (first + met) * MOST_LINES)
            key, at = b.keys[n] + translation, np.uint64(count)
            own_excess = (diagonal_excess if key == diagonal else excess) * lines.b_norms[n]
            orbitals = shares.passing(of_columns, of_rows, own_excess**2) & present
            triplets[at, 0], triplets[at, 1], triplets[at, 2], triplets[at, 3] = key, columns, b.addresses[n], orbitals
            count += (loops.in_half(place, key) | (not operands.half)) & (orbitals != 0)
        if count > before:
            tile = forms.values_at(a.addresses[block], size, packed.room, 0)
            turn(raw.at(tile, size, like), raw.at(columns, size, like), depth, height, TRANSPOSED)
            columns += size * like.itemsize
    return count


@inner
def _sort_triplets(operands: Operands, triplets: int, targets: int, work: Scratch, packed: Packed) -> None:
    """Sorts by target, with the width of B's tile above the orbitals' bits. Counts each target's outer products."""
    total = 0
    for target in range(targets):
        total, work.end[target], packed.lengths[target] = total + work.end[target], total, 0
    for n in range(triplets):
        of, orbitals = np.uint64(work.triplets[n, 0]), work.triplets[n, 3]
        at, width = np.uint64(work.end[of]), operands.widths[np.uint64(band_of(work.targets.keys[of]))]
        work.pairs[at, 0], work.pairs[at, 1] = work.triplets[n, 1], work.triplets[n, 2]
        work.depths[at] = width << MOST_LINES | orbitals
        work.end[of] += 1
        packed.lengths[of] += raw.count_ones(orbitals)


@inner
def _list_outer_products(
    work: Scratch, pairs: Array, first: int, end: int, height: int, like: Array
) -> tuple[int, int]:
    """Lists those of the sorted triplets from `first` on, while there is room. Returns the next, and their number."""
    count, column_bytes = 0, height * like.itemsize
    while first < end and count + MOST_LINES <= _LISTED:
        triplet = np.uint64(first)
        columns, rows, word = work.pairs[triplet, 0], work.pairs[triplet, 1], work.depths[triplet]
        strides = column_bytes, (word >> MOST_LINES) * forms.value_bytes(rows, like)
        count += outer.list_products(raw.address(pairs, 2 * count), word & _ORBITALS, (columns, rows), strides)
        first += 1
    return first, count


@inner
def _keep(lines: Lines, formed: Formed, tile: Array, room: Array, place: int, key: int, norm: float) -> None:
    form = forms.SHORT if norm < lines.short_under else forms.PLAIN
    size = forms.size(len(tile), form, tile)
    address = forms.address_of(pages.next_address(formed, size), form)
    forms.write(tile, address, room, lines.is_large)
    pages.keep(formed, address, size, place, key, norm)


@inner
def _form_tiles(
    operands: Operands, lines: Lines, row: int, targets: int, work: Scratch, packed: Packed, own: Formed, others: Formed
) -> int:
    """Returns the flops."""
    place, height, like = operands.a.places[row], operands.a.heights[row], operands.factors
    flops, diagonal = 0, key_of(place)
    triplet, triplets, used, listed = 0, work.end[targets - 1] if targets else 0, 0, 0
    for target in range(targets):
        left, key, addend = packed.lengths[target], work.targets.keys[target], work.addend[target]
        column = key >> IMAGE_BITS
        width = operands.widths[band_of(key)]
        summed = raw.at(raw.address(work.block, 0), height * width, like)
        tile = raw.at(raw.address(packed.tile, 0), len(summed), like)
        forms.prefetch(addend, len(tile) if addend else 0, like)
        flops += 2 * len(tile) * left
        while left:
            if used == listed:
                triplet, listed = _list_outer_products(work, packed.pairs, triplet, triplets, height, like)
                used = 0
            length, pairs = min(left, listed - used), raw.address(packed.pairs, 2 * used)
            outer.add_products(lines.kernels[height, width], raw.address(summed, 0), pairs, length, height)
            used, left = used + length, left - length

        addend = forms.values_at(addend, len(tile), packed.room, 0)
        loops.finish(operands, summed, tile, addend, height if key == diagonal else 0)
        own_shares = raw.address(packed.shares, 0)
        norm = shares.measure(lines.measures[width], raw.address(tile, 0), height, lines.scale, own_shares)
        if norm < operands.threshold:
            continue
        shares.copy(own_shares, pages.next_codes(own), False)
        _keep(lines, own, tile, packed.room, place, key, norm)
        if operands.half and key != diagonal:
            image = raw.at(raw.address(packed.image, 0), len(tile), like)
            formed = others if loops.is_remote(operands, column) else own
            turn(tile, image, width, height, ADJOINT)
            shares.copy(own_shares, pages.next_codes(formed), True)
            _keep(lines, formed, image, packed.room, column, loops.mirrored(place, key), norm)
    return flops


@threaded
def screen_rows(
    thread: int, items: Array, rows: Array, operands: Operands, lines: Lines, most: RowSizes, results: Results
) -> None:
    """Forms these rows, as `loops.screen_rows` does."""
    work, packed = loops.scratch(most), _packed(most, operands.factors)
    own, others = pages.of_thread(results.own, thread), pages.of_thread(results.others, thread)
    for n in taken(items, thread):
        row = rows[n]
        triplets = _list_triplets(operands, lines, row, work.triplets, packed)
        targets = loops.find_targets(operands, row, triplets, work)
        keyset.clear(work.targets, targets)
        if not loops.fits(operands, row, targets, work, own, others):
            put_back(items, thread)
            continue
        _sort_triplets(operands, triplets, targets, work, packed)
        began = raw.nanoseconds()
        results.flops[row] = _form_tiles(operands, lines, row, targets, work, packed, own, others)
        own.state[pages.NANOSECONDS] += raw.nanoseconds() - began
    raw.finish_copies()
