"""The screened product's loop over rows. It finds C's pattern as it goes.

A row's triplets that pass the screen are listed by the block of C that they add to. Each such block
is then summed in registers, measured, and kept only if it is large enough. Within a list the triplets
follow A's order, which does not depend on the ranks; nor, therefore, do the bits of C.
"""

from typing import NamedTuple

import numpy as np

from multiply.codegen import lists, raw
from multiply.products.screened import pages
from multiply.products.screened.kernels.operands import Operands, Sphere
from multiply.products.screened.pages import Formed
from multiply.runtime.forking import threaded
from multiply.runtime.items import put_back, taken
from multiply.storage.kernels import keyset
from multiply.storage.kernels.keyset import KeySet
from multiply.storage.kernels.placing import ADJOINT, norm, turn
from shared.base.arrays import Array
from shared.base.jit import callee, inner
from shared.space.lattice import nearest_squared
from shared.space.neighbours import within
from shared.space.sites import IMAGE_BITS, UNSHIFTED, band_of, image_along, key_of

_IMAGE = (1 << IMAGE_BITS) - 1


class Results(NamedTuple):
    own: Formed  # the blocks of this rank's rows, by thread, like the next
    others: Formed  # mirror images in the rows of other ranks
    flops: Array  # by row


class Scratch(NamedTuple):
    """One for each thread."""

    triplets: Array  # columns: key and then target, the address of A's block, that of B's, and n3
    pairs: Array  # the addresses of the two blocks of each triplet, sorted by target
    depths: Array  # and its last column
    targets: KeySet  # the row's blocks of C, numbered
    end: Array  # by target: where its list ends; -1 if it is not to be formed
    addend: Array  # by target: the address of D's block, or 0
    block: Array  # of bytes. A block is summed here, while its place in the page is fetched. Else it is zero


class RowSizes(NamedTuple):
    """The most that a row may have."""

    triplets: int
    targets: int
    blocks: int  # of A
    block_bytes: int


@callee
def scratch(most: RowSizes) -> Scratch:
    return Scratch(
        np.empty((most.triplets + 1, 4), np.int64),
        np.empty((most.triplets + lists.LOOKAHEAD, 2), np.int64),
        np.empty(most.triplets, np.int64),
        keyset.empty(most.targets),
        np.empty(most.targets + 1, np.int64),
        np.empty(most.targets + 1, np.int64),
        raw.aligned_zeros(most.block_bytes),
    )


@inner
def in_half(place: int, key: int) -> bool:
    """Holds for just one of a block and its mirror image, as on a chessboard, so that every row keeps half."""
    column = key >> IMAGE_BITS
    return bool(
        ((column != place) & ((column + place & 1) == (column > place)))
        | ((column == place) & (key & _IMAGE >= UNSHIFTED))
    )


@inner
def _apart(sphere: Sphere, row: int, key: int, column: int, axis: int) -> float:
    moved = 0.0
    for vector in range(3):
        moved += image_along(key, vector) * sphere.cell[vector, axis]
    return float(sphere.centres[column, axis] + moved - sphere.row_centres[row, axis])


@inner
def _is_near(sphere: Sphere, row: int, key: int) -> bool:
    column = keyset.find(sphere.known, key >> IMAGE_BITS & sphere.mask)
    if column == len(sphere.radii):
        return False
    x, y, z = (
        _apart(sphere, row, key, column, 0),
        _apart(sphere, row, key, column, 1),
        _apart(sphere, row, key, column, 2),
    )
    reach = sphere.cutoff + sphere.row_radii[row] + sphere.radii[column]
    return within(nearest_squared(sphere.lattice, x, y, z), reach)


