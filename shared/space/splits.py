"""The plain ways to split weighted boxes among ranks: a Hilbert curve and recursive bisection."""

from collections.abc import Callable

import numpy as np

from shared.base.arrays import Array

_BINS, _FEWEST_BINS = 1024, 8  # of a histogram: for all the parts together, and for one

Reduce = Callable[[Array, str], Array]  # gives the "SUM" or the "MAX" over the ranks that hold boxes


def hilbert_index(points: Array, side: int | None = None) -> Array:
    """Distance along a Hilbert curve of integer points (n, 3), by Skilling's transposition.

    The curve fills a cube of this side, or else the least one that holds the points.
    """
    x = [points[:, axis].astype(np.int64) for axis in range(3)]
    bits = max((side - 1 if side else int(points.max(initial=0))).bit_length(), 1)
    for level in range(bits - 1, 0, -1):
        below = (1 << level) - 1
        for axis in range(3):
            upper = (x[axis] >> level) & 1
            exchange = ((x[0] ^ x[axis]) & below) * (1 - upper)
            x[0] ^= upper * below | exchange
            if axis:
                x[axis] ^= exchange
    x[1] ^= x[0]
    x[2] ^= x[1]
    flip = np.zeros_like(x[0])
    for level in range(bits - 1, 0, -1):
        flip ^= ((x[2] >> level) & 1) * ((1 << level) - 1)
    index = np.zeros_like(flip)
    for level in range(bits - 1, -1, -1):
        for axis in range(3):
            index = index << 1 | ((x[axis] ^ flip) >> level) & 1
    return index


def cut_curve(weights: Array, ranks: int) -> Array:
    """Ranks for boxes in curve order: equal weight each, and a box each while the boxes last."""
    if len(weights) <= ranks:
        return np.arange(len(weights))
    before = np.arange(1, ranks)
    total = np.r_[0, np.cumsum(weights if weights.any() else np.ones(len(weights)))]
    cuts = np.searchsorted((total[:-1] + total[1:]) / 2, before / ranks * total[-1])
    spare = np.clip(cuts - before, 0, len(weights) - ranks)
    return np.searchsorted(np.maximum.accumulate(spare) + before, np.arange(len(weights)), side="right")


def _unshared(values: Array, operation: str) -> Array:
    return values


def _along_longest_sides(boxes: Array, widths: Array, part: Array, parts: int, reduce: Reduce) -> tuple[Array, int]:
    """Numbers the boxes within each part: by its longest side, and then by the others. Also returns a bound."""
    limits = np.full((6, parts), -(2**31), np.int64)
    for limit, along in zip(limits, (*boxes.T, *-boxes.T), strict=True):
        np.maximum.at(limit, part, along)
    high, minus_low = np.split(reduce(limits, "MAX").T, 2, axis=1)
    sides = high + minus_low + 1
    axes = np.argsort((sides - 1) * widths, axis=1, kind="stable")
    ascending, strides = np.take_along_axis(sides, axes, axis=1), np.empty_like(sides)
    volumes = np.cumprod(ascending, axis=1)
    np.put_along_axis(strides, axes, volumes // ascending, axis=1)
    keys = np.einsum("na,na->n", boxes + minus_low.take(part, axis=0), strides.take(part, axis=0))
    return keys, int(volumes.max())


def _cuts(keys: Array, bound: int, part: Array, weights: Array, left: Array, counts: Array, reduce: Reduce) -> Array:
    """Returns each part's first key on the right, by ever finer histograms. So many of its ranks lie on the left.

    The cut is the nearest to their share of the weight that leaves a box for each rank.
    """
    parts, step = len(counts), 1
    bins = min(max(_BINS // parts, _FEWEST_BINS), bound)
    while step * bins < bound:
        step *= bins
    first, before, totals = np.zeros(parts, np.int64), np.zeros((2, parts)), None
    while True:
        digits = (keys - first[part]) // step
        inside = np.flatnonzero((digits >= 0) & (digits < bins))
        keys, part, weights = keys[inside], part[inside], weights[inside]
        slots = part * bins + digits[inside]
        own = np.array([np.bincount(slots, each, parts * bins) for each in (weights, None)], float)
        sums = reduce(own, "SUM").reshape(2, parts, bins)  # of weights and of boxes
        totals = sums.sum(axis=2, keepdims=True) if totals is None else totals
        sums[0] = np.where(totals[0] > 0, sums[0], sums[1])  # without weight, boxes count equally
        share = np.where(totals[0] > 0, *totals) * (left / counts)[:, None]

        weight_before, boxes_before = earlier = before[:, :, None] + np.cumsum(sums, axis=2) - sums
        is_left = (weight_before + sums[0] / 2 * (step == 1) < share) | (boxes_before < left[:, None])
        on_left = (is_left & (boxes_before < totals[1] - (counts - left)[:, None])).sum(axis=1)
        if step == 1:
            return first + on_left
        chosen = np.maximum(on_left - 1, 0)
        first, before, step = first + chosen * step, earlier[:, np.arange(parts), chosen], step // bins


def bisect(
    boxes: Array, widths: Array, weights: Array, ranks: int, ranks_per_node: int = 1, reduce: Reduce = _unshared
) -> Array:
    """Ranks for the boxes of a grid, by recursive bisection across the longest side, between whole nodes first.

    Each rank needs a box. All the parts are cut at once and by sums alone, so the boxes may be spread in any way.
    """
    part, counts = np.zeros(len(weights), np.int64), np.array([ranks])
    while counts.max() > 1:
        left = -(-counts // ranks_per_node) // 2 * ranks_per_node
        left = np.where(left > 0, left, counts // 2)
        keys, bound = _along_longest_sides(boxes, widths, part, len(counts), reduce)
        is_right = keys >= _cuts(keys, bound, part, weights, left, counts, reduce)[part]
        halves = np.column_stack([left, counts - left]).ravel()
        part, counts = (np.cumsum(halves > 0) - 1)[2 * part + is_right], halves[halves > 0]
    return part
