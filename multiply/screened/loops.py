"""The screened product's loop over rows. It finds C's pattern as it goes.

A row's triplets that pass the screen are listed by the block of C that they add to. Each such block
is then summed in registers, measured, and kept only if it is large enough. Within a list the triplets
follow A's order, which does not depend on the ranks; nor, therefore, do the bits of C.
"""

from typing import NamedTuple

import numpy as np

from multiply.kernels import keyset, lists, raw
from multiply.kernels.keyset import KeySet
from multiply.kernels.placing import norm
from shared.base.arrays import Array
from shared.base.jit import inner, jit
from shared.space.lattice import Lattice, nearest_squared
from shared.space.neighbours import within
from shared.space.sites import IMAGE_BITS, UNSHIFTED, image_along

_EXPONENTS = 64  # binary orders of magnitude below a row's largest norm that are sorted apart
_IMAGE = (1 << IMAGE_BITS) - 1
# The entries of `Page.state`.
VALUES, BLOCKS, NEEDED_VALUES, NEEDED_BLOCKS, NANOSECONDS = range(5)


class Listed(NamedTuple):
    """Rows of blocks, each with its site's key and the address of its values."""

    start: Array
    keys: Array
    addresses: Array


class Left(NamedTuple):
    """A, and how it meets B."""

    start: Array
    labels: Array
    addresses: Array
    reach: Array  # by block: how many of its row of B, in falling order of norm, pass the screen
    b_row: Array  # by label, like the next two
    translation: Array
    depth: Array
    places: Array  # by row, like the next
    heights: Array


class Sphere(NamedTuple):
    """A block is formed if its centres are within the cut-off plus their radii."""

    cutoff: float  # negative if there is none
    cell: Array
    lattice: Lattice
    row_centres: Array  # by row
    row_radii: Array
    centres: Array  # by column place
    radii: Array


class Operands(NamedTuple):
    a: Left
    b: Listed
    d: Listed
    mask: Listed
    is_masked: bool
    sphere: Sphere
    half: bool
    threshold: float
    factors: Array  # α, β and γ in α·A·B + β·D + γ·I
    real: Array  # any array of their real dtype
    widths: Array  # by column place
    kernels: Array  # by class of n1, n3 and n2
    classes: Array  # for each of the three, the class of each size


class Scratch(NamedTuple):
    """One for each thread."""

    triplets: Array  # columns: key and then target, the address of A's block, that of B's, and n3
    pairs: Array
    depths: Array
    targets: KeySet  # the row's blocks of C, numbered
    end: Array  # by target: where its list ends; -1 if it is not to be formed
    addend: Array  # by target: the address of D's block, or 0


class Page(NamedTuple):
    """Where a thread leaves finished blocks."""

    values: Array
    places: Array
    keys: Array
    addresses: Array
    state: Array


def scratch(triplets: int, targets: int) -> Scratch:
    return Scratch(
        np.empty((triplets + 1, 4), np.int64),
        np.zeros((triplets + lists.LOOKAHEAD, 2), np.int64),
        np.empty(triplets, np.int32),
        keyset.empty(targets),
        *np.empty((2, targets + 1), np.int64),
    )


@jit
def by_falling_norm(start: Array, norms: Array, order: Array) -> None:
    """Find the order of each row's blocks: a counting sort by exponent leaves little for an insertion sort."""
    cursor, bits = np.empty(_EXPONENTS + 1, np.int64), norms.view(np.int64)
    for row in range(len(start) - 1):
        first, end, top = start[row], start[row + 1], 0
        for n in range(first, end):
            top = max(top, bits[n] >> 52)
        cursor[:] = 0
        for n in range(first, end):
            cursor[min(top - (bits[n] >> 52), _EXPONENTS - 1) + 1] += 1
        for bucket in range(_EXPONENTS):
            cursor[bucket + 1] += cursor[bucket]
        for n in range(first, end):
            bucket = min(top - (bits[n] >> 52), _EXPONENTS - 1)
            order[first + cursor[bucket]] = n
            cursor[bucket] += 1
        for n in range(first + 1, end):
            block, m = order[n], n
            while m > first and norms[order[m - 1]] < norms[block]:
                order[m] = order[m - 1]
                m -= 1
            order[m] = block


@jit
def find_reach(rows: Array, factors: Array, start: Array, norms: Array, threshold: float, reach: Array) -> None:
    """For each factor, how many of its row's norms, which fall, do not multiply with it to under the threshold."""
    for n in range(len(rows)):
        first, end = start[rows[n]], start[rows[n] + 1]
        last = first
        while last < end and not factors[n] * norms[np.uint64(last)] < threshold:
            last += 1
        reach[n] = last - first


@jit
def largest_by(groups: Array, values: Array, count: int) -> Array:
    """-1 for a group with no value."""
    result = np.full(count, -1.0)
    for n in range(len(groups)):
        result[groups[n]] = max(result[groups[n]], values[n])
    return result