@inner
def _list_triplets(operands: Operands, row: int, triplets: Array) -> int:
    a, b, place, count = operands.a, operands.b, operands.a.places[row], 0
    for block in range(a.start[row], a.start[row + 1]):
        label, soon = a.labels[block], b.start[a.b_row[a.labels[min(block + 4, len(a.labels) - 1)]]]
        raw.prefetch(raw.address(b.keys, soon))
        raw.prefetch(raw.address(b.addresses, soon))
        first, translation, depth, where = (
            b.start[a.b_row[label]],
            a.translation[label],
            a.depth[label],
            a.addresses[block],
        )
        for n in range(np.uint64(first), np.uint64(first + a.reach[block])):
            key, at = b.keys[n] + translation, np.uint64(count)
            triplets[at, 0], triplets[at, 1], triplets[at, 2], triplets[at, 3] = key, where, b.addresses[n], depth
            count += in_half(place, key) | (not operands.half)
    return count


@inner
def _target(work: Scratch, count: int, key: int) -> tuple[int, int]:
    """The block's number, and how many there now are."""
    target = keyset.number(work.targets, count, key)
    if target == count:
        work.end[target], work.addend[target] = 0, 0
    return target, count + (target == count)


@inner
def find_targets(operands: Operands, row: int, triplets: int, work: Scratch) -> int:
    """Number the row's blocks of C and count each one's triplets. Returns how many there are."""
    place, count = operands.a.places[row], 0
    if operands.is_masked:
        for n in range(operands.mask.start[row], operands.mask.start[row + 1]):
            count = _target(work, count, operands.mask.keys[n])[1]
    allowed = count
    for n in range(operands.d.start[row], operands.d.start[row + 1]):
        if not operands.half or in_half(place, operands.d.keys[n]):
            target, count = _target(work, count, operands.d.keys[n])
            work.addend[target] = operands.d.addresses[n]
    own = key_of(place) if operands.factors[2] != 0 else -1
    if own >= 0:
        count = _target(work, count, own)[1]
    for n in range(triplets):
        target, count = _target(work, count, work.triplets[n, 0])
        work.triplets[n, 0] = target
        work.end[np.uint64(target)] += 1

    for target in range(count):
        key = work.targets.keys[target]
        is_empty = work.end[target] == 0 and work.addend[target] == 0 and key != own
        is_far = operands.sphere.cutoff >= 0 and not _is_near(operands.sphere, row, key)
        if is_empty or is_far or (operands.is_masked and target >= allowed):
            work.end[target] = -1
    return count


@inner
def _sort_triplets(triplets: int, targets: int, work: Scratch) -> None:
    total = 0
    for target in range(targets):
        length = work.end[target]
        if length >= 0:
            work.end[target] = total
            total += length
    for n in range(triplets):
        own = np.uint64(work.triplets[n, 0])
        if work.end[own] >= 0:
            at = np.uint64(work.end[own])
            work.pairs[at, 0], work.pairs[at, 1] = work.triplets[n, 1], work.triplets[n, 2]
            work.depths[at] = work.triplets[n, 3]
            work.end[own] += 1


@inner
def fits(operands: Operands, row: int, targets: int, work: Scratch, own: Formed, others: Formed) -> bool:
    """Whether there is room for the row's blocks, and for their mirror images."""
    width = 0
    for target in range(targets):
        width += operands.widths[band_of(work.targets.keys[target])] * (work.end[target] >= 0)
    size, copies = width * operands.a.heights[row] * operands.factors.itemsize, 2 if operands.half else 1
    if operands.half and operands.has_others and not pages.has_room(others, targets, size):
        return False
    return pages.has_room(own, copies * targets, copies * size)


@inner
def _sum_list(operands: Operands, work: Scratch, first: int, end: int, block: Array, height: int, width: int) -> int:
    """Returns the flops."""
    flops, row_class, column_class = 0, operands.classes[0, height], operands.classes[2, width]
    while first < end:
        depth, last = work.depths[first], end
        while work.depths[last - 1] != depth:  # A's blocks come by size, and mostly have but one
            last -= 1
        kernel = operands.kernels[row_class, operands.classes[1, depth], column_class]
        lists.add_products(
            kernel, raw.address(block, 0), raw.address(work.pairs, 2 * first), last - first, height, depth
        )
        flops += 2 * len(block) * depth * (last - first)
        first = last
    return flops


