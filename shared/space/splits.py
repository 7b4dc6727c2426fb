"""The plain ways to split weighted boxes among ranks: a Hilbert curve and recursive bisection."""

import numpy as np

from shared.base.arrays import Array, starts


def hilbert_index(points: Array) -> Array:
    """Distance along a Hilbert curve of integer points (n, 3), by Skilling's transposition."""
    x = [points[:, axis].astype(np.int64) for axis in range(3)]
    bits = max(int(points.max(initial=0)).bit_length(), 1)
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


def _nearest_cuts(weights: Array, shares: Array) -> Array:
    total = starts(np.ones(len(weights), np.int64)) if not weights.any() else np.r_[0, np.cumsum(weights)]
    return np.searchsorted((total[:-1] + total[1:]) / 2, shares * total[-1])


def cut_curve(weights: Array, ranks: int) -> Array:
    """Ranks for boxes in curve order: equal weight each, and a box each while the boxes last."""
    if len(weights) <= ranks:
        return np.arange(len(weights))
    before = np.arange(1, ranks)
    spare = np.clip(_nearest_cuts(weights, before / ranks) - before, 0, len(weights) - ranks)
    return np.searchsorted(np.maximum.accumulate(spare) + before, np.arange(len(weights)), side="right")


def bisect(centres: Array, weights: Array, ranks: int, ranks_per_node: int = 1) -> Array:
    """Ranks for boxes by recursive bisection across the longest side, between whole nodes first. Each needs a box."""
    owner = np.empty(len(weights), np.int64)
    pending = [(np.arange(len(weights)), 0, ranks)]
    while pending:
        boxes, first, count = pending.pop()
        if count == 1:
            owner[boxes] = first
            continue
        points = centres[boxes]
        boxes = boxes[np.lexsort(points.T[np.argsort(np.ptp(points, axis=0), kind="stable")])]
        left = -(-count // ranks_per_node) // 2 * ranks_per_node or count // 2
        cut = np.clip(_nearest_cuts(weights[boxes], np.array(left / count)), left, len(boxes) - count + left)
        pending += [(boxes[:cut], first, left), (boxes[cut:], first + left, count - left)]
    return owner