@inner
def _in_half(place: int, key: int) -> bool:
    """True of just one of a block and its mirror image, as on a chessboard, so that every row keeps half."""
    column = key >> IMAGE_BITS
    return bool(
        ((column != place) & ((column + place & 1) == (column > place)))
        | ((column == place) & (key & _IMAGE >= UNSHIFTED))
    )


@inner
def _apart(sphere: Sphere, row: int, key: int, axis: int) -> float:
    moved = 0.0
    for vector in range(3):
        moved += image_along(key, vector) * sphere.cell[vector, axis]
    return float(sphere.centres[key >> IMAGE_BITS, axis] + moved - sphere.row_centres[row, axis])


@inner
def _is_near(sphere: Sphere, row: int, key: int) -> bool:
    x, y, z = _apart(sphere, row, key, 0), _apart(sphere, row, key, 1), _apart(sphere, row, key, 2)
    reach = sphere.cutoff + sphere.row_radii[row] + sphere.radii[key >> IMAGE_BITS]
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
            count += _in_half(place, key) | (not operands.half)
    return count


@inner
def _target(work: Scratch, count: int, key: int) -> tuple[int, int]:
    """The block's number, and how many there now are."""
    target = keyset.number(work.targets, count, key)
    if target == count:
        work.end[target], work.addend[target] = 0, 0
    return target, count + (target == count)


@inner
def _find_targets(operands: Operands, row: int, triplets: int, work: Scratch) -> int:
    """Number the row's blocks of C and count each one's triplets. Returns how many there are."""
    place, count = operands.a.places[row], 0
    if operands.is_masked:
        for n in range(operands.mask.start[row], operands.mask.start[row + 1]):
            count = _target(work, count, operands.mask.keys[n])[1]
    allowed = count
    for n in range(operands.d.start[row], operands.d.start[row + 1]):
        if not operands.half or _in_half(place, operands.d.keys[n]):
            target, count = _target(work, count, operands.d.keys[n])
            work.addend[target] = operands.d.addresses[n]
    own = (place << IMAGE_BITS) + UNSHIFTED if operands.factors[2] != 0 else -1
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
def _fits(operands: Operands, row: int, targets: int, work: Scratch, page: Page) -> bool:
    width = 0
    for target in range(targets):
        width += operands.widths[work.targets.keys[target] >> IMAGE_BITS] * (work.end[target] >= 0)
    state = page.state
    state[NEEDED_VALUES], state[NEEDED_BLOCKS] = width * operands.a.heights[row], targets
    return bool(state[VALUES] + state[NEEDED_VALUES] <= len(page.values) and state[BLOCKS] + targets <= len(page.keys))


@inner
def _sum_list(operands: Operands, work: Scratch, first: int, end: int, block: Array, height: int, width: int) -> int:
    """Returns the flops."""
    for n in range(len(block)):
        block[n] = 0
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
def _finish(block: Array, factors: Array, addend: int) -> None:
    alpha, beta = factors[0], factors[1]
    if addend:
        other = raw.at(addend, len(block), block)
        for n in range(len(block)):
            block[n] = alpha * block[n] + beta * other[n]
    elif alpha != 1:
        for n in range(len(block)):
            block[n] *= alpha


@inner
def _form_blocks(operands: Operands, row: int, targets: int, work: Scratch, page: Page) -> int:
    """Returns the flops."""
    place, height, state = operands.a.places[row], operands.a.heights[row], page.state
    first, flops = 0, 0
    for target in range(targets):
        end, key = work.end[target], work.targets.keys[target]
        if end < 0:
            continue
        width, where = operands.widths[key >> IMAGE_BITS], raw.address(page.values, state[VALUES])
        block = raw.at(where, height * width, page.values)
        flops += _sum_list(operands, work, first, end, block, height, width)
        first = end
        _finish(block, operands.factors, work.addend[target])
        if operands.factors[2] != 0 and key == (place << IMAGE_BITS) + UNSHIFTED:
            for n in range(height):
                block[n * (width + 1)] += operands.factors[2]
        if not norm(block, operands.real) < operands.threshold:
            page.places[state[BLOCKS]], page.keys[state[BLOCKS]], page.addresses[state[BLOCKS]] = place, key, where
            state[BLOCKS] += 1
            state[VALUES] += len(block)
    return flops


@jit
def screen_rows(operands: Operands, first: int, end: int, work: Scratch, page: Page, flops: Array) -> int:
    """Form a range of rows, until one might not fit the page. Returns the first that was not formed."""
    for row in range(first, end):
        triplets = _list_triplets(operands, row, work.triplets)
        targets = _find_targets(operands, row, triplets, work)
        keyset.clear(work.targets, targets)
        if not _fits(operands, row, targets, work, page):
            return row
        _sort_triplets(triplets, targets, work)
        began = raw.nanoseconds()
        flops[row] = _form_blocks(operands, row, targets, work, page)
        page.state[NANOSECONDS] += raw.nanoseconds() - began
    return end