@inner
def _make_hermitian(block: Array, side: int) -> None:
    for r in range(side):
        for c in range(r + 1):
            block[r * side + c] = 0.5 * block[r * side + c] + 0.5 * np.conj(block[c * side + r])
            block[c * side + r] = np.conj(block[r * side + c])


@inner
def finish(operands: Operands, summed: Array, block: Array, addend: int, side: int) -> None:
    """Make a block of C from its sum of products, which is cleared. `side` is 0 unless it is on the diagonal."""
    alpha, beta, gamma = operands.factors[0], operands.factors[1], operands.factors[2]
    if addend:
        other = raw.at(addend, len(block), block)
        for n in range(len(block)):
            block[n], summed[n] = alpha * summed[n] + beta * other[n], 0
    else:
        for n in range(len(block)):
            block[n], summed[n] = alpha * summed[n], 0
    if gamma != 0:
        for n in range(side):
            block[n * (side + 1)] += gamma
    if operands.half:
        _make_hermitian(block, side)


@inner
def is_remote(operands: Operands, column: int) -> bool:
    """Whether another rank has the row at a column's place."""
    return operands.has_others and not keyset.holds(operands.own_columns, column)


@inner
def mirrored(place: int, key: int) -> int:
    """The key that a block's mirror image has in its own row."""
    return (place << IMAGE_BITS) + 2 * UNSHIFTED - (key & _IMAGE)


@inner
def _form_blocks(operands: Operands, row: int, targets: int, work: Scratch, own: Formed, others: Formed) -> int:
    """Returns the flops."""
    place, height, like = operands.a.places[row], operands.a.heights[row], operands.factors
    first, flops, diagonal = 0, 0, key_of(place)
    for target in range(targets):
        end, key, addend = work.end[target], work.targets.keys[target], work.addend[target]
        if end < 0:
            continue
        column = key >> IMAGE_BITS
        width = operands.widths[band_of(key)]
        summed, size = raw.at(raw.address(work.block, 0), height * width, like), height * width * like.itemsize
        where = pages.next_address(own, size)
        raw.prefetch_bytes(where, size)
        raw.prefetch_bytes(addend, size if addend else 0)
        flops += _sum_list(operands, work, first, end, summed, height, width)
        first = end
        raw.prefetch_bytes(where + size, size if operands.half else 0)
        block = raw.at(where, len(summed), like)
        finish(operands, summed, block, addend, height if key == diagonal else 0)
        block_norm = norm(block)
        if block_norm < operands.threshold:
            continue
        pages.keep(own, where, size, place, key, block_norm)
        if operands.half and key != diagonal:  # while the block is in the first cache
            formed = others if is_remote(operands, column) else own
            where = pages.next_address(formed, size)
            turn(block, raw.at(where, len(block), like), width, height, ADJOINT)
            pages.keep(formed, where, size, column, mirrored(place, key), block_norm)
    return flops


@threaded
def screen_rows(thread: int, items: Array, rows: Array, operands: Operands, most: RowSizes, results: Results) -> None:
    """Form these rows. The loop pauses at one that might not fit the pages."""
    work, own, others = scratch(most), pages.of_thread(results.own, thread), pages.of_thread(results.others, thread)
    for n in taken(items, thread):
        row = rows[n]
        triplets = _list_triplets(operands, row, work.triplets)
        targets = find_targets(operands, row, triplets, work)
        keyset.clear(work.targets, targets)
        if not fits(operands, row, targets, work, own, others):
            put_back(items, thread)
            continue
        _sort_triplets(triplets, targets, work)
        began = raw.nanoseconds()
        results.flops[row] = _form_blocks(operands, row, targets, work, own, others)
        own.state[pages.NANOSECONDS] += raw.nanoseconds() - began
